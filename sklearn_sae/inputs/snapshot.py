"""A record of an estimator's parameters that later changes to them cannot reach."""

import copy

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

# Longer ones, such as a country's neighbours, would cost too much to compare in each predict.
_LONGEST = 1000


def snapshot(value: object) -> object:
    """A copy of containers and estimators, however nested. Anything else is shared."""
    if value is None or isinstance(value, (str, int, float)):
        return value
    is_sized = isinstance(value, dict | list | tuple) or (
        isinstance(value, np.ndarray) and value.ndim
    )
    if is_sized and len(value) > _LONGEST:  # type: ignore[arg-type]
        return value
    if isinstance(value, BaseEstimator):
        duplicate = copy.copy(value)
        vars(duplicate).update({k: snapshot(v) for k, v in value.get_params(deep=False).items()})
        return duplicate
    if type(value) is dict:
        return {key: snapshot(item) for key, item in value.items()}
    if type(value) is list or type(value) is tuple:
        return type(value)(map(snapshot, value))
    return value.copy() if isinstance(value, np.ndarray | pd.Series) else value


def is_unchanged(value: object, recorded: object) -> bool:
    """Whether a value still equals its ``snapshot``."""
    if value is recorded:
        return True
    if isinstance(value, BaseEstimator) and isinstance(recorded, BaseEstimator):
        params = value.get_params(deep=False), recorded.get_params(deep=False)
        return type(value) is type(recorded) and is_unchanged(*params)
    if isinstance(value, dict) and isinstance(recorded, dict):
        same_keys = value.keys() == recorded.keys()
        return same_keys and all(is_unchanged(item, recorded[key]) for key, item in value.items())
    if isinstance(value, list | tuple) and isinstance(recorded, list | tuple):
        return len(value) == len(recorded) and all(map(is_unchanged, value, recorded))
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        return bool(value.equals(recorded))
    if isinstance(value, np.ndarray) and isinstance(recorded, np.ndarray):
        return np.array_equal(value, recorded, equal_nan=value.dtype.kind == "f")
    if pd.api.types.is_scalar(value) and pd.api.types.is_scalar(recorded):
        return bool(value == recorded or (pd.isna(value) and pd.isna(recorded)))
    return False
