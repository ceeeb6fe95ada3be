import pytest

from sklearn_sae.reporting import _figures


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a report's time, so tests of its tables go without."""
    monkeypatch.setattr(_figures, "_render", lambda *how: ("image/png", b""))
