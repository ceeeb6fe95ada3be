"""A new fit gives the numbers that each release gave, except where the manual lists a change."""

import json
import re
from pathlib import Path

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
# Each of these is on the page on upgrading, and has tests of its new values elsewhere.
CHANGED = re.compile("|".join(["^$"]))


@pytest.mark.parametrize(("name", "record"), GOLDEN)
def test_new_fit_gives_the_released_values(name, record):
    if CHANGED.search(name):
        pytest.skip("changed on purpose")
    # A bootstrap's random numbers may change with NumPy's, so only its estimates are compared.
    is_analytic = record["method"] == "analytic"
    table = golden_table(*VARIANTS[name], mse="analytic" if is_analytic else None)
    for column in RESULTS if is_analytic else RESULTS[:1]:
        assert_allclose(table[column], record[column], rtol=1e-6, atol=1e-12, err_msg=column)
