import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.utils import _safe_indexing

from sklearn_sae import SmallAreaWarning
from sklearn_sae.sampling import (
    AdaptiveCluster,
    AdaptiveDesign,
    RaoHartleyCochran,
    SimpleRandom,
    Stratified,
    SurveyDesign,
    TwoStageRHC,
    find_networks,
)


def two_stage(seed):
    rng = np.random.default_rng(seed)
    population = pd.DataFrame({"cluster": rng.integers(30, size=300)})
    population["stratum"] = population["cluster"] % 3
    design = TwoStageRHC(9, 3, "cluster", strata="stratum").draw(population, rng).design
    return design, rng.normal(size=len(design)), rng.integers(4, size=len(design))


@given(st.integers(0, 1000))
def test_a_domain_is_reached_alike_by_labels_zeros_and_subset(seed):
    design, y, domains = two_stage(seed)
    inside = domains == domains[0]
    by_label = design.total(y, domains).loc[domains[0]]
    assert_allclose(design.total(y * inside).iloc[0], by_label)
    assert_allclose(design[inside].total(y[inside]).iloc[0], by_label)


def test_covariance_and_perturbation_agree_with_the_variance():
    design, y, _ = two_stage(0)
    scores, variance = y * design.weights, design.total(y)["variance"].item()
    assert_allclose(scores @ design._apply(scores), variance)
    rng = np.random.default_rng(0)
    errors = [scores @ design._perturbation(rng) for _ in range(4000)]
    assert_allclose(np.var(errors), variance, rtol=4 * np.sqrt(2 / 4000))


def test_design_is_split_like_an_array_and_survives_pickle():
    design, y, _ = two_stage(1)
    rows = np.array([5, 0, 3])
    for subset in (design[rows, ...], _safe_indexing(design, rows), design[[5, 0, 3]]):
        assert subset.shape == (3,)
        assert_array_equal(subset.weights, design.weights[rows])
        assert_array_equal(subset.clusters, design.clusters[rows])
    assert pickle.loads(pickle.dumps(design)).total(y).equals(design.total(y))


def test_variance_keeps_its_digits_under_a_large_offset():
    y = np.array([1.0, 2.0, 4.0, 8.0])
    design = SurveyDesign(stratum_size=np.full(4, 40))
    assert_allclose(design.total(y + 1e9)["variance"], design.total(y)["variance"], rtol=1e-9)


def test_polars_and_pandas_columns_give_the_same_design():
    columns = {"s": list("aabbb"), "c": [1, 2, 1, 2, 2], "w": [2.0, 3, 4, 5, 6]}
    results = [
        SurveyDesign(table, weights="w", strata="s", clusters="c").total(np.arange(5))
        for table in (pd.DataFrame(columns).set_index("s"), pl.DataFrame(columns))
    ]
    assert_allclose(results[0], results[1])
    assert_allclose(results[0].iloc[0], [50, 3**2 + 31**2])


LONE = {"strata": ["a", "a", "b"], "stratum_size": [4, 4, 5]}


def test_a_lone_cluster_gives_nan_and_a_warning_only_where_it_reaches():
    with pytest.warns(SmallAreaWarning, match="strata 'b'.*domains 'y'"):
        table = SurveyDesign(**LONE).total([1, 3, 2], ["x", "x", "y"])
    assert_allclose(table["variance"], [8, np.nan])


@pytest.mark.parametrize(("choice", "added"), [("certainty", 0), ("conservative", 0.8 * 10**2)])
def test_a_lone_cluster_adds_what_the_user_chose(choice, added):
    table = SurveyDesign(**LONE, lone_cluster=choice).total([1, 3, 2])
    assert_allclose(table["variance"], 8 + added)


def test_a_stratum_of_one_taken_whole_is_not_lone():
    design = SurveyDesign(strata=["a", "a", "b"], stratum_size=[4, 4, 1])
    assert_allclose(design.total([1, 3, 2])["variance"], 8)


@pytest.mark.parametrize(
    "design",
    [
        SurveyDesign(clusters=[0, 1, 1], stratum_size=5, cluster_size=4),
        SurveyDesign(
            weights=[3.0] * 3, strata=[0, 1, 1], rhc_group_size=[3] * 3, rhc_group_measure=[1] * 3
        ),
    ],
)
def test_a_lone_unit_in_a_cluster_or_a_lone_rhc_group_is_reported(design):
    with pytest.warns(SmallAreaWarning, match="Only one"):
        assert design.total([1, 3, 2])["variance"].isna().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Pass weights"),
        ({"weights": "w"}, "pass the table"),
        ({"data": pd.DataFrame({"v": [1]}), "weights": "w"}, "not a column.*'v'"),
        ({"weights": [1, 0, np.nan]}, "finite number.*rows 2. Give 0"),
        ({"weights": [1, "many"]}, "rows 1"),
        ({"weights": [1, 2], "strata": ["a", None]}, "strata is missing.*at 1"),
        ({"weights": [1, 2], "strata": ["a", "A "]}, "nearly match"),
        ({"weights": [1, 2], "strata": ["a"]}, "lengths"),
        ({"stratum_size": [5, 6]}, "same throughout a stratum"),
        ({"stratum_size": [2, 2, 2]}, "below the number drawn"),
        ({"stratum_size": [0.1, 0.1]}, "not a fraction"),
        ({"stratum_size": 5}, "no rows"),
        ({"weights": [1, 2], "cluster_size": 3}, "needs clusters"),
        ({"weights": [1, 2], "rhc_group_size": [1, 2]}, "both"),
        ({"weights": [1, 2], "lone_cluster": "zero"}, "lone_cluster must be"),
    ],
)
def test_a_bad_design_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        SurveyDesign(**arguments)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.floats(0, 1))
def test_allocation_adds_up_and_gives_each_stratum_two(sizes, share):
    least = np.minimum(sizes, 2)
    n = int(least.sum() + share * (sum(sizes) - least.sum()))
    strata = np.repeat(np.arange(len(sizes)), sizes)
    draw = Stratified(n, "s").draw(pd.DataFrame({"s": strata}), 0)
    assert len(draw.rows) == n
    assert (np.bincount(strata[draw.rows]) >= least).all()
    assert_allclose(np.bincount(strata[draw.rows], draw.design.weights), sizes)


def test_a_fraction_is_allocated_in_proportion_and_a_seed_repeats():
    population = pd.DataFrame({"s": np.repeat([0, 1], [100, 300])})
    rows = Stratified(0.1, "s").draw(population, 3).rows
    assert np.bincount(population["s"][rows]).tolist() == [10, 30]
    assert_array_equal(rows, Stratified(0.1, "s").draw(population, 3).rows)
    assert len(SimpleRandom(5).draw(population, np.random.RandomState(0)).rows) == 5


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (SimpleRandom(7), "between 2.*and 6"),
        (SimpleRandom(2.5), "whole number, a fraction"),
        (Stratified({"a": 2}, "s"), "'b' are in only one"),
        (Stratified({"a": 2, "b": 4}, "s"), "exceeds the size of strata 'b'"),
        (Stratified({"a": 2, "b": 0}, "s"), "at least 1"),
        (RaoHartleyCochran(2, "z"), "measure must be.*rows 0"),
        (AdaptiveCluster(SimpleRandom(2), [(0, 6)], lambda p: p["z"] > 0), "unknown units: 6"),
        (AdaptiveCluster(SimpleRandom(2), [(0, 1)], "z"), "true or false"),
    ],
)
def test_a_bad_plan_is_refused_by_name(plan, message):
    with pytest.raises(ValueError, match=message):
        plan.draw(pd.DataFrame({"s": list("aaabbb"), "z": range(6)}))


def test_pairs_lists_and_matrices_give_the_same_networks():
    meets, expected = [1, 1, 0, 1, 1], [0, 0, 1, 2, 2]
    assert_array_equal(find_networks(sparse.eye_array(5, k=1), meets), expected)
    lists = {"b": ["a", "c"], "d": ["c", "e"]}
    assert_array_equal(find_networks(lists, meets, units=list("abcde")), expected)
    assert_array_equal(find_networks([], meets), range(5))


def test_adaptive_design_keeps_whole_networks_and_refuses_to_split_one():
    initial = SurveyDesign(weights=[2.0, 3.0, 4.0])
    design = AdaptiveDesign(initial, [0, 0, 1, 2, 2], [0, 1, 1, 1, 0])
    assert_allclose(design[[4, 3, 1, 0]].weights, [2, 2, 1, 1])
    with pytest.raises(ValueError, match="split a network"):
        design[[0, 2]]
    with pytest.raises(ValueError, match="Networks 9 have no unit"):
        AdaptiveDesign(initial, [0, 1, 2, 9], [1, 1, 1, 0])
