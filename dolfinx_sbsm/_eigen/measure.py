"""Full eigensolves at the samples that measure a reduced model, and at the most extreme ones."""

import numpy as np

from .._accuracy.errors import Weights
from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._modes.pools import Pools
from .._reduction.sample_map import map_samples
from .._reduction.signs import SignCheck
from .._samples.pencil import Pencil
from .._samples.sources import Given, Source
from .answer import Checks
from .full import Eigensolver, Pairs, ReferencePairs

_POOL = 512
"""Held-out samples are drawn from this many."""
_RARE = 0.03
"""A value that a smaller share of the samples have may be missed by those that are drawn."""
_PER_GROUP = 24
_LEAST_WEIGHT = 2e-4
"""An extreme sample stands for at least this share of the samples, those nearly as extreme."""
_KEPT_ENTRIES = 2**24


def solved_by(pencil: Pencil, full: Eigensolver, batch: Batch) -> tuple[Array, Array]:
    """`pencil.solve`, shared among the ranks. Collective."""
    shape = (len(batch[0]), pencil.size, pencil.count)
    values, vectors = np.empty(shape[::2]), np.empty(shape)
    map_samples(
        full.matrices.comm, Given(batch), lambda some, _: pencil.solve(some), [values, vectors]
    )
    return values, vectors


class Checker:
    """Chooses samples, and solves them in full. Every method is collective.

    Attributes:
        known: The pairs of some of the N samples, by index.
    """

    def __init__(
        self, full: Eigensolver, reference: ReferencePairs, source: Source, signs: SignCheck
    ) -> None:
        self._full, self._reference, self._source, self._signs = full, reference, source, signs
        self.known: dict[int, Pairs] = {}
        self._groups: list[Array] = []
        self._round = 0

    def _solve(self, batch: Batch, indices: Array) -> tuple[Checks, Array]:
        """Those samples that have a solution, and their positions."""
        full, found = self._full, {}
        for i, n in enumerate(indices.tolist()):
            try:
                pairs = self.known.get(n) or full.solve(select(batch, slice(i, i + 1)))
            except SolverError:
                continue
            found[i] = full.oriented(pairs, self._reference)
            if n >= 0 and len(self.known) * full.wanted * full.matrices.size < _KEPT_ENTRIES:
                self.known[n] = pairs
        places = np.array(list(found), dtype=int)
        return Checks(select(batch, places), list(found.values())), places

    def extremes(self, pencil: Pencil, most: int) -> tuple[Checks, Array]:
        """The well-posed samples with the most extreme inputs, and their indices.

        A mode that nothing has seen, as of a part that is rarely soft, shows first in these.
        """
        source, own = self._source, slice(pencil.lower, pencil.core)

        def scores(batch: Batch, _: slice) -> list[Array]:
            pairs = zip(batch, self._reference.sample, strict=True)
            inputs = [
                xi if xi.shape[1] == 1 else np.linalg.norm(xi - centre, axis=1, keepdims=True)
                for xi, centre in pairs
            ]
            columns = np.hstack([*inputs, pencil.quotients(batch)[:, own]])
            return [np.where(self._signs.screen(batch)[:, None] > 0, columns, np.nan)]

        table = np.empty((source.count, len(source.dimensions) + pencil.core - pencil.lower))
        map_samples(self._full.matrices.comm, source, scores, [table])
        posed = np.flatnonzero(np.isfinite(table).all(axis=1))
        if len(posed):
            table = table[posed] - np.median(table[posed], axis=0)
            table = np.hstack([table, -table]) / np.tile(table.std(axis=0) + 1e-300, 2)
            # An input of its own comes first, as it may be all that a part depends on.
            single = np.zeros(table.shape[1] // 2)
            single[: len(source.dimensions)] = np.equal(source.dimensions, 1)
            groups: dict[int, Array] = {}
            for column in table.T[np.lexsort([-table.max(axis=0), -np.tile(single, 2)])]:
                group = posed[column == column.max()]
                if len(groups) < most and len(group) <= max(1, _RARE * len(posed)):
                    groups.setdefault(group[0], group)
            self._groups = list(groups.values())
        firsts = np.array([group[0] for group in self._groups], dtype=int)
        checks, places = self._solve(source.take(firsts), firsts)
        self._groups = [self._groups[i] for i in places]
        return checks, firsts[places]

    def rare_samples(self) -> Batch:
        """Some of each group of samples that share a rare value, which pilot samples may lack."""
        halves = [group[: min(_PER_GROUP, len(group) // 2)] for group in self._groups]
        return self._source.take(np.concatenate([np.empty(0, dtype=int), *halves]))

    def held_out(self, pencil: Pencil, pools: Pools, count: int) -> tuple[Checks, Weights, Array]:
        """Ordinary samples, then one for each group of extreme ones; and their indices.

        If too few samples are left that did not shape the modes, it is all of them.
        """
        if pools.exhausted:
            every = np.arange(self._source.count)
            every = every[self._signs.screen(self._source.take(every)) > 0]
            checks, places = self._solve(self._source.take(every), every)
            if not len(places):
                raise _none_solved()
            return checks, Weights(np.full(len(places), 1 / len(places)), 0), every[places]
        checks, shares, indices = self._ordinary(pencil, pools, count)
        self._round += 1
        chosen = np.array([group[-self._round % len(group)] for group in self._groups], dtype=int)
        extremes, places = self._solve(self._source.take(chosen), chosen)
        sizes = np.array([len(self._groups[i]) for i in places])
        own = np.maximum(sizes / max(self._source.count, _POOL), _LEAST_WEIGHT)
        weights = Weights(np.append(shares * max(0.5, 1 - own.sum()), own), len(shares))
        return checks + extremes, weights, np.append(indices, chosen[places])

    def _ordinary(self, pencil: Pencil, pools: Pools, count: int) -> tuple[Checks, Array, Array]:
        """Samples that did not shape the modes, the risky ones more often, with their weights."""
        pool, origins = pools.held_out()
        good = np.flatnonzero(self._signs.screen(pool) > 0)[:_POOL]
        pool, origins = select(pool, good), origins[good]
        values, vectors = solved_by(pencil, self._full, pool)
        # The error is quadratic in what the modes leave out, which goes with what they hold.
        energies = np.nan_to_num(np.sum(vectors[:, pencil.core :] ** 2, axis=1))
        risk = np.sum((energies / (energies.mean(axis=0) + 1e-300)) ** 2, axis=1) + 1e-300
        risk[np.isnan(values).any(axis=1)] = risk.max(initial=0)
        chances = 0.5 / max(1, len(risk)) + 0.5 * risk / risk.sum()
        order = np.argsort(chances, kind="stable")
        marks = (np.arange(count) + np.random.default_rng(self._full.count).random(count)) / count
        drawn = order[np.searchsorted(np.cumsum(chances[order])[:-1], marks)[: count * len(order)]]
        distinct, repeats = np.unique(drawn, return_counts=True)
        checks, places = self._solve(select(pool, distinct), origins[distinct])
        if not len(places):
            raise _none_solved()
        checks = checks[np.repeat(np.arange(len(places)), repeats[places])]
        drawn = np.repeat(distinct[places], repeats[places])
        ratios = 1 / chances[drawn]
        return checks, ratios / ratios.sum(), origins[drawn]


def _none_solved() -> SolverError:
    return SolverError(
        "No sample that was tried is well posed and has these eigenvalues. Keep the "
        "coefficients positive, as ufl.exp(g) does, or narrow the distributions."
    )
