"""Enough replicates that the reliability flags hardly depend on the seed."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from ..exceptions import collect_warnings, warn

_SETTLED = 0.01  # the share of flags that another seed may change
_MOST_GROWTH, _MOST_VALUES = 10, 20_000_000


def expected_changes(table: pd.DataFrame, limits: tuple[float, float]) -> float | None:
    """How many flags another seed would change. From B replicates, log CV has variance 1 / 2B."""
    if table.attrs["mse"] not in ("bootstrap", "posterior"):
        return None
    cv = table["cv"].to_numpy()
    gaps = np.log(cv[(cv > 0) & np.isfinite(cv), None] / np.unique(limits))
    above = special.ndtr(gaps * np.sqrt(2 * table.attrs["n_resamples"]))
    return float(np.sum(2 * above * (1 - above)))


def settled(
    run: Callable[..., pd.DataFrame], n_resamples: int | None, limits: tuple[float, float]
) -> pd.DataFrame:
    """The table from ``run``. A first one shows how many it needs: changes fall as 1 / sqrt(B)."""
    with collect_warnings() as caught:
        table = run(n_resamples=n_resamples)
    if n_resamples is None and (changes := expected_changes(table, limits)):
        count, growth = table.attrs["n_resamples"], np.ceil((changes / _SETTLED / len(table)) ** 2)
        growth = min(growth, _MOST_GROWTH, _MOST_VALUES // (count * len(table)))
        if growth > 1:
            return run(n_resamples=int(growth * count))
    for each in caught:
        warn(str(each), type(each))
    return table
