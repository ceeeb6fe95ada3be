"""The additive benchmark with variance weights."""

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..frames.regions import Regions
from ._benchmark import Benchmark


class VarianceWeightedBenchmark(Benchmark):
    """Add the gap to the target in proportion to each domain's size times its variance.

    The variance is that of the domain's direct mean about the regression, ``s2u + s2e / n``,
    with n at least 1 (Wang, Fuller and Qu 2008). It follows any model. The design-based
    and cell models, ``BayesPredictor``, ``EBP`` and ``LogisticEBP`` take the two variances from a
    one-way analysis of variance of the survey.

    {parameters}

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBLUP, VarianceWeightedBenchmark, datasets
    >>> corn = datasets.load_corn()
    >>> model = make_pipeline(EBLUP(), VarianceWeightedBenchmark(820_000)).fit(corn.X, corn.y)
    >>> round(model.predict(corn.frame) @ corn.frame.sizes)
    820000
    """

    def _benchmark(self, estimates: Estimates, regions: Regions, gaps: FloatArray) -> FloatArray:
        variances = estimates.model._direct_variance(estimates.rows)
        if estimates.slope is not None:  # carried to y's own scale by the delta method
            variances = variances * estimates.slope**2
        return self._share(estimates, regions, gaps, estimates.rows.mass * variances)
