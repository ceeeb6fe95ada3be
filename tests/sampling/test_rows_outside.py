"""Rows with no weight, and blanks where asked, are outside the estimate but in the design."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn.pipeline
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import config_context

import sklearn_sae as sae
from sklearn_sae import EBLUP, Direct, DomainFrame, estimate, make_pipeline
from sklearn_sae.sampling import ReplicateDesign, SurveyDesign
from tests.sampling.surveys import paired_survey

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

SAS_ZERO = 16.0**-65
SURVEY, DESIGN = paired_survey()
INSIDE = ((SURVEY["psu"] % 5 > 0) & (SURVEY.index % 7 > 0)).to_numpy()
BLANK = SURVEY.assign(**{name: SURVEY[name].where(INSIDE) for name in ("y", "x", "domain", "sex")})
FRAME = DomainFrame(pd.DataFrame({"domain": list("abc"), "x": 2.0, "N": 800}), "domain")
X = ["domain", "x"]


def with_zeros(zero=0.0):
    weights = np.where(INSIDE, SURVEY["w"], zero)
    return SurveyDesign(SURVEY, weights=weights, strata="stratum", clusters="psu")


def by_hand():
    """The total and its variance, with the empty clusters' totals of zero."""
    totals = (SURVEY["w"] * SURVEY["y"] * INSIDE).groupby(SURVEY["psu"]).sum().to_numpy()
    return [[totals.sum(), np.sum((totals[::2] - totals[1::2]) ** 2)]]


@pytest.mark.parametrize("zero", [0.0, SAS_ZERO, SAS_ZERO / 1e6])
def test_total_keeps_the_clusters_that_have_no_weight(zero):
    design = with_zeros(zero)
    assert_allclose(design.total(BLANK["y"]), by_hand())
    half = design.to_replicates("brr").replicates
    given = {"weights": np.where(INSIDE, SURVEY["w"], zero), "method": "brr"}
    from_file = ReplicateDesign(replicates=np.where(half == 0, zero, half), **given)
    assert_allclose(from_file.total(BLANK["y"]), by_hand())


def test_blanks_are_refused_with_advice_that_gives_the_right_error():
    for job in (
        lambda: DESIGN.total(BLANK["y"]),
        lambda: Direct().fit(None, BLANK["y"], SURVEY["domain"], design=DESIGN),
        lambda: Direct().fit(None, SURVEY["y"], BLANK["domain"], design=DESIGN),
    ):
        with pytest.raises(ValueError, match=r"excluding_blanks\(\).*design\[rows\]"):
            job()
    assert_allclose(DESIGN.excluding_blanks().total(BLANK["y"]), by_hand())
    assert_allclose(DESIGN[INSIDE].total(BLANK["y"].dropna()), by_hand())
    assert not DESIGN.excludes_blanks


def test_other_advice_to_leave_rows_out_keeps_the_design():
    kept = BLANK.dropna()
    for survey in (kept, SURVEY.assign(x=BLANK["x"])):
        with pytest.raises(ValueError, match=r"design\[rows\]"):
            EBLUP().fit(survey[X], survey["y"], "domain", design=DESIGN)
    with pytest.warns(sae.exceptions.MissingCodeWarning, match=r"design\[rows\]"):
        Direct().fit(None, BLANK["y"].fillna(9999), SURVEY["domain"], design=DESIGN)


@pytest.mark.parametrize(
    "steps",
    [
        [Direct()],
        [sae.GREG()],
        [EBLUP(), sae.RatioBenchmark()],
        [sae.LogTransform(), EBLUP(), sae.BackTransform()],
    ],
)
def test_every_way_to_leave_rows_out_gives_one_table(steps):
    def table(survey, design):
        model = make_pipeline(*steps).fit(survey[X], survey["y"], "domain", design=design)
        return estimate(model, FRAME, n_resamples=10, random_state=0)

    expected = table(SURVEY[INSIDE], DESIGN[INSIDE])
    assert expected["n"].sum() == INSIDE.sum()
    assert_frame_equal(table(BLANK, with_zeros()), expected)
    for blank in ({"y": BLANK["y"]}, {"domain": BLANK["domain"].fillna(" ")}):
        assert_frame_equal(table(SURVEY.assign(**blank), DESIGN.excluding_blanks()), expected)


@pytest.mark.parametrize("is_routed", [False, True])
@pytest.mark.parametrize("by_name", [False, True])
def test_zero_weights_pass_through_a_stock_pipeline(is_routed, by_name):
    def predict(survey, weights):
        steps = sae.LogTransform(), EBLUP(), sae.BackTransform(), sae.RatioBenchmark()
        table = survey.set_index("domain")
        given = {"sample_weight" if is_routed else "eblup__sample_weight": weights}
        if by_name:
            table, given = table.assign(w=weights), dict.fromkeys(given, "w")
        with config_context(enable_metadata_routing=is_routed):
            model = sklearn.pipeline.make_pipeline(*steps)
            model.fit(table[["x", "w"][: 1 + by_name]], table["y"], **given)
            return estimate(model, FRAME, n_resamples=10, random_state=0)

    weights = with_zeros().weights
    assert_frame_equal(predict(SURVEY, weights), predict(SURVEY[INSIDE], weights[INSIDE]))


def test_weights_alone_count_the_zeros_as_draws_of_a_total():
    weights = with_zeros().weights
    model = Direct("ht").fit(BLANK[["domain"]], BLANK["y"], "domain", weights)
    table, in_a = estimate(model, FRAME), weights * SURVEY["y"] * (SURVEY["domain"] == "a")
    unsampled = 1 - table["n"]["a"] / max(800, weights[SURVEY["domain"] == "a"].sum())
    assert_allclose(table["mse"]["a"], unsampled * len(in_a) * in_a.var() / 800**2)


def test_calibration_leaves_a_zero_weight_at_zero():
    totals, y = {"sex": {"f": 1100, "m": 1300}}, BLANK["y"]
    expected = DESIGN[INSIDE].calibrate(SURVEY.loc[INSIDE, ["sex"]], totals)
    calibrated = with_zeros().calibrate(BLANK[["sex"]], totals)
    assert not calibrated.weights[~INSIDE].any()
    assert_allclose(calibrated.total(y), expected.total(y[INSIDE]))
    assert_allclose(
        calibrated.to_replicates("jkn").total(y), expected.to_replicates("jkn").total(y[INSIDE])
    )


def test_compare_judges_only_the_rows_inside():
    def compare(survey, design):
        models, given = {"eblup": EBLUP(), "direct": Direct()}, {"design": design}
        return sae.model_selection.compare(
            models,
            survey[["x"]],
            survey["y"],
            FRAME,
            groups=survey["domain"],
            random_state=0,
            **given,
        )

    found, expected = compare(BLANK, with_zeros()), compare(SURVEY[INSIDE], DESIGN[INSIDE])
    assert_frame_equal(*(each.filter(regex="^(?!.*(time|second))") for each in (found, expected)))


def test_rows_in_another_order_and_weights_that_cannot_be_are_still_refused():
    survey, weights = SURVEY.rename(index=str), with_zeros().weights
    for y, given, message in [
        (survey["y"].sort_values(), {"sample_weight": weights}, "another order"),
        (survey["y"], {"sample_weight": 0 * weights}, "Every weight is zero"),
        (survey["y"], {"sample_weight": -weights}, "negative"),
        (survey["y"], {"sample_weight": survey["w"], "design": with_zeros()}, "differs"),
    ]:
        with pytest.raises(ValueError, match=message):
            Direct().fit(survey[["domain"]], y, "domain", **given)


@pytest.mark.parametrize("groups", ["stratum", ["stratum", "sex"]])
def test_domain_with_no_weight_is_named_unless_chance_explains_it(groups):
    X, y = SURVEY[["stratum", "sex"]], SURVEY["y"]
    with pytest.warns(sae.exceptions.WeightWarning, match=r"zero in . domains? \(+3"):
        Direct().fit(X, y, groups, SURVEY["w"] * (SURVEY["stratum"] != 3))
    with warnings.catch_warnings(action="error"):
        Direct().fit(None, y, SURVEY.index // 2, with_zeros().weights)


def test_sas_zeros_in_y_are_zeros():
    y = np.arange(50) == 7
    tables = [
        estimate(Direct().fit(None, each, ["a"] * 50)) for each in (y, np.maximum(y, SAS_ZERO))
    ]
    assert_frame_equal(*tables)
    assert tables[1]["lower"].item() > 0
