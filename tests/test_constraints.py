import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from sklearn_sae.constraints import Constraints


def problem(seed, n_margins, replicates=()):
    """Crossed margins, and targets that some positive values meet."""
    rng = np.random.default_rng(seed)
    codes = [rng.permutation(np.arange(24) % count) for count in (3, 4, 2)[:n_margins]]
    constraints = Constraints.of_margins(codes)
    start, other = rng.lognormal(size=(2, *replicates, 24))
    return constraints, start, constraints.sums(other), other


cases = {"seed": st.integers(0, 10**6), "n_margins": st.integers(1, 3)}


@given(**cases, unit=st.sampled_from([1e-9, 1.0, 1e9]))
def test_linear_projection_is_the_dense_formula_in_any_units(seed, n_margins, unit):
    constraints, start, targets, _ = problem(seed, n_margins)
    C, shares = constraints.matrix.toarray(), start**2
    expected = start + shares * (
        C.T @ np.linalg.pinv(C * shares @ C.T, 1e-12) @ (targets - C @ start)
    )
    for each in (constraints, Constraints(C)):
        found = each.project(unit * start, unit * targets, shares)
        assert_allclose(found / unit, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("method", ["linear", "raking"])
@given(**cases)
def test_replicates_are_projected_as_each_alone_and_keep_their_bounds(method, seed, n_margins):
    constraints, start, targets, other = problem(seed, n_margins, (3,))
    bounds = 0.9 * other.min(axis=0), 1.1 * other.max(axis=0)
    found = constraints.project(start, targets, start, method, bounds)
    assert_allclose(constraints.sums(found), targets, rtol=1e-11)
    assert ((bounds[0] <= found) & (found <= bounds[1])).all()
    assert_allclose(constraints.project(start[1], targets[1], start[1], method, bounds), found[1])


def test_bounded_projection_is_the_nearest_point_that_meets_the_targets():
    constraints, start, targets, other = problem(0, 2)
    C, floor = constraints.matrix.toarray()[:-1], 0.8 * other  # the last sum repeats the others
    best = optimize.minimize(
        lambda x: np.sum((x - start) ** 2 / start),
        other,
        bounds=optimize.Bounds(floor),
        constraints=optimize.LinearConstraint(C, targets[:-1], targets[:-1]),
        tol=1e-14,
    ).x
    found = constraints.project(start, targets, start, bounds=(floor, np.inf))
    assert (found == floor).any()
    assert_allclose(found, best, atol=1e-5)
