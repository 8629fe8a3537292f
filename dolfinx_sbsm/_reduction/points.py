"""Quadrature points, a chunk at a time, and sparse maps from dofs to values there."""

import math
import weakref
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from .._analysis.integrals import UNIT_TEST
from .._analysis.measures import entities
from .._analysis.scalars import components, differentiated
from .._common.arrays import Array, spans
from .._common.jit import compile_expression
from .._common.parallel import allreduce
from .._common.spaces import cell_dofs, dimension_of
from .._discrete.forms import Forms
from .._outputs.lattice import Lattice
from .._symbolic.graph import Symbol

if TYPE_CHECKING:
    from .marched.history import HistoryLayout

_CHUNK_POINTS = 8192
"""So many points at a time keep a tile's arrays near the cache."""
_CACHED_EXPRESSIONS = 48
_CACHED_POINTS = 2**22
"""Chunks keep their operators up to this many points times bases."""


def quadrature_rule(
    integral: ufl.Integral, mesh: Mesh, degree: int | None = None
) -> tuple[Array, Array]:
    """The reference points and weights that FFCx uses, or those of a given degree."""
    cell, metadata = mesh.basix_cell(), integral.metadata()
    if integral.integral_type() == "vertex":
        cell = basix.CellType.point
    elif integral.integral_type() != "cell":
        cell = basix.cell.subentity_types(cell)[-2][0]
    name = metadata.get("quadrature_rule", "default")
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if name == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if name == "vertex":
        points = basix.cell.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    polyset = basix.PolysetType.standard
    for argument in ufl.algorithms.extract_arguments(integral):
        polyset = basix.polyset_superset(cell, polyset, argument.ufl_element().polyset_type)
    pinned = metadata["quadrature_degree"]
    degree = pinned if degree is None or name != "default" else min(degree, pinned)
    return basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(name), polyset)


def entities_of(integral: ufl.Integral, mesh: Mesh) -> list[Array]:
    """Per side, the cells or (cell, local entity) pairs that this rank integrates over."""
    name = integral.integral_type()
    if name not in ("cell", "exterior_facet", "interior_facet", "vertex"):
        raise NotImplementedError(
            f"The {name} integral of {str(integral.integrand())[:200]} is not supported: it is "
            "random or nonlinear. Integrate such terms over cells, facets or vertices."
        )
    flat = entities(mesh, name, integral.subdomain_data(), integral.subdomain_id())
    if name == "cell":
        return [flat]
    return list(flat.reshape(-1, 1 + (name == "interior_facet"), 2).transpose(1, 0, 2))


class Points:
    """Reference points on some entities, where the given symbols can be evaluated. Collective.

    Args:
        forms: The problem.
        sides: See `entities_of`.
        rule: Reference points, and their weights. Without weights every point weighs one.
        symbols: What will be asked for.
        data: The UFL expression behind each "data" symbol.
        targets: For interpolation instead of integration: the dofs that each component at each
            point adds to, and its weights there. Both (entities, points, components, dofs).
        lattice: Gives each cell points of its own, in place of the rule's.
        history: Says how the symbols of history variables are read. Without it, they cannot be.
    """

    def __init__(
        self,
        forms: Forms,
        sides: list[Array],
        rule: tuple[Array, Array | None],
        symbols: Sequence[Symbol],
        data: Sequence[Expr],
        targets: tuple[Array, Array] | None = None,
        lattice: Lattice | None = None,
        history: "HistoryLayout | None" = None,
    ) -> None:
        self.forms, self.sides, self.targets, self.lattice = forms, sides, targets, lattice
        (self.reference, self.weights), self.history = rule, history
        self.mesh = mesh = forms.space.V.mesh
        forms.space.require_unmoved()
        # DOLFINx evaluates on cells and facets only, so a vertex is picked from all of its cell's.
        self.at_vertices = not self.reference.shape[1] and mesh.topology.dim > 1
        self.count = int(allreduce(mesh.comm, len(sides[0]) * len(self.reference)))
        if len(sides) > 1 or sides[0].ndim > 1:
            mesh.topology.create_entity_permutations()

        self.geometry = self._compiled([ufl.Jacobian(mesh), ufl.SpatialCoordinate(mesh)])
        self.data = {s.number: None for s in symbols if s.kind == "data"}
        self.data = {number: self._compiled([data[number]]) for number in self.data}
        self.bases: dict[tuple[int, int], fem.Expression] = {}
        self.dofs: dict[int, Array] = {}
        self.nodal: dict[tuple[int, int], fem.Expression] = {}
        if history:
            history.prepare(symbols)
        for s in symbols:
            if W := history and history.space(s):
                if (key := (id(W), s.gradients)) not in self.nodal:
                    basis = differentiated(ufl.TestFunction(W), s.gradients)
                    self.nodal[key] = self._compiled([basis])
            elif s.kind in ("u", "field") or (s.kind == "test" and targets is None):
                owner = self.owner(s)
                space = forms.space.V if owner < 0 else forms.inputs[owner].function_space
                if (owner, s.gradients) not in self.bases:
                    self.dofs[owner] = cell_dofs(space)
                    self.bases[owner, s.gradients] = self._compiled(
                        [differentiated(ufl.TestFunction(space), s.gradients)]
                    )
        self._chunks: list[Chunk] = []

    @staticmethod
    def owner(s: Symbol) -> int:
        """The input whose space a symbol lives in, or -1 for the space of u."""
        return s.number if s.kind == "field" else -1

    def width(self, s: Symbol) -> int:
        """Return the columns of a symbol's `Chunk.on_dofs`."""
        if s.kind == "history" and self.history and (W := self.history.space(s)):
            return int(W.dofmap.list.size)
        if s.kind == "field":
            return len(self.forms.inputs[s.number].x.array)
        return 1 if s == UNIT_TEST else self.forms.space.size

    def _compiled(self, expressions: list[Expr]) -> fem.Expression:
        flat = ufl.as_vector([c for e in expressions for c in components(e)])
        if self.lattice:
            return self.lattice.compiled(flat)
        points = basix.cell.geometry(self.mesh.basix_cell()) if self.at_vertices else self.reference
        known, points = self.forms.expressions, np.ascontiguousarray(points)
        if (key := (flat, repr(points.shape).encode() + points.tobytes())) not in known:
            if len(known) >= _CACHED_EXPRESSIONS:  # each holds its Functions
                del known[next(iter(known))]
            known[key] = compile_expression(flat, points, self.mesh.comm)
        return known[key]

    def chunks(self) -> Iterator["Chunk"]:
        """This rank's points. Not collective."""
        for i, span in enumerate(spans(len(self.sides[0]), _CHUNK_POINTS // len(self.reference))):
            if i == len(self._chunks) and i * _CHUNK_POINTS * len(self.bases) < _CACHED_POINTS:
                self._chunks.append(Chunk(self, span))
            yield self._chunks[i] if i < len(self._chunks) else Chunk(self, span)


class Chunk:
    """Some of the points, in entity order. Everything is computed when first asked for."""

    def __init__(self, points: Points, span: slice) -> None:
        self._points = weakref.proxy(points)  # a cycle would delay freeing MPI communicators
        self._span = span
        self._sides = [np.ascontiguousarray(side[span]) for side in points.sides]
        self.size = len(self._sides[0]) * len(points.reference)
        self._operators: dict[tuple[int, int, int, bool, int], list[scipy.sparse.csr_matrix]] = {}
        self._history: dict[Symbol, scipy.sparse.csr_matrix] = {}
        self._data: dict[tuple[int, int], Array] = {}
        self._nodes: dict[int, Array] = {}
        self._constant: dict[tuple[int, int], bool] = {}

    def _evaluate(self, expression: fem.Expression, side: int) -> Array:
        return self._scalars(expression, side).real

    def _scalars(self, expression: fem.Expression, side: int) -> Array:
        if self._points.lattice:
            return self._points.lattice.evaluate(expression, self._span)
        if self._points.at_vertices:
            cells, vertices = np.ascontiguousarray(self._sides[side].T)
            values = expression.eval(self._points.mesh, cells)
            return values[np.arange(len(cells))[:, None], vertices[:, None]]
        values = expression.eval(self._points.mesh, self._sides[side])
        if side:
            values = values[np.arange(len(values))[:, None], self._matching]
        return values

    @cached_property
    def _matching(self) -> Array:
        """For each point on the "+" side, its position on the "-" side."""
        mesh = self._points.mesh
        plus, minus = (
            self._points.geometry.eval(mesh, s).real[..., -dimension_of(mesh) :]
            for s in self._sides
        )
        return np.linalg.norm(plus[:, :, None] - minus[:, None], axis=3).argmin(axis=2)

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights, scaled to the physical entities."""
        points, mesh = self._points, self._points.mesh
        if points.weights is None or not points.reference.shape[1]:
            return np.ones(self.size)
        shape = (dimension_of(mesh), mesh.topology.dim)
        values = self._evaluate(points.geometry, 0)
        jacobian = values[..., : math.prod(shape)].reshape(*values.shape[:2], *shape)
        if self._sides[0].ndim > 1:
            jacobian = (
                jacobian @ basix.cell.facet_jacobians(mesh.basix_cell())[self._sides[0][:, 1], None]
            )
        return (_volume(jacobian) * points.weights).ravel()

    def datum(self, s: Symbol) -> Array:
        """A "data" symbol at the points."""
        key = (s.number, s.side)
        if key not in self._data:
            values = self._scalars(self._points.data[s.number], s.side)
            self._data[key] = values.reshape(self.size, -1)
        values = self._data[key][:, s.component]
        return values.imag if s.part else values.real

    def _cell_dofs(self, owner: int, side: int) -> Array:
        cells = self._sides[side]
        return self._points.dofs[owner][cells if cells.ndim == 1 else cells[:, 0]]

    def nodes(self, number: int) -> Array:
        """The dofs of a field that matter here, which are the columns of its operators."""
        if number not in self._nodes:
            dofs = [self._cell_dofs(number, side) for side in range(len(self._sides))]
            self._nodes[number] = np.unique(dofs)
        return self._nodes[number]

    def operator(self, s: Symbol) -> scipy.sparse.csr_matrix:
        """The map from dofs to a symbol at the points. A test function has no Dirichlet dofs."""
        points = self._points
        if s == UNIT_TEST:
            return scipy.sparse.csr_matrix(np.ones((self.size, 1)))
        if points.history and points.history.space(s):
            if s not in self._history:
                self._history[s] = points.history.composed(s, self._on_nodes(s))
            return self._history[s]
        if s.kind == "test" and points.targets is not None:
            dofs, weights = (a[self._span, :, s.component] for a in points.targets)
            space = points.forms.space
            dofs = space.parts * dofs.reshape(self.size, -1) + s.part
            return _rows(weights.reshape(self.size, -1), dofs, space.size)
        key = (points.owner(s), s.gradients, s.side, s.kind == "test", s.part)
        if key not in self._operators:
            self._operators[key] = self._tabulate(*key)
        return self._operators[key][s.component]

    def on_dofs(self, s: Symbol) -> scipy.sparse.csr_matrix:
        """As `operator`, but with a column for each local dof of a field too."""
        operator = self.operator(s)
        if s.kind != "field":
            return operator
        parts = operator.data, self.nodes(s.number)[operator.indices], operator.indptr
        return scipy.sparse.csr_matrix(parts, (self.size, self._points.width(s)))

    def _on_nodes(self, s: Symbol) -> scipy.sparse.csr_matrix:
        """The map to a history's symbol from its nodes, which are numbered cell by cell."""
        W, entities = self._points.history.space(s), self._sides[s.side]
        values = self._evaluate(self._points.nodal[id(W), s.gradients], s.side)
        values = values[:, :, s.component % values.shape[2]].reshape(self.size, -1)
        values = values * (np.abs(values) > 1e-13 * np.abs(values).max(axis=1, keepdims=True))
        cells = np.repeat(entities.reshape(len(entities), -1)[:, 0], len(self._points.reference))
        count = values.shape[1]
        matrix = _rows(values, count * cells[:, None] + np.arange(count), W.dofmap.list.size)
        matrix.eliminate_zeros()
        return matrix

    def repeats(self, s: Symbol) -> int:
        """How many points in a row share a value of u or its test function, as for grad of P1."""
        self.operator(s)
        if s == UNIT_TEST or self._points.targets is not None or s in self._history:
            return 1
        return len(self._points.reference) if self._constant[s.gradients, s.side] else 1

    def _tabulate(
        self, owner: int, gradients: int, side: int, test: bool, part: int
    ) -> list[scipy.sparse.csr_matrix]:
        forms = self._points.forms
        if test:
            operators = []
            for c in range(int(self._points.bases[owner, gradients].value_size)):
                trial = self.operator(Symbol("u", 0, gradients, c, side, part))
                fixed = forms.fixed[trial.indices]
                free = (trial.data * ~fixed, trial.indices, trial.indptr)
                operators.append(
                    scipy.sparse.csr_matrix(free, trial.shape) if fixed.any() else trial
                )
            return operators
        values = self._evaluate(self._points.bases[owner, gradients], side)
        dofs, width = self._cell_dofs(owner, side), forms.space.size
        if owner >= 0:
            dofs, width = np.searchsorted(self.nodes(owner), dofs), len(self.nodes(owner))
        else:
            dofs = forms.space.parts * dofs + part
            self._constant[gradients, side] = bool((values == values[:, :1]).all())
        dofs = np.repeat(dofs, values.shape[1], axis=0)
        values = values.reshape(self.size, *values.shape[2:])
        used = values.any(axis=0)  # a component of a vector involves few of a cell's dofs
        return [_rows(values[:, c, mask], dofs[:, mask], width) for c, mask in enumerate(used)]


def _rows(values: Array, columns: Array, width: int) -> scipy.sparse.csr_matrix:
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return scipy.sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(values), width))


def _volume(jacobian: Array) -> Array:
    """√det(JᵀJ), written out: `np.linalg.det` is slow on millions of tiny matrices."""
    rows, columns = jacobian.shape[-2:]
    a = jacobian[..., 0]
    if columns == 1:
        return np.linalg.norm(a, axis=-1)
    b = jacobian[..., 1]
    if rows == 2:
        return np.abs(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
    normal = np.cross(a, b)
    return (
        np.linalg.norm(normal, axis=-1)
        if columns == 2
        else np.abs(np.sum(normal * jacobian[..., 2], axis=-1))
    )
