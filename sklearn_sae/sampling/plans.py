"""Plans that draw a sample from a population, and describe what they drew."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from ._columns import cross, read_labels, read_numbers, sum_by
from ._drawing import (
    Allocation,
    allocate,
    by_stratum,
    draw_pps,
    draw_rhc,
    generator,
    random_ranks,
    read_strata,
)
from .base import Design
from .design import SurveyDesign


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
        strata, labels = read_strata(population, self.strata)
        sizes = np.bincount(strata)
        ranks = random_ranks(strata, generator(random_state))
        rows = np.flatnonzero(ranks < allocate(self.n, sizes, labels, "n")[strata])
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
        strata, labels = read_strata(population, self.strata)
        measure = read_numbers(population, self.measure, "measure")
        counts = allocate(self.n, np.bincount(strata), labels, "n")
        chosen, size, total = draw_rhc(strata, measure, counts, generator(random_state))
        rows = np.flatnonzero(chosen)
        design = SurveyDesign(
            weights=total[rows] / measure[rows],
            strata=labels[strata[rows]],
            rhc_group_size=size[rows],
            rhc_group_measure=total[rows],
        )
        return Draw(rows, design)


# Which clusters were drawn, their weights, and the arguments that describe them to SurveyDesign.
_FirstStage = tuple[BoolArray, FloatArray, dict[str, np.ndarray]]


@dataclass(frozen=True)
class _TwoStage:
    n_clusters: Allocation
    n_units: int | Mapping[Any, int]
    clusters: str
    measure: str | None = None
    strata: str | None = None

    def _draw_clusters(
        self, strata: IntArray, measure: FloatArray, counts: IntArray, rng: np.random.Generator
    ) -> _FirstStage:
        raise NotImplementedError

    def draw(self, population: pd.DataFrame, random_state: Any = None) -> Draw:
        """Draw one sample of the population's rows."""
        rng = generator(random_state)
        strata, labels = read_strata(population, self.strata)
        codes, cluster_labels = read_labels(population, self.clusters, "clusters")
        cluster, stratum, _ = cross(strata, codes)
        cluster_size = np.bincount(cluster)
        measure = cluster_size.astype(np.float64)
        if self.measure is not None:
            measure = sum_by(cluster, read_numbers(population, self.measure, "measure"))
        counts = allocate(self.n_clusters, np.bincount(stratum), labels, "n_clusters")
        chosen, weights, description = self._draw_clusters(stratum, measure, counts, rng)

        inside = np.minimum(by_stratum(self.n_units, labels, "n_units")[stratum], cluster_size)
        rows = np.flatnonzero(chosen[cluster])
        rows = rows[random_ranks(cluster[rows], rng) < inside[cluster[rows]]]
        drawn = cluster[rows]
        design = SurveyDesign(
            weights=(weights * cluster_size / inside)[drawn],
            strata=labels[strata[rows]],
            clusters=cluster_labels[codes[rows]],
            cluster_size=cluster_size[drawn],
            **{role: values[drawn] for role, values in description.items()},  # type: ignore[arg-type]
        )
        return Draw(rows, design)


@dataclass(frozen=True)
class TwoStageRHC(_TwoStage):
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

    def _draw_clusters(
        self, strata: IntArray, measure: FloatArray, counts: IntArray, rng: np.random.Generator
    ) -> _FirstStage:
        chosen, size, total = draw_rhc(strata, measure, counts, rng)
        return chosen, total / measure, {"rhc_group_size": size, "rhc_group_measure": total}


@dataclass(frozen=True)
class TwoStagePPS(_TwoStage):
    """Clusters with probability proportional to size, then a simple random sample inside each.

    This is how most household surveys are drawn. A cluster too large for its chance to be in
    proportion is taken with certainty. The others are drawn without replacement, systematically
    from a list in random order. The weights are exact inverse inclusion probabilities, and the
    first stage's variance is the approximation of Deville (1999).

    Parameters
    ----------
    n_clusters, n_units, clusters, measure, strata
        As in :class:`TwoStageRHC`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_sae.sampling import TwoStagePPS
    >>> population = pd.DataFrame({"school": np.repeat(range(8), 5)})
    >>> TwoStagePPS(n_clusters=4, n_units=2, clusters="school").draw(population).design
    <SurveyDesign: 8 rows, 1 strata, 4 clusters>
    """

    def _draw_clusters(
        self, strata: IntArray, measure: FloatArray, counts: IntArray, rng: np.random.Generator
    ) -> _FirstStage:
        chosen, probability = draw_pps(strata, measure, counts, rng)
        return chosen, 1 / probability, {"cluster_probability": probability}
