"""Statistics of outputs, to estimate, to minimise or to constrain."""

import math
import numbers
from dataclasses import dataclass

from ufl.core.expr import Expr

from .._common.checks import flag, positive_number, whole_number
from .._statistics.measures import Measure
from .kinds import Field, Output, uniform_output


def _finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not a {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


class Statistic:
    """What the statistics share. `<=` or `>=` a number makes a constraint."""

    __array_ufunc__ = None  # a NumPy number on the left then leaves the comparison to this class

    def __init__(
        self, measure: Measure, output: Output, time: float | None, component: int | None
    ) -> None:
        output = uniform_output(output) if isinstance(output, Expr) else output
        if isinstance(output, Field | Expr | Statistic):
            raise TypeError(
                f"{type(self).__name__} takes a scalar output, not a {type(output).__name__}. Take "
                "a Point, a Maximum or an integral of an expression."
            )
        self.output, self.time, self._measure = output, time, measure
        self.component = None if component is None else whole_number("component", component, 0)

    def __le__(self, limit: float) -> "Constraint":
        return self._constraint(limit, 1)

    def __ge__(self, limit: float) -> "Constraint":
        return self._constraint(limit, -1)

    __lt__, __gt__ = __le__, __ge__

    def _constraint(self, limit: float, sense: int) -> "Constraint":
        if (
            self._measure.kind == "probability"
            and not 1e-12 <= _finite("A limit", limit) <= 1 - 1e-12
        ):
            raise ValueError(
                f"The limit of a Probability must lie between 1e-12 and 1 - 1e-12, not at {limit}."
            )
        return Constraint(self, _finite("The limit of a statistic", limit), sense)


@dataclass(frozen=True)
class Constraint:
    """sense × (statistic - limit) ≤ 0."""

    statistic: Statistic
    limit: float
    sense: int

    def __bool__(self) -> bool:
        raise TypeError(
            "A constraint is neither true nor false until a design is given. Write a <= s <= b as "
            "two constraints; for a number to compare, use solution.estimate(s).value."
        )


class Mean(Statistic):
    """The mean of a real scalar output, at one time point (the last when left out)."""

    def __init__(
        self, output: Output, time: float | None = None, *, component: int | None = None
    ) -> None:
        super().__init__(Measure("mean"), output, time, component)


class Std(Statistic):
    """The standard deviation of an output, as `Mean` takes it."""

    def __init__(
        self, output: Output, time: float | None = None, *, component: int | None = None
    ) -> None:
        super().__init__(Measure("std"), output, time, component)


class Probability(Statistic):
    """The probability that an output, as `Mean` takes it, is above a threshold, or `below` it."""

    def __init__(
        self,
        output: Output,
        threshold: float,
        below: bool = False,
        time: float | None = None,
        *,
        component: int | None = None,
    ) -> None:
        sign = -1 if flag("below", below, "Pass a time point as time=.") else 1
        measure = Measure("probability", threshold=_finite("threshold", threshold), sign=sign)
        super().__init__(measure, output, time, component)


class CVaR(Statistic):
    """The mean of an output's values above its `level`-quantile: for 0.99, of the largest 1%."""

    def __init__(
        self,
        output: Output,
        level: float,
        time: float | None = None,
        *,
        component: int | None = None,
    ) -> None:
        tail = 1 - positive_number("level", level, below=1)
        super().__init__(Measure("cvar", tail), output, time, component)
