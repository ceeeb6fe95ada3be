"""Predict for subgroups that cut across domains, and question what the survey says of them."""

from collections.abc import Hashable

import numpy as np
from scipy import special

from .._arrays import FloatArray
from ..base import Model, run_chain
from ..base.capabilities import HasOwnResiduals, offered
from ..base.sharing import adding_up
from ..carriers.estimates import Estimates
from ..carriers.split_rows import SplitRows
from ..carriers.splitting import survey_labels
from ..exceptions import ApproximationWarning, MisfitWarning, SizeWarning, collect_warnings, warn
from ..inputs.messages import listing, plural, show

_SIGNIFICANT = 1e-3
# A difference matters from this share of the variance of an average domain's sample mean.
_NOTABLE = 0.1


def subgroup_estimates(whole: Estimates, rows: SplitRows) -> Estimates:
    """The chain's estimates for the rows, which add up to those of the domains."""
    with collect_warnings():  # the domains have given them
        estimates = run_chain(whole.steps, rows)
    if not whole.model._is_additive():
        return estimates
    # Tables, pooled clusters and respondents without a row each leave a small gap.
    return adding_up(estimates, whole.values)


def question_subgroups(whole: Estimates, rows: SplitRows) -> None:
    """Warn of respondents who are in no row, and of differences that the model misses."""
    model, sample = whole.model, whole.model._sample
    if rows.unknown:
        warn(
            f"The model was fitted without {listing(rows.unknown)}, so its subgroups differ only "
            "by their features, nothing shows whether that is enough, and n is unknown. Add it to "
            "X as a feature or an effect. A fit keeps columns of up to 200 labels.",
            ApproximationWarning,
        )
        return
    lost = round(model._coverage(rows.whole)[0].sum() - model._coverage(rows)[0].sum())
    if lost > 0:
        warn(
            f"{plural(lost, 'respondent')} of {len(sample)} have no label in "
            f"{listing(rows.cutting)}, or are in a subgroup of which the frame has fewer units "
            "than the survey. They count for their domain, but in no subgroup's n. Code both "
            "alike, or merge small subgroups.",
            SizeWarning,
        )
    assert rows.frame is not None
    assert rows.frame._population is not None
    names = [name for name in rows.cutting if name != rows.frame._population.cluster]
    residuals = _residuals(model) if names else ()
    for name in names:
        if doubt := next(filter(None, (_missed(model, name, each) for each in residuals)), None):
            warn(doubt, MisfitWarning)


def _residuals(model: Model) -> FloatArray:
    """A row for each quantity, with each domain's mean taken out."""
    sample = model._sample
    if (own := offered(model, HasOwnResiduals)) is not None:
        residuals = own._fixed_residuals()[1]
    else:
        trials = sample.extras.get("trials", 1.0)
        residuals = model._survey_values(sample) / trials - model._fitted_values().T
    residuals = np.nan_to_num(np.atleast_2d(residuals))
    return np.array(
        [each - (sample.sums(each) / sample.counts)[sample.codes] for each in residuals]
    )


def _missed(model: Model, name: Hashable, residuals: FloatArray) -> str | None:
    """An analysis of variance of the residuals by the column."""
    sample = model._sample
    labels = survey_labels(sample, name)
    assert labels is not None
    known, count = labels.codes >= 0, len(labels.values)
    codes, residuals = labels.codes[known], residuals[known]
    weights = np.ones(len(codes)) if sample.weights is None else sample.weights[known]
    totals = np.maximum(np.bincount(codes, weights, count), 1e-300)
    means = np.bincount(codes, weights * residuals, count) / totals
    dof = len(codes) - len(sample.domains) - count + 1
    within = np.sum((weights * (residuals - means[codes])) ** 2) / (weights @ weights)
    if count < 2 or dof < 10 or not within > 0:
        return None
    within *= len(codes) / dof
    n = totals**2 / np.maximum(np.bincount(codes, weights**2, count), 1e-300)
    between = n @ (means - n @ means / n.sum()) ** 2 / within
    is_notable = (between - count + 1) / n.sum() * sample.counts.mean() > _NOTABLE
    if not is_notable or special.fdtrc(count - 1, dof, between / (count - 1)) > _SIGNIFICANT:
        return None
    low, high = np.argmin(means * np.sqrt(n)), np.argmax(means * np.sqrt(n))
    return (
        f"The model misses a difference by {name!r}. Within domains, its residuals are "
        f"{(means[high] - means[low]) / np.sqrt(within):.2f} standard deviations higher for "
        f"{show(labels.values[high])} than for {show(labels.values[low])}. The subgroups' "
        "estimates are then too alike, and their intervals too short. Make the column a "
        "categorical feature, or an effect of a GLMM."
    )
