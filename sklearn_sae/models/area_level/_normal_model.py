"""The base of the models that take a direct estimate as normal about the truth, on some scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError, Replicate, Simulator
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...inputs.parameters import check_choice
from ...mixed.inference import System
from ...mixed.links import LogLink
from ...mixed.panel import Effects, LinearSystem, Panel
from ...scales import SCALES, Arcsine, Scale
from .._common.working import HasWorkingModel, Working
from ._base import name_flagged
from ._effects_model import EffectsModel
from ._populations import Populations
from ._proportions import fit_proportions, kept_finite, with_trials

# Where a variance's standard error is at most this share of it, the second-order MSE holds.
WELL_KNOWN = 0.25


class NormalErrorModel(EffectsModel):
    """Subclasses have the parameter ``scale``, and say in ``_effects`` what their effects are."""

    __metadata_request__fit = {"effective_sample_size": True}

    scale: str
    # For each survey row, on the model's scale: what was fitted, and its sampling variance.
    _seen: tuple[FloatArray, FloatArray] | None = None

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        sampling_variance: Any = None,
        sample_size: Any = None,
        effective_sample_size: Any = None,
    ) -> Self:
        """Fit to direct estimates.

        Parameters
        ----------
        X, y, groups, sample_weight, sampling_variance, sample_size, effective_sample_size
            As in :meth:`FayHerriot.fit`.

        Returns
        -------
        self
        """
        sizes = {"sample_size": sample_size, "effective_sample_size": effective_sample_size}
        return self._fit_inputs(
            X, y, groups, sample_weight, sampling_variance=sampling_variance, **sizes
        )

    def _effects(self, panel: Panel) -> Effects:
        raise NotImplementedError

    def _panel(self, y: FloatArray, variance: FloatArray) -> Panel:
        panel = Panel.of(self._targets(self._own_rows()), y, variance)
        if not self._counts_events() or not self.fit_intercept:
            return panel
        # A few events nearly separate the domains, and a flat prior lets the slopes run after them.
        # The logit of a rare event is its log, so they get that link's prior.
        is_slope = np.arange(panel.Z.shape[-1]) > 0
        return replace(panel, ridge=is_slope / LogLink.coefficient_sd**2)

    def _system(self, y: FloatArray, variance: FloatArray) -> System:
        panel = self._panel(y, variance)
        return LinearSystem(panel, self._effects(panel))

    def _linear_system(self) -> LinearSystem:
        system = self._inference.system
        assert isinstance(system, LinearSystem)
        return system

    def _check_fit(self) -> None:
        """Warn of what the fitted parameters show."""

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("scale", self.scale, SCALES)

    def _scale(self) -> Scale:
        return SCALES[self.scale]

    def _with_precision(self, sample: Sample, labelled: bool) -> Sample:
        self._link = link = self._scale()
        if self.scale != "identity" and sample.scale is not None:
            raise ValueError(f"y is already transformed: drop that step, or scale={self.scale!r}.")
        if "effective_sample_size" in sample.extras:
            return with_trials(sample)
        wrong = ~link.is_valid(sample.y)
        if wrong.any():
            are_proportions = sample.y.min() >= 0 and sample.y.max() <= 1
            raise ValueError(
                f"With scale={self.scale!r}, y must be {link.requirement}, but is not in "
                f"{name_flagged(sample, wrong)}."
                + " For proportions of 0 or 1, pass effective_sample_size=."
                * bool(are_proportions)
            )
        return super()._with_precision(sample, labelled)

    def _squared_slope(self, sample: Sample) -> FloatArray:
        return super()._squared_slope(sample) * self._link.slope(sample.y) ** 2

    def _bounds(self) -> tuple[float, float]:
        return (0.0, 1.0) if "trials" in self._sample.extras else self._link.bounds

    def _fit(self, sample: Sample) -> None:
        self._choose_basis(sample)

        def fit(y: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
            self._seen = y, variance
            self._fit_normal(y, variance)
            fixed, centre, leading = self._own_moments()
            self._describe_domains(centre - fixed, leading, variance)
            # On y's own scale, a variance that followed the estimate's error would bias it.
            return fixed if self._link == Scale() else centre, leading

        if "trials" in sample.extras:
            p = kept_finite(sample, self._regressors(self._own_rows()), self._link)
            fit_proportions(fit, self._link, p, sample.extras["trials"])
        else:
            fit(self._link.forward(sample.y), sample.extras["variance"])
        self._check_fit()

    def _own_moments(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each survey row's fixed part, and its ``_moments``."""
        own = self._own_rows()
        return self._regressors(own) @ self._coef, *self._moments(own)

    def _fit_normal(self, y: FloatArray, variance: FloatArray) -> None:
        self._infer(self._system(y, variance), has_exact=not variance.all())

    def _describe_domains(
        self, effects: FloatArray, leading: FloatArray, variance: FloatArray
    ) -> None:
        """Set the attributes by domain, from one value per survey row."""
        self.random_effects_, self.sampling_variance_ = map(self._by_domain, (effects, variance))
        # In any normal model, an estimate's weight on its own data is g1 over their variance.
        share = np.divide(leading, variance, out=np.ones(len(leading)), where=variance > 0)
        self.shrinkage_ = self._by_domain(np.minimum(share, 1.0))

    def _predict(self, rows: Rows) -> FloatArray:
        return np.clip(super()._predict(rows), *self._bounds())

    def _carried_back(self, error: AnalyticError, rows: Rows) -> AnalyticError:
        """A normal error on the model's scale, as one on y's own."""
        link = self._link
        if link == Scale():
            return error
        centre, mse, values = self._moments(rows)[0], error.mse, self._predict(rows)
        ratio = link.variance(centre, mse) / np.where(mse > 0, mse, 1.0)

        def interval(multiplier: float | FloatArray) -> tuple[FloatArray, FloatArray]:
            reach = multiplier * np.sqrt(mse)
            lower, upper = link.inverse(centre - reach), link.inverse(centre + reach)
            return np.minimum(lower, values), np.maximum(upper, values)

        loadings = None if error.loadings is None else error.loadings * np.sqrt(ratio)[..., None]
        return AnalyticError(error.diagonal * ratio, loadings, interval=interval)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        variance = self.sigma2_u_ + rows.take(
            self.sampling_variance_, self.sampling_variance_.max()
        )
        return self._link.variance(self._moments(rows)[0], variance)

    def _withholds(self, capability: type) -> bool:
        return capability is HasWorkingModel and not self._has_one_period

    def _working_before_fit(self, sample: Sample) -> Working | None:
        if "trials" in sample.extras:
            return None
        return Working.of_direct(self._link.forward(sample.y), sample.extras["variance"])

    def _working(self) -> Working:
        assert self._seen is not None
        return Working.of_direct(*self._seen)

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        y = self._link.forward(self._sample.y) if self._seen is None else self._seen[0]
        return y, y - (self.intercept_ + self._sample.X @ self.coef_)

    def _residual_variances(self) -> FloatArray:
        return self._linear_system().marginal_variances(self._nodes.weights @ self._nodes.values)

    def _surveyed(self, truth: FloatArray, errors: FloatArray, rng: np.random.Generator) -> Sample:
        """A bootstrap survey, from each survey row's true value and error on the model's scale."""
        sample, link = self._sample, self._link
        if "trials" not in sample.extras or link == Arcsine():
            return sample.with_y(link.inverse(link.clip(truth + errors)))
        trials = np.maximum(sample.extras["trials"].round(), 1).astype(np.int64)
        return sample.with_y(rng.binomial(trials, np.clip(link.inverse(truth), 0, 1)) / trials)

    def _population(self, rows: Rows) -> Callable[[np.random.Generator], tuple[FloatArray, ...]]:
        """Draws the true values and errors by domain and slot, and the rows' values and effects."""
        populations = Populations(
            self._linear_system(), self._targets(rows), Draws(self._sample, rows)
        )
        return lambda rng: populations.draw(self._draw_parameters(rng), rng)

    def _simulator(self, rows: Rows) -> Simulator:
        draw, own = self._population(rows), self._targets(self._own_rows())
        at = own.domain, np.unique(own.slot, return_inverse=True)[1]

        def simulate(rng: np.random.Generator) -> Replicate:
            surveyed, errors, truth, effects = draw(rng)
            sample = self._surveyed(surveyed[at], errors[at], rng)
            return Replicate(sample, self._link.inverse(truth), effects)

        return simulate
