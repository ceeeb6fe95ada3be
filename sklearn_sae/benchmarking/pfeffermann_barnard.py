"""The benchmark of Pfeffermann and Barnard (1991)."""

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..frames.regions import Regions
from ._equations import LeastChange, ModelScaleBenchmark, equations_of


class PfeffermannBarnardBenchmark(ModelScaleBenchmark):
    """Solve the mixed-model equations under the constraint that the totals meet the target.

    With ``eta = (b, u)``, C the covariance of its error, and ``R eta = r`` the constraint, the
    solution is ``eta + C R' (R C R')^-1 (r - R eta)``. Observed units keep their values, and
    the least certain domains move most.

    {parameters}

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_sae import EBLUP, PfeffermannBarnardBenchmark, datasets
    >>> corn = datasets.load_corn()
    >>> model = make_pipeline(EBLUP(), PfeffermannBarnardBenchmark()).fit(corn.X, corn.y)
    >>> model.predict(corn.frame)[:3].round(2)
    array([123.45, 124.4 , 113.8 ])
    """

    _keeps_spread = False

    def _benchmark(self, estimates: Estimates, regions: Regions, gaps: FloatArray) -> FloatArray:
        rows = estimates.rows
        least_change = LeastChange(equations_of(estimates), rows, regions)
        change = least_change(gaps)
        least_change.warn_if_cancelling(change, type(self).__name__)
        return estimates.values + change / rows.size
