"""One cubature rule for all steps, fitted to states along some training paths."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..._common.arrays import Array, Batch, select, spans
from ..._common.parallel import allreduce, poll
from ..._samples.marched.forms import Rule
from ..._samples.marched.points import PointExpressions, PointValues
from ..._samples.marched.schedule import Instant, Instants, KnownPaths, Schedule, View
from ..._samples.rates import ENTRY, FLOP
from ..._symbolic.graph import Node, Symbol
from ..empirical_cubature import ALWAYS_WHOLE, Conditions, empirical_cubature, jitter
from .points import LocalPoints, gathered

_STATES = 512
"""The pairs of a sample and a row that a rule is fitted to."""
_RESPONSES = 16
"""The paths along which a term's response to u alone is measured."""
_EMPTY = 0.3
"""A rule that misses this share of its targets is hardly better than one with no points."""
_AMPLE_JITTER = 0.01
"""A rule is not fitted again once its states are perturbed as for this tolerance."""
_ENTRIES = 2**22
_WHOLE_ENTRIES = 2**24
"""The most numbers in the test functions of a rule that keeps all points of a large domain."""


@dataclass
class Training:
    """Samples with their paths. A rule is fitted to the others' changes from the first.

    Attributes:
        lam: Shape (rows, n, modes).
    """

    schedule: Schedule
    batch: Batch
    lam: Array

    def values(
        self, points: PointExpressions, pairs: Array, view: View, nudges: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield places among some (sample, row) pairs, and the changes (points, graphs, pairs).

        Args:
            nudges: For each pair, what is added to its row's λ.
        """
        samples = np.unique(pairs[:, 0])
        for span in spans(len(samples), max(8, _ENTRIES // max(1, points.count))):
            some = np.append(0, samples[span])
            batch, own = select(self.batch, some), np.isin(pairs[:, 0], some[1:])
            instants = Instants(self.schedule, batch, KnownPaths(self.lam[:, some]))
            values, rows = PointValues(points, batch), np.unique(pairs[own, 1])
            for j in (j for block in values.visit(instants, rows, view) for j in rows[block]):
                places = np.flatnonzero(own & (pairs[:, 1] == j))
                index = np.append(0, 1 + np.searchsorted(some[1:], pairs[places, 0]))
                instant = instants.at([j], view, index)
                if nudges is not None:
                    instant = _nudged(instant, self.schedule.stage(j, view)[:, -1], nudges[places])
                found = np.stack(values(instant, index), axis=1)[:, :, 0]
                with np.errstate(all="ignore"):
                    yield places, found[:, :, 1:] - found[:, :, :1]


def _nudged(instant: Instant, weights: Array, nudges: Array) -> Instant:
    change = np.vstack([np.zeros(nudges.shape[1]), nudges])
    return instant._replace(slot=lambda k: instant.slot(k) + weights[k] * change)


@dataclass
class Aim:
    """What a rule must achieve.

    Attributes:
        rows: Where it is evaluated, by the reader `view`.
        metric: Maps a row of integrals to the errors that matter: (equations, equations).
        weights: Multiply those at each of the rows.
        tolerance: For their root mean square.
        least: For a term of F, whose errors add up over the steps, the tolerance is relative to
            the term's own effect on a step, but to no less than this. None for an output.
        start: For a term of F, where the modes that it is solved for start.
    """

    rows: Array
    view: View
    metric: Array
    weights: Array
    tolerance: float
    least: float | None = None
    start: int = 0


class Remainder:
    """The part of an integrand that has no tensors: Σ_c outputs[c] × (test component c).

    Attributes:
        seconds: The nominal cost of the fits so far.
    """

    def __init__(self, comm: MPI.Comm, points: LocalPoints, outputs: dict[Symbol, Node]) -> None:
        self._comm, self.points, self.outputs, self.seconds = comm, points, outputs, 0.0
        self.count = comm.allreduce(points.count)
        self._slots: dict[Node, list[Symbol]] = {}
        for s, node in outputs.items():  # a symmetric stress repeats its components
            self._slots.setdefault(node, []).append(s)
        self._nodes = list(self._slots)

    def _tests(self, tests: Array, index: Array | slice = slice(None)) -> list[Array]:
        """For each distinct output, its weighted test functions at some points."""
        slots = self._slots.values()
        return [np.sum([self.points.tests(s, tests, index) for s in own], axis=0) for own in slots]

    def rule(
        self, basis: Array, tests: Array, index: Array | None = None, factors: Array | float = 1.0
    ) -> Rule:
        """Return the rule at all points, or at some of each rank's with factors for the weights."""
        points, some = self.points, slice(None) if index is None else index
        own = [w * np.reshape(factors, (-1, 1)) for w in self._tests(tests, some)]
        weighted = [np.concatenate(parts) for parts in zip(*self._comm.allgather(own), strict=True)]
        return Rule(gathered(self._comm, points.expressions(self._nodes, basis, index)), weighted)

    def fitted(
        self, basis: Array, tests: Array, training: Training, aim: Aim, jitter_level: float = 0.0
    ) -> tuple[Rule, float]:
        """Return a rule on few points, and its error over the tolerance. Collective.

        Args:
            jitter_level: Perturb the training states as for this tolerance, if the aim's is lower.
        """
        comm, points, count = self._comm, self.points, len(training.batch[0]) - 1
        if self.count <= ALWAYS_WHOLE or count < 1:
            return self.rule(basis, tests), 0.0
        generator, size = np.random.default_rng(1), len(aim.rows)
        # Half of the rows are drawn evenly in their logarithm, as much happens in the first steps.
        share = generator.permutation(_STATES) / _STATES
        places = np.where(np.arange(_STATES) % 2, share * size, (size + 1) ** share - 1).astype(int)
        pairs = np.column_stack([1 + np.arange(_STATES) * count // _STATES, aim.rows[places]])
        whole, nudges = points.expressions(self._nodes, basis).compacted(), None
        tolerance, jitter_level = aim.tolerance, max(jitter_level, aim.tolerance)
        if aim.least is not None:
            response = self._response(whole, tests, training, pairs, aim)
            tolerance *= float(np.clip(response, aim.least, 1))
            nudges = np.zeros((_STATES, basis.shape[1]))
            nudges[:, aim.start :][:, : tests.shape[1]] = jitter(
                _STATES, tests.shape[1], jitter_level
            )
        targets, spread = self._survey(whole, tests, training, pairs, aim.view, nudges)
        targets = targets @ aim.metric * aim.weights[places, None]
        usable = np.isfinite(targets).all(axis=1)
        # A sample with a large residual has a stiff operator too, so its error in λ is no larger.
        sizes = np.linalg.norm(targets[usable], axis=1)
        scale = 1 / np.maximum(1, sizes / max(np.quantile([0, *sizes], 0.9), 1.0))
        metric = tests @ aim.metric

        def gather(index: Array) -> tuple[Array, list[tuple[Array, Array]]]:
            values = np.empty((len(index), len(self._nodes), _STATES))
            some = points.expressions(self._nodes, basis, index).compacted()
            for own, changes in training.values(some, pairs, aim.view, nudges):
                values[:, :, own] = changes
            values = np.nan_to_num(values[:, :, usable]) * (scale * aim.weights[places[usable]])
            tested = np.stack(self._tests(metric, index), axis=1)
            return index, comm.gather((values, tested)) or []

        def conditions(found: tuple[Array, list[tuple[Array, Array]]]) -> Conditions | None:
            values, tested = map(np.concatenate, zip(*found[1], strict=True))
            held_out = len(scale) // 5
            return (
                Conditions(values, tested, targets[usable] * scale[:, None], held_out)
                if held_out
                else None
            )

        probe = metric @ generator.standard_normal((metric.shape[1], 8))
        reach = np.linalg.norm(self._tests(probe), axis=2)
        (index, _), factors, error = empirical_cubature(
            comm,
            np.sum(spread.T * reach, axis=0),
            gather,
            conditions,
            tolerance,
            lambda _: self.count * len(self._nodes) * tests.shape[1] <= _WHOLE_ENTRIES,
        )
        first = sum(comm.allgather(len(index))[: comm.rank])
        own = np.ones(len(index)) if factors is None else factors[first : first + len(index)]
        rule = self.rule(basis, tests, index[own > 0], own[own > 0])
        fitted = 0 if factors is None else rule.points.count
        self.seconds += _STATES * self.count * 20 * len(self._nodes) * ENTRY
        self.seconds += 8 * (_STATES + tests.shape[1]) * (len(self._nodes) * fitted) ** 2 * FLOP
        # Where no rule is as accurate as the jitter is large, the best fit has weights near zero.
        empty = error > _EMPTY * np.linalg.norm(sizes * scale) / np.sqrt(max(1, len(sizes)))
        if empty and nudges is not None and error > tolerance and jitter_level < _AMPLE_JITTER:
            return self.fitted(basis, tests, training, aim, 10 * jitter_level)
        return rule, error / tolerance

    def _survey(
        self,
        whole: PointExpressions,
        tests: Array,
        training: Training,
        pairs: Array,
        view: View,
        nudges: Array | None = None,
    ) -> tuple[Array, Array]:
        """The exact changes of the integrals (pairs, tests), and each point's sum of changes."""
        targets = np.zeros((len(pairs), tests.shape[1]))
        spread = np.zeros((whole.count, len(self._nodes)))
        for places, changes in training.values(whole, pairs, view, nudges):
            for c, slots in enumerate(self._slots.values()):
                targets[places] += sum(
                    self.points.integrals(s, tests, changes[:, c]) for s in slots
                )
            spread += np.abs(np.nan_to_num(changes, posinf=0, neginf=0)).sum(axis=2)
        poll(self._comm)
        return allreduce(self._comm, targets), spread

    def _response(
        self, whole: PointExpressions, tests: Array, training: Training, pairs: Array, aim: Aim
    ) -> float:
        """The size of the term's change with the inputs alone, or with u alone if that is more.

        The changes with both may cancel, as they do where the term is all of F.
        """
        count = min(_RESPONSES, len(training.batch[0]) - 1)
        own, first = np.arange(count + 1), np.zeros(count, dtype=int)
        batch = select(training.batch, np.concatenate([own, first]))
        apart = Training(training.schedule, batch, training.lam[:, np.concatenate([first, own])])
        some = np.column_stack([1 + np.arange(4 * count) // 2, pairs[: 4 * count, 1]])
        sizes = np.linalg.norm(
            self._survey(whole, tests, apart, some, aim.view)[0] @ aim.metric, axis=1
        )
        return float(np.sqrt(np.mean(np.nan_to_num(sizes, posinf=0).reshape(2, -1) ** 2, 1)).max())
