"""One row for the whole population, and every coarser level of a table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_sae import EBLUP, EBP, Direct, DomainFrame, LogTransform, estimate, make_pipeline
from sklearn_sae.uncertainty.parts import report_parts

CELLS = ["region", "industry"]
rng = np.random.default_rng(0)
FIRMS = pd.DataFrame({"region": rng.integers(4, size=3000), "x": rng.normal(size=3000)})
FIRMS["industry"] = rng.choice(["mining", "retail", "trade"], 3000)
FIRMS["coast"] = np.where(FIRMS["region"] < 2, "east", "west")
CELL = FIRMS.groupby(CELLS).ngroup()
Y = np.exp(0.3 * FIRMS["x"] + rng.normal(0, 0.3, 12)[CELL] + rng.normal(0, 0.3, 3000))
FRAME = DomainFrame.from_units(FIRMS, CELLS)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.exceptions.SmallAreaWarning")


def fitted(model):
    return model.fit(FIRMS[[*CELLS, "x"]][:400], Y[:400], groups=CELLS)


@pytest.mark.parametrize(
    "model", [EBLUP(), Direct(), Direct(regions="domains"), Direct(indicator="median")], ids=repr
)
def test_each_subtotal_is_the_row_that_its_own_level_gives(model):
    table = estimate(fitted(model), FRAME, subtotals=True)
    assert len(table) == 5 * 4
    assert table.index[3] == (0, "All")
    columns = ["n", "N", "estimate", "mse"]
    for by, rows in [
        (["region"], table.xs("All", level="industry")[:-1]),
        (["industry"], table.loc["All"][:-1]),
        ([], table[-1:]),
    ]:
        assert_allclose(rows[columns], estimate(model, FRAME, by=by)[columns])


def test_a_subtotal_of_an_inequality_index_is_no_mean_of_its_parts():
    model = fitted(make_pipeline(LogTransform(), EBP(["mean", "gini"])))
    table = estimate(model, FRAME, by="region", subtotals=True, mse=None)["estimate"]
    y = np.sort(Y)
    gini = (2 * np.arange(1, 3001) - 3001) @ y / (3000 * y.sum())
    assert table["gini", "All"] == pytest.approx(gini, abs=0.015)
    assert table["mean", "All"] == pytest.approx(y.mean(), rel=0.04)


def test_nested_columns_repeat_no_row():
    table = estimate(fitted(EBLUP()), FRAME, by=["coast", "region"], subtotals=True)
    assert table.index.tolist()[-4:] == [("west", 2), ("west", 3), ("west", "All"), ("All", "All")]


def test_members_are_the_respondents_of_each_row():
    model = fitted(EBLUP())
    ((_, reporting),) = report_parts(model, FRAME, None, subtotals=True)
    totals = pd.Series(reporting.members() @ Y[:400].to_numpy(), reporting.index)
    assert totals[2, "All"] == pytest.approx(Y[:400][FIRMS["region"][:400] == 2].sum())
    assert_allclose(reporting.members().sum(axis=1), estimate(model, FRAME, subtotals=True)["n"])


def test_a_label_that_subtotals_use_is_refused():
    frame = DomainFrame.from_units(FIRMS.replace({"coast": {"east": "All"}}), CELLS)
    with pytest.raises(ValueError, match="has that label already"):
        estimate(fitted(EBLUP()), frame, by="coast", subtotals=True)
