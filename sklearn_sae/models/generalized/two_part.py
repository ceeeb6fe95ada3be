"""Amounts of which many are zero."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..._arrays import BoolArray, FloatArray
from ...base import Predictor as Estimator
from ...base import Step, run_chain
from ...base.chain import split_chain
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import collect_warnings
from ...inputs.labels import match
from ...inputs.messages import name_rows
from ...inputs.tables import take_rows
from ...predictive.outcomes import Hurdle
from ...predictive.predictor import Effect
from ...predictive.units import Units
from .._common.chain_summary import summarise_chain
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary
from ._base import PosteriorModel
from ._weights import take_all
from .effects import Smooth, read_effects
from .glmm import GLMM

# A feature with fewer values than this is taken as straight.
_VALUES_FOR_A_CURVE = 5


def _leaves(model: Any) -> list[Any]:
    if isinstance(model, Pipeline):
        return [leaf for _, step in model.steps for leaf in _leaves(step)]
    return [] if model is None or isinstance(model, str) else [model]


def _own_glmm(model: Any) -> GLMM | None:
    """The model, or the end of a chain that only prepares its features, if that is a GLMM."""
    steps = [leaf for leaf in _leaves(model) if isinstance(leaf, Step)]
    return steps[0] if len(steps) == 1 and isinstance(steps[0], GLMM) else None


@dataclass(frozen=True, eq=False)
class _UnitMeans:
    """Any fitted chain's predictions for units."""

    steps: tuple[Step, ...]

    def __call__(self, units: Units, labels: Any) -> FloatArray:
        model = split_chain(self.steps)[0]
        sample, distinct = model._sample, labels.unique()
        codes = np.zeros(len(labels), dtype=np.int64)
        if sample.labelled:
            codes = match(sample.domains, distinct)[distinct.get_indexer(labels)]
        n, owner = np.where(codes >= 0, sample.counts[codes], 0.0), type(model).__name__
        with collect_warnings():
            rows = Rows(codes, labels, n, None, units.table, sample.features, owner)
            return run_chain(self.steps, rows).values


class TwoPart(PosteriorModel):
    """Amounts with zeros: the chance of a positive y, times its mean where it is positive.

    This is the model of Pfeffermann, Terryn and Moura (2008) and of Chandra and Sud (2012). A
    domain's estimate keeps its observed units, and adds that product for all the others. A draw of
    its true value is a number of positive units and then their sum, so no limit is negative.

    By default both parts are a ``GLMM`` in which every numeric feature may curve. The amount has a
    log link, and a variance that is an estimated power of the mean. It is scaled so that the
    survey's fitted total is its observed one.

    Parameters
    ----------
    amount : estimator or pipeline, optional
        The model of the positive values. It must predict y on its own scale.
    occurrence : estimator or pipeline, optional
        The model of ``y > 0``. For a part that is no ``GLMM``, the error is measured against true
        values that are drawn from the default part.
    effects : list, default=()
        As in ``GLMM``, for the default parts.
    keep_observed, use_weights, cluster_effects : bool, default=True
        As in ``GLMM``.

    Attributes
    ----------
    amount_, occurrence_ : estimators
        The fitted parts.
    scale_ : float
        What multiplies the default amount's mean; 1 for another.
    converged_ : bool
    domains_ : pandas.Index

    Examples
    --------
    >>> from sklearn_sae import TwoPart, datasets, estimate
    >>> firms = datasets.make_business_survey(random_state=0)
    >>> exports = firms.y * (firms.y > firms.y.median())
    >>> table = estimate(TwoPart().fit(firms.X, exports), firms.frame, random_state=0)
    >>> bool((table["lower"] >= 0).all())
    True
    """

    def __init__(
        self,
        amount: Any = None,
        occurrence: Any = None,
        *,
        effects: Any = (),
        keep_observed: bool = True,
        use_weights: bool = True,
        cluster_effects: bool = True,
    ) -> None:
        self.amount = amount
        self.occurrence = occurrence
        self.effects = effects
        self.keep_observed = keep_observed
        self.use_weights = use_weights
        self.cluster_effects = cluster_effects

    def summary(self) -> Summary:
        """Both parts' coefficients and variances, each under its part's name.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        tables, y = [], self._sample.y
        statistics = {"units": len(y), "positive": int(np.count_nonzero(y)), "scale": self.scale_}
        for name, part in {"occurrence": self.occurrence_, "amount": self.amount_}.items():
            last = _leaves(part)[-1]
            own = summarise_chain((*last._sample.steps, last))
            tables.append(own.coefficients.add_prefix(f"{name}: ", axis=0))
            statistics |= (
                own.statistics.drop("units", errors="ignore").add_prefix(f"{name}: ").to_dict()
            )
        return Summary("TwoPart", pd.concat(tables), pd.Series(statistics, dtype=object))

    def _check_params(self) -> None:
        super()._check_params()
        for name, part in {"amount": self.amount, "occurrence": self.occurrence}.items():
            leaves = _leaves(part)
            models = [leaf for leaf in leaves if isinstance(leaf, Estimator)]
            is_of_units = (
                models and getattr(models[0], "_unit_level", False) and models[-1] is leaves[-1]
            )
            if part is not None and not is_of_units:
                raise ValueError(
                    f"{name} must be a unit-level model of sklearn_sae, or a pipeline that ends in "
                    f"one, not {part!r}. Wrap another regressor in MixedEffectsRegressor."
                )
        glmm = _own_glmm(self.occurrence)
        if glmm is not None and glmm.family != "binomial":
            raise ValueError(
                f"occurrence models y > 0, so needs family='binomial', not {glmm.family!r}."
            )

    def _label_effects(self) -> list[Effect]:
        parts = filter(None, map(_own_glmm, (self.amount, self.occurrence)))
        return [*super()._label_effects(), *(e for part in parts for e in part._label_effects())]

    def _has_own_parts(self) -> bool:
        return self.amount is not None or self.occurrence is not None

    def _kept_columns(self, sample: Sample, labels: list[Hashable]) -> Any:
        if self._has_own_parts():
            return sample.given.copy()  # type: ignore[union-attr]
        return super()._kept_columns(sample, labels)

    def _carried(self, labels: list[Hashable]) -> list[Hashable]:
        given = self._sample.given
        return list(given.columns) if isinstance(given, pd.DataFrame) else labels

    def _accept(self, sample: Sample) -> Sample:
        if (sample.y < 0).any():
            raise ValueError(
                f"TwoPart needs y >= 0, but it is negative in {name_rows(sample.y < 0)}. "
                "Model gains and losses apart, or use EBLUP."
            )
        if not sample.y.any():
            raise ValueError("y is zero in every row, which leaves no amount to estimate.")
        table = sample.table
        accepted = super()._accept(sample)
        if not self._has_own_parts():
            RegressionBasis.of(accepted.X, True, accepted.feature_names)  # names collinear features
        # The parts read their own features, from the rows of this table that a refit still has.
        self._table = table.copy() if self._has_own_parts() and table is not None else None
        return replace(accepted, extras={**accepted.extras, "place": np.arange(len(sample))})

    def _default(self, family: str, sample: Sample, y: FloatArray, modelled: BoolArray) -> GLMM:
        effects = read_effects(self.effects)
        curved = {each.column for each in effects if isinstance(each, Smooth)}
        # With no zeros, or one amount for all, a part has nothing for a curve to follow.
        seen = modelled & ~take_all(sample) & (np.ptp(y[modelled]) > 0)
        for name, column in zip(sample.feature_names, sample.X[seen].T, strict=True):
            if name not in curved and len(np.unique(column)) >= _VALUES_FOR_A_CURVE:
                effects.append(Smooth(name, unskew=True))
        own = replace(sample, y=y, original_y=y, extras={"modelled": modelled})
        return GLMM(family, effects, use_weights=self.use_weights)._inside(self, own)._refit(own)

    def _given(self, model: Any, sample: Sample, y: FloatArray, modelled: BoolArray) -> Any:
        """A GLMM gets every row, so that it knows all the levels. Others get only their own."""
        table = take_rows(self._table, sample.extras["place"])
        extras = {"clusters": sample.extras["clusters"]} if "clusters" in sample.extras else {}
        own = replace(sample, y=y, original_y=y, X=sample.X[:, :0], features=None, clusters=None)
        if _own_glmm(model) is not None:
            own = replace(own, table=table, extras={**extras, "modelled": modelled})
        else:
            rows = np.flatnonzero(modelled)
            own = replace(replace(own, extras=extras).take(rows), table=take_rows(table, rows))
        return clone(model).fit(own, own.y)

    def _fit(self, sample: Sample) -> None:
        is_positive, parts, substitutes, fitted = sample.y > 0, [], [], []
        if not is_positive.any():
            raise ValueError("y is zero in every row, which leaves no amount to estimate.")
        for model, family, y, modelled in (
            (
                self.occurrence,
                "binomial",
                is_positive.astype(np.float64),
                np.ones(len(sample), dtype=bool),
            ),
            (self.amount, "tweedie", sample.y, is_positive),
        ):
            given = None if model is None else self._given(model, sample, y, modelled)
            glmm, substitute = _own_glmm(given), None
            if glmm is None and given is not None:
                last = _leaves(given)[-1]
                if last._passed_on().scale is not None:
                    raise ValueError("A part must predict y on its own scale: add BackTransform.")
                substitute = _UnitMeans((*last._sample.steps, last))
            glmm = glmm or self._default(family, sample, y, modelled)
            parts.append(glmm._outcome.parts[0])
            substitutes.append(substitute)
            fitted.append(glmm if given is None else given)
        self.occurrence_, self.amount_ = fitted
        self._outcome = outcome = Hurdle(tuple(parts), tuple(substitutes), not is_positive.all())
        self.scale_ = 1.0
        if self.amount is None:
            self.scale_ = self._ratio_of_totals(sample)
            self._outcome = replace(outcome, scale=self.scale_)
        self.converged_ = all(part.fit.converged for part in parts)

    def _ratio_of_totals(self, sample: Sample) -> float:
        """The survey's total over the fitted one, less the units that were sure to be sampled."""
        fitted, weights = self._predict(self._own_rows()), np.ones(len(sample))
        if sample.weights is not None and self.use_weights:
            weights = sample.weights * ~take_all(sample)
        return float(weights @ sample.y / (weights @ fitted)) or 1.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
