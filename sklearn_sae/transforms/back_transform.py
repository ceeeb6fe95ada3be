"""From estimates on the model's scale to means of y itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import FloatArray
from ..base import Adjustment
from ..base.capabilities import DescribesUnobserved, offered, require
from ..base.descriptions import Replicate, Simulator
from ..carriers.draws import Draws
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..exceptions import ApproximationWarning, SizeWarning, warn
from ..inputs.messages import name_domains
from ..inputs.parameters import check_choice
from ..models._common.capabilities import HasErrorShape
from ..models._common.error_shape import ERRORS, ErrorShape, errors_in_use
from ._calibration import calibrated_totals
from ._covariance import for_rows, pooled_variance, read_covariances
from ._expectations import Expectations

_ANY_SCALE = ("best", "none", "naive", None, "unit_sum")
_AREA_FORMS = ("area", "area_covariance")
_LOG_ONLY = (*_AREA_FORMS, "smearing", "twice_smeared", "rast", "model_calibration")
_ONE_VARIANCE = (*_AREA_FORMS, "twice_smeared", "model_calibration")


class BackTransform(Adjustment):
    """Turn estimates on a transformed scale into estimates of the mean of y.

    Undoing a log on a domain's mean gives a geometric mean, which is too small. By default each
    unobserved unit instead gets its conditional mean, ``exp(x'b + u + (s2u (1 - gamma) + s2e) /
    2)``, and observed units keep their values.

    Parameters
    ----------
    correction : str, default="best"
        What multiplies an unobserved unit's ``exp(x'b + u)``:

        - "best": as above.
        - "none" (or "naive", or None): nothing.
        - "unit_sum": ``exp((s2u + s2e) / 2)``; form (1a) of Priam and Shlomo (2011).
        - "smearing": the sample's mean of observed over naively predicted y.
        - "twice_smeared": smearing factors for both the unit error and the domain effect.
        - "rast": the sample's total of observed over its total of naively predicted y.

        Or another estimator:

        - "area": ``exp(estimate + (s2u + s2e) / 2)``; their form (2a).
        - "area_covariance": that, times ``exp(b'Cb / 2)`` with C the domain's covariance of the
          features; their form (2b).
        - "model_calibration": the weighted direct estimator of Chandra and Chambers (2011).

        Only the first three apply to a Box-Cox scale.
    covariance : dict or data frame, optional
        Each domain's covariance of the features, for a frame that has only their means: a matrix
        per label, or ``census.groupby(domain)[features].cov()``. Without it, the survey's own
        spread within domains is used, with a warning.
    errors : {"auto", "normal", "empirical"}, default="auto"
        The distribution of the unit errors in the "best" correction and in its bootstrap, as in
        ``EBP``. The residuals come from ``EBLUP`` or ``MixedEffectsRegressor``; after another
        model, "auto" means normal errors.

    Attributes
    ----------
    errors_ : {"normal", "empirical"}
        The kind that has the larger share in the distribution.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBLUP, BackTransform, LogTransform, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> best, naive = (
    ...     make_pipeline(LogTransform(), EBLUP(), BackTransform(correction)).fit(data.X, data.y)
    ...     for correction in ("best", "none")
    ... )
    >>> bool((naive.predict(data.frame) < best.predict(data.frame)).all())
    True
    """

    _released_behaviour = {"errors": "normal"}
    _shape: ErrorShape | None = None
    _is_shifted_amount = False

    def __init__(
        self, correction: str | None = "best", *, covariance: Any = None, errors: str = "auto"
    ) -> None:
        self.errors = errors
        self.correction = correction
        self.covariance = covariance

    def _check_params(self) -> None:
        check_choice("correction", self.correction, (*_ANY_SCALE, *_LOG_ONLY))
        check_choice("errors", self.errors, ERRORS)

    def _accept(self, sample: Sample) -> Sample:
        sample, model = super()._accept(sample), type(sample.model).__name__
        if sample.scale is None:
            raise ValueError(
                "BackTransform has nothing to undo: y is on its own scale here. It needs "
                "LogTransform or BoxCoxTransform before the model, and does not follow EBP."
            )
        require(
            sample.fitted_model,
            DescribesUnobserved,
            f"BackTransform needs a model of the units, which {model} does not have. Use "
            "EBLUP, or fit y on its own scale.",
        )
        if sample.scale.power != 0 and self.correction in _LOG_ONLY:
            raise ValueError(f"correction={self.correction!r} is for LogTransform only.")
        if self.correction == "model_calibration" and not sample.fitted_model._unit_level:
            raise ValueError(
                f"correction='model_calibration' weights the sampled units, and {model} has only "
                "direct estimates. Use correction='best'."
            )
        if self.errors == "empirical":
            if self.correction != "best":
                raise ValueError("errors='empirical' is for correction='best' only.")
            refusal = f"errors='empirical' needs residuals that {model} does not give. Use EBLUP."
            require(sample.fitted_model, HasErrorShape, refusal)
        self._is_shifted_amount = sample.is_shifted_amount
        self._covariances = (
            None if self.covariance is None else read_covariances(self.covariance, sample)
        )
        return sample

    def _fit(self, sample: Sample) -> None:
        model = offered(sample.fitted_model, HasErrorShape) if self.correction == "best" else None
        self._shape = None if model is None else model._unit_model().error_shape(self.errors)
        self.errors_ = errors_in_use(self._shape)

    def _upgrade(self, state: dict[str, Any], stored_format: int) -> None:
        super()._upgrade(state, stored_format)
        if state.pop("_reshaped", None) is not None:
            model = state["_sample"].fitted_model._unit_model()
            state["_shape"] = model.error_shape(state["_fitted_params"]["errors"])

    def _shape_for(self, estimates: Estimates) -> ErrorShape | None:
        """The distribution of the errors that suits these rows; None for normal ones."""
        rows = estimates.rows
        if self._shape is None or rows.sizes is None or rows.census is not None:
            return self._shape
        model = require(estimates.model, HasErrorShape)._unit_model()
        return model.error_shape(self.errors, in_bins=False)

    def _assumes_normal_errors(self) -> bool:
        return self.errors == "normal" and self.correction == "best"

    def _applies_to_clusters(self) -> bool:
        return self.correction not in (*_AREA_FORMS, "model_calibration")

    def _model_simulator(self, estimates: Estimates) -> Simulator | None:
        if (shape := self._shape_for(estimates)) is None:
            return None
        return require(estimates.model, HasErrorShape)._shaped_simulator(estimates.rows, shape)

    def _passed_on(self) -> Sample:
        return super()._passed_on().on_scale(None)

    def _expectations(self, estimates: Estimates) -> tuple[Expectations, FloatArray | None]:
        """The unobserved units, and each row's variance of x'b if it comes from no census."""
        rows, scale = estimates.rows, estimates.model._sample.scale
        assert scale is not None
        units = require(estimates.model, DescribesUnobserved)._unobserved(rows)
        shape = self._shape_for(estimates)
        if units.has_unit_variances and self.correction in _ONE_VARIANCE:
            raise ValueError(
                f"correction={self.correction!r} needs one unit variance for all units. Use "
                "correction='best', or fit the model without variance=."
            )
        if units.coef is None:
            return Expectations(units, rows, scale, np.zeros(len(units.row)), shape), None
        if self._covariances is None:
            variance = np.full(len(rows), pooled_variance(units.sample_fixed, self._sample))
        else:
            matrices = rows.memo("covariance", partial(for_rows, *self._covariances, rows.labels))
            variance = matrices @ units.coef @ units.coef
        # The mean of the unobserved units is known, so one of them alone has no spread.
        about_own_mean = variance * (1 - 1 / np.maximum(rows.unobserved, 1))
        return Expectations(units, rows, scale, about_own_mean[units.row], shape), variance

    def _adjust(self, estimates: Estimates) -> Estimates:
        expected, x_variance = self._expectations(estimates)
        rows, sample, scale = estimates.rows, self._sample, expected.scale
        guessed = x_variance is not None and self._covariances is None and x_variance.any()
        if guessed and self.correction != "area":
            warn(
                "The frame has only the features' means, so BackTransform takes their spread "
                "within domains from the survey. For each domain's own spread, use "
                "DomainFrame.from_units or pass covariance=.",
                ApproximationWarning,
            )
        if rows.frame is not None and rows.sizes is None and rows.unit_level:
            warn(
                "The frame has no sizes, so BackTransform takes each row for a single unit, which "
                "understates a domain's mean. Give the DomainFrame size=.",
                SizeWarning,
            )
        with np.errstate(over="ignore"):
            if self.correction in _AREA_FORMS:
                variance = expected.units.sigma2_u + expected.error_variance
                if self.correction == "area_covariance":
                    variance = variance + (
                        expected.fixed_variance if x_variance is None else x_variance
                    )
                movable = slope = scale.shifted_inverse(estimates.values + variance / 2)
                values = movable - scale.shift
            else:
                movable = self._rest_totals(estimates, expected) / rows.size
                seen = rows.seen_totals(sample, sample.original_y)
                values = movable + (seen - scale.shift * rows.unobserved) / rows.size
                rest_mean = np.abs(movable) * rows.size / np.where(movable, rows.unobserved, 1.0)
                slope = scale.slope(np.where(movable, rest_mean - scale.shift, values))
        lost = np.isfinite(estimates.values) & ~np.isfinite(values)
        if lost.any():
            raise ValueError(
                f"BackTransform overflows in {name_domains(rows.labels[lost])}."
                " Check the units of the frame's features, and that any benchmark target before "
                "this step is a total of the transformed y."
            )
        if self._is_shifted_amount and rows.unit_level:
            floor = np.maximum(rows.seen_totals(sample, sample.original_y), 0.0) / rows.size
            estimates = replace(estimates, bounds=(0.0, np.inf), floor=floor)
            values = np.maximum(values, floor)
        spread = None if estimates.spread is None else estimates.spread * slope
        return replace(
            estimates,
            values=values,
            scale=None,
            left_scale=scale,
            slope=slope,
            movable=movable,
            spread=spread,
        )

    def _rest_totals(self, estimates: Estimates, expected: Expectations) -> FloatArray:
        """Each row's predicted total of ``y + shift`` over its unobserved units."""
        rows, sample, units = estimates.rows, self._sample, expected.units
        # A benchmark on the model's scale moves all of a domain's unobserved units alike.
        moved = (estimates.values - estimates.model_values) * rows.size
        moved = (moved / np.where(rows.unobserved > 0, rows.unobserved, np.inf))[units.row]
        effect = units.effect + moved
        if self.correction == "best":
            return expected.totals(effect, units.effect_variance, units.sigma2_e)
        marginal = units.sigma2_u + units.sigma2_e
        if self.correction == "unit_sum":
            return expected.totals(effect, units.sigma2_u, units.sigma2_e)
        if self.correction not in _LOG_ONLY:
            return expected.totals(effect, 0.0)

        z, inverse = sample.original_y + expected.scale.shift, expected.scale.shifted_inverse
        if self.correction == "model_calibration":
            if np.ndim(marginal):
                raise ValueError(
                    "model_calibration needs one unit variance for all domains. For a cell model, "
                    "pass variances='common'."
                )
            means = inverse(units.sample_fixed + marginal / 2)
            return calibrated_totals(
                sample, rows, units, z, means, expected.totals(moved, marginal)
            )
        naive = inverse(units.sample_fixed + units.sample_effect)
        if self.correction == "twice_smeared":
            errors = _log_smearing(np.log(z / naive), sample.weights, np.atleast_1d(units.sigma2_e))
            by_domain = sample.sums(units.sample_effect) / sample.counts
            effect = effect + errors + _log_smearing(by_domain, None, units.effect_variance)
            return expected.totals(effect, 0.0)
        weights = np.ones(len(z)) if sample.weights is None else sample.weights
        weights = weights * naive if self.correction == "rast" else weights
        return expected.totals(effect, 0.0) * np.average(z / naive, weights=weights)

    def _truth_map(
        self, estimates: Estimates
    ) -> Callable[[np.random.Generator, Replicate], FloatArray]:
        draws = Draws(estimates.model._sample, estimates.rows)
        return partial(_true_means, self._expectations(estimates)[0], draws)


def _log_smearing(
    residuals: FloatArray, weights: FloatArray | None, variances: FloatArray
) -> FloatArray:
    """``log mean exp(r)``, with the residuals r centred and rescaled to each of the variances."""
    centred = residuals - np.average(residuals, weights=weights)
    sd, widest = np.sqrt(np.average(centred**2, weights=weights)), np.sqrt(np.nanmax(variances))
    if sd <= 1e-12 * widest or widest == 0:
        return variances / 2

    def at(scales: FloatArray) -> FloatArray:
        return np.log([np.average(np.exp(s * centred / sd), weights=weights) for s in scales])

    if len(variances) <= 40:
        return at(np.sqrt(variances))
    # Smooth in the scale, so interpolation is exact to rounding and spares a D x D table.
    return np.polynomial.Chebyshev.interpolate(at, 40, domain=(0, widest))(np.sqrt(variances))


def _true_means(
    expected: Expectations, draws: Draws, rng: np.random.Generator, replicate: Replicate
) -> FloatArray:
    """A bootstrap population's means of y.

    The unobserved units' total is drawn as one log-normal with its exact mean and variance. The
    MSE depends on no more than those, and no replicate has to visit the census.
    """
    rows, sample = expected.rows, replicate.sample
    assert replicate.effects is not None
    sigma2_e = expected.units.sigma2_e if replicate.sigma2_e is None else replicate.sigma2_e
    mean, variance = expected.totals_and_variances(replicate.effects, replicate.spread, sigma2_e)
    relative = variance / np.where(mean > 0, mean, 1) ** 2
    log_variance = np.log1p(relative)
    rest = mean * np.exp(np.sqrt(log_variance) * draws.per_row(rng) - log_variance / 2)
    seen = rows.seen_totals(sample, sample.original_y)
    return (seen + rest - expected.scale.shift * rows.unobserved) / rows.size
