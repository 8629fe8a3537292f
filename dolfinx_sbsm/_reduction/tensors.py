"""Project polynomial terms exactly: T[a, k, i, j, ...] = ∫ c φ_a w_k d_i d_j ...."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._analysis.polynomials import Monomial
from .._samples.arrays import Array, row_products, spans
from .._samples.graph import Node, Symbol
from .._samples.terms import Feature
from .tiles import Domain, Tile

_BLOCK_ENTRIES = 2**20


@dataclass(eq=False)
class Group:
    """The (test, monomial, coefficient) of one integral that share a feature and a degree in u.

    Attributes:
        extents: The dimension of each input among the factors.
    """

    domain: Domain
    feature: Feature
    degree: int
    extents: tuple[int, ...]
    monomials: list[tuple[Symbol, Monomial, Node]]

    def shape(self, tests: int, trials: int) -> tuple[int, ...]:
        """That of the tensor."""
        return (math.prod(self.extents), tests) + (trials,) * self.degree

    def affordable(self, tests: int, trials: int) -> bool:
        """Whether the tensor is cheaper than cubature, to build and to use."""
        size = math.prod(self.shape(tests, trials))
        if self.degree <= 1 and len(self.extents) <= 1:
            return True
        work: float = size * self.domain.count * len(self.monomials)
        if self.extents:  # the last input is contracted on its nodes, once
            work /= min(self.extents[-1], 4)
        return size <= 2**20 and work <= 2e11

    def add(self, tile: Tile, out: Array, lower: bool) -> None:
        """Add a tile's part of the tensor, not yet symmetrised.

        With `lower`, test k may skip the trials after k + 1.
        """
        by_last: dict[Any, list[tuple[Array, list[Array]]]] = {}
        for test, monomial, coefficient in self.monomials:
            weights = tile.coefficient(coefficient)
            if weights.any():
                factors = monomial.factors[:-1] if self.extents else monomial.factors
                tables = [
                    np.broadcast_to(t, tile.shape + t.shape[2:]) for t in map(tile.table, factors)
                ]
                last = monomial.factors[-1] if self.extents else None
                by_last.setdefault(last, []).append(
                    (tile.table(test) * weights[:, :, None], tables)
                )
        # The last input's index leads here; those of the others trail the modes'.
        others = math.prod(self.extents[:-1])
        tests, modes = out.shape[1], math.prod(out.shape[2:])
        target = out.reshape(others, -1, tests, modes)
        for last, terms in by_last.items():
            if last is None:
                target[0, 0] += sum(_contract(weighted, tables) for weighted, tables in terms)
                continue
            for span, block in _by_input(tile, last, terms, out.dtype, lower and others == 1):
                block = block.reshape(target.shape[1], span.stop - span.start, -1, others)
                target[:, :, span, : block.shape[2]] += np.moveaxis(block, 3, 0)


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
    tile: Tile, last: Symbol, terms: list[tuple[Array, list[Array]]], dtype: Any, lower: bool
) -> Iterator[tuple[slice, Array]]:
    """Blocks of tests, with the (M, tests × the rest) part of the tensor for each."""
    ones = np.ones((*tile.shape, 1))
    left = np.concatenate([weighted for weighted, _ in terms], axis=1)
    right = np.concatenate([row_products(tables or [ones]) for _, tables in terms], axis=1)
    if last.kind == "process":  # constant in space: sum over the points first
        modes = np.tile(tile.table(last)[0], (len(terms), 1))
        left, right, to_nodes = left.transpose(1, 2, 0), right.transpose(1, 0, 2), None
    else:  # constant in time: sum over the rows, then go back from points to nodes
        modes = tile.field_modes(last.number, rough=dtype == np.float32)
        left, to_nodes = left.transpose(0, 2, 1), tile.chunk.operator(last).T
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
