"""No blank can be worked out from what is published."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_sae.reporting._margins import summed_levels
from sklearn_sae.reporting._risk import Rules
from sklearn_sae.reporting._suppression import suppressed
from tests.reporting.attack import ranges


def with_margins(cells):
    """An array with one more entry on each axis, for the sums."""
    for axis in range(cells.ndim):
        cells = np.concatenate([cells, cells.sum(axis, keepdims=True)], axis)
    return cells


def as_table(totals, sizes, at_risk, classes=()):
    """``totals`` and ``sizes`` have their margins. ``at_risk`` are positions, once flattened."""
    levels = [[*range(count - 1), "All"] for count in sizes.shape]
    names = [f"level{i}" for i in range(sizes.ndim)]
    if classes:
        levels, names = [classes, *levels], ["indicator", *names]
    N = np.broadcast_to(sizes, totals.shape).ravel()
    columns = {"n": np.minimum(N, 9), "N": N, "total": totals.ravel(), "reliability": "reliable"}
    table = pd.DataFrame(columns, pd.MultiIndex.from_product(levels, names=names))
    return table.assign(estimate=table["total"] / N, at_risk=np.isin(range(len(N)), at_risk))


def publish(table, bounds=(-np.inf, np.inf)):
    return suppressed(table, summed_levels(table.index, True), bounds, Rules(3, 20))["total"]


def check(table, published, sizes=None):
    is_blank = published.isna()
    assert is_blank[table["at_risk"]].all()
    assert published[~is_blank].equals(table["total"][~is_blank])
    (low, high), secret = ranges(published, sizes), table[is_blank]
    assert (high - low > 1e-6).all()
    room = np.inf if sizes is None else (secret["N"] - secret["total"]) / 2
    wide = (low <= 0.8001 * secret["total"] + 1e-9) & (
        high >= secret["total"] + 0.9999 * np.minimum(0.2 * secret["total"], room)
    )
    assert wide[secret["at_risk"]].all()


@settings(max_examples=20)
@given(st.integers(0, 9999), st.sampled_from([(6,), (4, 5), (2, 6), (1, 4), (3, 2, 2)]))
def test_blank_at_risk_could_be_a_fifth_higher_or_lower(seed, shape):
    rng = np.random.default_rng(seed)
    totals = with_margins(rng.lognormal(3, 2, shape) * (rng.random(shape) > 0.15))
    at_risk = rng.choice(totals.size, rng.integers(1, 7))
    table = as_table(totals, with_margins(rng.integers(1, 30, shape)), at_risk)
    check(table, publish(table))


@settings(max_examples=10)
@given(st.integers(0, 9999), st.sampled_from([(4,), (3, 2)]), st.sampled_from(["ab", "abc"]))
def test_shares_that_add_up_to_one_give_no_blank_away(seed, shape, classes):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(5, 200, shape)
    shares = np.moveaxis(rng.dirichlet(np.ones(len(classes)), shape), -1, 0)
    totals, sizes = np.array([with_margins(each * sizes) for each in shares]), with_margins(sizes)
    table = as_table(totals, sizes, rng.choice(totals.size, 2), list(classes))
    check(table, publish(table, (0.0, 1.0)), sizes.ravel())


def test_one_blank_takes_three_more_and_without_them_is_recovered():
    totals = with_margins(np.random.default_rng(0).uniform(50, 100, (5, 6)))
    table = as_table(totals, with_margins(np.full((5, 6), 20)), [8])
    np.testing.assert_allclose(ranges(table["total"].mask(table["at_risk"])), totals[1, 1])
    blank = publish(table).isna()
    assert blank.sum() == 4
    assert not any("All" in label for label in blank.index[blank])


def test_small_neighbour_is_no_shield_for_a_giant():
    totals = with_margins(np.array([1000.0, 5, 400, 900]))
    published = publish(as_table(totals, with_margins(np.full(4, 20)), [0]))
    assert published.isna().tolist() == [True, False, True, False, False]


def test_two_lone_firms_do_not_shield_each_other():
    totals, sizes = with_margins(np.array([100.0, 110, 120, 130])), np.array([1, 1, 20, 20])
    published = publish(as_table(totals, with_margins(sizes), [0, 1]))
    published.iloc[0] = 100.0  # as the first firm knows
    low, high = ranges(published)[:, 0]
    assert low < 88 < 132 < high


def test_large_table_is_protected_by_nearby_cells():
    rng = np.random.default_rng(0)
    totals = with_margins(rng.lognormal(3, 1, (200, 2)))
    table = as_table(totals, with_margins(np.full((200, 2), 20)), rng.choice(totals.size - 3, 12))
    published = publish(table)
    check(table, published)
    assert published.isna().sum() <= 3 * 12
