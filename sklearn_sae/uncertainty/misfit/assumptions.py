"""Set the assumptions of a model of units against its residuals."""

import numpy as np
from scipy import special

from ..._arrays import FloatArray
from ...base.capabilities import offered, require
from ...base.chain import split_chain
from ...carriers.estimates import Estimates
from ...exceptions import FrameMismatchWarning, InformativeWeightsWarning, MisfitWarning
from ...inputs.messages import listing
from ...models._common.capabilities import HasUnitModel, TakesErrors
from ...models._common.normality import chance_if_normal
from ...models._common.unit_model import UnitModel
from ...models._nested_error.variance_fit import choose_features, domain_factors
from ...transforms.domain_means import DomainMeans
from . import direct
from ._case import Case, Finding, HasVarianceModel

_CHANCE = 0.003
_NOTABLE_SHIFT = 0.35  # of the estimates, in root MSEs
_NOTABLE_STRETCH = 0.12
_UNEQUAL_WEIGHTS = 0.45  # the effective sample size over the real one
_TAIL_SHARE = 0.35
_FEW_DOMAINS = 8


def check(case: Case, model: UnitModel) -> list[Finding]:
    """Each assumption that clearly fails, with advice if the estimates depend on it."""
    if not model.sigma2_e > 1e-20 * model.sample.y.var() or not np.ptp(model.residuals) > 0:
        return []
    spread = _spread(case, model)
    others = [_shape(case, model), _tail(case, model)]
    of_input = [_weights(case, model)]
    if model.coef is not None and model.coef.any() and case.rows.in_sample.sum() >= _FEW_DOMAINS:
        fixed = model.fixed(case.rows.X)
        others.append(_effects(case, model, fixed))
        of_input.append(_frame(case, model, fixed))
    if spread is not None and spread.advice:  # which replaces the model, or ends these too
        others = [each and each._replace(advice="") for each in others]
    return [each for each in (*of_input, spread, *others) if each]


def _is_sound(estimates: Estimates) -> bool:
    """Whether they would pass without a warning of misfit."""
    case, model = Case(estimates), require(estimates.model, HasUnitModel)._unit_model()
    found = *check(case, model), *direct.check(case)
    return not any(each.advice and each.kind is MisfitWarning for each in found)


def _weights(case: Case, model: UnitModel) -> Finding | None:
    sample, step = case.sample, case.estimates.model
    if sample.weights is None or model.weights is not None or not np.ptp(sample.weights) > 0:
        return None
    residuals = sample.y - model.sample_fixed - model.effects.domain[sample.codes]
    excess = sample.weights / sample.weights.mean() - 1
    scores = excess * (residuals - residuals.mean())
    if not scores.sum() ** 2 > special.chdtri(1, _CHANCE) * case.variance_of_sum(scores):
        return None
    shift = case.change_with(step, use_weights=True).shift
    evidence = (
        f"The survey weights are set aside, but they tell of y beyond the features: their "
        f"correlation with the residuals is {np.corrcoef(excess, residuals)[0, 1]:.2f}, and "
        f"using them moves the estimates by {shift:.1f} times their root MSE."
    )
    advice = "Set use_weights=True, or add the features that the sampling depended on."
    is_notable = shift > _NOTABLE_SHIFT
    return Finding("weights", evidence, advice * is_notable, InformativeWeightsWarning)


def _shape(case: Case, model: UnitModel) -> Finding | None:
    from scipy import stats

    for step in (case.estimates.model, *split_chain(case.estimates.steps)[1]):
        capable = offered(step, TakesErrors)
        if capable is None or not capable._assumes_normal_errors():
            continue
        if chance_if_normal(model.residuals, model.sample_fixed) > _CHANCE:
            return None
        shift = case.change_with(step, errors="empirical").shift
        evidence = (
            f"{type(step).__name__} takes the errors as normal, and they are not: the "
            f"residuals have skewness {stats.skew(model.residuals):.2f} and excess kurtosis "
            f"{stats.kurtosis(model.residuals):.1f}, or change with the fitted value. Their "
            f"own distribution moves the estimates by {shift:.1f} times their root MSE."
        )
        return Finding("shape", evidence, "Use errors='auto'." * (shift > _NOTABLE_SHIFT))
    return None


def _spread(case: Case, model: UnitModel) -> Finding | None:
    sample, step, sizes = case.sample, case.estimates.model, np.abs(model.residuals)
    capable, suited = offered(step, HasVarianceModel), case.suited
    if capable is None or (terms := capable._auto_variance()) is None:
        return None
    features = choose_features(sample.X, sizes, terms.features)
    chance = domain_factors(sample, sizes)[2]
    if not features and chance > _CHANCE:
        return None
    names = [sample.feature_names[j] for each in features for j in each]
    causes = [f"with {listing(names)}"] * bool(names) + ["by domain"] * (chance <= _CHANCE)
    evidence = f"The unit errors' variance differs {' and '.join(causes)}."
    if suited is not None and suited.is_lumpy:
        return Finding("spread", f"{evidence} Intervals may be too short.", suited.advice)

    weights = np.ones(1) if sample.weights is None else sample.weights
    effective_share = weights.mean() ** 2 / np.mean(weights**2)
    if effective_share < _UNEQUAL_WEIGHTS:
        evidence += (
            f" And the weights are very unequal: the effective sample size is "
            f"{effective_share:.0%} of the real one. The model's variances come from the "
            "unweighted survey, so intervals may be too short."
        )
        advice = "" if suited is None else suited.advice
        return Finding("spread", evidence, advice, InformativeWeightsWarning)
    # Under a log, a mean has the factor exp(variance / 2), which a fitted variance can blow up.
    if case.is_of_means and sample.scale is not None:
        return Finding("spread", evidence)

    shift, stretch, other = case.change_with(step, _terms=terms)
    if shift <= _NOTABLE_SHIFT and stretch <= _NOTABLE_STRETCH:
        return Finding("spread", evidence)
    evidence += (
        f" Allowing for that moves the estimates by {shift:.1f} times their root MSE, and changes "
        f"the root MSE by {stretch:.0%}."
    )
    if other is not None and _is_sound(other):
        return Finding("spread", evidence, "Use variance='auto'.")
    return Finding("spread", evidence, "" if suited is None else suited.advice)


def _tail(case: Case, model: UnitModel) -> Finding | None:
    """A mean of y is at the mercy of its largest values, which no other model would mend."""
    sample, scale = case.sample, case.sample.scale
    wants_mean = any(name == "mean" for name, *_ in direct.quantities(case))
    if scale is None or case.estimates.scale is not None or not wants_mean:
        return None
    if chance_if_normal(model.residuals, 0 * model.residuals) > _CHANCE:
        return None
    fitted = scale.inverse(model.sample_fixed + model.effects.of_units(sample))
    squares = np.sort(((sample.original_y - fitted) / scale.slope(fitted)) ** 2)
    share = squares[-max(len(squares) // 100, 1) :].sum() / squares.sum()
    if not share > _TAIL_SHARE:
        return None
    return Finding(
        "tail",
        f"y has a long tail, even after the transform: 1% of the survey's units make {share:.0%} "
        "of the variation about the model. A few unseen units can decide a domain's mean.",
    )


def _effects(case: Case, model: UnitModel, fixed: FloatArray) -> Finding | None:
    """Regress the domains' mean residuals on their populations' mean fixed part."""
    rows, weights = case.rows, model.shrinkage()
    seen = rows.codes[rows.in_sample]
    precision = (weights.domain_precision * weights.domain_left)[seen]
    residuals = weights.domain_means(model.cluster_residuals())[seen]
    centred = fixed - np.average(fixed[rows.in_sample], weights=precision)
    x, residuals = centred[rows.in_sample], residuals - np.average(residuals, weights=precision)
    information = precision @ x**2
    if not information > 1e-12 * model.sigma2_e:
        return None
    slope = precision * x @ residuals / information
    left = residuals - slope * x
    # The larger of the usual standard error and one that trusts no variance.
    usual = precision @ left**2 / (len(x) - 2) / information
    error = np.sqrt(max(usual, np.sum((precision * x * left) ** 2) / information**2))
    if not abs(slope) > -special.stdtrit(len(x) - 2, _CHANCE / 2) * error:
        return None
    missed = slope * centred * rows.take(weights.domain_left, 1.0) * rows.unobserved / rows.size
    least = _NOTABLE_SHIFT**2 * np.mean(model.rough_error(rows, (0.0, 0.0)) ** 2)
    evidence = (
        f"The domain effects follow the fixed part, with a slope of {slope:.2f} (standard "
        f"error {error:.2f}): the features' slopes within domains do not hold between them."
    )
    if not np.mean(missed**2) > least:
        return Finding("domain effects", evidence)
    evidence += " Unsampled and thinly sampled domains are biased."
    if any(isinstance(each, DomainMeans) for each in case.estimates.steps):
        return Finding("domain effects", evidence)
    return Finding("domain effects", evidence, "Put DomainMeans(frame) before the model.")


def _frame(case: Case, model: UnitModel, fixed: FloatArray) -> Finding | None:
    """Do the survey's and the frame's mean fixed parts differ by domain, as with an old census?"""
    rows = case.rows
    means, variance = (rows.take(each) for each in case.domain_means(model.sample_fixed))
    seen = rows.in_sample & (variance > 1e-12 * model.sample_fixed.var())
    if seen.sum() < _FEW_DOMAINS:
        return None
    gaps, variance = (means - fixed)[seen], variance[seen]
    # Capped, so that a few units with extreme features are not taken for a drift of many domains.
    statistic = np.minimum(gaps**2 / variance, 7.0).sum()
    if special.chdtrc(len(gaps), statistic) > _CHANCE:
        return None
    drift = np.sqrt(max(statistic / len(gaps) - 1, 0.0) * np.median(variance))
    typical = np.median(model.rough_error(rows, (0.0, 0.0)))
    if case.is_in_census:
        return None
    evidence = (
        f"Domain by domain, the frame's features differ from the survey's beyond sampling error: "
        f"by about {drift:.2g} on the model's scale, where the root MSE is {typical:.2g}."
    )
    advice = (
        "If the census is older than the survey, the MSE is too small: drop the features that "
        "have changed from X, and add their means by DomainMeans(frame, columns)."
    )
    advice += " If the survey has clusters, pass them." * (case.clusters is None)
    advice += " If it has weights, pass them." * (case.sample.weights is None)
    is_notable = bool(drift > 1.5 * _NOTABLE_SHIFT * typical)
    return Finding("frame", evidence, advice * is_notable, FrameMismatchWarning)
