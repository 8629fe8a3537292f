"""Full solves of several stages, in the order of the user's own loop."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array, Batch
from .._common.errors import SolverError
from .._common.parallel import allreduce, deferred_interrupts, poll
from .._common.resources import blas_threads, cores
from .._samples.schemes import combine
from .._symbolic import graph
from .full import FullSolver, LastRow, SampleEquation, SampleSolver
from .linear_solver import LinearSolver
from .marching import Start, solve_row
from .model import FullModel, Realizations
from .row_equation import RowEquation
from .staged import StagedModel, StageModel

_CHECKED = 31
"""A linear F is assembled at every so many of its solutions, which falls on all rows in turn."""
_VANISHED = 1e-3
"""An unknown that tends to zero counts as this share of the largest that it has been."""
_versions = itertools.count()


class _StageEquation(SampleEquation):
    """One sample's equation of a stage, for what it has last read of the others."""

    model: StageModel

    def read(self, values: list[Array], versions: list[int]) -> None:
        model = self.model
        self.memories = {0: [values[i] for i in model.reads]}
        self._versions = [versions[model.reads[s.number]] for s in model.moving["history"]]
        if model.random_data:
            model.forms.history.load(self.memories[0])

    def key(self, j: int) -> Hashable:
        return self.model.matrix_key(self.label, j, tuple(self._versions))


class StagedSolver(SampleSolver):
    """Solves sample after sample, with one matrix and one solver for each stage. Collective.

    Attributes:
        checks: For each stage, whether F is to be assembled at each of its solutions in turn.
    """

    model: StagedModel

    def __init__(self, model: StagedModel, solvers: list[LinearSolver]) -> None:
        self.model, self.solvers = model, solvers
        self.parts = {
            stage: FullSolver(stage, solver, None)
            for stage, solver in zip(model.solved, solvers, strict=True)
        }
        self.checks = {
            stage: (n < 4 or not n % _CHECKED for n in itertools.count()) for stage in self.parts
        }
        groups = itertools.groupby(model.stages, lambda stage: stage.place.group)
        self.groups = [list(group) for _, group in groups]

    def solution(self, sample: Batch, near: Array | None = None) -> Array:
        return _Loop(self, sample).run()

    def reference(self, sample: Batch) -> tuple[Array, list[LastRow]]:
        loop = _Loop(self, sample)
        x = loop.run()
        rows = [(stage, loop.last[stage]) for stage in self.model.stages if stage in loop.last]
        return x, [LastRow(row, row.stage(x[row.j, s.dofs]), s.dofs) for s, row in rows]


class _Loop:
    """One sample's pass over the rows.

    Attributes:
        last: Each stage's last equation so far.
    """

    def __init__(self, solver: StagedSolver, sample: Batch) -> None:
        self._solver, self._model, self._sample = solver, solver.model, sample
        model = self._model
        self._x = np.zeros((len(model.rows), model.space.size))
        self._latest = [model.forms.guess[dofs] for dofs in model.blocks]
        self._values = self._latest + model.forms.history.start()
        self._versions = [next(_versions) for _ in self._values]
        self._peaks = np.zeros(len(model.blocks))
        self._state: list[Array | None] = [None] * 3
        self._equations = {
            stage: _StageEquation(stage, stage.own(sample), _label(stage)) for stage in model.stages
        }
        self._starts = {stage: Start(stage.forms.guess) for stage in model.stages}
        self.last: dict[StageModel, RowEquation] = {}

    @cached_property
    def _whole(self) -> Realizations:
        return Realizations(self._model.forms, self._sample)

    def run(self) -> Array:
        """Return the state (rows, dofs)."""
        model, x, blocks = self._model, self._x, len(self._model.blocks)
        model.forms.history.load(self._values[blocks:])
        for j, row in enumerate(model.rows):
            poll(model.comm)
            for group in self._solver.groups:
                self._settle(group, j)
            if model.has_history and row.kind == "stage" and row.level is not None:
                self._values[blocks:] = self._updated(j)
                self._versions[blocks:] = (next(_versions) for _ in self._values[blocks:])
            if not model.steady_state:
                self._state = combine(row.carry, [*self._state, x[j]])
        for stage, row_equation in self.last.items():
            own = x[:, stage.dofs] if not stage.steady_state else x[:0]
            self._solver.parts[stage].check(self._equations[stage], own, [row_equation.j])
        return x

    def _updated(self, j: int) -> list[Array]:
        """The history after row j."""
        model, x = self._model, self._x[j]
        if -1 not in model.copies:
            return [self._values[i] for i in model.copies]
        return model.update_history(
            j, combine(model.rows[j].stage, [*self._state, x]), x, self._whole, 0
        )

    def _store(self, block: int, unknown: int, values: Array) -> None:
        self._values[block] = self._latest[unknown] = values
        self._versions[block] = next(_versions)

    def _keep(self, stage: StageModel, u: Array) -> None:
        place = stage.place
        for block, unknown, piece in zip(place.blocks, place.unknowns, stage.pieces, strict=True):
            self._store(block, unknown, u[piece] if len(stage.pieces) > 1 else u)

    def _given(self, stage: StageModel, j: int) -> None:
        """Take a row that needs no solve, or a start that is the first guess of one."""
        row, equation, starts = stage.rows[j], self._equations[stage], stage.forms.starts
        if row.kind == "kept":
            for block in stage.place.blocks:
                self._x[j][self._model.blocks[block]] = self._values[block]
        elif row.kind != "stage" or (not j and starts):
            equation.read(self._values, self._versions)
            u = stage.start(row.kind if j else "value", j, equation.sample)[:, 0].copy()
            self._x[j, stage.dofs] = u
            if row.level is not None:
                self._keep(stage, u)

    def _settle(self, group: list[StageModel], j: int) -> None:
        """Solve one stage at row j, or the stages of a `Repeat` until they settle."""
        for stage in group:
            self._given(stage, j)
        active = [stage for stage in group if stage.rows[j].kind == "stage"]
        limits = group[0].place.limits
        if not (limits and active and self._model.rows[j].level is not None):
            for stage in active:
                self._solve(stage, j)
            return
        pairs = [
            pair for s in active for pair in zip(s.place.blocks, s.place.unknowns, strict=True)
        ]
        for block, unknown in pairs:
            self._store(block, unknown, self._latest[unknown])
        unknowns = [unknown for _, unknown in pairs]
        for _ in range(limits[1]):
            before = list(self._latest)
            for stage in active:
                self._solve(stage, j)
            sizes = [
                [np.abs(z).max(initial=0) for z in (self._latest[i] - before[i], self._latest[i])]
                for i in unknowns
            ]
            change, size = allreduce(self._model.comm, np.array(sizes), MPI.MAX).T
            self._peaks[unknowns] = peaks = np.maximum(self._peaks[unknowns], size)
            if np.all(change <= limits[0] * np.maximum(size, _VANISHED * peaks)):
                return
            poll(self._model.comm)
        raise SolverError(
            f"The stages of a Repeat have not settled{self.last[active[0]].when()} after "
            f"{limits[1]} iterations. Raise its max_iterations or its rtol, or take smaller steps."
        )

    def _solve(self, stage: StageModel, j: int) -> None:
        equation, full, start = (
            self._equations[stage],
            self._solver.parts[stage],
            self._starts[stage],
        )
        equation.read(self._values, self._versions)
        if stage not in self.last:
            full.check_step(equation)
        state = [None] * 3 if stage.steady_state else stage.restricted(self._state)
        row = RowEquation.after(stage, full.solver, equation, j, state)
        row.peaks = self.last[stage].peaks if stage in self.last else None
        latest = [self._latest[unknown] for unknown in stage.place.unknowns]
        start.x = (
            np.zeros(stage.space.size) if stage.rows[j].level is None else stage.joined(latest)
        )
        try:
            self._starts[stage] = found = solve_row(row, start, next(self._solver.checks[stage]))
        except SolverError as error:
            names = ", ".join(block.name for block in stage.forms._posed.unknown.blocks)
            raise SolverError(f"In the stage that solves for {names}: {error}") from None
        self._x[j][stage.dofs], self.last[stage] = found.x, row
        if stage.rows[j].level is not None:
            self._keep(stage, found.x)


def _label(stage: StageModel) -> Hashable:
    random = any(stage.moving[kind] for kind in graph.INPUT_KINDS)
    return object() if random or not stage.linear else "shared"


@contextmanager
def full_solver(
    model: FullModel,
    options: Mapping[str, object] | None,
    prefix: str | None,
    centre: Batch | None = None,
) -> Iterator[SampleSolver]:
    """Open a model's full solver, with BLAS threads limited and Ctrl-C made collective. Collective.

    `centre` is the mean input, a batch of one. None takes that of the inputs' distributions.
    """
    model.space.require_unmoved()
    if isinstance(model, StagedModel) and prefix:  # each stage writes its defaults under its own
        options, prefix = PETSc.Options(prefix).getAll() | dict(options or {}), None
    with deferred_interrupts(model.comm), blas_threads(cores(model.comm)), ExitStack() as stack:
        solvers = [stack.enter_context(LinearSolver(m, options, prefix)) for m in model.solved]
        try:
            if isinstance(model, StagedModel):
                yield StagedSolver(model, solvers)
            else:
                yield FullSolver(model, solvers[0], centre)
        except SolverError as error:
            if not any(part.massless for part in model.solved):
                raise
            raise SolverError(
                "F holds Dt(u, 2), but not of every part of u, so the first acceleration is not "
                "determined. Write a system of first order, with the velocity as a block of its "
                f"own: scheme='midpoint' then takes Newmark's steps.\n{error}"
            ) from None
