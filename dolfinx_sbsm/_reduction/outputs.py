"""Outputs on the modes: functions of samples and coefficients that never build a full state."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse

from .._analysis.integrals import integrand_of
from .._analysis.scalars import Scalarizer
from .._common.arrays import Array, Batch, select, spans
from .._common.parallel import allreduce, collective_errors
from .._common.resources import require_memory
from .._outputs.composite import Composite
from .._outputs.quantities import Integrals, PointValues, Pointwise, Quantity, UflQuantity
from .._outputs.times import TimeStencil, stage_at
from .._samples.marched.schedule import Rows
from .._samples.terms import Cubature, Polynomial
from .._surrogate.gradients import Term
from .._surrogate.outputs import Linear, Sums, Values
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .._symbolic.switches import has_threshold
from .composite import ReducedComposite
from .cubature import NonPolynomialTerm
from .marched.outputs import marched_output
from .output_jacobian import OutputJacobian, partials_at
from .parts import integral_part, project_rows
from .points import Points
from .reader import NodalOutput, ReducedOutput
from .tiles import SpaceTimePoints, Tile, extract_tables

_BLOCK = 2**16
"""Points × samples that are evaluated at once, so that the temporaries stay in the cache."""
_PRODUCTS = 32
"""A point costs about as much as this many entries of a tensor."""
_RULE_SAMPLES, _RULE_POINTS = 320, 512
"""A functional's cubature rule is fitted to so many samples, and is assumed to have so many
points."""


def reduced_output(quantity: Quantity, rows: Sequence[int]) -> ReducedOutput:
    """The reduced output of the right class for a quantity. Collective."""
    if isinstance(quantity, Composite):
        return ReducedComposite(quantity, rows, reduced_output)
    if isinstance(quantity, PointValues):
        return _ReducedPointValues(quantity, rows)
    if isinstance(quantity, UflQuantity) and quantity.remembers:
        return marched_output(quantity, rows)
    if isinstance(quantity, Integrals):
        return _ReducedIntegrals(quantity, rows)
    assert isinstance(quantity, Pointwise)
    return _ReducedPointwise(quantity, rows)


def _describe(reduced: ReducedOutput, nodes: Sequence[Node]) -> None:
    partials = [node for _, _, node in graph.partials(nodes)]
    reduced.random = bool(graph.symbols_of(nodes, *graph.INPUT_KINDS))
    reduced.linear = not graph.symbols_of(partials, "u", *graph.INPUT_KINDS)
    reduced.thresholds = has_threshold(nodes)


class _ReducedPointValues(ReducedOutput):
    quantity: PointValues

    def _project(self) -> None:
        parts = self.quantity.read(self.modes, [], self.rows).transpose(1, 2, 0)
        self._linear = Linear.of(parts, self.quantity.over_time)

    def arrays(self) -> Linear:
        return self._linear

    def __call__(self, batch: Batch, lam: Array) -> Array:
        return self._linear.table(batch, lam).reshape(len(lam), *self._linear.shape)

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        matrix = self.quantity.probe.matrix(state.shape[1])
        blocks = scipy.sparse.kron(scipy.sparse.identity(len(self.rows)), matrix, "csr")
        return OutputJacobian([(TimeStencil.of_rows(len(state), self.rows), blocks)], shared=True)


class _ReducedIntegrals(ReducedOutput):
    """Integrals on the modes: polynomial terms as tensors, any other summed over its points."""

    quantity: Integrals

    def __init__(self, quantity: Integrals, rows: Sequence[int]) -> None:
        super().__init__(quantity, rows)
        forms, self._comm = quantity.model.forms, quantity.model.comm
        self._where = [stage_at(forms.rows, j) for j in rows] if quantity.staged else self.rows
        self._ones = np.ones((len(forms.rows), 1, 1))
        self._parts = []
        nodes: list[Node] = []
        for c, form in enumerate(quantity.forms):
            for integral in form.integrals():
                with collective_errors(self._comm):
                    integrand = integrand_of(integral.integrand(), forms.roles)
                when = (self._where, not quantity.staged)
                self._parts.append((c, integral_part(forms, integral, integrand, when)))
                nodes += integrand.outputs.values()
        _describe(self, nodes)

    def expressions(self) -> list[tuple[SpaceTimePoints, list[Node]]]:
        return [part.whole for _, part in self._parts]

    def _project(self) -> None:
        self._tensors: list[list[Polynomial]] = []
        self._remainders: list[NonPolynomialTerm | None] = []
        self._rules: list[tuple[Array, Term]] = []
        for _, part in self._parts:
            polynomial, remainder = part.sort(1, self.modes.shape[2])
            self._tensors.append(project_rows(polynomial, self.modes))
            self._remainders.append(remainder)
        self.work = sum(rest.domain.count for rest in self._remainders if rest)
        self.work += sum(map(_tensor_work, self._tensors))

    def _places(self, c: int) -> Array:
        """Where component c stands in the table of values, for each time point."""
        return np.arange(len(self.rows)) * self.quantity.width + c

    def _sums(self, more: Sequence[tuple[Array, Term]] = ()) -> Sums:
        """The tensors and the fitted rules, with some more terms."""
        pairs = zip(self._parts, self._tensors, strict=True)
        terms = [(self._places(c), term) for (c, _), tensors in pairs for term in tensors]
        shape = len(self.rows), self.quantity.width
        return Sums(shape, (self.quantity.over_time, 0), [*terms, *self._rules, *more])

    def _by_row(self, term: NonPolynomialTerm) -> list[NonPolynomialTerm]:
        return [replace(term, domain=replace(term.domain, rows=[j])) for j in self._where]

    def __call__(self, batch: Batch, lam: Array) -> Array:
        values = np.zeros((len(lam), len(self.rows), self.quantity.width))
        for (c, _), rest in zip(self._parts, self._remainders, strict=True):
            if rest is None:
                continue
            for tile, span in _blocks(rest.domain, self.modes, len(lam)):
                (f,) = tile.values(rest.nodes, select(batch, span), lam[span])
                values[span, :, c] += np.tensordot(tile.weights[:, 0], f, 1).T
        values = allreduce(self._comm, values) if any(self._remainders) else values
        return values + self._sums().table(batch, lam).reshape(values.shape)

    def shortened(self, batch: Batch, lam: Array, accuracy: float) -> Self:
        other, states = copy.copy(self), (select(batch, slice(_RULE_SAMPLES)), lam[:_RULE_SAMPLES])
        other._tensors, other._remainders = list(self._tensors), list(self._remainders)
        other._rules, tolerances = [], accuracy * self(*states).std(axis=0)
        for i, (c, part) in enumerate(self._parts):
            term, tensors = self._remainders[i], self._tensors[i]
            if _tensor_work(tensors) > _RULE_POINTS * len(self.rows):
                domain, nodes = part.whole
                term, tensors = (
                    NonPolynomialTerm(domain, dict(zip(part.slots, nodes, strict=True))),
                    [],
                )
            # No fit can serve the points at which a threshold is passed in other samples alone.
            if term is None or has_threshold(term.nodes):
                continue
            rules = []
            for own, tolerance in zip(self._by_row(term), tolerances[:, c], strict=True):
                if (rule := own.scalar_rule(self.modes, self._ones, *states, tolerance)) is None:
                    break
                rules.append(rule)
            else:
                other._rules += zip(self._places(c)[:, None], rules, strict=True)
                other._tensors[i], other._remainders[i] = tensors, None
        return other

    def arrays(self) -> Sums:
        rules: list[tuple[Array, Term]] = []
        for (c, _), rest in zip(self._parts, self._remainders, strict=True):
            if rest and rest.domain.count:
                for place, own in zip(self._places(c)[:, None], self._by_row(rest), strict=True):
                    tables, weights = _all_points(own.domain, own.nodes, self.modes)
                    rules.append(
                        (place, Cubature(own.nodes, [weights[:, None]], tables, np.zeros(1)))
                    )
        return self._sums(rules)

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        count, width = len(self.rows), self.quantity.width
        pieces = []
        for c, part in self._parts:
            domain, nodes = part.whole
            partials = np.zeros((len(domain.points.forms.unknowns), count, state.shape[1]))
            for tile in domain.tiles(state, self._ones):
                for _, s, derivative in partials_at(tile, nodes, sample):
                    partials[s.number] += (tile.operator(s).T @ (derivative * tile.weights)).T
            for order, dense in enumerate(partials):
                row, dof = np.nonzero(dense)
                where = (row * width + c, row * dense.shape[1] + dof)
                matrix = scipy.sparse.csr_matrix(
                    (dense[row, dof], where), (count * width, dense.size)
                )
                pieces.append((domain.stencil(order), matrix))
        return OutputJacobian(pieces, shared=True)


def _tensor_work(tensors: list[Polynomial]) -> int:
    """The number of points that would cost as much as these tensors."""
    return sum(term.tensor.size for term in tensors) // _PRODUCTS


def _all_points(
    domain: SpaceTimePoints, nodes: list[Node], modes: Array
) -> tuple[dict[Symbol, Array], Array]:
    """The tables and weights at all of a domain's points and time points, on every rank."""
    symbols, inputs = graph.symbols_of(nodes), domain.points.forms.inputs
    width = sum(
        inputs[s.number].dimension if s.kind in graph.INPUT_KINDS else modes.shape[2]
        for s in symbols
    )
    mend = "Ask for fewer time points, or use predict(samples=...)."
    require_memory(domain.points.mesh.comm, 24.0 * domain.count * width, "This surrogate", mend)
    every = [np.arange(np.prod(tile.shape)) for tile in domain.tiles(modes, modes)]
    return extract_tables(domain, modes, modes, 0, every, symbols)


def _blocks(domain: SpaceTimePoints, modes: Array, count: int) -> Iterator[tuple[Tile, slice]]:
    for tile in domain.tiles(modes, modes[:, :, :0], 2**20 // _BLOCK * min(count, 64)):
        for span in spans(count, max(32, _BLOCK // math.prod(tile.shape))):
            yield tile, span


class _ReducedPointwise(NodalOutput):
    def __init__(self, quantity: Pointwise, rows: Sequence[int]) -> None:
        super().__init__(quantity, rows)
        forms, where, expression = quantity.model.forms, quantity.where, quantity.expression
        scalarizer = Scalarizer(forms.roles)
        with collective_errors(quantity.model.comm):
            self._nodes = [scalarizer(expression, at) for at in np.ndindex(expression.ufl_shape)]
        _describe(self, self._nodes)
        self.linear &= not quantity.sign
        symbols = graph.symbols_of(self._nodes)
        rule, data = (where.reference, None), scalarizer.data
        points = Points(forms, [where.cells], rule, symbols, data, lattice=where.lattice)
        self._whole = SpaceTimePoints(points, self.rows, level=True)
        self._visit(np.arange(len(where.kept)))

    def expressions(self) -> list[tuple[SpaceTimePoints, list[Node]]]:
        return [(self._domain, self._nodes)]

    def _visit(self, nodes: Array) -> None:
        flat, live, start = self.quantity.where.kept[nodes], [], 0
        for chunk in self._whole.points.chunks():
            live.append(flat[slice(*np.searchsorted(flat, [start, start + chunk.size]))] - start)
            start += chunk.size
        self._domain, self._count = self._whole.only(live), len(nodes)
        self.work = self._domain.count

    def part(self, nodes: Array) -> Self:
        other = copy.copy(self)
        other._visit(nodes)
        return other

    def blocks(self, batch: Batch, lam: Array) -> Iterator[tuple[slice, Rows, slice, Array]]:
        for tile, span in _blocks(self._domain, self.modes, len(lam)):
            values = tile.values(self._nodes, select(batch, span), lam[span])
            block = values[0][..., None] if len(values) == 1 else np.stack(values, 3)
            yield tile.span, range(len(self.rows)), span, block

    def arrays(self) -> Values:
        quantity, rows = self.quantity, len(self.rows)
        tables, weights = _all_points(self._domain, self._nodes, self.modes)
        order = np.arange(len(weights)).reshape(-1, rows)
        if not quantity.sign:  # in the user's order
            places = np.concatenate(quantity.model.comm.allgather(quantity.where.places))
            order = order[np.argsort(places)]
        tables = {s: table[order.T.ravel()] for s, table in tables.items()}
        shape = (rows, len(order) * len(self._nodes))
        return Values(shape, (quantity.over_time, quantity.sign), self._nodes, tables)

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        quantity, count, size = self.quantity, len(self.rows), len(self._nodes)
        nodes, picked = np.arange(self._count), None
        if quantity.sign:
            nodes, picked = self._extreme_nodes(state, sample)
        reduced = self.part(nodes)
        places = nodes if quantity.nodes else quantity.where.places
        entries: list[list[tuple[Array, Array, Array]]] = [
            [] for _ in quantity.model.forms.unknowns
        ]
        for tile in reduced._domain.tiles(state, state[:, :, :0]):
            for c, s, derivative in partials_at(tile, self._nodes, sample):
                matrix, row = tile.operator(s).tocoo(), np.arange(count)
                node = tile.span.start + matrix.row[:, None]
                values = derivative[matrix.row] * matrix.data[:, None]
                if picked is not None:
                    values, column = values * (picked == nodes[node]), 0 * node
                else:
                    column = places[node] * size + c
                dofs = row * state.shape[1] + matrix.col[:, None]
                entries[s.number].append((values, row * quantity.width + column, dofs))
        pieces, shape = [], (count * quantity.width, count * state.shape[1])
        for order, found in enumerate(entries):
            matrix = scipy.sparse.csr_matrix(shape)
            if found:
                values, *where = (
                    np.concatenate(part, axis=None) for part in zip(*found, strict=True)
                )
                matrix = scipy.sparse.csr_matrix((values, tuple(where)), shape)
                matrix.eliminate_zeros()
            pieces.append((self._domain.stencil(order), matrix))
        return OutputJacobian(pieces, shared=quantity.nodes is None)

    def _extreme_nodes(self, state: Array, sample: Batch) -> tuple[Array, Array]:
        """This rank's nodes that hold the extremum at some row, and for each row which, or -1."""
        values = np.full((self._count + 1, len(self.rows)), -np.inf)
        for nodes, _, _, block in self.on(state).blocks(sample, np.ones((1, 1))):
            values[nodes] = np.nan_to_num(self.quantity.sign * block[:, :, 0, 0], nan=-np.inf)
        comm = self.quantity.model.comm
        mine = np.argmax(comm.allgather(values.max(axis=0)), axis=0) == comm.rank
        picked = np.where(mine & (self._count > 0), values.argmax(axis=0), -1)
        return np.unique(picked[picked >= 0]), picked
