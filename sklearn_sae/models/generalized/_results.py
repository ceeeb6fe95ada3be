"""What a fitted linear predictor shows its user."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import FloatArray
from ...carriers.sample import Sample
from ...mixed.fit import Fit
from .._common.regression_basis import RegressionBasis
from ._fitting import Fitted
from .effects import Clusters, Domains


@dataclass(frozen=True, eq=False)
class Results:
    """The coefficients are in ``basis``. Arrays by domain or by row are in the survey's order.

    ``working_y`` is y linearised on the link's scale, and ``residuals`` is that less all but the
    domains' effects. ``residual_variances`` are those of each domain's mean residual.
    """

    fit: Fit
    basis: RegressionBasis
    names: list[str]
    coef: FloatArray
    covariance: FloatArray
    variances: dict[str, float]
    parameters: dict[str, float]
    effects: dict[str, pd.Series]
    of_domains: FloatArray
    shrinkage: FloatArray
    working_y: FloatArray
    residuals: FloatArray
    residual_variances: FloatArray

    @classmethod
    def of(cls, fitted: Fitted, sample: Sample) -> "Results":
        (layout, fit, _), posterior = fitted.predictor, fitted.posterior
        fixed, count = np.arange(layout.coefficients.size), len(sample.domains)
        places = posterior.system.pattern.find(fixed[:, None], fixed)
        coef = posterior.mean[fixed] + fit.level * (fixed == 0)
        parameters: dict[str, float] = {}
        variances, effects = {}, {}
        of_domains, prior = np.zeros(count), np.zeros(count)
        terms = list(posterior.system.by_term(fit.theta))[1:]
        for j in np.argsort([each.is_dense for each in layout.effects], kind="stable"):
            (effect, levels, *_), (term, theta) = layout.effects[j], terms[j]
            named = {key: float(value) for key, value in term.described(theta).items()}
            variances[effect.name] = named["variance"]
            parameters |= {f"{effect.name}: {key}": value for key, value in named.items()}
            values = posterior.mean[layout.starts[j] : layout.starts[j + 1]]
            if isinstance(effect, Domains):
                of_domains[levels], prior[levels] = values, term.scales(theta[None])[0] ** 2
            if not layout.effects[j].is_dense:
                own = pd.Series(values, levels, name=effect.name).sort_index()
                if isinstance(effect, Clusters) and sample.clusters is not None:
                    own.index = sample.clusters.index(sample.domains)
                effects[effect.name] = own.set_axis(effect.named(own.index, sample.domains))

        family, rows = fit.family, np.flatnonzero(fitted.weights)
        eta, y = np.full(len(sample), fit.level), sample.y / sample.extras.get("trials", 1.0)
        eta[rows] += fitted.design.times(posterior.mean)
        mean = family.link.inverse(eta + np.log(sample.extras.get("exposure", 1.0)))
        slope, variance = family.link.slope(mean), family.variance(mean)
        # A chance that rounds to 1 has no variance left, but its slope is kept above zero.
        noise = (
            np.where(variance > 0, variance, slope) / sample.extras.get("trials", 1.0) / slope**2
        )
        errors = (y - mean) / slope * (fitted.weights > 0)
        precision = sample.sums(fitted.weights / sample.extras.get("trials", 1.0) / noise)
        return cls(
            fit,
            fitted.basis,
            fitted.names,
            coef,
            posterior.covariance[places],
            variances,
            parameters,
            effects,
            of_domains,
            shrinkage=prior * precision / (1 + prior * precision),
            working_y=eta + errors,
            residuals=errors + of_domains[sample.codes],
            residual_variances=prior + sample.sums(noise) / sample.counts**2,
        )

    def attributes(self) -> dict[str, Any]:
        """Those of a fitted estimator."""
        intercept, coef = self.basis.to_original(self.coef)
        return {
            "intercept_": float(intercept),
            "coef_": coef,
            "variances_": pd.Series(self.variances, dtype=np.float64),
            "effects_": self.effects,
            "sigma2_u_": self.variances.get("domain", 0.0),
            "random_effects_": self.of_domains,
            "shrinkage_": self.shrinkage,
            "converged_": self.fit.converged,
            **{f"{name}_": value for name, value in vars(self.fit.family).items()},
        }

    def statistics(self) -> dict[str, Any]:
        """For a summary."""
        return self.parameters | vars(self.fit.family) | {"converged": self.fit.converged}
