"""The capability through which a later step takes the errors' shape from a model."""

from typing import Protocol, runtime_checkable

from ...base.descriptions import Simulator
from ...carriers.rows import Rows
from .error_shape import ErrorShape


@runtime_checkable
class HasErrorShape(Protocol):
    """Lets ``BackTransform`` use the residuals' distribution, in its bootstrap too."""

    def _error_shape(self, errors: str) -> ErrorShape | None:
        """What the parameter ``errors`` asks for; None stands for normal errors."""

    def _simulator(self, rows: Rows, shape: ErrorShape | None = None) -> Simulator:
        """As in ``CanBeSimulated``, with errors of this shape."""
