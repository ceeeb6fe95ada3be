"""The empirical best predictor of poverty and inequality indicators."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..._arrays import FloatArray
from ...base.descriptions import Replicate, Simulator
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...frames.regions import Regions
from ...indicators.definitions import Average, Mean, Quantile, read_indicators
from ...indicators.lines import PovertyLine, at_each_line
from ...inputs.parameters import check_choice, check_flag
from ...parallel import seed_sequence
from .._census.linked import LinkedCensus, warn_if_weights_differ
from .._common.error_shape import ERRORS, ErrorShape, errors_in_use
from .._nested_error.model import NestedErrorModel
from ._indicator_moments import rough_error
from ._populations import IndicatorSimulator
from ._prediction import IndicatorModel


class EBP(NestedErrorModel):
    """Empirical best predictor of poverty and inequality (Molina and Rao 2010).

    Fits the nested-error model, usually after a transform of y, and predicts each domain's
    indicator by its expectation over the census given the survey. Results are on y's own scale, so
    no ``BackTransform`` follows. Means and poverty measures are computed exactly; the other
    indicators by Monte Carlo.

    Parameters
    ----------
    indicator : str, function, list or dict, default="mean"
        "mean", "head_count", "poverty_gap", "poverty_severity", "median", a percentile such as
        "quantile_10", "gini" or "quintile_share". A function gets a domain's y in ascending order,
        and also ``weights`` and ``threshold`` if it has parameters of those names. A list, or a
        dict by name, gives several in one pass: ``predict`` then has a column for each.
    threshold : float, str, function, list or dict, optional
        The poverty line, on y's own scale. Units strictly below it are poor. By default,
        ``median_share`` times the survey's weighted median. A name is that of a column of X and of
        the census with each unit's own line, which is no feature. A function gets the survey's y
        and weights, and the error of its result counts in the MSE. A list of numbers, or a dict by
        name, gives each poverty measure at each line, as in "head_count_200".
    median_share : float, list or dict, default=0.6
        Sets the relative line, whose own error then counts in the MSE.
    keep_observed : bool, default=True
        A sampled unit counts with its own y, in place of a census unit with the same domain and
        features. Where there is none, or with False, every census unit is predicted (census EB).
    n_draws : int, default=50
        Simulated populations, for indicators with no closed form.
    method : {"reml", "ml", "moments"}, default="reml"
        How the two variances are estimated.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    use_weights : bool, default=True
        With survey weights, this is the pseudo-EBP of Guadarrama, Molina and Rao (2018). False
        fits the model without them; a relative line and later steps still use them.
    random_state : int, NumPy generator or None, default=0
        Seeds the Monte Carlo. A fitted model always predicts the same.
    cluster_effects, variance, variance_only, variance_floor
        As in ``EBLUP``.
    errors : {"auto", "normal", "empirical"}, default="auto"
        The distribution of the unit errors, which decides a head count. "empirical" takes that of
        the residuals, in up to five bins of the fitted value, and matches the survey's quantiles.
        "auto" moves from normal errors to those as the evidence against normal ones grows.
    shortcuts : bool, default=True
        In large domains and regions, and in the bootstrap, find quantiles and inequality from
        representative units, and Box-Cox expectations from tables. False simulates every unit.

    Attributes
    ----------
    threshold_ : float or ndarray of shape (n_samples,)
        The (first) poverty line, or each survey row's; NaN if no indicator needs one.
    errors_ : {"normal", "empirical"}
        The kind that has the larger share in the distribution.
    coef_, intercept_, sigma2_u_, sigma2_e_, domains_, random_effects_, shrinkage_
        As in ``EBLUP``, on the transformed scale.
    sigma2_cluster_, clusters_, cluster_effects_, variance_features_, variance_coef_
        Likewise.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBP, LogTransform, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> model = make_pipeline(LogTransform(), EBP(["head_count", "gini"])).fit(data.X, data.y)
    >>> model.predict(data.frame).shape
    (30, 2)
    """

    _takes_census_weights = True
    _leaves_scale = True
    _keeps_census = True
    _released_behaviour = {
        **NestedErrorModel._released_behaviour,
        "errors": "normal",
        "shortcuts": False,
    }
    _shape: ErrorShape | None = None
    _is_shifted_amount = False
    _line_column: int | None = None

    def __init__(
        self,
        indicator: Any = "mean",
        threshold: Any = None,
        *,
        median_share: float = 0.6,
        keep_observed: bool = True,
        n_draws: int = 50,
        method: str = "reml",
        fit_intercept: bool = True,
        use_weights: bool = True,
        random_state: Any = 0,
        cluster_effects: bool = True,
        variance: Any = None,
        variance_only: Any = None,
        variance_floor: bool = True,
        errors: str = "auto",
        shortcuts: bool = True,
    ) -> None:
        self.shortcuts = shortcuts
        self.cluster_effects = cluster_effects
        self.variance = variance
        self.variance_only = variance_only
        self.variance_floor = variance_floor
        self.errors = errors
        self.indicator = indicator
        self.threshold = threshold
        self.median_share = median_share
        self.keep_observed = keep_observed
        self.n_draws = n_draws
        self.method = method
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights
        self.random_state = random_state

    def _check_params(self) -> None:
        super()._check_params()
        check_flag("keep_observed", self.keep_observed)
        check_flag("shortcuts", self.shortcuts)
        check_choice("errors", self.errors, ERRORS)
        if not isinstance(self.n_draws, Integral) or self.n_draws < 1:
            raise ValueError(f"n_draws must be a whole number from 1 up, not {self.n_draws!r}.")

    def _accept(self, sample: Sample) -> Sample:
        asked = read_indicators(self.indicator)
        self._indicators, lines = at_each_line(asked, self.threshold, self.median_share)
        self._is_several = isinstance(self.indicator, list | tuple | Mapping)
        self._is_several |= self._indicators.keys() != asked.keys()
        self._line = lines[0]
        for line in lines[1:]:
            line.of_survey(sample)  # checks it against y
        self._seed = int(seed_sequence(self.random_state).generate_state(1)[0])
        self._is_shifted_amount = sample.is_shifted_amount
        column, self._line_column = self._line.column, None
        if column is None:
            return super()._accept(sample)
        if any(
            each.needs_line and not isinstance(each, Average) for each in self._indicators.values()
        ):
            raise ValueError("A function of y takes one poverty line, not one per unit.")
        # The column stays among the features, with no coefficient, so that a census is read for it.
        sample = super()._accept(replace(sample, extras=self._line.take_column(sample).extras))
        self._line_column = sample.feature_names.index(column)
        others = np.arange(sample.X.shape[1]) != self._line_column
        self._in_mean = others if self._in_mean is None else others & self._in_mean
        return sample

    def _upgrade(self, state: dict[str, Any], stored_format: int) -> None:
        super()._upgrade(state, stored_format)
        if stored_format == 1 and "_indicators" in state:
            indicators = state["_indicators"].values()
            line = state["threshold"] if state["_needs_line"] else None
            state["_line"] = PovertyLine(line, state["median_share"], indicators)

    def _restore(self, state: dict[str, Any]) -> None:
        state.pop("_calibration", None)
        had_shape = state.pop("_reshaped", None) is not None
        super()._restore(state)
        if had_shape:  # format 2 held a second model for it
            self._shape = self._unit_model().error_shape(self._as_fitted().errors)

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        self.threshold_ = self._line.of_survey(sample)
        self._shape = self._unit_model().error_shape(self.errors)
        self.errors_ = errors_in_use(self._shape)

    def _assumes_normal_errors(self) -> bool:
        return self.errors == "normal" and not self._is_linear()

    def _is_linear(self) -> bool:
        """Whether only the mean of y itself is wanted, for which a frame of means will do."""
        is_mean = all(isinstance(each, Mean) for each in self._indicators.values())
        return is_mean and self._sample.scale is None

    def _model(self, rows: Rows) -> IndicatorModel:
        if rows.sizes is None and not self._is_additive():
            raise ValueError(
                "A quantile, an inequality index or a function describes a whole domain, but "
                "these rows are single units. Pass DomainFrame.from_units(census, domain=...)."
            )
        census = LinkedCensus.of(self._sample, rows, self.keep_observed, self._is_linear())
        has_units = rows.sizes is None or rows.census is not None or not self._is_linear()
        return IndicatorModel(
            replace(self._unit_model(), shape=self._shape if has_units else None),
            self._fixed,
            census,
            self._indicators,
            self._line_column,
            self.shortcuts,
        )

    def _shaped(self, per_indicator: Any) -> Any:
        return per_indicator if self._is_several else per_indicator[0]

    def _column(self, per_indicator: list[Any]) -> Any:
        return np.array(per_indicator)[:, None] if self._is_several else per_indicator[0]

    def _predict(self, rows: Rows) -> FloatArray:
        if self._line.is_estimated:
            warn_if_weights_differ(self._sample, rows, "the median that sets the poverty line")
        if self._sample.is_simulated:
            return self._expected(rows)
        # Asked for again with the spread, by the checks and by the bootstrap.
        return rows.memo(
            ("EBP", self._fit_id, id(self._state)), lambda: self._expected(rows)
        ).copy()

    def _expected(self, rows: Rows) -> FloatArray:
        options = self.threshold_, self.n_draws, self._seed, self._sample.is_simulated
        return np.clip(self._shaped(self._model(rows).predict(*options)), *self._bounds())

    def _estimate(self, rows: Rows, with_spread: bool = False) -> Estimates:
        estimates = super()._estimate(rows)
        if not with_spread:
            return estimates
        error, y = self._rough_error(rows), self._sample.y
        if rows.regions is not None:
            regions = Regions(rows.regions)
            error = np.sqrt(regions.sum((error * rows.mass) ** 2)) / regions.sum(rows.mass)
        sd = np.sqrt(max(y.var() - self.sigma2_u_, self._sigma2_e))
        pairs = zip(self._indicators.values(), np.atleast_2d(estimates.values), strict=True)
        spread = [
            rough_error(each, values, error, sd, self._sample.scale) for each, values in pairs
        ]
        return replace(estimates, spread=self._shaped(np.array(spread)))

    def _simulator(self, rows: Rows) -> Simulator:
        variances, estimates = self._variance_draw(), partial(self._predict, rows)
        simulate = IndicatorSimulator(
            self._model(rows), variances, self.threshold_, self._line, estimates, self.n_draws
        )

        def draw(rng: np.random.Generator) -> Replicate:
            replicate = simulate(rng)
            return replicate._replace(truth=self._shaped(replicate.truth))

        return draw

    def _outputs(self) -> list[str] | None:
        return list(self._indicators) if self._is_several else None

    def _bounds(self) -> Any:
        bounds = [
            (0.0, np.inf)
            if self._is_shifted_amount and isinstance(each, Mean | Quantile)
            else each.bounds
            for each in self._indicators.values()
        ]
        return tuple(self._column(list(ends)) for ends in zip(*bounds, strict=True))

    def _is_additive(self) -> bool:
        return bool(np.all(self._has_total()))

    def _indicator_and_line(self) -> tuple[Any, Any]:
        asked = self._indicators if self._is_several else self.indicator
        return asked, self.threshold_ if self._line.is_needed else None

    def _has_total(self) -> Any:
        return self._column([isinstance(each, Average) for each in self._indicators.values()])

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        warn_if_weights_differ(sample, rows, "the benchmark's default target")
        return super()._survey_means(sample, rows)

    def _survey_values(self, sample: Sample) -> FloatArray:
        average, *others = self._indicators.values()
        if others or not isinstance(average, Average):
            raise ValueError("This needs one indicator that is a mean over units.")
        return average.of_units(sample.original_y, self.threshold_)

    def _survey_averages(self) -> dict[str, FloatArray]:
        y, pairs = self._sample.original_y, self._indicators.items()
        return {
            n: each.of_units(y, self.threshold_) for n, each in pairs if isinstance(each, Average)
        }
