"""Solve a space-time equation row by row: one linear solve or one SNES solve each."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from .._common.errors import SolverError
from .._common.parallel import anywhere, poll
from .._samples.arrays import Array
from .linear_solver import LinearSolver, reason_name
from .model import Model
from .schemes import combine

type Stage = Sequence[Array | None]


class Equation(Protocol):
    """An equation for one space-time vector. `stage` is (u, Dt(u), Dt(u, 2)) at row j."""

    def data(self, j: int) -> Array:
        """The prescribed values of row j."""

    def key(self, j: int) -> Hashable:
        """Equal for linear rows with equal matrices; None if unknown."""

    def residual(self, j: int, stage: Stage) -> Array:
        """This rank's contribution, not yet summed over ghosts."""

    def jacobian(self, j: int, stage: Stage, matrix: Any) -> None:
        """Add the derivative in row j's own unknown."""

    def lift(self, j: int, stage: Stage, change: Array) -> Array | None:
        """That derivative applied to a change of the Dirichlet values, if it is known."""


def march(model: Model, solver: LinearSolver, equation: Equation, guess: Array) -> Array:
    """The solution, of shape (rows, dofs). `guess` (dofs,) starts Newton's method. Collective."""
    x = np.zeros((len(model.rows), model.space.size))
    state: list[Array | None] = [None] * 3
    for j, row in enumerate(model.rows):
        poll(model.comm)
        if row.kind != "stage":
            x[j] = equation.data(j)
        else:
            if row.level is not None and state[0] is not None:
                x[j] = state[0]
            elif row.level is not None and not model.linear:
                x[j] = guess
            _RowSolve(model, solver, equation, j, state, x[j]).run()
        state = combine(row.carry, [*state, x[j]])
    return x


class _RowSolve:
    def __init__(
        self, model: Model, solver: LinearSolver, equation: Equation, j: int, state: Stage, x: Array
    ) -> None:
        self.model, self.solver, self.equation = model, solver, equation
        self.j, self.x = j, x
        stage = model.rows[j].stage[: len(model.forms.unknowns)]
        self._known, self._slopes = combine(stage, [*state, None]), stage[:, 3].tolist()
        self.fixed, self.owned = model.forms.fixed, model.space.owned

    def stage(self) -> Stage:
        terms = zip(self._known, self._slopes, strict=True)
        return [
            slope * self.x if known is None else known + slope * self.x for known, slope in terms
        ]

    def residual(self) -> Array:
        return self.model.space.halo.gather(self.equation.residual(self.j, self.stage()))

    def load_jacobian(self, key: Hashable = None) -> None:
        self.solver.load(key, lambda matrix: self.equation.jacobian(self.j, self.stage(), matrix))

    def run(self) -> None:
        x, data = self.x, self.equation.data(self.j)
        if self.model.linear:
            x[self.fixed] = data[self.fixed]
            self.load_jacobian(self.equation.key(self.j))
            x -= self.solver.solve(self.residual()[:, None])[:, 0]
            return
        change = np.where(self.fixed, data - x, 0.0)
        if anywhere(self.model.comm, change.any()):
            # Carry the interior along with the boundary, or the first cells may turn inside out.
            lifted = self.equation.lift(self.j, self.stage(), change)
            if lifted is not None:
                self.load_jacobian()
                x -= self.solver.solve((self.residual() + lifted)[:, None])[:, 0]
        x[self.fixed] = data[self.fixed]
        if not self.solver.configured:
            self.load_jacobian()
        start = x.copy()
        code = self.newton()
        if code == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and self.solver.fall_back():
            code = self.newton()
        if code == PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH:
            x[:] = start  # full steps often succeed where the residual must first rise
            search = self.solver.snes.getLineSearch()
            kind = search.getType()
            search.setType("basic")
            try:
                code = self.newton()
            finally:
                search.setType(kind)
        if code <= 0:
            cause = reason_name(PETSc.SNES.ConvergedReason, code)
            when = f" at t = {self.model.rows[self.j].time:g}" if len(self.model.rows) > 1 else ""
            raise SolverError(
                f"Newton's method diverged{when} ({cause}). "
                "The problem may have no solution, or a singular Jacobian, for this sample. Put a "
                "better first guess in u, take smaller time steps, or narrow the distributions."
            )

    def newton(self) -> int:
        snes, x, owned = self.solver.snes, self.x, self.owned

        def receive(vector: Any) -> None:
            x[:owned] = np.where(self.fixed[:owned], x[:owned], vector.array_r)
            self.model.space.halo.share(x)

        def function(_: Any, vector: Any, out: Any) -> None:
            receive(vector)
            out.array_w[:] = np.where(self.fixed, 0.0, self.residual())[:owned]

        def jacobian(_: Any, vector: Any, *matrices: Any) -> None:
            receive(vector)
            self.load_jacobian()

        snes.setFunction(function, self.solver.b)
        snes.setJacobian(jacobian, self.solver.matrix)
        self.solver.x.array_w[:] = x[:owned]
        try:
            snes.solve(None, self.solver.x)
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise SolverError(f"PETSc failed in Newton's method:\n{error}") from error
        receive(self.solver.x)
        if snes.getConvergedReason() <= 0:
            self.solver.recover()
        return int(snes.getConvergedReason())
