"""How many estimates are precise enough to publish."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._tables import by_indicator, read_cv, read_estimates


def publishable(
    estimates: pd.DataFrame | Mapping[Any, pd.DataFrame], max_cv: Any = (0.1, 0.2, 0.3)
) -> pd.DataFrame:
    """Count the domains whose coefficient of variation is within each limit.

    Parameters
    ----------
    estimates : pandas.DataFrame, or a dict of them
        From ``estimate``. A domain without a CV fails every limit.
    max_cv : float or sequence of float, default=(0.1, 0.2, 0.3)
        Fractions, not percentages.

    Returns
    -------
    pandas.DataFrame
        Indexed by limit, after the dict's key and the indicator if there are any, with the number
        that ``passed``, the number that ``failed``, and the ``share`` that passed.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_sae.diagnostics import publishable
    >>> publishable(pd.DataFrame({"cv": [0.05, 0.15, 0.4, float("nan")]}), max_cv=0.2)
            passed  failed  share
    max_cv
    0.2          2       2    0.5
    """
    if isinstance(estimates, Mapping):
        counts = {name: publishable(table, max_cv) for name, table in estimates.items()}
        if len({table.index.nlevels for table in counts.values()}) > 1:
            raise ValueError(
                "Some of the tables hold several indicators and some do not. Select one indicator, "
                "as with table.loc['mean']."
            )
        return pd.concat(counts, names=["model"])
    if parts := by_indicator(estimates):
        counts = {name: publishable(table, max_cv) for name, table in parts.items()}
        return pd.concat(counts, names=["indicator"])
    limits = np.atleast_1d(np.asarray(max_cv, dtype=np.float64))
    if not ((limits > 0) & (limits <= 1)).all():
        raise ValueError(f"max_cv must hold fractions, such as 0.2 for 20%, not {max_cv!r}.")
    cv = read_cv(read_estimates(estimates, "estimates", ["cv"])).to_numpy()
    passed = (cv <= limits[:, None]).sum(axis=1)
    return pd.DataFrame(
        {"passed": passed, "failed": len(cv) - passed, "share": passed / len(cv)},
        index=pd.Index(limits, name="max_cv"),
    )
