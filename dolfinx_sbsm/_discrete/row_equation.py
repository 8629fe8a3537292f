"""One row of a space-time equation: its residual, and its checked solve where it is linear."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array
from .._common.errors import SolverError
from .._common.parallel import allreduce, any_rank
from .._samples.schemes import combine
from .linear_solver import SINGULAR, LinearSolver
from .model import FullModel

type StageValues = Sequence[Array | None]

LINEAR_ERROR = 1e-6
"""The error that a linear or a stalled solve may leave, as a share of each field."""
NEWTON_ERROR = 1e-10
"""The error at which Newton's method stops, as a share of each field."""
RESIDUAL = 1e-9
"""The residual that a solve may leave, as a share of the terms in each row."""
_ROUNDING = 1e-13
"""A residual of this share is rounding."""
_VANISHING = 1e-2
"""A field counts as at least this share of the size at which it matters in its equations."""
_REFINEMENTS = 8
"""A linear solve that misses is repeated on its residual at most this often."""


class Equation(Protocol):
    """An equation for one space-time vector. `stage` is (u, Dt(u), Dt(u, 2)) at row j."""

    def data(self, j: int) -> Array:
        """The prescribed values of row j."""

    def key(self, j: int) -> Hashable:
        """Return a key that is equal for linear rows with equal matrices, or None if unknown."""

    def residual(self, j: int, stage: StageValues) -> Array:
        """Return this rank's part of row j's residual, not yet summed over ghosts."""

    def jacobian(self, j: int, stage: StageValues, matrix: PETSc.Mat) -> None:
        """Add the derivative in row j's own unknown."""

    def lift(self, j: int, stage: StageValues, change: Array) -> Array | None:
        """Return row j's Jacobian times a change of the Dirichlet values, if it is known."""

    def part_way(self, share: float) -> "Equation":
        """Return the equation with loads a share of the way from those that its guess solves."""

    def finish(self, j: int, stage: StageValues, x: Array) -> None:
        """Take note that row j has the solution x."""


@dataclass
class RowEquation:
    """residual(x) = shift on the free dofs, and x = data on the others. Collective.

    Attributes:
        known: What the earlier rows add to each part of the stage.
        peaks: The largest magnitude of each dof in those rows.
    """

    model: FullModel
    solver: LinearSolver
    equation: Equation
    j: int
    known: StageValues
    data: Array
    shift: Array | None = None
    peaks: Array | None = None

    @classmethod
    def after(
        cls, model: FullModel, solver: LinearSolver, equation: Equation, j: int, state: StageValues
    ) -> "RowEquation":
        """Return the equation of row j, given what the rows before it carry over."""
        stage = model.rows[j].stage[: len(model.forms.unknowns)]
        known = [None] if model.steady_state else combine(stage, [*state, None])
        return cls(model, solver, equation, j, known, equation.data(j))

    def stage(self, x: Array) -> StageValues:
        """(u, Dt(u), Dt(u, 2)), as far as F holds them."""
        terms = zip(self.known, self.model.rows[self.j].stage[:, 3].tolist(), strict=False)
        scaled = ((known, x if derivative == 1 else derivative * x) for known, derivative in terms)
        return [own if known is None else known + own for known, own in scaled]

    def constrained(self, x: Array) -> Array:
        """x with the Dirichlet values, and with the slaves that follow."""
        return self.solver.constraints.expanded(np.where(self.model.forms.fixed, self.data, x))

    def _assembled(self, x: Array) -> Array:
        return self.model.space.halo.gather(self.equation.residual(self.j, self.stage(x)))

    def residual(self, x: Array, lifted: Array | None = None) -> Array:
        """The user's own form, assembled. Zero on the dofs that a solve holds."""
        r = self._assembled(x)
        return self._reduced(r if lifted is None else r + lifted)

    def residual_at_data(self) -> Array | None:
        """A linear residual at the Dirichlet values alone, if the loads are all that has changed.

        They cost less to assemble than all of F, as L does than a - L.
        """
        model, solver, equation = self.model, self.solver, self.equation
        if not model.steady_state or len(model.rows) == 1 or solver.constraints.count:
            return None
        last = solver.lifted[0] if solver.lifted else np.empty((0, 0))
        if any_rank(model.comm, not (last is self.data or np.array_equal(last, self.data))):
            solver.lifted = [self.data]
            return None
        loads, solver.lifted[0] = equation.residual(self.j, [None]), self.data
        if len(solver.lifted) == 1:
            held = any_rank(model.comm, self.data.any())
            solver.lifted.append(
                equation.residual(self.j, [self.data]) - loads if held else 0 * self.data
            )
        return self._reduced(model.space.halo.gather(loads + solver.lifted[1]))

    def _reduced(self, r: Array) -> Array:
        r = self.solver.constraints.condensed(self.solver.nullspace.compatible(r))
        r[self.solver.held_dofs] = 0
        return r if self.shift is None else r - self.shift

    def load_jacobian(self, x: Array, key: Hashable = None) -> bool:
        """Make the solver's matrix the Jacobian at x, and return whether it had to be assembled."""
        before = self.model.operations.matrices
        self.solver.load(key, lambda matrix: self.equation.jacobian(self.j, self.stage(x), matrix))
        return self.model.operations.matrices > before

    def correction(self, residual: Array) -> Array:
        """A⁻¹ residual."""
        return self.solver.solve_held(residual[:, None])[:, 0]

    def orthogonal(self, x: Array) -> Array:
        """The solution that is orthogonal to the null space, from another solution x.

        The Jacobians on the way to x do not show that a nonlinear F ignores the difference.
        """
        kernel = self.solver.nullspace
        y = kernel.orthogonal(x)
        if self.model.linear or not kernel.count:
            return y
        scaling = self.solver.scaling
        change = self.solver.constraints.condensed(self._assembled(y) - self._assembled(x))
        change *= ~self.model.forms.fixed
        (share,) = scaling.shares(scaling.sizes(x, y).max(axis=0), change)
        if share <= kernel.tolerance or self.at_rounding(x, y, self.residual(y), LINEAR_ERROR):
            return y
        raise ValueError(
            "F changes when a vector of nullspace is added to u, so that is not its null space. "
            "Leave the vector out, and fix u by a Dirichlet condition on one dof if it needs one."
        )

    def when(self) -> str:
        """The row's time, for a message."""
        return f" at t = {self.model.rows[self.j].time:g}" if len(self.model.rows) > 1 else ""

    def at_rounding(self, start: Array, x: Array, residual: Array, error: float) -> bool:
        """Whether x, whose residual no longer falls, is as good as floating point allows.

        A correction below the share `error` of each field passes for rounding too, as that of
        I + ∇u at a tiny strain cannot be told from the terms of F.
        """
        scaling, comm = self.solver.scaling, self.model.comm
        try:
            step = self.correction(residual)
        except SolverError:
            return False
        first, last, moved, peaks = scaling.sizes(
            start, x, step, x if self.peaks is None else self.peaks
        )
        sizes = np.maximum(first, last)
        # A field that has decayed, or is at rest, is the rounding of its past or of the others.
        floors = np.max([sizes, peaks, _VANISHING * scaling.reach(sizes)], axis=0)
        unsolved = residual[: self.model.space.owned] - self.solver.multiply(step)
        share, left = scaling.shares(floors, residual, unsolved)
        if not left <= 0.1 * share < np.inf:  # a singular matrix makes x huge, and all else small
            return False
        (share,) = scaling.shares(sizes, residual)
        if share <= _ROUNDING or np.all(moved <= np.maximum(error * sizes, NEWTON_ERROR * floors)):
            return True
        # Where large terms of F cancel, the residual is their rounding, and ignores a small step.
        ignored = (self._assembled(x - 1e-3 * step) == self._assembled(x))[: len(unsolved)]
        with np.errstate(invalid="ignore"):
            weights = (scaling.scaled(sizes, residual)[0] / share) ** 2
        still, whole = allreduce(comm, [weights[ignored].sum(), weights.sum()])
        return bool(still > 0.5 * whole)


def solve_linear(row: RowEquation, start: Array, checked: bool) -> Array:
    """The solution of a row that is affine in x.

    F is assembled at it, unless it need not be `checked` and a factorisation has always sufficed.
    A new matrix is then checked by its product with the solution.
    """
    solver = row.solver
    x = start = row.constrained(start)
    new = row.load_jacobian(x, row.equation.key(row.j))
    if (residual := None if new else row.residual_at_data()) is None:
        residual = row.residual(x)
    else:
        x = row.data
    loose = 0.0 if solver.direct else 10 * solver.ksp.getTolerances()[0]
    for _ in range(_REFINEMENTS):
        step = row.correction(residual)
        x = x - step
        trusted = not checked and solver.direct and not solver.refined
        if trusted and (not new or solver.satisfies(step, residual)):
            return x
        before, residual = residual, row.residual(x)
        progress = solver.scaling.progress(start, x, step, before, residual)
        if progress.within(max(LINEAR_ERROR, loose), max(RESIDUAL, loose)):
            return x
        if progress.stalled and row.at_rounding(start, x, residual, LINEAR_ERROR):
            return x
        solver.refined = True
    if solver.fall_back():
        return solve_linear(row, start, checked)
    raise SolverError(
        f"A linear solve{row.when()} does not satisfy F. {SINGULAR} If it is not, pass other "
        "petsc_options, such as {'pc_type': 'lu'}."
    )
