"""One row of a space-time equation: a linear solve or Newton's method, with a check."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array
from .._common.errors import SolverError
from .._common.parallel import allreduce, any_rank
from .._samples.schemes import combine
from .linear_solver import SINGULAR, LinearSolver, reason_name
from .model import FullModel
from .petsc_defaults import check_available

type StageValues = Sequence[Array | None]

_LINEAR_ERROR = 1e-6
"""The error that a linear or a stalled solve may leave, as a share of each field."""
_NEWTON_ERROR = 1e-10
"""The error at which Newton's method stops, as a share of each field."""
_LAST_ERROR = 1e-4
"""The error that is accepted where Newton's method can get no further, as a share of each field."""
_RESIDUAL = 1e-9
"""The residual that a solve may leave, as a share of the terms in each row."""
_ROUNDING = 1e-13
"""A residual of this share is rounding."""
_VANISHING = 1e-2
"""A field counts as at least this share of the size at which it matters in its equations."""
_NEARLY = 1e-6
"""Newton's method is tested for rounding at each stall below this share, and at every fourth."""
_EARLY = 1e-6
"""A residual is not judged by rows while its norm falls and is above this share of the first."""
_REFINEMENTS = 8
"""A linear solve that misses is repeated on its residual at most this often."""
_KEPT = 0.15
"""Near a solution, a Jacobian is kept while each step leaves this share of the residual."""
_FULL_STEPS = 15
"""Without a line search, an iteration that takes longer than this is wandering."""
_REASONS = PETSc.SNES.ConvergedReason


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
        return cls(model, solver, equation, j, combine(stage, [*state, None]), equation.data(j))

    def stage(self, x: Array) -> StageValues:
        """(u, Dt(u), Dt(u, 2)), as far as F holds them."""
        terms = zip(self.known, self.model.rows[self.j].stage[:, 3].tolist(), strict=False)
        scaled = ((known, x if derivative == 1 else derivative * x) for known, derivative in terms)
        return [own if known is None else known + own for known, own in scaled]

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
        if not model.steady_state or len(model.rows) == 1:
            return None
        if any_rank(
            model.comm, not (solver.lifted and np.array_equal(solver.lifted[0], self.data))
        ):
            solver.lifted = [self.data]
            return None
        loads = equation.residual(self.j, [None])
        if len(solver.lifted) == 1:
            held = any_rank(model.comm, self.data.any())
            solver.lifted.append(
                equation.residual(self.j, [self.data]) - loads if held else 0 * self.data
            )
        return self._reduced(model.space.halo.gather(loads + solver.lifted[1]))

    def _reduced(self, r: Array) -> Array:
        r = self.solver.nullspace.compatible(r)
        r[self.solver.held] = 0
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
        change = (self._assembled(y) - self._assembled(x)) * ~self.model.forms.fixed
        (share,) = scaling.shares(scaling.sizes(x, y).max(axis=0), change)
        if share <= kernel.tolerance or self.at_rounding(x, y, self.residual(y), _LINEAR_ERROR):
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
        if share <= _ROUNDING or np.all(moved <= np.maximum(error * sizes, _NEWTON_ERROR * floors)):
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
    x = start = np.where(row.model.forms.fixed, row.data, start)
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
        if progress.within(max(_LINEAR_ERROR, loose), max(_RESIDUAL, loose)):
            return x
        if progress.stalled and row.at_rounding(start, x, residual, _LINEAR_ERROR):
            return x
        solver.refined = True
    if solver.fall_back():
        return solve_linear(row, start, checked)
    raise SolverError(
        f"A linear solve{row.when()} does not satisfy F. {SINGULAR} If it is not, pass other "
        "petsc_options, such as {'pc_type': 'lu'}."
    )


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
    fixed, x = row.model.forms.fixed, start
    change = np.where(fixed, row.data - start, 0.0)
    if any_rank(row.model.comm, change.any()):
        lifted = row.equation.lift(row.j, row.stage(start), change)
        if lifted is not None:
            row.load_jacobian(start)
            x = start - row.correction(row.residual(start, lifted))
    return np.where(fixed, row.data, x)


class _Run:
    """The callbacks of one SNES solve."""

    def __init__(self, row: RowEquation, start: Array, branch: int | None, near: bool) -> None:
        self._near = near
        self._row, self._solver, self._space = row, row.solver, row.model.space
        self._start, self._branch, self.inertia = start, branch, branch
        self.x, self._residual = start, np.zeros(0)
        self._free = ~row.solver.held[: self._space.owned]
        self._most, self._verdict, self._norms = 0, 0, [0.0]
        self._tolerance = max(_NEWTON_ERROR, row.solver.snes.getTolerances()[0])

    @property
    def iterations(self) -> int:
        return len(self._norms) - 1

    def on_branch(self) -> bool:
        return self._branch is None or self.inertia in (None, self._branch)

    def _iterate(self, vector: PETSc.Vec) -> Array:
        x = self._start.copy()
        np.copyto(x[: len(self._free)], vector.array_r, where=self._free)
        return self._space.halo.share(x)

    def _function(self, _: PETSc.SNES, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self._row.residual(self._iterate(vector))[: self._space.owned]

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
        self._residual[: self._space.owned] = values.array_r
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
            if progress.within(tolerance, max(_RESIDUAL, tolerance)) or (
                stuck and self._at_rounding(_LINEAR_ERROR)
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
        vector.array_w[:] = self._start[: self._space.owned]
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
