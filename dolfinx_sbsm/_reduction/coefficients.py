"""Terms that are linear in u, with a coefficient such as exp(g) that is no polynomial.

The coefficient's change from the reference is interpolated from its values at a few points,
κ(x) - κ_0(x) ≈ Σ_p φ_p(x) (κ - κ_0)(x_p). It then acts like a field with the modes φ_p, and its
term is an exact tensor. Unlike cubature, this needs no fit to the modes or the time points.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from .._analysis.polynomials import Monomial, split
from .._common.arrays import Array, Batch, join, select
from .._common.parallel import allreduce, on_root, poll
from .._samples.terms import Coefficient
from .._symbolic import graph
from .._symbolic.graph import ONE, ZERO, Node, Symbol
from .tiles import SpaceTimePoints, Tile, by_tile, extract_tables

type Terms = dict[tuple[Node, Node, int], list[tuple[Symbol, Monomial, Node]]]
"""The (test, monomial, known factor) for each coefficient, random scalar and degree in u."""

COEFFICIENT = Symbol("coefficient")
_STATES = (512, 2048)
"""Samples to fit to, first and at most. The work grows with their cube, so few are tried first."""
_STATES_PER_POINT = (2.5, 4.0)
"""Samples per interpolation point: the fewest that avoid overfitting, and a second try's aim."""
_FEWEST_CANDIDATES, _CANDIDATES = 768, 1536
"""The points to choose from are as many as the samples, within these bounds."""
_STEEPENING = 1.2
"""The error falls this much faster beyond the points that were tried than within them."""
_HELD_OUT, _HELD_OUT_ERROR = 64, 2.0
"""The samples that check a fit, and the multiple of the tolerance that they may show."""
_WORST_POINT = 0.3
"""The largest relative error at any point, which keeps a positive coefficient positive."""
_SINGLE_TOLERANCE = 3e-4
"""Above this tolerance, the shape functions are in single precision."""
_MOST_COEFFICIENTS = 4
_MOST_ENTRIES = 2**27
"""The most numbers in the shape functions on one rank."""


def linear_terms(rest: Mapping[Symbol, Node]) -> Terms | None:
    """Write a remainder as Σ known(x, t) scalar(ξ) coefficient(x, ξ) [u], or return None."""
    atoms: list[Node] = []

    def placeholder(node: Node) -> Node:
        atoms.append(node)
        return graph.symbol(Symbol(COEFFICIENT.kind, len(atoms) - 1))

    def is_atom(node: Node) -> bool:
        spatial = node.kinds & {"field", "data"} and node.kinds & graph.INPUT_KINDS
        return bool(spatial) and node.kinds <= {"field", "data", "variable"}

    def visit(node: Node, args: list[Node]) -> Node:
        last = node.args[-1] if args else node
        if node.op == "divide" and is_atom(last):
            return args[0] * placeholder(ONE / last)
        plain = node.op in ("symbol", "add", "multiply", "divide") or (
            node.op == "where" and node.args[0].kinds <= {"data", "time"}
        )
        if is_atom(node) and not plain:
            return placeholder(node)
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
    reference: Batch,
    pilot: Callable[[int], Batch],
    tolerance: float,
    domain: SpaceTimePoints,
    node: Node,
) -> Interpolation | None:
    """Fit to some pilot samples, or give None if no few points will do. Collective.

    Args:
        pilot: Gives so many samples, or all that there are.
        tolerance: The root-mean-square error, relative to the coefficient's fluctuation.
    """
    domain = replace(domain, rows=domain.rows[:1])
    comm, none = domain.points.mesh.comm, np.zeros((len(domain.points.forms.rows), 0, 0))
    if not domain.count:
        return None
    own = sum(tile.shape[0] for tile in domain.tiles(none, none))
    share = min(1.0, _CANDIDATES / domain.count)
    flat = np.sort(np.random.default_rng(0).permutation(own)[: math.ceil(share * own)])
    chosen, symbols = by_tile(domain, none, none, 0, flat), graph.symbols_of([node])
    tables = extract_tables(domain, none, none, 0, chosen, symbols)[0]
    wanted, count, candidates = _STATES[0], 0, allreduce(comm, len(flat)).item()
    while wanted <= _STATES[1]:
        batch, before = join([reference, pilot(wanted)]), count
        if (count := len(batch[0]) - 1 - _HELD_OUT) < max(_HELD_OUT, before + 1):
            return None
        some = np.random.default_rng(0).permutation(candidates)[: max(_FEWEST_CANDIDATES, wanted)]
        among = {s: table[some] for s, table in tables.items()}
        needed, found = on_root(comm, partial(_points, node, among, batch, count, tolerance))
        if domain.count * needed > _MOST_ENTRIES * comm.size:
            return None
        if found:
            fit, error = _shapes(domain, own, *found, batch, tolerance)
            if error <= _HELD_OUT_ERROR * tolerance:
                return fit
            if not np.isfinite(error):  # more states would choose no more points
                return None
        if _STATES_PER_POINT[0] * needed > _STATES[1] or wanted == _STATES[1]:
            return None
        wanted = int(np.clip(_STATES_PER_POINT[1] * needed, 1.8 * wanted, _STATES[1]))
    return None


def _shapes(
    domain: SpaceTimePoints,
    own: int,
    coefficient: Coefficient,
    inverse: Array,
    batch: Batch,
    tolerance: float,
) -> tuple[Interpolation, float]:
    """The shape functions at this rank's points, and their error at the held-out samples.

    That is infinite if any one point is far off.
    """
    comm, none = domain.points.mesh.comm, np.zeros((len(domain.points.forms.rows), 0, 0))
    node, count = coefficient.node, len(inverse)
    theta = coefficient.values(batch)
    single = np.float32 if tolerance > _SINGLE_TOLERANCE else np.float64
    checks, inverse = (theta[1 + count :] - theta[0]).T, inverse.astype(single)
    shapes, rest, sums = np.empty((own, theta.shape[1]), single), np.empty((own, 1)), np.zeros(3)

    def on(tiles: Iterator[Tile]) -> list[tuple[slice, Array, Array, Array]]:
        found = []
        for tile in tiles:
            values = tile.values([node], batch, np.empty((len(batch[0]), 0)))[0][:, 0]
            first, held = values[:, :1], values[:, 1 + count :]
            change = np.empty((len(values), count), single)
            with np.errstate(all="ignore"):
                np.subtract(values[:, 1 : 1 + count], first, out=change, casting="same_kind")
                here, sizes = np.matmul(change, inverse, out=shapes[tile.span]), _sizes(held)
                change = (held - first) / sizes
                misfit = here @ checks / sizes - change
                bad = np.count_nonzero(~(np.abs(misfit) < _WORST_POINT))
                squares = np.array([np.sum(misfit**2), np.sum(change**2), bad])
                found.append((tile.span, here, first - here @ theta[:1].T, squares))
            if bad:
                break
        return found

    for span, *found, squares in itertools.chain(*domain.shared(on, none, none, len(batch[0]))):
        (shapes[span], rest[span]), sums = found, sums + squares
    poll(comm)
    error, fluctuation, bad = allreduce(comm, sums)
    error = np.inf if bad else np.sqrt(error / (fluctuation or 1.0))
    return Interpolation(coefficient, shapes, rest), float(error)


def _sizes(values: Array) -> Array:
    """What errors in values (points, n) are relative to: each, where all have one sign."""
    if values.min() > 0:
        return values
    low, high, own = values.min(axis=1)[:, None], values.max(axis=1)[:, None], np.abs(values)
    definite, largest = (low > 0) | (high < 0), np.maximum(-low, high)
    return np.where(definite, own, np.where(largest > 0, largest, 1.0))


def _points(
    node: Node, tables: dict[Symbol, Array], batch: Batch, count: int, tolerance: float
) -> tuple[float, tuple[Coefficient, Array] | None]:
    """How many points are needed, by pivoted Cholesky, and the fit if the samples allow one.

    The fit is the points, and the map (states, points) that gives their shape functions.
    """
    values = Coefficient(node, tables, np.ones(1)).values(select(batch, slice(1 + count)))
    if not np.isfinite(values).all():
        return np.inf, None
    scale = np.sqrt(np.mean(_sizes(values.T) ** 2, axis=1))
    change = (values[1:] - values[0]) / scale
    gram = change.T @ change
    fluctuation = np.trace(gram)
    least = max(0.1 * tolerance**2, 1e-14) * fluctuation / len(gram)
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=least, overwrite_a=True)
    left = fluctuation - np.cumsum(np.sum(np.triu(factor[:rank]) ** 2, axis=1))
    # A fit with p points to n samples is n / (n - p) times as far off at other samples.
    inflation = count / np.maximum(count - np.arange(1, rank + 1), 1)
    enough = np.flatnonzero(left * inflation**2 <= tolerance**2 * fluctuation)
    most = int(count / _STATES_PER_POINT[0])
    if rank > most and not (len(enough) and enough[0] < most):
        half, last = left[[most // 2, most]] * inflation[[most // 2, most]] / fluctuation
        doublings = np.log(last / tolerance**2) / max(_STEEPENING * np.log(half / last), 1e-3)
        return most * 2 ** np.clip(doublings, 0, 10), None
    if not len(enough):
        return np.inf, None
    points = pivots[: enough[0] + 1] - 1
    upper = np.triu(factor[: len(points), : len(points)])
    inverse = scipy.linalg.cho_solve((upper, False), change[:, points].T).T
    coefficient = Coefficient(node, {s: t[points] for s, t in tables.items()}, scale[points])
    return len(points), (coefficient, inverse)
