"""Exact derivatives of the reduced model, by the chain rule from its outputs back to ξ."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._common.arrays import Array, Batch, row_products
from .._samples.terms import Cubature, Feature, Polynomial, input_values
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol

type Term = Polynomial | Cubature


def value_of(term: Term, batch: Batch, lam: Array) -> Array:
    """Return a term's value (n, equations)."""
    if isinstance(term, Polynomial):
        return term.value(term.theta(batch), lam)
    return term.value(term.inputs(batch), lam)


def at_points(
    nodes: list[Node], tables: dict[Symbol, Array], batch: Batch, lam: Array
) -> list[Array]:
    """Some nodes at the points that `tables` describes. Each broadcasts to (n, points)."""
    known = tables | input_values(nodes, tables, batch)
    known |= {s: lam @ tables[s].T for s in graph.symbols_of(nodes, "u")}
    return [np.atleast_2d(f) for f in graph.evaluate(nodes, known.__getitem__)]


@lru_cache(maxsize=64)
def _partials(nodes: tuple[Node, ...], kinds: tuple[str, ...]) -> list[tuple[int, Symbol, Node]]:
    return [
        (i, s, derivative)
        for s in graph.symbols_of(nodes, *kinds)
        for i, derivative in enumerate(graph.derivatives(nodes, s))
        if derivative is not graph.ZERO
    ]


@dataclass
class Gradient:
    """The derivatives of m numbers at n samples. Each method adds those of weights · something.

    Attributes:
        xi: With respect to each input: (n, m, dimension).
    """

    batch: Batch
    xi: list[Array]

    @classmethod
    def zero(cls, batch: Batch, count: int) -> "Gradient":
        """Return the gradient of `count` constants."""
        return cls(batch, [np.zeros((len(xi), count, xi.shape[1])) for xi in batch])

    def add(self, term: Term, lam: Array, weights: Array, by_lam: Array | None = None) -> None:
        """Add a term's derivative, with weights (n, m, equations). `by_lam` takes that in λ."""
        if isinstance(term, Cubature):
            spread = [weights @ tests.T for tests in term.tests]
            self.add_nodes(term.outputs, term.tables, lam, spread, by_lam)
            return
        if by_lam is not None and term.degree:
            by_lam += term.degree * weights @ term.partial(term.theta(self.batch), lam)
        powers = row_products([np.ones((len(lam), 1)), *[lam] * term.degree])
        loads = powers @ term.tensor.reshape(-1, powers.shape[1]).T
        weights = weights @ loads.reshape(len(lam), *term.tensor.shape[:2]).transpose(0, 2, 1)
        if term.mixing is not None:
            weights = weights @ term.mixing.T
        for feature in term.features:
            weights = weights[:, :, self._add_feature(feature, weights) :]

    def add_nodes(
        self,
        nodes: list[Node],
        tables: dict[Symbol, Array],
        lam: Array,
        weights: list[Array],
        by_lam: Array | None = None,
    ) -> None:
        """Add the derivatives of nodes at points, with weights (n, m, points) for each.

        Where there is no derivative, as for a norm at zero, it is taken as zero.
        """
        kinds = (*sorted(graph.INPUT_KINDS), *["u"] * (by_lam is not None))
        partials = _partials(tuple(nodes), kinds)
        values = at_points([node for _, _, node in partials], tables, self.batch, lam)
        sums: dict[Symbol, Array] = {}
        for (i, s, _), derivative in zip(partials, values, strict=True):
            finite = np.where(np.isfinite(derivative), derivative, 0.0)
            sums[s] = sums.get(s, 0.0) + weights[i] * finite[:, None]
        for s, pulled in sums.items():
            target = by_lam if s.kind == "u" else self.xi[s.number]
            target += pulled.sum(2, keepdims=True) if s.kind == "variable" else pulled @ tables[s]

    def _add_feature(self, feature: Feature, weights: Array) -> int:
        """Add a feature's derivative with the first of the weights (n, m, ...); return how many."""
        batch, coefficient, none = self.batch, feature.coefficient, np.empty(0)
        factors = [batch[i] for i in feature.inputs]
        factors += [] if coefficient is None else [coefficient.values(batch)]
        (scalar,) = at_points([feature.scalar], {}, batch, none)
        factors.append(np.broadcast_to(scalar, (len(weights), 1)))
        shape = [factor.shape[1] for factor in factors]
        own = weights[:, :, : np.prod(shape)].reshape(*weights.shape[:2], *shape)

        def without(k: int) -> Array:
            others = [np.ones((len(own), 1)), *factors[:k], *factors[k + 1 :]]
            moved = np.moveaxis(own, 2 + k, 2).reshape(len(own), own.shape[1] * shape[k], -1)
            return (moved @ row_products(others)[:, :, None]).reshape(*own.shape[:2], -1)

        for k, i in enumerate(feature.inputs):
            self.xi[i] += without(k)
        if coefficient is not None:
            pulled = without(len(feature.inputs)) / coefficient.scale
            self.add_nodes([coefficient.node], coefficient.tables, none, [pulled])
        if feature.scalar.symbols:
            self.add_nodes([feature.scalar], {}, none, [without(len(factors) - 1)])
        return int(np.prod(shape))
