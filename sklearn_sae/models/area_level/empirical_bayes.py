"""From unit records to shrunken domain estimates: an area-level model after a direct estimator."""

from dataclasses import replace
from typing import Any, NamedTuple, cast
from uuid import uuid4

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..._arrays import BoolArray, FloatArray
from ...base import Model
from ...base.capabilities import (
    CanBeSimulated,
    CanBeSimulatedInBatches,
    analytic_error_of,
    offered,
    require,
)
from ...base.descriptions import AnalyticError, BatchSimulator, Replicate, Simulator
from ...base.quantity import Bounds
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows, own_rows
from ...carriers.sample import Sample
from ...exceptions import LabelWarning, collect_warnings, warn
from ...inputs.features import Features
from ...inputs.messages import name_domains
from ...inputs.parameters import check_choice, check_flag
from .._common.summary import Summary, summarise
from ..design_based._base import DesignBasedModel
from ._amounts import GammaErrors, LevelVariance, largest_share, with_dispersion
from ._area_fit import fit_to_direct, with_size_feature
from ._base import AreaLevelModel
from ._direct_estimates import DirectEstimates
from .fay_herriot import FayHerriot

# The key under which a bootstrap replicate's sample carries its refitted stage.
_DRAWN = "drawn_stage"


class _Stage(NamedTuple):
    """The area model fitted for one frame, the rows as it sees them, and their factor.

    That is N for totals, ``V ** -0.5`` at the regression for a skewed amount, and else 1.
    """

    model: AreaLevelModel
    rows: Rows
    factor: FloatArray
    level_variance: LevelVariance | None = None


class EmpiricalBayes(Model):
    """Shrink the estimates of ``Direct`` or ``GREG`` with an area-level model.

    The area model's features are the domains' population means, which come with the frame. So it
    is fitted when predicting, to the frame's sampled domains: predict for all domains at once,
    and select afterwards.

    Parameters
    ----------
    area_model : estimator, optional
        Any area-level model of one survey. By default, ``FayHerriot(method="bayes")``, or for a
        proportion ``CountEBP("binomial")``. Those two are told the domains' sizes, since the true
        mean of a small domain varies more. Where small domains were sampled at far higher rates
        than large ones, the default also gets the feature ``log_size``, unless ``features`` is set.
    on : {"mean", "total"}, default="mean"
        Regress means on the features' means, or totals on their totals as Chaudhuri, Adhikary and
        Seal (1997) do. Predictions are means either way.
    smooth_variances : "auto" or bool, default="auto"
        "auto" replaces the noisy sampling variances by a function of each domain's sample size
        and size, and gives proportions effective sample sizes instead. True smooths the variances
        alone. False keeps them, and predicts only those that the sample cannot give, unless the
        area model has ``zero_variance="unsampled"``. With True, False or ``on="total"``, the
        default area model is ``FayHerriot("reml")``. "auto" means False with ``on="total"``, or
        where the area model names a published fit, as ``FayHerriot("reml")`` does.
    features : list of str, optional
        Numeric columns of the frame to use as features, instead of those of the survey's X.
    scale : {"auto", "identity"}, default="auto"
        "auto" keeps every figure of a y that is never negative at or above what its respondents
        reported, and a ratio of a part to its whole within 0 and 1. For a skewed amount, the
        default model's variances then grow with the level, as far as the data show, and its limits
        are those of a gamma distribution. "identity" does none of that, and nor does "auto" where
        ``smooth_variances`` is or means True or False.

    Attributes
    ----------
    domains_ : Index
        The sampled domains.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import Direct, EmpiricalBayes, datasets
    >>> data = datasets.make_nested_error(random_state=0)
    >>> model = make_pipeline(Direct(), EmpiricalBayes()).fit(data.X, data.y)
    >>> len(model.predict(data.frame)) == len(data.frame.domains)
    True
    >>> model[-1].fit_area_model(data.frame)
    FayHerriot(method='bayes')
    """

    _reads_features = False
    _keeps_census = True  # as the domains' means
    _is_proportion = False
    _range = (-np.inf, np.inf)  # of an amount or a rate, under scale="auto"
    _released_behaviour = {"scale": "identity"}
    scale: str = "identity"  # for a step that was stored before it had this parameter

    def __init__(
        self,
        area_model: Any = None,
        *,
        on: str = "mean",
        smooth_variances: bool | str = "auto",
        features: list[str] | None = None,
        scale: str = "auto",
    ) -> None:
        self.area_model = area_model
        self.on = on
        self.smooth_variances = smooth_variances
        self.features = features
        self.scale = scale

    def fit_area_model(self, frame: Any) -> Any:
        """The area model as fitted for a frame, to read its parameters or its ``summary()``.

        Parameters
        ----------
        frame : DomainFrame or data frame with a column ``N``

        Returns
        -------
        estimator
            For a skewed amount, its rows are divided by their relative standard deviations, and
            its first feature, ``intercept``, stands for the intercept.
        """
        check_is_fitted(self)
        return self._stage(self._direct._rows(frame, None, None)).model

    def summary(self, frame: Any = None) -> Summary:
        """The survey's counts and, given a frame, the area model's coefficients and variances.

        Parameters
        ----------
        frame : DomainFrame or data frame with a column ``N``, optional
            The area model's features come from it, so without one there are no coefficients.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.

        Examples
        --------
        >>> from sklearn_sae import Direct, EmpiricalBayes, datasets, make_pipeline
        >>> data = datasets.make_nested_error(random_state=0)
        >>> model = make_pipeline(Direct(), EmpiricalBayes()).fit(data.X, data.y)
        >>> model[-1].summary(data.frame).title
        'EmpiricalBayes with FayHerriot by Bayes'
        """
        check_is_fitted(self)
        name, counts = "EmpiricalBayes", {"units": len(self._sample), "domains": len(self.domains_)}
        if frame is None:
            return summarise(name, [], np.empty(0), np.empty(0), counts)
        own: Summary = self.fit_area_model(frame).summary()
        statistics = pd.Series(counts | own.statistics.to_dict(), dtype=object)
        return replace(own, title=f"{name} with {own.title}", statistics=statistics)

    def _check_params(self) -> None:
        check_choice("on", self.on, ("mean", "total"))
        check_choice("scale", self.scale, ("auto", "identity"))
        if not isinstance(self.smooth_variances, str) or self.smooth_variances != "auto":
            check_flag("smooth_variances", self.smooth_variances)
        if self.area_model is not None:
            if (
                not isinstance(self.area_model, AreaLevelModel)
                or not self.area_model._has_one_period
            ):
                raise ValueError(
                    "area_model must be an area-level model of one survey, such as FayHerriot()."
                )
            self.area_model._check_params()
        names = self.features
        if names is not None and (
            not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names)
        ):
            raise ValueError("features must be a list of the names of the frame's columns.")

    def _accept(self, sample: Sample) -> Sample:
        direct = sample.model
        if not isinstance(direct, DesignBasedModel) or sample.steps[-1] is not direct:
            raise ValueError(
                "EmpiricalBayes must come straight after Direct or GREG in a pipeline, as in "
                "make_pipeline(Direct(), EmpiricalBayes())."
            )
        if sample.scale is not None:
            raise ValueError(
                "EmpiricalBayes works on y's own scale. Drop the transform; to model the log of "
                "the domain means, pass FayHerriot(scale='log')."
            )
        if direct._outputs() is not None:
            raise ValueError("EmpiricalBayes shrinks one indicator. Fit a chain for each.")
        if self.on == "total" and not direct._is_additive():
            raise ValueError(
                "A quantile, a ratio or an inequality index has no total: use on='mean'."
            )
        if not np.array_equal(sample.weights, direct._sample.weights):  # type: ignore[arg-type]
            raise ValueError(f"Pass sample_weight to {type(direct).__name__}, which uses it.")
        self.domains_, self._fit_id = sample.domains, uuid4().int
        return sample

    def _upgrade(self, state: dict[str, Any], stored_format: int) -> None:
        super()._upgrade(state, stored_format)
        if stored_format == 1 and "_sample" in state:  # which left the direct step out of the chain
            direct = state["_direct"]
            steps = (*direct._sample.steps, direct)
            state["_sample"] = replace(state["_sample"], steps=steps, model=direct)

    def _fit(self, sample: Sample) -> None:
        assert isinstance(sample.model, DesignBasedModel)
        self._direct: DesignBasedModel = sample.model
        self._stage_key = uuid4().int
        values = self._survey_values(sample)
        self._is_proportion = self._is_additive() and bool(((values == 0) | (values == 1)).all())
        self._range, whole = (-np.inf, np.inf), self._direct._sample.extras.get("denominator")
        if self.scale == "identity" or not self._is_automatic() or self._is_proportion:
            return
        if values.min() >= 0 and (whole is None or whole.min() >= 0):
            is_rate = whole is not None and bool((values <= whole).all())
            self._range = 0.0, 1.0 if is_rate else np.inf
            # Cases out of a count are binomial. A part of an amount is itself an amount.
            self._is_proportion = is_rate and not (np.r_[values, whole] % 1).any()

    def _rows(self, X: Any, groups: Any, N: Any) -> Rows:
        if not isinstance(X, Estimates):
            raise ValueError("EmpiricalBayes shrinks direct estimates: predict with the pipeline.")
        if X.model._fit_id != self._direct._fit_id:
            raise ValueError("The step before EmpiricalBayes was fitted again. Fit the pipeline.")
        return X.rows

    def _template(self) -> Any:
        if self.area_model is not None:
            return clone(self.area_model)
        return FayHerriot("bayes" if self._is_automatic() else "reml")

    def _is_automatic(self) -> bool:
        """Whether no parameter asks for a published method, as released in 0.1.0."""
        is_published = self.area_model is not None and self.area_model._names_a_formula()
        return self.smooth_variances == "auto" and self.on == "mean" and not is_published

    def _features(self, rows: Rows) -> tuple[FloatArray, list[str]]:
        """The area model's features for each row, and their names."""
        features = rows.features
        if self.features is not None:
            if rows.frame is None:
                raise ValueError("With features=, EmpiricalBayes needs a DomainFrame.")
            features = Features(tuple(self.features), len(self.features))
        elif features is not None and features.levels and features.first_level is None:
            features = features.with_indicators(self._template().fit_intercept)
            if rows.table is self._sample.X:
                return features.expand(rows.X), features.matrix_names
        if features is not rows.features:
            rows = replace(rows, features=features, _memo={})
        return rows.X, [] if features is None else features.matrix_names

    def _survey_domains(self) -> tuple[Rows, FloatArray, list[str]]:
        """Where there is no frame, the survey's own weighted means stand in for one."""
        sample, name = self._sample, type(self).__name__
        X, names = self._features(own_rows(sample, name, True))
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        means = np.empty((len(sample.domains), X.shape[1]))
        for j, column in enumerate(X.T):
            means[:, j] = sample.sums(weights * column) / sample.sums(weights)
        codes = np.arange(len(means))
        rows = Rows(
            codes, sample.domains, sample.counts, None, means, None, name, _memo={"X": means}
        )
        return rows, means, names

    def _stage(self, rows: Rows) -> _Stage:
        if rows.regions is not None:
            raise ValueError(
                "A region's quantile, ratio or inequality index does not follow from its domains'. "
                "Fit the chain with the regions as domains, instead of by=."
            )
        if _DRAWN in self._sample.extras:
            return self._sample.extras[_DRAWN]
        return rows.memo(self._stage_key, lambda: self._fit_stage(rows))

    def _fit_stage(self, rows: Rows) -> _Stage:
        if self.on == "total" and rows.sizes is None:
            raise ValueError("on='total' needs a frame with the domains' sizes.")
        factor = rows.size if self.on == "total" else np.ones(len(rows))
        X, names = self._features(rows)
        X, is_default = X * factor[:, None], self.area_model is None and self._is_automatic()
        if is_default and self.features is None:
            X, names = with_size_feature(X, names, rows)
        if rows.frame is None:
            (domains, means, _), scale = self._survey_domains(), np.ones(len(self.domains_))
        else:
            domains, means, scale = rows, X, factor
            self._warn_of_absent_domains(rows)
        direct = DirectEstimates.of(self._direct, domains)
        smoothing = "auto" if self._is_automatic() else self.smooth_variances not in ("auto", False)
        model = None if is_default else self._template()
        table, variance = pd.DataFrame(means, columns=names), None
        model = fit_to_direct(model, direct, table, scale, smoothing, self._is_proportion)
        if is_default and (most := self._largest_share(model)):
            assert isinstance(model, FayHerriot)
            level, of_rows = (model.intercept_ + each @ model.coef_ for each in (means, X))
            direct = with_dispersion(direct)
            variance = LevelVariance.fit(direct, level, most)
            by_level, factor = variance(level) ** -0.5, variance(of_rows) ** -0.5
            table.insert(0, "intercept", 1.0, allow_duplicates=True)
            X = np.column_stack([factor, X * factor[:, None]])
            with collect_warnings():  # the first fit has given them
                model = FayHerriot("bayes", fit_intercept=False)
                table, direct = table.mul(by_level, axis=0), direct.times(by_level)
                model = fit_to_direct(model, direct, table, scale, smoothing, False)
        codes = model.domains_.get_indexer(rows.labels)
        changes = {"codes": codes, "n": (codes >= 0) * 1.0, "unit_level": False}
        return _Stage(model, replace(rows, **changes, _memo={"X": X}), factor, variance)

    def _largest_share(self, model: AreaLevelModel) -> float:
        """How far the variances of the default model may follow the level: 0 for not at all."""
        is_amount = self._range[0] == 0 and self._direct._bounds()[1] == np.inf
        # With few domains the default is no Bayes fit, and too few to show a variance function.
        if not is_amount or self._is_proportion or vars(model).get("method") != "bayes":
            return 0.0
        return largest_share(self._survey_values(self._sample))

    def _floor(self, rows: Rows) -> FloatArray | None:
        """What the respondents alone reported of an amount, as a part of each row's mean."""
        if self._range[0] != 0:
            return None
        seen = rows.seen_totals(self._sample, self._survey_values(self._sample))
        return seen / rows.size * self._is_additive()

    def _possible(self, rows: Rows, values: FloatArray) -> FloatArray:
        """The nearest values that the survey allows."""
        floor, values = self._floor(rows), np.clip(values, *self._bounds())
        return self._keep_known(rows, values if floor is None else np.maximum(values, floor))

    def _true_values(self, rows: Rows, drawn: FloatArray) -> FloatArray:
        return self._possible(rows, drawn) if self._range[0] == 0 else self._keep_known(rows, drawn)

    def _estimate(self, rows: Rows, with_spread: bool = False) -> Estimates:
        return replace(super()._estimate(rows, with_spread), floor=self._floor(rows))

    def _gamma_errors(self, rows: Rows) -> GammaErrors | None:
        """For a skewed amount, on the scale of the area model."""
        model, area_rows, factor, variance = self._stage(rows)
        floor = self._floor(rows)
        if variance is None or floor is None:
            return None
        centre, error = model._predict(area_rows), analytic_error_of(model, area_rows)
        assert error is not None
        stretch = np.maximum(np.sqrt(variance(np.maximum(centre / factor, floor))) * factor, 1.0)
        return GammaErrors(centre, error, stretch, floor * factor)

    def _warn_of_absent_domains(self, rows: Rows) -> None:
        absent = self.domains_.delete(rows.codes[rows.in_sample])
        if len(absent):
            warn(
                f"The frame lacks {name_domains(absent)} of the survey, so the area model is "
                "fitted without them. Predict for all domains, and select afterwards.",
                LabelWarning,
            )

    def _survey_values(self, sample: Sample) -> FloatArray:
        return self._direct._survey_values(sample)

    def _is_additive(self) -> bool:
        return self._direct._is_additive()

    def _has_total(self) -> bool | BoolArray:
        return self._direct._has_total()

    def _bounds(self) -> Bounds:
        lowest, highest = self._template()._scale().bounds
        if not self._is_automatic():
            return lowest, highest if self.on == "mean" else np.inf
        own = (0.0, 1.0) if self._is_proportion else self._direct._bounds()
        low, high = self._range
        return max(lowest, low, float(own[0])), min(highest, high, float(own[1]))

    def _predict(self, rows: Rows) -> FloatArray:
        if not self._sample.labelled:  # one domain has nothing to be shrunk towards
            return self._direct._predict(rows)
        stage = self._stage(rows)
        return self._possible(rows, stage.model._predict(stage.rows) / stage.factor)

    def _is_known(self, rows: Rows) -> BoolArray:
        """Which domains the survey has whole. The published methods shrink even those."""
        applies = rows.sizes is not None and self._is_automatic() and self._is_additive()
        return (rows.n == rows.size) & applies

    def _keep_known(self, rows: Rows, values: FloatArray) -> FloatArray:
        known, sample = self._is_known(rows), self._sample
        if not known.any():
            return values
        means = sample.sums(self._survey_values(sample)) / sample.counts
        return np.where(known, rows.take(means), values)

    def _coverage(self, rows: Rows) -> tuple[FloatArray, BoolArray]:
        return rows.n, self._stage(rows).rows.in_sample

    def _direct_variance(self, rows: Rows) -> FloatArray:
        stage = self._stage(rows)
        return stage.model._direct_variance(stage.rows) / stage.factor**2

    def _analytic_error(self, rows: Rows) -> AnalyticError | None:
        if rows.frame is None:
            raise ValueError("EmpiricalBayes has an MSE for domains only: pass a DomainFrame.")
        (model, area_rows, factor, _), gamma = self._stage(rows), self._gamma_errors(rows)
        error = analytic_error_of(model, area_rows) if gamma is None else gamma.error()
        if error is None:
            return None

        def interval(multiplier: float | FloatArray) -> tuple[FloatArray, FloatArray]:
            assert error.interval is not None
            lower, upper = error.interval(multiplier)
            return self._keep_known(rows, lower / factor), self._keep_known(rows, upper / factor)

        divisor = np.where(self._is_known(rows), np.inf, factor)
        loadings = None if error.loadings is None else error.loadings / divisor[:, None]
        return AnalyticError(
            error.diagonal / divisor**2, loadings, error.dof, error.interval and interval
        )

    def _survey_means(self, sample: Sample, rows: Rows) -> tuple[FloatArray, FloatArray]:
        means, weights = super()._survey_means(sample, rows)
        if _DRAWN in sample.extras:
            model, area_rows, factor, _ = sample.extras[_DRAWN]
            direct = area_rows.take(model._survey_means(model._sample, area_rows)[0]) / factor
            means[rows.codes[area_rows.in_sample]] = direct[area_rows.in_sample]
        return means, weights

    def _simulator(self, rows: Rows) -> Simulator:
        """The area model's bootstrap, for a chain that cannot take replicates in batches."""
        model, area_rows, factor, _ = self._stage(rows)
        simulate_areas, sample = require(model, CanBeSimulated)._simulator(area_rows), self._sample

        def simulate(rng: np.random.Generator) -> Replicate:
            drawn = simulate_areas(rng)
            extras = {
                **sample.extras,
                _DRAWN: _Stage(model._refit(drawn.sample), area_rows, factor),
            }
            truth = self._true_values(rows, drawn.truth / factor)
            return Replicate(replace(sample, extras=extras), truth, None)

        return simulate

    def _spread(self, rows: Rows) -> FloatArray | None:
        model, area_rows, factor, _ = self._stage(rows)
        spread = model._spread(area_rows)
        return None if spread is None else spread / factor

    def _batch_simulator(self, rows: Rows) -> BatchSimulator | None:
        """The area model's bootstrap, which holds the sampling variances fixed."""
        (model, area_rows, factor, _), gamma = self._stage(rows), self._gamma_errors(rows)
        batched = offered(model, CanBeSimulatedInBatches)
        simulate_areas = None if batched is None else batched._batch_simulator(area_rows)
        if simulate_areas is None:
            return None
        means, fitted = self._survey_means(self._sample, rows)[0], area_rows.in_sample

        def simulate(rng: np.random.Generator, count: int) -> Estimates:
            drawn = simulate_areas(rng, count)
            assert drawn.truth is not None
            survey_means = None  # where the truth is drawn given this survey
            if drawn.survey_means is not None:
                survey_means = np.tile(means, (count, 1))
                direct = area_rows.take(drawn.survey_means) / factor
                survey_means[:, rows.codes[fitted]] = direct[:, fitted]
            values = self._possible(rows, drawn.values / factor)
            truth = drawn.truth if gamma is None else gamma.from_normal(drawn.truth)
            return Estimates(
                values=values,
                model_values=values,
                rows=replace(
                    rows,
                    _memo=rows._memo
                    | {
                        self._stage_key: _Stage(
                            cast(AreaLevelModel, drawn.model), area_rows, factor
                        )
                    },
                ),
                model=self,
                steps=(*self._sample.steps, self),
                bounds=self._bounds(),
                spread=None if drawn.spread is None else drawn.spread / factor,
                survey_means=survey_means,
                truth=self._true_values(rows, truth / factor),
            )

        return simulate

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags
