"""One scalar output of a problem, by a reduced model and by full solves, for `rare_event`."""

import warnings
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._accuracy.faults import Faults
from .._common.arrays import Array, Batch, select
from .._common.errors import AccuracyWarning, SolverError
from .._common.parallel import poll
from .._common.progress import Progress
from .._discrete.full import full_solver
from .._discrete.model import FullModel
from .._eigen.problem import FullEigenmodel
from .._eigen.run import Eigenrun
from .._eigen.solution import eigenvalues_in_full, index_of
from .._inputs.sampling import support, typical
from .._outputs.binding import bind
from .._outputs.kinds import Field, Output
from .._outputs.times import has_time_axis, rows_for
from .._reduction.history import not_steppable
from .._reduction.sample_map import map_samples
from .._reduction.signs import SignCheck
from .._results.data import SolutionData
from .._results.query import Query
from .._results.sample_set import SampleSet
from .._results.solution import Solution
from .._samples.sources import Drawn, Given
from .run import Run, Settings

_MAX_RANK = 250
"""Beyond this, full solves at the doubtful samples cost less than more modes."""
_SIGN_SAMPLES = 64
_OF_SAMPLES = "Not converged|A leading coefficient|The equations did not converge|.* full eigens"
"""Warnings on samples that the search chose. It measures what matters, and speaks for itself."""


@dataclass(frozen=True)
class Wanted:
    """One number of an output."""

    output: Output
    time: float | None
    component: int | None


class ReducedResponse(ABC):
    """A `Response` whose cheap model is an ordinary solve at the samples given. Collective."""

    def __init__(self, model: FullModel, settings: Settings, source: Drawn) -> None:
        self._model, self._centre, self._solves = model, typical(source), 0
        most = settings.max_rank or _MAX_RANK
        self._settings = replace(settings, method="subspace", max_rank=most)
        pilot = source.rows(slice(0, _SIGN_SAMPLES))
        self._signs = SignCheck(model, self._centre, pilot, support(source))
        self._progress = Progress(model.comm, settings.progress)
        self._data: SolutionData | None = None

    @abstractmethod
    def _solve(self, source: Given, rtol: float) -> SolutionData:
        """The next reduced model."""

    @abstractmethod
    def _read(self, source: Given, table: Array) -> Array:
        """The output (n,) from its coefficients."""

    @abstractmethod
    def _in_full(self, batch: Batch) -> Array:
        """The output (n,) at well-posed samples, or NaN."""

    def full_solves(self) -> int:
        """How many there have been."""
        return self._solves

    def refine(self, batch: Batch, rtol: float) -> bool:
        """Solve at these samples. Returns whether it could."""
        self._progress.say(f"rare event: fitting the reduced model to rtol={rtol:.2g}")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _OF_SAMPLES, AccuracyWarning)
            try:
                self._data = self._solve(Given(batch), rtol)
            except SolverError:
                if self._data is None:
                    raise
                return False
        self._solves += self._data.info.full_solves
        return True

    def cheap(self, batch: Batch) -> Array:
        """By the reduced model."""
        assert self._data is not None
        surrogate, source = self._data.expansion.surrogate, Given(batch)
        assert surrogate is not None
        table = np.empty((source.count, self._data.sample_set.rank))
        good = np.empty(source.count, dtype=bool)

        def solve(chunk: Batch, _: slice) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                rows, solved = surrogate.solve(chunk)
                return rows, solved & self._screened(chunk)

        map_samples(self._model.comm, source, solve, [table, good])
        table[~good] = 0
        with np.errstate(all="ignore"):
            return np.where(good, self._read(source, table), np.nan)

    def _screened(self, batch: Batch) -> Array:
        return self._signs.screen(batch) > 0

    def exact(self, batch: Batch) -> Array:
        """By full solves."""
        posed = ~self._signs.confirm(batch) & self._screened(batch)
        self._progress.phase("rare event: checking samples near the threshold")
        values = np.full(len(posed), np.nan)
        if posed.any():
            values[posed] = self._in_full(select(batch, posed))
        self._solves += int(posed.sum())
        return values


class OutputResponse(ReducedResponse):
    """That of a `StochasticProblem`."""

    def __init__(self, model: FullModel, settings: Settings, source: Drawn, wanted: Wanted) -> None:
        time, component = wanted.time, wanted.component
        if isinstance(wanted.output, Field):
            raise TypeError("rare_event takes a scalar output. Take a Point or a Maximum of this.")
        self._quantity = quantity = bind(wanted.output, model.space.V, model)
        if quantity.over_time and time is not None:
            raise ValueError(f"The {quantity.label} has one value for all times. Leave time out.")
        if has_time_axis(time):
            raise ValueError(
                "rare_event takes one time point. For failure at any time, pass "
                "Maximum(output, over_time=True)."
            )
        if component not in range(quantity.width) and (component, quantity.width) != (None, 1):
            raise ValueError(
                f"The output has shape {quantity.shape} for each sample, and component="
                f"{component} does not make it a scalar. Pass one point, and component= for a "
                "vector."
            )
        if model.has_history and (reason := not_steppable(model)):
            raise NotImplementedError(
                "rare_event needs a reduced model, and there is none for these history variables, "
                f"as {reason}. Use solve(num_samples).probability(...), by full solves."
            )
        self._rows = rows_for([row.level for row in model.rows], time, bool(quantity.over_time))
        self._wanted, self._column = wanted, int(component or 0)
        super().__init__(model, settings, source)

    def _solve(self, source: Given, rtol: float) -> SolutionData:
        settings = replace(self._settings, rtol=rtol, outputs=[self._wanted.output])
        start = None if self._data is None else Solution(self._data)
        data = Run(self._model, settings).solve(source, start)
        self._query = Query(data, self._quantity, self._wanted.time)
        return data

    def _read(self, source: Given, table: Array) -> Array:
        none = np.empty(0, dtype=int)
        ensemble = SampleSet(self._model.comm, source, table, Faults(none, none))
        return self._query.values(ensemble)[:, 0, self._column]

    def _in_full(self, batch: Batch) -> Array:
        values, quantity = np.full(len(batch[0]), np.nan), self._quantity
        # The centre keeps every sample on the branch of the mean input.
        with full_solver(self._model, *self._settings.petsc, self._centre) as full:
            for n in range(len(values)):
                sample = select(batch, slice(n, n + 1))
                with suppress(SolverError):
                    x = full.solve(full.equation(sample))
                    read = quantity.read(x[:, :, None], sample, self._rows)
                    values[n] = quantity.finished(read)[0, 0, self._column]
                poll(self._model.comm)
                self._progress.count("full solves", n + 1, len(values))
        return values


class EigenvalueResponse(ReducedResponse):
    """That of a `StochasticEigenproblem`."""

    def __init__(
        self, pair: FullEigenmodel, settings: Settings, source: Drawn, wanted: Wanted
    ) -> None:
        if wanted.time is not None or wanted.component:
            raise ValueError("An eigenvalue has no time points or components. Leave them out.")
        self._pair, self._column = pair, index_of(wanted.output, pair.wanted) - pair.wanted
        super().__init__(pair.a, settings, source)

    def _solve(self, source: Given, rtol: float) -> SolutionData:
        own = self._settings
        run = Eigenrun(self._pair, rtol, own.method, own.max_rank, own.petsc, own.progress)
        return run.solve(source)

    def _read(self, source: Given, table: Array) -> Array:
        return table[:, self._column]

    def _in_full(self, batch: Batch) -> Array:
        with warnings.catch_warnings(), suppress(SolverError):
            warnings.filterwarnings("ignore", _OF_SAMPLES, AccuracyWarning)
            petsc, progress = self._settings.petsc, self._progress
            return eigenvalues_in_full(self._pair, Given(batch), petsc, progress)[:, self._column]
        return np.full(len(batch[0]), np.nan)
