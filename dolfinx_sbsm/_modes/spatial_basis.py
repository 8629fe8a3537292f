"""Spatial modes from full solutions: a POD for each field, with lifting modes and supremizers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._accuracy.output_error import least_share
from .._common.arrays import Array
from .._common.basis import POD, Basis, pod
from .._common.parallel import allreduce
from .._common.real_view import times_i
from .._discrete.factored import Factored
from .._reduction.marched.model import MarchingWorkspace, SpatialModes
from .adjoints import reaction_adjoints

_SPAN = 0.1
"""The span from which modes are chosen holds each solution to this share of the tolerance."""
_FLAT = 0.9
"""Where the POD needs this share of the span, to cut it would save little and lose much."""
_IMAGINARY = 1e-8
"""A field is complex if its imaginary part is above this share of it."""
_CONSTRAINED = 0.3
"""A field needs supremizers if the others take up all but this share of a load on it."""


@dataclass
class _Decomposition:
    """One field's POD, in coordinates of its span.

    Attributes:
        axes: The modes in those coordinates, in units of the fluctuation.
        energies: The mean square of the solutions along each, descending.
        copies: 2 if each mode also stands for i times itself, else 1.
    """

    axes: Array
    energies: Array
    copies: int = 1


class SpatialBasis:
    """The span of the rows of some full solutions, from which modes are cut. Collective.

    Each solution is split into liftings of its Dirichlet values, and a rest that is zero there.
    With each mode d of a complex field comes i d, which amounts to a complex λ. Tested with d
    alone, the equations would lose their damping.

    Attributes:
        adjoints: Vectors (dofs, n) that join the modes for the sake of the outputs.
    """

    def __init__(self, work: MarchingWorkspace) -> None:
        self._work, space = work, work.space
        self._fixed, empty = work.model.forms.fixed, np.empty((space.size, 0))
        self._constraints = work.model.forms.constraints
        self._given = self._fixed | self._constraints.slaves
        fixed = np.flatnonzero(self._given[: space.owned])

        def on_boundary(a: Array, b: Array) -> Array:
            return allreduce(space.comm, a[fixed].T @ b[fixed])

        fields = range(space.field_count)
        self._masks = [1.0 * (space.field == f)[:, None] for f in fields]
        self._spans = [Basis(space.comm, self._inner, empty) for _ in fields]
        self._traces = [Basis(space.comm, on_boundary, empty) for _ in fields]
        self._liftings = [empty for _ in fields]
        self._complex = [False for _ in fields]
        self._states: list[Factored] = []
        self._squares: list[Array] = []
        self._tolerance, self.adjoints = np.inf, reaction_adjoints(work)

    def _inner(self, a: Array, b: Array) -> Array:
        return allreduce(self._work.comm, a.T @ (self._work.space.mass @ b))

    @property
    def count(self) -> int:
        """How many solutions it holds."""
        return len(self._states)

    def add(self, states: Sequence[Factored], tolerance: float) -> float:
        """Take in some departures from the reference, and return how new they were.

        That is the root mean square of what the span lacked of each, over the fluctuation.
        """
        for state in states:
            grams = [self._inner(x, x) for x in (state.vectors * mask for mask in self._masks)]
            weights = state.weights * self._work.scales[:, None]
            self._squares.append(np.array([np.sum(weights @ g * weights, axis=1) for g in grams]))
        self._states += states
        vars(self).pop("_decompositions", None)
        self.refine(tolerance, self._states[: -len(states) or None] if states else self._states)
        lacking = [self._extend(state, self._tolerance) for state in states]
        return float(np.sqrt(np.mean(lacking))) if states else 0.0

    def refine(self, tolerance: float, states: Sequence[Factored] | None = None) -> None:
        """Make the span large enough for modes of this tolerance."""
        if tolerance < self._tolerance / 3:
            self._tolerance = tolerance
            vars(self).pop("_decompositions", None)
            for state in [self._work.origin] * 2 + list(self._states if states is None else states):
                self._extend(state, tolerance)

    def _row_weights(self) -> Array:
        """For each field, factors (fields, rows) that give the solutions a mean square of one."""
        work, rows = self._work, self._work.model.rows
        sizes = np.sqrt(np.abs(np.mean(self._squares, axis=0)))
        largest, least = sizes.max(axis=1), least_share(work.model.forms.swept)
        units = np.where(largest > 300 * work.noise, least * largest, 1e6 * work.noise)
        sizes = np.maximum(sizes, np.where(units > 0, units, np.inf)[:, None])
        # The first acceleration follows from the reduced equations, so it needs no modes.
        used = np.array([row.level is not None or row.kind != "stage" for row in rows])
        return work.scales * used / sizes / np.sqrt(used.sum())

    def _weighted(self, state: Factored, weights: Array) -> Array:
        """A factor of the weighted rows' correlation in the state's own vectors: (k, k or less)."""
        return np.linalg.qr(state.weights * weights[:, None], mode="r").T

    def _trace(self, x: Array) -> Array:
        """The Dirichlet values, and how far the slaves are off, as those of a start may be."""
        return x * self._fixed[:, None] + (x - self._constraints.expanded(x))

    def _interior(self, f: int, x: Array) -> Array:
        rest = x - self._liftings[f] @ self._traces[f].project(self._trace(x)).T
        return self._constraints.expanded(rest * ~self._fixed[:, None])

    def _extend(self, state: Factored, tolerance: float) -> float:
        """Add what the span lacks of a state, and return the mean square of that."""
        work, lacking = self._work, 0.0
        for f, weights in enumerate(self._row_weights()):
            x = (state.vectors * self._masks[f]) @ self._weighted(state, weights)
            # A Dirichlet value of one is a field of about the norm that `volume` gives.
            count, volume = self._measures[f]
            least = _SPAN * tolerance * np.sqrt(count / volume) / 10
            if count and len(self._traces[f].extend(self._trace(x), least)):
                new = self._traces[f].vectors[:, self._liftings[f].shape[1] :]
                new = self._constraints.expanded(new) + new * self._constraints.slaves[:, None]
                lifted = new - work.solve_step(work.space.halo.gather(work.step @ new))
                self._liftings[f] = np.hstack([self._liftings[f], lifted * self._masks[f]])
            x = self._interior(f, x)
            if work.space.parts == 2:
                real, imaginary = allreduce(work.comm, [np.sum(x[p::2] ** 2) for p in (0, 1)])
                self._complex[f] |= imaginary > _IMAGINARY**2 * real
            x = np.hstack([x, times_i(x)]) if self._complex[f] else x
            found = self._spans[f].extend(x, discard=(_SPAN * tolerance) ** 2)
            lacking = max(lacking, float(np.sum(found**2)) / (1 + self._complex[f]))
            work.costs.dense += 2e-10 * work.space.global_size * x.shape[1] * self._spans[f].size
        return lacking

    @cached_property
    def _measures(self) -> list[tuple[float, float]]:
        """For each field, its dofs that have a trace, and the squared norm of a vector of ones."""
        owned, comm = self._work.space.owned, self._work.comm
        counts = [
            allreduce(comm, np.sum(mask[:owned, 0] * self._given[:owned])) for mask in self._masks
        ]
        diagonal = self._work.space.mass.diagonal()
        return [
            (float(c), float(allreduce(comm, diagonal @ mask[:, 0])))
            for c, mask in zip(counts, self._masks, strict=True)
        ]

    @cached_property
    def _decompositions(self) -> list[_Decomposition]:
        """The POD of each field, in a norm that is half L2 and half energy."""
        work, found = self._work, []
        for f, (span, weights) in enumerate(zip(self._spans, self._row_weights(), strict=True)):
            if not span.size:
                found.append(_Decomposition(np.empty((0, 0)), np.empty(0)))
                continue
            duals = work.space.mass @ span.vectors
            reference, *others = (
                allreduce(work.comm, duals.T @ self._interior(f, state.vectors * self._masks[f]))
                @ self._weighted(state, weights)
                for state in [work.origin, *self._states]
            )
            departures = np.hstack(others) / np.sqrt(len(others))
            energy = allreduce(work.comm, span.vectors.T @ (work.stiffness @ span.vectors))
            values, axes = work.comm.bcast(np.linalg.eigh(energy + energy.T))
            along = np.sum((axes.T @ departures) ** 2, axis=1)
            # Convection has no energy: the symmetric part of its matrix is rounding.
            values = np.abs(values) * (np.abs(values).max() > 1e-8 * np.abs(energy).max())
            root = np.sqrt((1 + values * along.sum() / (values @ along or np.inf)) / 2)
            both = root[:, None] * (axes.T @ np.hstack([reference, departures]))
            if self._complex[f]:
                turn = axes.T @ allreduce(work.comm, duals.T @ times_i(span.vectors)) @ axes
                energies, modes = _complex_pod(work.comm, both, root[:, None] * turn / root)
            else:
                energies, modes = pod(work.comm, both.T)
            modes = axes @ (modes / root[:, None]) / weights.max() / np.sqrt(len(weights))
            found.append(_Decomposition(modes, energies, 1 + self._complex[f]))
        return found

    def ranks(self, tolerance: float, most: int) -> list[int]:
        """Return how many POD modes of each field meet a tolerance, or a looser one that fits."""
        self.refine(tolerance)
        room = most - sum(lifting.shape[1] for lifting in self._liftings)
        pods = [POD(own.energies, own.axes) for own in self._decompositions]
        copies = np.array([own.copies for own in self._decompositions])
        while copies @ (ranks := [own.rank(tolerance**2) for own in pods]) > max(room, sum(copies)):
            tolerance *= 1.05
        spans = [len(own.energies) for own in pods]
        return spans if _FLAT * sum(spans) < sum(ranks) and copies @ spans <= room else ranks

    def modes(self, ranks: Sequence[int]) -> SpatialModes:
        """Return so many POD modes of each field, with their supremizers and the lifting modes."""
        work, space = self._work, self._work.space
        parts = [
            span.vectors @ own.axes[:, :rank]
            for span, own, rank in zip(self._spans, self._decompositions, ranks, strict=True)
        ]
        for f in [f for f, own in enumerate(self._decompositions) if own.copies == 2]:
            parts[f] = np.stack([parts[f], times_i(parts[f])], axis=2).reshape(space.size, -1)
        units = [1 / (w.max() * np.sqrt(len(w)) or 1.0) for w in self._row_weights()]
        for own in work.stage_fields:
            if not any(ranks[f] for f in own):  # every solution is a lifting, as one equation says
                load = space.halo.gather(space.mass @ sum(self._masks[f] for f in own))
                parts = self._enlarged(parts, work.solve_step(load), units, -1)
        if self.adjoints.shape[1]:
            parts = self._enlarged(parts, self.adjoints, units, -1)
        for f in self._constrained(parts):
            loads = space.halo.gather(space.mass @ parts[f])
            parts = self._enlarged(parts, work.solve_step(loads), units, f)
        sizes = [work.norms(x)[f] / units[f] for f, x in enumerate(self._liftings)]
        liftings = np.hstack([x / size for x, size in zip(self._liftings, sizes, strict=True)])
        traces = np.hstack([t.vectors * size for t, size in zip(self._traces, sizes, strict=True)])
        held = traces * self._constraints.slaves[:, None]
        traces, free = traces - self._constraints.condensed(held), np.hstack(parts)
        pushed, gram = space.halo.gather(space.mass @ free), self._inner(free, free)
        scale = np.sqrt(np.diag(gram))
        duals = pushed / scale @ np.linalg.inv(gram / np.outer(scale, scale)) / scale
        duals -= traces @ allreduce(work.comm, liftings[: space.owned].T @ duals[: space.owned])
        counts = [x.shape[1] for x in [*parts, *self._liftings]]
        fields = np.repeat(np.tile(np.arange(space.field_count), 2), counts)
        lifting = np.arange(len(fields)) >= free.shape[1]
        pieces = [
            np.flatnonzero(np.isin(fields, own) & (lifting == kind))
            for own in work.stage_fields
            for kind in (False, True)
        ]
        order, ends = np.concatenate(pieces), np.cumsum([0, *map(len, pieces)]).tolist()
        vectors, duals = (np.hstack(x).take(order, 1) for x in ([free, liftings], [duals, traces]))
        spans = list(zip(ends[::2], ends[1::2], ends[2::2], strict=False))
        return SpatialModes(space, vectors, duals, fields[order], spans)

    def _constrained(self, parts: list[Array]) -> list[int]:
        """The fields that act as multipliers, such as a pressure, with the clearest case last."""
        work, shares = self._work, {}
        for f in (f for own in work.stage_fields if len(own) > 1 for f in own):
            if (part := parts[f]).shape[1]:
                some = part[:, :: 1 + part.shape[1] // 4]
                loads = work.space.halo.gather(work.step @ some) * self._masks[f]
                shares[f] = np.min(work.norms(work.solve_step(loads))[f] / work.norms(some)[f])
        return sorted((f for f in shares if shares[f] < _CONSTRAINED), key=lambda f: -shares[f])

    def _enlarged(
        self, parts: list[Array], x: Array, units: list[float], skipped: int
    ) -> list[Array]:
        """Add each field of some vectors to that field's modes, but for one field."""
        norms, enlarged = self._work.norms(x) / np.c_[units], []
        for f, part in enumerate(parts):
            own = norms[f] > 1e-8 * norms.max(axis=0)
            basis = Basis(self._work.comm, self._inner, part[:, :0])
            if f != skipped and own.any():
                basis.extend(part / self._work.norms(part)[f])
                new = basis.complement(
                    x[:, own] * self._masks[f] / (units[f] * norms[f, own]), 1e-3
                )
                part = np.hstack([part, new[0] * units[f]])
            enlarged.append(part)
        return enlarged


def _complex_pod(comm: MPI.Comm, vectors: Array, turn: Array) -> tuple[Array, Array]:
    """Return the energies and one of each pair of POD modes, of some vectors and i times those.

    Args:
        turn: Multiplies coordinates by i.
    """
    energies, modes = pod(comm, np.hstack([vectors, turn @ vectors]).T)
    kept, taken = [], np.empty((len(modes), 0))
    for k, mode in enumerate(modes.T):
        if np.linalg.norm(new := mode - taken @ (taken.T @ mode)) > 0.5:
            kept.append(k)
            taken = np.column_stack([taken, np.linalg.qr(np.column_stack([new, turn @ new]))[0]])
    return comm.bcast((energies[kept], modes[:, kept]))
