"""The model-calibrated direct estimator of Chandra and Chambers (2011)."""

import numpy as np

from .._arrays import FloatArray
from ..base.descriptions import Unobserved
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import LabelWarning, warn
from ..inputs.messages import name_domains


def calibrated_totals(
    sample: Sample, rows: Rows, units: Unobserved, z: FloatArray, m: FloatArray, rest: FloatArray
) -> FloatArray:
    """Each row's total of z over its unobserved units, as a weighted sum of its sampled ones.

    ``m`` is the model's marginal mean of each sampled z, and ``rest`` its total over each row's
    unobserved units. The weights are those of the best linear predictor of the population total
    under ``E z = a + b m``, with the log-normal covariance ``m_j m_k (c_u + c_e [j = k])`` within
    a domain. They reproduce the frame's size and its total of m. A row with no sample, or
    with no unit left, gets ``rest`` and is left out of both.
    """
    c_u = np.expm1(units.sigma2_u)
    c_e = np.exp(units.sigma2_u) * np.expm1(units.sigma2_e)
    direct = (rows.observed > 0) & (rows.unobserved > 0)
    rest_by_domain = np.zeros(len(sample.domains))
    rest_by_domain[rows.codes[direct]] = rest[direct]
    in_frame = np.isin(sample.codes, rows.codes[direct])
    if not in_frame.any():
        return rest
    absent = sample.domains.delete(rows.codes[rows.in_sample])
    if len(absent):
        warn(
            f"The frame lacks {name_domains(absent)} of the survey, so the weights are calibrated "
            "without them. Predict for all domains, and select afterwards.",
            LabelWarning,
        )
    share = c_u / (c_e + sample.counts * c_u)

    def solve(values: FloatArray) -> FloatArray:
        """The inverse covariance times a vector, up to a constant."""
        scaled = values / m
        return (scaled - (share * sample.sums(scaled))[sample.codes]) / m * in_frame

    weights = (share * rest_by_domain)[sample.codes] / m
    unit = m.mean()
    regressors = np.stack([np.ones(len(m)), m / unit])
    directions = np.stack([solve(regressor) for regressor in regressors])
    gaps = (
        np.array([rows.unobserved[direct].sum(), rest[direct].sum() / unit]) - regressors @ weights
    )
    weights = (
        weights + np.linalg.lstsq(regressors @ directions.T, gaps, rcond=1e-12)[0] @ directions
    )
    return np.where(direct, rows.take(sample.sums(weights * z)), rest)
