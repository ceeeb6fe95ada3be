"""Every public name and argument of a release keeps working."""

from importlib import import_module
from types import SimpleNamespace

import pytest

from tests.compatibility.surface import RELEASES, breaks, describe, released

API = released("api")


def test_each_release_is_recorded():
    assert {version for version, _, _ in API} == set(RELEASES)


@pytest.mark.parametrize(
    ("path", "record"), [pytest.param(path, record, id=f"{v}-{path}") for v, path, record in API]
)
def test_released_name_takes_its_arguments(path, record):
    where, _, name = path.rpartition(".")
    module = import_module(where)
    assert breaks(record, module, name) == []
    assert name in getattr(module, "__all__", [name])


def original(a, b=1, *, c=2, **more):
    pass


def as_function(function):
    return function


def as_method(function):
    return type("Thing", (), {"fit": staticmethod(function)})


def compare(before, after):
    return breaks(describe(before), SimpleNamespace(thing=after), "thing")


@pytest.mark.parametrize("wrap", [as_function, as_method])
@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda a, *, c=2, **more: 0, "argument b is gone"),
        (lambda a, b=1, **more: 0, "argument c is gone"),
        (lambda a, b=1, *, c=2: 0, "argument more is gone"),
        (lambda a, renamed=1, *, c=2, **more: 0, "argument b is gone"),
        (lambda a, new=0, b=1, *, c=2, **more: 0, "argument b lost its position"),
        (lambda a, *, b=1, c=2, **more: 0, "argument b lost its position"),
        (lambda a, /, b=1, *, c=2, **more: 0, "argument a is no longer a keyword"),
        (lambda a, b, *, c=2, **more: 0, "argument b is now required"),
        (lambda a, b=1, *, c, **more: 0, "argument c is now required"),
        (lambda a, b=1, *, c=2, new, **more: 0, "new argument new is required"),
    ],
)
def test_checker_catches_a_broken_argument(wrap, changed, message):
    [found] = compare(wrap(original), wrap(changed))
    assert found.endswith(message)


@pytest.mark.parametrize("wrap", [as_function, as_method])
@pytest.mark.parametrize(
    "changed",
    [
        original,
        lambda a, b=1, new=0, *, c=2, **more: 0,
        lambda a, b=1, *, new=0, c=2, **renamed: 0,
        lambda a=0, b=1, c=2, **more: 0,
    ],
)
def test_checker_allows_additions(wrap, changed):
    assert compare(wrap(original), wrap(changed)) == []


def test_checker_catches_a_broken_constructor():
    before = type("Thing", (), {"__init__": lambda self, a=0, b=1: None})
    after = type("Thing", (), {"__init__": lambda self, a: None})
    expected = ["thing: argument a is now required", "thing: argument b is gone"]
    assert compare(before, after) == expected


def test_checker_catches_a_lost_name_method_or_property():
    class Before:
        size = property(lambda self: 1)
        shape = property(lambda self: 1)

        def fit(self):
            pass

    class After:
        def shape(self):
            pass

    assert breaks(describe(Before), SimpleNamespace(), "thing") == ["thing is gone"]
    assert compare(Before, Before) == []
    expected = ["thing.fit is gone", "thing.shape is now a method", "thing.size is gone"]
    assert compare(Before, After) == expected
