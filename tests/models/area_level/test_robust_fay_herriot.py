import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import FayHerriot, RobustFayHerriot, estimate
from tests.models.dense_area import assert_describes, walk
from tests.models.surveys import areas

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")


def fit(table, model):
    return model.fit(table[["a", "b"]], table["y"], sampling_variance=table["v"])


def with_outlier(size):
    table = areas(sigma2_u=2)
    return table.assign(y=table["y"] + size * (table.index == 4))


def test_agrees_with_a_sampler():
    table = with_outlier(12)
    model = fit(table, RobustFayHerriot())
    X, (y, v) = table[["a", "b"]].to_numpy(), table[["y", "v"]].to_numpy().T
    X = np.c_[np.ones(30), (X - X.mean(axis=0)) / X.std(axis=0)]

    def log_density(state):
        scale, truth = np.abs(state[:, 3:4]), state[:, 4:]
        effects = 2.5 * np.log1p(((truth - state[:, :3] @ X.T) / scale) ** 2 / 4) + np.log(scale)
        return np.log(scale[:, 0]) / 2 - np.sum(effects + (y - truth) ** 2 / (2 * v), axis=1)

    draws = walk(log_density, [*np.linalg.lstsq(X, y)[0], 1.5, *y], [0.6] * 4 + [1.5] * 30, 140)
    assert_describes(estimate(model, table), draws[:, 4:], tolerance=0.07)


def test_outlier_keeps_its_value_and_its_pull_on_the_others_is_bounded():
    clean = estimate(fit(with_outlier(0).drop(4), RobustFayHerriot()), areas()).drop(4)

    def largest_shift(size, model):
        table = with_outlier(size)
        with sae.exceptions.collect_warnings():  # the largest looks like a code for a missing value
            values = fit(table, model).predict(table)
        assert abs(values[4] - table["y"][4]) < table["v"][4]
        return np.max(np.abs(np.delete(values, 4) - clean["estimate"]) / clean["mse"] ** 0.5)

    model = RobustFayHerriot()
    assert largest_shift(30, model) < largest_shift(30, FayHerriot()) / 3
    assert_allclose(largest_shift(1e5, model), largest_shift(1e3, model), rtol=0.02)
    assert model.domains_[model.domain_weights_ < 0.05].tolist() == [4]


def test_many_degrees_of_freedom_give_the_limits_of_fay_herriot():
    table = areas()
    robust, plain = (
        estimate(fit(table[:25], m), table) for m in (RobustFayHerriot(1e4), FayHerriot())
    )
    assert_allclose(robust[["lower", "upper"]], plain[["lower", "upper"]], rtol=2e-3)


def test_it_follows_a_transform_with_the_bootstrap_of_refits():
    table = areas().eval("y = exp(y / 10)\nv = v * y**2 / 100")
    chain = fit(
        table, sae.make_pipeline(sae.LogTransform(), RobustFayHerriot(), sae.BackTransform())
    )
    own, drawn = (
        estimate(fit(table, RobustFayHerriot(scale="log")), table),
        estimate(chain, table, n_resamples=30, random_state=0),
    )
    assert_allclose(drawn["estimate"], own["estimate"], rtol=1e-6)
    assert_allclose(drawn["mse"].mean(), own["mse"].mean(), rtol=0.3)


@pytest.mark.parametrize("freedom", [2, np.inf, "4"])
def test_degrees_of_freedom_without_a_variance_are_refused(freedom):
    with pytest.raises(ValueError, match="above 2"):
        fit(areas(), RobustFayHerriot(freedom))
