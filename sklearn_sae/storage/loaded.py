"""What the steps share that work otherwise once they have been saved and loaded."""

from typing import Any, ClassVar, NoReturn

from sklearn.base import clone

from ..base import Model, Step
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..models._common.summary import Summary
from .survey import Cells, SurveyTotals


def refuse(what: str, advice: str = "Do that where the survey is.") -> NoReturn:
    raise ValueError(f"A loaded model has no survey records, so it cannot {what}. {advice}")


def refuse_option(step: Step, option: str) -> NoReturn:
    raise ValueError(
        f"save cannot store {type(step).__name__} with {option}, since that needs the survey's "
        "records. Fit it without, or use pickle, which keeps the records."
    )


class Loaded(Step):
    """A subclass has the name of the class that it is ``_fitted_as``, and stands before it."""

    _fitted_as: ClassVar[type]

    @classmethod
    def _require_savable(cls, step: Any) -> None:
        """Refuse options of a fitted step that a loaded one could not follow."""

    def _read_and_fit(self, *args: Any, **extras: Any) -> None:
        raise ValueError("A loaded model cannot be fitted again. Fit sklearn.base.clone(model).")

    def __sklearn_clone__(self) -> Any:
        return self._fitted_as(**clone(self.get_params(deep=False), safe=False))


class LoadedModel(Loaded, Model):
    """Its ``_sample`` is a stand-in, or in the bootstrap a replicate of that."""

    _summary: Summary

    @classmethod
    def _added_state(cls, model: Any) -> dict[str, Any]:
        """What is saved of a fitted model beside its own attributes."""
        return {"_summary": model.summary()}

    @classmethod
    def _totals(cls, model: Any, cells: Cells, last: Any) -> SurveyTotals:
        """What is saved of the survey of a fitted model, whose chain ends in ``last``."""
        raise NotImplementedError

    def _stand_in(self, sample: Sample, totals: SurveyTotals) -> Sample:
        """Complete the stand-in, which is on the model's scale."""
        raise NotImplementedError

    def summary(self) -> Summary:
        """That of the model as it was fitted."""
        return self._summary

    def _own_rows(self) -> Rows:
        refuse("give the survey's own fitted values")

    def _fixed_residuals(self) -> NoReturn:
        refuse("give residuals")
