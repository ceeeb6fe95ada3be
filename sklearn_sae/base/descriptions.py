"""What a model tells later steps and ``estimate``, through the hooks in ``capabilities``."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._arrays import FloatArray, IntArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..frames.block import Block


@dataclass(frozen=True, eq=False)
class AnalyticError:
    """The errors' covariance between rows: ``diag(diagonal) + loadings @ loadings.T``.

    ``loadings`` has shape (rows, k), with k = 0 for independent errors. None means that only
    each row's own MSE is known. Intervals are t intervals with ``dof`` degrees of freedom (one
    number, or one per row), unless ``interval`` maps a multiplier to (lower, upper).
    ``overlap @ overlap.T`` is subtracted where it is given: see ``correlated``.

    Rows that are parts of one domain share its effects. ``shared`` has their loadings on those,
    whose squares are part of ``diagonal``. For such rows, an error without it is not used.
    """

    diagonal: FloatArray
    loadings: FloatArray | None = None
    dof: float | FloatArray = np.inf
    interval: Callable[[float | FloatArray], tuple[FloatArray, FloatArray]] | None = None
    overlap: FloatArray | None = None
    shared: sparse.csr_array | None = None

    @classmethod
    def correlated(
        cls, variances: FloatArray, loadings: FloatArray, cross: FloatArray, dof: float = np.inf
    ) -> "AnalyticError":
        """For errors ``own + loadings @ z``, with independent ``own`` of these variances,
        standard normal z, and ``cross`` the covariance of the two."""
        return cls(variances, loadings + cross, dof, overlap=cross)

    @property
    def mse(self) -> FloatArray:
        mse = self.diagonal
        if self.overlap is not None:
            mse = np.maximum(mse - np.sum(self.overlap**2, axis=-1), 0.0)
        if self.loadings is not None:
            mse = mse + np.einsum("...k,...k->...", self.loadings, self.loadings)
        return mse

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Joint draws of the errors, of shape (count, rows), with no matrix of rows by rows."""
        assert self.loadings is not None
        sd = np.sqrt(self.diagonal)
        errors = rng.standard_normal((count, len(sd)))
        if self.overlap is not None and self.overlap.size:
            scaled = np.nan_to_num(self.overlap) / np.where(sd > 0, sd, np.inf)[:, None]
            axes, shares, _ = np.linalg.svd(scaled, full_matrices=False)
            errors -= errors @ axes * (1 - np.sqrt(np.maximum(1 - shares**2, 0))) @ axes.T
        errors = (
            errors * sd + rng.standard_normal((count, self.loadings.shape[1])) @ self.loadings.T
        )
        if np.isfinite(self.dof).any():
            dof = np.minimum(np.atleast_1d(self.dof), 1e12)
            errors /= np.sqrt(rng.chisquare(dof, (count, len(dof))) / dof)
        return errors


@dataclass(frozen=True, eq=False)
class MixedEquations:
    """The mixed-model equations with the effects absorbed, seen from a frame's rows.

    Arrays may have a leading axis of replicates. z is the model's basis of k regressors.

    Attributes
    ----------
    information : (k, k)
        The matrix of the coefficients' equations, in units of survey weight.
    rest, sample_means : (rows, k)
        The total of z over the unobserved units, and its weighted mean over the sampled ones.
    weight, shrinkage, residual : (rows,)
        The domain's sum of weights, its gamma, and its weighted mean of ``y - z'b``. All are 0
        for an unsampled domain.
    effect_variance : (rows,)
        The variance of the domain's effect given the data.
    coef_root : (k, k)
        ``coef_root @ coef_root.T`` is the covariance of the coefficients.
    least_variance : (rows,)
        What ``effect_variance`` would be at a domain variance too small for the survey to show.
        Several targets at once are met as if it were no less, or they would bend the slopes.
    """

    information: FloatArray
    rest: FloatArray
    sample_means: FloatArray
    weight: FloatArray
    shrinkage: FloatArray
    residual: FloatArray
    effect_variance: FloatArray
    coef_root: FloatArray
    least_variance: float | FloatArray = 0.0


@dataclass(frozen=True, eq=False)
class Unobserved:
    """The model's normal distribution of the units that it has not seen, for a back-transform.

    Units come in groups that share a random effect and a row: one group per row in a
    nested-error model, one per cell in a cell model.

    Attributes
    ----------
    row, effect, effect_variance : (groups,)
        The group's row, its predicted effect, and that effect's variance given the data.
    sigma2_u, sigma2_e
        The variances of the effects and of the unit errors; the second may be one per group.
    blocks
        Gives the units. The counts of a row add up to ``rows.unobserved``; a census, which
        includes the sampled units, is followed by those with a count of -1.
    sample_fixed, sample_effect : (n,)
        The fixed part and the predicted effect of each survey row.
    coef
        Set where blocks hold domain *means* only: the coefficients of the sample's X.
    has_unit_variances
        Whether blocks have a ``variance``, which multiplies ``sigma2_e``.
    """

    row: IntArray
    effect: FloatArray
    effect_variance: FloatArray
    sigma2_u: float
    sigma2_e: float | FloatArray
    blocks: Callable[[], Iterator[Block[FloatArray]]]
    sample_fixed: FloatArray
    sample_effect: FloatArray
    coef: FloatArray | None = None
    has_unit_variances: bool = False


class Replicate(NamedTuple):
    """One bootstrap population: its survey and true values, both as the model sees them.

    ``sample`` has the fitted sample's domains, usually by ``sample.with_y``. ``effects`` has
    the true mean effect of each group of ``Unobserved``, where the model offers that. ``spread``
    is the variance of the effects among a group's units, and ``sigma2_e`` replaces that of
    ``Unobserved`` where it is drawn too.
    """

    sample: Sample
    truth: FloatArray
    effects: FloatArray | None = None
    spread: float | FloatArray = 0.0
    sigma2_e: FloatArray | None = None


Simulator: TypeAlias = Callable[[np.random.Generator], Replicate]
# Draws and refits many replicates at once; arrays, truth included, lead with that axis.
BatchSimulator: TypeAlias = Callable[[np.random.Generator, int], Estimates]
