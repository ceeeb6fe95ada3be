from functools import cache

import pytest

from sklearn_sae.exceptions import collect_warnings
from tests.storage.towns import CHAINS


@pytest.fixture(scope="session")
def fitted():
    """A chain of ``CHAINS`` by name, fitted once."""

    @cache
    def get(name):
        with collect_warnings():
            return CHAINS[name]()

    return get
