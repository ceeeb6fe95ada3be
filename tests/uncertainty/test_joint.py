import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_sae as sae
from sklearn_sae import datasets, draw_estimates, estimate, exceedance, ranks

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

STUDY = runpy.run_path(Path(__file__).parents[2] / "examples/studies/ranks_and_exceedance.py")


@pytest.fixture(scope="module")
def data():
    data = datasets.make_nested_error(12, sample_size=np.arange(12) * 2, random_state=0)
    data.model = sae.EBLUP().fit(data.X, data.y)
    return data


@pytest.mark.parametrize(("case", "surveys"), [("eblup", 100), ("fay_herriot", 60)])
def test_ranks_and_exceedance_are_calibrated(case, surveys):
    coverage, bands = STUDY["study"](STUDY[case], surveys)
    assert 0.94 < coverage < 0.98  # whole ranks make a range cover a little more than its level
    error = np.sqrt(bands["stated"] * (1 - bands["stated"]) / bands["count"])
    assert (np.abs(bands["stated"] - bands["happened"]) < 3.5 * error).all()


def test_draws_have_the_covariance_of_the_errors(data):
    for by in (None, "region"):
        draws = draw_estimates(data.model, data.frame, 40_000, 0, by=by)
        expected = sae.error_covariance(data.model, data.frame, by=by).to_numpy()
        sd = np.sqrt(np.diag(expected))
        assert_allclose(draws.corr(), expected / np.outer(sd, sd), atol=0.025)
        assert_allclose(draws.std(), sd, rtol=0.03)


def chains(data):
    milk, firms = datasets.load_milk(), datasets.make_business_survey(random_state=0)
    for options in ({"method": "bayes"}, {"method": "reml", "scale": "log"}):
        model = sae.FayHerriot(**options)
        yield model.fit(milk.X, milk.y, sampling_variance=milk.sampling_variance), milk.frame
    yield sae.Direct().fit(firms.X, firms.y < 400), firms.frame
    yield sae.make_pipeline(sae.EBLUP(), sae.RatioBenchmark()).fit(data.X, data.y), data.frame


def test_draws_agree_with_the_published_intervals(data):
    for model, frame in chains(data):
        table = estimate(model, frame, level=0.8, n_resamples=3000, random_state=0).dropna(
            subset="lower"
        )
        draws = draw_estimates(model, frame, 3000, 1)[table.index]
        assert_allclose((draws < table["lower"]).mean()[table["lower"] > 0], 0.1, atol=0.035)
        assert_allclose((draws > table["upper"]).mean()[table["upper"] != 1], 0.1, atol=0.035)


def test_exceedance_is_the_normal_tail_with_thresholds_matched_by_label(data):
    model = sae.EBLUP(method="reml").fit(data.X, data.y)
    table = estimate(model, data.frame)
    scores = np.linspace(-2, 2, 12)
    threshold = (table["estimate"] + scores * table["mse"] ** 0.5)[::-1]
    found = exceedance(model, data.frame, threshold, n_draws=20_000)
    assert_allclose(found["probability"], stats.norm.sf(scores), atol=0.02)
    with pytest.raises(ValueError, match="no value for 1 domain"):
        exceedance(model, data.frame, threshold.iloc[1:])


@given(st.permutations(range(12)))
def test_row_order_changes_nothing(data, order):
    frame = data.frame.to_pandas()
    expected = draw_estimates(data.model, frame, 20, 0)
    assert_allclose(draw_estimates(data.model, frame.iloc[order], 20, 0), expected[order])


def test_ranks_run_either_way_and_leave_out_domains_without_an_estimate(data):
    up, down = (ranks(data.model, data.frame, ascending=each) for each in (True, False))
    assert up["rank"].tolist() == stats.rankdata(data.model.predict(data.frame)).tolist()
    assert_allclose(13 - down[["rank", "upper", "lower"]], up)
    direct = sae.Direct().fit(data.X, data.y)
    table = ranks(direct, data.frame)
    assert table.loc[0].isna().all()
    assert sorted(table["rank"].dropna()) == list(range(1, 12))
    assert np.isnan(exceedance(direct, data.frame, 10).loc[0, "probability"])


def test_domains_that_are_known_exactly_have_no_doubt_but_their_ties():
    survey = pd.DataFrame({"y": [1.0, 3, 1, 3, 5, 9]}, pd.Index(list("aabbcc"), name="area"))
    frame = pd.DataFrame({"N": 2}, pd.Index(list("abc"), name="area"))
    model = sae.Direct().fit(survey[[]], survey["y"])
    assert ranks(model, frame).to_numpy().tolist() == [[1, 1, 2], [1, 1, 2], [3, 3, 3]]
    assert exceedance(model, frame, 2)["probability"].tolist() == [0, 0, 1]


@pytest.mark.parametrize("kind", ["direct", "ebp"])
def test_several_indicators_are_kept_apart(kind):
    firms, names = datasets.make_business_survey(random_state=0), ["mean", "head_count"]
    model = sae.make_pipeline(sae.LogTransform(), sae.EBP(names, 400))
    model = sae.Direct(indicator=names, threshold=400) if kind == "direct" else model
    draws = draw_estimates(model.fit(firms.X, firms.y), firms.frame, 40, 0)
    assert draws.columns.equals(estimate(model, firms.frame, mse=None).index)
    assert draws["head_count"].stack().dropna().between(0, 1).all()
    assert draws["mean"].mean().mean() == pytest.approx(
        model.predict(firms.frame)[:, 0].mean(), rel=0.05
    )
    assert ranks(model, firms.frame, n_draws=40)["upper"].max() == 30
    found = exceedance(model, firms.frame, {"head_count": 0.3}, n_draws=40)["probability"]
    assert_allclose(found.dropna(), (draws["head_count"].dropna(axis=1) > 0.3).mean())


def test_bad_arguments_are_named(data):
    model, frame = data.model, data.frame
    for call, words in [
        (lambda: draw_estimates(model, frame, 0), "n_draws"),
        (lambda: ranks(model, frame, level=95), "level"),
        (lambda: exceedance(model, frame, np.nan), "threshold"),
        (lambda: exceedance(model, frame, [1] * 12), "Series indexed by domain"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.warns(sae.exceptions.ResamplingWarning, match="at least 39"):
        ranks(model, frame, n_draws=20)
