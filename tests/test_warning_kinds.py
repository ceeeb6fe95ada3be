"""The manual explains each kind of warning."""

from pathlib import Path

import sklearn_sae
from sklearn_sae import SmallAreaWarning, exceptions

PACKAGE = Path(sklearn_sae.__file__).parent


def test_manual_has_a_section_for_every_kind():
    page = (PACKAGE.parent / "docs" / "warnings.md").read_text("utf-8")
    kinds = {
        k.__name__ for k in SmallAreaWarning.__subclasses__() if k.__module__ == exceptions.__name__
    }
    assert {line[4:] for line in page.splitlines() if line.startswith("### ")} == kinds
