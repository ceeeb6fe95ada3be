"""The spread of the features within domains, for a frame that has only their means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..carriers.sample import Sample
from ..inputs.labels import factorize, match
from ..inputs.messages import listing, name_domains, show


def read_covariances(covariance: Any, sample: Sample) -> tuple[pd.Index, FloatArray]:
    """The domains of a user's covariances, and one checked matrix for each."""
    if sample.encoder is not None:
        raise ValueError(
            "covariance= cannot follow a feature transformer, which changes the features that it "
            "describes. Drop the transformer, or use DomainFrame.from_units."
        )
    if isinstance(covariance, pd.DataFrame) and covariance.index.nlevels > 1:
        levels = list(range(covariance.index.nlevels - 1))
        by_domain = covariance.groupby(level=levels if len(levels) > 1 else 0, observed=True)
        covariance = {label: block.droplevel(levels) for label, block in by_domain}
    if not isinstance(covariance, Mapping) or not covariance:
        raise ValueError(
            "covariance must map each domain to a matrix, or be a frame laid out like "
            "census.groupby(domain)[features].cov()."
        )
    names = sample.feature_names
    matrices = np.empty((len(covariance), len(names), len(names)))
    for i, (label, matrix) in enumerate(covariance.items()):
        if isinstance(matrix, pd.DataFrame) and sample.features and sample.features.names:
            matrix = matrix.reindex(index=names, columns=names)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
        if matrix.shape != matrices.shape[1:] or not np.isfinite(matrix).all():
            raise ValueError(
                f"The covariance of domain {show(label)} must have a number for each pair of "
                f"{listing(names)}. A domain of one unit has zeros."
            )
        sd = np.sqrt(np.abs(np.diag(matrix)))
        scaled = matrix / np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)
        if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled).min(initial=0) < -1e-6:
            raise ValueError(
                f"The covariance of domain {show(label)} is not symmetric positive semidefinite."
            )
        matrices[i] = matrix
    labels = factorize(list(covariance), "covariance")
    return labels.per_row(), matrices


def for_rows(known: pd.Index, matrices: FloatArray, labels: pd.Index) -> FloatArray:
    """The matrix of each wanted domain."""
    positions = match(known, labels, "covariance")
    if (positions < 0).any():
        raise ValueError(f"covariance lacks {name_domains(labels[positions < 0])} of the frame.")
    return matrices[positions]


def pooled_variance(values: FloatArray, sample: Sample) -> float:
    """The survey's variance of some values within domains, weighted where it has weights."""
    weights = np.ones(len(sample)) if sample.weights is None else sample.weights
    totals = sample.sums(weights)
    deviations = values - (sample.sums(weights * values) / totals)[sample.codes]
    dof = np.sum(totals - sample.sums(weights**2) / totals)
    return float(weights @ deviations**2 / dof) if dof > 1e-9 * totals.sum() else 0.0
