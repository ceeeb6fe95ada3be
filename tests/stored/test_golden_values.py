"""A new fit gives the numbers that each release gave, except where the manual lists a change."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contract.cases import RESULTS
from tests.stored.write_fixture import golden_table, variants

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

VARIANTS = variants()
GOLDEN = [
    pytest.param(name, record, id=f"{path.name}: {name}")
    for path in sorted(Path(__file__).parent.glob("*-golden.json"))
    for name, record in json.loads(path.read_text("utf-8")).items()
]
# The page on upgrading lists these. The first had empirical errors, and the second a flat prior.
NEW_ESTIMATES = re.compile("empirical errors|^EBP by name")
NEW_ERRORS = re.compile("^CountEBP (.* ml|poisson)")


@pytest.mark.parametrize(("name", "record"), GOLDEN)
def test_new_fit_gives_the_released_values(name, record):
    # A bootstrap's random numbers may change with NumPy's, so only its estimates are compared.
    is_analytic = record["method"] == "analytic" and not NEW_ERRORS.search(name)
    table = golden_table(*VARIANTS[name], mse="analytic" if is_analytic else None)
    if NEW_ESTIMATES.search(name):
        assert (abs(table["estimate"] - record["estimate"]) < np.sqrt(record["mse"]) / 2).all()
        return
    for column in RESULTS if is_analytic else RESULTS[:1]:
        assert_allclose(table[column], record[column], rtol=1e-6, atol=1e-12, err_msg=column)
