"""Direct estimates: each domain from its own sample alone."""

import numpy as np
from sklearn.utils import Tags

from ..._arrays import BoolArray, FloatArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...inputs.parameters import check_choice
from ._base import DesignBasedModel, Linearised


class Direct(DesignBasedModel):
    """The survey-weighted mean of each domain, with the design's variance.

    The features play no part, and a frame need not hold them. An unsampled domain gets NaN, and
    so does the MSE of a domain whose sample cannot show one, such as a single unit.

    Parameters
    ----------
    kind : {"hajek", "ht"}, default="hajek"
        Divide the weighted total by the domain's sum of weights (Hájek), or by its size
        (Horvitz-Thompson). The second is unbiased, and the first usually far more precise.
        Without weights both are the sample mean.

    Attributes
    ----------
    domains_ : Index
        The sampled domains.
    means_ : ndarray of shape (n_domains,)
        Their weighted means.

    See Also
    --------
    GREG : Adds features, and stays design-consistent.
    EmpiricalBayes : Shrinks these estimates towards a regression.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae import Direct, DomainFrame
    >>> survey = pd.DataFrame({"county": list("aabb"), "y": [1, 3, 4, 8], "w": [5, 5, 3, 1]})
    >>> model = Direct().fit(survey, "y", groups="county", sample_weight="w")
    >>> counties = DomainFrame(pd.DataFrame({"county": ["a", "b"], "N": [10, 4]}), "county", "N")
    >>> model.predict(counties)
    array([2., 5.])
    """

    # The features are only described, for EmpiricalBayes, so categories need no indicators.
    _takes_categories = True

    _why_missing = "A domain with no sample needs a model, such as EBLUP."

    def __init__(self, kind: str = "hajek") -> None:
        self.kind = kind

    def _check_params(self) -> None:
        check_choice("kind", self.kind, ("hajek", "ht"))

    def _fit(self, sample: Sample) -> None:
        selection = self._select(sample, within_domains=self.kind == "hajek")
        self._y = selection.read(sample.y)
        # Taken about one value of each domain, so that a large offset costs no digits.
        anchor = np.zeros(len(sample.domains))
        anchor[selection.codes] = self._y
        deviations = self._y - anchor[selection.codes]
        weight = np.where(self._weight > 0, self._weight, np.nan)
        shift = selection.sums(selection.weights * deviations) / weight
        self._residuals = deviations - shift[selection.codes]
        self.means_ = anchor + shift

    def _has_independent_errors(self) -> bool:
        is_within_domains = self.kind == "hajek" and self._sample.design is None
        return is_within_domains or super()._has_independent_errors()

    def _predict(self, rows: Rows) -> FloatArray:
        return rows.take(self.means_ * (self._weight / self._divisor(rows)), np.nan)

    def _is_ratio(self, rows: Rows) -> bool:
        return self.kind == "hajek" or rows.sizes is None or self._sample.weights is None

    def _linearise(self, divisor: FloatArray, rows: Rows) -> Linearised:
        codes = self._selection.codes
        residuals = self._residuals if self._is_ratio(rows) else self._y
        scores = self._selection.weights / divisor[codes] * residuals
        return Linearised(scores, scores, np.ones(len(divisor), bool))

    def _rests_on_one_cluster(self) -> BoolArray:
        # A total varies between clusters even then, since the others count as zero.
        return super()._rests_on_one_cluster() & (self.kind == "hajek")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags
