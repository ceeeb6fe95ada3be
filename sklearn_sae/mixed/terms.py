"""The random effects of a model, each with its own parameters.

A term's effects are ``scales * b``, where b is normal with a sparse precision. So a variance may
be zero. ``theta`` has a row for each set of the term's parameters, and so has every result.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import FloatArray, IntArray
from .field import IntrinsicField
from .parameters import Correlation, Parameter, Variance

# Makes an intrinsic field's precision invertible, and is too small to change its effects.
_JITTER = 1e-6


def exponential_sd(mean: float) -> Variance:
    """The default prior: the standard deviation is exponential (Simpson and others 2017)."""
    return Variance(mean**2, rate=1 / mean)


@dataclass(frozen=True, eq=False)
class Term:
    """``size`` independent effects of one variance. A subclass overrides what differs."""

    size: int
    variance: Variance

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The variance comes first."""
        return (self.variance,)

    def scales(self, theta: FloatArray) -> FloatArray:
        """One for each effect, or one for all."""
        return np.sqrt(theta[:, :1])

    def described(self, theta: FloatArray) -> dict[str, float]:
        """One set of the parameters by name, for a summary."""
        return {"variance": theta[0]}

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The row and the column of each entry of the precision; of mirrored ones, only one."""
        return np.arange(self.size), np.arange(self.size)

    def precision(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those entries, and the log determinant less any constant."""
        return np.ones((len(theta), self.size)), np.zeros(len(theta))

    @property
    def constraints(self) -> FloatArray:
        """A row for each sum of b that is held at zero."""
        return np.empty((0, self.size))


@dataclass(frozen=True, eq=False)
class Coefficients(Term):
    """Independent, with a known variance. If that is infinite, their prior is flat."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def scales(self, theta: FloatArray) -> FloatArray:
        return np.ones((len(theta), 1))

    def precision(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.full((len(theta), self.size), 1 / self.variance.typical), np.zeros(len(theta))


@dataclass(frozen=True, eq=False)
class Sized(Term):
    """Independent, with a second variance in proportion to each level's ``smallness``."""

    smallness: FloatArray
    second: Variance

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.variance, self.second

    def scales(self, theta: FloatArray) -> FloatArray:
        return np.sqrt(theta[:, :1] + theta[:, 1:] * self.smallness)

    def described(self, theta: FloatArray) -> dict[str, float]:
        return {"variance": theta.sum(), "share that follows size": theta[1] / theta.sum()}


@dataclass(frozen=True, eq=False)
class Neighbouring(Term):
    """The intrinsic field of a map. Any effects beyond the map's are islands."""

    links: sparse.csr_array

    @cached_property
    def _field(self) -> IntrinsicField:
        links = self.links.copy()
        links.resize((self.size, self.size))
        return IntrinsicField(links)

    @cached_property
    def _lower(self) -> sparse.coo_array:
        return sparse.tril(self._field.terms[0] + _JITTER * sparse.eye_array(self.size)).tocoo()

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        return self._lower.row.astype(np.int64), self._lower.col.astype(np.int64)

    def precision(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        logdet = self._field.prior_logdets(np.zeros(1))
        return np.tile(self._lower.data, (len(theta), 1)), logdet.repeat(len(theta))

    @property
    def constraints(self) -> FloatArray:
        parts = self._field.components
        assert parts is not None
        return 1.0 * (np.unique(parts.labels[parts.counts > 1])[:, None] == parts.labels)


@dataclass(frozen=True, eq=False)
class Autoregressive(Term):
    """Stationary AR(1) effects: each is in one ``series``, at a whole number of ``steps``."""

    series: IntArray
    steps: IntArray

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.variance, Correlation()

    def described(self, theta: FloatArray) -> dict[str, float]:
        return {"variance": theta[0], "autocorrelation": theta[1]}

    @cached_property
    def _successions(self) -> tuple[IntArray, IntArray]:
        """The effects that have a later one in their series, and the next such."""
        order = np.lexsort((self.steps, self.series))
        is_followed = np.diff(self.series[order]) == 0
        return order[:-1][is_followed], order[1:][is_followed]

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        earlier, later = self._successions
        return np.r_[np.arange(self.size), earlier], np.r_[np.arange(self.size), later]

    def precision(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        earlier, later = self._successions
        correlation = theta[:, 1:] ** (self.steps[later] - self.steps[earlier])
        innovation = 1 / (1 - correlation**2)
        diagonal = np.ones((len(theta), self.size))
        diagonal[:, earlier] += innovation - 1
        diagonal[:, later] += innovation - 1
        return np.hstack([diagonal, -correlation * innovation]), np.log(innovation).sum(axis=1)
