"""The generalized synthetic predictor of Lui and Cumberland."""

from typing import Any

from ._base import CellModel


class GeneralizedSynthetic(CellModel):
    """Shrink each stratum's mean towards a prior mean, and give it to the unobserved units.

    A stratum with n sampled units gets ``lambda ybar + (1 - lambda) prior``, with
    ``lambda = n kappa / (n kappa + 1)``. Strata and covariates are as in ``Synthetic``.

    Parameters
    ----------
    kappa : float or None, default=None
        The variance of the stratum means about their prior, over the unit variance. None
        estimates it by REML.
    prior_mean : "common", "stratum", float or mapping, default="common"
        One fitted mean for all strata (the paper's GS1), a fitted mean for each (which is the
        modified synthetic estimator), or known means: one, or one per stratum (GSJ).
        After a transform of y, known means are on its scale.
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
    >>> from sklearn_sae import GeneralizedSynthetic, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> X = data.survey[["industry", "size_class"]]
    >>> model = GeneralizedSynthetic(kappa=1.0).fit(X, data.survey["turnover"], groups="industry")
    >>> model.predict(data.frame).shape
    (30,)
    """

    _effects = "stratum"
    _priors = ("common", "stratum")

    def __init__(
        self,
        kappa: float | None = None,
        prior_mean: Any = "common",
        *,
        use_weights: bool = True,
        variances: str = "stratum",
    ) -> None:
        self.kappa = kappa
        self.prior_mean = prior_mean
        self.use_weights = use_weights
        self.variances = variances
