"""What the area-level models share: one row per direct estimate, with its sampling variance."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._arrays import BoolArray, FloatArray, IntArray
from ...base import Model
from ...carriers.rows import Rows, own_rows
from ...carriers.sample import Sample
from ...carriers.wide import gather_columns
from ...exceptions import LabelWarning, WeightWarning, warn
from ...inputs.messages import name_domains
from ...inputs.parameters import check_choice
from ...inputs.tables import read_numbers, to_floats
from ...scales import Scale
from ._variance_function import smooth_variances

# Other software leaves variances this far below the rest where it means zero.
_ROUNDING = 1e-14


class AreaLevelModel(Model):
    """A model of direct estimates. Subclasses have the parameter ``zero_variance``.

    ``_fit`` finds the checked variances, on the model's scale, in ``sample.extras["variance"]``.
    They are zero only where declared exact. ``_by_domain`` puts a column in ``domains_`` order.
    """

    __metadata_request__fit = {"sampling_variance": True, "sample_size": True}

    _unit_level: ClassVar[bool] = False
    zero_variance: str
    # False for a model of repeated surveys, which has a row per domain and period.
    _has_one_period: ClassVar[bool] = True

    def _check_params(self) -> None:
        check_choice("zero_variance", self.zero_variance, ("error", "smooth", "unsampled", "exact"))

    def _accept(self, sample: Sample) -> Sample:
        name, labelled = type(self).__name__, sample.labelled
        if not labelled:
            warn(
                f"No domain labels were given, so {name} cannot match rows to these direct "
                "estimates later, and will predict by its regression alone. Pass groups=, or make "
                "the labels X's named index.",
                LabelWarning,
            )
            rows = np.arange(len(sample))
            sample = replace(sample, codes=rows, domains=pd.RangeIndex(len(rows)), labelled=True)
        sample = super()._accept(sample)
        if sample.weights is not None:
            warn(
                f"{name} weighs each domain by its precision. sample_weight is used only "
                "for a benchmark's default target.",
                WeightWarning,
            )
        if labelled:
            self._refuse_repeats(sample)
        n_given = len(sample)
        if "sample_size" in sample.extras:
            counts = read_numbers(
                sample.extras["sample_size"], sample.X, "sample_size", positive=True
            )
            sample = replace(sample, extras={**sample.extras, "sample_size": counts})
        sample = self._with_precision(sample, labelled)
        self.domains_, self._n_left_out = sample.domains, n_given - len(sample)
        return replace(sample, labelled=labelled)

    def _with_precision(self, sample: Sample, labelled: bool) -> Sample:
        """Check what fit was told of the estimates' errors, and add it to the extras."""
        name = type(self).__name__
        if gather_columns(sample.extras, "y") or gather_columns(sample.extras, "sampling_variance"):
            raise ValueError(
                f"{name} takes one column of y and one of sampling_variance. For several "
                "indicators at once, use MultivariateFayHerriot."
            )
        if "sampling_variance" in sample.extras:
            return self._with_variances(sample)
        if labelled:
            raise ValueError(
                f"{name} needs the variance of each direct estimate: pass sampling_variance= to "
                "fit, or for proportions effective_sample_size=. To start from unit records, use "
                "make_pipeline(Direct(), EmpiricalBayes())."
            )
        # With nothing to match and nothing to weigh by, this is least squares.
        return replace(sample, extras={**sample.extras, "variance": np.zeros(len(sample))})

    def _refuse_repeats(self, sample: Sample) -> None:
        if len(sample.domains) < len(sample):
            raise ValueError(
                f"{type(self).__name__} takes one direct estimate per domain, but has duplicate "
                f"rows for {name_domains(sample.domains[sample.counts > 1])}. For unit records use "
                "make_pipeline(Direct(), EmpiricalBayes()); for repeated surveys, RaoYu."
            )

    def _names_a_formula(self) -> bool:
        """Whether the parameters ask for a published fit with its own MSE, as released in 0.1.0."""
        return False

    def _scale(self) -> Scale:
        """The scale on which the model sees the direct estimates."""
        return Scale()

    def _squared_slope(self, sample: Sample) -> FloatArray:
        """The square of dy/dt, by which the delta method takes a variance to the model's scale."""
        if sample.scale is None:
            return np.ones(len(sample))
        return sample.scale.slope(sample.original_y) ** 2

    def _smoothed(self, sample: Sample, variance: FloatArray) -> FloatArray:
        return smooth_variances(variance, sample.extras["sample_size"])

    def _with_variances(self, sample: Sample) -> Sample:
        extras = dict(sample.extras)
        given = read_variances(sample, extras["sampling_variance"])
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = np.where(given == 0, 0.0, given / self._squared_slope(sample))
        variance[np.isinf(variance)] = np.nan
        if (variance > 0).any():
            variance[variance < _ROUNDING * np.median(variance[variance > 0])] = 0.0
        extras["variance"] = variance
        sample = replace(sample, extras=extras)

        unknown = np.isnan(variance) if self.zero_variance == "exact" else ~(variance > 0)
        if not unknown.any():
            return sample
        if self.zero_variance == "unsampled" and not unknown.all():
            return sample.take(np.flatnonzero(~unknown))
        if self.zero_variance == "smooth" and "sample_size" in extras:
            variance = np.where(unknown, self._smoothed(sample, variance), variance)
            return replace(sample, extras={**extras, "variance": variance})
        at_end = unknown & (given > 0) & np.isnan(variance)
        if at_end.any():
            raise ValueError(
                f"y is at the end of its range in {name_flagged(sample, at_end)}, "
                "where a variance cannot be carried to the model's scale. For proportions of 0 or "
                "1, pass effective_sample_size=; or set zero_variance."
            )
        raise ValueError(
            f"sampling_variance is zero or missing (NaN) in {name_flagged(sample, unknown)}, as "
            "from a single unit or a proportion of 0 or 1. Set zero_variance='smooth' and pass "
            "sample_size= to predict it from the other domains' variances, 'unsampled' to leave "
            "those domains out of the fit, or 'exact' if their variance is truly zero. For "
            "proportions, it is better to pass effective_sample_size=."
        )

    def _by_domain(self, values: FloatArray) -> FloatArray:
        ordered = np.empty_like(values)
        ordered[self._sample.codes] = values
        return ordered

    def _survey_rows(self, rows: Rows) -> IntArray:
        return np.where(rows.in_sample, np.argsort(self._sample.codes)[rows.codes], -1)

    def _given_estimates(self) -> tuple[FloatArray, FloatArray]:
        y, extras = self._sample.original_y, self._sample.extras
        if "sampling_variance" in extras:
            return y, to_floats(extras["sampling_variance"], "sampling_variance")
        return y, y * (1 - y) / extras["trials"] if "trials" in extras else extras["variance"]

    def _rows(self, X: Any, groups: Any, N: Any) -> Rows:
        rows = super()._rows(X, groups, N)
        if (
            rows.census is not None
            and rows.features is not None
            and rows.features.encoder is not None
        ):
            rows.memo("X", lambda: _transformed_means(rows))
        if self._sample.labelled:
            return rows
        return replace(rows, codes=np.full(len(rows), -1), n=np.zeros(len(rows)))

    def _fitted_values(self) -> FloatArray:
        if self._sample.labelled:
            return super()._fitted_values()
        rows = own_rows(self._sample, type(self).__name__, unit_level=False)
        return self._predict(replace(rows, codes=np.full(len(rows), -1)))

    def _coverage(self, rows: Rows) -> tuple[FloatArray, BoolArray]:
        counts = self._sample.extras.get("sample_size")
        if counts is None:
            return super()._coverage(rows)
        return rows.take(self._by_domain(counts)), rows.in_sample


def name_flagged(sample: Sample, flagged: BoolArray) -> str:
    """The domains of some of a survey's rows, for a message."""
    return name_domains(sample.domains[np.unique(sample.codes[flagged])])


def read_variances(sample: Sample, column: Any, what: str = "sampling_variance") -> FloatArray:
    """A variance for each row, or NaN."""
    given = to_floats(column, what)
    wrong = (given < 0) | np.isinf(given)
    if wrong.any():
        raise ValueError(f"{what} is negative or infinite in {name_flagged(sample, wrong)}.")
    return given


def _transformed_means(rows: Rows) -> FloatArray:
    """Feature transformers were fitted to domains, so they get a census's means, not its units."""
    frame, census = rows.frame, rows.census
    assert frame is not None
    assert census is not None
    means, held = frame.to_pandas(), [*census.population.units.columns, *frame.domains.names]
    columns = {
        name: means[name] if name in means else frame.column(name)
        for name in census.columns
        if name in held
    }
    return census.features.read(pd.DataFrame(columns), rows.owner)
