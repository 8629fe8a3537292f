"""A safeguarded Newton method for many small systems at once."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .arrays import Array

_MAX_ITERATIONS = 40
_MAX_HALVINGS = 12
_STALLED = 30.0
"""Rounding can stop the descent; within this multiple of the tolerance that is convergence."""
_QUICK = 0.3
"""Steps with the shared preconditioner go on while they contract by this factor."""
_SHORTEST, _MOST_STEPS = 2.0**-10, 60
"""A walk gives up at a step this short, or after this many."""


class Equations(Protocol):
    """One system per sample. `index` says which samples the rows of `lam` belong to."""

    def residual(self, lam: Array, index: Array | slice) -> Array: ...

    def linearize(self, lam: Array, index: Array | slice) -> tuple[Array, Array]: ...


def solve_linear(matrices: Array, loads: Array) -> Array:
    """Solve (n, k, k) systems for (n, k) loads. A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, loads[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        matrices = np.broadcast_to(matrices, (*loads.shape, loads.shape[1]))
        regular = np.abs(np.linalg.slogdet(matrices)[0]) == 1
        result = np.full_like(loads, np.nan)
        result[regular] = np.linalg.solve(matrices[regular], loads[regular, :, None])[:, :, 0]
        return result


class Branch:
    """Tells Jacobians on the reference's branch of solutions from those on another."""

    def __init__(self, reference: Array) -> None:
        self._sign = np.linalg.slogdet(reference)[0]
        spectrum = np.linalg.eigvalsh(reference)
        self._definite = np.sign(spectrum[0]) * (spectrum[0] * spectrum[-1] > 0)

    def holds(self, jacobians: Array) -> Array:
        """Which have its inertia, if they are symmetric and it is definite; else its sign."""
        jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
        first = jacobians[0]
        if not (self._definite and np.abs(first - first.T).max() <= 1e-4 * np.abs(first).max()):
            return np.linalg.slogdet(jacobians)[0] == self._sign
        try:
            np.linalg.cholesky(self._definite * jacobians)
        except np.linalg.LinAlgError:
            return np.linalg.eigvalsh(self._definite * jacobians)[:, 0] > 0
        return np.ones(len(jacobians), dtype=bool)


def walk(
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
    count: int,
    preconditioner: Array,
    tolerance: float,
    start: Array | None = None,
    branch: Branch | None = None,
) -> tuple[Array, Array]:
    """Find the root nearest to `start`, or to zero, for each sample.

    Steps with the shared preconditioner come first, as they need no Jacobian. Samples that
    they do not contract quickly go on with Newton steps and backtracking. Those fail if
    they begin or end off the `branch`.

    Returns:
        λ (count, unknowns), the best iterate where no root was found, and which were found.
    """
    lam = np.zeros((count, len(preconditioner))) if start is None else start.copy()

    def correction(trial: Array, index: Array) -> tuple[Array, Array]:
        step = (
            equations.residual(trial, index if len(index) < count else slice(None)) @ preconditioner
        )
        return step, np.nan_to_num(np.linalg.norm(step, axis=1), nan=np.inf, posinf=np.inf)

    active = np.arange(count)
    step, size = correction(lam, active)
    solved = size == 0
    active, step = active[~solved], step[~solved]
    while len(active):
        trial = lam[active] - step
        step, new_size = correction(trial, active)
        fast = new_size < _QUICK * size[active]
        done = fast & (new_size <= tolerance)
        trial[done] -= step[done]
        lam[active[fast]], size[active[fast]] = trial[fast], new_size[fast]
        solved[active[done]] = True
        active, step = active[fast & ~done], step[fast & ~done]

    active = np.flatnonzero(~solved & np.isfinite(size))
    for iteration in range(_MAX_ITERATIONS):
        if not len(active):
            break
        residual, jacobian = equations.linearize(lam[active], active)
        step = solve_linear(jacobian, residual)
        length = np.linalg.norm(step, axis=1)
        done = length <= tolerance
        lam[active[done]] -= step[done]
        searching = np.flatnonzero(~done)
        for halvings in range(_MAX_HALVINGS):
            if not len(searching):
                break
            index = active[searching]
            trial = lam[index] - 0.5**halvings * step[searching]
            new_size = correction(trial, index)[1]
            better = new_size < size[index]
            if halvings == 0:
                # The residual shrank by the factor that the next step would.
                done[searching] = length[searching] * new_size <= 0.1 * tolerance * size[index]
                done[searching] &= better
            lam[index[better]], size[index[better]] = trial[better], new_size[better]
            searching = searching[~better]
        done[searching] = length[searching] <= _STALLED * tolerance
        strayed = np.zeros(len(active), dtype=bool)
        if branch and (checked := done | (iteration == 0)).any():
            strayed[checked] = ~branch.holds(jacobian[checked])
        solved[active[done & ~strayed]] = True
        done |= strayed
        done[searching] = True
        active = active[~done]
    return lam, solved
