"""Checks of an estimator's or a function's options."""

from numbers import Real
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a parameter that is none of its choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse a parameter that is not True or False."""
    check_choice(name, bool(value) if isinstance(value, np.bool_) else value, (True, False))


def check_level(level: object) -> None:
    """Refuse what is no coverage of an interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
