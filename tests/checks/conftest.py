import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from sklearn_sae import datasets


@pytest.fixture(scope="package")
def data():
    data = datasets.make_nested_error(30, sample_size=12, random_state=0)
    data.means = data.frame.to_pandas()
    return data


@pytest.fixture
def rates():
    """Direct proportions near 8% in 40 areas, with their variances; also the frame."""
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=40), rng.integers(20, 60, 40)
    p = rng.binomial(n, 1 / (1 + np.exp(2.7 - 0.8 * x - rng.normal(0, 0.4, 40)))) / n
    table = pd.DataFrame({"x": x, "p": p, "v": 0.08 / n, "n": n, "N": rng.integers(2e3, 9e3, 40)})
    return table.rename_axis("area")


@pytest.fixture
def silent():
    """``with silent(Kind):`` fails on a warning of that kind."""

    @contextmanager
    def forbid(*kinds):
        with warnings.catch_warnings():
            for kind in kinds:
                warnings.simplefilter("error", kind)
            yield

    return forbid
