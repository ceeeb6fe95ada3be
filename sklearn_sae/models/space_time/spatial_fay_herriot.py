"""The Fay-Herriot model with spatially correlated effects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import AnalyticError, Replicate, Simulator, Unobserved
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import warn
from ...frames.block import Block
from ...inputs.labels import match
from ...inputs.messages import listing, name_domains
from ...inputs.parameters import check_choice, check_flag
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, information_criteria, summarise_in_basis
from ..area_level._base import AreaLevelModel
from ._neighbours import read_neighbours
from ._spatial_fit import MAX_RHO, Factor, Graph, SpatialFit, SpatialLikelihood
from ._spatial_mse import SpatialMSE, spatial_mse

# Stands for a sampling variance of zero, relative to a typical one.
_NEARLY_ZERO = 1e-10
# Beyond this, rho could be almost anything, and an expansion about its estimate fails.
_MAX_RHO_ERROR = 0.5


class SpatialFayHerriot(AreaLevelModel):
    """Fay-Herriot with effects that resemble those of neighbouring domains.

    The effects follow ``v = rho W v + u``, where ``W`` averages each domain's neighbours and
    ``u`` is independent with the variance ``sigma2_u`` (Pratesi and Salvati 2008). An unsampled
    domain borrows from its neighbours; an island has an independent effect.

    Parameters
    ----------
    neighbours : data frame, matrix, list of pairs or dict
        Matched to the domains by label, and should include the unsampled ones. One of: a square
        data frame with the domains as index and columns; a dense or sparse matrix, with
        ``neighbour_labels``; an edge list of (from, to) or (from, to, weight); a dict of each
        domain's neighbours. Links without weights run both ways. Each domain's weights are
        scaled to add up to 1.
    method : {"reml", "ml"}, default="reml"
        How to estimate ``sigma2_u`` and ``rho``.
    neighbour_labels : array-like, optional
        The domain of each row of an unlabelled matrix. With an edge list, it may name islands.
    fit_intercept : bool, default=True
    zero_variance : {"error", "smooth", "unsampled", "exact"}, default="error"
        As in ``FayHerriot``.

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (n_features,), float
    sigma2_u_, rho_ : float
    domains_ : Index
        The domains in the fit.
    random_effects_, sampling_variance_ : ndarray of shape (n_domains,)
        Each one's v, and the variance used for it.

    Examples
    --------
    >>> from sklearn_sae import SpatialFayHerriot, datasets
    >>> milk = datasets.load_milk()
    >>> chain = [(area, area + 1) for area in range(1, 43)]
    >>> variances = milk.sampling_variance
    >>> model = SpatialFayHerriot(chain).fit(milk.X, milk.y, sampling_variance=variances)
    >>> model.predict(milk.frame).shape
    (43,)
    """

    def __init__(
        self,
        neighbours: Any = None,
        method: str = "reml",
        *,
        neighbour_labels: Any = None,
        fit_intercept: bool = True,
        zero_variance: str = "error",
    ) -> None:
        self.neighbours = neighbours
        self.method = method
        self.neighbour_labels = neighbour_labels
        self.fit_intercept = fit_intercept
        self.zero_variance = zero_variance

    def summary(self) -> Summary:
        """Coefficients with standard errors, the variance, rho, log-likelihood, AIC and BIC.

        The likelihood is the full one at the fitted parameters, so it compares with that of
        ``FayHerriot``. For that, use ``method="ml"`` in both.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        fit, names, count = self._state, self._sample.feature_names, len(self.domains_)
        statistics = {
            "domains": count,
            "sigma2_u": self.sigma2_u_,
            "rho": self.rho_,
            "rho std_error": self._mse_parts().rho_std_error,
            **information_criteria(fit.full_loglik, len(fit.coef) + 2, count),
        }
        title = f"SpatialFayHerriot by {self.method.upper()}"
        return summarise_in_basis(title, self._basis, names, fit.coef, fit.covariance, statistics)

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("method", self.method, ("reml", "ml"))
        check_flag("fit_intercept", self.fit_intercept)

    def _accept(self, sample: Sample) -> Sample:
        sample = super()._accept(sample)
        if self.neighbours is None and sample.labelled:
            raise ValueError("SpatialFayHerriot needs neighbours=. Without any, use FayHerriot.")
        if self.neighbours is not None and not sample.labelled:
            raise ValueError("Neighbours are matched by label: pass groups=, or a named index.")
        labels, weights = sample.domains, sparse.csr_array((len(sample.domains),) * 2)
        if sample.labelled:
            labels, weights = read_neighbours(self.neighbours, self.neighbour_labels)
        nodes = match(labels, sample.domains, "neighbours", "the survey")
        unknown = nodes < 0
        if unknown.all():
            raise ValueError(
                f"None of the survey's domains ({listing(sample.domains)}) is in neighbours "
                f"({listing(labels)}). Use the same labels in both."
            )
        _warn_of_islands(sample.domains[unknown])
        nodes[unknown] = len(labels) + np.arange(np.count_nonzero(unknown))
        # One more island, never sampled, stands for every domain that the graph does not know.
        weights.resize((len(labels) + np.count_nonzero(unknown) + 1,) * 2)
        self._labels, self._graph = labels, Graph(weights)
        self._nodes = self._graph.position[nodes]
        return sample

    def _fit(self, sample: Sample) -> None:
        needed = sample.X.shape[1] + self.fit_intercept + 2
        if len(sample) < needed:
            raise ValueError(
                f"This model needs at least {needed} domains, but has n_samples={len(sample)}. "
                "Use fewer features."
            )
        X, direct = self._by_domain(sample.X), self._by_domain(sample.y)
        self._basis = RegressionBasis.of(X, self.fit_intercept, sample.feature_names)
        variance = self.sampling_variance_ = self._by_domain(sample.extras["variance"])
        typical = np.median(variance[variance > 0]) if variance.any() else direct.var() or 1.0
        precision = 1 / np.where(variance > 0, variance, _NEARLY_ZERO * typical)
        Z, y, precision = map(self._on_graph, (self._basis.transform(X), direct, precision))
        self._likelihood = SpatialLikelihood(
            self._graph, Z, y, precision, self.method == "reml", exact=not variance.all()
        )
        near = self._state if self._is_refit else None
        self._state: SpatialFit = self._likelihood.maximise(near)
        self._parts: list[SpatialMSE] = []
        fit = self._state
        intercept, self.coef_ = self._basis.to_original(fit.coef)
        self.intercept_, self.sigma2_u_, self.rho_ = float(intercept), fit.sigma2_u, fit.rho
        self.random_effects_ = fit.effects[self._nodes]
        if fit.sigma2_u == 0:
            warn(
                "sigma2_u is estimated at zero, and rho with it: the direct estimates differ from "
                "the regression by no more than their sampling error, so they get no weight of "
                "their own and the MSE may be too small."
            )
        elif abs(fit.rho) == MAX_RHO:
            warn(
                f"rho is estimated at its limit of {fit.rho:g}. The data say little about it, or "
                "a trend over space is missing from the features."
            )

    def _on_graph(self, per_domain: FloatArray) -> FloatArray:
        """With a row per node, and zeros where there is no sample."""
        values = np.zeros((len(self._graph.order), *per_domain.shape[1:]))
        values[self._nodes] = per_domain
        return values

    def _row_nodes(self, rows: Rows) -> IntArray:
        def find() -> IntArray:
            nodes = np.full(len(rows), -1)
            if self._sample.labelled:
                nodes = match(self._labels, rows.labels, "neighbours", "the frame")
                _warn_of_islands(rows.labels[(nodes < 0) & ~rows.in_sample].unique())
            return np.where(rows.in_sample, self._nodes[rows.codes], self._graph.position[nodes])

        return rows.memo("nodes", find)

    def _predict(self, rows: Rows) -> FloatArray:
        fit = self._state
        return self._basis.transform(rows.X) @ fit.coef + fit.effects[self._row_nodes(rows)]

    def _mse_parts(self) -> SpatialMSE:
        if not self._parts:
            self._parts.append(spatial_mse(self._likelihood, self._state))
        return self._parts[0]

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        parts, nodes = self._mse_parts(), self._row_nodes(rows)
        g4 = parts.g4
        swamps_g1 = np.abs(g4).sum() > parts.g1.sum() / 2
        if parts.rho_std_error > _MAX_RHO_ERROR or abs(self.rho_) == MAX_RHO or swamps_g1:
            g4 = np.zeros(len(g4))
            warn(
                "rho is so uncertain that the MSE is a rough one, without its term g4. FayHerriot "
                "may do as well here, or use mse='bootstrap'."
            )
        # These terms estimate g1 without bias, and g1 is not negative.
        own = np.maximum(parts.g1 + parts.g3 - g4 - parts.ml_bias, 0.0) + parts.g3
        exposure = self._basis.transform(rows.X) - parts.smoothed_features[nodes]
        return AnalyticError(own[nodes] + np.sum(exposure @ self._state.covariance * exposure, 1))

    def _spread(self, rows: Rows) -> FloatArray:
        variance, precision = self.sigma2_u_, self._likelihood.precision
        of_intercept = 1 / np.sum(precision / (1 + variance * precision))
        pull = 1 / (1 + variance * precision[self._row_nodes(rows)])
        return np.sqrt(variance * pull + 2 * of_intercept * pull**2)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        return self.sigma2_u_ + rows.take(self.sampling_variance_, self.sampling_variance_.max())

    def _unobserved(self, rows: Rows) -> Unobserved:
        fit, nodes, groups = self._state, self._row_nodes(rows), np.arange(len(rows))
        block = Block(groups, rows.unobserved, self._basis.transform(rows.X) @ fit.coef)
        own = self._nodes[self._sample.codes]
        return Unobserved(
            row=groups,
            effect=fit.effects[nodes],
            effect_variance=self._mse_parts().g1[nodes],
            sigma2_u=self.sigma2_u_,
            sigma2_e=0.0,
            blocks=lambda: iter([block]),
            sample_fixed=self._likelihood.X[own] @ fit.coef,
            sample_effect=fit.effects[own],
        )

    def _simulator(self, rows: Rows) -> Simulator:
        sample, fit, graph = self._sample, self._state, self._graph
        draws, nodes, sd = Draws(sample, rows), self._row_nodes(rows), np.sqrt(fit.sigma2_u)
        solve = Factor(graph.structure(fit.rho)).solve_many
        sample_fixed = self._likelihood.X[self._nodes] @ fit.coef
        row_fixed = self._basis.transform(rows.X) @ fit.coef

        def simulate(rng: np.random.Generator) -> Replicate:
            shocks = rng.standard_normal(len(graph.order))[graph.order]
            shocks[self._nodes] = draws.per_domain(rng)
            effects = sd * solve((shocks - fit.rho * (graph.weights.T @ shocks))[:, None])[:, 0]
            errors = np.sqrt(self.sampling_variance_) * draws.per_domain(rng)
            direct = sample_fixed + effects[self._nodes] + errors
            of_rows = np.where(nodes == graph.position[-1], sd * draws.per_row(rng), effects[nodes])
            return Replicate(sample.with_y(direct[sample.codes]), row_fixed + of_rows, of_rows)

        return simulate


def _warn_of_islands(labels: pd.Index) -> None:
    if len(labels):
        warn(
            f"neighbours does not list {name_domains(labels)}, so they count as islands. If that "
            "is right, name them in neighbour_labels or give them an empty row."
        )
