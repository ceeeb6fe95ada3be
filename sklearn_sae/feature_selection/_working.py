"""Ask a model for its weighted linear form."""

from ..base import Model
from ..base.capabilities import require
from ..carriers.sample import Sample
from ..models._common.working import HasWorkingModel, Working


def require_supported(model: object, owner: str) -> None:
    """Refuse a model that has no such form."""
    refusal = (
        f"{owner} chooses features for EBLUP, EBP, LogisticEBP, RobustEBLUP, or an area-level "
        f"model of one indicator and period, not for {type(model).__name__}. Put other steps "
        "before or after it in the pipeline."
    )
    if not isinstance(model, Model):
        raise ValueError(refusal)
    require(model, HasWorkingModel, refusal)


def without_fit(model: Model, sample: Sample) -> Working | None:
    """The form of a model that has accepted the sample, if no fit is needed to know it."""
    return require(model, HasWorkingModel)._working_before_fit(sample)


def about_fit(model: Model) -> Working:
    """The form of a fitted model."""
    return require(model, HasWorkingModel)._working()
