"""A safeguarded Newton method for many small systems at once."""

import itertools
from collections.abc import Callable
from typing import Protocol

import numpy as np

from .arrays import Array
from .factors import Factors

_MAX_ITERATIONS = 40
_MAX_HALVINGS, _PLAIN_HALVINGS = 8, 12
_LEAPS = 2
_KEPT = 0.6
"""A Jacobian is kept while the steps with it contract by this factor."""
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
    plain: bool = False,
) -> tuple[Array, Array]:
    """Find the root nearest to `start`, or to zero, for each sample.

    Steps with the shared preconditioner come first, as they need no Jacobian. Samples that
    they do not contract quickly go on with Newton steps and backtracking. Those fail if
    they begin or end off the `branch`. `plain` steps take a new Jacobian each.

    Returns:
        λ (count, unknowns), the best iterate where no root was found, and which were found.
    """
    lam = np.zeros((count, len(preconditioner))) if start is None else start.copy()

    def correction(trial: Array, index: Array) -> tuple[Array, Array]:
        step = (
            equations.residual(trial, index if len(index) < count else slice(None)) @ preconditioner
        )
        return step, _lengths(step)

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
    if plain:
        solved[_plain_steps(equations, correction, lam, size, active, tolerance)] = True
        return lam, solved
    leaps = np.full(count, _LEAPS)
    for iteration in range(_MAX_ITERATIONS):
        if not len(active):
            break
        residual, jacobian = equations.linearize(lam[active], active)
        jacobian = np.broadcast_to(jacobian, (len(active), *preconditioner.shape))
        lam[active], leaps[active], done, lost = _steps(
            equations, active, lam[active], residual, Factors(jacobian), tolerance, leaps[active]
        )
        if branch and (checked := done | (iteration == 0)).any():
            lost[checked] |= ~branch.holds(jacobian[checked])
        solved[active[done & ~lost]] = True
        active = active[~(done | lost)]
    return lam, solved


def _plain_steps(
    equations: Equations,
    correction: Callable[[Array, Array], tuple[Array, Array]],
    lam: Array,
    size: Array,
    active: Array,
    tolerance: float,
) -> Array:
    """Newton steps on `lam`, in place. Returns the samples that converge.

    A file of format 1 predicts to its last digits only by these very steps.
    """
    found = [active[:0]]
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        residual, jacobian = equations.linearize(lam[active], active)
        jacobian = np.broadcast_to(jacobian, (*residual.shape, residual.shape[1]))
        step = Factors(jacobian).solve(residual, np.arange(len(active)))
        length = _lengths(step)
        done = length <= tolerance
        lam[active[done]] -= step[done]
        searching = np.flatnonzero(~done)
        for halvings in range(_PLAIN_HALVINGS):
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
        done[searching] = length[searching] <= _STALLED * tolerance
        found.append(active[done])
        done[searching] = True
        active = active[~done]
    return np.concatenate(found)


def _steps(
    equations: Equations,
    index: Array,
    lam: Array,
    residual: Array,
    factors: Factors,
    tolerance: float,
    leaps: Array,
) -> tuple[Array, Array, Array, Array]:
    """One damped Newton step, then Broyden steps with the same Jacobian while they contract.

    A step is judged by the correction that would follow it, which no scaling of the equations
    changes. Where no damping helps, as across a jump, a sample may leap the whole step.

    Returns:
        λ, the leaps left, which samples have converged, and which cannot go on.
    """

    def correction(trial: Array, some: Array) -> Array:
        return factors.solve(equations.residual(trial, index[some]), some)

    step = factors.solve(residual, np.arange(len(lam)))
    length, following = _lengths(step), np.zeros_like(step)
    done, whole = length <= tolerance, np.zeros(len(lam), dtype=bool)
    lam[done] -= step[done]
    searching = np.flatnonzero(~done & np.isfinite(length))
    for halvings in range(_MAX_HALVINGS):
        if not len(searching):
            break
        trial = lam[searching] - 0.5**halvings * step[searching]
        following[searching] = correction(trial, searching)
        better = _lengths(following[searching]) < (1 - 0.5 ** (halvings + 3)) * length[searching]
        lam[searching[better]], whole[searching[better]] = trial[better], not halvings
        searching = searching[~better]
    lost = ~np.isfinite(length)
    done[searching] = length[searching] <= _STALLED * tolerance
    stuck = searching[~done[searching]]
    lost[stuck], leaps[stuck] = leaps[stuck] == 0, leaps[stuck] - 1
    leaping = stuck[~lost[stuck]]
    lam[leaping] -= step[leaping]

    active = np.flatnonzero(whole)
    taken, raw = [step[active]], following[active]
    while len(active):
        # Broyden's update of the inverse, in the form that needs only the steps.
        for before, after in itertools.pairwise(taken):
            raw = raw + after * _along(raw, before)
        new = raw / (1 - _along(raw, taken[-1]))
        size = _lengths(new)
        going = size < _KEPT * _lengths(taken[-1])
        ends = going & (size <= tolerance)
        lam[active[ends]] -= new[ends]
        done[active[ends]] = True
        going &= ~ends
        active, taken = active[going], [s[going] for s in [*taken, new]]
        if not len(active):
            break
        raw = correction(lam[active] - taken[-1], active)
        good = _lengths(raw) < _lengths(taken[-1])
        active, taken, raw = active[good], [s[good] for s in taken], raw[good]
        lam[active] -= taken[-1]
    return lam, leaps, done, lost


def _lengths(x: Array) -> Array:
    return np.nan_to_num(np.sqrt(np.einsum("nk,nk->n", x, x)), nan=np.inf, posinf=np.inf)


def _along(x: Array, direction: Array) -> Array:
    return (np.einsum("nk,nk->n", x, direction) / np.einsum("nk,nk->n", direction, direction))[
        :, None
    ]
