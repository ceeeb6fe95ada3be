"""On hard data, every step gives finite numbers or says why not: never a silent NaN."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contract.cases import COUNTIES, RESULTS, UNSAMPLED


def line(table):
    return 30 + 2 * table["size"] - table["rooms"]


def with_effects(sd):
    def edit(survey):
        rng = np.random.default_rng(0)
        errors = survey.assign(e=rng.normal(size=len(survey))).groupby("county")["e"]
        effects = survey["county"].map(dict(zip(COUNTIES, rng.uniform(0, 3.5, 12), strict=True)))
        return survey.assign(y=line(survey) + sd * effects + errors.obj - errors.transform("mean"))

    return edit


SURVEYS = {
    "variance ratio 0": with_effects(0),
    "variance ratio 1e8": with_effects(1e4),
    "perfect fit": lambda survey: survey.assign(y=line(survey)),
    "constant y": lambda survey: survey.assign(y=1.0),
    "two domains": lambda survey: survey[survey["county"].isin(COUNTIES[:2])],
    "one domain": lambda survey: survey[survey["county"] == "Cass"],
    "domains of one unit": lambda survey: survey.drop_duplicates("county"),
    "one row": lambda survey: survey.iloc[:1],
}
# What a message must name. Every kind leaves the unsampled domain, which some methods cannot give.
NO_ESTIMATE = "With no sample in|has no estimate for"
NO_VARIATION = "constant|zero|exact|nothing to estimate"
TOO_FEW = (
    r"at least|n_samples=|\b1 sample|\bone (row|unit|sampled|domain)|too few|none to smooth"
    "|collinear"
)
CAUSES = {
    "variance ratio 0": NO_ESTIMATE,
    "variance ratio 1e8": NO_ESTIMATE,
    **dict.fromkeys(["perfect fit", "constant y"], f"{NO_ESTIMATE}|{NO_VARIATION}"),
    **dict.fromkeys(list(SURVEYS)[4:], f"{NO_ESTIMATE}|{TOO_FEW}"),
}


def outcome(case, survey, population=None):
    """The table, or None after an error of ours; and what was said."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        try:
            table = case.run(survey, population, mse="auto")
        except ValueError as error:
            table, records = None, [warnings.WarningMessage(error, ValueError, "", 0)]
            source = error.__traceback__
            while source.tb_next:
                source = source.tb_next
            if "sklearn_sae" not in source.tb_frame.f_globals["__name__"]:
                raise
    assert not [record for record in records if record.category is RuntimeWarning]
    return table, " ".join(str(record.message) for record in records)


@pytest.mark.parametrize("kind", SURVEYS)
def test_hard_survey_gives_numbers_or_a_message(case, kind):
    survey = SURVEYS[kind](case.survey)
    if case.name == "LogisticEBP" and survey["y"].nunique() > 2:
        survey["y"] = (survey["y"] > survey["y"].median()) * 1.0
    table, said = outcome(case, survey)
    if table is None or not np.isfinite(table[RESULTS]).all(axis=None):
        assert re.search(CAUSES[kind], said), said
    if table is None:
        assert (
            kind not in ("variance ratio 0", "variance ratio 1e8") or case.name == "LogisticEBP"
        ), said
        return
    assert not (table["mse"] < 0).any()
    if (table["mse"] < 1e-18).any():
        assert "zero" in said
    if kind == "constant y" and case.name != "CountEBP":
        assert_allclose(table["estimate"].drop(UNSAMPLED), 1.0, rtol=1e-6)


def test_feature_constant_within_domains_gives_numbers(case):
    edited = case.edited(
        lambda table: table.assign(rooms=table["county"].map(COUNTIES.index) ** 0.5)
    )
    table, said = outcome(case, *edited)
    assert table is not None, said
    assert np.isfinite(table["estimate"].drop(UNSAMPLED)).all()
    assert np.isfinite(table["mse"].drop(UNSAMPLED)).all() or "MSE" in said
