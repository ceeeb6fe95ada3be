"""A standard error that is given for a variance is questioned."""

import numpy as np
import pandas as pd
import pytest

import sklearn_sae as sae
from sklearn_sae.exceptions import MisfitWarning

pytestmark = pytest.mark.filterwarnings("error:The estimates scatter")


def areas(unit, effect=1.0, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=60), "SE": unit * rng.uniform(0.5, 1.5, 60)})
    table["y"] = unit * (10 + table["x"] + rng.normal(0, effect, 60)) + rng.normal(0, table["SE"])
    return table.rename_axis("area")


@pytest.mark.parametrize("model", [sae.FayHerriot(), sae.FayHerriot(scale="log")])
@pytest.mark.parametrize(("unit", "is_named"), [(0.02, False), (900.0, False), (15.0, True)])
def test_standard_errors_are_questioned_and_their_squares_are_not(model, unit, is_named):
    table = areas(unit)
    errors = table["SE"] if is_named else table["SE"].to_numpy()
    with pytest.warns(MisfitWarning, match="square of each standard error"):
        model.fit(table[["x"]], table["y"], sampling_variance=errors)
    model.fit(table[["x"]], table["y"], sampling_variance=errors**2)


@pytest.mark.parametrize("effect", [0, 1, 3])
@pytest.mark.parametrize("unit", [0.02, 1, 900])
def test_right_variances_pass_whatever_the_effects(unit, effect):
    for seed in range(5):
        table = areas(unit, effect, seed)
        sae.FayHerriot().fit(table[["x"]], table["y"], sampling_variance=table["SE"].values ** 2)


def test_one_indicator_of_several_is_named():
    a, b = areas(0.02), areas(0.02, seed=1)
    y = pd.DataFrame({"a": a["y"], "b": b["y"] + 0.02 * (a["x"] - b["x"])})
    variances = pd.DataFrame({"a": a["SE"] ** 2, "b": b["SE"]})
    with pytest.warns(MisfitWarning, match="column 'b'"):
        sae.MultivariateFayHerriot().fit(a[["x"]], y, sampling_variance=variances)
