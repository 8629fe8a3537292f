"""A problem of either kind, frozen, with its outputs and its run."""

from collections.abc import Sequence

import numpy as np

from .._common.arrays import Array
from .._common.real_view import real_view
from .._discrete.extras import with_inputs
from .._discrete.model import FullModel
from .._eigen.outputs import bind_eigen
from .._eigen.problem import FullEigenmodel, StochasticEigenproblem, freeze_pair
from .._inputs.inputs import RandomInput
from .._outputs.binding import bind
from .._outputs.kinds import Derived, Field, Output
from .._outputs.quantities import Quantity
from .._outputs.times import Time, has_time_axis, rows_for
from .._problem.statement import Statement, freeze
from .eigen_run import EigenRun
from .equation_run import EquationRun
from .run import Settings

type Frozen = FullModel | FullEigenmodel


def frozen_with(problem: Statement, inputs: Sequence[RandomInput]) -> Frozen:
    """Return the problem with its data as they are now, and these extra inputs. Collective."""
    if isinstance(problem, StochasticEigenproblem):
        return freeze_pair(problem)
    return with_inputs(freeze(problem), inputs)


def run_of(frozen: Frozen, settings: Settings) -> EquationRun | EigenRun:
    """Return the run that solves a frozen problem. Collective."""
    if isinstance(frozen, FullEigenmodel):
        return EigenRun(frozen, settings)
    return EquationRun(frozen, settings)


def bound(frozen: Frozen, output: Output) -> Quantity:
    """Return an output of a frozen problem. Collective."""
    if isinstance(frozen, FullEigenmodel):
        return bind_eigen(output, frozen.a.space.V, frozen.wanted)
    return bind(output, frozen.space.V, frozen)


def levels_of(frozen: Frozen, time: Time = None) -> list[float | None]:
    """Return the time of each row, and refuse a `time` for an eigenproblem."""
    if not isinstance(frozen, FullEigenmodel):
        return [row.level for row in frozen.rows]
    if time is not None:
        raise ValueError("An eigenproblem has no time points. Leave time out.")
    return [0.0]


class Table:
    """All numbers of some outputs at all time points, side by side. Collective.

    Args:
        needed_by: The name of the method, for messages.
    """

    def __init__(self, frozen: Frozen, outputs: Sequence[Output], needed_by: str) -> None:
        if any(isinstance(output, Field) for output in outputs):
            raise TypeError(
                f"{needed_by} takes scalar outputs, and no Field. Take a Point or a Maximum of it."
            )
        self._frozen, self._outputs, self._needed_by = frozen, outputs, needed_by
        self.quantities = [bound(frozen, output) for output in outputs]
        self._every = rows_for(levels_of(frozen), None, True)
        sizes = [q.width * (1 if q.over_time else len(self._every)) for q in self.quantities]
        self._starts = np.cumsum([0, *sizes])

    def places(self, i: int, time: Time) -> Array:
        """Return where the numbers of output i stand at some time points: (times, width)."""
        rows, quantity = rows_for(levels_of(self._frozen, time), time, False), self.quantities[i]
        steps = [0 if quantity.over_time else self._every.index(row) for row in rows]
        return self._starts[i] + quantity.width * np.c_[steps] + np.arange(quantity.width)

    def column(self, i: int, time: float | None, component: int | None) -> int:
        """Check that output i is one real number at one time, and return which of its numbers."""
        quantity = self.quantities[i]
        quantity.require_real(self._needed_by)
        if quantity.over_time and time is not None:
            raise ValueError(f"The {quantity.label} has one value for all times. Leave time out.")
        if has_time_axis(time):
            raise ValueError(
                f"{self._needed_by} takes one time point. For the worst of all times, pass "
                "Maximum(output, over_time=True)."
            )
        self.places(i, time)
        if component not in range(quantity.width) and (component, quantity.width) != (None, 1):
            raise ValueError(
                f"The output has shape {quantity.shape} for each sample, and component="
                f"{component} does not make it a scalar. Pass one point, and component= for a "
                "vector."
            )
        return int(component or 0)

    def picked(self, places: Array, name: str, scales: Array | None = None) -> Derived:
        """Return the output that has the numbers at some places.

        Args:
            scales: To divide them by. Their error is then that of all together.
        """
        parts = [quantity.parts for quantity in self.quantities]

        def picked(*values: Array) -> Array:
            flat = (
                real_view(x.reshape(len(x), -1), n, 1) for x, n in zip(values, parts, strict=True)
            )
            return np.hstack(list(flat))[:, places] / (1 if scales is None else scales)

        output = Derived(picked, *self._outputs, over_time=len(self._every) > 1, name=name)
        output._joint = scales is not None
        return output
