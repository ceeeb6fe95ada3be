import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

from sklearn_sae.frames.block import Block
from sklearn_sae.frames.reduction import Reduction
from sklearn_sae.models._census.bins import Binning, BinSums
from sklearn_sae.models._census.condensed import CondensedCensus
from sklearn_sae.models._census.moment_draws import MomentDraws
from sklearn_sae.models._census.packed import AS_GIVEN, NO_EXTRAS, Linear, PackedBlock, tidy
from sklearn_sae.models.poverty._normal_units import NormalUnits
from sklearn_sae.scales import BoxCox

GRID = np.linspace(-9, 9, 36_001)
DENSITY = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


def block_of(fixed, weight=None):
    return PackedBlock.pack(
        Block(np.zeros(len(fixed), int), None, np.array(fixed)[:, None], weight)
    )


@pytest.mark.parametrize(
    "scale",
    [None, BoxCox(), BoxCox(0, 0.5, 2), BoxCox(0, 50, 51), BoxCox(0.2, 0.3, 1.5, (-4.9, np.inf))],
)
def test_expectations_are_the_integrals(scale):
    centres, sd, line = np.array([-1.5, 0.1, 0.9, 2.0]), 0.6, 1.2
    units = NormalUnits(block_of(centres), AS_GIVEN, np.zeros(1), np.array([sd]), scale)
    y = centres[:, None] + sd * GRID
    y = y if scale is None else scale.inverse(y)
    assert_allclose(units.mean(), y @ DENSITY, rtol=1e-6)
    assert_allclose(units.variance(), y**2 @ DENSITY - (y @ DENSITY) ** 2, rtol=1e-6)
    assert_allclose(units.shortfall(line, 0), (y < line) @ DENSITY, atol=2e-4)
    for order in (1, 2, 4):
        expected = np.maximum(1 - y / line, 0) ** order @ DENSITY
        assert_allclose(units.shortfall(line, order), expected, rtol=1e-5, atol=1e-8)


def test_packed_block_gives_the_same_linear_form():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(2, size=5000), rng.normal(size=5000), np.arange(5000) // 20])
    units, _ = tidy(Block(rng.choice(5, 5000, p=[0.001, 0.6, 0, 0.099, 0.3]), None, X))
    block, fixed = PackedBlock.pack(units), Linear(2.0, X.mean(axis=0), np.array([1.0, -2.0, 0.5]))
    offsets, factors = rng.normal(size=(2, 5))
    assert len(block.small) == 1
    assert_allclose(
        block.linear(fixed, offsets[block.rows], factors[block.rows]),
        (fixed(units.values) + offsets[units.group]) * factors[units.group],
    )


@pytest.mark.parametrize(("n_surveyed", "tolerance"), [(None, 2e-5), (20_000, 2e-5), (200, 5e-4)])
def test_condensed_units_keep_totals_under_a_replicates_coefficients(n_surveyed, tolerance):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.gamma(2, size=(20_000, 3)), rng.integers(2, size=20_000)])
    row, weight = rng.integers(2, size=20_000), rng.uniform(1, 5, 20_000)
    halves = [
        PackedBlock.pack(tidy(Block(row[i::2], None, X[i::2], weight[i::2]))[0]) for i in (0, 1)
    ]
    fixed = Linear(-0.5, X.mean(axis=0), np.array([0.5, -0.3, 0.1, 0.6]))
    binning = Binning(2, fixed, 1 / 8, n_surveyed is not None, NO_EXTRAS)
    reduction = Reduction(lambda: BinSums(binning), BinSums.add)
    condensed = CondensedCensus(reduction.merged(*(reduction.of([half]) for half in halves)))
    if n_surveyed:
        errors = rng.normal(size=4) / X.std(axis=0) / np.sqrt(n_surveyed)
        fixed = fixed._replace(coef=fixed.coef + errors)
    short, mass = condensed.at(fixed), np.bincount(row, weight)
    chances, exact = ndtr(short.linear(AS_GIVEN)), ndtr(fixed(X))
    assert len(chances) < 400
    assert_allclose(
        short.sums(chances) / mass, np.bincount(row, weight * exact) / mass, atol=tolerance
    )
    assert_allclose(
        short.sums(chances * short.weight), np.bincount(row, weight**2 * exact), rtol=3e-3
    )


@pytest.mark.parametrize("size", [1, 3, 200])
def test_drawn_totals_have_the_mean_and_variance_of_the_units_sum(size):
    rng, copies = np.random.default_rng(0), 40_000 // int(np.sqrt(size))
    chance, weight = expit(rng.normal(size=size)), rng.uniform(1, 3, size)
    row, chances = np.repeat(np.arange(copies), size), np.tile(chance, copies)
    block = PackedBlock.pack(Block(row, None, chances[:, None], np.tile(weight, copies)))
    draws, variances = (
        MomentDraws(block, np.arange(copies), np.ones(copies), rng),
        chances * (1 - chances),
    )
    for totals in (
        draws.successes(chances),
        draws.above(-0.5, chances, variances),
        draws.above(-np.inf, chances, variances),
    ):
        assert totals.mean() == pytest.approx(weight @ chance, rel=0.02)
        assert totals.var() == pytest.approx(weight**2 @ (chance * (1 - chance)), rel=0.1)
