"""Newton's method for one row, by SNES."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array
from .._common.errors import SolverError
from .._common.parallel import any_rank
from .._common.real_view import real_view, scalars
from .linear_solver import reason_name
from .petsc_defaults import check_available
from .row_equation import LINEAR_ERROR, NEWTON_ERROR, RESIDUAL, RowEquation

_LAST_ERROR = 1e-4
"""The error that is accepted where Newton's method can get no further, as a share of each field."""
_NEARLY = 1e-6
"""Newton's method is tested for rounding at each stall below this share, and at every fourth."""
_EARLY = 1e-6
"""A residual is not judged by rows while its norm falls and is above this share of the first."""
_KEPT = 0.15
"""Near a solution, a Jacobian is kept while each step leaves this share of the residual."""
_FULL_STEPS = 15
"""Without a line search, an iteration that takes longer than this is wandering."""
_REASONS = PETSc.SNES.ConvergedReason


@dataclass
class Attempt:
    """The result of one run of Newton's method.

    Attributes:
        x: The last iterate.
        failure: Why it is no solution, or None if it is one.
        inertia: That of the last Jacobian; see `LinearSolver.inertia`.
    """

    x: Array
    failure: str | None
    inertia: int | None


BRANCH_CHANGED = "it left its branch of solutions"


def newton(
    row: RowEquation, start: Array, branch: int | None, search: bool, near: bool = False
) -> Attempt:
    """Newton's method by SNES, stopped on the residual of each field.

    Args:
        row: What to solve.
        start: The first guess.
        branch: The inertia that the first and the last Jacobian must have, or None.
        search: Whether to use SNES's line search, or else full steps.
        near: The guess is so good that a Jacobian is worth keeping while its steps contract.
    """
    try:
        x = _lifted(row, start)
    except SolverError:
        return Attempt(start, "DIVERGED_LINEAR_SOLVE", None)
    if not row.solver.configured:
        row.load_jacobian(x)
    run = _Run(row, x, branch, near)
    failure = run.solve(search)
    if failure == "DIVERGED_LINEAR_SOLVE" and row.solver.fall_back():
        return newton(row, start, branch, search, near)
    if not failure and not run.on_branch():
        failure = BRANCH_CHANGED
    if not failure and not run.iterations and branch is None and row.model.steady_state:
        return Attempt(run.x, None, _inertia_at(row, run.x))  # as for an unloaded first step
    return Attempt(run.x, failure, run.inertia)


def _inertia_at(row: RowEquation, x: Array) -> int | None:
    row.load_jacobian(x)
    try:
        row.correction(np.zeros_like(x))
    except SolverError:
        return None
    return row.solver.inertia()


def _lifted(row: RowEquation, start: Array) -> Array:
    """Carry the interior along with the boundary, or the first cells may turn inside out."""
    x, change = start, row.constrained(start) - start
    if any_rank(row.model.comm, change.any()):
        lifted = row.equation.lift(row.j, row.stage(start), change)
        if lifted is not None:
            row.load_jacobian(start)
            x = start + change - row.correction(row.residual(start, lifted))
    return row.constrained(x)


class _Run:
    """The callbacks of one SNES solve."""

    def __init__(self, row: RowEquation, start: Array, branch: int | None, near: bool) -> None:
        self._near = near
        self._row, self._solver, self._space = row, row.solver, row.model.space
        self._start, self._branch, self.inertia = start, branch, branch
        self.x, self._residual = start, np.zeros(0)
        self._free = ~row.solver.held[: self._space.owned]
        self._most, self._verdict, self._norms = 0, 0, [0.0]
        self._tolerance = max(NEWTON_ERROR, row.solver.snes.getTolerances()[0])

    @property
    def iterations(self) -> int:
        return len(self._norms) - 1

    def on_branch(self) -> bool:
        return self._branch is None or self.inertia in (None, self._branch)

    def _iterate(self, vector: PETSc.Vec) -> Array:
        x = self._start.copy()
        np.copyto(
            x[: len(self._free)], real_view(vector.array_r, self._space.parts), where=self._free
        )
        return self._solver.constraints.expanded(self._space.halo.share(x))

    def _function(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        residual = self._row.residual(self._iterate(vector))
        out.array_w[:] = scalars(residual[: self._space.owned], self._space.parts)

    def _jacobian(self, _: PETSc.SNES, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        norms = self._norms
        if not (self._near and self.iterations and norms[-1] < _KEPT * norms[-2]):
            self._row.load_jacobian(self._iterate(vector))
        self._row.model.operations.solves += 1

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._verdict = self._judged(iteration, norms[2])
        return self._verdict

    def _judged(self, iteration: int, norm: float) -> int:
        vector, values = self._solver.newton_vectors
        earlier, before = self.x, self._residual
        self.x, self._residual = self._iterate(vector), np.zeros(self._space.size)
        self._residual[: self._space.owned] = real_view(values.array_r, self._space.parts)
        if not iteration:
            self._norms = [norm]
            return _REASONS.CONVERGED_FNORM_ABS if norm == 0 else _REASONS.ITERATING
        self._norms.append(norm)
        falling = max(_EARLY, self._tolerance) * self._norms[0] < norm < 0.5 * self._norms[-2]
        if self._row.model.steady_state:
            self.inertia = self._solver.inertia()
        if iteration == 1 and not self.on_branch():
            return _REASONS.DIVERGED_LOCAL_MIN
        if not falling:
            step, tolerance = self.x - earlier, self._tolerance
            progress = self._solver.scaling.progress(
                self._start, self.x, step, before, self._residual
            )
            stuck = progress.stalled and (progress.after < _NEARLY or not iteration % 4)
            if progress.within(tolerance, max(RESIDUAL, tolerance)) or (
                stuck and self._at_rounding(LINEAR_ERROR)
            ):
                return _REASONS.CONVERGED_FNORM_RELATIVE
        return _REASONS.ITERATING if iteration < self._most else _REASONS.DIVERGED_MAX_IT

    def _at_rounding(self, error: float) -> bool:
        return self._row.at_rounding(self._start, self.x, self._residual, error)

    def solve(self, search: bool) -> str | None:
        """Run SNES. Gives the cause of a failure."""
        solver, snes = self._solver, self._solver.snes
        vector, values = solver.newton_vectors
        snes.setFunction(self._function, values)
        snes.setJacobian(self._jacobian, solver.matrix)
        snes.setConvergenceTest(self._test)
        vector.array_w[:] = scalars(self._start[: self._space.owned], self._space.parts)
        line = snes.getLineSearch()
        kind, self._most = line.getType(), snes.getTolerances()[3]
        if not search:
            line.setType("basic")
            self._most = self._most if solver.is_set("snes_max_it") else _FULL_STEPS
        try:
            snes.solve(None, vector)
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt | ValueError):
                raise error.__cause__ from None
            check_available(error)
            raise SolverError(f"PETSc failed in Newton's method:\n{error}") from error
        finally:
            line.setType(kind)
        if self._verdict > 0:
            return None
        if self._verdict == _REASONS.DIVERGED_LOCAL_MIN:
            return BRANCH_CHANGED
        code = cast(int, snes.getConvergedReason())
        if code == _REASONS.DIVERGED_LINEAR_SOLVE:
            solver.recover()
        elif len(self._residual) and self._at_rounding(_LAST_ERROR):
            return None
        return reason_name(_REASONS, code) if code < 0 else "its residual is not small"
