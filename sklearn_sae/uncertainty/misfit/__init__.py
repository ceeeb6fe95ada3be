"""Say when a model of units does not fit the survey, and warn where acting on that helps."""

from ...base.capabilities import offered
from ...carriers.estimates import Estimates
from ...exceptions import warn
from ...models._common.capabilities import HasUnitModel
from ...parallel import one_blas_thread
from . import assumptions, direct
from ._case import Case, Finding, TakesClusters


def find_misfit(estimates: Estimates) -> list[Finding]:
    """What the survey clearly shows against the model, whether or not it is worth a warning."""
    model, is_of_domains = estimates.model, estimates.rows.sizes is not None
    if not (offered(model, TakesClusters) and model._sample.labelled and is_of_domains):
        return []
    if model._sample.is_stand_in:
        return []
    case, with_units = Case(estimates), offered(model, HasUnitModel)
    with one_blas_thread():  # so that a bootstrap that follows has all the cores
        found = [] if with_units is None else assumptions.check(case, with_units._unit_model())
        return [*found, *direct.check(case)]


def warn_of_misfit(estimates: Estimates) -> None:
    """Warn of the findings that have a notable effect and a remedy."""
    for finding in find_misfit(estimates):
        if finding.advice:
            warn(f"{finding.evidence} {finding.advice}", finding.kind)
