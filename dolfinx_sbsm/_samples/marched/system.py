"""The reduced problem in time, and the λ(t) that it gives for a batch."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._common.arrays import Array, Batch, lincomb, select, spans
from ..._symbolic import graph
from ..._symbolic.graph import Symbol
from ..factors import inverses
from ..rates import ENTRY, FLOP, SMALL_FLOP
from ..surrogate import Surrogate
from . import linear, steps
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
    """The equations for λ(t). The first `form.size` λ are free; the others lift boundary values.

    Attributes:
        form: F, tested with the free modes.
        given: The λ that initial and Dirichlet values prescribe: forms of loads, each with the rows
            that it adds to.
        reference: λ (rows, modes) at the reference input, which is `sample`.
        tolerance: An iteration stops at a correction of this size.
        single: Whether Jacobians may be in single precision.
        reach: The largest distance from the reference that the training samples had.
        rescued: Samples that were solved in full, each with the projection (rows, modes) of that.
    """

    schedule: Schedule
    form: Form
    given: list[tuple[Array, Form]]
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
        """The runs of equal steps, if the problem is linear and those are few."""
        schedule, form = self.schedule, self.form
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
            graph.evaluate(nodes, {Symbol("signal", component=TIME): t}.__getitem__)
            for t in schedule.clock
        ]
        table = np.column_stack(
            [[[*r.stage.flat, *r.carry.flat] for r in schedule.rows], *itertools.chain(*factors)]
        )
        changes = np.diff(table, axis=0).any(axis=1) | ~schedule.updating[:-1]
        edges = [0, *(1 + np.flatnonzero(changes)).tolist(), len(table)]
        runs = list(itertools.starmap(slice, itertools.pairwise(edges)))
        return runs if len(runs) <= 4 + len(table) // _STEPS_PER_RUN else None

    @property
    def iterates(self) -> bool:
        """Whether its steps are solved by iteration, to `tolerance`."""
        return self._runs is None

    @property
    def _forms(self) -> list[Form]:
        return [self.form, *(form for _, form in self.given)]

    @cached_property
    def superposes(self) -> bool:
        """Whether λ(t) is a linear function of the loads' features, the same for all samples."""
        schedule, forms = self.schedule, self._forms
        factors = [node for own in (*schedule.updates, *schedule.decays) for node in own.values()]
        read = set(graph.symbols_of(factors)).union(*(form.symbols for form in forms))
        return (
            self._runs is not None
            and not any(form.rules for form in forms)
            and not any(term.random for term in self.form.terms if term.polynomial.degree)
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
        entries, matrices = self.reference.size, sum(t.random for t in self.form.terms) + 2
        if self.superposes:
            matrices = 0
        most = min(_PATH_ENTRIES[0] // entries, _MATRIX_ENTRIES // max(1, matrices * self.size**2))
        return max(1, min(int(np.clip(most, *_BATCH)), _PATH_ENTRIES[1] // entries))

    @cached_property
    def _costs(self) -> tuple[float, float]:
        """The nominal seconds for one sample's residual, and for its Jacobian and the inverse."""
        _, value, jacobian = self.form.costs
        size = self.form.size
        return value + 40 * size * ENTRY, jacobian + size**3 * SMALL_FLOP + 5000 * ENTRY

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
        rows, (residual, jacobian) = len(self.reference), self._costs
        once = sum(form.costs[0] for form in self._forms)
        if self._runs is None:
            hard = min(rows, _HARD_STEPS) * (_RESIDUALS[1] * residual + jacobian / 2)
            return once + hard + rows * _RESIDUALS[0] * residual
        step = self.size * (6 * self.size * FLOP + 8 * ENTRY) + residual * bool(self.form.rules)
        return once + len(self._runs) * jacobian * (not self.superposes) + rows * step

    def prescribed(self, batch: Batch, features: Iterator[Array] | None = None) -> Array:
        """Return λ (rows, n, modes) with the given values, and zero elsewhere."""
        shape = len(self.reference), len(batch[0]), self.size
        lam = np.zeros(shape, np.result_type(float, *batch))
        instants = Instants(self.schedule, batch, KnownPaths(lam))
        for rows, form in self.given:
            own = lam[rows[0] : rows[-1] + 1, :, self.size - form.size :]
            FormValues(form, batch, features).add_along(own, instants, rows, "update")
        return lam

    def march(self, batch: Batch, features: Array | None = None) -> tuple[Array, Array]:
        """Return λ (rows, n, modes), and which samples have a solution (n,).

        Args:
            features: Take these in place of the batch's own, in a system that `superposes`.
        """
        parts = None if features is None else iter(np.split(features, self._ends[:-1], axis=1))
        with np.errstate(all="ignore"):
            values, signals = FormValues(self.form, batch, parts), Signals(self.schedule, batch)
            lam, solved = self.prescribed(batch, parts), np.ones(len(batch[0]), dtype=bool)
            if self._runs is not None:
                linear.march(values, signals, self._runs, lam)
            else:
                stepper = steps.Stepper(values, signals, lam, np.float32 if self.single else float)
                residual, jacobian = self._costs
                reference = self.reference[:, : self.form.size]
                solved = steps.march(
                    stepper,
                    lam,
                    reference,
                    self._preconditioners,
                    self.tolerance,
                    jacobian / residual,
                )
            # Instability grows to the end, so the last row shows it.
            distance = np.linalg.norm(lam[-1] - self.reference[-1], axis=1)
        limit = _BLOWN_UP * self.reach if features is None else np.inf
        return lam, solved & (distance < limit)

    def along(self, batch: Batch, lam: Array) -> Iterator[tuple[int, steps.Stepper]]:
        """Yield each row where F is imposed, with its equations, along paths (rows, n, modes)."""
        signals = Signals(self.schedule, batch)
        stepper = steps.Stepper(FormValues(self.form, batch), signals, lam, float)
        for j, row in enumerate(self.schedule.rows):
            if row.kind == "stage":
                stepper.begin(j)
                yield j, stepper
            stepper.finish(j)

    def tangents(self, sample: Batch, lam: Array, near: Batch) -> Array:
        """Return the paths of samples that are a complex step from one, whose path is `lam`."""
        if self._runs is not None:
            return self.march(near)[0]
        paths, free, every = self.prescribed(near), self.form.size, slice(None)
        for (j, real), (_, own) in zip(
            self.along(sample, lam), self.along(near, paths), strict=True
        ):
            x = paths[j, :, :free]
            x[:] = lam[j, :, :free]
            inverse = inverses(real.jacobian(lam[j, :, :free], every))[0]
            x -= 1j * own.residual(x, every).imag @ inverse.T
        return paths

    @cached_property
    def _preconditioners(self) -> list[Array | None]:
        """For each row, the reference's inverse Jacobian there or a little earlier."""
        rows, lam = self.schedule.rows, self.reference[:, None]
        found: list[Array | None] = [None] * len(rows)
        last = None
        for j, stepper in self.along(self.sample, lam):
            weights = rows[j].stage[:, -1]
            alike = last is not None and np.allclose(weights, rows[last].stage[:, -1], 0.2, 0)
            if last is None or not alike or j - last >= len(rows) / _PRECONDITIONERS:
                last = j
                found[j] = inverses(stepper.jacobian(lam[j, :, : self.form.size], slice(None)))[0]
            found[j] = found[last]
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
