"""The Box-Cox transform of y."""

from dataclasses import replace
from numbers import Real

import numpy as np

from ..carriers.sample import Sample
from ..scales import BoxCox
from ._likelihood import (
    ChosenTransform,
    check_number_or_auto,
    geometric_mean,
    require_positive_shifted,
)

# How far beyond the survey's range of y + shift the inverse goes, on the side where it ends.
_FLOOR_SHARE, _CEILING_FACTOR = 0.01, 10.0


class BoxCoxTransform(ChosenTransform):
    """Let the model see ``(z**power - 1) / power``, with ``z = (y + shift) / unit_``.

    Follow it with ``EBP``, or with a model and ``BackTransform``. A normal variable can take
    values that this transform never gives. Under a positive power, ``y + shift`` then stops at a
    hundredth of the survey's smallest; under a negative one, at ten times its largest.

    Parameters
    ----------
    power : float or "auto", default="auto"
        Zero is the logarithm. "auto" takes the power from -2 to 2 under which the nested-error
        model fits best by REML (Rojas-Perilla et al. 2020), and chooses it again in each
        bootstrap replicate.
    shift : float, default=0.0
        Added to y first. The sum must be positive, or may be zero under a given positive power.

    Attributes
    ----------
    power_, shift_ : float
        The parameters in use.
    unit_ : float
        The survey's geometric mean of the positive ``y + shift``, so that y's units do not matter.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBP, BoxCoxTransform, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> model = make_pipeline(BoxCoxTransform(), EBP()).fit(data.X, data.y)
    >>> abs(model[0].power_) < 0.1  # these firms are log-normal
    True
    """

    _reads_features = False

    def __init__(self, power: float | str = "auto", shift: float = 0.0) -> None:
        self.power = power
        self.shift = shift

    def _check_params(self) -> None:
        check_number_or_auto("power", self.power)
        if not isinstance(self.shift, Real) or not np.isfinite(self.shift):
            raise ValueError(f"shift must be a finite number, not {self.shift!r}.")

    def _fit(self, sample: Sample) -> None:
        z = sample.y + self.shift
        takes_zero = self.power != "auto" and float(self.power) > 0
        if not (takes_zero and z.min() == 0 < z.max()):
            require_positive_shifted(sample, self.shift, type(self).__name__)
        if self.power == "auto":
            near = vars(self).get("power_")
            self.power_: float = self._likelihood_of(sample).best_power(sample.y, self.shift, near)
        else:
            self.power_ = float(self.power)
        self.shift_, self.unit_ = float(self.shift), geometric_mean(z[z > 0])
        ends = np.array([_FLOOR_SHARE * z.min(), _CEILING_FACTOR * z.max()])
        scale = BoxCox(self.power_, 0.0, self.unit_)
        # Short of the very end, where the inverse would round to zero or to infinity.
        reach = (1 - 1e-12) / abs(self.power_) if self.power_ else np.inf
        low, high = scale.forward(ends)
        limits = (
            max(float(low), -reach) if self.power_ > 0 else -np.inf,
            min(float(high), reach) if self.power_ < 0 else np.inf,
        )
        self._scale = replace(scale, shift=self.shift_, limits=limits)
