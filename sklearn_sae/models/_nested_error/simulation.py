"""Many bootstrap replicates of a one-level fit at once, from its sufficient statistics."""

import numpy as np

from ..._arrays import FloatArray
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from .design import Regressors, Response
from .fit import NestedErrorFit
from .prediction import domain_values


class _WithinErrors:
    """The joint law of the statistics that unit errors of variance 1 have within domains.

    They are the projections t and, with weights, the weighted cross-products and each domain's
    weighted mean less its plain one. All are linear in the errors, so jointly normal, and the
    rest of the sum of squares is an independent chi-square.
    """

    def __init__(self, regressors: Regressors) -> None:
        scale, n = regressors.inverse_roots, regressors.n
        covariance = np.diag((scale > 0) * 1.0)
        self.contrast_sd, self.on_contrasts = np.zeros(len(n)), None
        if regressors.weights is not None:
            moments = regressors.weighted
            variance = 1 / moments.effective_n - 1 / n
            self.contrast_sd = np.sqrt(np.where(variance * n > 1e-12, variance, 0.0))
            with_contrasts = np.hstack(
                [
                    (moments.zbar - regressors.zbar) * scale,
                    moments.squared_sums / moments.totals[:, None],
                ]
            )
            divisor = np.where(self.contrast_sd > 0, self.contrast_sd, np.inf)
            self.on_contrasts = with_contrasts / divisor[:, None]
            cross = moments.within * scale
            covariance = np.block([[covariance, cross.T], [cross, moments.within_squared]])
            covariance -= self.on_contrasts.T @ self.on_contrasts
        values, vectors = np.linalg.eigh(covariance)
        kept = values > 1e-10 * max(1.0, values.max(initial=0.0))
        self.projector = vectors[:, kept] @ vectors[:, kept].T
        self.root = vectors[:, kept] * np.sqrt(values[kept]) @ vectors[:, kept].T
        self.dof = n.sum() - len(n) - np.count_nonzero(self.contrast_sd) - np.count_nonzero(kept)


class StatisticSimulator:
    """Draws the sufficient statistics themselves, so a replicate's cost does not depend on n."""

    def __init__(self, fit: NestedErrorFit, sample: Sample, rows: Rows) -> None:
        self.fit, self.rows, self.draws = fit, rows, Draws(sample, rows)
        self.sd_u, self.sd_e = np.sqrt(fit.cautious_ratio * fit.sigma2_e), np.sqrt(fit.sigma2_e)
        self.law = _WithinErrors(fit.regressors)

    def __call__(self, rng: np.random.Generator, count: int) -> tuple[Response, FloatArray]:
        """The responses of ``count`` replicates, and their true values."""
        fit, law, regressors, k = self.fit, self.law, self.fit.regressors, self.fit.regressors.k
        of_domains, of_rows = (self.sd_u * effects for effects in self.draws.effects(rng, count))
        shared = of_domains + self.draws.per_domain(rng, count) * (
            self.sd_e / np.sqrt(regressors.n)
        )
        normals = rng.standard_normal((count, len(law.root)))
        linear, squares = normals @ law.root, np.sum((normals @ law.projector) ** 2, axis=1)
        squares += rng.chisquare(law.dof, count) if law.dof > 0 else 0.0
        weighted_means = weighted_cross = None
        if law.on_contrasts is not None:
            contrasts = self.draws.per_domain(rng, count) * (law.contrast_sd > 0)
            linear += contrasts @ law.on_contrasts
            squares += np.sum(contrasts**2, axis=1)
            weighted_means = shared + contrasts * (self.sd_e * law.contrast_sd)
            weighted_means += regressors.weighted.zbar @ fit.beta
            weighted_cross = regressors.weighted.within @ fit.beta + self.sd_e * linear[:, k:]
        response = Response(
            centre=fit.response.centre,
            means=regressors.zbar @ fit.beta + shared,
            projections=np.sqrt(regressors.within) * fit.beta + self.sd_e * linear[:, :k],
            sse=fit.sigma2_e * np.maximum(squares - np.sum(linear[:, :k] ** 2, axis=1), 1e-12),
            weighted_means=weighted_means,
            weighted_cross=weighted_cross,
        )
        left = np.where(self.rows.unobserved > 0, self.rows.unobserved, 1.0)
        errors = self.draws.per_row(rng, count) * (self.sd_e / np.sqrt(left))
        return response, domain_values(fit, self.rows, response.means, of_rows + errors)
