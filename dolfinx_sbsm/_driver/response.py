"""An output by a reduced model that is refitted as a search goes on, and by full solves."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._accuracy.faults import Faults
from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._eigen.outputs import of_eigenvalues
from .._eigen.solution import EigensolutionData, EigenvalueQuery
from .._inputs.sampling import support, typical
from .._outputs.full_solves import FullSolves, Snapshots
from .._outputs.times import rows_for
from .._reduction.marched.model import MarchedModel
from .._reduction.sample_map import map_samples
from .._reduction.signs import SignCheck
from .._results.data import SolutionData
from .._results.query import Query
from .._results.sample_set import SampleSet
from .._samples.sources import Drawn, Given, Purpose
from .eigen_run import EigenRun
from .equation_run import EquationRun
from .frozen import levels_of
from .run import Run, Settings

_MAX_RANK = 250
"""Beyond this rank, full solves at the doubtful samples cost less than more modes."""
_FIRST_RANK = 100
"""A search begins with no more modes: its first samples are the widest, and matter least."""
_FEW = 4
"""So few full solves are no phase of their own."""
_SIGN_SAMPLES, _SPREAD_SAMPLES = 64, 256
_KEPT_ENTRIES = 2**24
"""The numbers in the full solutions that are kept for the next fit."""


def on_modes(settings: Settings) -> Settings:
    """Return the settings of a search that corrects its reduced model, and so never gives it up."""
    return replace(settings, method="subspace", max_rank=settings.max_rank or _MAX_RANK)


class ReducedResponse:
    """The `Response` of a run's last output, with values (n, width). Collective.

    Each fit begins with the modes of the last, and with the full solutions found since. Where the
    run's settings let modes be given up, and they are, full solves are the cheap model too.

    Args:
        name: That of the search, for the progress.
        time: The output's time point.
        purpose: That of each fit.
    """

    def __init__(
        self,
        run: EquationRun | EigenRun,
        solves: FullSolves,
        source: Drawn,
        name: str,
        time: float | None = None,
        purpose: Purpose = Given.purpose,
    ) -> None:
        self._run: Run[Any] = run
        self._solves, self._model, self._name = solves, solves.model, name
        self._quantity, self._time, self._purpose = run.quantities[-1], time, purpose
        levels = levels_of(run.frozen)
        row = rows_for(levels, None, True).index(rows_for(levels, time, False)[0])
        self._row, self._eigen = 0 if self._quantity.over_time else row, isinstance(run, EigenRun)
        pilot = source.rows(slice(0, _SIGN_SAMPLES))
        self._signs = SignCheck(self._model, typical(source), pilot, support(source))
        self._data: SolutionData | None = None
        self._snapshots: Snapshots | None = None
        self._obstacle, self._in_full = "", run.settings.method == "full"

    def full_solves(self) -> int:
        """Return how many full solves there have been."""
        return self._solves.count

    def obstacle(self) -> str:
        """Return why the last fit has missed its tolerance, or ""."""
        return self._obstacle

    def say(self, text: str) -> None:
        """Begin a phase of the progress."""
        self._solves.progress.phase(f"{self._name}: {text}")

    def refine(self, batch: Batch, rtol: float) -> bool:
        """Fit the reduced model to these samples, and return whether that was possible."""
        if self._in_full:
            return True
        run, solves, start = self._run, self._solves, None
        source = self._source(batch, self._purpose) if self._purpose.provisional else Given(batch)
        solves.progress.say(f"{self._name}: fitting the reduced model to rtol={rtol:.2g}")
        if self._data is not None:
            start = replace(run.start_from(self._data), snapshots=self._snapshots)
        solves.failed.clear()  # those of other samples say nothing of these
        try:
            answer = run.reduce(solves, source, rtol, start)
        except SolverError:
            if self._data is None:
                raise
            return False
        finally:
            solves.progress.expect_nothing()
        if answer is None:
            solves.progress.say(f"{self._name}: going on by full solves, as modes do not pay here")
            self._in_full, self._obstacle = True, ""
            return True
        self._data, self._snapshots = run.data(answer, source, solves), None
        self._data.info.rtol = rtol
        self._obstacle = "" if source.purpose.most_modes else answer.obstacle or ""
        self._marched = answer.model if isinstance(answer.model, MarchedModel) else None
        query = EigenvalueQuery if isinstance(self._data, EigensolutionData) else Query
        self._query: Query = query(self._data, self._quantity, self._time)  # type: ignore[arg-type]
        return True

    def _source(self, batch: Batch, purpose: Purpose) -> Given:
        """Return some samples to fit to, with the cancellation that the last model shows there."""
        if self._data is None:
            return Given(batch, purpose=replace(purpose, cancellation=1.0, most_modes=_FIRST_RANK))
        some, generator = select(batch, slice(-_SPREAD_SAMPLES, None)), np.random.default_rng(0)
        shuffled = [generator.permuted(xi, axis=0) for xi in some]
        own, free = (
            np.ma.masked_invalid(self.cheap(x)).var(axis=0).sum() for x in (some, shuffled)
        )
        share = float(np.sqrt(own / free)) if 0 < own < free else 1.0
        return Given(batch, purpose=replace(purpose, cancellation=share))

    def cheap(self, batch: Batch) -> Array:
        """Return the output by the reduced model, with NaN where it has no solution."""
        if self._in_full:
            return self._solved(batch)
        assert self._data is not None and self._data.expansion.surrogate is not None
        model, source, solve = self._model, Given(batch), self._data.expansion.surrogate.solve
        width = self._data.sample_set.rank
        if self._marched:  # reading the output in the same pass spares a second march
            solve, width = (
                partial(_observed, self._marched, self._query.reduced),
                self._quantity.width,
            )
        table, good = np.empty((source.count, width)), np.empty(source.count, dtype=bool)

        def posed(chunk: Batch, _: slice) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                rows, solved = solve(chunk)
                return rows, solved & (self._signs.screen(chunk) > 0)

        map_samples(model.comm, source, posed, [table, good], ensemble_comm=model.ensemble_comm)
        if not self._marched:
            table[~good] = table[good.argmax()] if good.any() else 0  # one that outputs can take
            none = np.empty(0, dtype=int)
            with np.errstate(all="ignore"):
                table = self._query.values(SampleSet(model.comm, source, table, Faults(none, none)))
        return np.where(good[:, None], table.reshape(len(good), -1), np.nan)

    def exact(self, batch: Batch) -> Array:
        """Return the output by full solves, with NaN where there is no solution."""
        if len(batch[0]) > _FEW:
            self.say("checking by full solves")
        return self._solved(batch)

    def _solved(self, batch: Batch) -> Array:
        posed = np.flatnonzero(~self._signs.confirm(batch) & (self._signs.screen(batch) > 0))
        values = np.full((len(batch[0]), self._quantity.width), np.nan)
        most = max(8, _KEPT_ENTRIES // self._solves.entries)
        for some in np.split(posed, range(most, len(posed), most)):
            new, found = self._solves.solve(select(batch, some))
            values[some[found]] = self._read(new)
            if not self._in_full and (self._snapshots is None or len(self._snapshots) < most):
                self._snapshots = new if self._snapshots is None else self._snapshots + new
        return values

    def _read(self, snapshots: Snapshots) -> Array:
        values = snapshots.values[-1][:, self._row]
        return of_eigenvalues(self._quantity, values)[:, 0] if self._eigen else values


def _observed(model: MarchedModel, output: Any, batch: Batch) -> tuple[Array, Array]:
    _, solved, values = model.observe(batch, [output])
    return values[:, 0], solved
