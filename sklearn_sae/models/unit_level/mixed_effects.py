"""Machine learning with domain effects."""

from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._arrays import FloatArray, IntArray
from ...base.descriptions import Replicate, Simulator, Unobserved
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import collect_warnings, warn
from .._nested_error.prediction import effect_variance, unobserved_blocks
from ._learner import LearnerModel, domain_means, seeded, value_order
from .eblup import EBLUP

# Up to this many unobserved units, a replicate draws each one's error; a longer sum is normal.
_DRAWN_ONE_BY_ONE = 8


class MixedEffectsRegressor(LearnerModel):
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
        It is cloned, and a ``random_state`` of None becomes 0. Categorical features reach it as
        indicator columns. Tune it through ``estimator__name``.
    cv : int or "oob", default=5
        The number of folds of whole domains. With fewer than twice as many domains, units are
        split instead. "oob" takes a forest's out-of-bag predictions, which need one fit per
        round, but let it recognise a domain by a feature that is constant within it.
    max_iter : int, default=20
        The most rounds.
    tol : float, default=0.1
        Stop when the effects move by less than this share of their standard error, or turn
        back, which shows that only the regressor's own noise is moving them.
    use_weights : bool, default=True
        Pass survey weights to the regressor, and weight the effects as You and Rao (2002) do.
        False fits without them. Later steps still see them.

    Attributes
    ----------
    estimator_ : regressor
        Fitted to all rows, on y less the effects.
    intercept_ : float
        The mean held-out residual, which is added to the regressor's predictions.
    sigma2_u_, sigma2_e_ : float
        The variances of the held-out residuals between and within domains, by REML. They include
        the regressor's own error.
    domains_ : pandas.Index
    random_effects_, shrinkage_ : ndarray of shape (n_domains,)
        Each sampled domain's predicted effect and its gamma.
    n_iter_ : int

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from sklearn_sae import MixedEffectsRegressor, datasets
    >>> data = datasets.make_nested_error(sigma2_u=4.0, random_state=0)
    >>> model = MixedEffectsRegressor(DecisionTreeRegressor()).fit(data.X, data.y)
    >>> bool(model.sigma2_u_ > 1), model.predict(data.frame).shape
    (True, (30,))
    """

    def __init__(
        self,
        estimator: Any,
        *,
        cv: int | str = 5,
        max_iter: int = 20,
        tol: float = 0.1,
        use_weights: bool = True,
    ) -> None:
        self.estimator = estimator
        self.cv = cv
        self.max_iter = max_iter
        self.tol = tol
        self.use_weights = use_weights

    def _check_params(self) -> None:
        super()._check_params()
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

    def _folds(self, sample: Sample, order: IntArray) -> IntArray:
        """The fold of each row in ``order``. Domains are dealt out by size, to keep folds even."""
        codes, count = sample.codes[order], int(self.cv)
        if len(sample.domains) < 2 * count:
            return np.arange(len(order)) % count
        first_seen = np.unique(codes, return_index=True)[1]
        return np.argsort(np.lexsort([first_seen, sample.counts]))[codes] % count

    def _held_out(self, learner: Any, target: FloatArray, order: IntArray) -> FloatArray:
        """Each row's prediction by a fit that left it out."""
        sample, values = self._sample, np.empty(len(order))
        if self.cv == "oob":
            forest = self._train(learner.set_params(oob_score=True), target, order)
            values[order] = forest.oob_prediction_
            return values
        folds = self._folds(sample, order)
        for fold in np.unique(folds):
            fitted, held = self._train(learner, target, order[folds != fold]), order[folds == fold]
            values[held] = self._apply_learner(fitted, sample.X[held])
        return values

    def _fit(self, sample: Sample) -> None:
        if len(sample) < 3:
            raise ValueError(f"Held-out residuals need more than n_samples={len(sample)}.")
        learner, order = seeded(self.estimator), value_order(sample)
        featureless = replace(sample, X=sample.X[:, :0], features=None)
        one_way = EBLUP(use_weights=self.use_weights)
        effects, last_step = np.zeros(len(sample.domains)), None
        for self.n_iter_ in range(1, self.max_iter + 1):  # noqa: B020
            residuals = sample.y - self._held_out(learner, sample.y - effects[sample.codes], order)
            with collect_warnings() as caught:
                one_way = one_way._refit(replace(featureless, y=residuals))
            step, effects = one_way.random_effects_ - effects, one_way.random_effects_
            uncertainty = one_way.sigma2_u_ * np.sum(1 - one_way.shrinkage_)
            turned = last_step is not None and step @ last_step <= 0
            if turned or step @ step <= self.tol**2 * uncertainty:
                break
            last_step = step
        else:
            message = f"The domain effects still moved after max_iter={self.max_iter}. Raise it."
            warn(message, ConvergenceWarning)
        for warning in caught:
            warn(str(warning), type(warning))
        # Residuals that are all rounding look like any other noise to the one-way model.
        if 0 < one_way.sigma2_e_ < 1e-22 * np.var(sample.y):
            warn(
                "The unit variance sigma2_e is zero but for rounding, and so is the MSE: the "
                "regressor predicts y exactly. Check that y is not among the features."
            )
        self.estimator_ = self._train(learner, sample.y - effects[sample.codes], order)
        self._one_way, self.intercept_ = one_way, one_way.intercept_
        self.sigma2_u_, self.sigma2_e_ = one_way.sigma2_u_, one_way.sigma2_e_
        self.random_effects_, self.shrinkage_ = effects, one_way.shrinkage_

    def _fixed(self, X: FloatArray) -> FloatArray:
        return super()._fixed(X) + self.intercept_

    def _predict(self, rows: Rows) -> FloatArray:
        effects = rows.unobserved * rows.take(self.random_effects_)
        return domain_means(self._sample, rows, self._rest_totals(rows) + effects)

    def _spread(self, rows: Rows) -> FloatArray:
        left, of_effect = rows.unobserved, effect_variance(self._one_way._state, rows)
        of_mean = self.sigma2_e_ / len(self._sample)
        return np.sqrt(left**2 * (of_effect + of_mean) + left * self.sigma2_e_) / rows.size

    def _direct_variance(self, rows: Rows) -> FloatArray:
        return self._one_way._direct_variance(rows)

    def _held_out_residuals(self) -> FloatArray:
        """Each survey row's y less its held-out fixed part."""
        return self._one_way._sample.y - self.intercept_

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        return self._sample.y, self._held_out_residuals()

    def _unobserved(self, rows: Rows) -> Unobserved:
        sample = self._sample
        if rows.frame is not None and rows.census is None:
            raise ValueError(
                "A back-transform of MixedEffectsRegressor needs the population unit by unit. "
                "Use DomainFrame.from_units."
            )
        blocks = partial(unobserved_blocks, self._fixed, sample.X, sample.codes, rows)
        if rows.census is not None and rows.census._kept is not None:
            blocks = partial(iter, list(blocks()))  # a bootstrap asks for them in every replicate
        return Unobserved(
            row=np.arange(len(rows)),
            effect=rows.take(self.random_effects_),
            effect_variance=effect_variance(self._one_way._state, rows),
            sigma2_u=self.sigma2_u_,
            sigma2_e=self.sigma2_e_,
            blocks=blocks,
            sample_fixed=sample.y - self._held_out_residuals(),
            sample_effect=self.random_effects_[sample.codes],
        )

    def _simulator(self, rows: Rows) -> Simulator:
        return _ResidualBootstrap(self, rows)


def _pool(residuals: FloatArray, variance: float) -> FloatArray:
    """Residuals to draw from, centred and scaled to this variance."""
    centred = np.sort(residuals - residuals.mean())
    return centred * (np.sqrt(variance) / centred.std()) if centred.any() else centred


def _pick(pool: FloatArray, normals: FloatArray) -> FloatArray:
    """Draws with replacement, from the normal ones that ``Draws`` hands out."""
    from scipy.special import ndtr

    return pool[np.minimum(ndtr(normals) * len(pool), len(pool) - 1).astype(np.int64)]


class _ResidualBootstrap:
    """Populations from the fitted f, with effects and errors drawn from the held-out residuals."""

    def __init__(self, model: MixedEffectsRegressor, rows: Rows) -> None:
        sample = self.sample = model._sample
        self.rows, self.draws = rows, Draws(sample, rows)
        self.fixed, self.rest = model._fixed(sample.X), model._rest_totals(rows)
        residuals, n = model._held_out_residuals(), sample.counts[sample.codes]
        means = sample.sums(residuals) / sample.counts
        within = (residuals - means[sample.codes])[n > 1] / np.sqrt(1 - 1 / n[n > 1])
        self.effects = _pool(means * np.sqrt(model.shrinkage_), model.sigma2_u_)
        self.errors = _pool(within, model.sigma2_e_)

    def __call__(self, rng: np.random.Generator) -> Replicate:
        sample, rows, draws, left = self.sample, self.rows, self.draws, self.rows.unobserved
        of_domains, of_rows = (_pick(self.effects, each) for each in draws.effects(rng))
        y = self.fixed + of_domains[sample.codes] + _pick(self.errors, draws.per_unit(rng))
        drawn = np.minimum(np.floor(left), _DRAWN_ONE_BY_ONE)
        singles = _pick(self.errors, draws.per_row(rng, _DRAWN_ONE_BY_ONE))
        errors = np.sum(singles, axis=0, where=np.arange(_DRAWN_ONE_BY_ONE)[:, None] < drawn)
        errors += np.sqrt(left - drawn) * self.errors.std() * draws.per_row(rng)
        sample = sample.with_y(y)
        truth = domain_means(sample, rows, self.rest + left * of_rows + errors)
        return Replicate(sample, truth, of_rows)
