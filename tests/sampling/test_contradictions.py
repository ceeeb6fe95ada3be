"""A design is checked against itself, and sound designs pass in silence."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_sae import Direct, estimate, sampling
from sklearn_sae.exceptions import WeightWarning
from sklearn_sae.sampling import ReplicateDesign, SurveyDesign
from sklearn_sae.sampling._ranks import domain_ranks
from tests.sampling.surveys import KINDS, paired_survey, reference_replicates

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.exceptions.WeightWarning")

SURVEY, PAIRED = paired_survey(n_strata=30)
WEIGHTS = PAIRED.weights
SDR = "successive_difference"


def made(method, count=None):
    """Arguments that describe replicates rightly."""
    design = SurveyDesign(SURVEY, weights="w", clusters="psu") if method == "jk1" else PAIRED
    if method == "mean_bootstrap":
        draws = PAIRED.to_replicates("bootstrap", 2000, random_state=0).replicates
        own = {"replicates": draws.reshape(len(draws), -1, 10).mean(axis=2), "n_averaged": 10}
    else:
        own = {"replicates": design.to_replicates(method, count, random_state=0).replicates}
    own |= {"fay": {"rho": 0.5}, "jkn": {"replicate_scales": 0.5}}.get(method, {})
    return {"weights": WEIGHTS, "method": method, **own}


def census_file(count=80):
    names = [f"wt{r}" for r in range(1, count + 1)]
    return pd.DataFrame(made(SDR, count)["replicates"], columns=names).assign(w=WEIGHTS)


@pytest.mark.parametrize("method", [*KINDS, "jk2", "mean_bootstrap"])
def test_sound_replicates_pass_even_when_rounded_or_cut_to_some_rows(method):
    given = made(method)
    for rows in (slice(None), slice(100), slice(None, None, 7)):
        rounded = {name: given[name][rows].round() for name in ("weights", "replicates")}
        ReplicateDesign(**given | rounded)


@pytest.mark.parametrize("kind", KINDS)
def test_reference_replicates_pass(reference, kind):
    reference_replicates(reference, kind, False)


def test_replicates_made_with_a_large_sampling_fraction_pass():
    design = SurveyDesign(SURVEY, strata="stratum", clusters="psu", stratum_size=2.5)
    half = design.to_replicates("brr")
    given = {"weights": half.weights, "replicates": half.replicates, "method": "brr"}
    with pytest.warns(WeightWarning, match="large sampling fraction, pass their scale="):
        ReplicateDesign(**given)
    ReplicateDesign(**given, scale=half.scale)


@pytest.mark.parametrize(
    ("truth", "called", "ratio", "advice"),
    [
        (SDR, {"method": "jk1"}, 19.75, SDR),
        ("jk1", {"method": "bootstrap"}, 60 / 59**2, "'jk1'"),
        ("jkn", {"method": "jk1"}, 2 * 59 / 60, "'jkn'"),
        ("jk2", {"method": "jkn", "replicate_scales": 0.5}, 0.5, "'jk2'"),
        ("jk2", {"method": "brr"}, 1 / 30, "'jk2'"),
        ("fay", {"method": "brr"}, 0.25, "rho=0.5"),
        ("fay", {"method": "fay", "rho": 0.3}, 0.25 / 0.49, "rho=0.5"),
        ("brr", {"method": "fay", "rho": 0.5}, 4, "'brr'"),
        ("brr", {"method": "other", "scale": 1}, 32, "'brr'"),
        ("mean_bootstrap", {"method": "bootstrap"}, 0.1, "n_averaged near 10"),
    ],
)
def test_wrong_method_is_measured_and_the_right_one_named(truth, called, ratio, advice):
    with pytest.warns(WeightWarning, match=f"look like .*{advice}") as caught:
        ReplicateDesign(weights=WEIGHTS, replicates=made(truth)["replicates"], **called)
    said = re.search(r"about (\S+) times", str(caught[0].message))[1]
    assert_allclose(float(said), ratio, rtol=0.05)


def test_paired_jackknife_and_mean_bootstrap_give_the_designs_variance():
    expected = PAIRED.total(SURVEY["y"])
    assert_allclose(ReplicateDesign(**made("jk2")).total(SURVEY["y"]), expected)
    averaged = ReplicateDesign(**made("mean_bootstrap")).total(SURVEY["y"])
    assert_allclose(averaged, expected, rtol=4 * np.sqrt(2 / 200))
    with pytest.raises(ValueError, match="n_averaged"):
        ReplicateDesign(**made("mean_bootstrap") | {"n_averaged": None})


@pytest.mark.parametrize("method", [SDR, "jk1", "bootstrap"])
@pytest.mark.parametrize(
    "weights",
    [WEIGHTS / 2, WEIGHTS * 1.1, WEIGHTS[::-1], np.where(SURVEY["psu"] < 12, 0.5, 1) * WEIGHTS],
)
def test_replicates_of_other_weights_are_questioned(method, weights):
    with pytest.warns(WeightWarning, match="belong to other weights"):
        ReplicateDesign(**made(method) | {"weights": weights})


@pytest.mark.parametrize(
    ("extra", "replicates", "message"),
    [
        ({}, "wt[1-9]", "takes 9 columns, but the table also has 'wt10'"),
        ({}, [f"wt{r}" for r in range(1, 80)], "also has 'wt80'"),
        ({"wt": 1}, "wt", "takes 'wt' beside 80"),
        ({"wt": 1}, ["wt", *(f"wt{r}" for r in range(1, 81))], "'wt' differ from the others"),
        ({"wt0": WEIGHTS.round(2)}, r"wt\d+", "full weights again"),
    ],
)
def test_too_few_or_too_many_columns_are_named(extra, replicates, message):
    table = census_file().assign(**extra)
    with pytest.warns(WeightWarning, match=message):
        ReplicateDesign(table, weights="w", replicates=replicates, method=SDR)
    ReplicateDesign(table, weights="w", replicates=r"wt[1-9]\d*", method=SDR)


@pytest.mark.parametrize("method", ["fay", "jk2", "brr", "jkn", "bootstrap"])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_domain_in_two_paired_strata_has_two_degrees_of_freedom(method, is_rounded):
    given = made(method)
    if is_rounded:
        given |= {name: (10 * given[name]).round() for name in ("weights", "replicates")}
    design = pickle.loads(pickle.dumps(ReplicateDesign(**given)))
    table = estimate(Direct().fit(None, SURVEY["y"], SURVEY["stratum"] // 2, design=design))
    assert (table["degrees_of_freedom"] == 2).all()


@pytest.mark.parametrize("screen", [0, 32])
def test_domain_ranks_are_numpys_unless_a_screen_finds_them_high(screen):
    factors = made("fay")["replicates"] / WEIGHTS[:, None]
    domains = np.searchsorted([1, 3, 8], SURVEY["stratum"], side="right")
    expected = [np.linalg.matrix_rank(factors[domains == d]) for d in range(4)]
    assert expected == [2, 3, 6, 23]
    found = domain_ranks(lambda rows, count=None: factors[rows, :count], domains, 4, screen)
    assert found.tolist() == [*expected[:3], np.inf if screen else 23]


def test_probabilities_are_questioned_once_and_relative_weights_are_not():
    y, groups = SURVEY["y"], SURVEY["domain"]
    with pytest.warns(WeightWarning, match="1 / probability"):
        SurveyDesign(weights=1 / WEIGHTS)
    with pytest.warns(WeightWarning, match="1 / probability") as caught:
        Direct().fit(None, y, groups, 1 / WEIGHTS)
    assert len(caught) == 1
    for weights in (WEIGHTS / WEIGHTS.mean(), WEIGHTS / WEIGHTS.sum(), np.ones(len(y))):
        Direct().fit(None, y, groups, weights)
        SurveyDesign(weights=weights, stratum_size=10_000)


@pytest.mark.parametrize(
    ("right", "wrong", "more"),
    [
        (320, 18, {}),  # the issued sample
        (320, 9600, {}),  # all the strata together
        (40, 320, {"clusters": "psu"}),  # units in place of clusters
        (40, 3, {"clusters": "psu"}),
        (10, 40, {"clusters": "psu", "cluster_size": 32}),
    ],
)
def test_stratum_size_is_held_against_the_weights(right, wrong, more):
    given = {"weights": np.full(len(SURVEY), 20.0), "strata": "stratum", **more}
    SurveyDesign(SURVEY, stratum_size=right, **given)
    with pytest.warns(WeightWarning, match=rf"stratum_size .* 0 \({wrong} against {right}\)"):
        SurveyDesign(SURVEY, stratum_size=wrong, **given)


def test_sampling_inside_clusters_and_nonresponse_explain_the_weights():
    given = {"strata": "stratum", "weights": np.full(len(SURVEY), 200.0)}
    SurveyDesign(SURVEY, clusters="psu", stratum_size=40, **given)
    for weight in (200.0, 400.0):
        given["weights"] = weight * (np.arange(len(SURVEY)) % 2)
        SurveyDesign(SURVEY, stratum_size=3200, **given)


def test_drawn_designs_pass():
    population = pd.DataFrame({"c": np.arange(600) // 10, "size": np.arange(1.0, 601)})
    plans = sampling.RaoHartleyCochran(30, "size"), sampling.TwoStagePPS(6, 3, "c")
    with warnings.catch_warnings(record=True) as caught:
        for plan in plans:
            plan.draw(population, 0).design.to_replicates("bootstrap", random_state=0)
    assert not caught
