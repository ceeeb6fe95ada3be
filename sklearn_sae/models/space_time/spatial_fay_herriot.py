"""The Fay-Herriot model with spatially correlated effects."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...base.descriptions import AnalyticError
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import ApproximationWarning, BoundaryWarning, warn
from ...inputs.parameters import check_choice
from ...mixed.field import Field, IntrinsicField, SimultaneousField
from ...mixed.inference import Inference, Nodes, Targets, single_node
from ...mixed.panel import Effects, Panel, Solution
from ...mixed.parameters import MAX_CORRELATION, Share
from ..area_level._normal_model import WELL_KNOWN, NormalErrorModel
from ._map import Map
from ._spatial_effects import BYM2, Autoregression, PenalisedShare
from ._spatial_fit import Graph
from ._spatial_mse import SpatialMSE, spatial_mse

# Beyond this, rho could be almost anything, and an expansion about its estimate fails.
_MAX_RHO_ERROR = 0.5
# The rate of an exponential prior under which P(s > 1) = 0.01.
_LOGIT_RATE = -np.log(0.01)


class SpatialFayHerriot(NormalErrorModel):
    """Fay-Herriot with effects that resemble those of neighbouring domains.

    An unsampled domain borrows from its neighbours; an island has an independent effect.

    Parameters
    ----------
    neighbours : GeoDataFrame, libpysal graph, data frame, matrix, list of pairs or dict
        Matched to the domains by label, and should include the unsampled ones. One of: their
        shapes, which are neighbours if they touch; a libpysal ``Graph`` or ``W``; a square data
        frame with the domains as index and columns; a dense or sparse matrix, with
        ``neighbour_labels``; an edge list of (from, to) or (from, to, weight); a dict of each
        domain's neighbours. Links without weights run both ways.
    method : {"auto", "bayes", "reml", "ml"}, default="auto"
        "auto" gives REML's estimates, with an MSE and limits that average over what the two
        parameters may be. "bayes" averages the estimates too. With "sar", "reml" and "ml" have a
        second-order MSE and normal limits, which are too short with few domains.
    neighbour_labels : array-like or str, optional
        The domain of each row of an unlabelled matrix, or the shapes' column of labels. With an
        edge list, it may name islands.
    fit_intercept : bool, default=True
    zero_variance : {"error", "smooth", "unsampled", "exact"}, default="error"
        As in ``FayHerriot``.
    structure : {"sar", "bym2"}, default="sar"
        "sar" is ``v = rho W v + u``, where ``W`` averages each domain's neighbours and ``u`` is
        independent with the variance ``sigma2_u`` (Pratesi and Salvati 2008). In "bym2", the share
        ``phi`` of the variance ``sigma2_u`` is smooth over the map and the rest is independent
        (Riebler and others 2016).
    scale : {"identity", "log", "logit", "arcsine"}, default="identity"
        As in ``FayHerriot``.

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (n_features,), float
    sigma2_u_ : float
    rho_, phi_ : float
        The first for "sar", and the second for "bym2". With "bayes", all are posterior means.
    domains_ : Index
        The domains in the fit.
    random_effects_, shrinkage_, sampling_variance_ : ndarray of shape (n_domains,)
        Each one's effect, the weight of its own direct estimate, and the variance used for it.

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
        method: str = "auto",
        *,
        neighbour_labels: Any = None,
        fit_intercept: bool = True,
        zero_variance: str = "error",
        structure: str = "sar",
        scale: str = "identity",
    ) -> None:
        self.neighbours = neighbours
        self.method = method
        self.neighbour_labels = neighbour_labels
        self.fit_intercept = fit_intercept
        self.zero_variance = zero_variance
        self.structure = structure
        self.scale = scale

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("method", self.method, ("auto", "bayes", "reml", "ml"))
        check_choice("structure", self.structure, ("sar", "bym2"))

    def _method(self) -> str:
        return "reml" if self.method == "auto" else self.method

    def _names_a_formula(self) -> bool:
        return self.structure == "sar" and self.method in ("reml", "ml")

    def _accept(self, sample: Sample) -> Sample:
        sample = super()._accept(sample)
        if self.neighbours is None and sample.labelled:
            raise ValueError("SpatialFayHerriot needs neighbours=. Without any, use FayHerriot.")
        self._use(Map.of(sample, self.neighbours, self.neighbour_labels))
        return sample

    def _use(self, chart: Map) -> None:
        self._map, self._share = chart, Share()
        if self.structure == "sar":
            self._field: Field = SimultaneousField(chart.averaging())
            return
        self._field = IntrinsicField(chart.mutual())
        if self.method == "bayes" and chart.links.nnz:
            self._share = PenalisedShare(self._field)

    def _effects(self, panel: Panel) -> Effects:
        variance = self._variance(panel.typical())
        if self.structure == "sar":
            return Autoregression(self._field, variance)
        if self._is_bayes() and self.scale == "logit":
            variance = replace(variance, rate=_LOGIT_RATE)
        return BYM2(self._field, variance, self._share)

    def _targets(self, rows: Rows) -> Targets:
        return Targets.of(self._regressors(rows), rows.codes, node=self._map.of_rows(rows))

    def _has_independent_effects(self, rows: Rows) -> bool:
        return False

    def _settle(self, nodes: Nodes) -> None:
        # Without effects, or without links, the second parameter means nothing.
        if not nodes.values[:, 0].any() or not self._map.links.nnz:
            nodes = nodes._replace(values=nodes.values * [1, 0])
        self._parts: list[SpatialMSE] = []
        super()._settle(nodes)

    def _name_parameters(self, nodes: Nodes) -> None:
        self.sigma2_u_, second = map(float, nodes.weights @ nodes.values)
        if self.structure == "sar":
            self.rho_ = second
        else:
            self.phi_ = second

    def _statistics(self) -> dict[str, float]:
        if self.structure == "bym2":
            return {"sigma2_u": self.sigma2_u_, "phi": self.phi_}
        nodes = self._nodes
        spread = float(np.sqrt(nodes.weights @ (nodes.values[:, 1] - self.rho_) ** 2))
        error = spread if self._is_bayes() else self._mse_parts().rho_std_error
        return {"sigma2_u": self.sigma2_u_, "rho": self.rho_, "rho std_error": error}

    def _effect_variance(self) -> float:
        return float(np.mean(self._residual_variances() - self.sampling_variance_))

    def _check_fit(self) -> None:
        if not self._names_a_formula():
            return
        if self.sigma2_u_ == 0:
            warn(
                "sigma2_u is estimated at zero, and rho with it: the direct estimates differ from "
                "the regression by no more than their sampling error, so they get no weight of "
                "their own and the MSE may be too small. The default method allows for that.",
                BoundaryWarning,
            )
        elif self._is_rho_at_limit():
            warn(
                f"rho is estimated at its limit of {self.rho_:g}. The data say little about it, or "
                "a trend over space is missing from the features.",
                BoundaryWarning,
            )

    def _is_rho_at_limit(self) -> bool:
        return abs(self.rho_) > MAX_CORRELATION - 1e-9

    def _mse_parts(self) -> SpatialMSE:
        if not self._parts:
            system = self._linear_system()
            solution = Solution(system.panel, system.effects, self._nodes.values)
            self._parts.append(spatial_mse(solution, self._inference.restricted))
        return self._parts[0]

    def _integrates(self) -> bool:
        if self.method != "auto" or self.structure != "sar":
            return not self._names_a_formula()
        parts = self._mse_parts()
        error = max(
            parts.rho_std_error / (1 - self.rho_**2),
            parts.variance_std_error / (self.sigma2_u_ or np.nan),
        )
        return not error < WELL_KNOWN

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        if self._integrates():
            return super()._analytic_error(rows)
        parts = self._mse_parts()
        g4 = parts.g4
        swamps_g1 = np.abs(g4).sum() > parts.g1.sum() / 2
        if parts.rho_std_error > _MAX_RHO_ERROR or self._is_rho_at_limit() or swamps_g1:
            g4 = np.zeros(len(g4))
            warn(
                "rho is so uncertain that the MSE is a rough one, without its term g4. FayHerriot "
                "may do as well here, or use the default method, which allows for it.",
                ApproximationWarning,
            )
        # These terms estimate g1 without bias, and g1 is not negative.
        own = np.maximum(parts.g1 + parts.g3 - g4 - parts.ml_bias, 0.0) + parts.g3
        g2 = np.sum(self._posterior(rows, self._nodes).shared[0] ** 2, axis=1)
        return self._carried_back(AnalyticError(own[self._map.of_rows(rows)] + g2), rows)

    def _restore(self, state: dict[str, Any]) -> None:
        graph: Graph | None = state.pop("_graph", None)
        super()._restore(state)
        if graph is None:
            return
        # Stored by release 0.1.0: its parameters stand, and the rest is solved for them again.
        place, sample = graph.position, self._sample
        nodes = np.argsort(place)[state["_nodes"]]
        labels = state["_labels"] if sample.labelled else None
        for name in ("_labels", "_likelihood", "_state"):
            delattr(self, name)
        self._use(Map(labels, graph.weights[place][:, place], nodes))
        system = self._system(sample.y, sample.extras["variance"])
        self._inference = Inference(system, self.method == "reml")
        self._settle(single_node(np.array([self.sigma2_u_, self.rho_])))
