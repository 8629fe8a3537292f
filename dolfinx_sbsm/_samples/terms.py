"""The two kinds of term in the equations for λ: exact tensors and cubature rules."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, Batch, row_products, spans
from .._symbolic import graph, kernel
from .._symbolic.graph import Node, Symbol
from .jacobians import Jacobians
from .packed import PACKED_FROM, Packing, is_symmetric
from .rates import ENTRY, FLOP

_BLOCK_ENTRIES = 2**18
"""So many values at points stay in the cache between two matrix products."""
_SCALE = Symbol("data", -1)


@dataclass(eq=False)
class Coefficient:
    """A function of the inputs and the data at a few points, over its typical size there.

    Attributes:
        tables: Per symbol, its modes (points, modes) or its values (points,).
    """

    node: Node
    tables: dict[Symbol, Array]
    scale: Array

    def values(self, batch: Batch) -> Array:
        """Return the coefficient's values (n, points)."""
        known = self.tables | input_values([self.node], self.tables, batch) | {_SCALE: self.scale}
        return kernel.evaluate([self.node / graph.symbol(_SCALE)], known.__getitem__)[0]


class Feature(NamedTuple):
    """scalar(random variables) · ξ_a ⊗ ξ_b ⊗ ..., over the listed inputs or a coefficient."""

    scalar: Node
    inputs: tuple[int, ...]
    coefficient: Coefficient | None = None

    def evaluate(self, batch: Batch) -> Array:
        """Return the feature's values: (n, product of the inputs' dimensions)."""
        factors = [batch[i] for i in self.inputs]
        if self.coefficient is not None:
            factors.append(self.coefficient.values(batch))
        if self.scalar is not graph.ONE or not factors:
            (value,) = graph.evaluate([self.scalar], lambda s: batch[s.number])
            factors.append(np.broadcast_to(value, (len(batch[0]), 1)))
        if len(factors) > 1:
            factors[0] = factors[0].astype(np.result_type(factors[0], float), copy=False)
        return row_products(factors)


@dataclass
class Polynomial:
    """Σ_a θ_a(ξ) T[a, k, i, j, ...] λ_i λ_j ..., symmetric in i, j, ....

    Attributes:
        features: θ is their concatenation, less `centre`, times `mixing`.
        tensor: Shape (len(θ), equations, modes, ..., modes).
    """

    features: list[Feature]
    tensor: Array
    centre: Array | None = None
    mixing: Array | None = None

    @property
    def degree(self) -> int:
        """The degree in λ."""
        return self.tensor.ndim - 2

    def theta(self, batch: Batch, known: dict[Feature, Array] | None = None) -> Array:
        """Return the random factors θ (n, features), in the tensor's precision.

        Args:
            known: The values of the features that other terms have needed. It gains this term's.
        """
        known = {} if known is None else known
        known |= {f: f.evaluate(batch) for f in self.features if f not in known}
        columns = [known[feature] for feature in self.features]
        theta = columns[0] if len(columns) == 1 else np.hstack(columns)
        if self.centre is not None and self.centre.any():
            theta = theta - self.centre
        theta = theta if np.iscomplexobj(theta) else theta.astype(self.tensor.dtype, copy=False)
        return theta if self.mixing is None else theta @ self.mixing

    def partial(self, theta: Array, lam: Array | None = None) -> Array:
        """The contraction with θ and all λ but one: (n, equations[, modes])."""
        if self.degree < 2:
            flat = (theta @ self._padded)[:, : math.prod(self.tensor.shape[1:])]
            return flat.reshape(len(theta), *self.tensor.shape[1:])
        assert lam is not None
        left = row_products([theta] + [lam] * (self.degree - 1))
        return (left @ self._matrix).reshape(len(theta), *self.tensor.shape[1:3])

    @cached_property
    def _padded(self) -> Array:
        """The tensor as a matrix. A load fills whole vectors, which BLAS is a fifth faster on."""
        flat = self.tensor.reshape(len(self.tensor), -1)
        return flat if self.degree else np.pad(flat, [(0, 0), (0, -flat.shape[1] % 8)])

    def matrices(self, theta: Array) -> Array:
        """`partial` for a term of degree one, at half the work if it is symmetric."""
        packing, table = self._packed
        return packing.unpack(theta @ table)

    @cached_property
    def _packed(self) -> tuple[Packing, Array]:
        symmetric = len(self.tensor) >= PACKED_FROM and is_symmetric(self.tensor)
        packing = Packing(self.tensor.shape[1:], symmetric)
        return packing, packing.pack(self.tensor)

    def product(self, theta: Array, lam: Array) -> Array:
        """`value` for a term of degree one, without forming a matrix."""
        lam = lam if np.iscomplexobj(lam) else lam.astype(self.tensor.dtype, copy=False)
        pushed = lam @ self.tensor.reshape(-1, lam.shape[1]).T
        return (theta[:, None] @ pushed.reshape(*theta.shape, -1))[:, 0]

    def value(self, theta: Array, lam: Array) -> Array:
        """Return the term's value (n, equations)."""
        partial = self.partial(theta, lam)
        return partial if self.degree == 0 else (partial @ lam[:, :, None])[:, :, 0]

    @cached_property
    def _matrix(self) -> Array:
        equations, modes = self.tensor.shape[1:3]
        return np.moveaxis(self.tensor, 1, -2).reshape(-1, equations * modes)

    @property
    def seconds(self) -> float:
        """The nominal cost of one sample."""
        products = self.tensor.size + (0 if self.mixing is None else self.mixing.size)
        return products * FLOP * self.tensor.itemsize / 4 + 8 * ENTRY * len(self.tensor)

    def leading(self, size: int) -> Polynomial:
        """The term on the first modes. Above degree one, d_0 comes before them."""
        modes = [slice(size + (self.degree > 1))] * self.degree
        return replace(self, tensor=self.tensor[:, :size, *modes].copy())

    def rotated(self, tests: Array, trials: Array) -> Polynomial:
        """The term in other test and trial functions, given as combinations of its own."""
        shape = (len(self.tensor), tests.shape[1]) + (trials.shape[1],) * self.degree
        tensor = np.empty(shape, self.tensor.dtype)
        for span in spans(len(tensor), 2**20 // max(1, self.tensor[0].size)):
            block = self.tensor[span]
            for change in [tests] + [trials] * self.degree:
                block = np.tensordot(block, change.astype(block.dtype), (1, 0))
            tensor[span] = block
        return replace(self, tensor=tensor)


@dataclass
class Cubature:
    """Σ_q Σ_c f_c(u, inputs, data at point q) tests[c][q, k] - shift[k].

    Attributes:
        outputs: The f_c.
        tests: Per output, the weighted test functions at the points: (points, equations).
        tables: Per symbol, its modes (points, modes) or its values (points,).
        shift: Shape (equations,).
        single: Form the Jacobian in single precision. The value has the precision of the tests.
    """

    outputs: list[Node]
    tests: list[Array]
    tables: dict[Symbol, Array]
    shift: Array
    single: bool = False

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.tests[0])

    @cached_property
    def partials(self) -> dict[Node, list[tuple[int, Symbol]]]:
        """Each distinct d f_c / d s, and the (c, s) that share it."""
        shared: dict[Node, list[tuple[int, Symbol]]] = {}
        for c, s, derivative in graph.partials(self.outputs):  # equal graphs are one object
            shared.setdefault(derivative, []).append((c, s))
        return shared

    @cached_property
    def linear(self) -> bool:
        """Whether the term is affine in λ. A switch in u has no derivative, yet makes it not so."""
        switches = [n for n in graph.ordered(self.outputs) if n.op in graph.STEPS]
        return not graph.symbols_of([*self.partials, *switches], "u")

    def inputs(self, batch: Batch) -> dict[Symbol, Array]:
        """The random inputs at the points: (n, points) or (n, 1) each."""
        values = input_values(self.outputs, self.tables, batch)
        return {
            s: np.asarray(v, float if s.kind == "variable" else self.tests[0].dtype)
            for s, v in values.items()
        }

    def in_precision(self, dtype: type) -> Cubature:
        """Return the rule with its tests and its modes in another precision."""
        tables = {s: t.astype(dtype) if t.ndim > 1 else t for s, t in self.tables.items()}
        return replace(self, tests=[w.astype(dtype) for w in self.tests], tables=tables)

    def pointwise(self, nodes: list[Node], inputs: dict[Symbol, Array], lam: Array) -> list[Array]:
        """Some nodes at the points: (n, points) each."""
        dtype = self.tests[0].dtype
        lam = lam.astype(dtype) if dtype == np.float32 else lam
        used = lam.shape[1] if lam[:, 1:].any() else 1  # Newton's method starts at d_0

        def values(s: Symbol) -> Array:
            if s.kind == "u":
                table = self.tables[s]
                return lam @ table.T if used > 1 else lam[:, :1] * table[:, 0]
            return inputs[s] if s in inputs else self.tables[s]

        shape = (len(lam), self.size)
        return [np.broadcast_to(f, shape) for f in kernel.evaluate(nodes, values, dtype)]

    def value(self, inputs: dict[Symbol, Array], lam: Array) -> Array:
        """Return the term's value (n, equations)."""
        result = np.empty((len(lam), len(self.shift)))
        for span, own in self._rows(inputs, len(lam)):
            result[span] = self._integral(self.pointwise(self.outputs, own, lam[span]))
        return result

    def linearize(
        self, inputs: dict[Symbol, Array], lam: Array, first: int = 0
    ) -> tuple[Array, Array]:
        """The value, and its Jacobian in λ from the `first` on: (n, equations, modes - first)."""
        count, result = len(self.outputs), np.empty((len(lam), len(self.shift)))
        partials: Array = np.empty((len(lam), len(self.partials), self.size), self._precision)
        for span, own in self._rows(inputs, len(lam)):
            values = self.pointwise(self.outputs + list(self.partials), own, lam[span])
            result[span] = self._integral(values[:count])
            for i, derivative in enumerate(values[count:]):
                partials[span, i] = derivative
        if not self.partials:
            return result, np.zeros((len(lam), len(self.shift), lam.shape[1] - first))
        if first not in self._jacobians:
            tables = {s: table[:, first:] for s, table in self.tables.items() if s.kind == "u"}
            uses = [[(c, tables[s]) for c, s in own] for own in self.partials.values()]
            self._jacobians[first] = Jacobians(self.tests, uses, self._precision)
        return result, self._jacobians[first](partials)

    @property
    def _precision(self) -> type:
        return np.float32 if self.single else np.float64

    @cached_property
    def _jacobians(self) -> dict[int, Jacobians]:
        return {}

    def _rows(
        self, inputs: dict[Symbol, Array], count: int
    ) -> Iterator[tuple[slice, dict[Symbol, Array]]]:
        width = self.size * (len(self.tables) + len(self.outputs))
        for span in spans(count, max(64, _BLOCK_ENTRIES // max(1, width))):
            yield span, {s: values[span] for s, values in inputs.items()}

    def _integral(self, values: list[Array]) -> Array:
        pairs = zip(values, self.tests, strict=True)
        return sum((f.astype(w.dtype, copy=False) @ w for f, w in pairs), -self.shift)

    @cached_property
    def costs(self) -> tuple[float, float, float]:
        """The nominal seconds for one sample's inputs, its value, and its Jacobian."""
        modes, nodes = len(self.shift), len(graph.ordered(self.outputs))
        unknowns = len(graph.symbols_of(self.outputs, "u"))
        fields = sum(t[0].size for s, t in self.tables.items() if s.kind in graph.INPUT_KINDS)
        value = 2 * FLOP * modes * (unknowns + len(self.outputs))
        value = (value + 2 * ENTRY * len(self.tables)) * self.tests[0].itemsize / 8
        value += ENTRY * nodes / 16
        jacobian = len(self.partials) * (1.5 * FLOP * modes**2 / (1 + self.single) + ENTRY)
        jacobian += ENTRY * len(graph.ordered(self.partials)) / 16
        return self.size * 2 * FLOP * fields, self.size * value, self.size * jacobian

    @property
    def seconds(self) -> float:
        """The nominal cost of one sample's value and Jacobian."""
        return sum(self.costs)

    def leading(self, size: int) -> Cubature:
        """The term on d_0 and the first modes."""
        tables = {
            s: t[:, : size + 1].copy() if s.kind == "u" else t for s, t in self.tables.items()
        }
        tests = [w[:, :size].copy() for w in self.tests]
        return replace(self, tests=tests, tables=tables, shift=self.shift[:size])

    def rotated(self, tests: Array, trials: Array) -> Cubature:
        """The term in other test and trial functions, given as combinations of its own."""
        tables = {
            s: (t @ trials).astype(t.dtype) if s.kind == "u" else t for s, t in self.tables.items()
        }
        rotated = [(w @ tests).astype(w.dtype) for w in self.tests]
        return replace(self, tests=rotated, tables=tables, shift=self.shift @ tests)


def input_values(
    nodes: list[Node], tables: dict[Symbol, Array], batch: Batch
) -> dict[Symbol, Array]:
    """The random inputs under some nodes, at the points that `tables` describes."""
    return {
        s: batch[s.number] if s.kind == "variable" else _at_points(tables[s], batch[s.number])
        for s in graph.symbols_of(nodes, *graph.INPUT_KINDS)
    }


def _at_points(modes: Array, xi: Array) -> Array:
    return (xi.astype(modes.dtype, copy=False) if np.isrealobj(xi) else xi) @ modes.T
