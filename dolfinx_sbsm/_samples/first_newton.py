"""The Newton steps of file format 1, which predicts to its last digits only by these."""

import numpy as np

from .._common.arrays import Array
from .factors import solve_linear
from .newton import STALLED, Equations
from .secant import lengths

_MAX_ITERATIONS, _HALVINGS = 40, 12
_QUICK = 0.3
"""Steps with the shared preconditioner go on while they contract by this factor."""


def solve(
    equations: Equations, count: int, preconditioner: Array, tolerance: float
) -> tuple[Array, Array]:
    """λ (count, unknowns), the best iterate where no root was found, and which were found."""
    lam = np.zeros((count, len(preconditioner)))

    def correction(trial: Array, index: Array) -> tuple[Array, Array]:
        step = (
            equations.residual(trial, index if len(index) < count else slice(None)) @ preconditioner
        )
        return step, lengths(step)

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
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        residual, jacobian = equations.linearize(lam[active], active)
        step = solve_linear(jacobian, residual)
        length = lengths(step)
        done = length <= tolerance
        lam[active[done]] -= step[done]
        searching = np.flatnonzero(~done)
        for halvings in range(_HALVINGS):
            if not len(searching):
                break
            index = active[searching]
            trial = lam[index] - 0.5**halvings * step[searching]
            new_size = correction(trial, index)[1]
            better = new_size < size[index]
            if not halvings:  # the residual shrank by the factor that the next step would
                near = length[searching] * new_size <= 0.1 * tolerance * size[index]
                done[searching] = near & better
            lam[index[better]], size[index[better]] = trial[better], new_size[better]
            searching = searching[~better]
        done[searching] = length[searching] <= STALLED * tolerance
        solved[active[done]] = True
        done[searching] = True
        active = active[~done]
    return lam, solved
