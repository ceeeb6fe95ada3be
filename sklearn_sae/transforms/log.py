"""The log transform of y."""

from ..carriers.sample import Sample
from ..scales import BoxCox
from ._likelihood import (
    ChosenTransform,
    check_number_or_auto,
    require_positive_shifted,
)


class LogTransform(ChosenTransform):
    """Let the model see ``log(y + shift)``. Follow the model with ``BackTransform``.

    Parameters
    ----------
    shift : float or "auto", default=0.0
        Added to y first, where y can be zero or negative. "auto" takes the shift under which the
        nested-error model fits best by REML (Rojas-Perilla et al. 2020), and chooses it again in
        each bootstrap replicate.

    Attributes
    ----------
    shift_ : float
        The shift in use.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBLUP, BackTransform, LogTransform, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> model = make_pipeline(LogTransform(), EBLUP(), BackTransform()).fit(data.X, data.y)
    >>> model.predict(data.frame).shape
    (30,)
    """

    _reads_features = False

    def __init__(self, shift: float | str = 0.0) -> None:
        self.shift = shift

    def _check_params(self) -> None:
        check_number_or_auto("shift", self.shift)

    def _fit(self, sample: Sample) -> None:
        if self.shift == "auto":
            self.shift_ = self._likelihood_of(sample).best_shift(sample.y)
        else:
            self.shift_ = float(self.shift)
        require_positive_shifted(sample, self.shift_, type(self).__name__)
        self._scale = BoxCox(shift=self.shift_)
