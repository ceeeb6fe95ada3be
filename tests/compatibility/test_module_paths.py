"""Released import paths keep working: other people's code uses them, and pickles name classes."""

from importlib import import_module

import pytest

import sklearn_sae
from tests.compatibility.surface import released

MODULES = released("modules")


def test_this_release_is_recorded():
    assert sklearn_sae.__version__ in {version for version, _, _ in MODULES}


@pytest.mark.parametrize(
    ("path", "defined"), [pytest.param(path, names, id=f"{v}-{path}") for v, path, names in MODULES]
)
def test_released_module_has_its_names(path, defined):
    module = import_module(path)
    lost = [name for name in defined["classes"] if not isinstance(getattr(module, name, 0), type)]
    if "._" not in path:
        lost += [name for name in defined["functions"] if not callable(getattr(module, name, 0))]
        lost += [name for name in defined["constants"] if not hasattr(module, name)]
    assert lost == []
