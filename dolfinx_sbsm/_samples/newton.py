"""A safeguarded Newton method for many small systems at once."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._common.arrays import Array
from . import secant
from .factors import Factors
from .secant import lengths

_MAX_ITERATIONS = 40
_MAX_HALVINGS = 8
_UNDAMPED_STEPS = 2
"""The whole steps that a sample may take where no damping helps, as across a jump in F."""
_STALLED = 30.0
"""Rounding can stop the descent; within this multiple of the tolerance that is convergence."""
_FEWEST_SECANT_STEPS = 3.0
"""So many secant steps are tried however cheap a new Jacobian is."""
_FASTEST = 0.1
"""A slow part of the error may hide behind a fast one, so no faster rate is counted on."""
_SHORTEST, _MOST_STEPS = 2.0**-10, 60
"""Continuation gives up at a step this short, or after this many."""


class Equations(Protocol):
    """One system per sample. `index` says which samples the rows of `lam` belong to."""

    def residual(self, lam: Array, index: Array | slice) -> Array: ...

    def linearize(self, lam: Array, index: Array | slice) -> tuple[Array, Array]: ...


class Branch:
    """Tells Jacobians on the reference's branch of solutions from those on another."""

    def __init__(self, reference: Array) -> None:
        self._odd = np.linalg.slogdet(reference)[0] < 0
        self._negatives = np.count_nonzero(np.linalg.eigvalsh(reference) < 0)
        self._definite = self._negatives in (0, len(reference))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Branch):
            return NotImplemented
        counts = self._negatives == other._negatives or not (self._definite or other._definite)
        return bool(counts and self._odd == other._odd)

    def holds(self, jacobians: Array, factors: Factors, some: Array) -> Array:
        """Which of some Jacobians are on the reference's branch.

        Symmetric ones must have the inertia of a definite reference. Any other must have the sign
        of its determinant.
        """
        first = jacobians[some[0]]
        symmetric = self._definite and np.abs(first - first.T).max() <= 1e-4 * np.abs(first).max()
        return factors.negatives(some, symmetric) == (self._negatives if symmetric else self._odd)


def continuation(
    solve: Callable[[Array, Array, Array], tuple[Array, Array]], count: int, unknowns: int
) -> tuple[Array, Array]:
    """Follow each sample's root from zero at s = 0 to s = 1, halving the step where it fails.

    Args:
        solve: Maps some samples' indices, their s and first guesses to roots, and which are found.

    Returns:
        λ (count, unknowns), and which samples got to the end.
    """
    lam, reached, steps = np.zeros((count, unknowns)), np.zeros(count), np.full(count, 0.5)
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero((reached < 1) & (steps >= _SHORTEST))
        if not len(active):
            break
        target = np.minimum(reached[active] + steps[active], 1)
        roots, found = solve(active, target, lam[active])
        steps[active] = (target - reached[active]) * np.where(found, 1.5, 0.5)
        lam[active[found]], reached[active[found]] = roots[found], target[found]
    return lam, reached == 1


def solve(
    equations: Equations,
    start: Array,
    preconditioner: Array,
    tolerance: float,
    jacobian_cost: float,
    branch: Branch | None = None,
) -> tuple[Array, Array]:
    """Find the root nearest to `start` (n, unknowns), for each sample.

    Secant steps from a shared preconditioner come first, as they need no Jacobian. Samples that
    they do not contract quickly go on with Newton steps and backtracking. Those fail if
    they begin or end off the `branch`.

    Args:
        preconditioner: An approximate inverse Jacobian for all samples, which acts on rows.
        jacobian_cost: How many residuals cost as much as a Jacobian and its factors.

    Returns:
        λ, the best iterate where no root was found, and which were found.
    """
    lam, active, jacobian_cost = (
        start.copy(),
        np.arange(len(start)),
        max(jacobian_cost, _FEWEST_SECANT_STEPS),
    )

    def correction(trial: Array, some: Array) -> Array:
        index = some if len(some) < len(lam) else slice(None)
        return equations.residual(trial, index) @ preconditioner

    step = correction(lam, active)
    solved, finite = ~step.any(axis=1), np.isfinite(step).all(axis=1)
    active = active[finite & ~solved]
    # Newton's method would take a Jacobian or two, and some residuals.
    limits = tolerance, 2 * jacobian_cost
    found = secant.iterate(correction, lam, active, [], step[active], *limits, fastest=_FASTEST)
    solved[found] = True

    active = np.flatnonzero(~solved & finite)
    solved[iterate(equations, lam, active, tolerance, jacobian_cost, branch)] = True
    return lam, solved


def iterate(
    equations: Equations,
    lam: Array,
    active: Array,
    tolerance: float,
    jacobian_cost: float,
    branch: Branch | None = None,
) -> Array:
    """Take Newton steps from the rows `active` of lam, in place. Return those that converge."""
    solved, undamped = np.zeros(len(lam), dtype=bool), np.full(len(lam), _UNDAMPED_STEPS)
    jacobian_cost = max(jacobian_cost, _FEWEST_SECANT_STEPS)
    for iteration in range(_MAX_ITERATIONS):
        if not len(active):
            break
        residual, jacobian = equations.linearize(lam[active], active)
        jacobian = np.broadcast_to(jacobian, (*residual.shape, residual.shape[1]))
        factors = Factors(jacobian)
        lam[active], undamped[active], done, lost = _steps(
            equations,
            active,
            lam[active],
            residual,
            factors,
            tolerance,
            jacobian_cost,
            undamped[active],
        )
        if branch and len(checked := np.flatnonzero(done | (iteration == 0))):
            lost[checked] |= ~branch.holds(jacobian, factors, checked)
        solved[active[done & ~lost]] = True
        active = active[~(done | lost)]
    return np.flatnonzero(solved)


def _steps(
    equations: Equations,
    index: Array,
    lam: Array,
    residual: Array,
    factors: Factors,
    tolerance: float,
    jacobian_cost: float,
    undamped: Array,
) -> tuple[Array, Array, Array, Array]:
    """One damped Newton step, then Broyden steps with the same Jacobian while they contract.

    A step is judged by the correction that would follow it, which no scaling of the equations
    changes. Where no damping helps, as across a jump, a sample may take the whole step.

    Returns:
        λ, the undamped steps left, which samples have converged, and which cannot go on.
    """

    def correction(trial: Array, some: Array) -> Array:
        return factors.solve(equations.residual(trial, index[some]), some)

    step = factors.solve(residual, np.arange(len(lam)))
    length, following = lengths(step), np.zeros_like(step)
    done, whole = length <= tolerance, np.zeros(len(lam), dtype=bool)
    lam[done] -= step[done]
    searching = np.flatnonzero(~done & np.isfinite(length))
    for halvings in range(_MAX_HALVINGS):
        if not len(searching):
            break
        trial = lam[searching] - 0.5**halvings * step[searching]
        following[searching] = correction(trial, searching)
        better = lengths(following[searching]) < (1 - 0.5 ** (halvings + 3)) * length[searching]
        lam[searching[better]], whole[searching[better]] = trial[better], not halvings
        searching = searching[~better]
    lost = ~np.isfinite(length)
    done[searching] = length[searching] <= _STALLED * tolerance
    stuck = searching[~done[searching]]
    lost[stuck], undamped[stuck] = undamped[stuck] == 0, undamped[stuck] - 1
    jumping = stuck[~lost[stuck]]
    lam[jumping] -= step[jumping]

    active = np.flatnonzero(whole)
    steps, raw = [step[active]], following[active]
    done[secant.iterate(correction, lam, active, steps, raw, tolerance, jacobian_cost)] = True
    return lam, undamped, done, lost
