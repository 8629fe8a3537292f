"""Steps of any reduced problem, by secant and Newton iterations for a batch of samples."""

import numpy as np

from ..._common.arrays import Array
from .. import newton, secant
from ..factors import inverses
from .forms import FormValues, products
from .schedule import Index, Instant, Signals, carried

_USUAL_RESIDUALS = 2
"""A step that takes more residuals than this would gain from a new Jacobian."""
_ORDERS = 3
"""A first guess extrapolates the last steps by a polynomial of less than this degree."""
_FEWEST_SECANT_STEPS = 6.0


class Stepper:
    """The equations of a batch at one row after another, as `newton.Equations`.

    Args:
        precision: That of the Jacobians.

    Attributes:
        evaluations: How many residuals each sample has taken.
    """

    def __init__(self, values: FormValues, signals: Signals, lam: Array, precision: type) -> None:
        self._values, self._signals, self._schedule = values, signals, signals.schedule
        self._lam, self._free, self._precision = lam, values.form.size, precision
        self._state = np.zeros((self._schedule.slots + 1, *lam.shape[1:]), lam.dtype)
        self._rules = [pair for pair in values.rules if pair[0].reads_u]
        self._key: list[Array] = []
        self.evaluations = np.zeros(lam.shape[1])

    def begin(self, j: int) -> None:
        """Work out all of row j's equations that does not depend on its unknowns."""
        values, free, stage = self._values, self._free, self._schedule.stage(j)
        self._j, self._weights, signal = j, stage[:, -1], self._signals.at([j], "stage")
        self._state[-1] = self._lam[j]
        self._state[-1, :, :free] = 0
        self._known = carried(stage[None], self._state)
        load = np.zeros_like(self._lam[:1, :, :free])
        values.add_loads(load, [j], signal)
        for rule, own in values.rules:
            if not rule.reads_u:
                load += rule.integral(own(Instant([j], self._known.__getitem__, signal)))
        self._load, factors = load[0], []
        for term, matrices in values.matrices:
            factor = term.factor(signal).reshape(-1, 1)
            if self._known[term.slot].any():
                self._load += factor * products(matrices, self._known[term.slot])
            factors.append(self._weights[term.slot] * factor)
        if not (self._key and all(map(np.array_equal, factors, self._key))):
            pairs = zip(factors, values.matrices, strict=True)
            parts = (f[:, :, None] * matrices[:, :, :free] for f, (_, matrices) in pairs if f.any())
            self._key, self._matrices = factors, sum(parts, np.zeros((1, free, free)))
            self._affine = bool(self._matrices.any())

    def _instant(self, x: Array, index: Index) -> Instant:
        def slot(k: int) -> Array:
            z = self._known[k][index].astype(np.result_type(self._known, x))
            z[:, : self._free] += self._weights[k] * x
            return z[None]

        return Instant([self._j], slot, self._signals.at([self._j], "stage", index))

    def residual(self, lam: Array, index: Index) -> Array:
        """Return the residuals (n, equations) of some samples at their free λ."""
        self.evaluations[index] += 1
        instant, residual = self._instant(lam, index), self._load[index].copy()
        if self._affine:
            residual += products(self._matrices, lam, index)
        for term, theta in self._values.powers:
            value = term.polynomial.value(theta[index], instant.slot(term.slot)[0])
            residual += term.factor(instant.signal).reshape(-1, 1) * value
        for rule, own in self._rules:
            residual += rule.integral(own(instant, index))[0]
        return residual

    def jacobian(self, lam: Array, index: Index) -> Array:
        """Return the derivatives (n, equations, equations) of those residuals."""
        instant, free = self._instant(lam, index), self._free
        jacobian: Array = np.empty((len(lam), free, free), self._precision)
        jacobian[:] = self._matrices if len(self._matrices) == 1 else self._matrices[index]
        for term, theta in self._values.powers:
            polynomial, factor = term.polynomial, term.factor(instant.signal).reshape(-1, 1, 1)
            partial = polynomial.partial(theta[index], instant.slot(term.slot)[0])[:, :, :free]
            jacobian += polynomial.degree * self._weights[term.slot] * factor * partial
        for rule, own in self._rules:
            jacobian += rule.jacobian(own, instant, index, self._weights, (free, self._precision))
        return jacobian

    def linearize(self, lam: Array, index: Index) -> tuple[Array, Array]:
        """Return the residuals and their derivatives."""
        return self.residual(lam, index), self.jacobian(lam, index)

    def finish(self, j: int) -> None:
        """Move past row j, whose λ is known by now."""
        state, schedule = self._state, self._schedule
        state[-1] = self._lam[j]
        remembering = [own for rule, own in self._rules if rule.points.history]
        if remembering and schedule.updating[j]:
            slots = carried(schedule.stage(j)[None], state)[:, None]
            slots[0, 0] = self._lam[j]
            for own in remembering:
                own.advance(Instant([j], slots.__getitem__, self._signals.at([j], "update")))
        state[:-1] = carried(schedule.carry(j, self._signals), state)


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


def march(
    stepper: Stepper,
    lam: Array,
    reference: Array,
    preconditioners: list[Array | None],
    tolerance: float,
    jacobian_cost: float,
) -> Array:
    """Solve for the free λ of every step in place, and return which samples were solved.

    Args:
        lam: Shape (rows, n, modes), with the given values.
        reference: The free λ (rows, equations) at the reference input.
        preconditioners: For each row, an inverse Jacobian there; None for a row that is given.
        jacobian_cost: How many residuals cost as much as a Jacobian and its inverse.
    """
    count, free = lam.shape[1], reference.shape[1]
    solved, debts = np.ones(count, dtype=bool), np.zeros(count)
    preconditioner, differences = _Preconditioner(count), np.zeros((_ORDERS + 1, count, free))
    for j, shared in enumerate(preconditioners):
        if shared is not None:
            stepper.begin(j)
            preconditioner.shared, before = shared, stepper.evaluations.copy()
            x = reference[j] + _extrapolated(differences)
            solved = _step(
                stepper, x, np.flatnonzero(solved), preconditioner, tolerance, jacobian_cost
            )
            lam[j, :, :free] = np.where(solved[:, None], x, reference[j])
            # A new Jacobian is due once the slow steps have cost as much, if steps remain to gain.
            excess = stepper.evaluations - before - _USUAL_RESIDUALS
            debts = np.maximum(debts + excess, 0)
            due = np.minimum(debts, excess * (len(lam) - 1 - j) / 4) > jacobian_cost
            if len(some := np.flatnonzero(due & solved)):
                preconditioner.renew(some, stepper.jacobian(x[some], some))
                debts[some] = 0
        stepper.finish(j)
        newest = lam[j, :, :free] - reference[j]
        for k, old in enumerate(differences.copy()):
            differences[k], newest = newest, newest - old
    return solved


def _extrapolated(differences: Array) -> Array:
    """Return the next value from backward differences, by the degree that was best last time."""
    errors = np.einsum("knr,knr->kn", differences[1:], differences[1:])
    used = np.arange(_ORDERS)[:, None] <= np.argmin(errors, axis=0)
    return np.einsum("kn,knr->nr", 1.0 * used, differences[:-1])


def _step(
    stepper: Stepper,
    x: Array,
    active: Array,
    preconditioner: _Preconditioner,
    tolerance: float,
    jacobian_cost: float,
) -> Array:
    """Turn the guesses x of the active samples into roots, and return which samples have one."""

    def correction(trial: Array, some: Array) -> Array:
        index = some if len(some) < len(x) else slice(None)
        return preconditioner(stepper.residual(trial, index), some)

    solved = np.zeros(len(x), dtype=bool)
    if not len(active):
        return solved
    expected = max(_FEWEST_SECANT_STEPS, jacobian_cost)
    for renewed in (False, True):
        if renewed:
            preconditioner.renew(active, stepper.jacobian(x[active], active))
        step = correction(x[active], active)
        length = secant.lengths(step)
        near, going = length <= tolerance, np.isfinite(length) & (length > tolerance)
        x[active[near]] -= step[near]
        found = secant.iterate(correction, x, active[going], [], step[going], tolerance, expected)
        solved[active[near]] = solved[found] = True
        if not len(active := active[~solved[active]]):
            return solved
    solved[newton.iterate(stepper, x, active, tolerance, jacobian_cost)] = True
    return solved
