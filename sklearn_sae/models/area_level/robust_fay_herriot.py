"""The Fay-Herriot model with heavy-tailed effects, for outlying domains."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
from scipy import special

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import Replicate, Simulator
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...mixed.inference import System
from ...mixed.marginal import MarginalSystem, Prior, Terms
from ...mixed.mixture import Marginals, NormalMixture
from ...mixed.parameters import Variance
from ._effects_model import PRIOR_POWER
from ._independent_effects import EqualEffects
from ._normal_model import NormalErrorModel

# In the log of a component's variance over sigma2_u: the last one, and the longest step.
_WIDEST, _LONGEST_STEP = 26.0, 1.2


@dataclass(frozen=True, eq=False)
class _StudentEffects:
    """A ``Family``: normal errors, and t effects as a mixture of normals with several variances."""

    y: FloatArray
    psi: FloatArray
    freedom: float

    @cached_property
    def components(self) -> tuple[FloatArray, FloatArray]:
        """Their variances and log weights, along the first of three axes: an inverse gamma law."""
        unit = 1.7 / np.sqrt(self.freedom)
        points = [-3 * unit]
        while points[-1] < _WIDEST:  # steps are short where the law has its weight
            points.append(points[-1] + min(0.35 * np.hypot(unit, points[-1]), _LONGEST_STEP))
        logs, widths = np.array([points, np.gradient(points)])[..., None, None]
        weights = np.log(widths) - self.freedom / 2 * (logs + np.expm1(-logs))
        return np.exp(logs), weights - np.log(np.exp(weights).sum())

    def shares(
        self, residuals: FloatArray, precisions: FloatArray, is_seen: FloatArray | float = 1.0
    ) -> tuple[FloatArray, FloatArray]:
        """Each component's probability given the residuals, and their log-likelihood."""
        logs = self.components[1] + is_seen * (np.log(precisions) - precisions * residuals**2) / 2
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        total = shares.sum(axis=0)
        return shares / total, top + np.log(total / np.sqrt(2 * np.pi))

    def terms(self, fixed: FloatArray, variance: FloatArray, is_precise: bool) -> Terms:
        residuals, precisions = self.y - fixed, 1 / (self.components[0] * variance + self.psi)
        shares, height = self.shares(residuals, precisions)
        weight = np.sum(shares * precisions, axis=0)
        bend = weight - residuals**2 * np.sum(shares * (precisions - weight) ** 2, axis=0)
        # An outlier's curvature is negative. It counts as nearly none, without a corner at zero.
        return Terms(height, weight * residuals, (bend + np.hypot(bend, weight / 5)) / 2.02)

    def update(
        self, weights: FloatArray, prior: Prior, domain: IntArray, shift: FloatArray
    ) -> tuple[Marginals, FloatArray]:
        is_seen, psi = np.where(domain >= 0, 1.0, 0.0), self.psi[domain]
        residuals = self.y[domain] - prior.fixed
        variances = prior.fixed_variance + self.components[0] * prior.effect_variance
        shares = self.shares(residuals, 1 / (variances + psi), is_seen)[0]
        pull = np.where(domain >= 0, psi / (variances + psi), 1.0)
        means = prior.fixed + shift + (1 - pull) * residuals
        parts = (
            each.reshape(-1, len(domain))
            for each in (shares * weights[:, None], means, variances * pull)
        )
        return NormalMixture(*parts), np.sum(shares * means, axis=0)


class RobustFayHerriot(NormalErrorModel):
    """Fay-Herriot for data in which a few domains lie far from the regression.

    In ``FayHerriot``, such a domain tilts the regression and inflates ``sigma2_u``, so the others
    are shrunk too little, while it is itself shrunk too much. Here the effects have a t
    distribution (Bell and Huang 2006), so an outlier keeps its direct estimate and barely moves
    the rest. Estimates are posterior means, under the priors behind ``FayHerriot``'s default
    limits.

    Parameters
    ----------
    degrees_of_freedom : float, default=4.0
        Of the t distribution, above 2. Fewer resist outliers more; many give ``FayHerriot``.
    fit_intercept : bool, default=True
    scale : {"identity", "log", "logit", "arcsine"}, default="identity"
    zero_variance : {"error", "smooth", "unsampled", "exact"}, default="error"
        As in ``FayHerriot``.

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (n_features,), float
    sigma2_u_ : float
        The square of the t distribution's scale, which is about the variance of ordinary domains.
    domains_ : Index
        The domains in the fit.
    domain_weights_ : ndarray of shape (n_domains,)
        Each one's weight in the regression, relative to that of a domain that lies on it. It is
        near 0 for an outlier.
    random_effects_, shrinkage_, sampling_variance_ : ndarray of shape (n_domains,)
        As in ``FayHerriot``.

    Examples
    --------
    >>> from sklearn_sae import RobustFayHerriot, datasets
    >>> milk = datasets.load_milk()
    >>> y = milk.y.mask(milk.y.index == 5, 4.0)
    >>> model = RobustFayHerriot().fit(milk.X, y, sampling_variance=milk.sampling_variance)
    >>> model.domains_[model.domain_weights_ < 0.1].tolist()
    [5]
    """

    def __init__(
        self,
        degrees_of_freedom: float = 4.0,
        *,
        fit_intercept: bool = True,
        scale: str = "identity",
        zero_variance: str = "error",
    ) -> None:
        self.degrees_of_freedom = degrees_of_freedom
        self.fit_intercept = fit_intercept
        self.scale = scale
        self.zero_variance = zero_variance

    def _check_params(self) -> None:
        super()._check_params()
        freedom = self.degrees_of_freedom
        if not isinstance(freedom, Real) or not 2 < freedom < np.inf:
            raise ValueError(
                f"degrees_of_freedom must be a finite number above 2, not {freedom!r}."
            )

    def _method(self) -> str:
        return "bayes"

    def _system(self, y: FloatArray, variance: FloatArray) -> System:
        panel = self._panel(y, variance)
        Z, y, psi = panel.Z[:, 0], panel.y[:, 0], panel.variances[:, 0]
        self._family = _StudentEffects(y, psi, float(self.degrees_of_freedom))
        # Least absolute deviations, roughly, so that no outlier chooses the peak that is found.
        start, residuals, floor = panel.start, panel.columns[:, 0, -1], 1e-10 * panel.typical()
        for _ in range(30):
            root = (residuals**2 + psi + floor) ** -0.25
            shift = np.linalg.lstsq(Z * root[:, None], residuals * root)[0]
            start, residuals = start + shift, residuals - Z @ shift
        typical = np.quantile(residuals**2, 0.75) + np.median(psi) + floor
        return MarginalSystem(
            self._family, EqualEffects(Variance(typical, PRIOR_POWER)), Z, panel.traits, start
        )

    def _describe_domains(
        self, effects: FloatArray, leading: FloatArray, variance: FloatArray
    ) -> None:
        super()._describe_domains(effects, leading, variance)
        family, residuals = self._family, self._by_domain(self._fixed_residuals()[1])
        precisions = 1 / (family.components[0] * self.sigma2_u_ + family.psi)
        weight, most = (
            np.sum(family.shares(r, precisions)[0] * precisions, axis=0)[0]
            for r in (residuals, 0 * residuals)
        )
        self.domain_weights_, self.shrinkage_ = weight / most, 1 - family.psi * weight

    def _residual_variances(self) -> FloatArray:
        return self.sigma2_u_ + self.sampling_variance_

    def _simulator(self, rows: Rows) -> Simulator:
        sample, draws, freedom = self._sample, Draws(self._sample, rows), self.degrees_of_freedom
        own, fixed = (self._regressors(each) @ self._coef for each in (self._own_rows(), rows))

        def simulate(rng: np.random.Generator) -> Replicate:
            sd = np.sqrt(self._draw_parameters(rng)[0])
            sampled, of_rows = (
                sd * special.stdtrit(freedom, special.ndtr(z)) for z in draws.effects(rng)
            )
            errors = np.sqrt(self.sampling_variance_) * draws.per_domain(rng)
            surveyed = self._surveyed(own + sampled[sample.codes], errors[sample.codes], rng)
            return Replicate(surveyed, self._link.inverse(fixed + of_rows), of_rows)

        return simulate
