"""The kinds of warning. Each is a ``SmallAreaWarning``, and can be silenced by itself."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_noted: ContextVar[list[tuple[str, str]] | None] = ContextVar("noted", default=None)


class SmallAreaWarning(UserWarning):
    """A result was computed, but something about it needs the analyst's attention.

    Examples
    --------
    Turn every such warning into an error, as a production run might:

    >>> import warnings
    >>> from sklearn_sae import SmallAreaWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SmallAreaWarning)

    Silence one kind, and keep the others:

    >>> from sklearn_sae.exceptions import BoundaryWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", BoundaryWarning)
    """


class LabelWarning(SmallAreaWarning):
    """Labels of domains or regions are absent, or do not match between two tables."""


class RowOrderWarning(SmallAreaWarning):
    """Two inputs that are paired by position seem to have their rows in different orders."""


class MissingCodeWarning(SmallAreaWarning):
    """A value such as -999 looks like a code for a missing value, and was taken as a number."""


class FeatureTypeWarning(SmallAreaWarning):
    """A column's type suggests that numbers were read as categories, or the reverse."""


class FrameMismatchWarning(SmallAreaWarning):
    """The frame's features or units do not describe the population that the survey does."""


class SizeWarning(SmallAreaWarning):
    """The domains' sizes are absent, or contradict the survey or each other."""


class WeightWarning(SmallAreaWarning):
    """The survey weights are on the wrong scale, or count other units than the frame does."""


class NeighbourWarning(SmallAreaWarning):
    """The neighbours of a spatial model look incomplete."""


class ChangedParameterWarning(SmallAreaWarning):
    """A parameter was changed after ``fit``, and the results are still those of that fit."""


class TargetWarning(SmallAreaWarning):
    """A benchmark's target is far from the survey's own estimate, or may be biased."""


class BenchmarkWarning(SmallAreaWarning):
    """A benchmark met its target in an unstable way, or had nothing to adjust."""


class TransformWarning(SmallAreaWarning):
    """A transform of y distorts the estimates, or was not undone."""


class OutOfRangeWarning(SmallAreaWarning):
    """A value lies where its quantity cannot, such as a proportion below zero."""


class MisfitWarning(SmallAreaWarning):
    """The data contradict the model, so its estimates or their errors may be wrong."""


class ClusterWarning(SmallAreaWarning):
    """The survey's clusters are unknown or left out, so the errors may be too small."""


class InformativeWeightsWarning(SmallAreaWarning):
    """The chance of being sampled depends on y beyond the features, which biases a model."""


class SmallSampleWarning(SmallAreaWarning):
    """The sample is too small to show an error well, so the limits may be too short."""


class BoundaryWarning(SmallAreaWarning):
    """A parameter is estimated at the end of its range, such as a variance at zero."""


class NoEstimateWarning(SmallAreaWarning):
    """Some rows have no estimate, or no error, and hold NaN."""


class ApproximationWarning(SmallAreaWarning):
    """The input lacks something that the method needs, and an approximation stands in."""


class ResamplingWarning(SmallAreaWarning):
    """Replicates of a bootstrap, a simulation or a comparison failed, or are too few."""


def warn(message: str, category: type[Warning] = SmallAreaWarning) -> None:
    """Warn at the first caller outside this package, or into ``collect_warnings``."""
    if (noted := _noted.get()) is not None:
        noted.append((category.__name__, message))
    collected = _collected.get()
    if collected is not None:
        collected.append(category(message))
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """Gather this package's warnings in a list. Unlike ``catch_warnings``, safe in threads."""
    collected: list[Warning] = []
    token, outer = _collected.set(collected), _noted.set(None)
    try:
        yield collected
    finally:
        _collected.reset(token)
        _noted.reset(outer)


@contextmanager
def note_warnings() -> Iterator[list[tuple[str, str]]]:
    """Keep the kind and the text of each warning that is passed on, and still pass it on."""
    noted: list[tuple[str, str]] = []
    outer, token = _noted.get(), _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)
        if outer is not None:
            outer.extend(noted)
