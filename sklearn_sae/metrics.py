"""Measures of accuracy, for estimates whose true values are known.

Arguments have shape (n_replicates, n_domains), or (n_domains,) for a single survey or a fixed
truth, and line up by position. Relative measures are fractions, not percentages.

A NaN estimate, as from ``Direct`` in an unsampled domain, is left out of every average:
``missing_share`` says how many there were. A measure that would divide by zero is NaN.
With ``per_domain=True`` a measure gives one value per domain instead of their average.
"""

from typing import Any

import numpy as np
import pandas as pd

from ._arrays import FloatArray

__all__ = [
    "absolute_ratio_bias",
    "absolute_relative_bias",
    "average_cv",
    "bias",
    "correlation",
    "coverage",
    "interval_width",
    "missing_share",
    "mpad",
    "mse",
    "mse_relative_bias",
    "national_bias",
    "relative_bias",
    "relative_efficiency",
    "relative_rmse",
    "rmse",
    "total_difference",
]


def _read(**arguments: Any) -> list[FloatArray]:
    """Arrays of one shape (replicates, domains), each NaN wherever any of them is."""
    labels = [
        each.index if isinstance(each, pd.Series) else each.columns
        for each in arguments.values()
        if isinstance(each, pd.Series | pd.DataFrame)
    ]
    if not all(labels[0].equals(other) for other in labels[1:]):
        raise ValueError(
            f"{' and '.join(arguments)} have different domain labels, or another order of them. "
            "Line them up with reindex."
        )
    arrays = [np.atleast_2d(np.asarray(each, dtype=np.float64)) for each in arguments.values()]
    shapes = [array.shape for array in arrays]
    if (
        any(len(shape) != 2 or 0 in shape for shape in shapes)
        or len({shape[1] for shape in shapes}) > 1
        or len({shape[0] for shape in shapes} - {1}) > 1
    ):
        raise ValueError(
            "Each argument must have shape (n_replicates, n_domains) or (n_domains,), but they "
            f"have {dict(zip(arguments, map(np.shape, arguments.values()), strict=True))}."
        )
    missing = np.any([np.isnan(array) for array in np.broadcast_arrays(*arrays)], axis=0)
    return [np.where(missing, np.nan, array) for array in arrays]


def _divide(top: Any, bottom: Any) -> FloatArray:
    return top / np.where(bottom == 0, np.nan, bottom)


def _mean(values: FloatArray, like: FloatArray, axis: int = 0) -> FloatArray:
    """The mean over the entries that ``like`` has. Any other NaN makes the mean NaN."""
    present = ~np.isnan(like)
    return _divide(np.where(present, values, 0).sum(axis), present.sum(axis))


def _over_domains(values: FloatArray, like: FloatArray, per_domain: bool) -> Any:
    return values if per_domain else float(_mean(values, _mean(like, like)))


def bias(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """The mean of ``estimate - truth``.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.bias([10, 20], [[11, 20], [13, 18]], per_domain=True)
    array([ 2., -1.])
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    return _over_domains(_mean(estimate - truth, truth), truth, per_domain)


def relative_bias(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """Each domain's mean error over the size of its mean truth, with its sign.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.relative_bias([10, 20], [[11, 20], [13, 18]], per_domain=True)
    array([ 0.2 , -0.05])
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    values = _divide(_mean(estimate - truth, truth), np.abs(_mean(truth, truth)))
    return _over_domains(values, truth, per_domain)


def absolute_relative_bias(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """Each domain's ``relative_bias`` without its sign: BIASREL in Priam and Shlomo (2011).

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.absolute_relative_bias([10, 20], [[11, 20], [13, 18]])
    0.125
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    return _over_domains(np.abs(relative_bias(truth, estimate, per_domain=True)), truth, per_domain)


def absolute_ratio_bias(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """The size of each domain's mean of ``estimate / truth - 1``: AARB in Priam and Shlomo (2011).

    It equals ``absolute_relative_bias`` where the truth is the same in every replicate.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.absolute_ratio_bias([[8], [16]], [[12], [12]])
    0.125
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    return _over_domains(np.abs(_mean(_divide(estimate - truth, truth), truth)), truth, per_domain)


def mse(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """The mean squared error: PMSE in Chaudhuri, Adhikary and Seal (1997).

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.mse([10, 20], [[11, 20], [13, 18]], per_domain=True)
    array([5., 2.])
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    return _over_domains(_mean((estimate - truth) ** 2, truth), truth, per_domain)


def rmse(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """The root of ``mse``, taken after the average over domains: RMSE in Lui and Cumberland.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.rmse([10, 20], [11, 27])
    5.0
    """
    return mse(truth, estimate, per_domain=per_domain) ** 0.5


def relative_rmse(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """Each domain's root mean of ``(estimate / truth - 1)**2``: ARMSE in Priam and Shlomo (2011).

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.relative_rmse([8, 16], [[10, 16], [6, 16]])
    0.125
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    values = np.sqrt(_mean(_divide(estimate - truth, truth) ** 2, truth))
    return _over_domains(values, truth, per_domain)


def mpad(truth: Any, estimate: Any, *, per_domain: bool = False) -> Any:
    """The mean of ``|estimate - truth| / |estimate|``: MPAD in Lui and Cumberland.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.mpad([10, 20], [8, 20])
    0.125
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    return _over_domains(
        _mean(np.abs(_divide(estimate - truth, estimate)), truth), truth, per_domain
    )


def correlation(truth: Any, estimate: Any) -> float:
    """Pearson's correlation across domains, averaged over replicates: CORR in Lui and Cumberland.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> round(metrics.correlation([1, 2, 3], [1, 3, 2]), 3)
    0.5
    """
    truth, estimate = _read(truth=truth, estimate=estimate)
    a, b = (each - _mean(each, truth, axis=1)[:, None] for each in (truth, estimate))
    ab, aa, bb = (_mean(each, truth, axis=1) for each in (a * b, a * a, b * b))
    return float(_mean(_divide(ab, np.sqrt(aa) * np.sqrt(bb)), aa))


def relative_efficiency(
    truth: Any, estimate: Any, baseline: Any, *, per_domain: bool = False
) -> Any:
    """The baseline's ``mse`` over the estimate's: RE in Chaudhuri, Adhikary and Seal (1997).

    Both are taken where both exist. Overall, it is the ratio of the two averages over domains.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.relative_efficiency([10, 20], [11, 19], baseline=[12, 22])
    4.0
    """
    truth, *both = _read(truth=truth, estimate=estimate, baseline=baseline)
    own, other = (mse(truth, each, per_domain=per_domain) for each in both)
    return _divide(other, own) if per_domain else float(_divide(other, own))


def total_difference(target: Any, estimate: Any, sizes: Any) -> float:
    """The mean of ``|sum(sizes * estimate) - target|``: DIFFTOT in Priam and Shlomo (2011).

    ``target`` is one total, or one per replicate. A NaN estimate leaves no total, and gives NaN.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.total_difference(100, [[10, 20], [12, 20]], sizes=[2, 4])
    2.0
    """
    estimate, sizes = _read(estimate=estimate, sizes=sizes)
    if np.shape(target) not in ((), (len(estimate),)):
        raise ValueError(f"target must be one total or {len(estimate)}, one per replicate.")
    return float(np.mean(np.abs((estimate * sizes).sum(axis=1) - np.asarray(target))))


def national_bias(truth: Any, estimate: Any, sizes: Any) -> float:
    """The relative bias of the whole population's figure, as added up from its domains.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.national_bias([10, 20], [[11, 21], [13, 24]], sizes=[2, 4])
    0.14
    """
    truth, estimate, sizes = _read(truth=truth, estimate=estimate, sizes=sizes)
    return float(_divide(np.nansum(sizes * (estimate - truth)), abs(np.nansum(sizes * truth))))


def coverage(truth: Any, lower: Any, upper: Any, *, per_domain: bool = False) -> Any:
    """The share of intervals that hold the truth: ACP in Chaudhuri, Adhikary and Seal (1997).

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.coverage([10, 20], lower=[9, 21], upper=[11, 25])
    0.5
    """
    truth, lower, upper = _read(truth=truth, lower=lower, upper=upper)
    # A fully sampled domain has an interval of no width, which may miss by rounding alone.
    slack = 64 * np.finfo(np.float64).eps * np.abs(truth)
    held = (lower - slack <= truth) & (truth <= upper + slack)
    return _over_domains(_mean(held, truth), truth, per_domain)


def interval_width(lower: Any, upper: Any, *, per_domain: bool = False) -> Any:
    """The mean of ``upper - lower``.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.interval_width([9, 21], [11, 25])
    3.0
    """
    lower, upper = _read(lower=lower, upper=upper)
    return _over_domains(_mean(upper - lower, lower), lower, per_domain)


def average_cv(estimate: Any, estimated_mse: Any, *, per_domain: bool = False) -> Any:
    """The mean of ``sqrt(estimated_mse) / |estimate|``: ACV in Chaudhuri, Adhikary and Seal (1997).

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.average_cv([8, 16], [1, 4])
    0.125
    """
    estimate, variance = _read(estimate=estimate, estimated_mse=estimated_mse)
    if (variance < 0).any():
        raise ValueError("estimated_mse has negative values, which have no root. Set them to NaN.")
    values = _mean(_divide(np.sqrt(variance), np.abs(estimate)), estimate)
    return _over_domains(values, estimate, per_domain)


def mse_relative_bias(
    truth: Any, estimate: Any, estimated_mse: Any, *, per_domain: bool = False
) -> Any:
    """The mean estimated MSE over the true ``mse``, less 1. Below 0, precision is overstated.

    Overall, it is from the ratio of the two averages over domains.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.mse_relative_bias([10, 20], [12, 18], estimated_mse=[3, 3])
    -0.25
    """
    truth, estimate, claimed = _read(truth=truth, estimate=estimate, estimated_mse=estimated_mse)
    claimed = _over_domains(_mean(claimed, truth), truth, per_domain)
    values = _divide(claimed, mse(truth, estimate, per_domain=per_domain)) - 1
    return values if per_domain else float(values)


def missing_share(estimate: Any, *, per_domain: bool = False) -> Any:
    """The share of the estimates that are NaN, and so count in no other measure.

    Examples
    --------
    >>> from sklearn_sae import metrics
    >>> metrics.missing_share([[11, float("nan")], [13, 18]])
    0.25
    """
    values = np.isnan(_read(estimate=estimate)[0]).mean(axis=0)
    return values if per_domain else float(values.mean())
