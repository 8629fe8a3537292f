"""The points at which an expression is read: the nodes of a space, or points that a user gave."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .._analysis.checks import terminals
from .._analysis.scalars import Scalarizer, component_of
from .._common.arrays import Array
from .._common.cells import owned_cells
from .._common.jit import compile_expression
from .._common.points import locate
from .._common.spaces import fields_of
from .._symbolic import graph
from .lattice import Lattice

_FEW_POINTS = 32
"""Up to this many of a user's points, the kernel evaluates each in the cells of all."""
_HIGHEST_DEGREE = 4
"""The highest degree of a default space. More dofs would show nothing that the mesh resolves."""


@dataclass
class Nodes:
    """Reference points on some of this rank's cells. Each node is kept on one rank.

    Attributes:
        kept: The flat indices into (cells, points) that are nodes, ascending.
        places: For each, its owned block of dofs in `space`, or its index among a user's points.
        space: The space whose nodes these are, if any.
        shape: () for one point of a user's, and (n,) for several.
        x: A user's points.
        lattice: Gives each cell points of its own. `reference` then only tells how many.
        region: If only some nodes of the space count, the `sides` that they were chosen by.
    """

    mesh: dmesh.Mesh
    cells: Array
    reference: Array
    kept: Array
    places: Array
    space: fem.FunctionSpace | None = None
    shape: tuple[int, ...] = ()
    x: Array | None = None
    lattice: Lattice | None = None
    region: Array | None = None

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.mesh.comm

    @classmethod
    def of(cls, W: fem.FunctionSpace) -> "Nodes":
        """The nodes of W. As in interpolation, each takes the value from its last cell."""
        blocks = W.dofmap.list
        last = np.full(W.dofmap.index_map.size_local + W.dofmap.index_map.num_ghosts, -1)
        last[blocks.ravel()] = np.arange(blocks.size)
        return cls._picked(W, np.sort(last[: W.dofmap.index_map.size_local]))

    @classmethod
    def within(cls, W: fem.FunctionSpace, sides: Array) -> "Nodes":
        """The nodes of W on some (cell, local facet or -1) pairs, for an extremum.

        Each takes its value from those cells, and may be on several ranks. Where W has no node on
        a facet, the nearest stand in.
        """
        blocks, cell = W.dofmap.list, W.mesh.basix_cell()
        points, corners = W.element.interpolation_points, basix.geometry(cell)
        on_facet = corners[[vertices[0] for vertices in basix.topology(cell)[-2]]]
        normals = basix.cell.facet_outward_normals(cell)
        depths = np.einsum("fpi,fi->fp", on_facet[:, None] - points, normals)
        chosen = np.vstack([depths <= depths.min(1, keepdims=True) + 1e-10, [True] * len(points)])
        side, point = np.nonzero(chosen[sides[:, 1]])
        flat = np.unique(sides[side, 0].astype(int) * len(points) + point)[::-1]
        last = np.unique(blocks.ravel()[flat], return_index=True)[1]
        return replace(cls._picked(W, np.sort(flat[last])), region=sides)

    @classmethod
    def _picked(cls, W: fem.FunctionSpace, flat: Array) -> "Nodes":
        blocks = W.dofmap.list
        cells, position = np.unique(flat // blocks.shape[1], return_inverse=True)
        kept = position * blocks.shape[1] + flat % blocks.shape[1]
        points = W.element.interpolation_points
        return cls(W.mesh, cells.astype(np.int32), points, kept, blocks.ravel()[flat], W)

    @classmethod
    def at(cls, mesh: dmesh.Mesh, points: npt.ArrayLike, expression: Expr) -> "Nodes":
        """A point, or several, at which to read a lowered expression. Collective.

        If it has values at quadrature points alone, the nearest of those stands for each.
        """
        x, several, cells, reference, _ = locate(mesh, points)
        mine = own = np.flatnonzero(cells >= 0)
        # Rounded, so that every partition compiles the same kernel.
        reference, lattice = reference.round(12) + 0.0, None
        if rule := rule_of(expression):
            reference, own = rule[0], nearest(mesh, cells[mine], x[mine], rule[0])
        elif len(x) > _FEW_POINTS:
            found = Lattice.of(mesh, expression, cells[mine], reference[mine, None])
            if found and found.element.dim < len(x):
                reference, own, lattice = reference[:1], 0 * mine, found
        kept, shape = np.arange(len(mine)) * len(reference) + own, (len(x),) * several
        return cls(mesh, cells[mine], reference, kept, mine, None, shape, x, lattice)

    @classmethod
    def at_centres(cls, mesh: dmesh.Mesh) -> "Nodes":
        """The centre of each owned cell."""
        cells = np.arange(owned_cells(mesh), dtype=np.int32)
        return cls(mesh, cells, _centre(mesh), cells, cells)

    def stepped(self, steps: Sequence[float], choice: Array | None = None) -> "Nodes":
        """Each node at these shares of the way to its cell's centre, or at the chosen one."""

        def moved(points: Array) -> Array:
            every = points[..., None, :]
            every = every + np.array(steps)[:, None] * (_centre(self.mesh) - every)
            *lead, count, tdim = points.shape
            return every.reshape(*lead, count * len(steps), tdim)

        own = np.arange(len(steps)) if choice is None else choice[:, None]
        return replace(
            self,
            reference=moved(self.reference),
            kept=(len(steps) * self.kept[:, None] + own).ravel(),
            lattice=self.lattice and replace(self.lattice, targets=moved(self.lattice.targets)),
        )

    def evaluator(self, expression: Expr) -> Callable[[], Array]:
        """Gives a lowered expression's present real parts: (nodes, components). Collective."""
        if self.lattice is None:
            return self._direct(expression)
        constants = [t for t in terminals(expression) if isinstance(t, fem.Constant)]
        scalarizer = Scalarizer({c: ("variable", i) for i, c in enumerate(constants)})
        roots = [scalarizer(expression, at) for at in np.ndindex(expression.ufl_shape)]
        return self.graph_evaluator(roots, scalarizer.data, constants)

    def graph_evaluator(
        self,
        roots: Sequence[graph.Node],
        data: Sequence[Expr],
        constants: Sequence[fem.Constant] = (),
    ) -> Callable[[], Array]:
        """As `evaluator`, for graphs whose symbols number these data and Constants."""
        symbols, variables = (graph.symbols_of(roots, kind) for kind in ("data", "variable"))
        flat = [component_of(data[s.number], s, False) for s in symbols]
        leaves = self._direct(ufl.as_vector(flat)) if flat else lambda: np.empty((0, 0))

        def evaluate() -> Array:
            known = dict(zip(symbols, leaves().T, strict=True))
            for s in variables:
                value = constants[s.number].value.flat[s.component]
                known[s] = value.imag if s.part else value.real
            values = graph.evaluate(roots, known.__getitem__)
            return np.column_stack([np.broadcast_to(v, len(self.kept)) for v in values])

        return evaluate

    def _direct(self, expression: Expr) -> Callable[[], Array]:
        size, lattice = math.prod(expression.ufl_shape), self.lattice
        if lattice:
            compiled = lattice.compiled(expression)
            return lambda: lattice.evaluate(compiled).real.reshape(-1, size)[self.kept]
        compiled = compile_expression(expression, self.reference, self.comm)
        return lambda: compiled.eval(self.mesh, self.cells).real.reshape(-1, size)[self.kept]

    def volumes(self) -> Array:
        """The share of the mesh's volume that each node stands for. Collective."""
        assert self.space is not None
        mesh, blocks = self.space.mesh, self.space.dofmap.list
        centres = Nodes.at_centres(mesh)
        sizes = centres.evaluator(abs(ufl.JacobianDeterminant(mesh)))()
        shares = la.vector(self.space.dofmap.index_map)
        np.add.at(shares.array, blocks[centres.cells], sizes)
        shares.scatter_reverse(la.InsertMode.add)
        values = shares.array[self.places]
        return values / mesh.comm.allreduce(values.sum())

    @property
    def components(self) -> Array:
        """The flat component of a value that each dof of a node holds."""
        assert self.space is not None
        shape = tuple(self.space.value_shape)
        if self.space.ufl_element().is_symmetric:
            return np.ravel_multi_index(np.tril_indices(shape[0]), shape)
        return np.arange(math.prod(shape))

    def function(self, values: Array, name: str) -> fem.Function:
        """The Function with these values (nodes × components,). Collective."""
        assert self.space is not None
        function, size = fem.Function(self.space, name=name), math.prod(self.space.value_shape)
        values = values.reshape(len(self.places), size)[:, self.components]
        function.x.array.reshape(-1, values.shape[1])[self.places] = values
        function.x.scatter_forward()
        return function


def _centre(mesh: dmesh.Mesh) -> Array:
    return basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)


def drawable(function: fem.Function) -> fem.Function:
    """The Function, or if it lives at quadrature points, its mean over each cell. Collective."""
    W = function.function_space
    if not W.ufl_element().has_custom_quadrature:
        return function
    cells = fem.functionspace(W.mesh, ("DG", 0, tuple(W.value_shape)))
    means, weights = fem.Function(cells, name=function.name), W.ufl_element().custom_quadrature()[1]
    values = function.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list]
    means.x.array.reshape(-1, W.dofmap.bs)[cells.dofmap.list[:, 0]] = (
        weights @ values / weights.sum()
    )
    return means


def nearest(mesh: dmesh.Mesh, cells: Array, x: Array, reference: Array) -> Array:
    """For each cell, which of some reference points lies nearest to its own x."""
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - x[:, None]
    return np.linalg.norm(element.tabulate(0, reference)[0, :, :, 0] @ nodes, axis=2).argmin(axis=1)


def rule_of(expression: Expr) -> tuple[Array, Array] | None:
    """The quadrature points and weights of an expression that has values only there."""
    elements = [t.ufl_element() for t in terminals(expression) if isinstance(t, fem.Function)]
    rules = [e.custom_quadrature() for e in elements if e.has_custom_quadrature]
    if not all(same_points(rule[0], rules[0][0]) for rule in rules):
        raise ValueError(
            "The output holds Functions in quadrature spaces of different rules, so it has a "
            "value at no point. Give them one rule."
        )
    return rules[0] if rules else None


def same_points(a: Array, b: Array) -> bool:
    """Whether two arrays of reference points are equal."""
    return a.shape == b.shape and np.allclose(a, b)


def default_space(expression: Expr, mesh: dmesh.Mesh, merge: bool) -> fem.FunctionSpace:
    """A DG space of a lowered expression's degree, or the quadrature space of its data.

    With `merge`, nodes that share their place and their value are one.
    """
    shape = expression.ufl_shape
    if rule := rule_of(expression):
        cell = mesh.basix_cell()
        element = basix.ufl.quadrature_element(cell, shape, points=rule[0], weights=rule[1])
        return fem.functionspace(mesh, element)
    degree = _degree(expression, mesh)
    merge = merge and degree > 0 and all(map(is_continuous, unique_post_traversal(expression)))
    return fem.functionspace(mesh, ("Lagrange" if merge else "DG", degree, shape))


def is_continuous(e: Expr) -> bool:
    """Whether a terminal or an operator makes no jump between cells."""
    if isinstance(e, fem.Function):
        return all(f.ufl_element().sobolev_space == ufl.H1 for f in fields_of(e.function_space))
    jumps = ufl.classes.Grad | ufl.classes.Conditional | ufl.classes.GeometricQuantity
    return isinstance(e, ufl.SpatialCoordinate) or not isinstance(e, jumps)


def _degree(expression: Expr, mesh: dmesh.Mesh) -> int:
    """Return a polynomial's degree, or for any other function the highest of its operands."""
    affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    degrees: dict[Expr, tuple[int, int]] = {}  # as a polynomial, and the highest of a terminal
    for e in unique_post_traversal(expression):
        parts = [degrees[operand] for operand in e.ufl_operands]
        degree, highest = (max(column) for column in zip((0, 0), *parts, strict=True))
        match e:
            case ufl.Coefficient():
                degree = highest = e.ufl_element().embedded_superdegree
            case ufl.SpatialCoordinate():
                degree = highest = mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree
            case ufl.classes.Grad():
                degree = highest = max(0, degree - affine)
            case ufl.classes.Product():
                degree = parts[0][0] + parts[1][0]
            case ufl.classes.Power() if isinstance(e.ufl_operands[1], ufl.classes.IntValue):
                degree = parts[0][0] * abs(int(e.ufl_operands[1]))
            case ufl.classes.MathFunction() | ufl.classes.Power() | ufl.classes.Conditional():
                degree = highest
        degrees[e] = degree, highest
    degree, highest = degrees[expression]
    return max(min(degree, _HIGHEST_DEGREE), highest)
