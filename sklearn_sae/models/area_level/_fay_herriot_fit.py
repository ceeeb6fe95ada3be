"""The Fay-Herriot fit and its predictions, for one data set or a stack of replicates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import FloatArray
from ..._kernels import fay_herriot as kernels
from ...base.descriptions import MixedEquations
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...stacks import cholesky, inverse

METHODS = {"reml": kernels.REML, "ml": kernels.ML, "moments": kernels.MOMENTS}
ADJUSTMENTS = {False: kernels.NEVER, True: kernels.ALWAYS, "if_zero": kernels.IF_ZERO}
# Stands for a sampling variance of zero, relative to a typical one, so that weights stay finite.
_NEARLY_ZERO = 1e-10


def _middle(values: FloatArray) -> float:
    return np.partition(values, len(values) // 2)[len(values) // 2]


@dataclass(frozen=True, eq=False)
class FayHerriotFit:
    """The data and the parameters. Scalars have a trailing axis of 1, and replicates a leading one.

    ``noise`` and ``bias`` are the variance and bias of the estimate of ``variance``.
    """

    Z: FloatArray
    y: FloatArray
    psi: FloatArray
    variance: FloatArray
    coef: FloatArray
    covariance: FloatArray
    noise: FloatArray
    bias: FloatArray
    floor: float

    @classmethod
    def of(
        cls, Z: FloatArray, y: FloatArray, psi: FloatArray, method: str, adjusted: bool | str
    ) -> "FayHerriotFit":
        """Fit y, of shape (domains,) or (replicates, domains), on a ``RegressionBasis``."""
        ys = np.atleast_2d(y)
        # The kernel sees least squares residuals, so that a large offset costs no digits.
        start = np.linalg.solve(Z.T @ Z, (ys @ Z).T).T
        residuals = ys - start @ Z.T
        positive = psi[psi > 0]
        typical = _middle(positive) if len(positive) else np.mean(residuals**2) or 1.0
        floor = _NEARLY_ZERO * float(typical)
        variance, coef, covariance, noise, bias = kernels.fit_replicates(
            np.ascontiguousarray(Z.T),
            np.ascontiguousarray(residuals / np.sqrt(typical)),
            np.where(psi > 0, psi, floor) / typical,
            METHODS[method],
            ADJUSTMENTS[adjusted],
            len(positive) < len(psi),
        )
        if not np.isfinite(variance).all():
            raise ValueError("The direct estimates are too large beside their variances to fit.")
        parts = (
            typical * variance[:, None],
            start + np.sqrt(typical) * coef,
            typical * covariance,
            typical**2 * noise[:, None],
            typical * bias[:, None],
        )
        a, b, c, d, e = (part[0] if y.ndim == 1 else part for part in parts)
        return cls(Z, y, psi, a, b, c, d, e, floor)

    @classmethod
    def at(
        cls, Z: FloatArray, y: FloatArray, psi: FloatArray, variance: FloatArray
    ) -> "FayHerriotFit":
        """The fit where each domain's effect has a known variance."""
        floor, zero = _NEARLY_ZERO * (float(np.mean(psi + variance)) or 1.0), np.zeros(1)
        weighted = Z.T / (variance + np.where(psi > 0, psi, floor))
        covariance = np.asarray(np.linalg.inv(weighted @ Z), np.float64)
        return cls(Z, y, psi, variance, covariance @ weighted @ y, covariance, zero, zero, floor)

    def with_prasad_rao_terms(self) -> "FayHerriotFit":
        """Use the variance of Prasad and Rao's own estimator, and no bias."""
        noise = 2 * np.mean(self.weights**-2, axis=-1, keepdims=True) / len(self.psi)
        return replace(self, noise=noise, bias=0 * self.bias)

    @cached_property
    def precision(self) -> FloatArray:
        return 1 / np.where(self.psi > 0, self.psi, self.floor)

    @cached_property
    def weights(self) -> FloatArray:
        return 1 / (self.variance + 1 / self.precision)

    @cached_property
    def pull(self) -> FloatArray:
        """The regression's weight in each domain, 1 - gamma."""
        return self.psi * self.weights

    @cached_property
    def fixed(self) -> FloatArray:
        return self.coef @ self.Z.T

    @cached_property
    def residuals(self) -> FloatArray:
        return self.y - self.fixed

    @cached_property
    def effects(self) -> FloatArray:
        return (1 - self.pull) * self.residuals

    def predict(self, Z: FloatArray, rows: Rows) -> FloatArray:
        return self.coef @ Z.T + rows.take(self.effects)

    def leading(self, rows: Rows) -> FloatArray:
        """g1: the variance given the data and the parameters."""
        return self.variance * rows.take(self.pull, 1.0)

    def own_error(self, rows: Rows) -> FloatArray:
        """``g1 + 2 g3 - bias (1 - gamma)^2``: the MSE without the coefficients' part."""
        pull = rows.take(self.pull, 1.0)
        g3 = pull**2 * self.noise * rows.take(self.weights)
        # These three terms estimate g1 without bias, and g1 is not negative.
        return np.maximum(self.variance * pull + g3 - self.bias * pull**2, 0) + g3

    def loadings(self, Z: FloatArray, rows: Rows) -> FloatArray:
        """Each row's error due to the coefficients, in independent parts: its square is g2."""
        own = self.Z.T.take(rows.codes, axis=1).T
        exposure = Z - own + rows.take(self.pull, 1.0)[..., None] * own
        return exposure @ cholesky(self.covariance)

    def mse(self, Z: FloatArray, rows: Rows) -> FloatArray:
        loadings = self.loadings(Z, rows)
        return self.own_error(rows) + np.einsum("...k,...k->...", loadings, loadings)

    def log_likelihood(self) -> float:
        terms = np.log(self.weights / (2 * np.pi)) - self.weights * self.residuals**2
        return float(terms.sum() / 2)

    def equations(self, Z: FloatArray, rows: Rows, effect_variance: FloatArray) -> MixedEquations:
        return MixedEquations(
            information=inverse(self.covariance),
            rest=rows.unobserved[:, None] * Z,
            sample_means=rows.take(self.Z.T).T,
            weight=rows.take(self.precision),
            shrinkage=rows.take(1 - self.pull),
            residual=rows.take(self.residuals),
            effect_variance=effect_variance,
            coef_root=cholesky(self.covariance),
        )

    def draw(
        self, Z: FloatArray, draws: Draws, rng: np.random.Generator, *count: int
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """New true values and errors of the domains, and true values and effects of the rows."""
        sampled, of_rows = (np.sqrt(self.variance) * each for each in draws.effects(rng, *count))
        errors = np.sqrt(self.psi) * draws.per_domain(rng, *count)
        return self.Z @ self.coef + sampled, errors, Z @ self.coef + of_rows, of_rows
