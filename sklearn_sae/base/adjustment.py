"""The base of the steps that follow the model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags

from .._arrays import FloatArray
from ..carriers.estimates import Estimates
from ..carriers.sample import Sample
from ..checks.transforms import warn_if_far_from_survey
from ..exceptions import collect_warnings
from .chain import run_chain
from .descriptions import Replicate
from .predictor import Predictor


class Adjustment(Predictor):
    """A step after the model that changes its estimates. ``_adjust`` is required."""

    _reads_features = False
    # True where ``_adjust`` handles a leading axis of replicates and ``_fit`` ignores y.
    _takes_batches: ClassVar[bool] = False

    def _adjust(self, estimates: Estimates) -> Estimates:
        """The new estimates, usually by ``dataclasses.replace``."""
        raise NotImplementedError

    def _truth_map(
        self, estimates: Estimates
    ) -> Callable[[np.random.Generator, Replicate], FloatArray] | None:
        """How a bootstrap population's true values change, if this step changes the quantity.

        After a back-transform, for one, the truth is the mean of y and no longer that of its log.
        The function gets a generator and a replicate, and returns the new true values.
        """
        return None

    def _question_input(self, estimates: Estimates) -> None:
        """Warn of doubts about this step's input. Unlike ``_adjust``, it runs in no replicate."""

    def _floor(self, estimates: Estimates) -> FloatArray | None:
        """The least that each of these rows can be after this step; see ``Estimates.floor``."""
        return estimates.floor

    def _holds_target(self) -> bool:
        """Whether every replicate meets the same given figure, whose own error is not known."""
        return False

    def _meets_survey(self) -> bool:
        """Whether it makes some regions' figures the survey's own direct estimates."""
        return False

    def _for_design_draws(self, plain: Estimates, prepared: Estimates) -> Self:
        """This step as it should run in the bootstrap of a design-based estimator.

        That bootstrap adds draws of the sampling error to the survey's own estimates, which hold
        one such error already. A step that corrects the error, as a benchmark does, would meet it
        twice, and returns a copy that allows for that.

        The bootstrap calls this once, with a pilot batch of draws: ``plain`` has been through the
        earlier steps as they were fitted, and ``prepared`` through the copies that they returned.
        """
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Its input is what a model passes on, so the checks that pass bare arrays cannot apply.
        tags.input_tags.two_d_array = False
        return tags

    def _accept(self, sample: Sample) -> Sample:
        if sample.model is None:
            raise ValueError(
                f"{type(self).__name__} needs a model before it in a pipeline, as in "
                f"make_pipeline(EBLUP(), {type(self).__name__}())."
            )
        own, before = sample.weights, sample.model._sample.weights
        if own is None and before is not None:  # declined, under metadata routing
            own = np.ones(len(sample))
        same = own is None or (before is not None and np.array_equal(own, before))
        self._own_weights = None if same else own
        return sample

    def _refit(self, sample: Sample) -> Self:
        own = self._own_weights
        return super()._refit(sample if own is None else replace(sample, weights=own))

    def _fitted_values(self) -> FloatArray:
        with collect_warnings():
            rows = self._sample.fitted_model._own_rows()
            return np.asarray(run_chain((*self._sample.steps, self), rows))

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        name = type(self).__name__
        if not isinstance(X, Estimates):
            raise ValueError(f"{name} adjusts a model's estimates: predict with the pipeline.")
        if X.model._fit_id != self._sample.fitted_model._fit_id:
            raise ValueError(
                f"{name} was fitted after an earlier fit of the model. Fit the pipeline again."
            )
        if N is not None and X.rows.sizes is None:
            raise ValueError(
                f"N reached {name} but not the model. Pass a DomainFrame, or a column named N."
            )
        self._question_input(X)
        adjusted = self._apply(X)
        if X.scale is not None and adjusted.scale is None:
            warn_if_far_from_survey(adjusted, self._fitted_values)
        return adjusted

    def _apply(self, estimates: Estimates) -> Estimates:
        return replace(self._adjust(estimates), steps=(*estimates.steps, self))
