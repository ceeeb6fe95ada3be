"""Hold the frame's sizes against the survey, and against each other."""

import numpy as np

from .._arrays import FloatArray
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import SizeWarning, warn
from ..frames.partitions import MemoryPartitions
from ..frames.population import Population
from ..inputs.messages import first_few, listing, name_domains, name_rows, plural, show
from ..inputs.tables import to_floats
from .codes import AMOUNTS, WEIGHTS, describe, find_codes, warn_of_codes
from .labels import are_domains, named_as_totals

# Sizes are far from the weights if off by both this factor and this many standard errors.
_FAR_FACTOR, _FAR_ERRORS = 1.5, 4.0
# One domain is out of line if this many times smaller, or larger, than its weights say.
_TOO_SMALL, _TOO_LARGE = 100.0, 300.0
_ENOUGH_ROWS = 30
_ROUNDING = 1e-3


def warn_of_sizes(sample: Sample, rows: Rows) -> None:
    """Give the first doubt only: one fault, such as a row of totals, upsets several checks."""
    if not are_domains(rows):
        return
    if rows.frame is not None and rows.frame._population is not None:
        _warn_of_codes_in_units(rows.frame._population)
    doubt = _totals(rows)
    if doubt is None and rows.frame is not None and rows.sizes is not None:
        if rows.frame._population is None and _warn_of_codes(rows, rows.sizes):
            return
        doubt = _separators(rows) or _are_samples(sample, rows) or _against_weights(sample, rows)
    if doubt is not None:
        warn(doubt, SizeWarning)


def _warn_of_codes(rows: Rows, sizes: FloatArray) -> bool:
    for codes in find_codes(sizes.reshape(-1, 1).copy(), AMOUNTS):
        where = name_domains(rows.labels[np.isin(sizes, codes.values)])
        warn_of_codes([describe(codes, "The frame's size", where)])
        return True
    return False


def _warn_of_codes_in_units(population: Population) -> None:
    """The counts and weights of a census in memory. Those on disk would take a pass."""
    units, found = population.units, []
    for name, reach in ((population.count, AMOUNTS), (population.weight, WEIGHTS)):
        if name is not None and isinstance(units, MemoryPartitions):
            column = np.array(to_floats(units.table[name], name)).reshape(-1, 1)
            for codes in find_codes(column, reach):
                where = name_rows(np.isin(column[:, 0], codes.values))
                found.append(describe(codes, f"The frame's column {name!r}", where))
    warn_of_codes(found)


def _totals(rows: Rows) -> str | None:
    """Published tables often end in a row for the whole country, or have one for each region."""
    unsampled, sizes = ~rows.in_sample, rows.sizes
    if len(rows) < 3:
        return None
    evidence, found = "by its label", []
    if sizes is not None:
        largest, total = int(sizes.argmax()), sizes.sum()
        # Direct estimates may have a row of totals too, but no unit is in such a domain.
        may_be_total = unsampled[largest] or not rows.unit_level
        if may_be_total and abs(2 * sizes[largest] - total) <= _ROUNDING * sizes[largest]:
            evidence, found = f"its size of {sizes[largest]:.10g} is the others' sum", [largest]
    if not found and unsampled.any():
        found = np.flatnonzero(unsampled)[named_as_totals(rows.labels[unsampled])].tolist()
        are_large = sizes is not None and sizes[unsampled].min() > 1.5 * np.median(sizes)
        if not found and are_large and 2 * (rows.size @ unsampled) == rows.size.sum():
            evidence, found = (
                "their sizes add up to the others'",
                np.flatnonzero(unsampled).tolist(),
            )
    if not found:
        return None
    return (
        f"The frame's row for {listing(rows.labels[found])} looks like a total of other rows "
        f"({evidence}), but counts as a domain. That doubles the population in totals and "
        "benchmarks. Drop it from the frame."
    )


def _separators(rows: Rows) -> str | None:
    sizes = rows.size
    broken = sizes != np.rint(sizes)
    if not broken.any() or broken.mean() > 0.8:
        return None
    thousands = 1000 * sizes[broken]
    has_three_decimals = np.abs(thousands - np.round(thousands)).max() < 1e-6
    if not has_three_decimals or thousands.max() >= 1e6 or thousands.min() > 100 * sizes.max():
        return None
    cases = (f"{show(rows.labels[i])} ({sizes[i]:.3f})" for i in np.flatnonzero(broken))
    return (
        f"The size is a fraction in {plural(int(broken.sum()), 'domain')}, and whole in the rest: "
        f"{first_few(cases, int(broken.sum()))}. A thousands separator may have been read as a "
        "decimal point. Read the file with thousands='.', or mend those sizes."
    )


def _are_samples(sample: Sample, rows: Rows) -> str | None:
    seen = rows.in_sample
    n = rows.n if rows.unit_level else sample.extras.get("sample_size")
    if n is None or (not rows.unit_level and len(sample) > len(sample.domains)):
        return None
    n = n if rows.unit_level else rows.take(sample.sums(n))
    equal = int(np.count_nonzero((rows.size == n) & seen))
    if equal < max(2, 0.9 * np.count_nonzero(seen)):
        return None
    weights = sample.weights
    if weights is not None and (weights == 1).all():
        return None
    stand_for = "" if weights is None else f", while the weights add up to {weights.sum():.6g}"
    return (
        f"The size equals the sample size in {plural(equal, 'domain')}{stand_for}. The frame may "
        "hold only the sampled units, and then the estimates are the sample's own and their MSE is "
        "far too small. Give the sizes, or the units, of the whole population. If the survey is a "
        "census, say so with weights of 1."
    )


def _against_weights(sample: Sample, rows: Rows) -> str | None:
    weights, seen = sample.weights, rows.in_sample
    # Weights that are scaled to a mean or a sum of 1 say nothing about the population's size.
    if weights is None or weights.sum() < 1.01 * len(weights) or not seen.any():
        return None
    if not rows.unit_level and len(sample) > len(sample.domains):  # several periods
        return None
    sums = sample.sums(weights)[rows.codes[seen]]
    # The weights may count what the frame's do, such as persons, or its units.
    counted = rows.size
    if rows.frame is not None and rows.frame._population and rows.frame._population.weight:
        counted = min(counted, rows.mass, key=lambda N: abs(np.log(sums.sum() / (N @ seen))))
    sizes, total = counted[seen], sums.sum()
    ratio, count = total / sizes.sum(), len(sums)
    ratios = sums / sizes
    is_uneven = count >= 3 and ratios.max() > _TOO_SMALL * ratios.min()
    if is_uneven and (doubt := _odd_domains(rows, sums, counted)):
        return doubt
    # Weights also stand for the domains that the sample happened to miss.
    off = ratio if ratio < 1 else max(total / counted.sum(), 1.0)
    if 1 / _FAR_FACTOR < off < _FAR_FACTOR or rows.n.sum() < (
        _ENOUGH_ROWS if rows.unit_level else 3
    ):
        return None
    error = np.sqrt(np.sum((sums - ratio * sizes) ** 2) * count / max(count - 1, 1)) / total
    if abs(np.log(off)) < (_FAR_ERRORS * error if count >= 5 else np.log(5)):
        return None
    return (
        f"The weights add up to {total:.6g}, but the frame has {sizes.sum():.6g} units in the same "
        f"domains, a ratio of {ratio:.3g}. The frame may be a sample or a part of the population, "
        "count households where the weights count persons or the reverse, or be in thousands. Make "
        "both count the same units. If the weights are only relative, scale them to a mean of 1."
    )


def _odd_domains(rows: Rows, sums: FloatArray, counted: FloatArray) -> str | None:
    sizes = counted[rows.in_sample]
    typical = np.median(sums / sizes)
    ratios = sums / sizes / typical
    # A tiny domain that is sampled at all gets a weight far above its size. That is no surprise if
    # the domains that are as small have, together, a fair chance of a unit.
    ordered = np.sort(counted)
    as_small = np.cumsum(ordered)[np.searchsorted(ordered, sizes, side="right") - 1]
    odd = (ratios > _TOO_SMALL) & (_TOO_SMALL * typical * as_small < sums)
    odd |= ratios < 1 / _TOO_LARGE
    if not odd.any():
        return None
    labels = rows.labels[rows.in_sample]
    cases = (
        f"{show(labels[i])} (N={sizes[i]:g}, weights {sums[i]:.6g})" for i in np.flatnonzero(odd)
    )
    return (
        f"The size is far from the sum of the weights in {plural(int(odd.sum()), 'domain')}: "
        f"{first_few(cases, int(odd.sum()))}. Check those sizes for a lost digit or a thousands "
        "separator read as a decimal point, and those weights."
    )
