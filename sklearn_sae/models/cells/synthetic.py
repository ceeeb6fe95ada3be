"""The synthetic estimator, classical and modified."""

from dataclasses import replace

import numpy as np

from ...base.descriptions import AnalyticError
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...inputs.parameters import check_flag
from ._base import CellModel


class Synthetic(CellModel):
    """Give every unit its stratum's mean in the whole survey.

    The strata are the combinations of X's categorical columns (or, if there are none, of its
    integer columns). Any other column is a covariate. The frame gives each domain's units by
    stratum: see ``DomainFrame.from_counts``. The MSE assumes that domains differ only by their
    mix of strata, and is too small where they do not.

    Parameters
    ----------
    keep_observed : bool, default=True
        True keeps the sampled units' own values, as Holt, Smith and Tomberlin (1979) do. False
        is the classical estimator.
    use_weights : bool, default=True
        Whether the stratum means use the survey weights.
    variances : {"stratum", "common"}, default="stratum"
        Estimate a unit variance for each stratum, drawn towards the others' as far as the data
        allow; or one for all.

    Attributes
    ----------
    stratum_variances_ : pandas.Series
        The unit variance in each stratum. ``sigma2_e_`` is their average over the survey.
    strata_, domains_ : pandas.Index
    prior_mean_ : pandas.Series
        Each stratum's mean (its intercept, with covariates).
    coef_ : ndarray
        The covariates' coefficients.
    sigma2_e_ : float
        The variance within strata, on ``dof_`` degrees of freedom.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import DomainFrame, Synthetic
    >>> X = pd.DataFrame({"town": ["a", "a", "b", "b"], "sex": ["f", "m", "f", "m"]})
    >>> counts = pd.DataFrame({"town": ["c", "c"], "sex": ["f", "m"], "N": [75, 25]})
    >>> model = Synthetic().fit(X, [1, 5, 3, 7], groups="town")
    >>> model.predict(DomainFrame.from_counts(counts, "town"))
    array([3.])
    """

    _effects = "stratum"
    _priors = ("stratum",)
    kappa, prior_mean = 0.0, "stratum"

    def __init__(
        self,
        keep_observed: bool = True,
        *,
        use_weights: bool = True,
        variances: str = "stratum",
    ) -> None:
        self.keep_observed = keep_observed
        self.use_weights = use_weights
        self.variances = variances

    def _check_params(self) -> None:
        super()._check_params()
        check_flag("keep_observed", self.keep_observed)

    def _keeps_observed(self) -> bool:
        return bool(self.keep_observed)

    def _accept(self, sample: Sample) -> Sample:
        if sample.scale is not None and not self.keep_observed:
            raise ValueError("After a transform of y, Synthetic needs keep_observed=True.")
        return super()._accept(sample)

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        if self.keep_observed:
            return super()._analytic_error(rows)
        # The sampled units' errors are in the stratum means and in the truth alike.
        sizes, groups, sample = self._placed(rows).cells.size, self._state.groups, self._sample
        loadings = self._error_parts(rows, sizes)[1]
        weights = groups.weights if len(groups.weights) else np.ones(len(sample))
        cross, row = np.zeros(loadings.shape), rows.of_domains(sample.codes)
        if rows.sizes is not None:
            in_mean = (
                weights * (np.sqrt(groups.n) * groups.unit_scale / groups.totals)[groups.codes]
            )
            np.add.at(cross, (row[row >= 0], groups.codes[row >= 0]), in_mean[row >= 0])
        in_coef = (groups.X - groups.plain_means[groups.codes]) @ self._state.solution.coef_root
        for j in range(-in_coef.shape[1], 0):
            cross[:, j] = rows.seen_totals(sample, in_coef[:, j])
        sd = (np.sqrt(self.sigma2_e_) / rows.size)[:, None]
        variances = self.sigma2_e_ * self._unit_variances(rows, sizes) / rows.size**2
        error = AnalyticError.correlated(variances, sd * loadings, -sd * cross)
        return replace(error, dof=self._dof(rows))
