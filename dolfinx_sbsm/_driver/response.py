"""One scalar output of a problem, by a reduced model and by full solves, for `rare_event`."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._accuracy.faults import Faults
from .._common.errors import AccuracyWarning, SolverError
from .._common.parallel import poll
from .._common.progress import Progress
from .._discrete.full import full_solver
from .._discrete.model import Model
from .._inputs.sampling import support, typical
from .._outputs.binding import bind
from .._outputs.kinds import Field, Output
from .._outputs.times import is_history, rows_for
from .._reduction.signs import SignCheck
from .._reduction.sweep import sweep
from .._results.ensemble import Ensemble
from .._results.query import Body, Query
from .._results.solution import Solution
from .._samples.arrays import Array, Batch, select
from .._samples.sources import Drawn, Given
from .run import Run, Settings

_MAX_RANK = 250
"""Beyond this, full solves at the doubtful samples cost less than more modes."""
_SIGN_SAMPLES = 64


class ReducedResponse:
    """A `Response` whose cheap model is an ordinary solve at the samples given. Collective."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        source: Drawn,
        output: Output,
        time: float | None,
        component: int | None,
    ) -> None:
        if isinstance(output, Field):
            raise TypeError("rare_event takes a scalar output. Take a Point or a Maximum of this.")
        self._model, self._time, self._centre = model, time, typical(source)
        self._quantity = quantity = bind(output, model.space.V, model)
        if quantity.over_time and time is not None:
            raise ValueError(f"The {quantity.label} has one value for all times. Leave time out.")
        if is_history(time):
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
        self._rows = rows_for([row.level for row in model.rows], time, bool(quantity.over_time))
        self._column, self._solves = int(component or 0), 0
        self._settings = replace(
            settings, method="subspace", outputs=[output], max_rank=settings.max_rank or _MAX_RANK
        )
        pilot = source.rows(slice(0, _SIGN_SAMPLES))
        self._signs = SignCheck(model, self._centre, pilot, support(source))
        self._progress = Progress(model.comm, settings.progress)
        self._body: Body | None = None

    def full_solves(self) -> int:
        """How many there have been."""
        return self._solves

    def refine(self, batch: Batch, rtol: float) -> bool:
        """Solve at these samples, from the modes so far. Returns whether it could."""
        self._progress.say(f"rare event: fitting the reduced model to rtol={rtol:g}")
        run = Run(self._model, replace(self._settings, rtol=rtol))
        with warnings.catch_warnings():
            # The search measures the error where it matters, and speaks for itself.
            warnings.filterwarnings("ignore", _OF_A_SOLVE, AccuracyWarning)
            try:
                self._body = run.solve(Given(batch), self._body and Solution(self._body))
            except SolverError:
                if self._body is None:
                    raise
                return False
        self._query = Query(self._body, self._quantity, self._time)
        self._solves += self._body.facts.full_solves
        return True

    def cheap(self, batch: Batch) -> Array:
        """By the reduced model."""
        assert self._body is not None
        comm, surrogate = self._model.comm, self._body.expansion.surrogate
        assert surrogate is not None
        source, none = Given(batch), np.empty(0, dtype=int)
        lam, good = np.empty((source.count, self._body.ensemble.rank)), np.empty(source.count, bool)

        def solve(chunk: Batch, _: slice) -> tuple[Array, Array]:
            lam, solved = surrogate.solve(chunk)
            return lam, solved & (self._signs.screen(chunk) > 0)

        with np.errstate(all="ignore"):
            sweep(comm, source, solve, [lam, good])
            lam[~good] = 0
            values = self._query.values(Ensemble(comm, source, lam, Faults(none, none)))
        return np.where(good, values[:, 0, self._column], np.nan)

    def exact(self, batch: Batch) -> Array:
        """By full solves, which stay on the branch of the mean input."""
        values, quantity = np.full(len(batch[0]), np.nan), self._quantity
        posed = np.flatnonzero(~self._signs.confirm(batch)).tolist()
        self._progress.phase("rare event: checking samples near the threshold")
        with full_solver(self._model, *self._settings.petsc, self._centre) as full:
            for done, n in enumerate(posed):
                sample = select(batch, slice(n, n + 1))
                with suppress(SolverError):
                    x = full.solve(full.equation(sample))
                    read = quantity.read(x[:, :, None], sample, self._rows)
                    values[n] = quantity.finished(read)[0, 0, self._column]
                poll(self._model.comm)
                self._progress.count("full solves", done + 1, len(posed))
        self._solves += len(posed)
        return values


_OF_A_SOLVE = "Not converged|A leading coefficient|The equations did not converge"
