"""MLC: maximum likelihood on the log scale, constrained on y's own."""

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..frames.regions import Regions
from ._benchmark import Benchmark
from ._equations import LeastChange, divide, equations_of, require_mixed_equations

_MAX_STEPS = 500
_LONGEST_STEP = 0.5


class MLCBenchmark(Benchmark):
    """Maximise the log-scale likelihood so that the back-transformed totals meet the target.

    It follows ``LogTransform``, ``EBLUP`` and ``BackTransform``. The variances and the bias
    correction are held, and the joint likelihood of coefficients and effects is maximised by
    repeating the Pfeffermann-Barnard step on the linearised constraint. Positive estimates stay
    positive. Priam and Shlomo (2011) use it with ``correction="area_covariance"``.

    {parameters}

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBLUP, BackTransform, LogTransform, MLCBenchmark, datasets
    >>> data = datasets.make_business_survey(random_state=0)
    >>> total = data.truth @ data.frame.sizes
    >>> model = make_pipeline(LogTransform(), EBLUP(), BackTransform(), MLCBenchmark(total))
    >>> means = model.fit(data.X, data.y).predict(data.frame)
    >>> round(float(means @ data.frame.sizes / total), 10)
    1.0
    """

    _takes_batches = False
    _keeps_spread = False

    def _accept(self, sample: Sample) -> Sample:
        sample = super()._accept(sample)
        require_mixed_equations(sample, type(self).__name__)
        scale = sample.fitted_model._sample.scale
        if scale is None or scale.power != 0 or sample.scale is not None:
            raise ValueError(
                "MLCBenchmark follows LogTransform, the model and BackTransform. Without a "
                "transform, PfeffermannBarnardBenchmark is the same method."
            )
        return sample

    def _benchmark(self, estimates: Estimates, regions: Regions, gaps: FloatArray) -> FloatArray:
        rows, movable, slope = estimates.rows, estimates.movable, estimates.slope
        assert movable is not None
        assert slope is not None
        least_change = LeastChange(equations_of(estimates), rows, regions)
        # A change c of a row's log-scale total multiplies its amount by exp(rate c).
        amounts = movable * rows.size
        rates, change = divide(slope, amounts), np.zeros(len(rows))
        if (gaps + regions.sum(amounts) <= 0).any():
            return estimates.values  # out of reach, which the base class reports
        for _ in range(_MAX_STEPS):
            growth = np.exp(rates * change)
            slopes = slope * growth * (amounts != 0)
            left = gaps - regions.sum(amounts * (growth - 1) - slopes * change)
            step = least_change(left, slopes) - change
            length = np.abs(rates * step).max()
            change += step * min(1.0, _LONGEST_STEP / max(length, 1e-300))
            if length < 1e-9:
                least_change.warn_if_cancelling(change, type(self).__name__)
                return estimates.values + movable * np.expm1(rates * change)
        raise ValueError(
            "MLCBenchmark did not converge: the target is too far from the model's total. Check "
            "it, or use RatioBenchmark."
        )
