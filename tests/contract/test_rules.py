"""The rules that every estimator keeps, on every public step. New ones are found by discovery."""

import pickle
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import sklearn_sae as sae
from sklearn_sae.exceptions import WeightWarning
from tests.contract.cases import COUNTIES, RESULTS, SURVEY_ONLY, UNSAMPLED

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

# These estimate a mean by design, or have no units, so observed values are not kept.
DESIGN_BASED = {"Direct", "GREG", "EmpiricalBayes"}
IGNORE_FEATURES = {"Direct"}
ON_A_LOG_SCALE = {"LogTransform", "BoxCoxTransform", "BackTransform", "MLCBenchmark", "TwoPart"}


def assert_same(table, expected, rtol=1e-7):
    assert_allclose(table[RESULTS], expected[RESULTS], rtol=rtol)


def caught(job):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        result = job()
    return result, [str(record.message) for record in records]


def test_predict_gives_an_array_in_the_order_given(case):
    model = case.fit()
    values = model.predict(case.frame())
    assert type(values) is np.ndarray
    assert_allclose(values, case.expected["estimate"])
    assert np.isfinite(case.expected[RESULTS].drop(UNSAMPLED)).all(axis=None)
    # Rows without a size; for a model of domains, the domains' own.
    rows = case.population if case.is_area_level or case.name == "EmpiricalBayes" else case.survey
    rows = rows.drop(columns="N", errors="ignore")
    assert_allclose(model.predict(rows.iloc[::-1]), model.predict(rows)[::-1])
    assert model.predict(rows).shape == (len(rows),)


def test_fully_sampled_domain_keeps_its_observed_mean(case):
    if case.is_area_level or case.name in DESIGN_BASED or "Benchmark" in case.name:
        pytest.skip("does not keep observed units")
    observed = case.survey[case.survey["county"] == "Cass"]
    others = case.population[case.population["county"] != "Cass"]
    row = case.run(population=pd.concat([others, observed[others.columns]]), mse="auto").loc["Cass"]
    assert row["estimate"] == pytest.approx(observed["y"].mean(), rel=1e-10)
    assert row["mse"] < 1e-20


def test_labels_come_from_groups_a_column_or_a_named_index(case):
    indexed = case.survey.set_index("county")
    params = {role: indexed[column] for role, column in case.per_row.items()}
    for groups in (None, "county", indexed.index.to_numpy(), list(indexed.index)):
        model = sae.make_pipeline(*case.steps())
        model.fit(indexed[case.features], indexed["y"], groups, **params)
        assert_allclose(model.predict(case.frame()), case.expected["estimate"])
    with pytest.raises(ValueError, match="DomainFrame, or groups="):
        model.predict(case.survey[case.features])


def test_no_labels_at_fit_is_never_silent(case):
    params = {role: case.survey[column] for role, column in case.per_row.items()}
    model = sae.make_pipeline(*case.steps())
    fit = partial(model.fit, case.survey[case.features], case.survey["y"], **params)
    if case.name == "SpatialFayHerriot":
        with pytest.raises(ValueError, match="matched by label"):
            fit()
        return
    _, messages = caught(fit)
    assert any("No domain labels" in message for message in messages)


def test_label_that_nearly_matches_is_an_error(case):
    with pytest.raises(ValueError, match="'Cass' and 'cass '.*whitespace.*case"):
        case.run(population=case.population.replace({"county": {"Cass": "cass "}}))


def test_unsampled_domain_is_flagged_and_gets_an_estimate_or_one_warning(case):
    model = case.fit()
    table, messages = caught(lambda: sae.estimate(model, case.frame(), mse=None))
    assert table.index[~table["in_sample"]].tolist() == [UNSAMPLED]
    if case.name == "Direct":
        assert np.isnan(table.loc[UNSAMPLED, "estimate"])
        assert [UNSAMPLED in message for message in messages] == [True]
    else:
        assert np.isfinite(table["estimate"]).all()


def test_domain_that_only_the_survey_has_still_helps_the_fit(case):
    population = case.population[case.population["county"] != SURVEY_ONLY]
    if "Benchmark" in case.name:
        with pytest.raises(ValueError, match=f"lacks 1 domain \\('{SURVEY_ONLY}'\\)"):
            case.run(population=population)
        return
    table = case.run(population=population)
    assert table["in_sample"].tolist() == [True] * 10 + [False]
    if case.name != "EmpiricalBayes":  # whose area model has only the frame's domains
        assert_allclose(table["estimate"], case.expected["estimate"].drop(SURVEY_ONLY))


def test_features_match_by_name_and_extra_columns_are_ignored(case):
    shuffled = case.population.iloc[:, ::-1].assign(notes="n/a", empty=np.nan)
    assert_allclose(case.run(population=shuffled)["estimate"], case.expected["estimate"])
    if case.name not in IGNORE_FEATURES:
        with pytest.raises(ValueError, match="'rooms'"):
            case.run(population=case.population.drop(columns="rooms"))


def test_weights_are_never_ignored_silently(case):
    table, messages = caught(lambda: case.run(weighted=True))
    changed = not np.allclose(table["estimate"], case.expected["estimate"], 1e-9, equal_nan=True)
    assert changed or any("sample_weight" in message for message in messages)


def spoil(table, column, value, row=3):
    values = table[column].astype(object if isinstance(value, str) else float)
    return table.assign(**{column: values.mask(np.arange(len(table)) == row, value)})


@pytest.mark.parametrize("value", [np.nan, np.inf, "n/a"])
@pytest.mark.parametrize("column", ["y", "size", "weight"])
def test_bad_value_in_the_survey_is_named_with_its_column_and_row(case, column, value):
    if column == "size" and case.name in IGNORE_FEATURES:
        pytest.skip("has no features")
    with pytest.raises(ValueError, match=rf"(?s){column}.*1 row \(at 3"):
        case.run(spoil(case.survey, column, value), weighted=True)


@pytest.mark.parametrize("value", [np.nan, "n/a"])
def test_bad_value_in_the_population_is_named(case, value):
    if case.name in IGNORE_FEATURES:
        pytest.skip("has no features")
    with pytest.raises(ValueError, match=r"'size'.*1 row \(at 3"):
        case.run(population=spoil(case.population, "size", value))


def test_domain_whose_weights_are_zero_is_named(case):
    weights = case.survey["weight"] * (case.survey["county"] != "Cass")
    with pytest.warns(WeightWarning, match="weight.*zero.*'Cass'"):
        case.fit(case.survey.assign(weight=weights), weighted=True)


def test_impossible_frame_is_named(case):
    model, means = case.fit(), case.frame().to_pandas()
    with pytest.raises(ValueError, match=r"duplicate.*'Cass'"):
        model.predict(pd.concat([means, means.loc[["Cass"]]]))
    with pytest.raises(ValueError, match=r"positive.*'Cass'"):
        model.predict(means.assign(N=means["N"] * (means.index != "Cass")))
    if not case.is_area_level:
        outside = case.population.drop(case.population.index[case.population.county == "Cass"][3:])
        with pytest.raises(ValueError, match=r"'Cass' \(N=3, n=16\).*must include the sampled"):
            model.predict(case.frame(outside))


def test_collinear_features_are_named(case):
    if case.name in {*IGNORE_FEATURES, "MixedEffectsRegressor"}:
        pytest.skip("fits no coefficients of its own")
    with pytest.raises(ValueError, match="'rooms' is collinear with 'size'"):
        case.run(*case.edited(lambda table: table.assign(rooms=2 * table["size"] + 1)))


def test_row_order_and_n_jobs_change_nothing(case):
    shuffled = case.edited(lambda table: table.sample(frac=1, random_state=0))
    assert_same(case.run(*shuffled, mse="auto").sort_index(), case.expected)
    one, two = (case.run(mse="bootstrap", n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_label_type_changes_nothing(case):
    numbers = [7 * i % 12 for i in range(12)]
    as_numbers = dict(zip(COUNTIES, numbers, strict=True))
    survey, population = case.edited(
        lambda table: table.assign(county=table.county.map(as_numbers))
    )
    table = case.run(survey, population.astype({"county": float}), labels=numbers, mse="auto")
    assert_same(table.loc[numbers], case.expected)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_of_x_change_nothing(case, factor, offset):
    if case.name == "MixedEffectsRegressor" and factor != 1:
        pytest.skip("the units of X are the wrapped regressor's affair")
    edited = case.edited(lambda table: table.assign(size=table["size"] * factor + offset))
    assert_same(case.run(*edited, mse="auto"), case.expected, rtol=1e-5 if offset else 1e-7)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_of_y_carry_through(case, factor, offset):
    is_multiplicative = case.name in {*ON_A_LOG_SCALE, "RatioBenchmark", "RakingBenchmark"}
    if case.name in {"LogisticEBP", "CountEBP"} or (offset and is_multiplicative):
        pytest.skip("y has a natural unit or origin here")
    survey = case.survey.assign(y=case.survey["y"] * factor + offset)
    if case.is_area_level:
        survey["variance"] *= factor**2
    table, expected = case.run(survey, mse="auto"), case.expected
    rtol = 1e-5 if offset else 1e-7
    assert_allclose((table["estimate"] - offset) / factor, expected["estimate"], rtol=rtol)
    assert_allclose(table["mse"] / factor**2, expected["mse"], rtol=rtol)


def test_inputs_are_not_modified_and_a_pickle_predicts_the_same(case):
    survey, population = case.edited(lambda table: table)
    model = case.fit(survey, weighted=True)
    table = sae.estimate(model, case.frame(population), n_resamples=20, random_state=0)
    pd.testing.assert_frame_equal(survey, case.survey)
    pd.testing.assert_frame_equal(population, case.population)
    loaded, frame = pickle.loads(pickle.dumps((model, case.frame())))
    pd.testing.assert_frame_equal(
        sae.estimate(loaded, frame, n_resamples=20, random_state=0), table
    )


def test_failed_fit_leaves_no_half_fitted_model(case):
    too_few, model = case.survey.iloc[:1].assign(y=np.nan), sae.make_pipeline(*case.steps())
    collinear = case.survey.assign(rooms=case.survey["size"])
    broken = (
        too_few
        if case.name in {*IGNORE_FEATURES, "EmpiricalBayes", "MixedEffectsRegressor"}
        else collinear
    )
    with pytest.raises(ValueError, match="NaN|collinear"):
        case.fit(broken, model=model)
    with pytest.raises(NotFittedError):
        model.predict(case.frame())
    assert not [name for step in model for name in vars(step) if name.endswith("_")]
    case.fit(model=model)
    with pytest.raises(ValueError, match="NaN|collinear"):
        case.fit(broken, model=model)
    assert_allclose(model.predict(case.frame()), case.expected["estimate"])


@pytest.mark.parametrize("form", ["as given", "means"])
def test_a_frame_in_other_units_never_moves_estimates_silently(case, form):
    def predict(factor):
        frame = case.frame(case.population.assign(size=case.population["size"] * factor))
        return model.predict(frame.to_pandas() if form == "means" else frame)

    model = case.fit()
    try:
        clean, messages = caught(partial(predict, 1))
    except ValueError as error:
        if form == "means" and re.search("from_units|from_counts", str(error)):
            pytest.skip("needs a census")
        raise
    assert not any("survey's range" in message for message in messages)
    values, messages = caught(partial(predict, 4))
    if not np.allclose(values, clean, rtol=1e-6, equal_nan=True):
        assert any("mean of 'size'" in text and "survey's range" in text for text in messages)
