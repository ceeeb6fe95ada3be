"""The unit-level EBLUP, made robust to outliers."""

from numbers import Real

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ...base.descriptions import Replicate, Simulator, Unobserved
from ...carriers.draws import Draws
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import warn
from ...inputs.parameters import check_flag
from .._common.clustered import warn_of_no_effects
from .._common.summary import Summary
from .._nested_error.prediction import unobserved_blocks
from ._grouped_sample import GroupedModel
from ._robust_fit import bias_corrections, fit_robust, huber_weights


class RobustEBLUP(GroupedModel):
    """The EBLUP with bounded influence for outlying units and domains (Sinha and Rao 2009).

    Huber's function clips the residuals in the equations for the coefficients, the variances and
    the domain effects. An outlier still counts in full in its own domain's observed total, but
    does not spread to the unobserved units.

    Parameters
    ----------
    k : float, default=1.345
        Residuals are clipped at this many standard deviations. A large one gives
        ``EBLUP(method="ml")``.
    bias_correction : bool, default=False
        Add each domain's mildly clipped mean residual to its unobserved units (Chambers et al.
        2014). It lowers the bias where outliers lie to one side or whole domains are outliers, and
        raises the variance.
    correction_k : float, default=3.0
        Where that correction clips, in robust standard deviations of the domain's residuals.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    use_weights : bool, default=True
        Survey weights enter as in You and Rao (2002). False fits the model without them; later
        steps still see them.

    Attributes
    ----------
    coef_, intercept_, sigma2_u_, sigma2_e_, domains_, random_effects_, shrinkage_
        As in ``EBLUP``.
    robustness_weights_ : ndarray of shape (n_samples,)
        The share of each unit's residual that is left after clipping. Near 0 marks an outlier.

    Examples
    --------
    >>> from sklearn_sae import RobustEBLUP, datasets
    >>> corn = datasets.load_corn()
    >>> model = RobustEBLUP().fit(corn.X, corn.y)
    >>> corn.X.index[model.robustness_weights_.argmin()]
    'Hardin'
    """

    def __init__(
        self,
        k: float = 1.345,
        *,
        bias_correction: bool = False,
        correction_k: float = 3.0,
        fit_intercept: bool = True,
        use_weights: bool = True,
    ) -> None:
        self.k = k
        self.bias_correction = bias_correction
        self.correction_k = correction_k
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights

    def summary(self) -> Summary:
        """Coefficients with approximate standard errors, and the robust variances.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        statistics = {
            "sigma2_u": self.sigma2_u_,
            "sigma2_e": self.sigma2_e_,
            "units with under half their weight": int(np.sum(self.robustness_weights_ < 0.5)),
        }
        title = f"RobustEBLUP with k={self.k:g}"
        return self._grouped.summary(title, self._coef, self._state.covariance, statistics)

    def _check_params(self) -> None:
        for name in ("bias_correction", "fit_intercept", "use_weights"):
            check_flag(name, getattr(self, name))
        for name, value in (("k", self.k), ("correction_k", self.correction_k)):
            if not isinstance(value, Real) or not 0 < value < np.inf:
                raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")

    def _fit(self, sample: Sample) -> None:
        units = self._group(sample)
        weights = units.weights if self.use_weights else None
        centre = np.median(sample.y) * self.fit_intercept
        y = sample.y[units.order] - centre
        fit = self._state = fit_robust(units.Z, y, units.starts, self.k, weights, units.has_effects)
        self._coef = np.append(fit.coef[0] + centre, fit.coef[1:])
        self._fixed = units.fixed(self._coef)
        intercept, self.coef_ = units.basis.to_original(self._coef)
        self.intercept_, self.sigma2_u_, self.sigma2_e_ = (
            float(intercept),
            fit.sigma2_u,
            fit.sigma2_e,
        )
        self.random_effects_, self.shrinkage_ = fit.effects, fit.shrinkage
        self.robustness_weights_ = np.empty(len(y))
        limit = self.k * np.sqrt(fit.sigma2_e)
        self.robustness_weights_[units.order] = huber_weights(fit.residuals, limit)
        self._effects = fit.effects
        if self.bias_correction:
            corrections = bias_corrections(fit.residuals, units.starts, self.correction_k, weights)
            self._effects = fit.effects + corrections

        if fit.collapsed:
            warn(
                "The unit variance sigma2_e is estimated at zero: most units fit exactly, as when "
                "most of y is zero, and all others count as outliers. Raise k, or use EBLUP."
            )
        elif not fit.converged:
            warn("The robust fit did not converge. A larger k may help.", ConvergenceWarning)
        elif sample.labelled and fit.sigma2_u == 0:
            warn_of_no_effects(units.has_effects)

    def _means(self, rows: Rows, y: FloatArray, effects: FloatArray) -> FloatArray:
        """Each row's mean, given the survey's y and what the other units add to the fixed part."""
        sample, fixed = self._sample, self._fixed(rows.X)
        residuals = rows.take(sample.sums(y - self._fixed(sample.X)) / sample.counts)
        means = fixed + (rows.observed * residuals + rows.unobserved * effects) / rows.size
        # With no unit left, rounding in the frame's means must not move the known answer.
        return np.where(rows.unobserved > 0, means, rows.take(sample.sums(y) / sample.counts))

    def _predict(self, rows: Rows) -> FloatArray:
        return self._means(rows, self._sample.y, rows.take(self._effects))

    def _effect_variance(self, rows: Rows) -> FloatArray:
        return self.sigma2_u_ * (1 - rows.take(self.shrinkage_))

    def _direct_variance(self, rows: Rows) -> FloatArray:
        regressors = self._grouped.regressors
        is_weighted = self.use_weights and regressors.weights is not None
        n = regressors.weighted.effective_n if is_weighted else regressors.n
        return self.sigma2_u_ + self.sigma2_e_ / rows.take(n, fill=1.0)

    def _spread(self, rows: Rows) -> FloatArray:
        return self._grouped.spread(rows, self.sigma2_u_, self.sigma2_e_)

    def _unobserved(self, rows: Rows) -> Unobserved:
        X, codes = self._sample.X, self._sample.codes
        return Unobserved(
            row=np.arange(len(rows)),
            effect=rows.take(self._effects),
            effect_variance=self._effect_variance(rows),
            sigma2_u=self.sigma2_u_,
            sigma2_e=self.sigma2_e_,
            blocks=lambda: unobserved_blocks(self._fixed.__call__, X, codes, rows),
            sample_fixed=self._fixed(X),
            sample_effect=self._effects[codes],
            coef=self.coef_ if rows.census is None and rows.sizes is not None else None,
        )

    def _simulator(self, rows: Rows) -> Simulator:
        """Unit errors are resampled from the residuals, so that replicates have outliers too."""
        sample, draws, fit = self._sample, Draws(self._sample, rows), self._state
        order = np.argsort(fit.residuals)
        # A predicted effect takes up part of its units' errors; this noise gives that back.
        lost = np.repeat(fit.sigma2_u * (1 - fit.shrinkage), np.diff(self._grouped.starts))
        pool, noise, fixed = fit.residuals[order], np.sqrt(lost[order]), self._fixed(sample.X)
        rest_sd = np.sqrt((pool.var() + lost.mean()) / np.maximum(rows.unobserved, 1))

        def simulate(rng: np.random.Generator) -> Replicate:
            of_domains, of_rows = (np.sqrt(fit.sigma2_u) * each for each in draws.effects(rng))
            picks = rng.integers(len(pool), size=len(pool))[draws.unit_ranks]
            y = fixed + of_domains[sample.codes] + pool[picks] + noise[picks] * draws.per_unit(rng)
            rest = of_rows + pool.mean() + rest_sd * draws.per_row(rng)
            return Replicate(sample.with_y(y), self._means(rows, y, rest), of_rows)

        return simulate
