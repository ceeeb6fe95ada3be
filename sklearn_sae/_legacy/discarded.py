"""Classes that old pickles name, but whose objects are thrown away once they are loaded."""

from typing import Any, NamedTuple


class Calibration(NamedTuple):
    shifts: Any = None
    share: float = 1.0
