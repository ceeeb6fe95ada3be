"""The base of the area-level models that run on the engine."""

from operator import is_
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import AnalyticError, BatchSimulator, Unobserved
from ...carriers.draws import Draws
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...frames.block import Block
from ...inputs.parameters import check_flag
from ...mixed.inference import Inference, Nodes, System, Targets, single_node
from ...mixed.mixture import Posterior
from ...mixed.parameters import Variance
from ...scales import Logit, Scale
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, information_criteria, r_squared, summarise_in_basis
from ._base import AreaLevelModel
from ._posterior_error import joint_errors, own_errors

# The prior behind the limits of a likelihood fit leans from flat in a standard deviation towards
# flat in a variance. That is where they cover closest to their level with few domains.
PRIOR_POWER = 0.5


class EffectsModel(AreaLevelModel):
    """A regression plus random effects, whose variance parameters are few.

    A subclass builds a ``System`` in ``_fit`` and passes it to ``_infer``. Its estimates are the
    posterior means if ``_is_bayes``, and otherwise those at the best parameters. Either way, the
    MSE and the limits come from the posterior, so they allow for the parameters' own error.
    """

    fit_intercept: bool
    # The domains that a fit needs beyond one per coefficient.
    _spare_domains: ClassVar[int] = 2

    _prepared = ("_basis_for",)
    _link: Scale = Scale()
    _basis: RegressionBasis
    _basis_for: tuple[object, ...] = ()  # what it was made from, which replicates share
    _inference: Inference
    _nodes: Nodes  # the parameters behind the estimates
    _coef: FloatArray
    _covariance: FloatArray
    sigma2_u_: float
    sampling_variance_: FloatArray

    def summary(self) -> Summary:
        """Coefficients with standard errors, the other parameters, log-likelihood, AIC and BIC.

        The likelihood is the full one, at the fitted parameters and on the model's scale. To
        compare models by AIC or BIC, use ``method="ml"``. A Bayes fit shows posterior means.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        system, theta = self._inference.system, self._nodes.weights @ self._nodes.values
        height = float(system.log_likelihood(theta[None], False)[0])
        statistics = {
            "domains": len(self.domains_),
            **self._statistics(),
            **information_criteria(height, len(self._coef) + len(theta), system.n_observations),
        }
        return self._summarise(self._coef, self._covariance, statistics)

    def _summarise(
        self, coef: FloatArray, covariance: FloatArray, statistics: dict[str, Any]
    ) -> Summary:
        names, fixed = self._sample.feature_names, self._regressors(self._own_rows()) @ coef
        statistics = statistics | r_squared(fixed, self._effect_variance())
        return summarise_in_basis(self._title(), self._basis, names, coef, covariance, statistics)

    def _title(self) -> str:
        method = self._as_fitted()._method()
        return f"{type(self).__name__} by {'Bayes' if method == 'bayes' else method.upper()}"

    def _method(self) -> str:
        """How the parameters are estimated: "reml", "ml", "bayes" or "moments"."""
        raise NotImplementedError

    def _is_bayes(self) -> bool:
        return self._method() == "bayes"

    def _integrates(self) -> bool:
        """Whether errors come from the posterior. If not, a subclass has a formula for them."""
        return True

    def _targets(self, rows: Rows) -> Targets:
        return Targets.of(self._regressors(rows), rows.codes)

    def _name_parameters(self, nodes: Nodes) -> None:
        """Set the fitted attributes of the variance parameters, to their means over the nodes."""
        self.sigma2_u_ = float(nodes.weights @ nodes.values[:, 0])

    def _statistics(self) -> dict[str, float]:
        """The variance parameters, for ``summary``."""
        return {"sigma2_u": self.sigma2_u_}

    def _effect_variance(self) -> float:
        """The variance of a typical true value about the regression."""
        return self.sigma2_u_

    def _residual_variances(self) -> FloatArray:
        """The variance of each domain's mean of ``_fixed_residuals``, for the diagnostics."""
        return self.sigma2_u_ + self.sampling_variance_

    def _shaped(self, values: FloatArray) -> FloatArray:
        """From one value per target, on the last axis, to the shape of the estimates."""
        return values

    def _check_params(self) -> None:
        super()._check_params()
        check_flag("fit_intercept", self.fit_intercept)

    def _choose_basis(self, sample: Sample, spare: int | None = None) -> None:
        needed = sample.X.shape[1] + self.fit_intercept + (spare or self._spare_domains)
        if len(sample) < needed:
            raise ValueError(
                f"This model needs at least {needed} domains, but has n_samples={len(sample)}. "
                "Use fewer features."
            )
        units = sample.X, sample.codes, self.fit_intercept
        if self._basis_for and all(map(is_, self._basis_for, units)):
            return
        X = self._by_domain(sample.X) if self._has_one_period else sample.X
        self._basis = RegressionBasis.of(X, self.fit_intercept, sample.feature_names)
        self._basis_for = units

    def _variance(self, typical: float) -> Variance:
        """A variance parameter with this model's prior.

        Few events leave a variance on the log or logit scale so open that a flat prior decides.
        """
        rate = 1.0 if self._counts_events() else 0.0
        return Variance(typical, 0.0 if self._is_bayes() else PRIOR_POWER, rate)

    def _counts_events(self) -> bool:
        """Whether the data are counts of events, which may be so few that priors matter."""
        return self._is_bayes() and "trials" in self._sample.extras and self._link == Logit()

    def _infer(self, system: System, has_exact: bool = False) -> None:
        self._inference = inference = Inference(system, self._method() != "ml", has_exact)
        self._settle(inference.nodes if self._is_bayes() else single_node(inference.best))

    def _settle(self, nodes: Nodes) -> None:
        """Take these as the variance parameters."""
        coefs, covariances = self._inference.system.coefficients(nodes.values)
        self._nodes, self._coef = nodes, nodes.weights @ coefs
        apart = coefs - self._coef
        self._covariance = (
            np.tensordot(nodes.weights, covariances, 1) + apart.T * nodes.weights @ apart
        )
        self._name_coefficients(self._coef)
        self._name_parameters(nodes)

    def _name_coefficients(self, coef: FloatArray) -> None:
        intercept, self.coef_ = self._basis.to_original(coef)
        self.intercept_: Any = float(intercept)

    def _regressors(self, rows: Rows) -> FloatArray:
        """The rows remember the last ones: estimates, errors and replicates all ask."""
        memory: list[tuple[RegressionBasis, FloatArray, FloatArray]] = rows.memo("regressors", list)
        for basis, X, Z in memory[:1]:
            if basis is self._basis and X is rows.X:
                return Z
        Z = self._basis.transform(rows.X)
        memory[:] = [(self._basis, rows.X, Z)]
        return Z

    def _scale(self) -> Scale:
        return self._link

    def _bounds(self) -> tuple[float, float]:
        return self._link.bounds

    def _posterior(self, rows: Rows, nodes: Nodes, coef: FloatArray | None = None) -> Posterior:
        """The rows remember the last one, since an estimate and its error often share it."""
        memory: list[tuple[Nodes, FloatArray | None, Posterior]] = rows.memo("posterior", list)
        for held_nodes, held_coef, posterior in memory[:1]:
            if held_nodes is nodes and held_coef is coef:
                return posterior
        posterior = self._inference.system.posterior(nodes, self._targets(rows), coef)
        memory[:] = [(nodes, coef, posterior)]
        return posterior

    def _fitted(self, rows: Rows) -> Posterior:
        """The distribution whose means are the estimates."""
        return self._posterior(rows, self._nodes, None if self._is_bayes() else self._coef)

    def _moments(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Its means and variances on the model's scale."""
        return self._fitted(rows).moments

    def _means(self, rows: Rows) -> FloatArray:
        """Its means on y's own scale."""
        return self._fitted(rows).marginals.moments(self._link)[0]

    def _predict(self, rows: Rows) -> FloatArray:
        return self._shaped(self._means(rows))

    def _known_mse(self, rows: Rows) -> FloatArray:
        """The MSE if the variance parameters behind the estimates were the true ones."""
        return self._posterior(rows, self._nodes).marginals.moments(self._link)[1]

    def _has_independent_effects(self, rows: Rows) -> bool:
        return not rows.labels.has_duplicates

    def _error_of(self, values: FloatArray, rows: Rows) -> AnalyticError:
        """Of these estimates of the targets."""
        least, posterior = self._known_mse(rows), self._posterior(rows, self._inference.nodes)
        if self._has_independent_effects(rows):
            return joint_errors(posterior, values, self._link, least)
        return own_errors(posterior.marginals, values, self._link, least)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        error = self._error_of(self._predict(rows).ravel(), rows)
        if self._outputs() is None:
            return error

        def interval(multiplier: float | FloatArray) -> tuple[FloatArray, FloatArray]:
            assert error.interval is not None
            lower, upper = map(self._shaped, error.interval(multiplier))
            return lower, upper

        return AnalyticError(self._shaped(error.mse), interval=interval)

    def _spread(self, rows: Rows) -> FloatArray:
        return self._shaped(np.sqrt(self._known_mse(rows)))

    def _unobserved(self, rows: Rows) -> Unobserved:
        own, groups = self._own_rows(), np.arange(len(rows))
        fixed, sample_fixed = (self._regressors(each) @ self._coef for each in (rows, own))
        centre, variance = self._moments(rows)
        block = Block(groups, rows.unobserved, fixed)
        return Unobserved(
            row=groups,
            effect=centre - fixed,
            effect_variance=variance,
            sigma2_u=self.sigma2_u_,
            sigma2_e=0.0,
            blocks=lambda: iter([block]),
            sample_fixed=sample_fixed,
            sample_effect=self._moments(own)[0] - sample_fixed,
        )

    def _draw_parameters(self, rng: np.random.Generator) -> FloatArray:
        """For a bootstrap population. A variance estimated at zero would give them no effects."""
        if not self._integrates():
            return self._nodes.values[0]
        nodes = self._inference.nodes
        return nodes.values[nodes.choose(rng)]

    def _true_values(
        self, drawn: FloatArray, rows: Rows, ranks: IntArray, rng: np.random.Generator
    ) -> FloatArray:
        """From draws of the targets on the model's scale. ``ranks`` orders any further draws."""
        return self._shaped(self._link.inverse(drawn))

    def _batch_simulator(self, rows: Rows) -> BatchSimulator | None:
        """True values drawn from their posterior, with the data and the estimates held fixed."""
        if not self._integrates():
            return None
        estimates, targets = self._estimate(rows), self._targets(rows)
        ranks = Draws(self._sample, rows).row_ranks
        places = (ranks + np.arange(0, len(targets.Z), len(rows))[:, None]).ravel()
        draw = self._inference.system.draw_given_data(self._inference.nodes, targets, places)

        def simulate(rng: np.random.Generator, count: int) -> Estimates:
            return estimates.beside(self._true_values(draw(rng, count), rows, ranks, rng))

        return simulate
