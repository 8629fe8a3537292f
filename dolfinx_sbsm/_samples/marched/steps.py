"""Steps of any reduced problem, by secant and Newton iterations for a batch of samples."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..._common.arrays import Array
from .. import newton, secant
from ..factors import inverses
from .equations import Equations
from .forms import products

_USUAL_RESIDUALS = 2
"""A step that takes more residuals than this would gain from a new Jacobian."""
_ORDERS = 3
"""A first guess extrapolates the last steps by a polynomial of less than this degree."""
_FEWEST_SECANT_STEPS = 6.0

type Inverses = Mapping[tuple[int, tuple[int, ...]], Array]
"""For each row and the stages of each of its systems, an inverse Jacobian at the reference."""


class _Preconditioner:
    """An inverse Jacobian for each sample: the reference's, until the sample needs its own."""

    def __init__(self, count: int) -> None:
        self.shared, self.owns = np.empty(0), np.zeros(count, dtype=bool)
        self._own: Array | None = None

    def renew(self, some: Array, jacobians: Array) -> None:
        if self._own is None:
            self._own = np.zeros((len(self.owns), *jacobians.shape[1:]), jacobians.dtype)
        self._own[some], self.owns[some] = inverses(jacobians), True

    def __call__(self, residual: Array, some: Array) -> Array:
        step, own = residual @ self.shared.T, self.owns[some]
        if self._own is not None and own.any():
            index = some[own] if own.sum() < len(self.owns) else slice(None)
            step[own] = products(self._own, residual[own].astype(self._own.dtype), index)
        return step


class _Progress:
    """What one system's solves at the earlier rows have left for the next."""

    def __init__(self, departures: Array) -> None:
        self.preconditioner, self.debts = (
            _Preconditioner(len(departures)),
            np.zeros(len(departures)),
        )
        self.differences = np.zeros((_ORDERS + 1, *departures.shape))

    def note(self, newest: Array) -> None:
        for k, old in enumerate(self.differences.copy()):
            self.differences[k], newest = newest, newest - old


def march(
    solves: Iterator[tuple[int, Equations]],
    lam: Array,
    reference: Array,
    shared: Inverses,
    tolerance: float,
    jacobian_costs: list[float],
) -> Array:
    """Solve for the free λ of every step in place, and return which samples were solved.

    Args:
        lam: Shape (rows, n, modes), with the given values.
        reference: λ (rows, modes) at the reference input.
        jacobian_costs: For each stage, how many residuals cost as much as an inverse Jacobian.
    """
    solved, systems = np.ones(lam.shape[1], dtype=bool), dict[Equations, _Progress]()
    for j, equations in solves:
        free, cost = equations.free, max(jacobian_costs[i] for i in equations.stages)
        if equations not in systems:
            systems[equations] = _Progress(lam[j][:, free])
            for k in range(j):
                systems[equations].note(lam[k][:, free] - reference[k, free])
        own, before = systems[equations], equations.evaluations.copy()
        own.preconditioner.shared = shared[j, equations.stages]
        x = reference[j, free] + _extrapolated(own.differences)
        solved = _step(equations, x, np.flatnonzero(solved), own.preconditioner, tolerance, cost)
        lam[j][:, free] = np.where(solved[:, None], x, reference[j, free])
        # A new Jacobian is due once the slow steps have cost as much, if steps remain to gain.
        excess = equations.evaluations - before - _USUAL_RESIDUALS
        own.debts = np.maximum(own.debts + excess, 0)
        due = np.minimum(own.debts, excess * (len(lam) - 1 - j) / 4) > cost
        if len(some := np.flatnonzero(due & solved)):
            own.preconditioner.renew(some, equations.jacobian(x[some], some))
            own.debts[some] = 0
        own.note(lam[j][:, free] - reference[j, free])
    return solved


def _extrapolated(differences: Array) -> Array:
    """Return the next value from backward differences, by the degree that was best last time."""
    errors = np.einsum("knr,knr->kn", differences[1:], differences[1:])
    used = np.arange(_ORDERS)[:, None] <= np.argmin(errors, axis=0)
    return np.einsum("kn,knr->nr", 1.0 * used, differences[:-1])


def _step(
    equations: Equations,
    x: Array,
    active: Array,
    preconditioner: _Preconditioner,
    tolerance: float,
    jacobian_cost: float,
) -> Array:
    """Turn the guesses x of the active samples into roots, and return which samples have one."""

    def correction(trial: Array, some: Array) -> Array:
        index = some if len(some) < len(x) else slice(None)
        return preconditioner(equations.residual(trial, index), some)

    solved = np.zeros(len(x), dtype=bool)
    if not len(active):
        return solved
    expected = max(_FEWEST_SECANT_STEPS, jacobian_cost)
    for renewed in (False, True):
        if renewed:
            preconditioner.renew(active, equations.jacobian(x[active], active))
        step = correction(x[active], active)
        length = secant.lengths(step)
        near, going = length <= tolerance, np.isfinite(length) & (length > tolerance)
        x[active[near]] -= step[near]
        found = secant.iterate(correction, x, active[going], [], step[going], tolerance, expected)
        solved[active[near]] = solved[found] = True
        if not len(active := active[~solved[active]]):
            return solved
    solved[newton.iterate(equations, x, active, tolerance, jacobian_cost)] = True
    return solved
