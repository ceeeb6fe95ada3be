"""Plans that draw a sample from a population, and describe what they drew."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray, IntArray
from ..inputs.messages import listing
from ._columns import cross, read_labels, read_numbers, sum_by
from .design import Design, SurveyDesign

Allocation = int | float | Mapping[Any, int]


@dataclass(frozen=True, eq=False)
class Draw:
    """A sample drawn by a plan.

    Attributes
    ----------
    rows : ndarray
        The sampled units' positions in the population, in increasing order.
    design : Design
        The design of ``population.iloc[rows]``.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.sampling import SimpleRandom
    >>> population = pd.DataFrame({"y": range(10)})
    >>> draw = SimpleRandom(4).draw(population, random_state=0)
    >>> len(population.iloc[draw.rows]), len(draw.design)
    (4, 4)
    """

    rows: IntArray
    design: Design


@dataclass(frozen=True)
class SimpleRandom:
    """Simple random sampling without replacement.

    Parameters
    ----------
    n : int or float
        The sample size, or as a float the sampling fraction.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.sampling import SimpleRandom
    >>> SimpleRandom(4).draw(pd.DataFrame({"y": range(10)})).design.weights
    array([2.5, 2.5, 2.5, 2.5])
    """

    n: int | float

    def draw(self, population: pd.DataFrame, random_state: Any = None) -> Draw:
        """Draw one sample of the population's rows."""
        return Stratified(self.n, None).draw(population, random_state)


@dataclass(frozen=True)
class Stratified:
    """Simple random sampling without replacement within each stratum.

    Parameters
    ----------
    n : int, float or mapping
        The whole sample's size, or as a float its fraction, allocated in proportion to the strata's
        sizes with at least two in each. Or each stratum's sample size, by label.
    strata : str
        The column or index level that holds the strata.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.sampling import Stratified
    >>> population = pd.DataFrame({"type": list("aaaaaabbb")})
    >>> Stratified({"a": 2, "b": 2}, strata="type").draw(population).design.weights
    array([3. , 3. , 1.5, 1.5])
    """

    n: Allocation
    strata: str | None

    def draw(self, population: pd.DataFrame, random_state: Any = None) -> Draw:
        """Draw one sample of the population's rows."""
        strata, labels = _read_strata(population, self.strata)
        sizes = np.bincount(strata)
        ranks = _random_ranks(strata, _generator(random_state))
        rows = np.flatnonzero(ranks < _allocate(self.n, sizes, labels, "n")[strata])
        drawn = strata[rows]
        return Draw(rows, SurveyDesign(strata=labels[drawn], stratum_size=sizes[drawn]))


@dataclass(frozen=True)
class RaoHartleyCochran:
    """Unequal probability sampling of Rao, Hartley and Cochran (1962).

    Each stratum is split at random into ``n`` groups of nearly equal size, and one unit is drawn
    from each group with probability proportional to its size measure.

    Parameters
    ----------
    n : int, float or mapping
        As in :class:`Stratified`.
    measure : str
        The column of positive size measures.
    strata : str, optional

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.sampling import RaoHartleyCochran
    >>> population = pd.DataFrame({"area": range(1, 11)})
    >>> draw = RaoHartleyCochran(3, measure="area").draw(population)
    >>> draw.design.total(population["area"].iloc[draw.rows]).round(6)
         total  variance
    all   55.0       0.0
    """

    n: Allocation
    measure: str
    strata: str | None = None

    def draw(self, population: pd.DataFrame, random_state: Any = None) -> Draw:
        """Draw one sample of the population's rows."""
        strata, labels = _read_strata(population, self.strata)
        measure = read_numbers(population, self.measure, "measure")
        counts = _allocate(self.n, np.bincount(strata), labels, "n")
        chosen, size, total = _draw_rhc(strata, measure, counts, _generator(random_state))
        rows = np.flatnonzero(chosen)
        design = SurveyDesign(
            weights=total[rows] / measure[rows],
            strata=labels[strata[rows]],
            rhc_group_size=size[rows],
            rhc_group_measure=total[rows],
        )
        return Draw(rows, design)


@dataclass(frozen=True)
class TwoStageRHC:
    """Clusters by Rao-Hartley-Cochran sampling, then a simple random sample inside each.

    Parameters
    ----------
    n_clusters : int, float or mapping
        Clusters to draw, allocated as in :class:`Stratified`.
    n_units : int or mapping
        Units to draw in each cluster, or that number for each stratum by label. A smaller
        cluster is taken whole.
    clusters : str
    measure : str, optional
        A column whose sum over a cluster is its size measure. By default, its number of units.
    strata : str, optional

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_sae.sampling import TwoStageRHC
    >>> population = pd.DataFrame({"school": np.repeat(range(8), 5)})
    >>> TwoStageRHC(n_clusters=4, n_units=2, clusters="school").draw(population).design
    <SurveyDesign: 8 rows, 1 strata, 4 clusters>
    """

    n_clusters: Allocation
    n_units: int | Mapping[Any, int]
    clusters: str
    measure: str | None = None
    strata: str | None = None

    def draw(self, population: pd.DataFrame, random_state: Any = None) -> Draw:
        """Draw one sample of the population's rows."""
        rng = _generator(random_state)
        strata, labels = _read_strata(population, self.strata)
        cluster, stratum, _ = cross(strata, read_labels(population, self.clusters, "clusters")[0])
        cluster_size = np.bincount(cluster)
        measure = cluster_size.astype(np.float64)
        if self.measure is not None:
            measure = sum_by(cluster, read_numbers(population, self.measure, "measure"))
        counts = _allocate(self.n_clusters, np.bincount(stratum), labels, "n_clusters")
        chosen, size, total = _draw_rhc(stratum, measure, counts, rng)

        inside = np.minimum(_by_stratum(self.n_units, labels, "n_units")[stratum], cluster_size)
        rows = np.flatnonzero(chosen[cluster])
        rows = rows[_random_ranks(cluster[rows], rng) < inside[cluster[rows]]]
        drawn = cluster[rows]
        design = SurveyDesign(
            weights=(total / measure * cluster_size / inside)[drawn],
            strata=labels[strata[rows]],
            clusters=drawn,
            cluster_size=cluster_size[drawn],
            rhc_group_size=size[drawn],
            rhc_group_measure=total[drawn],
        )
        return Draw(rows, design)


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    return np.random.default_rng(random_state)


def _read_strata(population: pd.DataFrame, strata: str | None) -> tuple[IntArray, pd.Index]:
    if len(population) == 0:
        raise ValueError("The population has no rows.")
    if strata is None:
        return np.zeros(len(population), np.int64), pd.Index(["all"])
    return read_labels(population, strata, "strata")


def _random_ranks(groups: IntArray, rng: np.random.Generator) -> IntArray:
    """Each row's place, from zero, in a random order of its group."""
    order = rng.permutation(len(groups))
    # NumPy sorts 16-bit keys by radix, in linear time.
    keys = groups[order].astype(np.uint16 if groups.max() < 2**16 else np.int64)
    order = order[np.argsort(keys, kind="stable")]
    sizes = np.bincount(groups)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def _draw_rhc(
    strata: IntArray, measure: FloatArray, counts: IntArray, rng: np.random.Generator
) -> tuple[np.ndarray, IntArray, FloatArray]:
    """For each unit: whether it was drawn, and its random group's size and total measure."""
    group = (np.cumsum(counts) - counts)[strata] + _random_ranks(strata, rng) % counts[strata]
    # The first of independent exponential clocks rings with probability proportional to its rate.
    clock = rng.standard_exponential(len(group)) / measure
    first = np.full(counts.sum(), np.inf)
    np.minimum.at(first, group, clock)
    return clock == first[group], np.bincount(group)[group], sum_by(group, measure)[group]


def _by_stratum(n: Any, labels: pd.Index, role: str) -> IntArray:
    counts = [n] * len(labels)
    if isinstance(n, Mapping | pd.Series):
        n = dict(n.items())
        unmatched = list(set(labels.tolist()).symmetric_difference(n))
        if unmatched:
            raise ValueError(
                f"{role} must have one entry for each stratum, but {listing(unmatched)} are "
                "in only one of it and the population."
            )
        counts = [n[label] for label in labels.tolist()]
    array = np.array(counts)
    if array.dtype.kind not in "iu" or (array < 1).any():
        raise ValueError(f"{role} must be a whole number of at least 1 in every stratum.")
    return array.astype(np.int64)


def _allocate(n: Any, sizes: IntArray, labels: pd.Index, role: str) -> IntArray:
    """Each stratum's sample size."""
    if isinstance(n, Mapping | pd.Series):
        counts = _by_stratum(n, labels, role)
        if (counts > sizes).any():
            raise ValueError(
                f"{role} exceeds the size of strata {listing(labels[counts > sizes])}."
            )
        return counts
    if not isinstance(n, Integral):
        if not isinstance(n, Real) or not 0 < float(n) <= 1:
            raise ValueError(f"{role} must be a whole number, a fraction or a mapping, not {n!r}.")
        n = round(float(n) * sizes.sum())
    least = np.minimum(sizes, 2)
    if not least.sum() <= n <= sizes.sum():
        raise ValueError(
            f"{role} asks for {n}, but must lie between {least.sum()} (two in each stratum, to "
            f"estimate a variance) and {sizes.sum()} (all). A mapping can set any allocation."
        )
    quota, free = least.astype(np.float64), np.ones(len(sizes), bool)
    while free.any():
        quota[free] = (n - least[~free].sum()) * sizes[free] / sizes[free].sum()
        short = quota < least
        if not short.any():
            break
        quota[short], free[short] = least[short], False
    counts = np.floor(quota).astype(np.int64)
    counts[np.argsort(counts - quota, kind="stable")[: n - counts.sum()]] += 1
    return counts
