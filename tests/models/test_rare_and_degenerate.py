"""Rare events, heavy census rows and outcomes without any spread."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae.exceptions import BoundaryWarning, collect_warnings
from sklearn_sae.mixed.inference import Targets
from sklearn_sae.mixed.panel import Panel, Solution
from sklearn_sae.mixed.parameters import Variance
from sklearn_sae.models.area_level._independent_effects import EqualEffects

DATA = sae.datasets.make_nested_error(random_state=0)


def test_an_unsampled_rate_has_an_error_of_the_order_of_its_interval():
    table = pd.DataFrame({"x": np.linspace(-1, 1, 12), "n": 3000.0}).rename_axis("d")
    events = [0, 0, 6, 0, 0, 0, 0, 1, 0, 7]
    found = sae.estimate(sae.CountEBP().fit(table[:10], events, exposure="n"), table)[10:]
    assert (np.sqrt(found["mse"]) / (found["upper"] - found["lower"])).between(0.25, 3).all()


@pytest.mark.parametrize(
    "model",
    [
        sae.FayHerriot("bayes", scale="logit"),
        sae.SpatialFayHerriot(
            [(d, d + 1) for d in range(29)], method="bayes", structure="bym2", scale="logit"
        ),
    ],
)
def test_one_event_does_not_rule_out_its_rate_in_the_other_domains(model):
    """A single event can always be set apart by enough features."""
    table = pd.DataFrame({"x": np.linspace(-1, 1, 30), "z": np.cos(2.0 * np.arange(30)), "n": 30.0})
    table = table.rename_axis("d")
    with collect_warnings():
        model.fit(table, (table.index == 28) / 30, effective_sample_size="n")
    assert (sae.estimate(model, table)["upper"] > 1 / 900).all()


def test_a_prior_on_the_slopes_is_the_same_as_effects_of_the_features():
    rng = np.random.default_rng(0)
    Z, y = np.c_[np.ones(9), rng.normal(size=(9, 2))], rng.normal(size=9)
    plain = Panel.of(Targets.of(Z, np.arange(9)), y, np.ones(9))
    panel = Panel(**{**vars(plain), "ridge": np.array([0.0, 4.0, 4.0])})
    solution = Solution(panel, EqualEffects(Variance(1.0)), np.array([[0.5], [2.0]]))
    dense = []
    for variance, shift in zip((0.5, 2.0), solution.shift, strict=True):
        W = np.linalg.inv((1 + variance) * np.eye(9) + Z[:, 1:] @ Z[:, 1:].T / 4)
        r = y - W.sum(axis=0) @ y / W.sum()
        assert_allclose((panel.start + shift)[1:], Z[:, 1:].T @ W @ r / 4)
        dense.append((np.linalg.slogdet(W)[1] - np.log(W.sum()) - r @ W @ r) / 2)
    assert_allclose(np.diff(solution.log_likelihood(True)), np.diff(dense))


def test_the_members_of_a_heavy_census_row_share_one_income():
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"d": np.arange(6000) // 1500, "x": rng.normal(size=6000)})
    census["members"] = np.where(census.index % 500 == 1, 1000, 3)
    survey = census[::20]
    y = np.exp(0.3 * survey["x"] + 0.2 * survey["d"] + rng.normal(0, 0.4, len(survey)))
    frame = sae.DomainFrame.from_units(census, "d", weights="members")
    short, full = (
        sae.make_pipeline(sae.LogTransform(), sae.EBP("gini", n_draws=300, shortcuts=each))
        .fit(survey[["d", "x"]], y, groups="d")
        .predict(frame)
        for each in (True, False)
    )
    assert_allclose(short, full, rtol=0.01)


@pytest.mark.parametrize("with_clusters", [True, False])
def test_a_robust_fit_says_when_y_is_the_same_throughout_each_group(with_clusters):
    rng, cluster = np.random.default_rng(0), np.arange(240) // 4
    X = pd.DataFrame({"x": rng.normal(size=240)}, pd.Index(cluster // 3, name="d"))
    y = rng.normal(20, 3, 60)[cluster if with_clusters else cluster // 3]
    with pytest.warns(BoundaryWarning, match="the same throughout each cluster or domain"):
        model = sae.RobustEBLUP().fit(X, y, clusters=cluster if with_clusters else None)
    assert abs(model.coef_[0]) < 1e-3
    assert model.intercept_ == pytest.approx(y.mean(), abs=0.5)


def test_the_root_of_zero_is_the_limit_of_a_small_shift():
    y = (DATA.y - DATA.y.quantile(0.1)).clip(lower=0)
    with collect_warnings():
        exact, shifted = (
            sae.estimate(
                sae.make_pipeline(
                    sae.BoxCoxTransform(0.5, shift), sae.EBLUP(), sae.BackTransform()
                ).fit(DATA.X, y),
                DATA.frame,
                n_resamples=10,
                random_state=0,
            )[["estimate", "mse"]]
            for shift in (0.0, 1e-10)
        )
    assert_allclose(exact, shifted, rtol=1e-3)
    with pytest.raises(ValueError, match="needs y \\+ shift to be positive"):
        sae.BoxCoxTransform(-0.5).fit(DATA.X, y)


def test_empirical_bayes_has_a_summary_with_the_area_model_of_a_frame():
    model = sae.make_pipeline(sae.Direct(), sae.EmpiricalBayes()).fit(DATA.X, DATA.y)[-1]
    assert model.summary().statistics["units"] == len(DATA.y)
    slopes = model.summary(DATA.frame).coefficients["estimate"][1:]
    assert_allclose(slopes, model.fit_area_model(DATA.frame).coef_)
