"""The ratio benchmark."""

import numpy as np

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..exceptions import BenchmarkWarning, warn
from ..frames.regions import Regions
from ._benchmark import Benchmark

# A total is near zero if positive and negative domains cancel to less than this share.
_NEAR_ZERO = 0.1


class RatioBenchmark(Benchmark):
    """Scale the estimates by one factor, so that their totals add up to the target.

    It follows any model. A proportion that would pass 1 stops there, and so does an amount at what
    its respondents reported. The other domains take the rest.

    {parameters}

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBLUP, RatioBenchmark, datasets
    >>> corn = datasets.load_corn()
    >>> model = make_pipeline(EBLUP(), RatioBenchmark(target=820_000)).fit(corn.X, corn.y)
    >>> round(model.predict(corn.frame) @ corn.frame.sizes)
    820000
    """

    def _accept(self, sample: Sample) -> Sample:
        if sample.scale is not None and (sample.scale.power, sample.scale.unit) != (0, 1):
            raise ValueError(
                "RatioBenchmark needs a scale with a true zero, and the Box-Cox scale is centred "
                "near zero. Put it after BackTransform, or use VarianceWeightedBenchmark."
            )
        return super()._accept(sample)

    def _benchmark(self, estimates: Estimates, regions: Regions, gaps: FloatArray) -> FloatArray:
        amounts = estimates.values * estimates.rows.mass
        totals, sizes = regions.sum(amounts), regions.sum(np.abs(amounts))
        zero = (np.abs(totals) <= 1e-12 * sizes) & (gaps != 0)
        if zero.any():
            raise ValueError(
                f"The estimates add up to zero{self._in_regions(regions, zero)}, so no ratio "
                "takes them to the target. Use VarianceWeightedBenchmark."
            )
        problems = {
            "and the target have opposite signs, so every estimate changes sign": (
                totals * (totals + gaps) < 0
            ),
            "is near zero, so the ratio is unstable": np.abs(totals) < _NEAR_ZERO * sizes,
            "is small beside its gap, so a ratio of logs stretches the domains' differences": (
                (np.abs(gaps) > _NEAR_ZERO * np.abs(totals)) & (estimates.scale is not None)
            ),
        }
        for problem, flagged in problems.items():
            if flagged.any():
                warn(
                    f"The estimates' total{self._in_regions(regions, flagged)} {problem}. "
                    "VarianceWeightedBenchmark adds instead of multiplying.",
                    BenchmarkWarning,
                )
        shares = estimates.values
        if estimates.floor is not None and estimates.scale is None:
            # An amount whose sign is not its total's would end negative, so it stays at its floor.
            shares = np.maximum(shares * regions.spread(np.sign(totals)), 0.0)
        return self._share(estimates, regions, gaps, shares)
