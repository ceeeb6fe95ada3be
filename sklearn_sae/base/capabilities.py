"""What a step can offer beyond its estimates, each as a small protocol.

A step has a capability if it has the protocol's method. A step that needs one of the model asks
with ``require`` while it is fitted, so a chain that cannot work fails at once, and says why.
"""

from typing import Any, Protocol, Self, TypeVar, runtime_checkable

from .._arrays import FloatArray, IntArray
from ..carriers.estimates import Estimates
from ..carriers.rows import Rows
from ..inputs.labels import Labels
from .descriptions import AnalyticError, BatchSimulator, MixedEquations, Simulator, Unobserved
from .step import Step

Capability = TypeVar("Capability")


@runtime_checkable
class HasAnalyticError(Protocol):
    """Gives the analytic MSE, with ``by=``, simultaneous intervals and ``error_covariance``."""

    def _analytic_error(self, rows: Rows) -> AnalyticError | None:
        """The error of this step's output, or None if no formula gives it for these rows."""


@runtime_checkable
class CanBeSimulated(Protocol):
    """Gives the bootstrap of any chain."""

    def _simulator(self, rows: Rows) -> Simulator:
        """A function that draws one population. Compute here what is the same for all of them."""


@runtime_checkable
class CanBeSimulatedInBatches(Protocol):
    """Gives a faster bootstrap, where every later step can take many replicates at once."""

    def _batch_simulator(self, rows: Rows) -> BatchSimulator | None:
        """A function that draws and refits many replicates, or None if this fit has none."""


@runtime_checkable
class HasPosterior(Protocol):
    """Gives errors and limits with no refit, where every later step can take many replicates."""

    def _posterior_simulator(self, rows: Rows) -> BatchSimulator | None:
        """A function that draws true values given the survey, with the estimates held fixed."""


@runtime_checkable
class MayHoldEstimates(Protocol):
    """For a model whose "replicates" may be draws from its posterior, with the estimates held."""

    def _integrates(self) -> bool:
        """Whether they are, with its present parameters."""


@runtime_checkable
class ChoosesSimulator(Protocol):
    """For a step after the model that assumes more of the population than the model does."""

    def _model_simulator(self, estimates: Estimates) -> Simulator | None:
        """What to draw populations with; None for the model's own simulator."""


@runtime_checkable
class AppliesToClusters(Protocol):
    """For a step after the model that can work on clusters and subgroups as it does on domains.

    Any other step is run on the domains, and its change is shared among their parts.
    """

    def _applies_to_clusters(self) -> bool:
        """Whether it can, with its present parameters."""


@runtime_checkable
class AddsFeatures(Protocol):
    """For a step before the model that adds features which only a row's domain can tell."""

    def _extend(self, rows: Rows) -> Rows:
        """The same rows, with those features in their table or census."""


@runtime_checkable
class DrawsFromDesign(Protocol):
    """Gives the bootstrap of an estimator that has no model of the population."""

    def _design_simulator(self, rows: Rows) -> BatchSimulator:
        """A function that adds draws of the sampling error to the survey's own estimates."""


@runtime_checkable
class HasPeriods(Protocol):
    """For a model over time: tables name each row's period, and ranks are within one."""

    def _row_periods(self, rows: Rows) -> Labels | None:
        """Each row's period, coded in order of time; None if all rows have the same."""


@runtime_checkable
class WasGivenEstimates(Protocol):
    """For an area-level model: the report shows the direct estimates that it was fitted to."""

    def _given_estimates(self) -> tuple[FloatArray, FloatArray]:
        """Each survey row's estimate and variance on y's own scale, with rows on the last axis."""

    def _survey_rows(self, rows: Rows) -> IntArray:
        """The survey's row for each row, or -1."""


@runtime_checkable
class HasIndicators(Protocol):
    """For a model of something other than the mean: the report estimates the same directly."""

    def _indicator_and_line(self) -> tuple[Any, Any]:
        """The ``indicator``, and the poverty line: None, a number, or one per survey row."""


@runtime_checkable
class EstimatesDirectly(Protocol):
    """For the estimator that uses nothing but a domain's own sample, one indicator at a time."""

    def _each(self) -> dict[str, Any]:
        """A fitted estimator for each indicator."""

    def _divides_by_size(self) -> bool:
        """Whether it divides a total by the frame's size."""

    def _pools_units(self) -> bool:
        """Whether a region is estimated from its own units, and not from its domains."""


@runtime_checkable
class ReportsPrecision(Protocol):
    """For a design-based estimator, whose table has more columns."""

    def _precision(self, rows: Rows) -> Any:
        """A named tuple of those columns."""


@runtime_checkable
class CanPlugIn(Protocol):
    """Gives the jackknife."""

    def _plug_in(self, other: Self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """The estimates and the MSE's leading term, for these data under ``other``'s parameters."""


@runtime_checkable
class DescribesUnobserved(Protocol):
    """Lets ``BackTransform`` follow."""

    def _unobserved(self, rows: Rows) -> Unobserved:
        """The model's distribution of the units that the survey has not seen."""


@runtime_checkable
class HasMixedEquations(Protocol):
    """Lets the Pfeffermann-Barnard, PSW and MLC benchmarks follow."""

    def _mixed_equations(self, rows: Rows) -> MixedEquations:
        """The equations that gave the coefficients and the effects."""


@runtime_checkable
class HasOwnResiduals(Protocol):
    """For the diagnostics of a model whose residuals are not ``y - intercept_ - X @ coef_``."""

    def _fixed_residuals(self) -> tuple[FloatArray, FloatArray]:
        """Each survey row's y on the model's scale, and that less the fixed part."""


def offered(step: Step, capability: type[Capability]) -> Capability | None:
    """The step, typed as having this capability; or None if it lacks it."""
    # Asked of the class, since Python remembers that answer and replicates ask often.
    if issubclass(type(step), capability) and not step._withholds(capability):
        return step
    return None


def require(step: Step, capability: type[Capability], refusal: str = "") -> Capability:
    """The step, typed as having this capability. ``refusal`` is the message if it lacks it."""
    capable = offered(step, capability)
    if capable is None:
        raise ValueError(refusal or f"{type(step).__name__} lacks {capability.__name__}.")
    return capable


def analytic_error_of(step: Step, rows: Rows) -> AnalyticError | None:
    """The error of a step's output, if a formula gives it."""
    capable = offered(step, HasAnalyticError)
    return None if capable is None else capable._analytic_error(rows)
