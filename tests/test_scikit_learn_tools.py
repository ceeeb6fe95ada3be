"""Slices, routing, wrappers and changed parameters behave as scikit-learn's users expect."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.fixes import parse_version

import sklearn_sae as sae
from sklearn_sae import EBLUP, RatioBenchmark, datasets, estimate, make_pipeline
from sklearn_sae.exceptions import (
    ChangedParameterWarning,
    FrameMismatchWarning,
    LabelWarning,
    SizeWarning,
)

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning"),
    pytest.mark.filterwarnings("ignore::sklearn_sae.exceptions.InformativeWeightsWarning"),
]
either_kind = pytest.mark.parametrize("build", [stock_pipeline, make_pipeline])


@pytest.fixture(scope="module")
def data():
    return datasets.make_nested_error(30, sample_size=12, random_state=0)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("output", ["pandas", "default"])
def test_every_cut_of_a_pipeline_gives_the_whole_pipelines_prediction(data, output):
    X, groups = 50 + 10 * data.X, data.X.index
    front = MinMaxScaler(), PolynomialFeatures(include_bias=False), StandardScaler()
    pipe = make_pipeline(*front, EBLUP()).set_output(transform=output).fit(X, data.y)
    expected = pipe.predict(X)
    for cut in (1, 2, 3):
        assert_allclose(pipe[cut:].predict(pipe[:cut].transform(X), groups), expected)
    assert_allclose(pipe[-1].predict(pipe[:-1].transform(X), groups), expected)


def test_model_out_of_its_pipeline_reads_a_domain_frame_and_doubts_raw_rows(data):
    X, census = 50 + 10 * data.X, data.population.eval("x0 = 50 + 10 * x0\nx1 = 50 + 10 * x1")
    pipe, frame = make_pipeline(StandardScaler(), EBLUP()), sae.DomainFrame.from_units
    pipe.fit(X, data.y)
    assert_allclose(
        pipe[-1].predict(frame(census, "domain")), pipe.predict(frame(census, "domain"))
    )
    assert_allclose(pipe[-1].predict(X), pipe.predict(X))  # only the original names are there
    pipe.set_output(transform="pandas").fit(X, data.y)
    with pytest.warns(FrameMismatchWarning, match="look untransformed. Use the whole pipeline"):
        pipe[-1].predict(X)


@either_kind
def test_splitters_groups_do_not_become_domains_in_silence(data, routing, build):
    clusters, splitter = np.arange(len(data.y)) // 4, GroupKFold(3)
    with pytest.warns(LabelWarning, match="60 domains.*30 others.*GroupKFold"):
        cross_validate(build(EBLUP()), data.X, data.y, params={"groups": clusters}, cv=splitter)
    folds = list(splitter.split(data.X, groups=clusters))
    found = cross_validate(build(EBLUP()), data.X, data.y, cv=folds, return_estimator=True)
    assert len(found["estimator"][0][0].domains_) == 30
    asked = build(EBLUP().set_fit_request(groups=True)).fit(data.X, data.y, groups=clusters)
    assert len(asked[0].domains_) == 90


@either_kind
@pytest.mark.parametrize("front", [[], [sae.LogTransform(50)]])
def test_requests_and_aliases_are_followed(data, routing, build, front):
    X, y, w = data.X, data.y, 20 * np.random.default_rng(0).uniform(0.7, 1.4, len(data.y))

    def slope(model, **params):
        return build(*front, model, RatioBenchmark()).fit(X, y, **params)[-2].coef_[0]

    plain, weighted = slope(EBLUP()), slope(EBLUP(), sample_weight=w)
    assert plain != weighted
    assert slope(EBLUP().set_fit_request(sample_weight=False), sample_weight=w) == plain
    assert slope(EBLUP().set_fit_request(sample_weight="w"), w=w) == weighted


@either_kind
@pytest.mark.parametrize("wanted", [True, False])
def test_benchmark_has_its_own_request_for_weights(data, routing, build, wanted):
    w = 20 * np.random.default_rng(0).uniform(0.7, 1.4, len(data.y))
    steps = EBLUP(), RatioBenchmark()
    for step, request in zip(steps, (not wanted, wanted), strict=True):
        step.set_fit_request(sample_weight=request)
    values = build(*steps).fit(data.X, data.y, sample_weight=w).predict(data.frame)
    expected = np.average(data.y, weights=w if wanted else None)
    assert np.average(values, weights=data.frame.sizes) == pytest.approx(expected, rel=1e-12)


def test_transformer_gets_the_weights_that_it_requests(data, routing):
    X = data.X.assign(w=data.sample_weight.to_numpy())
    scaler = StandardScaler().set_fit_request(sample_weight=True)
    pipe = make_pipeline(scaler, EBLUP()).fit(X, data.y, sample_weight="w")
    assert_allclose(pipe[0].mean_, np.average(data.X, axis=0, weights=data.sample_weight))


@either_kind
def test_alias_is_followed_in_predict(data, routing, build):
    X, groups = data.X.to_numpy(), data.X.index.to_numpy()
    pipe = build(EBLUP().set_predict_request(groups="area")).fit(
        X, data.y.to_numpy(), groups=groups
    )
    assert_allclose(pipe.predict(X, area=groups), EBLUP().fit(data.X, data.y).predict(data.X))


def test_sizes_dropped_by_a_transformer_are_noticed(data):
    def keep():
        columns = ("passthrough", ["x0", "x1"])
        return make_column_transformer(columns, verbose_feature_names_out=False)

    means, bare = data.frame.to_pandas(), EBLUP().fit(data.X, data.y)
    stock = stock_pipeline(keep().set_output(transform="pandas"), EBLUP()).fit(data.X, data.y)
    with pytest.warns(SizeWarning, match="drops that column: use sklearn_sae.make_pipeline"):
        stock.predict(means)
    ours = make_pipeline(keep(), EBLUP()).fit(data.X, data.y)
    assert_allclose(ours.predict(means), bare.predict(means))
    for seed in range(50):  # one real unit from each domain is no frame
        bare.predict(data.population.groupby("domain").sample(1, random_state=seed))


@either_kind
def test_wrapped_model_in_a_chain_is_named(data, build):
    frozen = FrozenEstimator(EBLUP().fit(data.X, data.y))
    for wrapper in (frozen, GridSearchCV(EBLUP(), {"method": ["ml"]}, cv=2)):
        with pytest.raises(ValueError, match=f"{type(wrapper).__name__}.*Wrap the whole pipeline"):
            build(wrapper, RatioBenchmark()).fit(data.X, data.y)


def test_multiprocessing_backend_gives_the_same_table(data):
    model = make_pipeline(EBLUP(), RatioBenchmark()).fit(data.X, data.y)
    expected = estimate(model, data.frame, n_resamples=2000, random_state=0)
    with joblib.parallel_config(backend="multiprocessing"):
        found = estimate(model, data.frame, n_resamples=2000, random_state=0, n_jobs=2)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize(
    ("steps", "change"),
    [
        ([sae.EBP("head_count", 9)], {"ebp__threshold": 11}),
        ([sae.Direct()], {"direct__kind": "ht"}),
        ([sae.LogTransform(50), EBLUP(), sae.BackTransform()], {"logtransform__shift": 9}),
        ([sae.MixedEffectsRegressor(Ridge())], {"mixedeffectsregressor__estimator__alpha": 1e3}),
    ],
)
def test_results_follow_the_last_fit(data, steps, change):
    model = make_pipeline(*steps).fit(data.X, data.y)
    before = estimate(model, data.frame, n_resamples=20, random_state=0)
    stored = pickle.loads(pickle.dumps(model))
    assert_array_equal(stored.predict(data.frame), before["estimate"])
    with pytest.warns(ChangedParameterWarning, match="Fit again"):
        after = estimate(stored.set_params(**change), data.frame, n_resamples=20, random_state=0)
    pd.testing.assert_frame_equal(after, before, check_exact=True)


def test_target_edited_in_place_changes_no_fitted_chain(data):
    totals = data.population.groupby("region")["y"].sum()
    model = make_pipeline(EBLUP(), RatioBenchmark(totals, "region")).fit(data.X, data.y)
    before = model.predict(data.frame)
    totals.iloc[0] *= 1.01
    with pytest.warns(ChangedParameterWarning, match="'target' of RatioBenchmark"):
        assert_array_equal(model.predict(data.frame), before)


def test_steps_after_the_model_say_that_they_take_no_arrays():
    assert not get_tags(RatioBenchmark()).input_tags.two_d_array
    assert get_tags(make_pipeline(EBLUP(), RatioBenchmark())).input_tags.two_d_array


@pytest.mark.parametrize("as_frame", [False, True])
def test_selector_keeps_the_labels_when_its_warning_is_followed(data, as_frame):
    selector = RFE(EBLUP(), n_features_to_select=1)
    X, y = (data.X, data.y) if as_frame else (data.X.to_numpy(), data.y.to_numpy())
    if as_frame and parse_version(sklearn.__version__).release >= (1, 10):  # RFE keeps the frame
        assert len(selector.fit(X, y).estimator_.domains_) == 30
    else:
        with pytest.warns(LabelWarning, match="such as RFE: pass groups="):
            selector.fit(X, y)
    assert len(selector.fit(X, data.y, groups=data.X.index).estimator_.domains_) == 30
