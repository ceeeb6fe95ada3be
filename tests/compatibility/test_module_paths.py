"""Released import paths keep working: other people's code uses them, and pickles name classes."""

from importlib import import_module

import pytest

import sklearn_sae
from tests.compatibility.surface import released

MODULES = released("modules")
# Private classes that lived only during a call, so that no program and no pickle can name them.
NEVER_STORED = {"sklearn_sae.uncertainty.intervals._Link", "sklearn_sae.pipeline._Encode"}


def test_this_release_is_recorded():
    assert sklearn_sae.__version__ in {version for version, _, _ in MODULES}


@pytest.mark.parametrize(
    ("path", "defined"), [pytest.param(path, names, id=f"{v}-{path}") for v, path, names in MODULES]
)
def test_released_module_has_its_names(path, defined):
    module = import_module(path)
    classes = [name for name in defined["classes"] if f"{path}.{name}" not in NEVER_STORED]
    lost = [name for name in classes if not isinstance(getattr(module, name, 0), type)]
    if "._" not in path:
        lost += [name for name in defined["functions"] if not callable(getattr(module, name, 0))]
        lost += [name for name in defined["constants"] if not hasattr(module, name)]
    assert lost == []
