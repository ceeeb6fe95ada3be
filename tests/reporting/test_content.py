import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline as stock_pipeline

import sklearn_sae as sae
from sklearn_sae import datasets, estimate, report
from sklearn_sae.sampling import SurveyDesign

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning"),
    pytest.mark.usefixtures("no_pictures"),
]


@pytest.fixture(scope="module")
def data():
    return datasets.make_nested_error(30, sample_size=np.arange(30) % 15, random_state=0)


def verdict(result, words):
    return result.diagnostics["verdict"][result.diagnostics["check"].str.contains(words)].item()


def test_estimates_are_those_of_estimate_with_flags_and_the_designs_direct_ones(data):
    design = SurveyDesign(weights=data.sample_weight, clusters=np.arange(len(data.y)) // 2)
    model = sae.make_pipeline(sae.EBLUP(), sae.RatioBenchmark()).fit(data.X, data.y, design=design)
    options = {"level": 0.9, "n_resamples": 20, "random_state": 7}
    table = report(model, data.frame, max_cv=(0.04, 0.06), **options).estimates
    expected = estimate(model, data.frame, **options)
    pd.testing.assert_frame_equal(table[expected.columns], expected)
    flags = pd.cut(table["cv"], [0, 0.04, 0.06, 9], labels=False)
    assert flags.nunique() == 3
    names = ["reliable", "use with caution", "unreliable"]
    assert table["reliability"].tolist() == [names[flag] for flag in flags]
    direct = estimate(sae.Direct().fit(data.X, data.y, design=design), data.frame, level=0.9)
    direct = direct[["estimate", "lower", "upper", "cv"]].where(direct["n"] >= 3)
    assert_allclose(table[["direct", "direct_lower", "direct_upper", "direct_cv"]], direct)


def test_each_indicator_has_its_own_direct_estimates_and_verdicts():
    firms = datasets.make_business_survey(random_state=0)
    model = stock_pipeline(sae.LogTransform(), sae.EBP(["mean", "head_count"])).fit(
        firms.X, firms.y
    )
    result = report(model, firms.frame, n_resamples=20, min_units=1)
    poor = (firms.y < model[-1].threshold_).groupby("industry").mean()
    assert_allclose(result.estimates.loc["head_count", "direct"], poor)
    assert_allclose(result.estimates.loc["mean", "direct"], firms.y.groupby("industry").mean())
    assert set(result.diagnostics["indicator"]) == {"mean", "head_count", ""}


def test_regions_get_their_own_direct_estimates(data):
    table = report(sae.EBLUP().fit(data.X, data.y), data.frame, by="region").estimates
    region = data.frame.to_pandas()["region"]
    assert_allclose(table["direct"], data.y.groupby(region[data.y.index].to_numpy()).mean())


def test_a_census_with_weights_has_direct_estimates_by_region(data):
    census = sae.DomainFrame.from_units(data.population.assign(w=2.0), "domain", weights="w")
    model = sae.EBP("head_count", 10).fit(data.X, data.y, sample_weight=2 * data.sample_weight)
    table = report(model, census, by="region", mse=None).estimates
    region = data.frame.to_pandas()["region"][data.y.index].to_numpy()
    weights = pd.Series(np.asarray(data.sample_weight))
    poor = (weights * (data.y < 10).to_numpy()).groupby(region).sum()
    assert_allclose(table["direct"], poor / weights.groupby(region).sum())
    assert set(table["reliability"]) == {"error unknown"}


def test_area_models_show_the_estimates_that_they_were_given():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"x": rng.normal(size=20)}).rename_axis("area")
    seen = areas.sample(17, random_state=0)
    y = pd.DataFrame(rng.normal(9, 1, (17, 2)), seen.index, ["a", "b"])
    model = sae.MultivariateFayHerriot().fit(seen, y, sampling_variance=y / 50)
    table = report(model, areas).estimates
    assert_allclose(table["direct"].unstack(0), y.reindex(areas.index))
    assert_allclose(table["direct_cv"].unstack(0), ((y / 50) ** 0.5 / y).reindex(areas.index))
    counts = pd.Series(rng.poisson(30, 17), seen.index)
    table = report(sae.CountEBP().fit(seen, counts, exposure=np.full(17, 500)), areas).estimates
    assert_allclose(table["direct"], counts.reindex(areas.index) / 500)

    panel = pd.concat([seen.assign(year=year) for year in (2023, 2021, 2022)])
    y = rng.normal(9, 1, len(panel))
    model = sae.RaoYu().fit(panel, y, time="year", sampling_variance=np.full(len(y), 0.3))
    result = report(model, panel)
    assert result.estimates.index.names == ["area", "year"]
    assert_allclose(result.estimates["direct"], y)
    assert "17 of 17" in result.diagnostics["finding"][0]


def test_given_direct_estimates_are_matched_by_label(data):
    model, own = sae.EBLUP().fit(data.X, data.y), pd.DataFrame({"estimate": [7.0, 5.0]}, [14, 9])
    table = report(model, data.frame, direct=own).estimates
    assert table["direct"].dropna().to_dict() == {9: 5, 14: 7}
    with pytest.raises(ValueError, match="none of the frame's domains"):
        report(model, data.frame, direct=own.set_axis([98, 99]))


@pytest.mark.parametrize("kind", [sae.EBLUP, sae.Direct])
def test_no_units_value_is_in_the_report(data, kind):
    frame = data.frame.to_pandas()
    frame.loc[1, "N"] = 1  # its one unit was sampled, so any method returns that unit's value
    result = report(kind().fit(data.X, data.y), frame)
    numbers = result.estimates.select_dtypes(float).to_numpy().ravel()
    assert not np.isclose(numbers[:, None], data.y.to_numpy(), rtol=1e-9).any()
    assert result.estimates.loc[1, "reliability"] == "withheld"
    stored = pickle.dumps(result)
    assert not any(np.float64(value).tobytes() in stored for value in data.y)
    shown = report(kind().fit(data.X, data.y), frame, min_units=1).estimates
    assert shown.loc[1, "estimate"] == pytest.approx(data.y[1])


def test_every_warning_is_listed_even_if_it_was_silenced(data):
    y = data.y.mask(np.arange(len(data.y)) % 60 == 0, 999999)
    frame = data.frame.to_pandas().eval("x1 = x1 + 3")
    for model in (sae.EBLUP(), sae.make_pipeline(sae.EBLUP(), sae.RatioBenchmark())):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate(model.fit(data.X, y), frame, mse=None)
        with warnings.catch_warnings(action="ignore"):
            table = report(pickle.loads(pickle.dumps(model)), frame, mse=None).warnings
        assert {str(each.message) for each in caught} <= set(table["message"])
        stages = dict(zip(table["kind"], table["stage"], strict=True))
        assert stages["MissingCodeWarning"] == "Fit"
        assert stages["FrameMismatchWarning"] == "Estimates"
        with pytest.warns(sae.exceptions.FrameMismatchWarning):
            report(model, frame, mse=None)


def test_verdicts_pass_a_sound_model_and_question_broken_ones(data):
    sound = report(sae.EBLUP().fit(data.X, data.y), data.frame)
    assert set(sound.diagnostics["verdict"]) == {"passed", "note"}
    shifted = report(sae.EBLUP().fit(data.X, data.y), data.frame.to_pandas().eval("x1 = x1 + 3"))
    for words in ("survey and frame", "close to the direct", "overlap", "bias"):
        assert verdict(shifted, words) == "look into this"
    skewed = report(sae.EBLUP().fit(data.X, np.exp(data.y)), data.frame)
    assert verdict(skewed, "units' errors") == verdict(skewed, "precise") == "look into this"
    assert verdict(report(sae.Direct().fit(data.X, data.y)), "close to") == "not checked"


def test_the_stated_seed_gives_the_same_numbers_again(data):
    model, options = sae.EBLUP().fit(data.X, data.y), {"mse": "bootstrap", "n_resamples": 20}
    first = report(model, data.frame, random_state=None, **options)
    again = report(model, data.frame, random_state=int(first.about["Seed"]), **options)
    pd.testing.assert_frame_equal(first.estimates, again.estimates)
    assert first.about["sklearn-sae"] == sae.__version__


def test_bad_options_and_a_missing_extra_are_explained(data, monkeypatch):
    model = sae.EBLUP().fit(data.X, data.y)
    for name, value in [("max_cv", (20, 30)), ("max_cv", (0.3, 0.2)), ("min_units", 0)]:
        with pytest.raises(ValueError, match=name):
            report(model, data.frame, **{name: value})
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match=r"jinja2.*sklearn-sae\[report\]"):
        report(model, data.frame)
