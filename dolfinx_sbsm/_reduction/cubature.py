"""Project any other term through a subset of its quadrature points, with positive weights."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._common.parallel import allreduce, poll
from .._samples.rates import ENTRY, FLOP
from .._samples.terms import Cubature
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .empirical_cubature import (
    ALWAYS_WHOLE,
    CANDIDATES,
    JACOBIAN_ERROR,
    Conditions,
    empirical_cubature,
)
from .nnls import MOST_POINTS
from .tiles import SpaceTimePoints, extract_tables

_WHOLE_ENTRIES = 2**24
"""The most numbers in a rule that keeps all points of a large domain."""
_STATE_BLOCK = 32
_MANY_POINTS, _IMPORTANCE_STATES = 2**17, 32
"""Beyond so many points, the first so many states alone say how important each is."""


class Fit(NamedTuple):
    """A rule for a term's change from a first state.

    Attributes:
        rule: None if nothing varies.
        origin: The exact term at that state.
        jacobian: Its exact Jacobian there.
        error: The rule's error at held-out states.
    """

    rule: Cubature | None
    origin: Array
    jacobian: Array
    error: float


@dataclass(eq=False)
class NonPolynomialTerm:
    """The term Σ_c outputs[c] × (test component c) over a domain, which is no polynomial."""

    domain: SpaceTimePoints
    outputs: dict[Symbol, Node]

    @property
    def nodes(self) -> list[Node]:
        """The outputs, without their test function components."""
        return list(self.outputs.values())

    def seconds(self, states: int, modes: int, points: int) -> float:
        """The nominal cost of fitting a rule of so many points."""
        nodes = self.nodes
        per_point = len(graph.ordered(nodes)) * ENTRY + 4 * len(nodes) * modes * FLOP
        # A fit that ends with all the points gave up early.
        most = MOST_POINTS if points < self.domain.count else ALWAYS_WHOLE
        fitted = min(points, most) * (self.domain.count > ALWAYS_WHOLE)
        return states * (2 * self.domain.count * per_point + 8 * modes * fitted**2 * FLOP)

    def scalar_rule(
        self, modes: Array, ones: Array, batch: Batch, lam: Array, tolerance: float
    ) -> Cubature | None:
        """A rule for a functional within an absolute tolerance, if one is found. Collective."""
        if not tolerance > 0:
            return None
        fit = self.reduce(modes, ones, (batch, lam), np.array([[1 / tolerance]]), 1.0)
        if fit.rule is None or not fit.error <= 1:
            return None
        return replace(fit.rule, shift=fit.rule.shift - fit.origin)

    def reduce(
        self,
        trials: Array,
        tests: Array,
        states: tuple[Batch, Array],
        metric: Array,
        tolerance: float,
    ) -> Fit:
        """Fit a rule to the term's change from the first state. Collective.

        Args:
            trials: The modes, the reference solution first.
            tests: The test functions.
            states: Samples and their λ. The first is the reference.
            metric: Maps a row of residuals to the error in λ that it causes.
            tolerance: The root-mean-square error to aim for.
        """
        comm = self.domain.points.mesh.comm
        batch, lam = states
        exact, jacobian, importance = self._survey(trials, tests, batch, lam, metric)
        exact, jacobian = allreduce(comm, exact), allreduce(comm, jacobian)
        poll(comm)
        ends, flat = np.cumsum([0, *map(len, importance)]), np.concatenate([[], *importance])
        if not allreduce(comm, flat.sum()) and not 0 < self.domain.count <= CANDIDATES:
            return Fit(None, exact[0], jacobian, 0.0)

        def gather(points: Array) -> Cubature:
            pieces = np.split(points, np.searchsorted(points, ends[1:]))
            return self._rule(
                trials, tests, [p - e for p, e in zip(pieces, ends[:-1], strict=False)]
            )

        rule, factors, error = empirical_cubature(
            comm,
            flat,
            gather,
            lambda some: _conditions(some, batch, lam, exact, jacobian, metric, tolerance),
            tolerance,
            lambda some: self._entries(some) <= _WHOLE_ENTRIES,
        )
        if factors is not None:
            points = np.flatnonzero(factors)
            rule = Cubature(
                rule.outputs,
                [w[points] * factors[points, None] for w in rule.tests],
                {s: table[points] for s, table in rule.tables.items()},
                rule.shift,
            )
        if not rule.size:
            return Fit(None, exact[0], jacobian, error)
        rule.shift = rule.value(rule.inputs(select(batch, slice(1))), lam[:1])[0]
        return Fit(rule, exact[0], jacobian, error)

    def _rule(self, trials: Array, tests: Array, chosen: list[Array]) -> Cubature:
        """The chosen points of each tile, with their own weights."""
        nodes = self.nodes
        symbols = [*self.outputs, *graph.symbols_of(nodes)]
        tables, weights = extract_tables(self.domain, trials, tests, _STATE_BLOCK, chosen, symbols)
        tested: dict[Node, Array] = {}
        for test, node in self.outputs.items():  # a symmetric stress repeats its components
            tested[node] = tested.get(node, 0) + tables.pop(test) * weights[:, None]
        return Cubature(list(tested), list(tested.values()), tables, np.zeros(tests.shape[2]))

    def _entries(self, rule: Cubature) -> int:
        """The size of a rule like this one, but of all points."""
        tables = [*rule.tests, *rule.tables.values()]
        return self.domain.count * sum(table[:1].size for table in tables)

    def _survey(
        self, trials: Array, tests: Array, batch: Batch, lam: Array, metric: Array
    ) -> tuple[Array, Array, list[Array]]:
        """Return the exact values, the exact Jacobian, and each point's importance."""
        nodes, slots = self.nodes, list(self.outputs)
        partials = graph.partials(nodes)
        first = select(batch, slice(1)), lam[:1]
        exact = np.zeros((len(lam), tests.shape[2]))
        jacobian = np.zeros((tests.shape[2], trials.shape[2]))
        importance = []
        for tile in self.domain.tiles(trials, tests, _STATE_BLOCK):
            values = tile.values(nodes + [node for _, _, node in partials], *first)
            centres = values[: len(nodes)]
            for c, slot in enumerate(slots):
                pushed = [
                    v * tile.table(s)
                    for (i, s, _), v in zip(partials, values[len(nodes) :], strict=True)
                    if i == c
                ]
                if pushed:
                    jacobian += tile.tested(slot, np.nan_to_num(sum(pushed[1:], pushed[0]))).T
            spread = np.zeros((len(nodes), *tile.shape))
            for span in spans(len(lam), _STATE_BLOCK):
                values = tile.values(nodes, select(batch, span), lam[span])
                exact[span] += sum(map(tile.tested, slots, values))
                if span.start < _IMPORTANCE_STATES or self.domain.count <= _MANY_POINTS:
                    for out, f, centre in zip(spread, values, centres, strict=True):
                        change = np.abs(f - centre)
                        out += change.sum(axis=2, where=change < np.inf)
            reach = [np.linalg.norm(tile.table(slot) @ metric, axis=2) for slot in slots]
            importance.append((np.sum(spread * reach, axis=0) * np.abs(tile.weights)).ravel())
        return exact, jacobian, importance


def _conditions(
    candidates: Cubature,
    batch: Batch,
    lam: Array,
    exact: Array,
    jacobian: Array,
    metric: Array,
    tolerance: float,
) -> Conditions | None:
    """Return what a rule must reproduce: the change from the first state, and the Jacobian."""
    values = np.stack(
        candidates.pointwise(candidates.outputs, candidates.inputs(batch), lam), axis=2
    )
    values, targets = values[1:] - values[0], (exact[1:] - exact[0]) @ metric
    usable = np.isfinite(targets).all(axis=1) & np.isfinite(values).all(axis=(1, 2))
    values, targets = values[usable], targets[usable]
    if len(targets) < 4:
        return None
    # A sample with a large residual has a stiff operator too, so its error in λ is no larger.
    sizes = np.linalg.norm(targets, axis=1)
    scale = 1 / np.maximum(1, sizes / max(np.median(sizes), 1.0))
    values, targets = values * scale[:, None, None], targets * scale[:, None]

    if candidates.partials and len(metric) > 1:  # columns of the Jacobian, as further states
        first = candidates.inputs(select(batch, slice(1)))
        columns = np.zeros((lam.shape[1], *values.shape[1:]))
        partials = candidates.pointwise(list(candidates.partials), first, lam[:1])
        for derivative, uses in zip(partials, candidates.partials.values(), strict=True):
            for c, s in uses:
                columns[:, :, c] += np.nan_to_num(derivative) * candidates.tables[s].T
        size = tolerance / JACOBIAN_ERROR
        values = np.concatenate([values, size * columns[1:]])
        targets = np.concatenate([targets, size * (jacobian.T @ metric)[1:]])
    tests = np.stack([w @ metric for w in candidates.tests], axis=1)
    held_out = max(1, int(usable.sum()) // 5)
    return Conditions(np.ascontiguousarray(values.transpose(1, 2, 0)), tests, targets, held_out)
