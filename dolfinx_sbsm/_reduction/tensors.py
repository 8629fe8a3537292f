"""Project polynomial terms exactly: T[a, k, i, j, ...] = ∫ c φ_a w_k d_i d_j ...."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._analysis.polynomials import Monomial
from .._common.arrays import Array, row_products, spans
from .._samples.rates import ENTRY, FLOP
from .._samples.terms import Feature
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .tiles import SpaceTimePoints, Tile

_BLOCK_ENTRIES, _CACHED_ENTRIES = 2**20, 2**15
_MOST_ENTRIES, _MOST_WORK = 2**20, 2e11
"""Beyond these entries or operations, a tensor of a higher degree costs more than cubature."""
_SPARSE, _THIN = 30, 8
"""A product in a sparse matrix, and in a stack of thin ones, takes as long as so many dense."""
_NEIGHBOURS, _OVERHEAD = 4, 1.3
"""A row of a matrix has about this × a cell's dofs, and assembling it adds this factor."""


class _InputModes(NamedTuple):
    """An input's modes at rows in time, at points, or at the nodes that `to_nodes` leads to."""

    values: Array
    to_nodes: scipy.sparse.csc_matrix | None
    in_time: bool


@dataclass(eq=False)
class PolynomialTerm:
    """The monomials of one integral that share their random factor and their degree in u.

    Attributes:
        extents: The dimension of each input among the factors.
        shapes: Where the last factor is an interpolated coefficient, its shape functions at this
            rank's points.
        combinations: Of the last input's modes, to take in their place: (its dimension, extent).
    """

    domain: SpaceTimePoints
    feature: Feature
    degree: int
    extents: tuple[int, ...]
    monomials: list[tuple[Symbol, Monomial, Node]]
    shapes: Array | None = None
    combinations: Array | None = None

    def combined(self, combinations: Array) -> "PolynomialTerm":
        """Return the term for some combinations (extent, k) of its one input's modes."""
        other = replace(self, extents=combinations.shape[1:])
        if self.shapes is None:
            return replace(other, combinations=combinations)
        return replace(other, shapes=self.shapes @ combinations.astype(self.shapes.dtype))

    def shape(self, tests: int, trials: int) -> tuple[int, ...]:
        """Return the shape of the term's tensor."""
        return (math.prod(self.extents), tests) + (trials,) * self.degree

    def affordable(self, tests: int, trials: int) -> bool:
        """Whether the tensor is cheaper than cubature, to build and to use."""
        size = math.prod(self.shape(tests, trials))
        if self.degree <= 1 and len(self.extents) <= 1:
            return True
        work: float = size * self.domain.count * len(self.monomials)
        if self.extents:  # the last input is contracted on its nodes, once
            work /= min(self.extents[-1], 4)
        return size <= _MOST_ENTRIES and work <= _MOST_WORK

    def seconds(self, tests: int, trials: int) -> float:
        """The nominal cost of the tensor."""
        features, *modes = self.shape(tests, trials)
        count, terms = self.domain.count, len({m.factors for _, m, _ in self.monomials})
        products = (count * terms + count / len(self.domain.rows) * features / 4) * math.prod(modes)
        return 2 * FLOP * products + 6 * ENTRY * count * terms * trials

    def add(self, tile: Tile, out: Array, lower: bool) -> None:
        """Add a tile's part of the tensor, not yet symmetrised.

        With `lower`, test k may skip the trials after k + 1.
        """
        step = self.step(tile)
        known = graph.evaluate([node for _, _, node in self.monomials], tile.table)
        if self._assembles(tile, out.shape, step * (1 + lower)):
            self._add_assembled(tile, out, known)
            return
        weights = tile.weights if step == 1 else np.ones((1, 1))
        lefts: dict[tuple[Symbol, ...], Array] = {}
        for (test, monomial, _), values in zip(self.monomials, known, strict=True):
            factor = values * weights
            if factor.any():
                left = tile.table(test, step) * factor[:, :, None]
                other = lefts.get(monomial.factors)
                lefts[monomial.factors] = left if other is None else np.add(other, left, out=left)
        by_last: dict[Symbol | None, list[tuple[Array, list[Array]]]] = {}
        for factors, left in lefts.items():
            tables = [tile.table(s, step) for s in (factors[:-1] if self.extents else factors)]
            tables = [np.broadcast_to(t, left.shape[:2] + t.shape[2:]) for t in tables]
            by_last.setdefault(factors[-1] if self.extents else None, []).append((left, tables))
        # The last input's index leads here; those of the others trail the modes'.
        others = math.prod(self.extents[:-1])
        tests, modes = out.shape[1], math.prod(out.shape[2:])
        target = out.reshape(others, -1, tests, modes)
        for last, terms in by_last.items():
            if last is None:
                target[0, 0] += sum(_contract(weighted, tables) for weighted, tables in terms)
                continue
            last_modes = self._modes(tile, last, step, out.dtype == np.float32)
            for span, block in _by_input(last_modes, terms, out.dtype, lower and others == 1):
                block = block.reshape(target.shape[1], span.stop - span.start, -1, others)
                target[:, :, span, : block.shape[2]] += np.moveaxis(block, 3, 0)

    def _assembles(self, tile: Tile, shape: tuple[int, ...], saving: int) -> bool:
        """Whether a tile has so few dofs for its points that sparse matrices are cheaper."""
        if self.shapes is None or self.degree != 1 or not tile.steady:
            return False
        blocks = [tile.by_cell(s) for test, m, _ in self.monomials for s in (test, m.factors[0])]
        if any(block is None or not block[1].size for block in blocks):
            return False
        columns = [block[1] for block in blocks if block]
        dofs, (cells, local) = len(np.unique(np.hstack(columns[::2]))), columns[0].shape
        points, terms = tile.shape[0], len({m.factors for _, m, _ in self.monomials})
        kinds = len({(a[0].tobytes(), b[0].tobytes()) for a, b in itertools.batched(columns, 2)})
        pushed = dofs * (_NEIGHBOURS * local * math.sqrt(kinds) + shape[1]) * shape[2]
        entries = kinds * local**2 * (points * shape[0] + cells * (shape[0] + 100) * _SPARSE)
        direct = points * shape[1] * shape[2] * (shape[0] + _THIN * terms)
        return saving * (_OVERHEAD * pushed * shape[0] + entries) < direct

    def _add_assembled(self, tile: Tile, out: Array, known: list[Array]) -> None:
        """Assemble a sparse matrix A_p for each shape function, and add wᵀ A_p d."""
        assert self.shapes is not None
        trials, tests = tile.trials[0], tile.tests[0]
        products: dict[bytes, tuple[Array, Array]] = {}
        for (test, m, _), values in zip(self.monomials, known, strict=True):
            (left, rows), (right, columns) = filter(None, map(tile.by_cell, (test, m.factors[0])))
            weighted = left * (values * tile.weights).reshape(len(left), -1, 1)
            places = rows[:, :, None].astype(np.int64) * len(trials) + columns[:, None]
            own = row_products([weighted, right])
            key = places.tobytes()
            products[key] = places, own + products[key][1] if key in products else own
        places = np.hstack([own.reshape(len(own), -1) for own, _ in products.values()])
        shapes = self.shapes[tile.span].reshape(len(places), -1, len(out))
        local = np.concatenate([own for _, own in products.values()], axis=2)
        pairs, pair = np.unique(places, return_inverse=True)
        ones = np.ones(pair.size), pair.ravel(), np.arange(pair.size + 1)
        summed = scipy.sparse.csc_matrix(ones) @ (local.mT @ shapes.astype(float)).reshape(
            pair.size, -1
        )
        # Each row of the matrices is padded to one width, so that all multiply as a stack.
        dofs, first, row = np.unique(pairs // len(trials), return_index=True, return_inverse=True)
        slot = np.arange(len(pairs)) - first[row]
        where = np.zeros((len(dofs), slot.max() + 1), dtype=int)
        where[row, slot] = pairs % len(trials)
        stack = np.zeros((*where.shape, len(out)))
        stack[row, slot], trials = summed, trials[where]
        tests, size = _normalized(tests[dofs]) if out.dtype == np.float32 else (tests[dofs], 1.0)
        # Rounded matrices would strain a rigid motion, so only the forces are in single precision.
        scale = np.abs(summed).max() * np.abs(trials).max() or 1.0
        stack /= scale
        for span in spans(len(out), max(1, 2 * _BLOCK_ENTRIES // (len(dofs) * out.shape[2]))):
            pushed = np.empty((len(dofs), span.stop - span.start, out.shape[2]), out.dtype)
            for some in spans(len(dofs), _CACHED_ENTRIES // pushed[0].size):
                pushed[some] = stack[some, :, span].mT @ trials[some]
            block = (tests.T @ pushed.reshape(len(dofs), -1)).reshape(-1, *pushed.shape[1:])
            out[span] += block.transpose(1, 0, 2) * np.float64(size * scale)

    def step(self, tile: Tile) -> int:
        """How many points in a row differ in the interpolated coefficient alone."""
        if self.shapes is None or any("data" in node.kinds for _, _, node in self.monomials):
            return 1
        symbols = {s for test, m, _ in self.monomials for s in (test, *m.factors[:-1])}
        return min(map(tile.repeats, symbols))

    def _modes(self, tile: Tile, last: Symbol, step: int, rough: bool) -> _InputModes:
        if self.shapes is not None:
            modes = self.shapes[tile.span]
            if step > 1:
                weights = tile.weights.reshape(-1, 1, step)
                modes = (weights @ modes.reshape(len(weights), step, -1))[:, 0]
            return _InputModes(modes, None, False)
        in_time = last.kind == "process"
        operator, modes = (None, tile.table(last)[0]) if in_time else tile.field(last, rough)
        if self.combinations is not None:
            modes = modes @ self.combinations.astype(modes.dtype)
        return _InputModes(modes, None if operator is None else operator.T, in_time)


def _flat(table: Array) -> Array:
    return table.reshape(-1, table.shape[2])


def _contract(weighted: Array, tables: list[Array]) -> Array:
    """Σ over points and rows of weighted ⊗ tables[0] ⊗ ...: (tests, the rest)."""
    factors = [_flat(weighted), *map(_flat, tables)]
    if len(factors) == 1:
        return factors[0].sum(axis=0)[:, None]
    half = (len(factors) + 1) // 2
    width = math.prod(f.shape[1] for f in factors[:half])
    result = sum(
        row_products([f[span] for f in factors[:half]]).T
        @ row_products([f[span] for f in factors[half:]])
        for span in spans(len(factors[0]), max(256, 2**18 // width))
    )
    return np.reshape(result, (factors[0].shape[1], -1))


def _by_input(
    last: _InputModes, terms: list[tuple[Array, list[Array]]], dtype: np.dtype, lower: bool
) -> Iterator[tuple[slice, Array]]:
    """Blocks of tests, with the (M, tests × the rest) part of the tensor for each."""
    ones, (modes, to_nodes, _) = np.ones((*terms[0][0].shape[:2], 1)), last
    left = np.concatenate([weighted for weighted, _ in terms], axis=1)
    right = np.concatenate([row_products(tables or [ones]) for _, tables in terms], axis=1)
    if last.in_time:  # constant in space: sum over the points first
        modes = np.tile(modes, (len(terms), 1))
        left, right = left.transpose(1, 2, 0), right.transpose(1, 0, 2)
    else:  # constant in time: sum over the rows, then go back from points to nodes
        left = left.transpose(0, 2, 1)
    scale = 1.0
    if dtype == np.float32:  # the factors may be out of its range, though their product is not
        (left, a), (right, b), (modes, c) = map(_normalized, (left, right, modes))
        scale, to_nodes = a * b * c, None if to_nodes is None else to_nodes.astype(dtype)
    size = _BLOCK_ENTRIES // (len(left) * right.shape[2])
    for span in spans(left.shape[1], min(max(size, 4), 6) if lower else size):
        pairs = (left[:, span] @ right[:, :, : span.stop + 1 if lower else None]).reshape(
            len(left), -1
        )
        block = modes.T @ (pairs if to_nodes is None else to_nodes @ pairs)
        yield span, block if scale == 1 else block * np.float64(scale)


def _normalized(values: Array) -> tuple[Array, float]:
    scale = float(max(values.max(), -values.min())) or 1.0
    if 1e-6 < scale < 1e6:
        return values.astype(np.float32, copy=False), 1.0
    return (values / scale).astype(np.float32), scale


def mirror(tensor: Array) -> None:
    """Complete a tensor (features, r, 1 + r) of a symmetric form from its lower triangle."""
    for k in range(tensor.shape[1]):
        tensor[:, k, k + 2 :] = tensor[:, k + 1 :, k + 1]


def symmetrized(tensor: Array) -> Array:
    """The mean over the orders of the modes' indices."""
    if tensor.ndim < 4:
        return tensor
    orders = list(itertools.permutations(range(2, tensor.ndim)))
    return sum((tensor.transpose(0, 1, *order) for order in orders[1:]), tensor) / len(orders)
