import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sae import sampling
from sklearn_sae.sampling._drawing import draw_pps


@pytest.fixture(scope="module")
def population():
    rng = np.random.default_rng(0)
    sizes = np.r_[300, 150, rng.integers(2, 30, 58)]
    cluster = np.repeat(np.arange(60), sizes)
    y = 5 + rng.normal(size=60)[cluster] + rng.normal(size=len(cluster))
    return pd.DataFrame({"village": [f"v{c}" for c in cluster], "half": cluster % 2, "y": y})


@pytest.mark.parametrize("plan", [sampling.TwoStagePPS, sampling.TwoStageRHC])
def test_design_and_its_subsets_keep_the_labels_of_the_population(plan, population):
    draw = plan(12, 4, "village", strata="half").draw(population, 0)
    villages = population["village"].iloc[draw.rows]
    assert_array_equal(draw.design.cluster_labels, villages)
    assert_array_equal(draw.design[::3].cluster_labels, villages[::3])
    assert villages.nunique() == 12
    assert sampling.SimpleRandom(5).draw(population).design.cluster_labels is None


def test_clusters_are_drawn_at_their_stated_chances():
    strata = np.array([0, 0, 0, 0, 0, 1, 1, 1, 2])
    measure = np.array([100.0, 12, 1, 2, 5, 1, 1, 2, 7])
    rng = np.random.default_rng(0)
    draws = [draw_pps(strata, measure, np.array([3, 1, 1]), rng) for _ in range(4000)]
    chosen, chance = np.array([each for each, _ in draws]), draws[0][1]
    assert_allclose(chance, [1, 1, 1 / 8, 2 / 8, 5 / 8, 1 / 4, 1 / 4, 1 / 2, 1])
    assert (chosen @ np.eye(3)[strata] == [3, 1, 1]).all()
    assert (abs(chosen.mean(0) - chance) <= 4 * np.sqrt(chance * (1 - chance) / 4000)).all()


def test_total_and_variance_are_nearly_unbiased_with_certain_clusters(population):
    plan, rng = sampling.TwoStagePPS(24, 4, "village", strata="half"), np.random.default_rng(1)
    draws = [plan.draw(population, rng) for _ in range(800)]
    y = population["y"].to_numpy()
    totals, variances = np.array([d.design.total(y[d.rows]).iloc[0] for d in draws]).T
    assert draws[0].design._is_certain().any()
    assert abs(totals.mean() - y.sum()) < 4 * totals.std() / np.sqrt(800)
    assert_allclose(variances.mean(), totals.var(), rtol=3 * np.sqrt(2 / 800))


def test_equal_probabilities_give_the_variance_of_simple_random_sampling():
    y, clusters = np.random.default_rng(0).normal(size=12), np.arange(12) // 3
    common = {"weights": np.full(12, 5.0), "clusters": clusters, "cluster_size": 6}
    unequal = sampling.SurveyDesign(**common, cluster_probability=np.full(12, 0.4))
    equal = sampling.SurveyDesign(**common, stratum_size=10)
    assert_allclose(unequal.total(y, clusters % 2), equal.total(y, clusters % 2))
    assert_allclose(unequal._apply(y), equal._apply(y))


def test_strata_and_clusters_may_come_from_several_columns():
    survey = pd.DataFrame({"a": list("xxxxyyyy"), "b": [1, 1, 2, 2] * 2, "c": [1, 2] * 4, "w": 2.0})
    y = np.arange(8.0) ** 2
    design = sampling.SurveyDesign(survey, weights="w", strata=["a", "b"], clusters=["b", "c"])
    joined = sampling.SurveyDesign(survey, weights="w", strata=np.arange(8) // 2, clusters="c")
    assert_allclose(design.total(y), joined.total(y))
    assert design.cluster_labels[2] == (2, 1)
    assert design[[5, 2]].index.tolist() == [5, 2]
    polars = pytest.importorskip("polars").from_pandas(survey)
    other = sampling.SurveyDesign(polars, weights="w", strata=["a", "b"], clusters=["b", "c"])
    assert_allclose(other.total(y), design.total(y))
