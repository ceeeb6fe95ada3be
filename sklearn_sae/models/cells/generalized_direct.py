"""The generalized direct predictor of Lui and Cumberland."""

from typing import Any

from ...carriers.sample import Sample
from ...inputs.parameters import check_choice
from ._base import CellModel
from ._layout import Layout


class GeneralizedDirect(CellModel):
    """Shrink the mean of each cell (a domain by a stratum) towards a prior mean.

    A cell with n sampled units gives its unobserved ones ``lambda ybar + (1 - lambda) prior``,
    with ``lambda = n kappa / (n kappa + 1)``, so an empty cell gets the prior. Strata and
    covariates are as in ``Synthetic``.

    Parameters
    ----------
    kappa : float or None, default=None
        The variance of the cell means about their prior, over the unit variance. None estimates it
        by REML.
    prior_mean : "stratum", "domain", "common", "cell", float or mapping, default="stratum"
        A fitted mean for each stratum, each domain, all cells, or each cell (which is the simple
        direct estimator). Or known means: one; a mapping from strata, or from (domain, stratum);
        or a Series whose index has the name of the domain column.
        After a transform of y, known means are on its scale.
    slopes : {"common", "stratum"}, default="common"
        "stratum" makes the prior mean a stratum's own multiple of the one covariate, with no
        intercept.
    use_weights : bool, default=True
        Whether means use the survey weights, with effective sample sizes.
    variances : {"stratum", "common"}, default="stratum"
        Estimate a unit variance for each stratum, drawn towards the others' as far as the data
        allow; or one for all.

    Attributes
    ----------
    stratum_variances_ : pandas.Series
        The unit variance in each stratum. ``sigma2_e_`` is their average over the survey.
    strata_, domains_ : pandas.Index
    kappa_, sigma2_u_, sigma2_e_ : float
        The variance ratio and the two variances, on ``dof_`` degrees of freedom.
    prior_mean_, effects_ : pandas.Series
        The fitted prior means, and the predicted departures from them.
    coef_ : ndarray
        The coefficients of the covariates.

    Examples
    --------
    >>> from sklearn_sae import GeneralizedDirect, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> X = data.survey[["industry", "size_class"]]
    >>> model = GeneralizedDirect(kappa=1.0).fit(X, data.survey["turnover"], groups="industry")
    >>> model.predict(data.frame).shape
    (30,)
    """

    _effects = "cell"
    _priors = ("stratum", "domain", "common", "cell")

    def __init__(
        self,
        kappa: float | None = None,
        prior_mean: Any = "stratum",
        *,
        slopes: str = "common",
        use_weights: bool = True,
        variances: str = "stratum",
    ) -> None:
        self.kappa = kappa
        self.prior_mean = prior_mean
        self.slopes = slopes
        self.use_weights = use_weights
        self.variances = variances

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("slopes", self.slopes, ("common", "stratum"))
        if self.slopes == "stratum":
            check_choice("With slopes='stratum', prior_mean", self.prior_mean, ["stratum"])

    def _new_layout(self, sample: Sample) -> Layout:
        by_stratum = self.slopes == "stratum"
        return Layout(sample, "cell", self.prior_mean, self.use_weights, stratum_slopes=by_stratum)
