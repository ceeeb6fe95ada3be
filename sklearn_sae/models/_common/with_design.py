"""The base of the models whose ``fit`` takes a design, and no clusters apart from it."""

from typing import Any, Self

from ...base import Model


class ModelWithDesign(Model):
    """The design arrives in ``_fit`` as ``sample.design``, and its weights as the sample's."""

    __metadata_request__fit = {"design": True}

    def fit(
        self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None, *, design: Any = None
    ) -> Self:
        """Fit to a survey.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_features)
            One row per sampled unit.
        y : array-like of shape (n_samples,)
            The survey variable.
        groups : array-like, str or list of str, optional
            Each row's domain, or the columns of X that hold it. By default, X's named index.
        sample_weight : array-like or str, optional
            Survey weights (inverse inclusion probabilities). By default, the design's.
        design : sampling.Design, optional
            How the rows were drawn. ``Direct`` and ``GREG`` take their variances from it. A cell
            model takes its weights, and warns if it has clusters.

        Returns
        -------
        self
        """
        return self._fit_inputs(X, y, groups, sample_weight, design=design)
