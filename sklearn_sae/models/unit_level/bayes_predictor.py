"""The Bayes prediction estimator of Lee."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray, IntArray
from ...base import Model
from ...base.descriptions import AnalyticError, Simulator, Unobserved
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import BoundaryWarning, MisfitWarning, warn
from ...frames.block import Block
from ...inputs.limits import require_memory
from ...inputs.messages import name_domains
from ...inputs.parameters import check_flag
from ...parallel import seed_sequence
from .._census.unobserved import Blocks, with_row_lines
from .._common.simulation import NormalSimulator, domain_effects
from .._common.summary import Summary
from .._nested_error.design import Regressors
from .._nested_error.prediction import rest_totals
from .._nested_error.summary import summarise_linear

_SINGULAR = 1e-11
_DOMAIN_TEST_LEVEL = 0.01


def _on_lines(
    levels: FloatArray, centre: FloatArray, slopes: FloatArray, X: FloatArray, row: IntArray
) -> FloatArray:
    return levels[row] + np.einsum("ij,ij->i", X - centre, slopes[row])


class _Regressions:
    """Weighted least squares within each group, as far as it does not depend on y."""

    def __init__(self, z: FloatArray, codes: IntArray, weights: FloatArray) -> None:
        self.z, self.codes, self.weights = z, codes, weights
        self.sum = sparse.csr_array((np.ones(len(z)), (codes, np.arange(len(z)))))
        k = z.shape[1]
        values, vectors = np.linalg.eigh(self._products(weights))
        self.solvable = values.min(axis=1, initial=1.0) > _SINGULAR * values.max(
            axis=1, initial=0.0
        )
        values[~self.solvable] = np.inf
        self.bread = vectors / values[:, None, :] @ np.swapaxes(vectors, 1, 2)
        meat = self._products(weights**2)
        self.covariance = self.bread @ meat @ self.bread  # over the unit variance
        self.dof = np.where(self.solvable, np.bincount(codes) - k, 0)
        # The expected weighted sum of squared residuals, over the unit variance.
        self.divisor = np.bincount(codes, weights) - np.einsum("gij,gji->g", self.bread, meat)

    def _products(self, weights: FloatArray) -> FloatArray:
        products = np.empty((self.sum.shape[0], self.z.shape[1], self.z.shape[1]))
        for j, column in enumerate(self.z.T):
            products[:, j] = self.sum @ (self.z * (weights * column)[:, None])
        return products

    def solve(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each group's coefficients and weighted sum of squared residuals."""
        beta, residuals = np.zeros(self.bread.shape[:2]), y
        for _ in range(2):  # the second pass mends an ill-conditioned group
            cross = self.sum @ (self.z * (self.weights * residuals)[:, None])
            beta += np.einsum("gij,gj->gi", self.bread, cross)
            residuals = y - np.einsum("ij,ij->i", self.z, beta[self.codes])
        return beta, self.sum @ (self.weights * residuals**2)


def _domains_differ(sample: Sample, residuals: FloatArray) -> bool:
    """The F test of a one-way analysis of variance of the residuals."""
    n = sample.counts
    between_dof, within_dof = len(n) - 1, len(sample) - len(n)
    if min(between_dof, within_dof) < 1:
        return False
    between, within = sample.sums_of_squares(residuals)
    critical = special.fdtri(between_dof, within_dof, 1 - _DOMAIN_TEST_LEVEL)
    return bool(between / between_dof > critical * within / within_dof)


class BayesPredictor(Model):
    """Predict the unobserved units by a linear regression with a flat prior.

    A domain's estimate is ``f ybar + (1 - f) x'b``, with x the mean of its M unobserved units.
    Their total has a t distribution with ``n - p`` degrees of freedom and squared scale
    ``s2 (M + M^2 x'(X'X)^-1 x)``. The model has no domain effects, so pooled intervals are too
    short where domains differ beyond their features; ``fit`` warns if the survey shows that.

    Parameters
    ----------
    pooled : bool, default=True
        One regression for all domains. False fits each alone, and gives NaN where a domain's
        sample cannot determine its line. The paper has ``pooled=False, fit_intercept=False``.
    fit_intercept : bool, default=True
        Whether the regression has an intercept.
    use_weights : bool, default=True
        Whether least squares uses the survey weights.

    Attributes
    ----------
    coef_, intercept_, sigma2_e_
        The regression and its residual variance; unless pooled, with a row per domain.
    domains_ : pandas.Index
    sigma2_u_, random_effects_
        Zeros.

    Examples
    --------
    >>> from sklearn_sae import BayesPredictor, datasets
    >>> corn = datasets.load_corn()
    >>> model = BayesPredictor().fit(corn.X, corn.y)
    >>> model.sample_predictive(corn.frame, n_draws=500, random_state=0).shape
    (500, 12)
    """

    _why_missing = "The sample cannot determine its own line: use pooled=True."

    def __init__(
        self, pooled: bool = True, fit_intercept: bool = True, *, use_weights: bool = True
    ) -> None:
        self.pooled = pooled
        self.fit_intercept = fit_intercept
        self.use_weights = use_weights

    def _check_params(self) -> None:
        for name in ("pooled", "fit_intercept", "use_weights"):
            check_flag(name, getattr(self, name))

    def _accept(self, sample: Sample) -> Sample:
        sample = super()._accept(sample)
        self._regressors = Regressors(sample, self.fit_intercept)
        weights = sample.weights if self.use_weights else None
        self._regressions = _Regressions(
            self._regressors.to_basis(sample.X),
            np.zeros_like(sample.codes) if self.pooled else sample.codes,
            np.ones(len(sample)) if weights is None else weights / weights.mean(),
        )
        if not self._regressions.dof.any():
            raise ValueError("No domain has more units than coefficients. Use pooled=True.")
        return sample

    def _fit(self, sample: Sample) -> None:
        regressors, fits = self._regressors, self._regressions
        self._centre = float(sample.y.mean()) if self.fit_intercept else 0.0
        beta, squares = fits.solve(sample.y - self._centre)
        # A domain with a line but no residual borrows the others' variance.
        own = fits.dof > 0
        shared = squares[own].sum() / fits.divisor[own].sum()
        variances = np.where(own, squares / np.where(own, fits.divisor, 1.0), shared)
        beta[~fits.solvable], variances[~fits.solvable] = np.nan, np.nan
        # Each array ends in an entry for group -1, the unsampled domain.
        self._beta = np.vstack([beta, np.full(regressors.k, np.nan)])
        self._variances = np.append(variances, np.nan)
        self._dof = np.append(np.where(own, fits.dof, fits.dof.sum()), 1.0)
        coef = beta @ regressors.slopes.T
        intercept = self._centre + beta @ regressors.to_basis(np.zeros((1, coef.shape[1])))[0]
        self.coef_, self.intercept_, self.sigma2_e_ = (
            each[0] if self.pooled else each for each in (coef, intercept, variances)
        )
        self.sigma2_u_, self.random_effects_ = 0.0, np.zeros(len(sample.domains))
        flat = variances <= 1e-24 * np.var(sample.y)
        if flat.any():
            where = "" if self.pooled else f" in {name_domains(sample.domains[flat])}"
            warn(
                f"The unit variance is estimated at zero{where}: y fits exactly, so the MSE is 0.",
                BoundaryWarning,
            )

    def _question_fit(self) -> None:
        sample = self._sample
        is_exact = np.all(self.sigma2_e_ <= 1e-24 * np.var(sample.y))
        if (
            self.pooled
            and not is_exact
            and _domains_differ(sample, sample.y - self._sample_fixed())
        ):
            warn(
                "Domains differ beyond their features, which the pooled BayesPredictor leaves "
                "out, so its MSE is too small and its intervals too short. Use EBLUP.",
                MisfitWarning,
            )

    def summary(self) -> Summary:
        """The pooled regression's coefficients with standard errors, and its variance.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        check_is_fitted(self)
        if not self.pooled:
            raise ValueError("With pooled=False each domain has its own line: see coef_.")
        covariance = self.sigma2_e_ * self._regressions.covariance[0]
        return summarise_linear(self, "BayesPredictor", self._regressors, covariance, {})

    def sample_predictive(
        self, X: Any, n_draws: int = 1000, random_state: Any = None
    ) -> FloatArray:
        """Draw all domains' means jointly from their predictive distribution.

        Parameters
        ----------
        X : DomainFrame or data frame with a column ``N``
            The domains.
        n_draws : int, default=1000
        random_state : int, NumPy generator or None, default=None

        Returns
        -------
        ndarray of shape (n_draws, n_domains)
            On the scale of the y that this step saw.
        """
        estimates = self.transform(X)
        if estimates.rows.sizes is None:
            raise ValueError("sample_predictive draws domain means, so the frame needs sizes.")
        if not isinstance(n_draws, Integral) or n_draws < 1:
            raise ValueError(f"n_draws must be a whole number from 1 up, not {n_draws!r}.")
        require_memory(3 * n_draws * len(estimates), f"{n_draws} draws", "Use fewer.")
        self._warn_as_last(estimates)
        rng = np.random.default_rng(seed_sequence(random_state))
        return estimates.values + self._analytic_error(estimates.rows).draw(rng, n_draws)

    def _groups(self, rows: Rows) -> IntArray:
        return np.zeros_like(rows.codes) if self.pooled else rows.codes

    def _fixed(self, X: FloatArray, groups: IntArray) -> FloatArray:
        return self._centre + np.sum(self._regressors.to_basis(X) * self._beta[groups], axis=1)

    def _rest(self, rows: Rows) -> FloatArray:
        """The predicted total of each row's unobserved units, less the centre of y."""
        totals = np.sum(
            rest_totals(self._regressors, rows) * self._beta[self._groups(rows)], axis=1
        )
        return np.where(rows.unobserved > 0, totals, 0.0)

    def _predict(self, rows: Rows) -> FloatArray:
        seen = rows.seen_totals(self._sample, self._sample.y - self._centre)
        return self._centre + (seen + self._rest(rows)) / rows.size

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        groups, covariance = self._groups(rows), self._regressions.covariance
        variance = np.where(rows.unobserved > 0, self._variances[groups], 0.0) / rows.size**2
        rest = rest_totals(self._regressors, rows)
        if self.pooled:
            loadings = np.sqrt(variance)[:, None] * rest @ np.linalg.cholesky(covariance[0])
            return AnalyticError(variance * rows.unobserved, loadings, self._dof[0])
        of_line = np.einsum("ri,rij,rj->r", rest, covariance[groups], rest)
        independent = np.empty((len(rows), 0))
        return AnalyticError(variance * (rows.unobserved + of_line), independent, self._dof[groups])

    def _blocks(self, rows: Rows) -> Blocks:
        sample, regressors = self._sample, self._regressors
        if rows.census is None:
            means = self._rest(rows) / np.where(rows.unobserved > 0, rows.unobserved, 1.0)
            return partial(
                iter, [Block(np.arange(len(rows)), rows.unobserved, self._centre + means)]
            )
        beta = self._beta[self._groups(rows)]
        levels = self._centre + beta @ regressors.to_basis(regressors.centre)
        lines = partial(_on_lines, levels, regressors.centre, beta @ regressors.slopes.T)
        own = self._fixed(sample.X, self._regressions.codes)
        return with_row_lines(lines, own, sample.codes, rows)

    def _sample_fixed(self) -> FloatArray:
        """A domain with no line of its own is taken as fitted exactly."""
        fixed = self._fixed(self._sample.X, self._regressions.codes)
        return np.where(np.isnan(fixed), self._sample.y, fixed)

    def _unobserved(self, rows: Rows) -> Unobserved:
        from_means = rows.census is None and rows.sizes is not None
        if from_means and not self.pooled:
            raise ValueError("With pooled=False, BackTransform needs DomainFrame.from_units.")
        return Unobserved(
            row=np.arange(len(rows)),
            effect=np.zeros(len(rows)),
            effect_variance=np.zeros(len(rows)),
            sigma2_u=0.0,
            sigma2_e=self._variances[0] if self.pooled else self._variances[rows.codes],
            blocks=self._blocks(rows),
            sample_fixed=self._sample_fixed(),
            sample_effect=np.zeros(len(self._sample)),
            coef=self.coef_ if from_means else None,
        )

    def _simulator(self, rows: Rows) -> Simulator:
        sample, sd = self._sample, np.sqrt(np.nan_to_num(self._variances))
        rest = self._rest(rows) + self._centre * rows.unobserved
        error_sd = sd[self._regressions.codes], sd[self._groups(rows)]
        effects = partial(domain_effects, 0.0, sample.codes)
        return NormalSimulator(sample, rows, self._sample_fixed(), rest, error_sd, effects)
