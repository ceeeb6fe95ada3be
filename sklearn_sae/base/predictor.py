"""The base of the steps that have estimates to give."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..checks.ranges import warn_if_limits_out_of_range, warn_if_out_of_range
from ..exceptions import NoEstimateWarning, warn
from ..inputs.messages import name_domains
from .step import Step


class Predictor(RegressorMixin, Step):
    """A step that has estimates to give: a model, or any step after one."""

    __metadata_request__predict = {"groups": True, "N": True}
    __metadata_request__score = {"groups": True, "sample_weight": True}

    # Errors are measured by a layer that is built on this class, so the package fills this in.
    _root_mse: ClassVar[Callable[[Estimates], FloatArray]]

    def transform(self, X: Any, groups: Any = None, N: Any = None) -> Estimates:
        """Predict, and pass the estimates on to the next step of a pipeline.

        Parameters
        ----------
        X, groups, N
            As in ``predict``.

        Returns
        -------
        Estimates
            Converts to the array that ``predict`` gives.
        """
        check_is_fitted(self)
        return self._as_fitted()._transform(X, groups, N)

    def predict(
        self, X: Any, groups: Any = None, N: Any = None, *, return_std: bool = False
    ) -> Any:
        """Predict one value per row: a domain's mean if it has a size, else a new unit's y.

        Parameters
        ----------
        X : DomainFrame, data frame or array
            A data frame with a column ``N`` holds domains; one without holds new units.
        groups : array-like, str or list of str, optional
            Each row's domain. By default, the column or index with the name seen in ``fit``.
        N : array-like or str, optional
            Each row's size, where X does not hold it.
        return_std : bool, default=False
            Also return the root MSE, as from ``estimate(..., random_state=0)``.

        Returns
        -------
        values : ndarray of shape (n_rows,)
            In the order given.
        std : ndarray of shape (n_rows,)
            Only with ``return_std``.
        """
        estimates = self.transform(X, groups, N)
        self._warn_as_last(estimates)
        values = np.array(estimates)
        if not return_std:
            return values
        return values, Predictor._root_mse(estimates).T

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """R squared of the predictions. To judge domain means, see ``model_selection``.

        Parameters
        ----------
        X, groups
            As in ``predict``.
        y : array-like of shape (n_rows,)
            The true values.
        sample_weight : array-like of shape (n_rows,), optional
            The rows' weights.

        Returns
        -------
        float
        """
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        raise NotImplementedError

    def _warn_as_last(self, estimates: Estimates) -> None:
        """Warn of missing estimates. Asked of the last step, since a later one may fill them."""
        missing = np.isnan(estimates.values).reshape(-1, len(estimates)).any(axis=0)
        if missing.any():
            model, labels = estimates.model, estimates.rows.labels[missing].unique()
            warn(
                f"{type(model).__name__} has no estimate for {name_domains(labels)}, and gives "
                f"NaN there. {model._why_missing}".strip(),
                NoEstimateWarning,
            )
        warn_if_out_of_range(estimates)

    def _question_limits(self, estimates: Estimates, lower: FloatArray, upper: FloatArray) -> None:
        """Warn of limits that the quantity cannot reach. Asked of the last step."""
        warn_if_limits_out_of_range(estimates, lower, upper)

    def _fitted_values(self) -> FloatArray:
        """The chain's prediction for each of the survey's own rows."""
        raise NotImplementedError
