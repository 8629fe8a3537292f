"""One scalar output of a problem, by a reduced model and by full solves, for `rare_event`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._accuracy.faults import Faults
from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._discrete.model import FullModel
from .._eigen.outputs import of_eigenvalues
from .._eigen.problem import FullEigenmodel
from .._inputs.sampling import support, typical
from .._outputs.binding import bind
from .._outputs.full_solves import FullSolves, Snapshots
from .._outputs.kinds import Field, Output
from .._outputs.quantities import Quantity
from .._outputs.times import has_time_axis, rows_for
from .._reduction.sample_map import map_samples
from .._reduction.signs import SignCheck
from .._results.data import SolutionData
from .._results.query import Query
from .._results.sample_set import SampleSet
from .._samples.sources import Drawn, Given
from .eigen_run import EigenRun
from .equation_run import EquationRun
from .run import Run, Settings

_MAX_RANK = 250
"""Beyond this rank, full solves at the doubtful samples cost less than more modes."""
_SIGN_SAMPLES = 64
_KEPT_ENTRIES = 2**24
"""The numbers in the full solutions that are kept for the next fit."""


@dataclass(frozen=True)
class Wanted:
    """The output, time point and component whose probability is asked for."""

    output: Output
    time: float | None
    component: int | None


@dataclass(frozen=True)
class Scalar:
    """Where one number of an output is found, in full solves and in a reduced solution.

    Attributes:
        run: Solves the problem, with that output declared.
        pick: Gives it (n,) from the values (n, rows, width) of the run's full solves.
        reader: Given a solution, returns what reads the number (n,) from samples' coefficients.
    """

    run: Run[Any]
    pick: Callable[[Array], Array]
    reader: Callable[[SolutionData], Callable[[SampleSet], Array]]


def scalar_of(frozen: FullModel | FullEigenmodel, settings: Settings, wanted: Wanted) -> Scalar:
    """Check that an output is one number, and return where it is found. Collective."""
    most = settings.max_rank or _MAX_RANK
    settings = replace(settings, method="subspace", max_rank=most, outputs=[wanted.output])
    if isinstance(frozen, FullModel):
        return _of_equation(frozen, settings, wanted)
    run = EigenRun(frozen, settings)
    (quantity,) = run.quantities
    if wanted.time is not None or (wanted.component and quantity.width == 1):
        raise ValueError("An eigenvalue has no time points or components. Leave them out.")
    column = _column(quantity, wanted.component)

    def read(table: Array) -> Array:
        return of_eigenvalues(quantity, table)[:, 0, column]

    return Scalar(run, lambda values: read(values[:, 0]), lambda _: lambda some: read(some.table))


def _column(quantity: Quantity, component: int | None) -> int:
    quantity.require_real("rare_event")
    if component not in range(quantity.width) and (component, quantity.width) != (None, 1):
        raise ValueError(
            f"The output has shape {quantity.shape} for each sample, and component="
            f"{component} does not make it a scalar. Pass one point, and component= for a "
            "vector."
        )
    return int(component or 0)


def _of_equation(model: FullModel, settings: Settings, wanted: Wanted) -> Scalar:
    time, component = wanted.time, wanted.component
    if isinstance(wanted.output, Field):
        raise TypeError("rare_event takes a scalar output. Take a Point or a Maximum of this.")
    quantity = bind(wanted.output, model.space.V, model)
    if quantity.over_time and time is not None:
        raise ValueError(f"The {quantity.label} has one value for all times. Leave time out.")
    if has_time_axis(time):
        raise ValueError(
            "rare_event takes one time point. For failure at any time, pass "
            "Maximum(output, over_time=True)."
        )
    levels, column = [row.level for row in model.rows], _column(quantity, component)
    row = rows_for(levels, None, True).index(rows_for(levels, time, False)[0])
    row = 0 if quantity.over_time else row

    def reader(data: SolutionData) -> Callable[[SampleSet], Array]:
        query = Query(data, quantity, time)
        return lambda some: query.values(some)[:, 0, column]

    return Scalar(EquationRun(model, settings), lambda values: values[:, row, column], reader)


class ReducedResponse:
    """The `Response` whose cheap model is a fit to the samples that the search gives. Collective.

    Each fit begins with the modes of the last, and with the full solutions found since.
    """

    def __init__(self, scalar: Scalar, solves: FullSolves, source: Drawn) -> None:
        self._scalar, self._solves, self._model = scalar, solves, solves.model
        pilot = source.rows(slice(0, _SIGN_SAMPLES))
        self._signs = SignCheck(self._model, typical(source), pilot, support(source))
        self._data: SolutionData | None = None
        self._snapshots: Snapshots | None = None

    def full_solves(self) -> int:
        """Return how many full solves there have been."""
        return self._solves.count

    def refine(self, batch: Batch, rtol: float) -> bool:
        """Fit the reduced model to these samples, and return whether that was possible."""
        run, solves, source = self._scalar.run, self._solves, Given(batch)
        solves.progress.say(f"rare event: fitting the reduced model to rtol={rtol:.2g}")
        start = None
        if self._data is not None:
            start = replace(run.start_from(self._data), snapshots=self._snapshots)
        solves.failed.clear()  # those of other samples say nothing of these
        try:
            answer = run.reduce(solves, source, rtol, start)
        except SolverError:
            if self._data is None:
                raise
            return False
        assert answer is not None
        self._data, self._snapshots = run.data(answer, source, solves), None
        self._data.info.rtol = rtol
        self._read = self._scalar.reader(self._data)
        return True

    def cheap(self, batch: Batch) -> Array:
        """Return the output by the reduced model, with NaN where it has no solution."""
        assert self._data is not None
        surrogate, source, model = self._data.expansion.surrogate, Given(batch), self._model
        assert surrogate is not None
        table = np.empty((source.count, self._data.sample_set.rank))
        good, none = np.empty(source.count, dtype=bool), np.empty(0, dtype=int)

        def solve(chunk: Batch, _: slice) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                rows, solved = surrogate.solve(chunk)
                return rows, solved & (self._signs.screen(chunk) > 0)

        map_samples(model.comm, source, solve, [table, good], ensemble_comm=model.ensemble_comm)
        table[~good] = table[good.argmax()] if good.any() else 0  # a value that outputs can take
        with np.errstate(all="ignore"):
            values = self._read(SampleSet(model.comm, source, table, Faults(none, none)))
        return np.where(good, values, np.nan)

    def exact(self, batch: Batch) -> Array:
        """Return the output by full solves, with NaN where there is no solution."""
        posed = np.flatnonzero(~self._signs.confirm(batch) & (self._signs.screen(batch) > 0))
        self._solves.progress.phase("rare event: checking samples near the threshold")
        values, most = np.full(len(batch[0]), np.nan), max(8, _KEPT_ENTRIES // self._solves.entries)
        for some in np.split(posed, range(most, len(posed), most)):
            new, found = self._solves.solve(select(batch, some))
            values[some[found]] = self._scalar.pick(new.values[0])
            if self._snapshots is None or len(self._snapshots) < most:
                self._snapshots = new if self._snapshots is None else self._snapshots + new
        return values
