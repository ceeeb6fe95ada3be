"""The Fay-Herriot likelihood with simultaneous autoregressive effects, by sparse factorisations.

The effects have covariance ``s C^-1`` with ``C = (I - rho W)'(I - rho W)``. ``P`` is the diagonal
matrix of sampling precisions, zero where a domain has no sample. Then ``N = (C + s P)^-1`` has a
sparse inverse, ``V^-1 = C N P``, and the effects are predicted by ``s N P (y - X b)``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from ..._arrays import FloatArray
from ..._kernels.sparse import ldl_solve

MAX_RHO = 0.999
_RHO_GRID = (-MAX_RHO, -0.8, -0.4, 0.0, 0.4, 0.7, 0.9, 0.98, MAX_RHO)
_LOG_VARIANCE_RANGE = (-22.0, 4.0)
# A domain this much more precise than the median can give the variance a second peak, near zero.
_UNEVEN = 20.0
_LOG_VARIANCE_GRID = np.arange(-12.0, 4.1, 0.5)
_NO_PEAK = 1e100  # a deviance that loses to any other, and is finite for the optimiser


class Factor:
    """``L D L'`` of a sparse positive definite matrix."""

    def __init__(self, matrix: sparse.csc_array, ordering: str = "NATURAL") -> None:
        self.lu = splu(
            matrix, permc_spec=ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        self.diagonal = self.lu.U.diagonal()
        self.logdet = float(np.log(self.diagonal).sum())

    def solve_many(self, b: FloatArray) -> FloatArray:
        """Solve for each column of ``b``."""
        lower, position = self.lu.L, self.lu.perm_c
        x = np.empty(b.shape)
        x[position] = b
        ldl_solve(lower.indptr, lower.indices, lower.data, self.diagonal, x)
        return x[position]


class Graph:
    """Spatial weights, with the domains put in an order that keeps the factors sparse."""

    def __init__(self, weights: sparse.csr_array) -> None:
        identity = sparse.eye_array(weights.shape[0], format="csr")
        linked = identity + weights
        pattern = sparse.csc_array(linked.T @ linked)
        self.position = Factor(sparse.csc_array(pattern + identity), "MMD_AT_PLUS_A").lu.perm_c
        self.position = np.array(self.position, dtype=np.int64)
        self.order = np.argsort(self.position)
        self.weights = W = weights[self.order][:, self.order]
        self._pattern = sparse.csc_array(pattern[self.order][:, self.order])
        self._pattern.sort_indices()
        rows, columns = self._pattern.tocoo().coords
        self._on_diagonal = rows == columns
        self._linear = np.asarray(sparse.csr_array(W + W.T)[rows, columns]).ravel()
        self._quadratic = np.asarray(sparse.csr_array(W.T @ W)[rows, columns]).ravel()

    def _matrix(self, values: FloatArray) -> sparse.csc_array:
        pattern = self._pattern
        return sparse.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)

    def structure(self, rho: float, diagonal: FloatArray | float = 0.0) -> sparse.csc_array:
        """``C``, plus a diagonal."""
        values = rho * (rho * self._quadratic - self._linear)
        values[self._on_diagonal] += 1.0 + diagonal
        return self._matrix(values)

    def structure_slope(self, rho: float) -> sparse.csc_array:
        """The derivative of ``C`` in ``rho``."""
        return self._matrix(2 * rho * self._quadratic - self._linear)


@dataclass(frozen=True)
class SpatialFit:
    """The fit at one ``(sigma2_u, rho)``. Arrays by domain are in the graph's own order.

    ``loglik`` is what is maximised: ``full_loglik`` under ML, and the restricted one under REML.
    """

    sigma2_u: float
    rho: float
    coef: FloatArray
    covariance: FloatArray
    effects: FloatArray
    loglik: float
    full_loglik: float


class SpatialLikelihood:
    """The likelihood with the coefficients profiled out. Rows are in the graph's own order.

    ``exact`` says that some precisions stand for infinity. The likelihood may then be unbounded at
    a variance of zero, which is chosen only if there is no other peak, as in ``FayHerriot``.
    """

    def __init__(
        self,
        graph: Graph,
        X: FloatArray,
        y: FloatArray,
        precision: FloatArray,
        restricted: bool,
        exact: bool = False,
    ) -> None:
        self.graph, self.X, self.precision, self.restricted = graph, X, precision, restricted
        sampled = precision > 0
        self._exact = exact
        self._is_uneven = exact or precision.max() > _UNEVEN * np.median(precision[sampled])
        # Work on least-squares residuals: raw cross-products lose the digits of a good fit.
        self._offset = np.linalg.lstsq(X[sampled], y[sampled])[0]
        residuals = y - X @ self._offset
        self._columns = np.column_stack([X, residuals])
        self._weighted = precision[:, None] * self._columns
        self._scale = np.mean(residuals[sampled] ** 2) + np.median(1 / precision[sampled])
        self._constant = np.log(2 * np.pi / precision[sampled]).sum()
        self._structures: dict[float, tuple[FloatArray, float]] = {}

    def at(self, sigma2_u: float, rho: float) -> SpatialFit:
        """Generalised least squares, the predicted effects and the log-likelihood."""
        if rho not in self._structures:
            structure = self.graph.structure(rho)
            self._structures[rho] = structure @ self._columns, Factor(structure).logdet
        filtered, structure_logdet = self._structures[rho]
        factor = Factor(self.graph.structure(rho, sigma2_u * self.precision))
        smoothed = factor.lu.solve(self._weighted)
        products = filtered.T @ smoothed
        covariance = np.linalg.inv(products[:-1, :-1])
        coef = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
        # From the residuals: a difference of products has no digits left beside an exact domain.
        contrast = np.append(-coef, 1.0)
        residuals = smoothed @ contrast
        deviance = filtered @ contrast @ residuals + factor.logdet - structure_logdet
        full = -(deviance + self._constant) / 2
        loglik = full + self.restricted * np.linalg.slogdet(covariance)[1] / 2
        effects = sigma2_u * residuals
        return SpatialFit(sigma2_u, rho, coef + self._offset, covariance, effects, loglik, full)

    def _at_point(self, log_variance: float, rho: float) -> SpatialFit:
        return self.at(float(self._scale * np.exp(log_variance)), float(rho))

    def _best_variance(self, rho: float, tolerance: float) -> tuple[float, float]:
        def deviance(value: float) -> float:
            return -self._at_point(value, rho).loglik

        bounds = _LOG_VARIANCE_RANGE
        if self._is_uneven:
            grid = _LOG_VARIANCE_GRID
            values = np.array([*map(deviance, grid), np.inf])
            peaks = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
            if self._exact and not len(peaks):
                return bounds[0], _NO_PEAK
            best = peaks[np.argmin(values[peaks])] if self._exact else np.argmin(values)
            bounds = grid[best - 1] if best else bounds[0], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(deviance, bounds=bounds, options={"xatol": tolerance})
        return found.x, found.fun

    def _climb(self, point: FloatArray, free_rho: bool = True) -> FloatArray | None:
        """The nearby peak by Newton steps on central differences; None unless they reach one."""
        for _ in range(12):
            steps = np.diag([2e-4, 2e-4 * (1 - point[1] ** 2)])[: 1 + free_rho]
            centre = self._at_point(*point).loglik
            up = np.array([self._at_point(*(point + step)).loglik for step in steps])
            down = np.array([self._at_point(*(point - step)).loglik for step in steps])
            curvature = np.diag(2 * centre - up - down)
            if free_rho:
                both = steps.sum(axis=0)
                ends = (
                    self._at_point(*(point + both)).loglik + self._at_point(*(point - both)).loglik
                )
                curvature[0, 1] = curvature[1, 0] = (2 * centre - ends - curvature.trace()) / 2
            if np.linalg.eigvalsh(curvature)[0] <= 0:
                return None
            move = np.linalg.solve(curvature, (up - down) / 2) * 2e-4
            point = point + move @ steps / 2e-4 / max(1.0, np.abs(move).max() / 0.4)
            if abs(point[1]) > MAX_RHO:
                return None
            if np.abs(move).max() < 1e-5:
                return point
        return None

    def _search(self) -> FloatArray | None:
        """Scan ``rho`` for the highest peak; bracket it where Newton steps do not get there."""
        grid = _RHO_GRID if self.graph.weights.nnz else (0.0,)
        scan = [self._best_variance(rho, 0.03) for rho in grid]
        best = int(np.argmin([deviance for _, deviance in scan]))
        if scan[best][1] == _NO_PEAK:
            return None
        rho = grid[best]
        if len(grid) > 1:
            peak = self._climb(np.array([scan[best][0], rho]))
            if peak is not None and self._at_point(*peak).loglik >= -scan[best][1]:
                return peak
            found = minimize_scalar(
                lambda value: self._best_variance(np.tanh(value), 1e-4)[1],
                bounds=np.arctanh([grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]]),
                options={"xatol": 1e-3},
            )
            if found.fun < self._best_variance(rho, 1e-4)[1]:
                rho = float(np.tanh(found.x))
        point = np.array([self._best_variance(rho, 1e-4)[0], rho])
        peak = self._climb(point, free_rho=rho != grid[best])
        return point if peak is None else peak

    def maximise(self, near: SpatialFit | None = None) -> SpatialFit:
        """The best fit. A bootstrap replicate starts ``near`` the fit that it was drawn from."""
        peak = None
        if near is not None and near.sigma2_u > 0:
            peak = self._climb(np.array([np.log(near.sigma2_u / self._scale), near.rho]))
        peak, no_effects = self._search() if peak is None else peak, self.at(0.0, 0.0)
        if peak is None:
            return no_effects
        fit = self._at_point(*peak)
        return fit if self._exact or fit.loglik > no_effects.loglik + 1e-7 else no_effects
