"""Terms that are linear in u, with a coefficient such as exp(g) that is no polynomial.

The coefficient's change from the reference is interpolated from its values at a few points,
κ(x) - κ_0(x) ≈ Σ_p φ_p(x) (κ - κ_0)(x_p). It then acts like a field with the modes φ_p, and its
term is an exact tensor. Unlike cubature, this needs no fit to the modes or the time points.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._analysis.polynomials import Monomial, split
from .._common.parallel import on_root, poll, total
from .._samples import graph
from .._samples.arrays import Array, Batch, join, select
from .._samples.graph import ONE, ZERO, Node, Symbol
from .._samples.terms import Coefficient
from .tiles import Domain, by_tile, extract_tables

type Terms = dict[tuple[Node, Node, int], list[tuple[Symbol, Monomial, Node]]]
"""The (test, monomial, known factor) for each coefficient, random scalar and degree in u."""

COEFFICIENT = Symbol("coefficient")
STATES = (512, 2048)
"""Samples to fit to: few are tried first, as the work grows with their square."""
_STATES_PER_POINT = 2.5
"""With fewer, the fit follows its samples' noise."""
_CANDIDATES_PER_STATE = 1.5
_HELD_OUT = 64
_WORST_POINT = 0.3
"""The largest relative error at any point, which keeps a positive coefficient positive."""
_MOST_COEFFICIENTS = 4
_MOST_ENTRIES = 2**27
"""Of the shape functions on one rank."""


def linear_terms(rest: Mapping[Symbol, Node]) -> Terms | None:
    """Σ known(x, t) scalar(ξ) coefficient(x, ξ) [u], or None if that is not their kind."""
    atoms: list[Node] = []

    def stand_in(node: Node) -> Node:
        atoms.append(node)
        return graph.symbol(Symbol(COEFFICIENT.kind, len(atoms) - 1))

    def is_atom(node: Node) -> bool:
        spatial = node.kinds & {"field", "data"} and node.kinds & graph.INPUT_KINDS
        return bool(spatial) and node.kinds <= {"field", "data", "variable"}

    def visit(node: Node, args: list[Node]) -> Node:
        last = node.args[-1] if args else node
        if node.op == "divide" and is_atom(last):
            return args[0] * stand_in(ONE / last)
        plain = node.op in ("symbol", "add", "multiply", "divide") or (
            node.op == "where" and node.args[0].kinds <= {"data", "time"}
        )
        if is_atom(node) and not plain:
            return stand_in(node)
        return graph.apply(node.op, *args) if args else node

    terms: Terms = {}
    for test, parts in zip(rest, split(graph.fold(list(rest.values()), visit)), strict=True):
        if parts.rest is not ZERO:
            return None
        for monomial, known in parts.terms.items():
            own, others = monomial.factors[: monomial.degree], monomial.factors[monomial.degree :]
            if monomial.degree > 1 or any(s.kind in ("process", "history") for s in others):
                return None
            nodes = (
                atoms[s.number] if s.kind == COEFFICIENT.kind else graph.symbol(s) for s in others
            )
            key = (math.prod(nodes, start=ONE), monomial.scalar, monomial.degree)
            factors = (*own, COEFFICIENT) if others else own
            terms.setdefault(key, []).append((test, Monomial(monomial.scalar, factors), known))
    return terms if len({key[0] for key in terms} - {ONE}) <= _MOST_COEFFICIENTS else None


@dataclass
class Interpolation:
    """A coefficient's points, and their shape functions at this rank's points of a domain.

    Attributes:
        rest: What the shapes leave of the reference's coefficient: (points, 1).
    """

    coefficient: Coefficient
    shapes: Array
    rest: Array


def interpolate(
    domain: Domain, node: Node, reference: Batch, pilot: Batch, tolerance: float
) -> Interpolation | None:
    """Fit to the pilot samples, or give None if no few points will do. Collective.

    Args:
        tolerance: The root-mean-square error, relative to the coefficient's fluctuation.
    """
    domain = replace(domain, rows=domain.rows[:1])
    comm, none = domain.points.mesh.comm, np.zeros((len(domain.points.forms.rows), 0, 0))
    own = sum(tile.shape[0] for tile in domain.tiles(none, none))
    count = len(pilot[0]) - _HELD_OUT
    if count < _HELD_OUT or not domain.count:
        return None
    share = min(1.0, _CANDIDATES_PER_STATE * max(count, 2 * STATES[0]) / domain.count)
    flat = np.sort(np.random.default_rng(0).permutation(own)[: math.ceil(share * own)])
    chosen, symbols = by_tile(domain, none, none, 0, flat), graph.symbols_of([node])
    tables = extract_tables(domain, none, none, 0, chosen, symbols)[0]
    batch = join([reference, pilot])
    found = on_root(comm, lambda: _points(node, tables, batch, count, tolerance))
    if found is None or domain.count * len(found[0].scale) > _MOST_ENTRIES * comm.size:
        return None

    coefficient, inverse = found
    theta = coefficient.values(batch)
    checks, rest = (theta[1 + count :] - theta[0]).T, np.empty((own, 1))
    single = np.float32 if tolerance > 1e-3 else np.float64
    shapes, sums = np.empty((own, len(coefficient.scale)), single), np.zeros(3)
    inverse = inverse.astype(single)
    for tile in domain.tiles(none, none, len(batch[0])):
        values = tile.values([node], batch, np.empty((len(batch[0]), 0)))[0][:, 0]
        change, sizes = values[:, 1:] - values[:, :1], _sizes(values.T).T[:, 1 + count :]
        with np.errstate(all="ignore"):
            shapes[tile.span] = change[:, :count].astype(single) @ inverse
            rest[tile.span] = values[:, :1] - shapes[tile.span] @ theta[:1].T
            misfit = (shapes[tile.span] @ checks - change[:, count:]) / sizes
            bad = np.count_nonzero(~(np.abs(misfit) < _WORST_POINT))
            sums += [np.sum(misfit**2), np.sum((change[:, count:] / sizes) ** 2), bad]
    poll(comm)
    error, fluctuation, bad = total(comm, sums)
    good = not bad and error <= (2 * tolerance) ** 2 * fluctuation
    return Interpolation(coefficient, shapes, rest) if good else None


def _sizes(values: Array) -> Array:
    """What errors are relative to: each value (samples, points) where they keep their sign."""
    definite = (values.min(axis=0) > 0) | (values.max(axis=0) < 0)
    if definite.all():
        return np.abs(values)
    largest = np.abs(values).max(axis=0)
    return np.where(definite, np.abs(values), np.where(largest > 0, largest, 1.0))


def _points(
    node: Node, tables: dict[Symbol, Array], batch: Batch, count: int, tolerance: float
) -> tuple[Coefficient, Array] | None:
    """The points, by pivoted Cholesky, and the map (states, points) that gives shape functions."""
    values = Coefficient(node, tables, np.ones(1)).values(select(batch, slice(1 + count)))
    if not np.isfinite(values).all():
        return None
    scale = np.sqrt(np.mean(_sizes(values) ** 2, axis=0))
    change = (values[1:] - values[0]) / scale
    gram = change.T @ change
    fluctuation = np.trace(gram)
    least = max(0.1 * tolerance**2, 1e-14) * fluctuation / len(gram)
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=least, overwrite_a=True)
    left = fluctuation - np.cumsum(np.sum(np.triu(factor[:rank]) ** 2, axis=1))
    # A fit with p points to n samples is n / (n - p) times as far off at other samples.
    inflation = count / np.maximum(count - np.arange(1, rank + 1), 1)
    enough = np.flatnonzero(left * inflation**2 <= tolerance**2 * fluctuation)
    if not len(enough) or _STATES_PER_POINT * (enough[0] + 1) > count:
        return None
    points = pivots[: enough[0] + 1] - 1
    upper = np.triu(factor[: len(points), : len(points)])
    inverse = scipy.linalg.cho_solve((upper, False), change[:, points].T).T
    return Coefficient(node, {s: t[points] for s, t in tables.items()}, scale[points]), inverse
