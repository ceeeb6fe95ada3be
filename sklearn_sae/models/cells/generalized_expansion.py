"""The generalized expansion predictor of Lui and Cumberland."""

from typing import Any

from ...carriers.sample import Sample
from ._base import CellModel
from ._layout import Layout


class GeneralizedExpansion(CellModel):
    """Shrink each domain's own mean towards a prior mean.

    A domain with n sampled units gives its unobserved ones ``lambda ybar + (1 - lambda) prior``,
    with ``lambda = n kappa / (n kappa + 1)``. Strata play no part, and X may be empty; its numeric
    columns are covariates of the prior mean. As in ``Synthetic``, integer columns count as strata
    if no column is categorical.

    Parameters
    ----------
    kappa : float or None, default=None
        The variance of the domain means about their prior, over the unit variance. None
        estimates it by REML.
    prior_mean : "common", "domain", float or mapping, default="common"
        One fitted mean for all domains (the paper's GE1), a fitted mean for each (which is
        the expansion estimator), or known means: one, or one per domain (GEI).
        After a transform of y, known means are on its scale.
    use_weights : bool, default=True
        Whether means use the survey weights, with effective sample sizes.

    Attributes
    ----------
    strata_, domains_ : pandas.Index
    kappa_, sigma2_u_, sigma2_e_ : float
        The variance ratio and the two variances, on ``dof_`` degrees of freedom.
    prior_mean_, effects_ : pandas.Series
        The fitted prior means, and the predicted departures from them.
    coef_ : ndarray
        The coefficients of the covariates.

    Examples
    --------
    >>> from sklearn_sae import GeneralizedExpansion, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> X = data.survey[["industry", "size_class"]]
    >>> model = GeneralizedExpansion(kappa=1.0).fit(X, data.survey["turnover"], groups="industry")
    >>> model.predict(data.frame).shape
    (30,)
    """

    _effects = "domain"
    _priors = ("common", "domain")
    variances = "common"

    def __init__(
        self, kappa: float | None = None, prior_mean: Any = "common", *, use_weights: bool = True
    ) -> None:
        self.kappa = kappa
        self.prior_mean = prior_mean
        self.use_weights = use_weights

    def _new_layout(self, sample: Sample) -> Layout:
        return Layout(sample, "domain", self.prior_mean, self.use_weights, with_strata=False)
