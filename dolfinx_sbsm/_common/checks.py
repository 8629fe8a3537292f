"""Checks of the numbers that users pass."""

import math
import numbers
import operator
from typing import Any


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """The value as an int. A float such as 1e5 passes if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not math.isfinite(value) or value != math.floor(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return operator.index(math.floor(value))


def positive_number(name: str, value: Any, below: float = math.inf) -> float:
    """The value as a float in the open interval (0, below)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be positive and {limit}, not {value!r}.")
    return float(value)
