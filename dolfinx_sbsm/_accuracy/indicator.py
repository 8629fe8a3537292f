"""Samples unlike those that the modes were trained on, though their λ may not show it.

A rare value of a discrete input, or a conditional that seldom trips, can change u in a way that no
mode responds to. So the inputs and the switches of the form are watched directly. Where the form
or an output jumps with u, the least error can also put a sample on the wrong side, so the nearest
are found. So are the nearest to an output's threshold that hardly any sample passes.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._common.arrays import Array, Batch
from .._reduction.reader import ReducedOutput
from .._reduction.tiles import SpaceTimePoints, by_tile, extract_tables
from .._reduction.workspace import ReducedModel, Workspace
from .._samples.sources import Drawn
from .._samples.terms import Cubature
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .._symbolic.switches import JUMPS, SWITCHES, THRESHOLDS, margins

USUAL = (0.05, 0.95)
"""The quantiles of a value's usual range. A few dozen samples may miss what is beyond it."""
FAR = 1.0
"""A value is an outlier this many widths outside its usual range: 4.9 σ if it is normal."""
_SWITCH_SAMPLES = 256
_SCREENED, _MONITORED = 4096, 256
"""The points at which a switch is tried on the pilot samples, and then on every sample."""


class OutlierIndicator:
    """Sorts outliers into groups, by the input or the switch that is unusual. Collective to make.

    Args:
        trials: The vectors that the model's coefficients multiply, for switches that hold u.
            Without them, those switches are not watched.
    """

    def __init__(
        self,
        work: Workspace,
        model: ReducedModel,
        outputs: Sequence[ReducedOutput],
        trials: Callable[[], Array] | None,
    ) -> None:
        pilot, parts = work.pools.pilot(), work.parts
        nodes = graph.ordered(root for part in parts for root in part.roots)
        self._scalars = [node for node in nodes if node.kinds == {"variable"}]
        # Among the many ξ of a field, a continuous one is unusual only in a way that λ shows.
        own = not isinstance(work.source, Drawn)
        self._inputs = [
            i
            for i, (one, xi) in enumerate(zip(work.model.forms.inputs, pilot, strict=True))
            if one.dimension > 1 or not graph.symbols_of(self._scalars)
            if own or len(np.unique(xi[:, 0])) < 0.9 * len(xi)
        ]
        self._low, self._high = np.quantile(np.nan_to_num(self._features(pilot)), USUAL, axis=0)
        # Smooth functions of the same variables are unusual together.
        keys: list[object] = list(range(len(self._low)))
        for k, node in enumerate(self._scalars):
            keys[k] = node.symbols if self._high[k] > self._low[k] else k
        first: dict[object, int] = {}
        self._groups = np.array([first.setdefault(key, k) for k, key in enumerate(keys)], dtype=int)

        self._switches: list[tuple[Cubature, Array]] = []
        self._edges: tuple[list[tuple[Cubature, Array]], ...] = ([], [])
        found = [
            (part.whole[0], margin, margin in margins(part.roots, JUMPS), False)
            for part in parts
            for margin in margins(part.roots, SWITCHES)
        ] + [
            (domain, margin, margin in margins(roots, JUMPS), True)
            for output in outputs
            if output.thresholds
            for domain, roots in output.expressions()
            for margin in margins(roots, THRESHOLDS)
        ]
        unseen = {"history"} if trials else {"history", "u"}
        if found := [switch for switch in found if not unseen & switch[1].kinds]:
            batch, lam = work.training(model, work.pools.pilot(_SWITCH_SAMPLES))
            lam = model.whole(lam)
            for switch in found:
                modes = trials() if trials and "u" in switch[1].kinds else work.space.zeros(1)
                self._monitor(*switch, modes, batch, lam)

    def _features(self, batch: Batch) -> Array:
        scalars = graph.evaluate(self._scalars, lambda s: batch[s.number])
        return np.hstack(
            [np.empty((len(batch[0]), 0)), *scalars, *(batch[i] for i in self._inputs)]
        )

    def _monitor(
        self,
        domain: SpaceTimePoints,
        margin: Node,
        jumps: bool,
        in_output: bool,
        trials: Array,
        batch: Batch,
        lam: Array,
    ) -> None:
        """Choose the points at which a switch is tried for all N: those nearest to flipping."""
        if not domain.count:
            return
        own = sum(np.prod(tile.shape) for tile in domain.tiles(trials, trials))
        share = min(1.0, _SCREENED / domain.count)
        flat = np.sort(np.random.default_rng(0).choice(own, int(np.ceil(share * own)), False))
        chosen, symbols = by_tile(domain, trials, trials, 0, flat), graph.symbols_of([margin])
        tables = extract_tables(domain, trials, trials, 0, chosen, symbols)[0]
        values = np.nan_to_num(_at_points(_rule(margin, tables), batch, lam))
        side, spread = np.sign(np.median(values, axis=0)), values.std(axis=0)
        # The modes are trained on a form's switch that some pilot samples trip, but an output's
        # must be common for the held-out samples to measure it.
        agreeing = np.mean(np.sign(values) == side, axis=0)
        one_sided = (agreeing >= (USUAL[1] if in_output else 1)) & (side != 0)
        # Where the pilot samples all agree, a rare input may still trip the switch.
        spread = np.where(spread > 0, spread, 1e-3 * np.abs(values[0]))
        points = np.flatnonzero(one_sided)
        points = points[np.argsort(np.abs(values.mean(axis=0))[points] / spread[points])]
        points = np.union1d(points[: _MONITORED // 2], points[:: 1 + 2 * len(points) // _MONITORED])

        def at(some: Array) -> Cubature:
            return _rule(margin, {s: table[some] for s, table in tables.items()})

        if len(points):
            self._switches.append((at(points), -side[points] / spread[points]))
        crossed = np.flatnonzero((values.min(axis=0) < 0) & (values.max(axis=0) > 0) & ~one_sided)
        common = crossed[:: 1 + len(crossed) // _MONITORED] if jumps else crossed[:0]
        rare = points if jumps or (in_output and not len(crossed)) else points[:0]
        for edges, near in zip(self._edges, (common, rare), strict=True):
            if "u" in margin.kinds and len(near):
                edges.append((at(near), 1 / spread[near]))

    def distance_to_discontinuity(self, batch: Batch, lam: Array) -> Array:
        """How far each sample is from a switch in u, in standard deviations. Not collective.

        Returns:
            Shape (n, 2): from the jumps that many samples pass, and from the switches that few do.
        """
        gaps = np.full((len(lam), len(self._edges)), np.inf)
        for column, edges in zip(gaps.T, self._edges, strict=True):
            for rule, scale in edges:
                np.fmin(column, np.min(np.abs(_at_points(rule, batch, lam)) * scale, 1), out=column)
        return gaps

    def __call__(self, batch: Batch, lam: Array) -> tuple[Array, Array]:
        """Return each sample's group of outliers, or -1, and how far out it is. Not collective.

        Args:
            lam: The coefficients of d_0 and the modes.
        """
        if not len(self._groups) and not self._switches:
            return np.full(len(lam), -1), np.zeros(len(lam))
        features, width = self._features(batch), self._high - self._low
        with np.errstate(all="ignore"):
            beyond = np.maximum(self._low - features, features - self._high)
            far = np.where(width > 0, beyond / width - FAR, 1e6 * np.tanh(beyond))
        tripped = [np.max(_at_points(r, batch, lam) * s, axis=1) for r, s in self._switches]
        scores = np.column_stack([np.full(len(lam), 1e-30), np.nan_to_num(far), *tripped])
        groups = np.concatenate([[-1], self._groups, len(width) + np.arange(len(tripped))])
        top = np.argmax(np.nan_to_num(scores), axis=1)
        return groups[top], np.minimum(scores[np.arange(len(top)), top], 1e30)


def _rule(margin: Node, tables: dict[Symbol, Array]) -> Cubature:
    return Cubature(
        [margin], [np.empty((len(next(iter(tables.values()))), 0))], tables, np.empty(0)
    )


def _at_points(rule: Cubature, batch: Batch, lam: Array) -> Array:
    return rule.pointwise(rule.outputs, rule.inputs(batch), lam)[0]
