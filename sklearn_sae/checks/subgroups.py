"""Notice a census that was filtered to one subgroup, while the survey was not."""

import numpy as np
import pandas as pd

from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import FrameMismatchWarning, warn
from ..frames.partitions import MemoryPartitions
from ..inputs.messages import listing

_UNITS_SEARCHED = 2000
_LEAST_SHARE, _LEAST_COUNT = 0.05, 10


def warn_of_one_subgroup(sample: Sample, rows: Rows) -> None:
    """For a census in memory. One on disk would take a pass."""
    population = None if rows.frame is None else rows.frame._population
    if population is None or not isinstance(population.units, MemoryPartitions):
        return
    table = population.units.table
    for name, (codes, values) in (sample.categories or {}).items():
        if name not in table or name == population.cluster:
            continue
        codes = codes[(rows.of_domains(sample.codes) >= 0) & (codes >= 0)]
        counts, labels = np.bincount(codes, minlength=len(values)), pd.Index(values)
        least, column = max(_LEAST_SHARE * len(codes), _LEAST_COUNT), table[name]
        for units in column[:: 1 + len(column) // _UNITS_SEARCHED], column:
            found = units.unique()
            is_absent = ~labels.isin(found)
            if counts @ is_absent < least or len(found) >= len(labels):
                break
        else:
            if not is_absent.all():
                warn(
                    f"{counts @ is_absent} of {len(codes)} respondents have a {name!r} that no "
                    f"unit of the frame has: {listing(labels[is_absent])}. They still count as its "
                    "units, so n and the estimates are wrong if the frame is one subgroup. Give "
                    f"the whole census, and pass by={[*rows.labels.names, name]!r} to estimate.",
                    FrameMismatchWarning,
                )
                return
