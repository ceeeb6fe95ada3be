"""Arguments of fit that have several values per row, spread into one extra per column.

The part ``name`` of the argument ``role`` travels as the extra ``"role:name"``. A part without a
name of its own is ``"#0"``, ``"#1"`` and so on, and an entry off a matrix's diagonal ``"#0,1"``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.tables import as_table, get_column, to_floats

_WIDE_ROLES = ("feature_variance", "sampling_variance", "sampling_covariance")


def _parts(values: Any, role: str) -> dict[str, Any] | None:
    """Each column by name, or None if there is one value per row."""
    if isinstance(values, Mapping):
        return {str(name): column for name, column in values.items()}
    if isinstance(values, list | tuple) and values and all(isinstance(v, str) for v in values):
        return {name: name for name in values}
    if hasattr(values, "columns"):
        table = pd.DataFrame(as_table(values))
        if all(isinstance(name, str) for name in table.columns):
            return dict(table.items())
        return {f"#{i}": column for i, (_, column) in enumerate(table.items())}
    if values is None or isinstance(values, str) or np.ndim(values) < 2:
        return None
    array = np.asarray(values)
    if array.ndim == 2:
        return {f"#{i}": column for i, column in enumerate(array.T)}
    if array.ndim > 3 or array.shape[1] != array.shape[2]:
        raise ValueError(f"{role} has shape {array.shape}, which is no square matrix per row.")
    if not np.allclose(array, array.transpose(0, 2, 1), rtol=1e-6, atol=0, equal_nan=True):
        raise ValueError(f"{role} must hold a symmetric matrix for each row.")
    pairs = zip(*np.triu_indices(array.shape[1]), strict=True)
    return {f"#{i}" if i == j else f"#{i},{j}": array[:, i, j] for i, j in pairs}


def spread_columns(X: Any, y: Any, extras: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """``y`` and the extras, each with one value per row.

    Direct estimates of several indicators become extras too. ``y`` is then the first of them with
    its gaps filled, which only a feature transformer would look at.
    """
    spread = dict(extras)
    for role in _WIDE_ROLES:
        if (parts := _parts(extras.get(role), role)) is not None:
            del spread[role]
            spread |= {f"{role}:{name}": column for name, column in parts.items()}
    has_variances = any(extras.get(role) is not None for role in _WIDE_ROLES[1:])
    parts = _parts(y, "y") if has_variances else None
    if parts is None or len(parts) == 1:
        return y if parts is None else next(iter(parts.values())), spread
    first = next(iter(parts.values()))
    first = get_column(as_table(X), first, "y") if isinstance(first, str) else first
    values = to_floats(first if isinstance(first, pd.Series) else np.asarray(first), "y")
    known = np.isfinite(values)
    filled = np.where(known, values, values[known].mean() if known.any() else 0.0)
    return filled, spread | {f"y:{name}": column for name, column in parts.items()}


def gather_columns(extras: Mapping[str, Any], role: str) -> dict[str, Any]:
    """The parts of one argument, by name and in the order given."""
    prefix = f"{role}:"
    return {key.removeprefix(prefix): extras[key] for key in extras if key.startswith(prefix)}
