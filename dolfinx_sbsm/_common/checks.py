"""Checks of the numbers that users pass."""

import math
import numbers
import operator
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl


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


def flag(name: str, value: Any, advice: str = "") -> bool:
    """The value as a bool. Text or a time in a flag's place would otherwise count as True."""
    if value is None or (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        return bool(value)
    raise TypeError(f"{name} must be True or False, not {value!r}. {advice}".rstrip())


def real_array(name: str, value: Any) -> npt.NDArray[np.float64]:
    """The value as an array of floats, with NaN wherever it is masked or missing."""
    if holds_ufl(value):
        raise TypeError(f"{name} must be numbers, not a UFL expression.")
    try:
        if isinstance(value, list | tuple) and any(map(_may_hide_gaps, value)):
            return np.array([real_array(name, item) for item in value])
        if hasattr(value, "isna"):  # pandas, whose NA is no number
            value = np.where(value.isna(), np.nan, value.to_numpy(dtype=object))
        values = np.ma.asanyarray(value)
        if values.dtype.kind not in "cmM":
            floats = np.asarray(np.ma.filled(values, 0), dtype=float)
            return np.where(values.mask, np.nan, floats) if np.ma.is_masked(values) else floats
        problem = "complex" if values.dtype.kind == "c" else "dates or durations"
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be an array of real numbers: {error}") from None
    raise TypeError(f"{name} are {problem}. They must be real numbers.")


def _may_hide_gaps(item: object) -> bool:
    return hasattr(item, "mask") or (
        isinstance(item, list | tuple) and any(map(_may_hide_gaps, item))
    )


def holds_ufl(value: object) -> bool:
    """Whether this is UFL, or a list with UFL in it, which NumPy would index without end."""
    if isinstance(value, list | tuple):
        return any(map(holds_ufl, value))
    return isinstance(value, ufl.core.expr.Expr | ufl.Form)
