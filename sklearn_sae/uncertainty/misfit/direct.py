"""Set a model's estimates against the survey's own direct ones."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._arrays import FloatArray
from ...base.capabilities import offered
from ...base.chain import split_chain
from ...benchmarking._benchmark import Benchmark
from ...models._common.capabilities import HasSurveyAverages
from ._case import Case, Finding

_CHANCE = 0.001
_NOTABLE_SHIFT = 0.4  # of a typical root MSE

# Picks one quantity's values out of the estimates.
Place = int | slice


def quantities(case: Case) -> Iterator[tuple[str, FloatArray, Place]]:
    """Each quantity that is a mean over units: its name, its survey values and its place."""
    model, sample = case.estimates.model, case.sample
    several, outputs = offered(model, HasSurveyAverages), model._outputs()
    if several is None:
        yield "mean", model._survey_values(sample.on_scale(case.estimates.scale)), slice(None)
        return
    for name, values in several._survey_averages().items():
        yield (
            str(name).replace("_", " "),
            values,
            slice(None) if outputs is None else outputs.index(name),
        )


def check(case: Case) -> list[Finding]:
    """The first disagreement beyond the two errors, over all domains or between them."""
    rows, later = case.rows, split_chain(case.estimates.steps)[1]
    # The survey's mean is per unit; and a given target is questioned by the benchmark itself.
    if not np.array_equal(rows.mass, rows.size) or any(step._holds_target() for step in later):
        return []
    exposure = case.sample.extra_names.get("exposure", "exposure")
    if "exposure" in case.sample.extras and not rows.has_column(exposure):
        return []  # a rate is no mean over units
    for quantity in quantities(case):
        if found := _differ_overall(case, *quantity) or _differ_by_domain(case, *quantity):
            return [found]
    return []


def _advice(case: Case, remedy: str) -> str:
    remedy = remedy if case.suited is None else case.suited.advice
    return f"Check that the frame describes the survey's population. {remedy}"


def _differ_overall(case: Case, name: str, values: FloatArray, place: Place) -> Finding | None:
    sample, row = case.sample, case.rows.of_domains(case.sample.codes)
    weights = (row >= 0) * (1.0 if sample.weights is None else sample.weights)
    if np.count_nonzero(weights) < 2 or not np.ptp(values[row >= 0]) > 0:
        return None
    weights, estimates = weights / weights.sum(), case.estimates.values[place][row]
    direct, modelled = weights @ values, weights @ estimates
    error = np.sqrt(case.variance_of_sum(weights * (values - estimates - direct + modelled)))
    # Few clusters, or a few heavy weights, make that error itself uncertain.
    shares = weights if case.clusters is None else case.clusters.sums(weights)
    reach = -special.stdtrit(max(1 / (shares @ shares) - 1, 1), _CHANCE / 2)
    if not abs(direct - modelled) > reach * error:
        return None
    if case.is_selected_on_features:
        return None
    evidence = (
        f"Over the sampled domains, the model's {name} is {modelled:.4g}, but the survey's own is "
        f"{direct:.4g} with a standard error of {error:.2g}."
    )
    if abs(direct - modelled) < _NOTABLE_SHIFT * (weights @ case.error[place][row]):
        return Finding("overall figure", evidence)
    evidence += " The estimates are probably biased, and their MSE does not show it."
    is_benchmarked = any(isinstance(step, Benchmark) for step in case.estimates.steps)
    if case.sample.weights is not None and vars(case.estimates.model).get("use_weights") is False:
        remedy = "Set use_weights=True."
    elif case.estimates.model._outputs() is None and not is_benchmarked:
        remedy = "RatioBenchmark removes the overall gap."
    else:
        remedy = "Add features that explain y."
    return Finding("overall figure", evidence, _advice(case, remedy))


def _differ_by_domain(case: Case, name: str, values: FloatArray, place: Place) -> Finding | None:
    rows = case.rows
    seen = rows.in_sample & (rows.unobserved > 0)
    means, variance = (rows.take(each)[seen] for each in case.domain_means(values))
    gaps, count = means - case.estimates.values[place][seen], int(seen.sum())

    def are_many(far: int | np.integer) -> bool:
        return bool(far > 0 and special.bdtrc(far - 1, count, 0.05) < _CHANCE)

    if not are_many(np.count_nonzero(gaps**2 > 3.84 * variance)):
        return None
    far = np.count_nonzero(gaps**2 > 3.84 * (variance + case.error[place][seen] ** 2))
    if not are_many(far) or case.is_selected_on_features:
        return None
    evidence = (
        f"In {far} of {count} sampled domains, the model's {name} is further from the survey's "
        f"own than their errors allow, where {0.05 * count:.0f} at most would be expected. "
        "Intervals are probably too short."
    )
    remedy = "Pass clusters= if the survey has any. " * (case.clusters is None)
    remedy += "Add features that explain how those domains differ."
    return Finding("domains' figures", evidence, _advice(case, remedy))
