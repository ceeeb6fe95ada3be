"""The criterion of ``compare`` as a scikit-learn scorer."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import IntArray
from ..exceptions import SizeWarning, collect_warnings, warn
from ..inputs.tables import as_column, as_table
from ._survey import Survey, has_indicator


def _fingerprints(X: Any, y: Any) -> np.ndarray:
    """A hash of each row. A named index counts, since it may hold the labels."""
    table = pd.DataFrame(as_table(X))
    values = pd.util.hash_array(np.asarray(as_column(y), dtype=np.float64).ravel())
    is_named = None not in table.index.names
    if not table.shape[1] and not is_named:
        return values
    return pd.util.hash_pandas_object(table, index=is_named).to_numpy() * np.uint64(31) + values


def _occurrences(hashes: np.ndarray) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([hashes, pd.Series(hashes).groupby(hashes).cumcount()])


class DomainScorer:
    """Minus the error of a model's domain estimates on held-out rows; see :func:`domain_scorer`.

    A scorer is shown only the held-out X and y. So this one keeps the whole survey, and finds
    the labels, weights and training rows that go with them.
    """

    def __init__(self, survey: Survey, cv: Any, random_state: Any) -> None:
        self.cv = survey.split(cv, random_state)
        self._survey, self._criterion = survey, survey.criterion(self.cv)
        self._hashes = _fingerprints(survey.X, survey.sample.y)

    def __repr__(self) -> str:
        return f"DomainScorer({len(self.cv)} folds, {len(self._criterion.rows)} domains)"

    def _locate(self, hashes: np.ndarray) -> IntArray:
        survey, sample = self._survey, self._survey.sample
        rows = _occurrences(self._hashes).get_indexer(_occurrences(hashes))
        if (rows < 0).any():
            raise ValueError("These rows are not from the X and y that domain_scorer was given.")
        hidden = pd.DataFrame({"domain": sample.codes, "w": sample.weights, "t": survey.target})
        if survey.clusters.max() + 1 < len(sample):
            hidden["cluster"] = survey.clusters
        if (hidden.groupby(self._hashes).nunique() > 1).any(axis=None):
            raise ValueError(
                "Some rows have the same X and y but another domain, weight or cluster, so the "
                "scorer cannot tell which are held out. Pass cv=scorer.cv."
            )
        return rows

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The score of a model fitted to all other rows. Weights come from the scorer's survey."""
        survey, hashes = self._survey, _fingerprints(X, y)
        if sample_weight is not None and survey.sample.weights is None:
            raise ValueError("The search has sample_weight. Pass it to domain_scorer too.")
        own = [
            k for k, (_, test) in enumerate(self.cv) if np.array_equal(self._hashes[test], hashes)
        ]
        if len(own) == 1:
            criterion, fold = self._criterion, own[0]
        else:
            test = self._locate(hashes)
            train = np.setdiff1d(np.arange(len(self._hashes)), test)
            survey.require_apart(train, test)
            criterion, fold = survey.criterion([(train, test)]), 0
        with collect_warnings() as caught:
            predictions = survey.estimates(estimator).values
        for warning in caught:  # a training fold's weights add up to a part of the population
            if not isinstance(warning, SizeWarning):
                warn(str(warning), type(warning))
        steps = [estimator, *estimator.get_params().values()]
        if survey.target is not survey.sample.y and not any(map(has_indicator, steps)):
            raise ValueError("This model estimates the mean of y. Give it the target as y.")
        errors = criterion.errors(criterion.gaps(fold, predictions, survey.frame.domains), fold)
        return -float(errors.mean() * len(criterion.shares))


def domain_scorer(
    X: Any,
    y: Any,
    frame: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    design: Any = None,
    target: Any = None,
    cv: Any = 5,
    assist: Any = "auto",
    random_state: Any = 0,
) -> DomainScorer:
    """The criterion of :func:`compare`, for ``GridSearchCV`` and ``cross_val_score``.

    Parameters
    ----------
    X, y, frame, groups, sample_weight, design, target, cv, assist, random_state
        As in :func:`compare`. Give the search the same X and y.

    Returns
    -------
    callable
        Pass it as ``scoring``, and its attribute ``cv`` as ``cv``. The mean score is then minus
        the ``mse`` of ``compare``, except that scikit-learn does not rescale the training weights.
        With other folds, each is scored on its own.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_sae import EBLUP, datasets
    >>> from sklearn_sae.model_selection import domain_scorer
    >>> data = datasets.make_nested_error(100, random_state=0)
    >>> scorer = domain_scorer(data.X, data.y, data.frame)
    >>> grid = {"fit_intercept": [False, True]}
    >>> search = GridSearchCV(EBLUP(), grid, scoring=scorer, cv=scorer.cv).fit(data.X, data.y)
    >>> search.best_params_
    {'fit_intercept': True}
    """
    per_row = {"groups": groups, "sample_weight": sample_weight, "design": design}
    return DomainScorer(Survey(X, y, frame, target, assist, **per_row), cv, random_state)
