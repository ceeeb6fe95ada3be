import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sae import sampling
from sklearn_sae.sampling import ReplicateDesign, SurveyDesign
from sklearn_sae.sampling._replication import hadamard
from tests.sampling.surveys import KINDS, paired_survey, reference_replicates


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("flipped", [False, True])
def test_totals_and_degrees_of_freedom_agree_with_r_survey(reference, kind, flipped):
    survey, design, expected, suffix = reference_replicates(reference, kind, flipped)
    table = design.total(survey["y"], survey["domain"]).reindex(expected.index)
    assert_allclose(table, expected[["total", f"total_variance{suffix}"]], rtol=1e-8)
    assert design.degrees_of_freedom == reference("replicates/fit.json")[kind]["degf"]


def first_stages():
    rng = np.random.default_rng(0)
    survey, paired = paired_survey()
    population = pd.DataFrame({"c": np.repeat(range(12), [40, *range(2, 13)])})
    lone = {"weights": rng.uniform(1, 3, 7), "strata": [0, 0, 0, 1, 2, 2, 3]}
    return {
        "paired": paired,
        "paired, without replacement": SurveyDesign(
            survey, strata="stratum", clusters="psu", stratum_size=5
        ),
        "paired subset": paired[survey["y"] > 12],
        "paired RHC": sampling.TwoStageRHC(2, 2, "c").draw(population, 0).design,
        "two-stage PPS": sampling.TwoStagePPS(6, 3, "c").draw(population, 0).design,
        "paired, lone conservative": SurveyDesign(**lone, lone_cluster="conservative")[3:],
        "lone certainty": SurveyDesign(**lone, lone_cluster="certainty"),
    }


@pytest.mark.parametrize(("name", "design"), first_stages().items())
def test_made_replicates_give_the_variance_of_a_total(name, design):
    rng = np.random.default_rng(0)
    y, domains = rng.normal(3, size=len(design)), np.arange(len(design)) % 2
    expected = design.total(y, domains)
    is_paired = name.startswith("paired") and "lone" not in name
    for method in ["jkn", "jk2", "brr", "fay"] if is_paired else ["jkn"]:
        assert_allclose(design.to_replicates(method).total(y, domains), expected, rtol=1e-9)
    drawn = design.to_replicates("bootstrap", 1500, random_state=0).total(y, domains)
    assert_allclose(drawn, expected, rtol=4 * np.sqrt(2 / 1500))
    normal = [design._perturbation(rng) @ (design.weights * y) for _ in range(1000)]
    assert_allclose(np.var(normal), design.total(y)["variance"], rtol=4 * np.sqrt(2 / 1000))


def test_successive_differences_give_half_the_squared_steps_round_the_list():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    design = SurveyDesign(weights=np.ones(30)).to_replicates("successive_difference")
    assert_allclose(design.total(y)["variance"], np.sum((y - np.roll(y, 1)) ** 2) / 2)
    assert_allclose(np.unique(design.replicates.round(9)), 1 + np.array([-1, 0, 1]) / 2**0.5)


@pytest.mark.parametrize("n", [8, 15, 50])
def test_successive_differences_are_unbiased_when_rows_of_signs_are_reused(n):
    design = SurveyDesign(weights=np.ones(n)).to_replicates("successive_difference", 8)
    changes = design.replicates - 1
    assert_allclose(design.scale * np.sum(changes**2, axis=1), 1)
    assert_allclose(changes.sum(axis=0), 0, atol=1e-12)


@pytest.mark.parametrize("order", [2, 4, 8, 12, 16, 20, 40, 80, 160])
def test_hadamard_rows_are_orthogonal(order):
    assert_allclose(hadamard(order) @ hadamard(order).T, order * np.eye(order))


@given(st.integers(0, 99), st.sampled_from(["estimate", "mean"]), st.integers(2, 9))
def test_every_container_gives_the_formula(seed, centre, count):
    rng = np.random.default_rng(seed)
    values, y, domains = rng.integers(-2, 22, (40, count)), rng.normal(size=40), np.arange(40) % 3
    scales, weights = rng.uniform(size=count), np.full(40, 10.0)
    totals = (values * y[:, None]).T @ np.eye(3)[domains]
    middle = totals.mean(0) if centre == "mean" else 10 * y @ np.eye(3)[domains]
    mixed = pd.DataFrame(values).astype({0: "float32", 1: "Int64"})
    for each in (values, np.asfortranarray(values * 1.0), mixed, values.tolist()):
        design = ReplicateDesign(
            weights=weights, replicates=each, method="other", replicate_scales=scales, centre=centre
        )
        design = pickle.loads(pickle.dumps(design))
        assert_allclose(design.total(y, domains)["variance"], scales @ (totals - middle) ** 2)
        whole = design.total(y)["variance"]
        assert_allclose(design._apply(weights * y) @ (weights * y), whole)
        assert_allclose(design[domains == 1].total(y[1::3]), design.total(y, domains).loc[[1]])


@pytest.mark.parametrize("form", ["by row", "by column", "frame of rows", "scattered columns"])
def test_large_replicates_are_not_copied(form):
    values = np.random.default_rng(0).uniform(0, 2, (60_000, 80))
    data, replicates = None, values if form == "by row" else np.asfortranarray(values)
    if form == "frame of rows":
        data, replicates = (
            pd.DataFrame(values, columns=[f"r{r}" for r in range(80)], copy=False),
            "r",
        )
    elif form == "scattered columns":
        data = pd.DataFrame(values).add_prefix("r")
        replicates = list(np.random.default_rng(0).permutation(data.columns))

    def run():
        options = {"replicates": replicates, "method": "brr"}
        return ReplicateDesign(data, weights=np.ones(60_000), **options).total(values[:, 0])

    run()
    tracemalloc.start()
    variance, peak = run()["variance"], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3
    assert_allclose(variance, np.mean(((values - 1).T @ values[:, 0]) ** 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicates": "w"}, "includes the full weights"),
        ({"replicates": "rep"}, "matches no column"),
        ({"replicates": ["w1", "w9"]}, "'w9', which the table lacks"),
        ({"replicates": np.eye(3) * -1.5 + 1.5}, "If they are factors"),
        ({"replicates": [[0, 30], [np.nan, 0], [30, 30]]}, "infinite in rows 1"),
        ({"replicates": np.full((2, 3), 20)}, "one value per sampled row"),
        ({"method": "fay"}, "needs rho"),
        ({"rho": 0.5}, "belongs to method='fay'"),
        ({"method": "jkn"}, "needs replicate_scales"),
        ({"replicate_scales": [1, 1]}, "each of the 3 replicates"),
        ({"degrees_of_freedom": 0}, "above zero"),
    ],
)
def test_bad_replicates_are_refused(changes, message):
    survey = pd.DataFrame(30 - 30 * np.eye(3), columns=["w1", "w2", "w3"]).assign(w=20)
    options = {"weights": "w", "replicates": r"w\d", "method": "jk1"}
    with pytest.raises(ValueError, match=message):
        ReplicateDesign(survey, **options | changes)


def test_replicates_that_the_design_cannot_give_are_refused():
    design = SurveyDesign(weights=np.ones(6), strata=[0, 0, 0, 1, 1, 1])
    for arguments, message in [
        (["jk1"], "one stratum"),
        (["brr"], "two clusters in each"),
        (["jkn", 4], "6 here"),
        (["successive_difference", 10], "that can is 12"),
    ]:
        with pytest.raises(ValueError, match=message):
            design.to_replicates(*arguments)
    with pytest.raises(ValueError, match="only one cluster"):
        SurveyDesign(weights=np.ones(3), strata=[0, 0, 1]).to_replicates("jkn")


def test_zero_weights_show_how_many_clusters_reach_a_domain():
    survey, paired = paired_survey()
    replicates = paired.to_replicates("jkn").replicates
    design = ReplicateDesign(weights=paired.weights, replicates=replicates, method="jkn", scale=0.5)
    domains = (survey["psu"] > 2).to_numpy() * 1
    assert design.clusters is None
    assert design.hides_clusters
    assert_allclose(design._degrees_of_freedom(domains, 2), [2, 9])


def test_a_flag_of_zeros_and_ones_is_no_list_of_positions():
    survey, design = paired_survey()
    flag = (survey["y"] > 10) * 1
    with pytest.raises(ValueError, match="flag == 1"):
        design[flag]
    assert_allclose(design[flag == 1].weights, survey["w"][flag == 1])


def test_columns_in_another_order_are_refused():
    survey = paired_survey()[0].rename(index=str)
    design, moved = SurveyDesign(survey, weights="w"), survey.sort_values("y")
    for job in (
        lambda: design.total(moved["y"]),
        lambda: design[moved["y"] > 10],
        lambda: design.calibrate(moved[["x"]], {"x": 1}),
        lambda: SurveyDesign(weights=survey["w"], strata=moved["stratum"]),
    ):
        with pytest.raises(ValueError, match="another order"):
            job()


def test_a_missing_weight_in_a_large_table_is_refused_by_the_first_estimate():
    values = np.ones((40_000, 60))
    values[12_345, 7] = np.nan
    design = ReplicateDesign(weights=np.ones(40_000), replicates=values, method="brr")
    with pytest.raises(ValueError, match="columns 7 are missing or infinite in rows 12345"):
        design.total(np.zeros(40_000))
