"""The ways in which the variance of independent effects can differ between domains."""

from dataclasses import replace

import numpy as np

from ..._arrays import FloatArray
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...inputs.tables import read_numbers
from ...mixed.panel import Effects
from ...mixed.parameters import Share, Variance


class EqualEffects(Effects):
    """One variance, plus a known one for each domain, which is its trait."""

    def __init__(self, variance: Variance) -> None:
        self.parameters = (variance,)

    def local(
        self, theta: FloatArray, a: FloatArray, b: FloatArray, trait: FloatArray
    ) -> FloatArray:
        return theta[0] + trait


class SizedEffects(Effects):
    """``a + c / N``: the true mean of a small domain averages fewer units, so it varies more.

    The trait is ``smallness``. The parameters are the variance where that is 1, and c's share.
    """

    def __init__(self, variance: Variance) -> None:
        self.parameters = variance, Share()

    def local(
        self, theta: FloatArray, a: FloatArray, b: FloatArray, trait: FloatArray
    ) -> FloatArray:
        variance, share = theta
        return variance * (1 - share + share * trait)


def with_population_sizes(sample: Sample) -> Sample:
    """The sample with its extra ``population_size`` checked, if it has one."""
    if "population_size" not in sample.extras:
        return sample
    sizes = read_numbers(
        sample.extras["population_size"], sample.X, "population_size", positive=True
    )
    return replace(sample, extras={**sample.extras, "population_size": sizes})


def smallness(sample: Sample, rows: Rows) -> FloatArray | None:
    """The surveyed domains' geometric mean size over each row's own; None if they have no sizes."""
    if "population_size" not in sample.extras:
        return None
    surveyed = sample.sums(sample.extras["population_size"])
    typical = np.exp(np.log(surveyed).mean())
    unsampled = typical if rows.sizes is None else rows.sizes
    return typical / np.where(rows.in_sample, surveyed[rows.codes], unsampled)
