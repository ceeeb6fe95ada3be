"""Set the assumptions of a model of units against its residuals."""

import numpy as np
from scipy import special

from ..._arrays import FloatArray
from ...base.capabilities import offered
from ...base.chain import split_chain
from ...exceptions import FrameMismatchWarning, InformativeWeightsWarning, MisfitWarning, warn
from ...inputs.messages import listing
from ...models._common.capabilities import TakesErrors
from ...models._common.normality import chance_if_normal
from ...models._common.unit_model import UnitModel
from ...models._nested_error.model import NestedErrorModel
from ...models._nested_error.variance_fit import VarianceTerms, choose_features, domain_factors
from ._case import Case
from .direct import quantities

_CHANCE = 0.003
_NOTABLE_SHIFT = 0.35  # of the estimates, in root MSEs
_NOTABLE_STRETCH = 0.12
_UNEQUAL_WEIGHTS = 0.45  # the effective sample size over the real one
_TAIL_SHARE = 0.35
_FEW_DOMAINS = 8


def check(case: Case, model: UnitModel) -> None:
    """Warn of each assumption that clearly fails and that the estimates depend on."""
    if not model.sigma2_e > 1e-20 * model.sample.y.var() or not np.ptp(model.residuals) > 0:
        return
    _check_weights(case, model)
    _check_shape(case, model)
    _check_spread(case, model)
    _check_tail(case, model)
    if model.coef is not None and model.coef.any() and case.rows.in_sample.sum() >= _FEW_DOMAINS:
        fixed = model.fixed(case.rows.X)
        _check_effects(case, model, fixed)
        _check_frame(case, model, fixed)


def _check_weights(case: Case, model: UnitModel) -> None:
    sample, step = case.sample, case.estimates.model
    if sample.weights is None or model.weights is not None or not np.ptp(sample.weights) > 0:
        return
    residuals = sample.y - model.sample_fixed - model.effects.domain[sample.codes]
    excess = sample.weights / sample.weights.mean() - 1
    scores = excess * (residuals - residuals.mean())
    if not scores.sum() ** 2 > special.chdtri(1, _CHANCE) * case.variance_of_sum(scores):
        return
    shift = case.change_with(step, use_weights=True).shift
    if shift > _NOTABLE_SHIFT:
        warn(
            f"The survey weights are set aside, but they tell of y beyond the features: their "
            f"correlation with the residuals is {np.corrcoef(excess, residuals)[0, 1]:.2f}, and "
            f"using them moves the estimates by {shift:.1f} times their root MSE. Set "
            "use_weights=True, or add the features that the sampling depended on.",
            InformativeWeightsWarning,
        )


def _check_shape(case: Case, model: UnitModel) -> None:
    from scipy import stats

    for step in (case.estimates.model, *split_chain(case.estimates.steps)[1]):
        capable = offered(step, TakesErrors)
        if capable is None or not capable._assumes_normal_errors():
            continue
        if chance_if_normal(model.residuals, model.sample_fixed) > _CHANCE:
            return
        shift = case.change_with(step, errors="empirical").shift
        if shift > _NOTABLE_SHIFT:
            warn(
                f"{type(step).__name__} takes the errors as normal, and they are not: the "
                f"residuals have skewness {stats.skew(model.residuals):.2f} and excess kurtosis "
                f"{stats.kurtosis(model.residuals):.1f}, or change with the fitted value. Their "
                f"own distribution moves the estimates by {shift:.1f} times their root MSE. Use "
                "errors='auto'.",
                MisfitWarning,
            )


def _check_spread(case: Case, model: UnitModel) -> None:
    sample, step, sizes = case.sample, case.estimates.model, np.abs(model.residuals)
    if not isinstance(step, NestedErrorModel) or (step._terms and step._terms.choose):
        return
    terms = VarianceTerms.read("auto", step.variance_only, sample)
    features = choose_features(sample.X, sizes, terms.features)
    chance = domain_factors(sample, sizes)[2]
    if not features and chance > _CHANCE:
        return
    names = [sample.feature_names[j] for each in features for j in each]
    causes = [f"with {listing(names)}"] * bool(names) + ["by domain"] * (chance <= _CHANCE)
    weights = np.ones(1) if sample.weights is None else sample.weights
    effective_share = weights.mean() ** 2 / np.mean(weights**2)
    if effective_share < _UNEQUAL_WEIGHTS:
        warn(
            f"The unit errors' variance differs {' and '.join(causes)}, and the weights are very "
            f"unequal: the effective sample size is {effective_share:.0%} of the real one. The "
            "model's variances come from the unweighted survey, so they may not be the "
            "population's, and intervals may be too short. Take logs of skewed features and of a "
            "skewed y, and add what the sampling depended on as a feature and to variance=.",
            InformativeWeightsWarning,
        )
        return
    shift, stretch = case.change_with(step, _terms=terms)
    if shift > _NOTABLE_SHIFT or stretch > _NOTABLE_STRETCH:
        warn(
            f"The unit errors' variance differs {' and '.join(causes)}, which the model does not "
            f"allow for. Allowing for it moves the estimates by {shift:.1f} times their root MSE, "
            f"and changes that by {stretch:.0%}. Take logs of any skewed features, and of a "
            "skewed y. For what remains, use variance='auto'.",
            MisfitWarning,
        )


def _check_tail(case: Case, model: UnitModel) -> None:
    """A mean of y is at the mercy of its largest values, of which a survey sees few."""
    sample, scale = case.sample, case.sample.scale
    wants_mean = any(name == "mean" for name, *_ in quantities(case))
    if scale is None or case.estimates.scale is not None or not wants_mean:
        return
    if chance_if_normal(model.residuals, 0 * model.residuals) > _CHANCE:
        return
    fitted = scale.inverse(model.sample_fixed + model.effects.of_units(sample))
    squares = np.sort(((sample.original_y - fitted) / scale.slope(fitted)) ** 2)
    share = squares[-max(len(squares) // 100, 1) :].sum() / squares.sum()
    if share > _TAIL_SHARE and np.mean(model.residuals**4) > 4.5 * np.mean(model.residuals**2) ** 2:
        warn(
            f"y has a long tail, even after the transform: 1% of the survey's units make "
            f"{share:.0%} of the variation about the model. A few unseen units can then decide a "
            "domain's mean, and intervals may be too short. Check the largest values, and consider "
            "EBP('median') or a mean of y capped at a stated limit.",
            MisfitWarning,
        )


def _check_effects(case: Case, model: UnitModel, fixed: FloatArray) -> None:
    """Regress the domains' mean residuals on their populations' mean fixed part."""
    rows, weights = case.rows, model.shrinkage()
    seen = rows.codes[rows.in_sample]
    precision = (weights.domain_precision * weights.domain_left)[seen]
    residuals = weights.domain_means(model.cluster_residuals())[seen]
    centred = fixed - np.average(fixed[rows.in_sample], weights=precision)
    x, residuals = centred[rows.in_sample], residuals - np.average(residuals, weights=precision)
    information = precision @ x**2
    if not information > 1e-12 * model.sigma2_e:
        return
    slope = precision * x @ residuals / information
    left = residuals - slope * x
    # The larger of the usual standard error and one that trusts no variance.
    usual = precision @ left**2 / (len(x) - 2) / information
    error = np.sqrt(max(usual, np.sum((precision * x * left) ** 2) / information**2))
    if not abs(slope) > -special.stdtrit(len(x) - 2, _CHANCE / 2) * error:
        return
    missed = slope * centred * rows.take(weights.domain_left, 1.0) * rows.unobserved / rows.size
    if np.mean(missed**2) > _NOTABLE_SHIFT**2 * np.mean(model.rough_error(rows, (0.0, 0.0)) ** 2):
        warn(
            f"The domain effects follow the fixed part, with a slope of {slope:.2f} (standard "
            f"error {error:.2f}): the features' slopes within domains do not hold between them. "
            "Unsampled and thinly sampled domains are biased. Put DomainMeans(frame) before the "
            "model.",
            MisfitWarning,
        )


def _check_frame(case: Case, model: UnitModel, fixed: FloatArray) -> None:
    """Do the survey's and the frame's mean fixed parts differ by domain, as with an old census?"""
    rows = case.rows
    means, variance = (rows.take(each) for each in case.domain_means(model.sample_fixed))
    seen = rows.in_sample & (variance > 1e-12 * model.sample_fixed.var())
    if seen.sum() < _FEW_DOMAINS:
        return
    gaps, variance = (means - fixed)[seen], variance[seen]
    # Capped, so that a few units with extreme features are not taken for a drift of many domains.
    statistic = np.minimum(gaps**2 / variance, 7.0).sum()
    if special.chdtrc(len(gaps), statistic) > _CHANCE:
        return
    drift = np.sqrt(max(statistic / len(gaps) - 1, 0.0) * np.median(variance))
    typical = np.median(model.rough_error(rows, (0.0, 0.0)))
    if drift > 1.5 * _NOTABLE_SHIFT * typical and not case.is_in_census:
        warn(
            f"Domain by domain, the frame's features differ from the survey's beyond sampling "
            f"error: by about {drift:.2g} on the model's scale, where the root MSE is "
            f"{typical:.2g}. If the census is older than the survey, the MSE is too small: drop "
            "the features that have changed from X, and add their means by DomainMeans(frame, "
            "columns). If the survey has clusters or weights, pass them.",
            FrameMismatchWarning,
        )
