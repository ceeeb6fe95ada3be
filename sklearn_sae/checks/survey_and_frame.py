"""Hold each feature of the frame against the same feature in the survey.

Only domains that both have are compared, each weighted as in the survey. So it does not matter how
the sample was spread over the domains, or whether the frame lists them all.
"""

from collections.abc import Collection

import numpy as np

from .._arrays import FloatArray
from .._kernels.profile import contrast, has_outlying_end
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import FrameMismatchWarning, warn
from ..inputs.messages import name_domains
from .codes import describe, find_codes, warn_of_codes
from .extrapolation import describe_outside, far_outside
from .frame_features import (
    census_moments,
    counts_census_weights,
    frame_means,
    survey_moments,
    survey_range,
)
from .labels import are_domains

# Means differ if they are this many standard errors apart (more, with few domains) ...
_FAR_ERRORS = 4.5
# ... and this many standard deviations. Without weights, the sampling itself may explain more.
_FAR_WEIGHTED, _FAR_UNWEIGHTED, _FAR_OVER_TIME = 0.25, 0.45, 3.0
# For an amount, this ratio will do in place of that.
_FAR_RATIO = 3.0
# The frame's domain means vary this many times more, or less, than the survey's.
_WIDER, _NARROWER, _IF_THE_SAME_ROWS = 5.0, 10.0, 2.0
_ENOUGH_DOMAINS = 8


def _differences(sample: Sample, rows: Rows, means: FloatArray, weighted: bool) -> dict[int, str]:
    """The evidence for each feature that differs, by the survey with its weights or without."""
    totals, survey_means, spread = survey_moments(sample, weighted)
    count, n = np.count_nonzero(rows.in_sample), rows.n.sum()
    figures = contrast(survey_means, totals, np.ascontiguousarray(means), rows.codes)
    # An area-level model is given the same means twice, unless it follows them over time.
    over_time = not rows.unit_level and len(sample) > len(sample.domains)
    same_rows = not rows.unit_level and not over_time
    reach = _FAR_OVER_TIME if over_time else _FAR_WEIGHTED if weighted else _FAR_UNWEIGHTED
    least_error = 0.0 if same_rows else (1 if count >= _ENOUGH_DOMAINS else 2) / np.sqrt(n)
    wider, narrower = (_IF_THE_SAME_ROWS,) * 2 if same_rows else (_WIDER, _NARROWER)
    found = {}
    columns = zip(
        figures.T.tolist(), spread.tolist(), survey_range(sample)[0].tolist(), strict=True
    )
    for j, ((ours, theirs, error, our_width, their_width, r), sd, lowest) in enumerate(columns):
        if over_time and their_width <= 1e-9 * sd:  # such as the year itself
            continue
        gap, error = abs(theirs - ours), max(error, least_error * sd)
        is_multiple = lowest >= 0 and max(ours, theirs) > _FAR_RATIO * min(ours, theirs) >= 0
        is_large = gap - error > reach * sd + 1e-9 * abs(ours) or is_multiple
        if is_large and gap > (_FAR_ERRORS + 10 / count) * error:
            found[j] = (
                f"has a mean of {theirs:.4g} in the frame, but {ours:.4g} in the survey, with a "
                f"standard deviation of {sd:.3g}"
            )
        elif count < _ENOUGH_DOMAINS:
            continue
        elif r < -0.5 and r**2 * (count - 2) > _FAR_ERRORS**2 * (1 - r**2):
            found[j] = (
                "is high in the frame where it is low in the survey, as if coded in reverse: the "
                f"domains' means have a correlation of {r:.2f}"
            )
        elif their_width > max(wider * our_width, sd / 2, 1e-9 * abs(ours)) or (
            # The survey's means vary by chance too, so they must vary by much more than that.
            our_width
            > max(narrower * their_width, 0 if same_rows else 2.5 * sd * (count / n) ** 0.5)
        ):
            found[j] = (
                f"has domain means that vary by {their_width:.3g} in the frame, but by "
                f"{our_width:.3g} in the survey"
            )
    return found


def _unit_differences(sample: Sample, rows: Rows) -> dict[int, str]:
    """What only a census's units can show: a centred feature in other units."""
    moments = None if rows.census is None else rows.census.notes.moments
    if moments is None or not rows.unit_level or rows.n.sum() < len(sample) / 2:
        return {}
    ours, (lowest, highest) = survey_moments(sample, True).spread, survey_range(sample)
    # Sampled units are in the census, so they alone give it a part of the survey's variance.
    floor = ours * min(0.1, 0.5 * (len(sample) / moments.totals.sum()) ** 0.5)
    odd = (moments.spread < floor) | (moments.spread > 10 * (highest - lowest))
    return {
        j: f"has a standard deviation of {moments.spread[j]:.3g} in the frame, but {ours[j]:.3g} "
        "in the survey"
        for j in np.flatnonzero(odd & (ours > 0)).tolist()
    }


def differences(sample: Sample, rows: Rows, means: FloatArray) -> dict[int, str]:
    """A sentence of evidence for each feature that differs between survey and frame."""
    found: dict[int, str] = {}
    if len(means) == len(rows) and rows.in_sample.any() and are_domains(rows):
        has_weights = sample.weights is not None and rows.unit_level
        found = _differences(sample, rows, means, has_weights)
        if found and has_weights and counts_census_weights(sample, rows):
            found = _differences(sample, rows, census_moments(rows, True).means, True)
        if found and has_weights:
            # Weights may count persons where the frame counts households, which alone moves means.
            totals, plain, spread = survey_moments(sample, False)
            ours, theirs = contrast(plain, totals, np.ascontiguousarray(means), rows.codes)[:2]
            agree = np.abs(ours - theirs) < _FAR_WEIGHTED / 2 * spread
            found = {
                j: t for j, t in found.items() if not (agree[j] and t.startswith("has a mean"))
            }
        found = _unit_differences(sample, rows) | found
    sentences = {j: f"{sample.feature_names[j]!r} {text}." for j, text in found.items()}
    for j in far_outside(sample, means):
        sentences[j] = describe_outside(sample, rows, means, j)
    return dict(sorted(sentences.items()))


def _codes_in_census(sample: Sample, rows: Rows) -> dict[int, str]:
    seen = [] if rows.census is None else rows.census.notes.extremes
    if not any(has_outlying_end(*each).any() for each in seen):
        return {}
    lowest, highest = survey_range(sample)
    values, counts = (np.concatenate(each, axis=2) for each in zip(*seen, strict=True))
    if ((values[:, 0].max(axis=1) <= -lowest) & (values[:, 1].max(axis=1) <= highest)).all():
        return {}
    # The extremes as a table again, each up to three times, to show which of them repeat.
    values[:, 0] *= -1
    copies = [np.where(counts > k, values, np.nan).reshape(len(values), -1) for k in range(3)]
    return {
        codes.column: describe(
            codes, f"Column {sample.feature_names[codes.column]!r}", "the census"
        )
        for codes in find_codes(np.hstack(copies).T.copy(), n_rows=np.inf)
        if not all(lowest[codes.column] <= v <= highest[codes.column] for v in codes.values)
    }


def _codes_in_table(
    sample: Sample, rows: Rows, means: FloatArray, differing: Collection[int]
) -> dict[int, str]:
    """Those of the differing features for which a code in a table of means is the cause."""
    found = {}
    for codes in find_codes(np.array(means, order="C")) if differing and not rows.census else ():
        if (j := codes.column) in differing:
            where = name_domains(rows.labels[np.isin(means[:, j], codes.values)])
            found[j] = describe(codes, f"The frame's {sample.feature_names[j]!r}", where)
    return found


def warn_if_frame_differs(sample: Sample, rows: Rows) -> None:
    """Call it after predicting, since it uses what the model has read of the frame."""
    means = frame_means(sample, rows)
    # An area-level model is mostly asked for the very rows that it was fitted to.
    if means is None or (
        np.array_equal(rows.codes, sample.codes) and np.array_equal(means, sample.X)
    ):
        return
    differing = differences(sample, rows, means)
    codes = _codes_in_census(sample, rows) | _codes_in_table(sample, rows, means, differing)
    warn_of_codes(list(codes.values()))
    found = [text for j, text in differing.items() if j not in codes]
    if found:
        unweighted = sample.weights is None and rows.unit_level
        warn(
            f"The frame's features differ from the survey's. {' '.join(found)} Check that it "
            "has the survey's units and coding, means rather than totals, and no code for missing "
            f"values.{' If units were sampled at unequal rates, pass the weights.' * unweighted} "
            "If the frame is one subgroup, give the whole census and pass by= to estimate. "
            "diagnostics.survey_versus_frame shows all features.",
            FrameMismatchWarning,
        )
