"""Released import paths keep working: other people's code uses them, and pickles name classes."""

import lzma
from importlib import import_module
from pathlib import Path

import pytest

from tests.compatibility.surface import RELEASES, released

MODULES = released("modules")
# A private class matters only if a pickle names it. The others lived only during a call.
STORED = b"".join(
    lzma.decompress(path.read_bytes())
    for path in (Path(__file__).parents[1] / "stored").glob("*.pickle.xz")
)


def is_needed(path, name):
    is_private = "._" in path or name.startswith("_")
    # A pickle holds a short name as its length and its text.
    return not is_private or all(
        bytes([len(text)]) + text.encode() in STORED for text in (path, name)
    )


def test_each_release_is_recorded():
    assert {version for version, _, _ in MODULES} == set(RELEASES)


@pytest.mark.parametrize(
    ("path", "defined"), [pytest.param(path, names, id=f"{v}-{path}") for v, path, names in MODULES]
)
def test_released_module_has_its_names(path, defined):
    module = import_module(path)
    classes = [name for name in defined["classes"] if is_needed(path, name)]
    lost = [name for name in classes if not isinstance(getattr(module, name, 0), type)]
    if "._" not in path:
        lost += [name for name in defined["functions"] if not callable(getattr(module, name, 0))]
        lost += [name for name in defined["constants"] if not hasattr(module, name)]
    assert lost == []
