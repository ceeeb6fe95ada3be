import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer

import sklearn_sae as sae
from sklearn_sae import EBLUP, GLMM, DomainFrame, LogisticEBP, TwoPart
from tests.models.generalized.surveys import split, with_zeros

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

POPULATION = with_zeros()
FIT, FRAME = split(POPULATION)
TRUTH = POPULATION.groupby("d")["y"].mean()
LOGGED = sae.make_pipeline(sae.LogTransform(), EBLUP(), sae.BackTransform())


def oregon(reference, amount, occurrence):
    plots, pixels = (reference(f"oregon/{name}.csv.gz") for name in ("plots", "pixels"))
    canopy = make_column_transformer(("passthrough", ["canopy"]))
    model = TwoPart(amount, sae.make_pipeline(canopy, occurrence), keep_observed=False)
    model.fit(plots[["county", "canopy", "elevation"]], plots["biomass"], "county")
    return model, pixels, reference("oregon/expected.csv").set_index("county")["estimate"]


def test_logistic_times_linear_agrees_with_saeczi(reference):
    model, pixels, expected = oregon(reference, EBLUP(), LogisticEBP())
    table = sae.estimate(model, DomainFrame.from_units(pixels, "county"), random_state=0)
    assert_allclose(table["estimate"][expected.index], expected, rtol=0.01)


def test_parts_by_likelihood_give_saeczi_where_their_effects_are_taken_as_known(reference):
    """Our own estimates average the chance over the effects, which lowers them by up to 1%."""
    model, pixels, expected = oregon(reference, GLMM(method="reml"), GLMM("binomial", method="ml"))
    amount, odds = (
        part.intercept_ + pixels[names] @ part.coef_ + pixels["county"].map(part.effects_["domain"])
        for part, names in (
            (model.amount_, ["canopy", "elevation"]),
            (model.occurrence_[-1], ["canopy"]),
        )
    )
    plugged_in = (amount / (1 + np.exp(-odds))).groupby(pixels["county"]).mean()
    assert_allclose(plugged_in[expected.index], expected, rtol=1e-3)


@pytest.mark.parametrize(
    "parts", [(), (GLMM("gamma"), GLMM("binomial")), (LOGGED, LogisticEBP()), (LOGGED, None)]
)
def test_estimate_is_the_product_of_the_parts_and_its_interval_holds(parts):
    model = TwoPart(*parts).fit(*FIT)
    units = model.occurrence_.predict(POPULATION) * model.amount_.predict(POPULATION) * model.scale_
    units = pd.Series(units).mask(POPULATION.index % 10 == 0, POPULATION["y"])
    table = sae.estimate(model, FRAME, random_state=0)
    assert_allclose(table["estimate"], units.groupby(POPULATION["d"]).mean(), rtol=1e-6)
    assert TRUTH.between(table["lower"], table["upper"]).sum() >= 25  # 30 less 3 standard errors
    assert "amount: x" in model.summary().coefficients.index


def test_draws_have_the_moments_of_plain_monte_carlo():
    """With so much data that the parameters are known, only the units' own errors are left."""
    rng, survey = np.random.default_rng(0), with_zeros(n=60_000, n_domains=1)
    model = TwoPart(GLMM("gamma"), GLMM("binomial"), keep_observed=False)
    model.fit(survey[["x"]], survey["y"])
    x = np.linspace(-2, 1, 6)
    model._sample = model._sample.take(np.arange(1))  # so that six units can hold the survey
    drawn = sae.draw_estimates(
        model, DomainFrame.from_units(pd.DataFrame({"d": 0, "x": x}), "d"), n_draws=20_000
    )
    chance, mean = (
        each.predict(pd.DataFrame({"x": x})) for each in (model.occurrence_, model.amount_)
    )
    shape = 1 / model.amount_.dispersion_
    plain = ((rng.random((20_000, 6)) < chance) * rng.gamma(shape, mean / shape, (20_000, 6))).mean(
        1
    )
    assert_allclose([drawn.mean().item(), drawn.std().item()], [plain.mean(), plain.std()], 0.04)
    assert (drawn == 0).mean().item() == pytest.approx(np.mean(plain == 0), abs=0.015)


def test_fitted_total_is_the_surveys():
    weights = np.random.default_rng(0).uniform(5, 15, 600)
    model = TwoPart().fit(*FIT, weights)
    assert weights @ model.predict(FIT[0]) == pytest.approx(weights @ FIT[1])


def test_take_all_units_add_no_error_and_do_not_bend_the_model():
    is_certain = np.arange(600) % 40 == 0
    X, y, _ = FIT
    tables = [
        sae.estimate(
            TwoPart().fit(
                X, y * np.where(is_certain, factor, 1), "d", np.where(is_certain, 1, 10.2)
            ),
            FRAME,
            random_state=0,
        )
        for factor in (1, 1000)
    ]
    added = (999 * y * is_certain).groupby(X["d"]).sum()
    assert_allclose(tables[1]["total"] - tables[0]["total"], added, atol=1e-4)
    assert tables[1]["mse"].mean() == pytest.approx(tables[0]["mse"].mean(), rel=0.1)


def test_weights_that_only_look_like_take_all_are_questioned():
    model = TwoPart().fit(*FIT, np.where(np.arange(600) % 2, 1.0, 2.0))
    with pytest.warns(sae.exceptions.WeightWarning, match="Scale the weights to the population"):
        model.predict(FRAME)


@pytest.mark.parametrize("intercept", [-4.5, 50.0], ids=["nearly all zeros", "no zeros"])
def test_extreme_shares_of_zeros(intercept):
    population = with_zeros(intercept=intercept)
    fit, frame = split(population)
    table = sae.estimate(TwoPart().fit(*fit), frame, random_state=0)
    assert (table["lower"] >= 0).all()
    assert (table["upper"] > 0).all()
    assert population.groupby("d")["y"].mean().between(table["lower"], table["upper"]).sum() >= 25


def test_a_giant_in_the_frame_is_not_extrapolated_wildly():
    population = POPULATION.assign(x=np.exp(POPULATION["x"]))
    model = TwoPart().fit(*split(population)[0])
    typical, giant = model.predict(pd.DataFrame({"d": 0, "x": [1.0, 1e4]}))
    assert typical < giant < 1e4 * typical


def test_a_category_with_no_positive_value_is_predicted():
    kind = np.where((POPULATION["y"] == 0) & (POPULATION.index % 7 == 0), "dormant", "trading")
    fit, frame = split(POPULATION.assign(kind=kind), features=["x", "kind"])
    assert TwoPart().fit(*fit).predict(frame).mean() == pytest.approx(TRUTH.mean(), rel=0.2)


def test_bad_input_is_named():
    X, y, _ = FIT
    with pytest.raises(ValueError, match="negative in"):
        TwoPart().fit(X, y - 1, "d")
    with pytest.raises(ValueError, match="zero in every row"):
        TwoPart().fit(X, 0 * y, "d")
    with pytest.raises(ValueError, match="add BackTransform"):
        TwoPart(sae.make_pipeline(sae.LogTransform(), EBLUP())).fit(*FIT)
    with pytest.raises(ValueError, match="unit-level model"):
        TwoPart(sae.FayHerriot()).fit(*FIT)
    with pytest.raises(ValueError, match="family='binomial'"):
        TwoPart(occurrence=GLMM()).fit(*FIT)


def test_other_chains_lead_to_two_part_and_give_no_negative_amount():
    for transform in (sae.LogTransform(), sae.LogTransform("auto")):
        with pytest.raises(ValueError, match="use TwoPart"):
            sae.make_pipeline(transform, EBLUP(), sae.BackTransform()).fit(*FIT)
    fit, frame = split(with_zeros(intercept=-2.0, n_domains=100))
    for last in ([EBLUP(), sae.BackTransform(errors="normal")], [sae.EBP(errors="normal")]):
        with pytest.warns(sae.exceptions.TransformWarning, match="use TwoPart"):
            model = sae.make_pipeline(sae.LogTransform(15), *last).fit(*fit)
        assert sae.estimate(model, frame, n_resamples=30, random_state=0)["lower"].min() >= 0


def test_automatic_variance_is_refused_where_it_would_bias_the_total():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(1200) < 0.5, rng.uniform(5, 90, 1200), 0)
    y, d = 0.025 * x**2 * rng.gamma(2, 0.5, 1200), rng.integers(30, size=1200)
    with pytest.raises(ValueError, match="variance='auto'.*use TwoPart"):
        EBLUP(variance="auto").fit(x[:, None], y, d)


def test_amount_that_is_the_same_for_all_leaves_only_the_chance():
    X, y, *rest = FIT
    paid = TwoPart().fit(X, 50.0 * (y > 0), *rest)
    assert_allclose(paid.amount_.predict(POPULATION), 50, rtol=1e-4)
    assert_allclose(GLMM("tweedie").fit(X, 0 * y + 1, *rest).predict(FRAME), 1, rtol=1e-4)
