"""Functions of several indicators, and change over time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import Pipeline

import sklearn_sae as sae
from sklearn_sae import EBLUP, EBP, GLMM, DomainFrame, change, derive, estimate, make_pipeline
from tests.uncertainty.people import (
    CENSUS,
    FEATURES,
    FRAME,
    STATES,
    SURVEY,
    Y,
    fitted,
    linear,
    make_census,
    normal,
)

BY = ["district", "sex"]
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.exceptions.SmallAreaWarning")


def rate(share):
    return share["unemployed"] / (share["employed"] + share["unemployed"])


def test_the_labour_force_job(tmp_path):
    survey, census = SURVEY.assign(state=STATES), CENSUS
    frame = DomainFrame.from_units(census, domain="district")
    model = make_pipeline(sae.MixedEffectsClassifier(), sae.RatioBenchmark(by="region"))
    model.fit(survey[FEATURES], survey["state"], groups="district")
    shares = estimate(model, frame, by=BY, subtotals=True, random_state=0)
    rates = derive(rate, model, frame, by=BY, subtotals=True, random_state=0)
    page = sae.report(model, frame, by=BY, subtotals=True, show="percent")
    page.to_html(tmp_path / "labour.html")

    assert_allclose(rates["estimate"], rate(shares["estimate"]))
    assert ((rates["lower"] >= 0) & (rates["upper"] <= 1)).all()
    true = rate(pd.get_dummies(STATES).groupby([CENSUS[name] for name in BY]).mean())
    cells = rates.loc[true.index]
    assert ((cells["lower"] <= true) & (true <= cells["upper"])).mean() > 0.85
    assert_allclose(page.estimates["estimate"], shares["estimate"])
    own = (survey.query("district == 0 and sex == 'f'")["state"] == "employed").mean()
    assert page.estimates["direct"]["employed", 0, "f"] == pytest.approx(own)


def test_a_derived_figure_is_the_function_of_plain_draws():
    model = fitted(sae.MixedEffectsClassifier(), STATES)
    table = derive(rate, model, FRAME, by="sex", n_draws=2000, random_state=0)
    draws = rate(sae.draw_estimates(model, FRAME, 2000, 1, by="sex"))
    assert_allclose(table["mse"], draws.var(), rtol=0.15)
    assert_allclose(table[["lower", "upper"]], draws.quantile([0.025, 0.975]).T, atol=0.006)


@pytest.mark.parametrize("model", [sae.MixedEffectsClassifier(), sae.Direct()], ids=repr)
def test_classes_are_drawn_together(model):
    def active(share):
        return share["employed"] + share["unemployed"]

    table = derive(active, fitted(model, STATES), FRAME, by="region", random_state=0)
    inactive = estimate(model, FRAME, by="region", random_state=1).loc["inactive"]
    assert_allclose(table["mse"], inactive["mse"], rtol=0.25)


def test_a_model_of_one_quantity_names_it():
    table = derive(lambda each: 2 * each["mean"], fitted(EBLUP()), FRAME, random_state=0)
    assert_allclose(table["mse"], 4 * estimate(fitted(EBLUP()), FRAME)["mse"], rtol=0.2)
    with pytest.raises(KeyError, match="It has 'head_count'"):
        derive(lambda each: each["mean"], fitted(EBP("head_count", 0.5)), FRAME, n_draws=40)
    with pytest.raises(ValueError, match="a number for each of the 20 rows"):
        derive(lambda each: each["mean"].sum(), fitted(EBLUP()), FRAME)


def test_the_errors_of_two_surveys_add_up_under_one_seed():
    model = fitted(EBLUP())
    backwards = FRAME.to_pandas().assign(sex_m=0.5)[::-1]
    other = fitted(EBLUP(), Y + 1, columns=["district", "x"])
    table = change(model, model, FRAME, n_draws=4000, random_state=0)
    assert_allclose(table["mse"], 2 * estimate(model, FRAME)["mse"], rtol=0.1)
    table = change(model, other, (FRAME, backwards), random_state=0)
    assert_allclose(table["estimate"][::-1], other.predict(FRAME) - model.predict(FRAME))
    with pytest.raises(ValueError, match="Only one of the two tables has 19"):
        change(model, other, (FRAME, backwards[1:]))


def test_few_domains_of_an_unchanged_population_change():
    rng, census, flagged = np.random.default_rng(0), make_census(20_000, 100), []
    frame = DomainFrame.from_units(census, "district")
    for _ in range(10):
        y = normal(census, rng)
        models = [fitted(EBLUP(), y, census.sample(1500, random_state=rng)) for _ in range(2)]
        table = change(*models, frame, random_state=0)
        flagged.append((table["lower"] > 0) | (table["upper"] < 0))
    assert 0.005 < np.mean(flagged) <= 0.06


def over_the_years(rng):
    lasting = linear(CENSUS, rng)
    years = [
        CENSUS.assign(year=year, y=lasting + rng.normal(0, 0.15, 20)[CENSUS["district"]])
        for year in range(2020, 2024)
    ]
    census = pd.concat(years, ignore_index=True)
    census["y"] += rng.normal(0, 0.5, len(census))
    return census, census.sample(2400, random_state=0)


def test_a_glmm_over_time_gives_the_change_with_less_error_than_its_two_ends():
    census, survey = over_the_years(np.random.default_rng(0))
    model = GLMM(effects=[sae.effects.Time("year")])
    model.fit(survey[[*FEATURES, "year"]], survey["y"], groups="district")
    table = model.change(DomainFrame.from_units(census, "district"), 2022, 2023)
    first, last = (
        estimate(model, DomainFrame.from_units(census[census["year"] == year], "district"))
        for year in (2022, 2023)
    )
    assert_allclose(table["estimate"], last["estimate"] - first["estimate"], atol=1e-9)
    assert 0.5 < table["mse"].mean() / (first["mse"] + last["mse"]).mean() < 1
    counted = model.change(census.assign(N=1), 2022, 2023)
    assert_allclose(counted["estimate"], table["estimate"])
    with pytest.raises(ValueError, match="once at time 2030"):
        model.change(census, 2022, 2030)


@pytest.mark.parametrize("groups", ["district", ["district", "year"]])
@pytest.mark.parametrize("is_share", [False, True])
def test_direct_estimates_by_period_feed_rao_yu(groups, is_share):
    census, survey = over_the_years(np.random.default_rng(0))
    y = (census["y"] > 0.5) * 1 if is_share else census["y"]
    model = make_pipeline(sae.Direct(), sae.RaoYu())
    model.fit(survey[["district", "year", "region"]], y[survey.index], groups=groups, time="year")
    cells = census.groupby(["district", "year"], as_index=False)["region"].first()
    table, keys = estimate(model, cells), [census["district"], census["year"]]
    true, direct = y.groupby(keys).mean().to_numpy(), y[survey.index].groupby(keys).mean()
    assert table["year"].tolist() == cells["year"].tolist()
    assert table["n"].sum() == 2400
    assert np.mean((table["estimate"] - true) ** 2) < np.mean((direct - true) ** 2)
    assert ((table["lower"] <= true) & (true <= table["upper"])).mean() > 0.88
    latest = cells.query("year == 2023").assign(N=300)
    assert_allclose(model.predict(latest), table["estimate"][3::4])


@pytest.mark.parametrize("parameter", ["threshold", "median_share"])
def test_several_poverty_lines_are_each_what_they_would_be_alone(parameter):
    def table(line):
        model = EBP(["head_count", "poverty_gap"], **{parameter: line})
        model = fitted(make_pipeline(sae.LogTransform(), model), np.exp(Y))
        return estimate(model, FRAME, n_resamples=60, random_state=0)

    both, alone = table([0.5, 0.8]), table(0.8)
    for name in ("head_count", "poverty_gap"):
        assert_allclose(both["estimate"][f"{name}_0.8"], alone["estimate"][name])
        assert both["mse"][f"{name}_0.8"].sum() == pytest.approx(alone["mse"][name].sum(), rel=0.15)
        assert (both["estimate"][f"{name}_0.5"] < alone["estimate"][name]).all()


def test_a_stock_pipeline_takes_the_period_among_the_direct_estimators_groups():
    survey, key = over_the_years(np.random.default_rng(0))[1], ["district", "year"]
    X, cells = survey[key], survey[key].drop_duplicates()
    stock = Pipeline([("direct", sae.Direct()), ("model", sae.RaoYu())])
    stock.fit(X, survey["y"], direct__groups=key, model__time="year")
    own = make_pipeline(sae.Direct(), sae.RaoYu()).fit(X, survey["y"], "district", time="year")
    assert_allclose(stock.predict(cells), own.predict(cells))
    with pytest.raises(ValueError, match="'x' varies within a domain and period"):
        own.fit(survey[[*key, "x"]], survey["y"], "district", time="year")
