"""The reduced problem in time, and the λ(t) that it gives for a batch."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._common.arrays import Array, Batch, lincomb, select, spans
from ..._symbolic import graph
from ..factors import inverses
from ..rates import ENTRY, FLOP, SMALL_FLOP
from ..surrogate import Surrogate
from . import linear, steps
from .equations import Equations, ReducedStage, reads_u, solves
from .forms import Form, FormValues
from .schedule import PROCESS, TIME, Instants, KnownPaths, Rows, Schedule, Signals

_PATH_ENTRIES = 2**23, 2**25
"""The numbers in the paths of a batch: as a rule, and at most, where the steps are very many."""
_MATRIX_ENTRIES = 2**22
_BATCH = 128, 2048
"""Smaller batches are bound by Python's overhead, and larger ones leave the cache."""
_KEPT_ENTRIES = 2**23
_STEPS_PER_RUN = 4
"""Fewer equal steps than this, on average, do not repay an inverse for each sample."""
_PRECONDITIONERS = 32
_RESIDUALS, _HARD_STEPS = (2, 12), 8
"""The residuals of a step: as a rule, and in the few hard ones, which need a Jacobian too."""
_BLOWN_UP = 1e3
"""A path that is this many times as far from the reference as any in training has blown up."""


@dataclass(eq=False)
class MarchedSystem:
    """The equations for λ(t).

    Attributes:
        stages: In the order in which they are solved.
        reference: λ (rows, modes) at the reference input, which is `sample`.
        tolerance: An iteration stops at a correction of this size.
        single: Whether Jacobians may be in single precision.
        reach: The largest distance from the reference that the training samples had.
        rescued: Samples that were solved in full, each with the projection (rows, modes) of that.
    """

    schedule: Schedule
    stages: list[ReducedStage]
    sample: Batch
    reference: Array
    tolerance: float
    single: bool
    reach: float
    rescued: list[tuple[Array, Array]] = field(default_factory=list)

    @property
    def size(self) -> int:
        """The number of modes."""
        return self.reference.shape[1]

    @cached_property
    def _runs(self) -> list[slice] | None:
        """The runs of equal steps of one linear stage, if they are few or carry nothing over."""
        schedule, form = self.schedule, self.stages[0].form
        if len(self.stages) > 1 or self.stages[0].kinds:
            return None
        nodes = [term.signal for term in form.terms if term.polynomial.degree]
        nodes += [node for update in schedule.updates for node in update.values()]
        nodes = [node for node in nodes if "signal" in node.kinds]
        if any(t.polynomial.degree > 1 for t in form.terms) or not all(
            r.steady for r in form.rules
        ):
            return None
        if any(s.kind != "signal" or s.component != TIME for s in graph.symbols_of(nodes)):
            return None
        factors = [
            graph.evaluate(nodes, lambda s, when=when: schedule.series[s.number][when])  # type: ignore[misc]
            for when in (0, 1)
        ]
        table = np.column_stack(
            [[[*r.stage.flat, *r.carry.flat] for r in schedule.rows], *itertools.chain(*factors)]
        )
        changes = np.diff(table, axis=0).any(axis=1) | ~schedule.updating[:-1]
        edges = [0, *(1 + np.flatnonzero(changes)).tolist(), len(table)]
        runs = list(itertools.starmap(slice, itertools.pairwise(edges)))
        few = len(runs) <= 4 + len(table) // _STEPS_PER_RUN
        return runs if few or (schedule.independent and len(runs) > len(table) / 2) else None

    @property
    def iterates(self) -> bool:
        """Whether its steps are solved by iteration, to `tolerance`."""
        return self._runs is None

    @property
    def _forms(self) -> list[Form]:
        given = [form for stage in self.stages for _, form in stage.given]
        return [*(stage.form for stage in self.stages), *given]

    @cached_property
    def superposes(self) -> bool:
        """Whether λ(t) is a linear function of the loads' features, the same for all samples."""
        schedule, forms = self.schedule, self._forms
        factors = [node for own in (*schedule.updates, *schedule.decays) for node in own.values()]
        read = set(graph.symbols_of(factors)).union(*(form.symbols for form in forms))
        return (
            self._runs is not None
            and not any(form.rules for form in forms)
            and not any(term.random for term in forms[0].terms if term.polynomial.degree)
            and not any(s.kind == "variable" or s.component == PROCESS for s in read)
        )

    def features(self, batch: Batch) -> Array:
        """Return the random factors of all loads, side by side: (n, features)."""
        parts = [term.features(batch) for form in self._forms for term in form.loads]
        return np.hstack([np.broadcast_to(x, (len(batch[0]), x.shape[1])) for x in parts])

    @cached_property
    def _ends(self) -> Array:
        """Where the features of each load end."""
        loads = (term for form in self._forms for term in form.loads)
        return np.cumsum([len(term.polynomial.tensor) for term in loads])

    @cached_property
    def batch_size(self) -> int:
        """How many samples are best marched at once."""
        entries, forms = self.reference.size, [stage.form for stage in self.stages]
        matrices = sum((sum(t.random for t in f.terms) + 2) * f.size * self.size for f in forms)
        matrices *= not self.superposes
        most = min(_PATH_ENTRIES[0] // entries, _MATRIX_ENTRIES // max(1, matrices))
        return max(1, min(int(np.clip(most, *_BATCH)), _PATH_ENTRIES[1] // entries))

    @cached_property
    def _costs(self) -> list[tuple[float, float]]:
        """For each stage, the nominal seconds of a sample's residual and inverse Jacobian."""
        return [
            (f.costs[1] + 40 * f.size * ENTRY, f.costs[2] + f.size**3 * SMALL_FLOP + 5000 * ENTRY)
            for f in (stage.form for stage in self.stages)
        ]

    @cached_property
    def seconds(self) -> float:
        """The nominal cost of one sample among many."""
        if not self.superposes:
            return self.march_seconds
        once = sum(form.costs[0] for form in self._forms)
        return once + self.size * (2 * self._ends[-1] * FLOP + 4 * ENTRY)

    @cached_property
    def march_seconds(self) -> float:
        """The nominal cost of one sample that takes every step."""
        seconds = sum(form.costs[0] for form in self._forms)
        for stage, (residual, jacobian) in zip(self.stages, self._costs, strict=True):
            rows = sum(row.kind == "stage" for row in stage.rows(self.schedule))
            if self._runs is None:
                seconds += min(rows, _HARD_STEPS) * (_RESIDUALS[1] * residual + jacobian / 2)
                seconds += rows * _RESIDUALS[0] * residual
            else:
                step = self.size * (6 * self.size * FLOP + 8 * ENTRY)
                seconds += rows * (step + residual * bool(stage.form.rules))
                seconds += len(self._runs) * jacobian * (not self.superposes)
        return seconds

    def prescribed(
        self, batch: Batch, features: Iterator[Array] | None = None, paths: Array | None = None
    ) -> Array:
        """Return λ (rows, n, modes) with the given values, and zero elsewhere.

        Those that hold an earlier stage's result are left out, unless the `paths` are known.
        """
        shape = len(self.reference), len(batch[0]), self.size
        lam = np.zeros(shape, np.result_type(float, *batch))
        instants = Instants(self.schedule, batch, KnownPaths(lam if paths is None else paths))
        for stage in self.stages:
            for rows, form in stage.given:
                if paths is not None or not reads_u(form):
                    gaps = rows[-1] - rows[0] >= len(rows)
                    at = rows if gaps else slice(rows[0], rows[-1] + 1)
                    own = stage.target(lam, form)[at]
                    FormValues(form, batch, features).add_along(own, instants, rows, "update")
                    stage.target(lam, form)[at] = own
        return lam

    def march(self, batch: Batch, features: Array | None = None) -> tuple[Array, Array]:
        """Return λ (rows, n, modes), and which samples have a solution (n,).

        Args:
            features: Take these in place of the batch's own, in a system that `superposes`.
        """
        parts = None if features is None else iter(np.split(features, self._ends[:-1], axis=1))
        signals, solved = Signals(self.schedule, batch), np.ones(len(batch[0]), dtype=bool)
        with np.errstate(all="ignore"):
            if self._runs is not None:
                values = FormValues(self.stages[0].form, batch, parts)
                linear.march(values, signals, self._runs, lam := self.prescribed(batch, parts))
            else:
                lam, precision = self.prescribed(batch), np.float32 if self.single else float
                solved = steps.march(
                    solves(self.stages, signals, lam, precision, known=False),
                    lam,
                    self.reference,
                    self._preconditioners,
                    self.tolerance,
                    [jacobian / residual for residual, jacobian in self._costs],
                )
            # Instability grows to the end, so the last row shows it.
            distance = np.linalg.norm(lam[-1] - self.reference[-1], axis=1)
        limit = _BLOWN_UP * self.reach if features is None else np.inf
        return lam, solved & (distance < limit)

    def along(
        self, batch: Batch, lam: Array, known: bool = True
    ) -> Iterator[tuple[int, Equations]]:
        """Yield each row with each of its systems, along paths (rows, n, modes): see `solves`."""
        return solves(self.stages, Signals(self.schedule, batch), lam, float, known)

    def tangents(self, sample: Batch, lam: Array, near: Batch) -> Array:
        """Return the paths of samples that are a complex step from one, whose path is `lam`."""
        if self._runs is not None:
            return self.march(near)[0]
        paths, every = self.prescribed(near), slice(None)
        for (j, real), (_, own) in zip(
            self.along(sample, lam), self.along(near, paths, known=False), strict=True
        ):
            root = lam[j][:, real.free]
            x = np.repeat(root.astype(complex), paths.shape[1], axis=0)
            inverse = inverses(real.jacobian(root, every))[0]
            paths[j][:, own.free] = x - 1j * own.residual(x, every).imag @ inverse.T
        return paths

    @cached_property
    def _preconditioners(self) -> steps.Inverses:
        """For each row and system, the reference's inverse Jacobian there or a little earlier."""
        rows, lam = self.schedule.rows, self.reference[:, None]
        found, last = {}, dict[Equations, int]()
        for j, equations in self.along(self.sample, lam):
            k = last.get(equations)
            alike = k is not None and np.allclose(
                rows[j].stage[:, -1], rows[k].stage[:, -1], 0.2, 0
            )
            if k is None or not alike or j - k >= len(rows) / _PRECONDITIONERS:
                last[equations], jacobian = (
                    j,
                    equations.jacobian(lam[j][:, equations.free], slice(None)),
                )
                found[j, equations.stages] = inverses(jacobian)[0]
            found[j, equations.stages] = found[last[equations], equations.stages]
        return found

    @cached_property
    def _responses(self) -> dict[bytes, Array]:
        return {}

    def unit_paths(self, features: Array) -> Iterator[Array]:
        """Yield the paths of any features, a batch at a time, in a system that `superposes`."""
        for span in spans(len(features), self.batch_size):
            batch = select(self.sample, np.zeros(len(features[span]), dtype=int))
            yield self.march(batch, features[span])[0]

    def superposed(self, batch: Batch, rows: Rows, seen: Array | None) -> Array | None:
        """Return what `Paths.at` gives, from the responses to unit features if that costs less."""
        count, width = self._ends[-1], self.size if seen is None else len(seen)
        if not self.superposes or count * len(rows) * width > _KEPT_ENTRIES:
            return None
        key = np.asarray(rows).tobytes() + (b"" if seen is None else seen.tobytes())
        if (table := self._responses.get(key)) is None:
            if len(batch[0]) < min(count, self.batch_size):
                return None
            if sum(x.size for x in list(self._responses.values())) > _KEPT_ENTRIES:
                self._responses.clear()
            parts = [KnownPaths(x).at(rows, seen).copy() for x in self.unit_paths(np.eye(count))]
            table = np.concatenate(parts, axis=1).swapaxes(0, 1).reshape(count, -1)
            self._responses[key] = table
        return (self.features(batch) @ table).reshape(-1, len(rows), width).swapaxes(0, 1)

    @cached_property
    def recent(self) -> dict[bytes, tuple[Array, bool]]:
        """The paths of the small batches so far, which checks and queries ask for again."""
        return {}


def _keys(batch: Batch) -> list[bytes]:
    return [row.tobytes() for row in np.hstack(batch, dtype=float)]


class MarchedPaths:
    """The λ(t) of a batch, marched when they are first needed.

    Args:
        last: λ (n, modes) at the last row if that is known, with NaN for an unsolved sample.
        keep: Whether these samples may be asked for again.
    """

    def __init__(
        self, system: MarchedSystem, batch: Batch, last: Array | None = None, keep: bool = False
    ) -> None:
        self._system, self._batch, self._last, self._keep = system, batch, last, keep

    def at(self, rows: Rows | None = None, seen: Array | None = None) -> Array:
        """See `Paths`."""
        system, last = self._system, self._last
        if rows is not None and last is not None and list(rows) == [len(system.reference) - 1]:
            return last[None] if seen is None else lincomb(last, seen.T)[None]
        marched = "_marched" in vars(self) or system.rescued
        found = None if rows is None or marched else system.superposed(self._batch, rows, seen)
        return KnownPaths(self._marched[0]).at(rows, seen) if found is None else found

    @property
    def solved(self) -> Array:
        """Which samples have a solution."""
        return self._marched[1]

    @cached_property
    def _marched(self) -> tuple[Array, Array]:
        system, batch, recent = self._system, self._batch, self._system.recent
        known = recent | {xi.tobytes(): (path, True) for xi, path in system.rescued}
        keys = _keys(batch) if known or self._keep else [b""] * len(batch[0])
        if system.rescued:  # known by the problem's own inputs, whatever extras follow them
            keys = [key[: system.rescued[0][0].nbytes] for key in keys]
        new = np.flatnonzero([key not in known for key in keys])
        if len(new) == len(keys):
            lam, solved = system.march(batch)
        else:
            lam = np.empty((len(system.reference), len(keys), system.size))
            solved = np.ones(len(keys), dtype=bool)
            if len(new):
                lam[:, new], solved[new] = system.march(select(batch, new))
            for n in np.setdiff1d(np.arange(len(keys)), new):
                lam[:, n], solved[n] = known[keys[n]]
        room = _KEPT_ENTRIES // system.reference.size
        if self._keep and (len(new) <= room or not recent):
            new = new[:room]
            for key in list(recent)[: max(0, len(recent) + len(new) - room)]:
                recent.pop(key, None)
            recent.update({keys[n]: (lam[:, n].copy(), solved[n]) for n in new})
        if self._last is not None:
            lam[:, np.isnan(self._last[:, 0])] = np.nan
        return lam, solved


@dataclass
class MarchedSurrogate(Surrogate):
    """Gives λ at the last time point, and the system that gives it at any other.

    Attributes:
        pilot: Typical samples, from which space-time modes are found when they are asked for.
        max_rank: The most of those.
        gram: The spatial modes' L2 inner products.
        fields: The field of each spatial mode.
    """

    system: MarchedSystem
    pilot: Batch
    max_rank: int
    gram: Array
    fields: Array

    @property
    def seconds(self) -> float:
        return self.system.seconds

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        system = self.system
        lam, solved = np.empty((len(batch[0]), system.size)), np.empty(len(batch[0]), dtype=bool)
        for span in spans(len(lam), system.batch_size):
            paths = MarchedPaths(system, select(batch, span))
            lam[span] = paths.at([len(system.reference) - 1])[0]
            solved[span] = system.superposes or paths.solved
        return lam, solved

    def scaled(self, lam: Array) -> Array:
        return lam[:, : self.system.size]
