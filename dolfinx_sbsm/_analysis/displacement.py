"""The displacement of a random domain: checked, and reduced to what it does to the mesh's nodes."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from .._common.jit import compile_expression
from .._common.parallel import any_rank, collective_errors
from .._common.spaces import cell_dofs, dimension_of
from .._inputs.series import Series
from .._symbolic import graph
from .._symbolic.graph import Symbol
from .checks import holds, terminals
from .integrals import lowered
from .polynomials import Monomial, split
from .scalars import Scalarizer, component_of, is_complex_valued, to_ufl
from .time_derivative import Marker


def checked_displacement(w: object, mesh: Mesh, varying: Sequence[object]) -> Expr:
    """The user's `deformation` as a UFL vector, which holds nothing that is `varying`."""
    if isinstance(w, list | tuple) and all(isinstance(c, Expr | int | float) for c in w):
        w = ufl.as_vector(w)
    if not isinstance(w, Expr):
        raise TypeError(
            "deformation must be a UFL vector in ufl.SpatialCoordinate(mesh) and the random "
            f"inputs, not a {type(w).__name__}."
        )
    if w.ufl_shape != (dimension_of(mesh),):
        raise ValueError(
            f"deformation has shape {w.ufl_shape}, and must have shape ({dimension_of(mesh)},): "
            "one displacement for each coordinate. Build it with ufl.as_vector."
        )
    held = terminals(w)
    timed = any(isinstance(t, Marker) or getattr(t, "_kind", "") == "process" for t in held)
    timed |= any(isinstance(t, Series) for t in held)
    if timed or holds(w, *varying) or ufl.algorithms.extract_arguments(w):
        raise ValueError(
            "deformation holds u, a test function or something that varies in time. It must be "
            "one shape for each sample: write it in x, the inputs and known data."
        )
    for f in held:
        if isinstance(f, fem.Function) and f.ufl_element() not in ufl.H1:
            raise ValueError(
                f"deformation holds {f.name}, which is not continuous, so it would tear the mesh. "
                "Use a Lagrange space."
            )
    return w


def on_nodes(w: Expr, mesh: Mesh, roles: Mapping[Expr, tuple[str, int]]) -> Expr:
    """The interpolant of w in the mesh's coordinate element, as an expression. Collective.

    w is expanded as Σ (a product of inputs) × c(x), and each c is interpolated. That is what
    moving the nodes does. A term that does not separate so stays as it is, and bends the cells.
    """
    scalarizer = Scalarizer(roles)
    with collective_errors(mesh.comm):
        if is_complex_valued(plain := lowered(w), roles):
            raise ValueError("deformation is complex, and a domain is real. Take ufl.real of it.")
        parts = split([scalarizer(plain, (axis,)) for axis in range(len(w))])
    names = {role: placeholder for placeholder, role in roles.items()}
    names |= {("data", i): datum for i, datum in enumerate(scalarizer.data)}

    def leaf(s: Symbol) -> Expr:
        return component_of(names[s.kind, s.number], s, False)

    x, nodes = ufl.SpatialCoordinate(mesh), _Nodes(mesh)
    result = ufl.as_vector([to_ufl(part.rest, leaf) for part in parts])
    for monomial in dict.fromkeys(m for part in parts for m in part.terms):
        roots = [part.terms.get(monomial, graph.ZERO) for part in parts]
        c, random = ufl.as_vector([to_ufl(r, leaf) for r in roots]), to_ufl(monomial.node(), leaf)
        if not any(root.symbols for root in roots):
            result += random * c
            continue
        nodal = nodes.interpolant(c)
        result += random * nodal
        if _is_linear_on_cells(monomial, names, mesh):
            # At node i such a factor is g + ∇g · (x_i - x), which gives the interpolant of g c.
            for axis in range(len(w)):
                result += random.dx(axis) * (nodes.interpolant(x[axis] * c) - x[axis] * nodal)
    nodes.fill()
    return result


def _is_linear_on_cells(m: Monomial, names: Mapping[tuple[str, int], Expr], mesh: Mesh) -> bool:
    return (
        len(m.factors) == 1
        and not m.factors[0].gradients
        and names["field", m.factors[0].number].ufl_element().embedded_superdegree == 1
        and mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    )


class _Nodes:
    """Interpolants of vectors, which one compiled Expression fills together."""

    def __init__(self, mesh: Mesh) -> None:
        self._blank = fem.Function(
            fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())
        )
        self._functions: list[fem.Function] = []
        self._values: list[Expr] = []

    def interpolant(self, value: Expr) -> fem.Function:
        self._functions.append(self._blank.copy())
        self._values.append(value)
        return self._functions[-1]

    def fill(self) -> None:
        if not self._values:
            return
        V = self._blank.function_space
        dofs, points = cell_dofs(V), V.element.interpolation_points
        compiled = compile_expression(ufl.as_tensor(self._values), points, V.mesh.comm)
        values = compiled.eval(V.mesh, np.arange(len(dofs), dtype=np.int32))
        if any_rank(V.mesh.comm, not np.isfinite(values).all()):
            raise ValueError(
                "deformation is NaN or infinite at a node of the mesh. Guard any division, such "
                "as that by a radius at the centre, with ufl.max_value."
            )
        for k, function in enumerate(self._functions):
            function.x.array[dofs] = values[:, :, k].reshape(dofs.shape).real
            function.x.scatter_forward()
