"""Capabilities of the models of units, beyond those in ``base.capabilities``."""

from typing import Protocol, runtime_checkable

from ..._arrays import FloatArray
from ...base.descriptions import Simulator
from ...carriers.rows import Rows
from .error_shape import ErrorShape
from .unit_model import UnitModel


@runtime_checkable
class HasErrorShape(Protocol):
    """Lets ``BackTransform`` use the residuals' distribution, in its bootstrap too."""

    def _unit_model(self) -> UnitModel:
        """As in ``HasUnitModel``."""

    def _shaped_simulator(self, rows: Rows, shape: ErrorShape | None) -> Simulator:
        """As in ``CanBeSimulated``, with errors of this shape."""


@runtime_checkable
class HasUnitModel(Protocol):
    """Lets ``estimate`` and the diagnostics set the model's assumptions against its residuals."""

    def _unit_model(self) -> UnitModel:
        """The fit, as a fixed part, normal effects and errors."""


@runtime_checkable
class HasSurveyAverages(Protocol):
    """For a model of several quantities, some of which are means over units."""

    def _survey_averages(self) -> dict[str, FloatArray]:
        """By the name of each such quantity, the value per survey row whose mean it is."""


@runtime_checkable
class TakesErrors(Protocol):
    """For a step with the parameter ``errors``."""

    def _assumes_normal_errors(self) -> bool:
        """Whether it was told to, and the shape of the errors can change its estimates."""
