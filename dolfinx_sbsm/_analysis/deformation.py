"""Forms and expressions on the domain x + w, pulled back to the mesh."""

import math
from typing import NamedTuple

import ufl
import ufl.classes as uc
from dolfinx.mesh import Mesh
from ufl import pullback
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.classes import Expr
from ufl.finiteelement import AbstractFiniteElement

from .._common.rewriting import rewritten
from .._common.spaces import dimension_of
from .integrals import lowered
from .scalars import components, shaped


class _Map(NamedTuple):
    """How tangents are carried forward and back, and how volumes grow."""

    forward: Expr
    backward: Expr
    ratio: Expr


class Deformation:
    """The map x ↦ x + w. A Function keeps its dofs, as it does when the mesh's nodes are moved.

    The results are ordinary UFL on the undeformed mesh, for forms of any arity.

    Args:
        w: The displacement; see `displacement.on_nodes`.
        mesh: The undeformed mesh.

    Attributes:
        ratio: The moved volume over the mesh's. It is negative where a cell is inside out.
    """

    def __init__(self, w: Expr, mesh: Mesh) -> None:
        self._mesh, self._x = mesh, ufl.SpatialCoordinate(mesh)
        self._moved = self._x + w
        self._affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        derivative = self._simplified(ufl.grad(self._moved))
        if dimension_of(mesh) == mesh.topology.dim:
            self._map = _Map(derivative, ufl.inv(derivative), ufl.det(derivative))
        else:  # a shell or a truss, whose gradients are tangential
            old = ufl.Jacobian(mesh)
            new = derivative * old
            metrics = old.T * old, new.T * new
            self._map = _Map(
                new * ufl.inv(metrics[0]) * old.T,
                old * ufl.inv(metrics[1]) * new.T,
                ufl.sqrt(ufl.det(metrics[1]) / ufl.det(metrics[0])),
            )
        self.ratio = lowered(self._map.ratio)
        # Nanson's formula
        normal = self._map.backward.T * ufl.FacetNormal(mesh)
        length = ufl.sqrt(ufl.dot(normal, normal))
        self._normal = normal / length
        self._area = self._map.ratio * length if mesh.topology.dim > 1 else ufl.as_ufl(1)

    def form(self, form: ufl.Form) -> ufl.Form:
        """A form, pulled back. Pin its quadrature first, so that it keeps the same points."""
        integrals = []
        for integral in form.integrals():
            kind = integral.integral_type()
            inner = kind == "interior_facet"
            if kind == "ridge" and self._mesh.topology.dim > 2:
                raise NotImplementedError("A ridge integral on a deformed domain is not supported.")
            scale = self._map.ratio if kind == "cell" else self._area if "facet" in kind else 1
            pulled = self._pulled(lowered(integral.integrand()), inner, {})
            integrand = pulled * (ufl.as_ufl(scale)("+") if inner else scale)
            integrals.append(integral.reconstruct(self._simplified(integrand)))
        return ufl.Form(integrals)

    def expression(self, expression: Expr) -> Expr:
        """An expression's value at x + w, as a function of x."""
        return self._simplified(self._pulled(lowered(expression), False, {}))

    def interpolated(self, value: Expr, element: AbstractFiniteElement) -> Expr:
        """Return the expression whose dofs on the mesh are those of `value` on the moved domain."""
        forward, backward, ratio = self._map
        pulled = self._pulled(lowered(value), False, {})
        return self._simplified(self._piola(pulled, element, _Map(backward, forward, 1 / ratio)))

    def _pulled(self, node: Expr, sideless: bool, done: dict[tuple[int, bool], Expr]) -> Expr:
        """Pull a node back. It is `sideless` if it is on an interior facet and not restricted."""
        key = (id(node), sideless)
        if key in done:
            return done[key]
        if node._ufl_is_terminal_:
            result = self._terminal(node)
            result = result("+") if sideless and result is not node else result
        else:
            inside = sideless and not isinstance(node, uc.Restricted)
            operands = [self._pulled(operand, inside, done) for operand in node.ufl_operands]
            result = node._ufl_expr_reconstruct_(*operands)
            if isinstance(node, uc.Grad):
                result = ufl.dot(result, self._map.backward)
        done[key] = result
        return result

    def _terminal(self, node: Expr) -> Expr:
        forward = self._map.forward
        match node:
            case uc.FormArgument():
                return self._piola(node, node.ufl_element(), self._map)
            case uc.SpatialCoordinate():
                return self._moved
            case uc.FacetNormal():
                return self._normal
            case uc.Jacobian():
                return forward * node
            case uc.JacobianDeterminant() | uc.CellVolume():
                return self._map.ratio * node
            case uc.FacetArea():
                return self._area * node
            case uc.CellEdgeVectors() | uc.FacetEdgeVectors():
                return node * forward.T
            case uc.CellVertices():
                corners = (node[i, :] for i in range(node.ufl_shape[0]))
                return ufl.as_tensor([self._moved + forward * (c - self._x) for c in corners])
            case uc.GeometricQuantity():
                simpler = apply_geometry_lowering(node, (uc.Jacobian, uc.SpatialCoordinate))
                return node if simpler == node else self._pulled(simpler, False, {})
        return node

    def _piola(self, value: Expr, element: AbstractFiniteElement, by: _Map) -> Expr:
        forward, backward, ratio = by
        match element.pullback:
            case pullback.IdentityPullback() | pullback.SymmetricPullback():
                return value
            case pullback.MixedPullback():
                flat, mapped = components(value), []
                for part in element.sub_elements:
                    shape = ufl.FunctionSpace(self._mesh.ufl_domain(), part).value_shape
                    own, flat = flat[: math.prod(shape)], flat[math.prod(shape) :]
                    mapped += components(self._piola(shaped(own, shape), part, by))
                return shaped(mapped, value.ufl_shape)
            case pullback.ContravariantPiola():
                return ufl.dot(value, forward.T) / ratio
            case pullback.CovariantPiola():
                return ufl.dot(value, backward)
            case pullback.L2Piola():
                return value / ratio
            case pullback.DoubleContravariantPiola():
                return forward * value * forward.T / ratio**2
            case pullback.DoubleCovariantPiola():
                return backward.T * value * backward
            case pullback.CovariantContravariantPiola():
                return backward.T * value * forward.T / ratio
        raise NotImplementedError(f"The element {element} on a deformed domain is not supported.")

    def _simplified(self, expression: Expr) -> Expr:
        """Lower an expression, and drop derivatives above a Function's degree on flat cells."""
        return rewritten(lowered(expression), _vanished) if self._affine else lowered(expression)


def _vanished(node: Expr) -> Expr:
    function, order = node, 0
    while isinstance(function, uc.Grad):
        function, order = function.ufl_operands[0], order + 1
    if order > 1 and isinstance(function, uc.Coefficient):
        degree = function.ufl_element().embedded_superdegree
        return ufl.zero(*node.ufl_shape) if degree is not None and order > degree else node
    return node
