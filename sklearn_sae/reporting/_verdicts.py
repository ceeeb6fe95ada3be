"""The diagnostics, each with a verdict and a finding in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .. import diagnostics
from ..base import Model
from ..diagnostics._tables import pair
from ..diagnostics.against_direct import BiasRegression, p_clause
from ..inputs.messages import listing

PASSED, DOUBT, NOTE, SKIPPED = "passed", "look into this", "note", "not checked"

# A report makes half a dozen tests, so each is strict, to keep false alarms rare.
_CHANCE = 0.005
_FEWEST_DOMAINS = 4
_NOTABLE_SKEWNESS, _NOTABLE_KURTOSIS = 0.5, 1.5
_NOTABLE_BIAS = 0.25  # of a typical root MSE
_SMALL = " The departure is real, but small."

_PRECISION = "Are most estimates precise enough?"
_GAPS = "Are the estimates close to the direct ones?"
_OVERLAP = "Do the two sets of intervals overlap?"
_BIAS = "Are the estimates free of a systematic bias?"
_FRAME = "Do the features mean the same in survey and frame?"
_SHAPES = {
    "unit": "Do the units' errors look normal?",
    "domain": "Do the domains' effects look normal?",
}


class Finding(NamedTuple):
    check: str
    verdict: str
    finding: str


def _judged(check: str, is_doubtful: bool, evidence: str, advice: str) -> Finding:
    if is_doubtful:
        return Finding(check, DOUBT, f"{evidence} {advice}")
    return Finding(check, PASSED, evidence)


def precision(table: pd.DataFrame) -> Finding:
    """Whether most estimates can be published."""
    flags = table["reliability"]
    if table["cv"].isna().all():
        return Finding(_PRECISION, SKIPPED, "No estimate has a CV.")
    usable = int(flags.isin(["reliable", "use with caution"]).sum())
    flags = flags[flags != "dominated"]  # which says nothing of precision
    text = f"{usable:,} of {len(flags):,} estimates are reliable, or usable with caution."
    if "direct_cv" in table.columns:
        both = table.loc[np.isfinite(table[["cv", "direct_cv"]]).all(axis=1), ["cv", "direct_cv"]]
        if len(both):
            own, direct = both.median()
            text += f" Where both exist, the median CV is {own:.1%}, against {direct:.1%} directly."
    advice = "Report larger areas, or look for better features."
    return _judged(_PRECISION, 2 * usable < len(flags), text, advice)


def two_errors(table: pd.DataFrame) -> Iterator[Finding]:
    """A note, where an estimate is the direct one and yet has another CV."""
    if "direct" not in table.columns:
        return
    is_same = np.isclose(table["estimate"], table["direct"], rtol=1e-6, atol=0)
    count = np.count_nonzero(is_same & ((table["cv"] - table["direct_cv"]).abs() > 0.0005))
    if count:
        yield Finding(
            "Why does one figure have two CVs?",
            NOTE,
            f"In {count:,} of the rows the estimate equals the direct one, as it does after a "
            "benchmark. Both CVs then estimate the same error. The direct CV uses that row's own "
            "sample and assumes no model, but is noisy where the clusters are few. The other "
            "draws on all domains, and assumes the model. To be safe, quote the larger.",
        )


def _allowing_for_few_units(model: pd.DataFrame, direct: pd.DataFrame) -> pd.DataFrame:
    """A variance from a few units can be tiny by chance: each gap goes from t to normal scores."""
    if "degrees_of_freedom" not in direct.columns:
        return direct
    error = np.sqrt(model["mse"] + direct["mse"])
    gaps = (direct["estimate"] - model["estimate"]) / error
    tail = special.stdtr(direct["degrees_of_freedom"].clip(1, 1e6).fillna(1e6), -gaps.abs())
    scores = -np.sign(gaps) * special.ndtri(np.maximum(tail, 1e-300))
    return direct.assign(estimate=model["estimate"] + scores * error)


def against_direct(table: pd.DataFrame, direct: pd.DataFrame | str) -> Iterator[Finding]:
    """The three checks of Brown and others (2001). ``direct`` may be the reason for having none."""
    if isinstance(direct, str):
        yield Finding(_GAPS, SKIPPED, direct)
        return
    try:
        model, usable = pair(table, direct, ["estimate", "mse"])
    except ValueError:
        model = usable = table[:0]
    if len(model) < _FEWEST_DOMAINS:
        few = f"Only {len(model)} domains have an estimate with an error from both methods."
        yield Finding(_GAPS, SKIPPED, few)
    else:
        usable = _allowing_for_few_units(model, usable)
        fit = diagnostics.goodness_of_fit(model, usable)
        advice = "The model may miss something, or the stated errors may be too small."
        yield _judged(_GAPS, fit.p_value < _CHANCE, str(fit), advice)
        overlap = diagnostics.interval_overlap(model, usable)
        yield _judged(_OVERLAP, overlap.p_value < _CHANCE, str(overlap), "That is too few.")
    try:
        line = diagnostics.bias_regression(table[table["mse"].notna()], direct)
    except ValueError:
        few = "This needs 4 domains with a direct estimate, and model estimates with errors."
        yield Finding(_BIAS, SKIPPED, few)
        return
    p_value = max(line.p_value, line.adjusted_p_value)
    text = (
        f"The line of direct on model estimates has a slope of {line.slope:.2f} (standard error "
        f"{line.slope_se:.2f}), where a sound model gives 1 to {line.expected_slope:.2f}. The test "
        f"of its slope and height gives {p_clause(p_value)}."
    )
    advice = "The model runs high or low, overall or at one end. Try other features or a benchmark."
    is_clear, is_large = p_value < _CHANCE, _is_notable(line, *pair(table, direct, ["estimate"]))
    text += _SMALL if is_clear and not is_large else ""
    yield _judged(_BIAS, is_clear and is_large, text, advice)


def _is_notable(line: BiasRegression, model: pd.DataFrame, direct: pd.DataFrame) -> bool:
    """Whether the line is off by a fair share of the stated errors."""
    shift = (direct["estimate"] - model["estimate"]).mean()
    tilt = (line.slope - np.clip(line.slope, 1, line.expected_slope)) * model["estimate"].std()
    return bool(np.hypot(shift, tilt) > _NOTABLE_BIAS * np.sqrt(model["mse"].mean()))


def against_frame(table: pd.DataFrame | str) -> Finding:
    """``table`` is that of ``survey_versus_frame``, or the reason for having none."""
    if isinstance(table, str):
        return Finding(_FRAME, SKIPPED, table)
    differing = table.index[table["differs"]]
    if not len(differing):
        return Finding(_FRAME, PASSED, "No feature differs by more than sampling explains.")
    text = f"These differ by more than sampling explains: {listing(differing)}."
    return Finding(_FRAME, DOUBT, f"{text} Check their units and coding, or leave them out.")


def harmless_misfit(table: pd.DataFrame, suppress: bool) -> list[Finding]:
    """The rows of ``diagnostics.misfit`` that are not among the warnings."""
    return [
        Finding(f"What else does the survey show of the {check}?", NOTE, finding)
        for check, finding in table.loc[~table["warns"], "finding"].items()
        if not (suppress and check == "overall figure")  # which may be a blanked one
    ]


def inside(model: Model, has_empirical_errors: bool) -> Iterator[Finding]:
    """The shape of the residuals, and how much the model borrows."""
    try:
        shapes = diagnostics.normality(model).dropna()
    except ValueError:
        why = f"This {type(model).__name__} has no normal errors of its own to check."
        yield Finding("Do the residuals look normal?", SKIPPED, why)
        shapes = pd.DataFrame()
    for level, row in shapes.iterrows():
        text = (
            f"Skewness is {row['skewness']:.2f} and excess kurtosis {row['excess_kurtosis']:.2f}; "
            f"both are 0 for a normal distribution ({row['test']}, {p_clause(row['p_value'])})."
        )
        is_far = abs(row["skewness"]) > _NOTABLE_SKEWNESS
        is_far |= abs(row["excess_kurtosis"]) > _NOTABLE_KURTOSIS
        is_clear = row["p_value"] < _CHANCE
        if level == "unit" and has_empirical_errors:
            yield Finding(_SHAPES[level], NOTE, f"{text} The model uses the residuals' own shape.")
            continue
        text += _SMALL if is_clear and not is_far else ""
        advice = "Intervals may be off. Try a transform of y, or a robust model for outliers."
        yield _judged(_SHAPES[level], is_clear and is_far, text, advice)
    try:
        low, middle, high = diagnostics.shrinkage(model)["shrinkage"].quantile([0, 0.5, 1])
    except ValueError:
        return
    yield Finding(
        "How much do estimates rest on their own sample?",
        NOTE,
        f"A sampled domain's own data carry {middle:.0%} of the weight in the middle case, and "
        f"from {low:.0%} to {high:.0%} in all. The rest comes from the regression.",
    )
