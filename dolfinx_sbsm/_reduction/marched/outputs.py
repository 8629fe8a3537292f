"""Outputs of a marched model, and any output that holds a history variable."""

import copy
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import scipy.sparse

from ..._analysis.integrals import integrand_of
from ..._analysis.scalars import Scalarizer
from ..._common.arrays import Array, Batch, select, spans
from ..._common.basis import Basis
from ..._common.parallel import allreduce, collective_errors
from ..._discrete.ensemble import EnsembleComm
from ..._discrete.space import Space
from ..._outputs.composite import Composite
from ..._outputs.quantities import Integrals, PointValues, Pointwise, Quantity
from ..._outputs.times import TimeStencil, stage_at
from ..._samples.marched.forms import Form, FormValues
from ..._samples.marched.outputs import (
    PathComposite,
    PathIntegrals,
    PathOutput,
    PathProbe,
    PathValues,
)
from ..._samples.marched.schedule import TIME, Instants, KnownPaths, Paths, Rows
from ..._samples.marched.system import MarchedPaths, MarchedSystem
from ..._samples.sources import Given
from ..._symbolic import graph
from ..._symbolic.graph import Node, Symbol
from ..._symbolic.switches import has_threshold
from ..composite import ReducedComposite
from ..output_jacobian import OutputJacobian
from ..parts import region_of
from ..points import Points
from ..reader import NodalOutput, ReducedOutput
from ..sample_map import map_samples
from .cubature import Aim, Training
from .history import layout_of
from .points import LocalPoints, gathered
from .terms import SteppedTerms, load, projected

_POINT_ENTRIES = 2**21
"""Points × samples that are held while a batch is read."""
_KEPT_SAMPLES = 1024
"""A batch of no more samples is taken for one that will be asked for again."""
_RULE_SAMPLES = 192
_MARCH_WORK = 2e-9
"""The nominal seconds of marching that count as one point of an output."""


class Motion(Protocol):
    """Where paths come from.

    Attributes:
        basis: The spatial modes: (dofs, modes).
    """

    basis: Array

    @property
    def batch_size(self) -> int:
        """How many samples' paths are best held at once."""
        ...

    def paths(self, batch: Batch, lam: Array, keep: bool = False) -> Paths:
        """Return the paths of some samples, given the rows that a solution holds for them."""
        ...


@dataclass
class Marched:
    """The paths that a reduced system gives. A solution holds their last rows."""

    basis: Array
    system: MarchedSystem
    ensemble_comm: EnsembleComm | None = None

    @property
    def batch_size(self) -> int:
        """See `Motion`."""
        return self.system.batch_size

    def paths(self, batch: Batch, lam: Array, keep: bool = False) -> Paths:
        """See `Motion`."""
        return MarchedPaths(self.system, batch, lam[:, : self.system.size], keep)


class _Separated:
    """The paths of space-time modes (rows, dofs, rank), in a POD of all their rows. Collective."""

    def __init__(self, space: Space, modes: Array) -> None:
        def inner(a: Array, b: Array) -> Array:
            return allreduce(space.comm, a[: space.owned].T @ b[: space.owned])

        sizes = np.sqrt(space.squares(modes).max(axis=1, initial=0))
        units = np.where(sizes > 0, sizes, 1.0)[space.field, None]
        basis = Basis(space.comm, inner, np.empty((space.size, 0)))
        for row in [*modes, *modes]:  # one pass leaves a millionth
            basis.extend(row / units)
        self.basis = basis.vectors * units
        self._weights = np.array([basis.project(row / units) for row in modes])
        self.batch_size = max(16, 2**23 // max(1, len(modes) * basis.size))

    def paths(self, batch: Batch, lam: Array, keep: bool = False) -> Paths:
        return KnownPaths(lam @ self._weights)


def marched_output(quantity: Quantity, rows: Sequence[int]) -> "MarchedOutput":
    """Return the output along paths of the right class for a quantity. Collective."""
    if isinstance(quantity, Composite):
        return _MarchedComposite(quantity, rows, marched_output)
    if isinstance(quantity, PointValues):
        return _MarchedProbe(quantity, rows)
    if isinstance(quantity, Integrals):
        return _MarchedIntegrals(quantity, rows)
    assert isinstance(quantity, Pointwise)
    return MarchedPointwise(quantity, rows)


class MarchedOutput(ReducedOutput):
    """An output that is read from paths, which are worked out a batch at a time.

    Attributes:
        output: What reads them. Unless it is a field, it is whole on every rank.
    """

    output: PathOutput
    _motion: Motion
    _points = 1
    _reads: Collection[Symbol] = ()

    def along(self, motion: Motion) -> Self:
        """Return a copy that reads the paths of a motion."""
        other = copy.copy(self)
        other._motion, other.modes = motion, motion.basis[None]
        other._on_basis()
        if isinstance(motion, Marched):
            # The last row is at hand, and needs no samples to be read.
            plain = all(s.kind == "data" or s[:2] == ("u", 0) or s == _TIME for s in other._reads)
            other.random = not (
                plain and list(other.output.rows) == [len(motion.system.reference) - 1]
            )
        return other

    def on(self, modes: Array) -> Self:
        other = self.along(_Separated(self.quantity.model.space, modes))  # type: ignore[attr-defined]
        other.modes, other.random = modes, True
        return other

    @abstractmethod
    def _on_basis(self) -> None:
        """Make `output`, on the motion's spatial modes."""

    @property
    def work(self) -> int:  # type: ignore[override]
        """See `ReducedOutput`."""
        return (self._points - 1) * len(self.rows)

    @property
    def effort(self) -> int:
        if self.random and isinstance(self._motion, Marched):
            return self.work + int(self._motion.system.seconds / _MARCH_WORK)
        return self.work

    def _batches(self, batch: Batch, lam: Array) -> Iterator[tuple[slice, Batch, Paths]]:
        """Yield spans of the samples that are cheap to read at once, with their paths."""
        for span in spans(len(lam), self._motion.batch_size):
            own = select(batch, span)
            paths = self._motion.paths(own, lam[span], len(lam) <= _KEPT_SAMPLES)
            for some, part, its in self._parts(own, paths):
                yield slice(span.start + some.start, span.start + some.stop), part, its

    def _parts(self, batch: Batch, paths: Paths) -> Iterator[tuple[slice, Batch, Paths]]:
        for span in spans(len(batch[0]), max(16, _POINT_ENTRIES // self._points)):
            yield span, select(batch, span), _Some(paths, span)

    def read(self, batch: Batch, paths: Paths) -> Array:
        """Return a scalar's final values (n, rows or 1, width) along some paths. Not collective."""
        with np.errstate(all="ignore"):
            return np.concatenate(
                [self.output.values(*own[1:]) for own in self._parts(batch, paths)]
            )

    def __call__(self, batch: Batch, lam: Array) -> Array:
        values = np.empty((len(lam), self.times, self.quantity.width))

        def table(chunk: Batch, rows: slice) -> list[Array]:
            with np.errstate(all="ignore"):
                parts = self._batches(chunk, lam[rows])
                return [np.concatenate([self.output.table(*own[1:]) for own in parts])]

        if not (self.random and len(lam)):
            with collective_errors(self.quantity.V.mesh.comm):
                return table(batch, slice(None))[0] if len(lam) else values
        shared = self._motion.ensemble_comm if isinstance(self._motion, Marched) else None
        map_samples(self.quantity.V.mesh.comm, Given(batch), table, [values], ensemble_comm=shared)
        return values

    def state(self, batch: Batch, lam: Array) -> Array:
        path = self._motion.paths(select(batch, slice(1)), lam[:1], True).at()[:, 0]
        return (path @ self._motion.basis.T)[:, :, None]

    def arrays(self) -> PathOutput:
        return self.output

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        """Return zero: how a history carries a change of u forward is not followed."""
        shape = (self.times * self.quantity.width, len(self.rows) * state.shape[1])
        pieces = [(TimeStencil.of_rows(len(state), self.rows), scipy.sparse.csr_matrix(shape))]
        return OutputJacobian(pieces, shared=self.quantity.nodes is None)


_TIME = Symbol("signal", component=TIME)


@dataclass
class _Some:
    """The paths of some consecutive samples of a batch."""

    paths: Paths
    span: slice

    def at(self, rows: Rows | None = None, seen: Array | None = None) -> Array:
        return self.paths.at(rows, seen)[:, self.span]


class _MarchedProbe(MarchedOutput):
    quantity: PointValues

    def _on_basis(self) -> None:
        quantity = self.quantity
        matrix = quantity.read(self._motion.basis[None], [], [0])[:, 0].T.copy()
        self.output = PathProbe(np.array(self.rows), quantity.width, quantity.over_time, matrix)


class _MarchedComposite(MarchedOutput, ReducedComposite):
    """A derived output, whose parts read the same paths."""

    work = ReducedComposite.work

    def _on_basis(self) -> None:
        self._use([part.along(self._motion) for part in self.parts])

    def _use(self, parts: Sequence[MarchedOutput]) -> None:
        quantity, outputs = self.quantity, [part.output for part in parts]
        self.parts, self._points = parts, 1 + sum(part._points - 1 for part in parts)
        self._reads = {Symbol("history")} if any(part.random for part in parts) else set()
        self.output = PathComposite(
            np.array(self.rows), quantity.width, quantity.over_time, quantity.formula, outputs
        )


class _MarchedIntegrals(MarchedOutput):
    quantity: Integrals
    output: PathIntegrals

    def __init__(self, quantity: Integrals, rows: Sequence[int]) -> None:
        super().__init__(quantity, rows)
        forms, self._terms = quantity.model.forms, []
        self._where = np.array([stage_at(forms.rows, j) for j in rows] if quantity.staged else rows)
        self._schedule, nodes = layout_of(forms).schedule, list[Node]()
        for form in quantity.forms:
            own = []
            for integral in form.integrals():
                with collective_errors(quantity.model.comm):
                    integrand = integrand_of(integral.integrand(), forms.roles)
                region, level = region_of(forms, integral), not quantity.staged
                own.append(SteppedTerms(forms, integrand, region, self._where, level, known=True))
                nodes += integrand.outputs.values()
            self._terms.append(own)
        self.thresholds = has_threshold(nodes)
        self._reads = {_TIME if s.kind == "time" else s for s in graph.symbols_of(nodes)}
        self._reads |= {Symbol("history")} if quantity.staged else set()

    def _on_basis(self) -> None:
        basis, one, forms, self._remainders = self._motion.basis, np.ones((1, 1)), [], []
        for own in self._terms:
            parts = [terms.sort(1, basis.shape[1]) for terms in own]
            terms = projected([group for groups, _ in parts for group in groups], basis, one)
            terms += [term for each in own for term in each.moving_loads(one)]
            self._remainders.append([rest for _, rests in parts for rest in rests])
            forms.append(Form(1, terms, [rest.rule(basis, one) for rest in self._remainders[-1]]))
        self._use(forms)

    def _use(self, forms: list[Form]) -> None:
        quantity = self.quantity
        self._points = 1 + sum(rule.points.count for form in forms for rule in form.rules)
        self.output = PathIntegrals(
            self._where, len(forms), quantity.over_time, self._schedule, quantity.staged, forms
        )

    def shortened(self, batch: Batch, lam: Array, accuracy: float) -> Self:
        if not self.work:
            return self
        count = min(len(lam), _RULE_SAMPLES, max(32, self._motion.batch_size))
        batch, lam, basis = select(batch, slice(count)), lam[:count], self._motion.basis
        training = Training(self._schedule, batch, self._motion.paths(batch, lam, True).at())
        few = slice(max(16, 2**26 // self.work))
        spread = np.nan_to_num(self(select(batch, few), lam[few]), posinf=0, neginf=0).std(axis=0)
        spread, one, forms = np.maximum(spread, 0.1 * spread.max(axis=0)), np.ones((1, 1)), []
        view = self.output.view
        for form, rests, size in zip(self.output.forms, self._remainders, spread.T, strict=True):
            rules = list(form.rules)
            for i, rest in enumerate(rests if size.all() else ()):
                # No fit can serve the points at which a threshold is passed in other samples alone.
                if not has_threshold(list(rest.outputs.values())):
                    aim = Aim(self._where, view, one, 1 / size, accuracy)
                    rule, error = rest.fitted(basis, one, training, aim)
                    rules[i] = rule if error <= 1 else rules[i]
            # A rule gives the change from the first sample, whose own value is known.
            first, missed = select(batch, slice(1)), np.zeros((len(self._where), 1, 1))
            instants = Instants(self._schedule, first, KnownPaths(training.lam[:, :1]))
            for some in (rules, form.rules):
                missed *= -1
                FormValues(Form(1, [], some), first).add_along(missed, instants, self._where, view)
            course = np.zeros((len(training.lam), 1))
            course[self._where] = missed[:, 0]
            fits = np.isfinite(course).all()
            forms.append(Form(1, [*form.terms, load(course)], rules) if fits else form)
        other = copy.copy(self)
        other._use(forms)
        return other


class MarchedPointwise(MarchedOutput, NodalOutput):
    """An expression at nodes along paths: all its values, or the extreme one."""

    output: PathValues

    def __init__(self, quantity: Pointwise, rows: Sequence[int]) -> None:
        super().__init__(quantity, rows)
        forms, where, expression = quantity.model.forms, quantity.where, quantity.expression
        scalarizer, history = Scalarizer(forms.roles), layout_of(forms)
        with collective_errors(quantity.model.comm):
            nodes = [scalarizer(expression, at) for at in np.ndindex(expression.ufl_shape)]
        self._nodes = [history.rewritten(node, scalarizer.data) for node in nodes]
        self.thresholds, symbols = has_threshold(nodes), graph.symbols_of(self._nodes)
        rule, data = (where.reference, None), scalarizer.data
        points = Points(forms, [where.cells], rule, symbols, data, None, where.lattice, history)
        self._local, self._schedule = LocalPoints(points, symbols), history.schedule
        self._some, self._reads = np.arange(len(where.kept)), set(symbols)

    def _on_basis(self) -> None:
        quantity, comm = self.quantity, self.quantity.model.comm
        own = self._local.expressions(
            self._nodes, self._motion.basis, quantity.where.kept[self._some]
        )
        places = np.arange(own.count)
        self._own = PathValues(
            np.array(self.rows), 0, 0, self._schedule, own.compacted(), places, 0
        )
        self.output, self._count = self._own, own.count
        if quantity.nodes is None:
            places = (
                places if quantity.sign else np.concatenate(comm.allgather(quantity.where.places))
            )
            self.output = replace(
                self._own,
                width=quantity.width,
                over_time=quantity.over_time,
                points=gathered(comm, own),
                places=places,
                sign=quantity.sign,
            )
        self._points = 1 + comm.allreduce(own.count)

    def part(self, nodes: Array) -> Self:
        other = copy.copy(self)
        other._some = nodes
        other._on_basis()
        return other

    def blocks(self, batch: Batch, lam: Array) -> Iterator[tuple[slice, Rows, slice, Array]]:
        for span, own, paths in self._batches(batch, lam):
            for rows, values in self._own.blocks(own, paths):
                yield slice(0, len(values)), rows, span, values

    def __call__(self, batch: Batch, lam: Array) -> Array:
        reader = MarchedOutput if self.quantity.nodes is None else NodalOutput
        return reader.__call__(self, batch, lam)
