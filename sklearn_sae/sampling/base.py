"""What every design offers: its weights, subsets, and the variance of a total."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._arrays import BoolArray, FloatArray, IntArray
from .._stored import Stored
from ..carriers.outside import argument_inside, rows_inside
from ..inputs.designs import keeping_design
from ..inputs.tables import as_table, index_of, read_numbers, require_same_order
from ._calibration import Calibration
from ._columns import check_lengths, cross, read_labels, sum_by

if TYPE_CHECKING:
    from .replicates import ReplicateDesign


class Design(Stored, ABC):
    """What ``design=`` takes: a description of a sample, aligned with its rows by position.

    Attributes
    ----------
    weights : ndarray of shape (n_rows,)
        The survey weights. A row with a weight of 0 is in the design, but outside any estimate.
    excludes_blanks : bool
        Whether a row with a blank y or domain is outside too. See ``excluding_blanks``.
    clusters : ndarray of shape (n_rows,) or None
        A code that is shared by rows that were selected together.
    cluster_labels : pandas.Index or None
        Each row's cluster, as the user labelled it. None where no labels were given.
    hides_clusters : bool
        True where the sample may be clustered but the design does not say how, as with replicates.
    index : pandas.Index or None
        The index of the table that the design was made from. None where it is not known.

    Examples
    --------
    >>> from sklearn_sae.sampling import Design, SurveyDesign
    >>> isinstance(SurveyDesign(weights=[2.0, 3.0]), Design)
    True
    """

    weights: FloatArray
    clusters: IntArray | None
    cluster_labels: pd.Index | None = None
    hides_clusters: ClassVar[bool] = False
    index: pd.Index | None = None
    excludes_blanks = False

    @property
    def shape(self) -> tuple[int]:
        """``(n_rows,)``, so that cross-validation splits the design along with X."""
        return (len(self),)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, key: Any) -> "Design":
        if isinstance(key, tuple) and len(key) == 2 and key[1] is Ellipsis:
            key = key[0]
        if isinstance(key, pd.Series) and key.dtype.kind == "b":
            require_same_order(self.index, key.index, "The mask")
        elif np.ndim(key) == 1 and len(key) == len(self) > 2:
            values = np.asarray(key)
            if values.dtype.kind in "iuf" and ((values == 0) | (values == 1)).all():
                raise ValueError(
                    "The key has a 0 or a 1 for each row, which as positions would repeat the "
                    "first two rows. To keep the flagged rows, write design[flag == 1]."
                )
        rows = np.atleast_1d(np.arange(len(self))[key])
        subset = self._take(rows)
        subset.cluster_labels = None if self.cluster_labels is None else self.cluster_labels[rows]
        subset.index = None if self.index is None else self.index[rows]
        subset.excludes_blanks = self.excludes_blanks
        return subset

    def excluding_blanks(self) -> Self:
        """The same design, under which rows with a blank y or domain are outside the estimate.

        Their clusters still count in the variance. The estimate is then of those who answered.

        Returns
        -------
        Design

        Examples
        --------
        >>> from sklearn_sae.sampling import SurveyDesign
        >>> design = SurveyDesign(weights=[2.0, 2.0, 2.0])
        >>> design.excluding_blanks().total([1.0, 2.0, None])
             total  variance
        all    6.0      12.0
        """
        design = copy.copy(self)
        design.excludes_blanks = True
        return design

    def total(self, y: Any, domains: Any = None) -> pd.DataFrame:
        """The design-unbiased total of ``y`` in each sampled domain, and its variance estimate.

        Parameters
        ----------
        y : array-like of shape (n_rows,)
        domains : array-like of shape (n_rows,), optional
            Without it, the result has one row, for the whole population.

        Returns
        -------
        DataFrame
            Columns ``total`` and ``variance``, indexed by domain.
        """
        require_same_order(self.index, index_of(y), "y")
        require_same_order(self.index, index_of(domains), "domains")
        given = {"y": y, "groups": domains, "sample_weight": None, "design": self}
        table = np.empty((len(self), 0))
        try:
            if (inside := rows_inside(table, given)) is not None:
                y = argument_inside(y, inside, table, "y")
                domains = argument_inside(domains, inside, table, "domains")
                return self[inside].total(y, domains)
            values = read_numbers(y, table, "y")
            codes, labels = read_labels(
                None, np.zeros(len(self), np.int64) if domains is None else domains, "domains"
            )
        except ValueError as error:
            raise keeping_design(error) from None
        check_lengths({"the design": self, "y": values, "domains": codes})
        design, rows = self._selection()
        scores = design.weights * self._pool(values, codes)[rows]
        variance = design._variance(scores, codes[rows], len(labels))
        variance[design._unknown_variance(codes[rows], labels)] = np.nan
        totals = sum_by(codes[rows], scores, len(labels))
        index = pd.Index(["all"]) if domains is None else labels
        return pd.DataFrame({"total": totals, "variance": variance}, index=index)

    @abstractmethod
    def _take(self, rows: IntArray) -> "Design":
        """The design of some of the rows."""

    @abstractmethod
    def _selection(self) -> tuple["DrawnDesign", Any]:
        """The design of the rows that were drawn at random, and which rows those are."""

    def _kept_together(self) -> IntArray | None:
        """A code for the rows that are known to have been selected together, if any are."""
        return self.clusters

    def _pool(self, values: FloatArray, domains: IntArray | None) -> FloatArray:
        """The values that stand for each row in an estimator."""
        return values


class DrawnDesign(Design):
    """A design whose rows were all drawn at random, so that it can give variances itself.

    Scores, below, are values times their weights.
    """

    def calibrate(
        self,
        X: Any,
        totals: Any,
        method: str = "linear",
        *,
        bounds: tuple[float, float] | None = None,
    ) -> "DrawnDesign":
        """Change the weights as little as possible, so that they reproduce known totals.

        Variances from the new design allow for the calibration (Deville and Särndal 1992).

        Parameters
        ----------
        X : data frame or array of shape (n_rows, n_columns)
            The survey's values of the variables whose totals are known. No intercept is added: to
            fix the number of units, give a categorical column or a column of ones.
        totals : mapping, pandas.Series or array-like
            Each column's population total, by name; by position if X is an array. A categorical
            column takes a mapping from each of its categories to the count.
        method : {"linear", "raking"}, default="linear"
            Each weight is multiplied by ``1 + x'b``, or by ``exp(x'b)``, which is never negative.
            With one categorical column, both are post-stratification.
        bounds : (float, float), optional
            The least and the most that a weight may be multiplied by, such as ``(0.5, 2)``.

        Returns
        -------
        Design
            A new design. Replicate weights are each calibrated in the same way.

        Raises
        ------
        ValueError
            If some totals cannot be met. The message names them.

        Examples
        --------
        >>> import pandas as pd
        >>> from sklearn_sae.sampling import SurveyDesign
        >>> survey = pd.DataFrame({"sex": list("fffm"), "weight": 10.0})
        >>> design = SurveyDesign(survey, weights="weight")
        >>> design.calibrate(survey[["sex"]], {"sex": {"f": 24, "m": 20}}).weights.round(6)
        array([ 8.,  8.,  8., 20.])
        """
        inside = self.weights > 0
        if not inside.all() and len(X) == len(self):
            # Rows with no weight add nothing and may be blank, so another's values stand in.
            X = X.to_frame() if isinstance(X, pd.Series) else pd.DataFrame(as_table(X))
            X = X.iloc[np.where(inside, np.arange(len(X)), inside.argmax())].set_axis(X.index)
        calibration = Calibration.read(X, totals, method, bounds, len(self), self.index)
        design = self._calibrated(calibration)
        design.excludes_blanks = self.excludes_blanks
        return design

    def to_replicates(
        self,
        method: str,
        n_replicates: int | None = None,
        random_state: Any = None,
        *,
        rho: float | None = None,
    ) -> "ReplicateDesign":
        """Make replicate weights from the strata and clusters.

        Parameters
        ----------
        method : {"jk1", "jkn", "jk2", "brr", "fay", "bootstrap", "successive_difference"}
            The jackknives drop one cluster at a time, from the only stratum or from each. "jk2",
            "brr" and "fay" need two clusters in each stratum. The bootstrap is that of Rao and Wu
            (1988). Successive differences take the clusters in the order of the rows.
        n_replicates : int, optional
            By default 200 for the bootstrap, 80 for successive differences, and otherwise the
            fewest that the method needs.
        random_state : int, NumPy generator or None, default=None
            Seeds the bootstrap.
        rho : float, default=0.5
            For "fay": the share of its weight that a cluster keeps where "brr" would drop it.

        Returns
        -------
        ReplicateDesign

        Examples
        --------
        >>> from sklearn_sae.sampling import SurveyDesign
        >>> design = SurveyDesign(weights=[2.0, 2.0, 4.0], clusters=["a", "a", "b"])
        >>> design.to_replicates("jk1").replicates.round(6)
        array([[0., 4.],
               [0., 4.],
               [8., 0.]])
        """
        design = self._replicated(method, n_replicates, random_state, rho)
        design.excludes_blanks = self.excludes_blanks
        return design

    @abstractmethod
    def _take(self, rows: IntArray) -> "DrawnDesign": ...

    @abstractmethod
    def _replicated(
        self, method: str, count: int | None, random_state: Any, rho: float | None
    ) -> "ReplicateDesign":
        """The body of ``to_replicates``."""

    def _calibrated(self, calibration: Calibration) -> "DrawnDesign":
        from .calibrated import CalibratedDesign

        return CalibratedDesign(self, calibration)

    def _selection(self) -> tuple["DrawnDesign", Any]:
        return self, slice(None)

    def _uncalibrated(self) -> "DrawnDesign":
        """The design as it was drawn, in which a variance of zero means a lack of evidence."""
        return self

    @abstractmethod
    def _variance(self, scores: FloatArray, domains: IntArray, n_domains: int) -> FloatArray:
        """The estimated variance of each domain's sum of ``scores``."""

    @abstractmethod
    def _apply(self, scores: FloatArray) -> FloatArray:
        """A vector whose product with other scores is the covariance of the two sums."""

    @abstractmethod
    def _perturbation(self, rng: np.random.Generator) -> FloatArray:
        """A random vector whose product with any scores has their sum's estimated variance."""

    @abstractmethod
    def _resamples(self, rng: np.random.Generator, key: FloatArray) -> Iterator[FloatArray]:
        """Endless perturbations that are seldom below -1, so that they can change the weights.

        ``key`` has a value per row, by which the draws are kept apart from the rows' order.
        """

    @abstractmethod
    def _degrees_of_freedom(self, domains: IntArray, n_domains: int) -> FloatArray:
        """Those of each domain's variance estimate: at least 1."""

    def _cluster_counts(self, domains: IntArray, n_domains: int) -> FloatArray:
        """The number of first-stage units that reach each domain."""
        clusters = self._kept_together()
        domains = domains if clusters is None else cross(clusters, domains)[2]
        return np.bincount(domains, minlength=n_domains).astype(np.float64)

    def _is_certain(self) -> BoolArray:
        """Which rows are in a first-stage unit that was sure to be drawn."""
        return np.zeros(len(self), bool)

    def _unknown_variance(self, domains: IntArray, labels: pd.Index) -> BoolArray:
        """Which domains reach a lone cluster. Warns if there are any."""
        return np.zeros(len(labels), bool)
