"""Every warning has a kind of its own, and the manual explains each kind."""

import ast
import re
from pathlib import Path

import sklearn_sae
from sklearn_sae import SmallAreaWarning, exceptions

PACKAGE = Path(sklearn_sae.__file__).parent


def test_every_warning_is_given_a_kind():
    bare = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "warn"
        if len(node.args) + len(node.keywords) < 2
    ]
    assert bare == []


def test_manual_has_a_row_for_every_kind():
    page = (PACKAGE.parent / "docs" / "warnings.md").read_text("utf-8")
    kinds = {
        k.__name__ for k in SmallAreaWarning.__subclasses__() if k.__module__ == exceptions.__name__
    }
    assert set(re.findall(r"^\| `(\w+Warning)` \|", page, re.MULTILINE)) == kinds
