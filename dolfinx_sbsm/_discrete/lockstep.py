"""Many samples of a nonlinear problem in time, stepped together with one matrix for each step.

A time step's mass matrix makes the samples' Jacobians alike. Secant steps on the user's own
residual then cost a fraction of Newton's, which assembles and factorises for every sample.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._common.parallel import allreduce, poll
from .._samples import secant
from .full import FullSolver
from .model import FullModel, Realizations
from .newton import StageValues
from .schemes import combine
from .stability import is_explicit

_STEP_ERROR = 2e-3
"""The share of rtol, relative to the samples' spread, at which a step's iteration stops."""
_ERROR, _TIGHTER = 0.02, 0.01
"""The share of rtol that the first samples may be off by; else the steps stop this much later."""
_CHECKED = 2
_STILL = 1e-4
"""A field's spread counts as at least this share of its size."""
_NEGLIGIBLE = 0.01
"""A first correction below this share of the tolerance needs no second."""
_PATIENCE = 16
_SAMPLES_PER_JACOBIAN = 24
_WIDTH, _ENTRIES = (8, 128), 2**24


def can_step(model: FullModel) -> bool:
    """Whether a problem is of the kind that gains."""
    plain = not (model.has_history or model.forms.nullspace.count)
    return plain and not (model.linear or model.steady_state or is_explicit(model))


class Lockstep:
    """Solves to a small share of rtol, as exact solves of the first samples confirm. Collective.

    Attributes:
        width: How many samples to give it at once.
        usable: False once it has proved too inexact, or has failed for most of a batch.
    """

    def __init__(self, full: FullSolver, rtol: float, first: Batch) -> None:
        self._full, self._model, self._space = full, full.model, full.model.space
        self.width = int(np.clip(_ENTRIES // self._space.entries, *_WIDTH))
        self._tolerance, self._scales = _STEP_ERROR * rtol, dict[int, Array]()
        self.usable = can_step(self._model) and len(first[0]) > _CHECKED
        if self.usable and not self._agrees(first, rtol):
            self._tolerance *= _TIGHTER
            self.usable = self.usable and self._agrees(first, rtol)

    def _agrees(self, batch: Batch, rtol: float) -> bool:
        full, space = self._full, self._space
        x, solved = self.solve(batch)
        self.usable &= int(solved.sum()) > _CHECKED
        if not self.usable:
            return False
        x, errors = x[:, :, solved], space.zeros(_CHECKED)
        for k, n in enumerate(np.flatnonzero(solved)[:_CHECKED].tolist()):
            try:
                exact = full.solve(full.equation(select(batch, slice(n, n + 1))))
            except SolverError:
                return False
            errors[:, :, k] = exact - x[:, :, k]
        spread, size = (space.squares(z).mean(1) for z in (x - x.mean(2, keepdims=True), x))
        limit = (_ERROR * rtol) ** 2 * np.maximum(spread, _STILL**2 * size)
        return bool(np.all(space.squares(errors).mean(axis=1) <= limit))

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        """The solutions (rows, dofs, n), and which samples got to the end."""
        model, samples = self._model, Realizations(self._model.forms, batch)
        x = np.zeros((len(model.rows), samples.count, self._space.size))
        alive = np.arange(samples.count)
        state: list[Array | None] = [None] * 3
        for j, row in enumerate(model.rows):
            poll(model.comm)
            x[j] = np.where(model.prescribed(j), model.data(j, samples).T, self._guess(x, j))
            if row.kind == "stage" and len(alive):
                known = combine(row.stage[: len(model.forms.unknowns)], [*state, None])
                try:
                    with np.errstate(all="ignore"):
                        alive = self._step(_Row(self._full, samples, j, known), x[j], alive)
                except SolverError:  # as where the shared matrix is singular
                    alive = alive[:0]
            state = combine(row.carry, [*state, x[j]])
        self.usable &= 2 * len(alive) >= samples.count or samples.count < _WIDTH[0]
        return np.ascontiguousarray(x.transpose(0, 2, 1)), np.isin(range(samples.count), alive)

    def _guess(self, x: Array, j: int) -> Array:
        """By the polynomial through the last three steps. Initial values may be inconsistent."""
        rows = self._model.rows
        if (now := rows[j].level) is None or not j:
            return x[j]
        past = {k: t for k in range(max(1, j - 3), j) if (t := rows[k].level) is not None}
        guess = np.zeros_like(x[j]) if past else x[0]
        for k, t in past.items():
            guess += np.prod([(now - s) / (t - s) for s in past.values() if s != t]) * x[k]
        return guess

    def _step(self, row: "_Row", x: Array, alive: Array) -> Array:
        """Solve a row for the samples `alive`, in place. Gives those that converge."""
        space, count = self._space, len(alive)
        row.load_jacobian(x, alive[: 2 + count // _SAMPLES_PER_JACOBIAN])
        first = row.correction(x[alive], alive)
        if row.j not in self._scales:
            self._scales[row.j] = self._scale(x[alive] - first)
        scale = self._scales[row.j][space.field]

        def dots(a: Array, b: Array) -> Array:
            return allreduce(space.comm, secant.dots(a[:, : space.owned], b[:, : space.owned]))

        def correction(trial: Array, some: Array) -> Array:
            return row.correction(trial * scale, alive[some]) / scale

        y, first = x[alive] / scale, first / scale
        done = secant.lengths(first, dots) <= _NEGLIGIBLE * self._tolerance
        y[done] -= first[done]
        rest = np.flatnonzero(~done)
        done[
            secant.iterate(correction, y, rest, [], first[rest], self._tolerance, _PATIENCE, dots)
        ] = True
        x[alive] = y * scale
        return alive[done]

    def _scale(self, x: Array) -> Array:
        """For each field, the length of a typical sample's departure from the mean."""
        space = self._space
        x, field = np.nan_to_num(x[:, : space.owned]), space.field[: space.owned]
        moments = x.var(axis=0), np.mean(x**2, axis=0)
        sums = [np.bincount(field, values, space.field_count) for values in moments]
        spread, size = np.sqrt(allreduce(space.comm, np.array(sums)))
        scale = np.maximum(spread, _STILL * size)
        return np.where(scale > 0, scale, scale.max() or 1.0)


class _Row:
    """One row's equation for some samples, whose vectors are the rows of arrays."""

    def __init__(self, full: FullSolver, samples: Realizations, j: int, known: StageValues) -> None:
        self._model, self._solver, self._samples = full.model, full.solver, samples
        self.j, self._known, self._partials = j, known, full.model.rows[j].stage[:, 3]

    def _stages(self, x: Array, some: Array) -> list[Array]:
        pairs = zip(self._known, self._partials, strict=False)
        return [
            derivative * x if known is None else known[some] + derivative * x
            for known, derivative in pairs
        ]

    def _load(self, n: int, stage: Sequence[Array]) -> None:
        self._samples.load(n, self.j)
        self._model.load_state(stage)

    def load_jacobian(self, x: Array, some: Array) -> None:
        """Make the solver's matrix the mean of some samples' Jacobians."""

        def assemble(matrix: PETSc.Mat) -> None:
            for n, *stage in zip(some.tolist(), *self._stages(x[some], some), strict=True):
                self._load(n, stage)
                self._model.assemble_jacobian(matrix, self._partials / len(some))

        self._solver.load(None, assemble)

    def correction(self, x: Array, some: Array) -> Array:
        """The matrix's inverse times each residual; NaN where that is not finite."""
        space, residuals = self._model.space, np.zeros(x.shape)
        for n, out, *stage in zip(some.tolist(), residuals, *self._stages(x, some), strict=True):
            self._load(n, stage)
            self._model.assemble_residual(out)
        loads = space.halo.gather(residuals.T)
        finite = space.finite(loads[None])
        loads[:, ~finite] = 0
        steps = np.ascontiguousarray(self._solver.solve_held(loads).T)
        steps[~finite] = np.nan
        return steps
