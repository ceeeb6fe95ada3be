"""Checks of an estimator's or a function's options."""

from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a parameter that is none of its choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse a parameter that is not True or False."""
    check_choice(name, bool(value) if isinstance(value, np.bool_) else value, (True, False))
