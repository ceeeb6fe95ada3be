"""Machine learning with domain effects."""

import copy
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray, IntArray
from ...base.capabilities import DescribesUnobserved, HasPosterior
from ...base.descriptions import BatchSimulator, Simulator, Unobserved
from ...carriers.groups import Groups
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, collect_warnings, warn
from ...inputs.parameters import check_flag
from .._census.unobserved import CensusBlocks
from .._common.capabilities import HasErrorShape, HasUnitModel
from .._common.clustered import ClusteredModel
from .._common.effects import clusters_or_domains
from .._common.error_shape import ErrorShape
from .._common.summary import Summary
from .._common.unit_model import UnitModel
from ..generalized.glmm import GLMM, read_family, require_possible
from ._learner import LearnerModel, domain_means, folds_of, seeded, value_order
from ._learner_input import LinkedPredictions
from ._residual_bootstrap import ResidualBootstrap
from .eblup import EBLUP

_LOSS_NAMES, _POSITIVE = ("loss", "criterion", "objective"), ("poisson", "gamma", "tweedie")


class MixedEffectsRegressor(ClusteredModel, LearnerModel):
    """Any scikit-learn regressor as the fixed part of ``y = f(x) + u + e``.

    As in the mixed effects random forest (Krennmair and Schmid 2022), fitting alternates
    between the regressor, on y less the domain effects, and the effects, from its residuals. The
    residuals come from fits that never saw the domain, so a regressor that reproduces its
    training rows, or recognises a domain by its features, does not erase the effects.

    A regressor that is not linear needs the population unit by unit, from
    ``DomainFrame.from_units``. ``estimate`` gives a residual bootstrap MSE.

    Parameters
    ----------
    estimator : scikit-learn regressor
        It is cloned, and a ``random_state`` of None becomes 0. NaN and categories reach it if it
        takes them; otherwise categories are indicator columns. Tune it through ``estimator__name``.
    family : str, default="normal"
        As in ``GLMM``. With another family the regressor is fitted once, to y itself, so it may
        have a Poisson or Tweedie loss. A ``GLMM`` then takes its held-out predictions, on the
        link's scale, as the one feature, and gives the effects and the errors.
    cv : int or "oob", default=5
        The number of folds of whole domains. With fewer than twice as many domains, clusters
        or units are split instead. "oob" takes a forest's out-of-bag predictions, which need one
        fit per round, but let it recognise a domain by a feature that is constant in it.
    max_iter : int, default=20
        The most rounds.
    tol : float, default=0.1
        Stop when the effects move by less than this share of their standard error, or turn
        back, which shows that only the regressor's own noise is moving them.
    use_weights : bool, default=True
        Pass survey weights to the regressor, and weight the effects as You and Rao (2002) do.
        False fits without them. Later steps still see them.
    cluster_effects, variance_floor : bool, default=True
        As in ``EBLUP``.

    Attributes
    ----------
    estimator_ : regressor
        Fitted to all rows, on y less the effects.
    X_fit_ : data frame or ndarray
        The survey's features as ``estimator_`` saw them, for tools such as SHAP.
    intercept_ : float
        The mean held-out residual, which is added to the regressor's predictions.
    sigma2_u_, sigma2_e_ : float
        The variances of the held-out residuals between and within domains, by REML. They include
        the regressor's own error.
    domains_ : pandas.Index
    random_effects_, shrinkage_ : ndarray of shape (n_domains,)
        Each sampled domain's predicted effect and its gamma.
    sigma2_cluster_, clusters_, cluster_effects_
        As in ``EBLUP``.
    n_iter_ : int
    link_model_ : GLMM or None
        With a family other than the normal. It has the variances, and ``sigma2_e_`` is not set.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from sklearn_sae import MixedEffectsRegressor, datasets
    >>> data = datasets.make_nested_error(sigma2_u=4.0, random_state=0)
    >>> model = MixedEffectsRegressor(DecisionTreeRegressor()).fit(data.X, data.y)
    >>> bool(model.sigma2_u_ > 1), model.predict(data.frame).shape
    (True, (30,))
    """

    link_model_: GLMM | None = None
    _is_amount = False

    def __init__(
        self,
        estimator: Any,
        *,
        family: str = "normal",
        cv: int | str = 5,
        max_iter: int = 20,
        tol: float = 0.1,
        use_weights: bool = True,
        cluster_effects: bool = True,
        variance_floor: bool = True,
    ) -> None:
        self.estimator = estimator
        self.family = family
        self.cv = cv
        self.max_iter = max_iter
        self.tol = tol
        self.use_weights = use_weights
        self.cluster_effects = cluster_effects
        self.variance_floor = variance_floor

    @property
    def X_fit_(self) -> Any:
        """The survey's features as ``estimator_`` saw them."""
        check_is_fitted(self)
        return self._survey_features(np.arange(len(self._sample)))

    def summary(self) -> Summary:
        """The intercept and the variances of the held-out residuals. See ``estimator_`` too.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        if self.link_model_ is not None:
            return self.link_model_.summary()
        one_way = copy.copy(self._one_way)
        one_way.domains_ = self.domains_
        found = one_way.summary()
        # Its likelihood and R squared would leave out the regressor.
        kept = found.statistics.filter(regex="^(units|domains|clusters|sigma2_)")
        title = f"MixedEffectsRegressor around {type(self.estimator_).__name__}"
        return replace(found, title=title, statistics=kept)

    def _check_params(self) -> None:
        super()._check_params()
        check_flag("variance_floor", self.variance_floor)
        read_family(self.family)
        if self.cv == "oob":
            if not self.estimator.get_params().get("bootstrap"):
                raise ValueError(
                    "cv='oob' needs a forest or a bagging regressor with bootstrap=True. For "
                    f"{type(self.estimator).__name__}, give a number of folds."
                )
        elif not isinstance(self.cv, Integral) or self.cv < 2:
            raise ValueError(f"cv must be 'oob' or a number of folds from 2 up, not {self.cv!r}.")
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a whole number from 1 up, not {self.max_iter!r}.")
        if not isinstance(self.tol, Real) or not self.tol >= 0:
            raise ValueError(f"tol must be a number from 0 up, not {self.tol!r}.")

    def _held_out(self, learner: Any, target: FloatArray, order: IntArray) -> FloatArray:
        """Each row's prediction by a fit that left it out."""
        sample, values = self._sample, np.empty(len(order))
        if self.cv == "oob":
            forest = self._train(learner.set_params(oob_score=True), target, order)
            values[order] = forest.oob_prediction_
            return values
        folds = folds_of(sample, order, int(self.cv))
        for fold in np.unique(folds):
            fitted, held = self._train(learner, target, order[folds != fold]), order[folds == fold]
            values[held] = self._function_of(fitted)(sample.X[held])
        return values

    def _fit(self, sample: Sample) -> None:
        if len(sample) < 3:
            raise ValueError(f"Held-out residuals need more than n_samples={len(sample)}.")
        learner, order = seeded(self.estimator), value_order(sample)
        if self.family != "normal":
            self._fit_link_model(sample, learner, order)
            return
        losses = {str(v) for k, v in learner.get_params().items() if k.endswith(_LOSS_NAMES)}
        try:
            self._alternate(sample, learner, order)
        except ValueError as error:
            if family := next((f for f in _POSITIVE if any(f in each for each in losses)), None):
                raise ValueError(
                    f"A {family} loss cannot take y less the effects, which may be negative. Pass "
                    f"family={family!r} to MixedEffectsRegressor."
                ) from error
            raise

    def _fit_link_model(self, sample: Sample, learner: Any, order: IntArray) -> None:
        link, mean = read_family(self.family).link, float(sample.y.mean())
        if mean in link.bounds:
            raise ValueError(f"y is {mean:g} in every row, which leaves nothing to learn.")
        held_out = self._held_out(learner, sample.y, order)
        self.estimator_, self.n_iter_ = self._train(learner, sample.y, order), 1
        of_others = LinkedPredictions(self._function_of(self.estimator_), link, mean)
        of_survey = replace(of_others, predict=np.asarray)(held_out)
        model = GLMM(self.family, use_weights=self.use_weights)
        self.link_model_ = model = model._fitted_to_learnt(self, (of_survey, of_others))
        for name in ("intercept_", "sigma2_u_", "random_effects_", "shrinkage_", "converged_"):
            setattr(self, name, getattr(model, name))

    def _alternate(self, sample: Sample, learner: Any, order: IntArray) -> None:
        self.converged_ = True
        featureless = replace(sample, X=sample.X[:, :0], features=None)
        one_way = EBLUP(use_weights=self.use_weights, variance_floor=self.variance_floor)
        lowest = clusters_or_domains(sample)
        effects, last_step = np.zeros(len(lowest)), None
        for self.n_iter_ in range(1, self.max_iter + 1):  # noqa: B020
            residuals = sample.y - self._held_out(learner, sample.y - effects[lowest.codes], order)
            with collect_warnings() as caught:
                one_way = one_way._refit(replace(featureless, y=residuals))
            found, variance = (
                one_way._effects.of_lowest(lowest),
                one_way._effects.variance_of_lowest(lowest),
            )
            step, effects, uncertainty = found - effects, found, variance.sum()
            turned = last_step is not None and step @ last_step <= 0
            if turned or step @ step <= self.tol**2 * uncertainty:
                break
            last_step = step
        else:
            message = f"The domain effects still moved after max_iter={self.max_iter}. Raise it."
            self.converged_ = False
            warn(message, ConvergenceWarning)
        for warning in caught:
            warn(str(warning), type(warning))
        # Residuals that are all rounding look like any other noise to the one-way model.
        if 0 < one_way.sigma2_e_ < 1e-22 * np.var(sample.y):
            warn(
                "The unit variance sigma2_e is zero but for rounding, and so is the MSE: the "
                "regressor predicts y exactly. Check that y is not among the features.",
                BoundaryWarning,
            )
        self.estimator_ = self._train(learner, sample.y - effects[lowest.codes], order)
        self._one_way, self.intercept_ = one_way, one_way.intercept_
        self.sigma2_e_, self.shrinkage_ = one_way.sigma2_e_, one_way.shrinkage_
        self._set_effects(one_way._effects)

    @property
    def _fixed(self) -> Callable[[FloatArray], FloatArray]:
        return self._function_of(self.estimator_, self.intercept_)

    def _accept(self, sample: Sample) -> Sample:
        if self.family != "normal":
            if sample.scale is not None:
                raise ValueError(f"family={self.family!r} takes y itself: drop the transform.")
            require_possible(sample.y, self.family)
        self._is_amount = sample.scale is None and sample.y.min() >= 0
        return super()._accept(sample)

    def _withholds(self, capability: type) -> bool:
        if self.link_model_ is None:
            return capability is HasPosterior
        return capability in (DescribesUnobserved, HasUnitModel, HasErrorShape)

    def _bounds(self) -> Any:
        low, high = read_family(self.family).link.bounds
        return 0.0 if self._is_amount else low, high

    def _posterior_simulator(self, rows: Rows) -> BatchSimulator:
        assert self.link_model_ is not None
        return self.link_model_._beside_draws(self._estimate(rows))

    def _predict(self, rows: Rows) -> FloatArray:
        if self.link_model_ is not None:
            return self.link_model_._predict(rows)
        effects = self._one_way._effects.of_groups(Groups.of(self._sample, rows)).mean
        rest = self._rest_totals(rows) + rows.unobserved * effects
        return domain_means(self._sample, rows, np.maximum(rest, self._bounds()[0]))

    def _spread(self, rows: Rows) -> FloatArray:
        if self.link_model_ is not None:
            return self.link_model_._spread(rows)
        return self._one_way._rough_error(rows)

    def _direct_variance(self, rows: Rows) -> FloatArray:
        return (self.link_model_ or self._one_way)._direct_variance(rows)

    def _held_out_residuals(self) -> FloatArray:
        """Each survey row's y less its held-out fixed part."""
        return self._one_way._sample.y - self.intercept_

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        if self.link_model_ is not None:
            return self.link_model_._fixed_residuals()
        return self._sample.y, self._held_out_residuals()

    def _residual_variances(self) -> FloatArray:
        assert self.link_model_ is not None
        return self.link_model_._residual_variances()

    def _unit_model(self) -> UnitModel:
        """The survey's own fixed parts are the held-out ones."""
        sample, held_out = self._sample, self._sample.y - self._held_out_residuals()
        model = self._one_way._unit_model()
        return replace(
            model,
            sample=sample,
            fixed=self._fixed,
            sample_fixed=held_out,
            coef=None,
        )

    def _unobserved(self, rows: Rows) -> Unobserved:
        if rows.frame is not None and rows.census is None:
            raise ValueError(
                "A back-transform of MixedEffectsRegressor needs the population unit by unit. "
                "Use DomainFrame.from_units."
            )
        units = self._unit_model().unobserved(rows)
        if rows.census is None or not rows.census.is_kept:
            return units
        # A bootstrap asks for the blocks in every replicate.
        assert isinstance(units.blocks, CensusBlocks)
        return replace(units, blocks=units.blocks.held())

    def _simulator(self, rows: Rows) -> Simulator:
        if self.link_model_ is not None:
            return self.link_model_._simulator(rows)
        return self._shaped_simulator(rows, None)

    def _shaped_simulator(self, rows: Rows, shape: ErrorShape | None) -> Simulator:
        model, variances = replace(self._unit_model(), shape=shape), self._one_way._variance_draw()
        return ResidualBootstrap(model, rows, self._rest_totals(rows), variances)
