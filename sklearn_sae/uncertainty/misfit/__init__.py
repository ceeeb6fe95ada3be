"""Say when a model of units does not fit the survey, in a way that matters to its estimates."""

from ...base.capabilities import offered
from ...carriers.estimates import Estimates
from ...models._common.capabilities import HasUnitModel
from ...models._common.clustered import ClusteredModel
from ...parallel import one_blas_thread
from . import assumptions, direct
from ._case import Case


def warn_of_misfit(estimates: Estimates) -> None:
    """Run every check that applies. Each needs both clear evidence and a notable effect."""
    model, sample = estimates.model, estimates.model._sample
    if not isinstance(model, ClusteredModel) or not sample.labelled or estimates.rows.sizes is None:
        return
    if sample.is_stand_in:
        return
    case = Case(estimates)
    with_units = offered(model, HasUnitModel)
    with one_blas_thread():  # so that a bootstrap that follows has all the cores
        if with_units is not None:
            assumptions.check(case, with_units._unit_model())
        direct.check(case)
