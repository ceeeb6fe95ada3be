"""What lets a carrier pass for an array where scikit-learn expects one."""

from typing import Any, TypeAlias

import numpy as np

# A carrier only holds these for the layers above, which define them.
Step: TypeAlias = Any
Design: TypeAlias = Any


class Carrier:
    """Offers the array interface for whatever ``_as_array`` gives."""

    dtype = np.dtype(np.float64)

    def _as_array(self) -> np.ndarray:
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._as_array(), dtype=dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._as_array().shape

    def __getitem__(self, key: Any) -> Any:
        return self._as_array()[key]
