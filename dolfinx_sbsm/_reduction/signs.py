"""Find the samples for which a leading coefficient changes sign, or a cell turns inside out."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from .._analysis.integrals import UNIT_TEST, Integrand, integrand_of
from .._analysis.scalars import differentiated
from .._common.arrays import Array, Batch, select, spans
from .._common.parallel import allreduce, any_rank
from .._discrete.model import FullModel
from .._samples.terms import input_values
from .._symbolic import graph, kernel
from .._symbolic.graph import Node, Symbol
from .._symbolic.intervals import UNBOUNDED, Interval, bounds
from .coefficients import linear_terms
from .points import Points, entities_of, quadrature_rule
from .tiles import SpaceTimePoints, Tile, extract_tables

_SCREEN_POINTS = 2048
"""Each sample is screened at this many points at most, which costs less than its reduced solve."""
_NEAR = 0.3
"""Below this share of the reference at a screened point, a sample is checked at every point."""


@dataclass
class _Coefficient:
    """A watched coefficient. It keeps its sign for as long as all its `factors` keep theirs."""

    node: Node
    factors: list[Node]
    domain: SpaceTimePoints
    sign: float
    tables: dict[Symbol, Array]
    reference: Array
    whole: bool


class SignCheck:
    """Watches the coefficients of the highest derivatives in F, and the cells' volumes.

    Interval bounds settle most problems, or most batches, without visiting the mesh. Otherwise
    a sample is screened at the riskiest points, and `confirm` visits all of them. Only
    `screen` is not collective.
    """

    def __init__(
        self, model: FullModel, reference: Batch, pilot: Batch, support: list[tuple[Array, Array]]
    ) -> None:
        self._forms = forms = model.forms
        self._earlier = model.earlier and SignCheck(model.earlier, reference, pilot, support)
        self._none = np.zeros((len(forms.rows), forms.space.size, 0))
        self._reference = reference
        self._peaks = {i: np.abs(table).max(axis=(0, 1)) for i, table in forms.tables.items()}
        self._coefficients: list[_Coefficient] = []
        support = self._with_reference(support)
        for integral, integrand, node in _leading_coefficients(model) + _volumes(model):
            for s in graph.symbols_of([node], "field"):
                field = forms.inputs[s.number]
                overshoot = 1 if _degree(field) <= 1 else 4  # between the nodes
                self._peaks[s.number] = overshoot * allreduce(
                    model.comm, field._modes.peaks.copy(), MPI.MAX
                )
            if not self._steady(node, support):
                self._monitor(integral, integrand, node, pilot)

    def _with_reference(self, ranges: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        """With the reference among them, samples that are all negative cannot pass as steady."""
        return [
            (np.minimum(low, xi[0]), np.maximum(high, xi[0]))
            for (low, high), xi in zip(ranges, self._reference, strict=False)
        ]

    def _steady(self, node: Node, ranges: list[tuple[Array, Array]]) -> bool:
        """Whether no input in these ranges can change its sign at any point."""
        if not node.kinds & graph.INPUT_KINDS or self._sign(node, ranges):
            return True
        product = node.op in ("multiply", "divide")
        return product and all(self._steady(factor, ranges) for factor in node.args)

    def _sign(self, node: Node, ranges: list[tuple[Array, Array]]) -> int:
        """Return the sign of a coefficient for all inputs in these ranges, or zero if unsure."""

        def interval(s: Symbol) -> Interval:
            if s.kind not in graph.INPUT_KINDS or s.gradients:
                return UNBOUNDED
            low, high = ranges[s.number]
            if s.kind == "variable":
                return float(np.min(low)), float(np.max(high))
            reach = float(np.sum(np.maximum(-low, high) * self._peaks[s.number]))
            return -reach, reach

        with np.errstate(invalid="ignore"):
            low, high = bounds(node, interval)
        return int(low > 0) - int(high < 0)

    def _monitor(
        self, integral: ufl.Integral, integrand: Integrand, node: Node, pilot: Batch
    ) -> None:
        forms, mesh = self._forms, self._forms.space.V.mesh
        symbols = graph.symbols_of([node])
        fields = [forms.inputs[s.number] for s in symbols if s.kind == "field"]
        points = quadrature_rule(integral, mesh)[0]
        if "data" not in node.kinds and not any(
            f.ufl_element().has_custom_quadrature for f in fields
        ):
            degree = max(map(_degree, fields), default=0)
            points = basix.create_lattice(
                mesh.basix_cell(), degree, basix.LatticeType.equispaced, True
            )
        rows = [j for j, row in enumerate(forms.rows) if row.kind == "stage"]
        where = Points(forms, entities_of(integral, mesh), (points, None), symbols, integrand.data)
        domain = SpaceTimePoints(
            where, rows if node.kinds & {"time", "process"} else rows[:1], level=False
        )
        probes = [np.vstack([one, xi[:15]]) for one, xi in zip(self._reference, pilot, strict=True)]

        risks, marks, sizes, balance = [np.empty(0)], [np.empty(0)], [], 0.0
        terms, mixed = _products(node), False
        for tile in self._tiles(domain):
            at_reference = tile.values([a * b for a, b in terms], self._reference, np.empty((1, 0)))
            mixed |= bool(np.any((np.max(at_reference, 0) > 0) & (np.min(at_reference, 0) < 0)))
            values = tile.values([node], probes, np.empty((len(probes[0]), 0)))[0].reshape(
                -1, len(probes[0])
            )
            with np.errstate(all="ignore"):
                change = values[:, 1:] / values[:, :1] - 1
            risks.append(np.nan_to_num(np.sqrt(np.mean(change**2, axis=1)), nan=-1, posinf=-1))
            marks.append(np.nan_to_num(change @ np.cos(np.arange(change.shape[1]))).round(11))
            sizes.append(len(values))
            balance += np.sign(np.nan_to_num(values[:, 0])).sum()
        risk = np.concatenate(risks)
        distinct = np.unique(np.concatenate(marks), return_index=True)[1]  # cells share their nodes
        distinct = np.sort(distinct[risk[distinct] >= 0])
        most = max(64, _SCREEN_POINTS // mesh.comm.size)
        whole = not any_rank(mesh.comm, len(distinct) > most)
        if len(distinct) > most:
            riskiest = distinct[np.argsort(-risk[distinct])[: most // 8]]
            distinct = np.union1d(riskiest, distinct[:: 1 + 2 * len(distinct) // most])
        if not any_rank(mesh.comm, len(distinct)):
            return
        ends = np.cumsum(sizes, dtype=int)
        chosen = [
            distinct[(distinct >= end - size) & (distinct < end)] - (end - size)
            for size, end in zip(sizes, ends, strict=True)
        ]
        tables = extract_tables(domain, self._none, self._none, 32, chosen, symbols)[0]
        sign = 1.0 if allreduce(mesh.comm, balance) >= 0 else -1.0
        reference = np.abs(_at_points(node, tables, self._reference))
        for s in graph.symbols_of([node], "field"):
            if 1e-15 < np.abs(tables[s]).max() < 1e15:
                tables[s] = tables[s].astype(np.float32)
        factors = [node] if any_rank(mesh.comm, mixed) else [factor for _, factor in terms]
        self._coefficients.append(
            _Coefficient(node, factors, domain, sign, tables, reference, whole)
        )

    def _tiles(self, domain: SpaceTimePoints) -> Iterator[Tile]:
        return domain.tiles(self._none, self._none, 32)

    def screen(self, batch: Batch) -> Array:
        """Each sample's lowest screened coefficient over the reference's, or inf if it is safe.

        Not collective. At zero or below, the sample is certainly affected.
        """
        margin = self._earlier.screen(batch) if self._earlier else np.full(len(batch[0]), np.inf)
        ranges = [(xi.min(axis=0), xi.max(axis=0)) for xi in batch] if self._coefficients else []
        ranges = self._with_reference(ranges)
        for c in self._coefficients:
            if not all(self._steady(factor, ranges) for factor in c.factors):
                lowest = np.min(c.sign * _at_points(c.node, c.tables, batch) / c.reference, axis=1)
                margin = np.fmin(
                    margin, np.where(lowest <= (0 if c.whole else _NEAR), lowest, np.inf)
                )
        return margin

    def confirm(self, batch: Batch) -> Array:
        """Return which samples have a coefficient that changes sign at any point. Collective."""
        count = len(batch[0])
        affected = 1.0 * self._earlier.confirm(batch) if self._earlier else np.zeros(count)
        for c in self._coefficients:
            for tile in () if c.whole else self._tiles(c.domain):
                present = tile.values([c.node], self._reference, np.empty((1, 0)))[0] != 0
                for span in spans(count, 64):
                    (values,) = tile.values(
                        [c.node], select(batch, span), np.empty((count, 0))[span]
                    )
                    affected[span] += np.any((c.sign * values <= 0) & present, axis=(0, 1))
        return allreduce(self._forms.space.comm, affected) > 0


def _products(node: Node) -> list[tuple[Node, Node]]:
    """Write a coefficient as a sum of products: of known data, and of a random factor."""
    terms = linear_terms({UNIT_TEST: node}) or {}
    products = [
        (known, scalar * factor)
        for (factor, scalar, _), own in terms.items()
        for _, _, known in own
    ]
    return products or [(graph.ONE, node)]


def _at_points(node: Node, tables: dict[Symbol, Array], batch: Batch) -> Array:
    single = {s.number for s, table in tables.items() if table.dtype == np.float32}
    batch = [xi.astype(np.float32, copy=False) if i in single else xi for i, xi in enumerate(batch)]
    inputs = input_values([node], tables, batch)
    values = tables | {s: value.astype(float, copy=False) for s, value in inputs.items()}
    return kernel.evaluate([node], values.__getitem__)[0]


def _degree(field: fem.Function) -> int:
    element = field.ufl_element()
    return 0 if element.has_custom_quadrature else int(element.embedded_subdegree or 0)


def _volumes(model: FullModel) -> list[tuple[ufl.Integral, Integrand, Node]]:
    """Under a random deformation, the growth of each cell's volume at its nodes."""
    forms, mesh = model.forms, model.space.V.mesh
    if forms.deformation is None:
        return []
    points = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    rule = {"quadrature_points": points, "quadrature_weights": np.ones(len(points))}
    measure = ufl.dx(mesh, metadata={"quadrature_rule": "custom", **rule})
    (integral,) = (forms.deformation.ratio * measure).integrals()
    integrand = integrand_of(integral.integrand(), forms.roles)
    nodes = integrand.outputs.values()
    return [(integral, integrand, node) for node in nodes if node.kinds & graph.INPUT_KINDS]


def _at_start(model: FullModel, integrand: Integrand, node: Node) -> tuple[Integrand, Node]:
    """A node with u at zero, and each history variable as data with its starting value."""
    data, values = list(integrand.data), dict.fromkeys(graph.symbols_of([node], "u"), graph.ZERO)
    for s in graph.symbols_of([node], "history"):
        values[s] = graph.symbol(s._replace(kind="data", number=len(data), gradients=0))
        data.append(differentiated(model.forms.history.starts[s.number], s.gradients))
    return Integrand(integrand.outputs, data), graph.substitute(node, values)


def _own_factor(node: Node, foreign: set[Symbol]) -> tuple[Node, frozenset[Node]]:
    """Write a coefficient as a part that holds no foreign symbol, times factors that do."""
    if not node.symbols & foreign:
        return node, frozenset()
    if node.op in ("multiply", "divide", "add"):
        (a, first), (b, second) = (_own_factor(x, foreign) for x in node.args)
        if node.op != "add" or first == second:
            return graph.apply(node.op, a, b), first | second
    return graph.ONE, frozenset([node])


def _leading_coefficients(model: FullModel) -> list[tuple[ufl.Integral, Integrand, Node]]:
    """The random diagonal entries of each stage's highest-order blocks, at the start."""
    forms, found = model.forms, {}
    for stage, integrands, fields in zip(
        forms.stages or [forms], forms.stage_integrands, forms.stage_fields, strict=True
    ):
        diagonal = [
            (integral, integrand, s, node)
            for integral, integrand in integrands
            if integral.integral_type() == "cell"
            for (test, s), node in integrand.partials.items()
            if test[2:] == s[2:]
        ]
        in_time = len(stage.unknowns) - 1
        # Without any diffusion term, a mixed form carries its conductivity with no derivative.
        in_space = max((s.gradients for _, _, s, _ in diagonal), default=0)
        for integral, integrand, s, node in diagonal:
            spatial = s.number == 0 and s.gradients == in_space and (in_space or len(fields) > 1)
            if spatial or (in_time and s.number == in_time):
                # Another stage's result has no start that would say anything of its values.
                read = graph.symbols_of([node], "u", "history") if forms.stages else []
                foreign = {x for x in read if x.kind != "u" or forms.field_of(x) not in fields}
                integrand, node = _at_start(model, integrand, _own_factor(node, foreign)[0])
                if node.kinds & graph.INPUT_KINDS:
                    found[id(integral), node] = (integral, integrand, node)
    return list(found.values())
