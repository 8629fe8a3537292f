"""The equations of a batch of samples, at one row and one stage after another."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._common.arrays import Array
from ..._symbolic import graph
from ..schemes import TimeStep, combine, static_rows
from .forms import Form, FormValues, products
from .schedule import Index, Instant, Instants, KnownPaths, Schedule, Signals, View, carried


@dataclass(eq=False)
class ReducedStage:
    """One stage on its own modes. The first `form.size` are free; the others lift boundary values.

    Attributes:
        form: F, tested with the free modes.
        given: The λ that initial and Dirichlet values prescribe: forms for the last of its modes,
            each with the rows that it adds to.
        start: Where its modes start among all, and `stop` where they end.
        kinds: For a stage that has no `Dt`, the kind of its first row and of its later time points.
        group: Is equal for the stages of a `Repeat`, which are solved together.
    """

    form: Form
    given: list[tuple[Array, Form]]
    start: int = 0
    stop: int | None = None
    kinds: tuple[str, str] | None = None
    group: int = 0

    @property
    def free(self) -> slice:
        """Where its free modes stand among all."""
        return slice(self.start, self.start + self.form.size)

    def rows(self, schedule: Schedule) -> list[TimeStep]:
        """Return its own rows."""
        return static_rows(schedule.rows, *self.kinds) if self.kinds else schedule.rows

    def view(self, schedule: Schedule) -> View:
        """Return how its F reads a row."""
        return "update" if self.kinds and schedule.scheme else "stage"

    def target(self, lam: Array, form: Form) -> Array:
        """Return the view of λ (rows, n, modes) that a form of `given` adds to."""
        return lam[:, :, : self.stop][:, :, -form.size :]


class _Part:
    """One stage's equations, in the free λ of the stages that are solved together with it."""

    def __init__(self, values: FormValues, view: View, signals: Signals, columns: Array) -> None:
        self._values, self._view, self._signals = values, view, signals
        self._columns, self._free = tuple(columns.tolist()), _index(columns)
        self._key: list[Array] = []

    def begin(self, j: int, state: Array) -> None:
        """Work out all of row j's equations that does not depend on its unknowns."""
        values, stage = self._values, self._signals.schedule.stage(j, self._view)
        self._j, self._weights, signal = j, stage[:, -1], self._signals.at([j], self._view)
        self._known = cache(lambda k: combine(stage[k, None], list(state))[0])
        load = np.zeros((1, state.shape[1], values.form.size), state.dtype)
        values.add_loads(load, [j], signal)
        self._zeros = np.broadcast_to(np.zeros((), state.dtype), state.shape[1:])
        known = Instant([j], lambda k: self._slot(k)[None], signal)
        self._rules, self._powers = [], []
        for rule, own in values.rules:
            if self._weights[rule.slots(self._columns)].any():
                self._rules.append((rule, own))
            else:
                load += rule.integral(own(known))
        for term, theta in values.powers:
            if self._weights[term.slot] and term.reads(self._columns):
                self._powers.append((term, theta))
            else:
                load += term.factor(signal) * term.value(theta, self._slot(term.slot))
        self._load, factors = load[0], []
        for term, matrices in values.matrices:
            factor = term.factor(signal).reshape(-1, 1)
            if factor.any() and (used := term.span).stop:
                vectors = self._slot(term.slot)[:, used]
                if vectors.any():
                    self._load += factor * products(matrices[:, :, used], vectors)
            factors.append(self._weights[term.slot] * factor)
        if not (self._key and all(map(np.array_equal, factors, self._key))):
            pairs = zip(factors, values.matrices, strict=True)
            parts = (f[:, :, None] * x[:, :, self._free] for f, (_, x) in pairs if f.any())
            zeros = np.zeros((1, values.form.size, len(self._columns)))
            self._key, self._matrices = factors, sum(parts, zeros)
            self._affine = bool(self._matrices.any())

    def _slot(self, k: int) -> Array:
        """What a slot holds without the unknowns."""
        return self._zeros if (known := self._known(k)) is None else known

    def _instant(self, x: Array, index: Index) -> Instant:
        def slot(k: int) -> Array:
            z = self._slot(k)[index].astype(np.result_type(self._zeros, x))
            z[:, self._free] += self._weights[k] * x
            return z[None]

        return Instant([self._j], slot, self._signals.at([self._j], self._view, index))

    def residual(self, lam: Array, index: Index) -> Array:
        instant, residual = self._instant(lam, index), self._load[index].copy()
        if self._affine:
            residual += products(self._matrices, lam, index)
        for term, theta in self._powers:
            value = term.value(theta[index], instant.slot(term.slot)[0])
            residual += term.factor(instant.signal).reshape(-1, 1) * value
        for rule, own in self._rules:
            residual += rule.integral(own(instant, index))[0]
        return residual

    def jacobian(self, lam: Array, index: Index, precision: type) -> Array:
        instant = self._instant(lam, index)
        jacobian: Array = np.empty((len(lam), *self._matrices.shape[1:]), precision)
        jacobian[:] = self._matrices if len(self._matrices) == 1 else self._matrices[index]
        for term, theta in self._powers:
            factor = self._weights[term.slot] * term.factor(instant.signal).reshape(-1, 1, 1)
            partial = term.derivative(theta[index], instant.slot(term.slot)[0])
            jacobian += factor * partial[:, :, self._free]
        for rule, own in self._rules:
            shape = self._columns, precision
            jacobian += rule.jacobian(own, instant, index, self._weights, shape)
        return jacobian


def _index(columns: Array) -> Index:
    consecutive = len(columns) and np.ptp(columns) == len(columns) - 1
    return slice(columns[0], columns[-1] + 1) if consecutive else columns


class Equations:
    """The equations of one stage, or of a `Repeat`, at the present row: see `newton.Equations`.

    Attributes:
        stages: The numbers of those stages.
        free: Where their unknowns stand among all λ.
        evaluations: How many residuals each sample has taken.
    """

    def __init__(
        self, stages: tuple[int, ...], parts: list[_Part], free: Index, count: int, precision: type
    ) -> None:
        self.stages, self.parts, self.free, self._precision = stages, parts, free, precision
        self.evaluations = np.zeros(count)

    def residual(self, lam: Array, index: Index) -> Array:
        """Return the residuals (n, equations) of some samples at their free λ."""
        self.evaluations[index] += 1
        return _joined([part.residual(lam, index) for part in self.parts])

    def jacobian(self, lam: Array, index: Index) -> Array:
        """Return the derivatives (n, equations, equations) of those residuals."""
        return _joined([part.jacobian(lam, index, self._precision) for part in self.parts])

    def linearize(self, lam: Array, index: Index) -> tuple[Array, Array]:
        """Return the residuals and their derivatives."""
        return self.residual(lam, index), self.jacobian(lam, index)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def reads_u(form: Form) -> bool:
    """Whether a form of prescribed values holds an earlier stage's result."""
    terms = any(term.polynomial.degree for term in form.terms)
    return terms or any(graph.symbols_of(rule.points.nodes, "u") for rule in form.rules)


def solves(
    stages: Sequence[ReducedStage], signals: Signals, lam: Array, precision: type, known: bool
) -> Iterator[tuple[int, Equations]]:
    """Yield each row with each of its systems in turn, whose solution the caller puts in `lam`.

    Args:
        lam: Shape (rows, n, modes), with the prescribed values that hold no λ, and zero elsewhere.
        precision: That of the Jacobians.
        known: Whether `lam` holds whole paths instead.
    """
    schedule, batch, modes = signals.schedule, signals.batch, np.arange(lam.shape[2])
    values = [FormValues(s.form, batch, unformed=True) for s in stages]
    rows = [s.rows(schedule) for s in stages]
    late = [
        [(set(at.tolist()), FormValues(f, batch)) for at, f in s.given if reads_u(f) and not known]
        for s in stages
    ]
    remembering = [own for some in values for rule, own in some.rules if rule.points.history]
    state = np.zeros((schedule.slots + 1, *lam.shape[1:]), lam.dtype)
    instants, systems = Instants(schedule, batch, KnownPaths(lam)), {}
    groups = [list(g) for _, g in itertools.groupby(range(len(stages)), lambda i: stages[i].group)]
    for j in range(len(lam)):
        for group in groups:
            for i in group:
                stage = stages[i]
                if rows[i][j].kind == "kept" and not known:
                    lam[j, :, stage.start : stage.stop] = lam[0, :, stage.start : stage.stop]
                for own in (own for at, own in late[i] if j in at):
                    own.add_along(stage.target(lam[j : j + 1], own.form), instants, [j], "update")
            solved = tuple(i for i in group if rows[i][j].kind == "stage")
            if not solved:
                continue
            if solved not in systems:
                columns = np.concatenate([modes[stages[i].free] for i in solved])
                parts = [
                    _Part(values[i], stages[i].view(schedule), signals, columns) for i in solved
                ]
                systems[solved] = Equations(solved, parts, _index(columns), lam.shape[1], precision)
            state[-1] = lam[j]
            state[-1][:, systems[solved].free] = 0
            for part in systems[solved].parts:
                part.begin(j, state)
            yield j, systems[solved]
        state[-1] = lam[j]
        if remembering and schedule.updating[j]:
            slots = carried(schedule.stage(j, "update")[None], state)[:, None]
            for points in remembering:
                points.advance(Instant([j], slots.__getitem__, signals.at([j], "update")))
        state[:-1] = carried(schedule.carry(j, signals), state)
