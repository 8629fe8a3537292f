"""Evaluate at a different reference point in each cell, at a cost linear in their number.

FFCx compiles the reference points into a kernel, which then visits all of them in every cell. But a
Function or its derivative is a polynomial on the reference cell, over a power of det J. So its
values on a fixed lattice give its value at any point, exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .._common.arrays import Array, spans
from .._common.jit import compile_expression
from .._common.spaces import dimension_of, fields_of

_POINTS_AT_ONCE = 2**12
_ROUNDING = 1e-10
"""A smaller weight is zero, so that a value on a facet depends on that facet alone."""


@dataclass(eq=False)
class Lattice:
    """Interpolation from the nodes of a Lagrange element to some points of each cell.

    Attributes:
        power: That of det J which makes a polynomial of each Function and derivative.
        targets: The reference points of each cell: (cells, points, tdim).
    """

    mesh: Mesh
    element: basix.finite_element.FiniteElement
    power: int
    cells: Array
    targets: Array

    @classmethod
    def of(cls, mesh: Mesh, expression: Expr, cells: Array, targets: Array) -> "Lattice | None":
        """Return the Lagrange interpolation that gives an expression's Functions exactly.

        Return None on pyramids, or if a terminal is no polynomial over a power of det J.

        Args:
            targets: The reference points to interpolate to, in each of the cells.
        """
        domain, cell, tdim = mesh.ufl_domain(), mesh.basix_cell(), mesh.topology.dim
        needs = list(_needs(mesh, expression))
        if None in needs or cell == basix.CellType.pyramid:
            return None
        degree, order = (max(n) for n in zip((1, 0), *filter(None, needs), strict=True))
        power = 0 if domain.is_piecewise_linear_simplex_domain() else max(0, 2 * order - 1)
        power *= 1 + (tdim < dimension_of(mesh))  # there, only the square of det J is a polynomial
        q = domain.ufl_coordinate_element().embedded_superdegree
        degree += power * (tdim * (q - 1) if mesh.ufl_cell().is_simplex else tdim * q - 1)
        element = basix.create_element(
            basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
        )
        return cls(mesh, element, power, cells, targets)

    @cached_property
    def _weights(self) -> Array:
        """Return the weights of the interpolation: (cells, points, lattice points)."""
        flat = self.targets.reshape(-1, self.targets.shape[2])
        weights = self.element.tabulate(0, flat).reshape(*self.targets.shape[:2], self.element.dim)
        weights[np.abs(weights) < _ROUNDING] = 0
        if self.power:
            sizes = np.abs(self._determinant.eval(self.mesh, self.cells))
            sizes = sizes.reshape(len(self.cells), 1, self.element.dim)
            weights *= (sizes / sizes.max(axis=2, keepdims=True)) ** self.power
        return weights / weights.sum(axis=2, keepdims=True)

    @cached_property
    def _determinant(self) -> fem.Expression:
        determinant = ufl.JacobianDeterminant(self.mesh)
        return compile_expression(determinant, self.element.points, self.mesh.comm)

    def compiled(self, terminals: Expr) -> fem.Expression:
        """Functions, their derivatives or the position, for `evaluate`. Collective."""
        if self.power:
            _ = self._determinant  # compiled now, as `evaluate` is not collective
        return compile_expression(terminals, self.element.points, self.mesh.comm)

    def evaluate(self, compiled: fem.Expression, span: slice = slice(None)) -> Array:
        """The values at the targets of some of the cells: (cells, points, ...)."""
        cells, weights, values = self.cells[span], self._weights[span], []
        for some in spans(len(cells), max(1, _POINTS_AT_ONCE // self.element.dim)):
            found = compiled.eval(self.mesh, cells[some])
            flat = weights[some] @ found.reshape(*found.shape[:2], -1)
            values.append(flat.reshape(*flat.shape[:2], *found.shape[2:]))
        return np.concatenate(values) if values else np.empty((0, weights.shape[1], 0))


def _needs(mesh: Mesh, expression: Expr) -> Iterator[tuple[int, int] | None]:
    """For each terminal, its degree and how often J acts on it; None if it is no polynomial."""
    geometry = mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree
    maps = {ufl.identity_pullback: 0, ufl.covariant_piola: 1}
    if mesh.topology.dim == dimension_of(mesh):
        maps[ufl.contravariant_piola] = 1
    for node in unique_pre_traversal(expression):
        terminal, order = node, 0
        while isinstance(terminal, ufl.classes.Grad):
            terminal, order = terminal.ufl_operands[0], order + 1
        if isinstance(terminal, fem.Function):
            for element in (field.ufl_element() for field in fields_of(terminal.function_space)):
                part = element.sub_elements[0] if element.sub_elements else element
                known = part.pullback in maps and part.polyset_type == basix.PolysetType.standard
                yield (part.embedded_superdegree, order + maps[part.pullback]) if known else None
        elif isinstance(terminal, ufl.SpatialCoordinate | ufl.Jacobian):
            yield geometry, order
        elif isinstance(terminal, ufl.classes.GeometricQuantity):
            yield (0, 0) if is_cellwise_constant(terminal) else None
