"""Solve a space-time equation row by row, in smaller steps where Newton's method needs them."""

from dataclasses import dataclass, replace

import numpy as np

from .._common.arrays import Array
from .._common.errors import SolverError
from .._common.parallel import poll
from .._samples.schemes import combine
from .linear_solver import NOT_FINITE, LinearSolver
from .model import FullModel
from .newton import BRANCH_CHANGED, Attempt, newton
from .row_equation import Equation, RowEquation, solve_linear

_CHECKED_ROWS = 8
"""One matrix serves many linear steps alike, so F is checked at the ends and at every eighth."""
_SHORTEST = 2.0**-9
"""A continuation that fails on this share of the way that is left has met a fold."""
_SHARPEST = 2.0**-22
"""A step off the branch costs one factorisation, so a sharp bend is followed to this length."""
_ATTEMPTS = 300
"""A continuation ends after so many steps, good or bad."""


@dataclass
class Start:
    """Where Newton's method starts the first row.

    Attributes:
        x: A guess, or the solution at other inputs: (dofs,).
        inertia: That of the Jacobian there, if x is on the branch to follow.
    """

    x: Array
    inertia: int | None = None


def march(
    model: FullModel,
    solver: LinearSolver,
    equation: Equation,
    guess: Array | Start,
    near: Array | None = None,
) -> Array:
    """Solve an equation step by step, from `guess` (dofs,). Return (rows, dofs). Collective.

    Each row of `near` is tried before that, and serves if it leads to an equally stable solution.
    """
    start = guess if isinstance(guess, Start) else Start(guess)
    x, inertia = np.zeros((len(model.rows), model.space.size)), start.inertia
    state: list[Array | None] = [None] * 3
    peaks: Array | None = None
    for j, kind in enumerate(model.rows):
        poll(model.comm)
        if kind.kind != "stage":
            x[j] = equation.data(j)
        else:
            row = RowEquation.after(model, solver, equation, j, state)
            if kind.level is not None and state[0] is not None:
                x[j] = state[0]
            elif kind.level is not None and not model.linear:
                x[j] = start.x
            row.peaks = peaks
            checked = j < 4 or j % _CHECKED_ROWS == 0 or j == len(x) - 1
            guessed = None if near is None else near[j]
            found = solve_row(row, Start(x[j].copy(), inertia), checked, guessed)
            x[j], inertia, peaks = found.x, found.inertia, row.peaks
            if model.has_history:
                equation.finish(j, row.stage(x[j]), x[j])
        state = combine(kind.carry, [*state, x[j]])
    return x


def solve_row(row: RowEquation, start: Start, checked: bool, near: Array | None = None) -> Start:
    """Solve one row from a start, or from `near` if that leads to an equally stable solution.

    Args:
        checked: Whether a linear F must be assembled at the solution.
    """
    if row.model.linear:
        return Start(row.orthogonal(solve_linear(row, start.x, checked)), start.inertia)
    row.peaks = np.maximum(0.0 if row.peaks is None else row.peaks, np.abs(start.x))
    quick = None if near is None else newton(row, near, start.inertia, False, near=True)
    found = quick if quick and not quick.failure else solve_on_branch(row, start)
    return Start(row.orthogonal(found.x), found.inertia)


def solve_on_branch(row: RowEquation, start: Start) -> Start:
    """Solve a nonlinear row on its start's branch, by continuation if need be. Collective."""
    solver = row.solver
    for search in (solver.searching, not solver.searching):
        attempt = newton(row, start.x, start.inertia, search)
        if not attempt.failure:
            solver.searching = search or solver.is_set("snes_linesearch_type")
            return Start(attempt.x, attempt.inertia)
        if attempt.failure == BRANCH_CHANGED:
            break
    attempt = _continuation(row, start)
    if attempt.failure:
        first = row.residual(row.constrained(start.x))
        if not row.model.space.finite(first[None, :, None]):
            raise SolverError(
                f"Newton's method diverged{row.when()} at its first guess. {NOT_FINITE} If u "
                "does, put a better first guess in it."
            )
        raise SolverError(
            f"Newton's method diverged{row.when()} ({attempt.failure}), in small steps too. "
            "The problem may have no solution, or a singular Jacobian, for this sample. Put a "
            "better first guess in u, take smaller time steps, or narrow the distributions."
        )
    return Start(attempt.x, attempt.inertia)


def _continuation(row: RowEquation, start: Start) -> Attempt:
    """Follow F(x; loads(s)) = (1 - s) F(start; loads(0)) from s = 0 to 1, halving failed steps.

    From the mean input's solution the right side is zero, and the inputs move to the sample's.
    From a guess, the loads stay and the right side fades, which acts as load steps do.
    """
    defect = replace(row, equation=row.equation.part_way(0.0)).residual(start.x)
    here, done, step, failures = start, 0.0, 0.5, 0
    for _ in range(_ATTEMPTS):
        poll(row.model.comm)
        s = min(1.0, done + step)
        part = replace(
            row,
            equation=row.equation.part_way(s),
            data=s * row.data + (1 - s) * start.x,
            shift=(1 - s) * defect,
        )
        attempt = newton(part, here.x, here.inertia, search=False)
        least = _SHARPEST if attempt.failure == BRANCH_CHANGED else _SHORTEST * (1 - done)
        if attempt.failure and step <= max(least, _SHARPEST):
            # The branch ends or forks here. Load steps would go on with what Newton finds.
            attempt = newton(part, here.x, None, search=True)
            if attempt.failure:
                return attempt
        if attempt.failure:
            step, failures = (s - done) / 2, 2
        elif s == 1:
            return attempt
        else:
            here, done, failures = Start(attempt.x, attempt.inertia), s, max(0, failures - 1)
            step *= 1 if failures else 2
    return Attempt(here.x, f"{_ATTEMPTS} steps went {done:.0%} of the way", None)
