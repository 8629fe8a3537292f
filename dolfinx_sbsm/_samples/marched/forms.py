"""A form on spatial modes: tensors that signals multiply, and cubature rules."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._common.arrays import Array, Batch, lincomb, select
from ..._symbolic import graph
from ..._symbolic.graph import Node, Symbol
from ..jacobians import Jacobians
from ..rates import ENTRY, FLOP
from ..terms import Polynomial
from .points import PointExpressions, PointValues, trimmed
from .schedule import Index, Instant, Instants, Rows, Signal, View

_THIN, _LARGE = 6, 2**11
"""The most features, and the fewest entries, of a matrix that is not formed for each sample."""


@dataclass(eq=False)
class Term:
    """A function of the signals, times a polynomial in one slot.

    Attributes:
        course: For a load whose shape changes in time, that shape at each row: (rows, equations).
            The polynomial then gives one number.
        modes: Those that a polynomial of a higher degree is in; None for all.
    """

    signal: Node
    slot: int
    polynomial: Polynomial
    course: Array | None = None
    modes: Array | None = None

    @cached_property
    def random(self) -> bool:
        """Whether the polynomial differs between samples."""
        return any(f.inputs or f.coefficient or f.scalar.symbols for f in self.polynomial.features)

    @cached_property
    def is_thin(self) -> bool:
        """Whether it is a random matrix that is large, and a sum of few."""
        count, *shape = self.polynomial.tensor.shape
        return self.random and len(shape) == 2 and count <= _THIN and math.prod(shape) >= _LARGE

    def features(self, batch: Batch) -> Array:
        """Return the polynomial's random factors: (n or 1, features)."""
        return self.polynomial.theta(batch if self.random else select(batch, slice(1)))

    @cached_property
    def span(self) -> slice:
        """The range of modes that a polynomial of degree one holds."""
        used = np.flatnonzero(self.polynomial.tensor.any(axis=(0, 1)))
        return slice(used[0], used[-1] + 1) if len(used) else slice(0)

    def reads(self, modes: Sequence[int]) -> bool:
        """Return whether one of some modes is in the polynomial."""
        return self.modes is None or bool(np.isin(self.modes, modes).any())

    def value(self, theta: Array, lam: Array) -> Array:
        """Return the polynomial (n, equations) at some features and a slot's λ."""
        if self.polynomial.degree == 1:
            return self.polynomial.product(theta, lam)
        return self.polynomial.value(theta, lam if self.modes is None else lam[:, self.modes])

    def derivative(self, theta: Array, lam: Array) -> Array:
        """Return its derivative (n, equations, modes)."""
        polynomial, own = self.polynomial, slice(None) if self.modes is None else self.modes
        partial = polynomial.degree * polynomial.partial(theta, lam[:, own])
        whole = np.zeros((*partial.shape[:2], lam.shape[1]), partial.dtype)
        whole[:, :, own] = partial
        return whole

    def factor(self, signal: Signal) -> Array:
        """Return the function of the signals, which broadcasts to (rows, n, 1)."""
        return np.asarray(graph.evaluate([self.signal], signal)[0])[..., None]


@dataclass(eq=False)
class Rule:
    """Σ_c (graph c at the points) · tests[c], where each test is weighted: (points, equations)."""

    points: PointExpressions
    tests: list[Array]

    @cached_property
    def partials(self) -> dict[tuple[Node, int], list[tuple[int, Symbol]]]:
        """Each distinct derivative of a hoisted graph c in a slot, and the (c, s) that share it."""
        shared: dict[tuple[Node, int], list[tuple[int, Symbol]]] = {}
        for c, s, derivative in graph.partials(self.points.hoisted[1]):
            shared.setdefault((derivative, s.number), []).append((c, s))
        return shared

    @cached_property
    def steady(self) -> bool:
        """Whether it is affine in the slots, with factors that are the same at every row."""
        switches = [n for n in graph.ordered(self.points.nodes) if n.op in graph.STEPS]
        moving = graph.symbols_of([node for node, _ in self.partials], "u", "signal")
        return not (moving or graph.symbols_of(switches, "u") or self.points.history)

    @cached_property
    def _read(self) -> dict[Columns, set[Symbol]]:
        return {}

    def symbols(self, columns: Columns) -> set[Symbol]:
        """Return the symbols of u that depend on some modes."""
        if columns not in self._read:
            every = graph.symbols_of(self.points.nodes, "u")
            self._read[columns] = {s for s in every if self.points.dense(s)[:, columns].any()}
        return self._read[columns]

    def slots(self, columns: Columns) -> list[int]:
        """Return the slots through which it depends on some modes."""
        return [s.number for s in self.symbols(columns)]

    @cached_property
    def _jacobians(self) -> dict[tuple[object, ...], Jacobians]:
        return {}

    def integral(self, values: Sequence[Array]) -> Array:
        """Return the sum over values (points, rows, n): (rows, n, equations)."""
        shape = values[0].shape[1:]
        sums = np.zeros(
            (shape[0] * shape[1], self.tests[0].shape[1]), np.result_type(float, *values)
        )
        for f, (used, tests) in zip(values, self._used_tests, strict=True):
            sums[:, used] += f.reshape(len(f), len(sums)).T @ tests
        return sums.reshape(*shape, -1)

    @cached_property
    def _used_tests(self) -> list[tuple[slice, Array]]:
        return list(map(trimmed, self.tests))

    def add_along(
        self, out: Array, values: PointValues, instants: Instants, rows: Rows, view: View
    ) -> None:
        """Add the sums along some paths to out (rows, n, equations)."""
        for places in values.visit(instants, rows, view):
            out[places] += self.integral(values(instants.at(np.take(rows, places), view)))

    def jacobian(
        self, values: PointValues, instant: Instant, index: Index, weights: Array, shape: Shape
    ) -> Array:
        """Return Σ_k weights[k] × the derivative in slot k, at one row: (n, equations, modes)."""
        read = self.symbols(shape[0])
        used = [
            k for k, own in self.partials.items() if weights[k[1]] and read & {s for _, s in own}
        ]
        if not (used and self.points.count):
            return np.zeros((1, self.tests[0].shape[1], len(shape[0])), shape[1])
        if (key := (*used, shape)) not in self._jacobians:
            symbols = {s for k in used for _, s in self.partials[k]}
            tables = {s: self.points.dense(s)[:, shape[0]] for s in symbols}
            uses = [[(c, tables[s]) for c, s in self.partials[k]] for k in used]
            self._jacobians[key] = Jacobians(self.tests, uses, shape[1])
        found = values(instant, index, [node for node, _ in used])
        dtype = complex if any(map(np.iscomplexobj, found)) else shape[1]
        partials: Array = np.empty((found[0].shape[2], len(used), self.points.count), dtype)
        for i, ((_, slot), derivative) in enumerate(zip(used, found, strict=True)):
            np.multiply(derivative[:, 0].T, weights[slot], out=partials[:, i], casting="same_kind")
        return self._jacobians[key](partials)


type Columns = tuple[int, ...]
"""Some modes."""
type Shape = tuple[Columns, type]
"""The modes in which a derivative is wanted, and its precision."""


@dataclass(eq=False)
class Form:
    """A sum of terms and rules, with `size` equations."""

    size: int
    terms: list[Term]
    rules: list[Rule]

    @property
    def loads(self) -> list[Term]:
        """The terms that hold no slot."""
        return [term for term in self.terms if not term.polynomial.degree]

    @property
    def symbols(self) -> set[Symbol]:
        """What its rules and its signals read."""
        own = set(graph.symbols_of(term.signal for term in self.terms))
        return own.union(*(rule.points.symbols for rule in self.rules))

    @cached_property
    def costs(self) -> tuple[float, float, float]:
        """The nominal seconds for a sample: once, for a value at one row, and for its Jacobian."""
        once = value = jacobian = 0.0
        for term in self.terms:
            tensor = term.polynomial.tensor
            if tensor.ndim > 3:
                value, jacobian = (x + term.polynomial.seconds for x in (value, jacobian))
            else:
                once += term.polynomial.seconds
                value += tensor[0].size * (
                    ENTRY / 2 if term.random and not term.is_thin else 2 * FLOP * len(tensor)
                )
        for rule in self.rules:
            products, entries = rule.points.work
            value += 2 * FLOP * (products + sum(w.size for w in rule.tests)) + ENTRY * entries
            derivatives = len(rule.partials) * rule.points.count
            jacobian += derivatives * (0.75 * FLOP * self.size**2 + 4 * ENTRY)
        return once, value, jacobian


def products(matrices: Array, vectors: Array, index: Index = slice(None)) -> Array:
    """Multiply the vectors (..., n, k) of some samples by matrices (all or 1, m, k)."""
    if len(matrices) == 1:
        return lincomb(vectors, matrices[0].T)
    if vectors.ndim > 2:
        return (vectors.swapaxes(0, 1) @ matrices[index].mT).swapaxes(0, 1)
    if isinstance(index, slice) or 4 * len(index) < len(matrices):
        return (matrices[index] @ vectors[:, :, None])[:, :, 0]
    whole = np.zeros((len(matrices), vectors.shape[1]), vectors.dtype)
    whole[index] = vectors  # idle products cost less than a copy of the matrices
    return products(matrices, whole)[index]


class FormValues:
    """A form for a batch, with all that does not change in time worked out.

    Args:
        features: For each of the form's `loads`, factors to take in place of the batch's own.
        unformed: Whether a large term with few features stays a tensor. All samples share that,
            whereas their own matrices would not stay in the cache.

    Attributes:
        matrices: Each term of degree one, with its matrices (n or 1, equations, modes).
        powers: Each term of a higher degree, or that is left `unformed`, with its features.
    """

    def __init__(
        self,
        form: Form,
        batch: Batch,
        features: Iterator[Array] | None = None,
        unformed: bool = False,
    ) -> None:
        self.form = form
        self._loads = [
            (term, term.polynomial.partial(next(features) if features else term.features(batch)))
            for term in form.loads
        ]
        self.matrices, self.powers = [], []
        for term in form.terms:
            if term.polynomial.degree == 1 and not (unformed and term.is_thin):
                self.matrices.append((term, term.polynomial.matrices(term.features(batch))))
            elif term.polynomial.degree:
                theta = term.features(batch)
                self.powers.append((term, np.broadcast_to(theta, (len(batch[0]), theta.shape[1]))))
        self.rules = [(rule, PointValues(rule.points, batch)) for rule in form.rules]

    def add_loads(self, out: Array, rows: Rows, signal: Signal) -> None:
        """Add the terms that hold no slot to out (rows, n, equations)."""
        for term, amplitudes in self._loads:
            shape = amplitudes if term.course is None else term.course[rows, None] * amplitudes
            out += shape if term.signal is graph.ONE else term.factor(signal) * shape

    def add_along(self, out: Array, instants: Instants, rows: Rows, view: View) -> None:
        """Add the whole form along some paths to out (rows, n, equations)."""
        instant = instants.at(rows, view)
        self.add_loads(out, rows, instant.signal)
        for term, matrices in self.matrices:
            out += term.factor(instant.signal) * products(matrices, instant.slot(term.slot))
        for term, theta in self.powers:
            values = [term.value(theta, lam) for lam in instant.slot(term.slot)]
            out += term.factor(instant.signal) * values
        for rule, own in self.rules:
            rule.add_along(out, own, instants, rows, view)
