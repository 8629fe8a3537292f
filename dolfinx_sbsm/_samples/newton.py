"""A safeguarded Newton method for many small systems at once."""

from typing import Protocol

import numpy as np

from .arrays import Array

_MAX_ITERATIONS = 40
_MAX_HALVINGS = 12
_STALLED = 30.0
"""Rounding can stop the descent; within this multiple of the tolerance that is convergence."""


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


def solve(
    equations: Equations, count: int, preconditioner: Array, tolerance: float
) -> tuple[Array, Array]:
    """Find the root nearest to zero for each sample.

    Steps with the shared preconditioner come first, as they need no Jacobian. Samples that
    they do not contract quickly go on with Newton steps and backtracking.

    Returns:
        λ (count, unknowns), the best iterate where no root was found, and which were found.
    """
    lam = np.zeros((count, len(preconditioner)))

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
        fast = new_size < 0.3 * size[active]
        done = fast & (new_size <= tolerance)
        trial[done] -= step[done]
        lam[active[fast]], size[active[fast]] = trial[fast], new_size[fast]
        solved[active[done]] = True
        active, step = active[fast & ~done], step[fast & ~done]

    active = np.flatnonzero(~solved & np.isfinite(size))
    for _ in range(_MAX_ITERATIONS):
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
        solved[active[done]] = True
        done[searching] = True
        active = active[~done]
    return lam, solved
