"""The test functions with which F gives the reaction to a Dirichlet condition."""

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem

from .._analysis.measures import entities
from .._common.arrays import Array
from .._common.jit import compile_form
from .._common.parallel import any_rank
from .._common.spaces import cell_dofs, local_matrix
from .._discrete.forms import Forms


def unit_test_functions(forms: Forms, held: Array) -> list[fem.Function]:
    """For each component with held dofs, the Function that is one there. Collective.

    Its other dofs are zero.
    """
    V, functions = forms.space.V, []
    for component in _components(V):
        dofs = np.zeros_like(held)
        dofs[cell_dofs(component)] = True
        dofs &= held
        if not any_rank(V.mesh.comm, dofs.any()):
            continue
        w, element = fem.Function(V), component.ufl_element()
        if element.pullback == ufl.contravariant_piola and forms.deformation is None:
            w.x.array[:] = _unit_flux(forms, component, dofs)
        elif element.pullback != ufl.identity_pullback:
            where = " on a deformed domain" * (element.pullback == ufl.contravariant_piola)
            raise NotImplementedError(
                f"A Reaction is not defined for the element {element.family_name}{where}, as its "
                f"dofs scale with the cells. Write it as an integral over ds instead."
            )
        elif component.element.interpolation_ident:
            w.x.array[dofs] = 1
        else:  # moments or derivatives, of which the constant has its own
            fem.Function(component, w.x).interpolate(lambda x: np.ones(x.shape[1]))
            w.x.scatter_forward()
            w.x.array[~dofs] = 0
        functions.append(w)
    return functions


def _components(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if not space.num_sub_spaces:
        return [space]
    return [part for i in range(space.num_sub_spaces) for part in _components(space.sub(i))]


def _unit_flux(forms: Forms, component: fem.FunctionSpace, held: Array) -> Array:
    """The dofs of w with w · n = 1 on the held facets, by projection on the boundary."""
    space, (Q, dofs) = forms.space, component.collapse()
    dofs, normal = np.ravel(dofs), ufl.FacetNormal(Q.mesh)
    trial, test = (ufl.dot(f(Q), normal) for f in (ufl.TrialFunction, ufl.TestFunction))
    mass = local_matrix(compile_form(trial * test * ufl.ds))
    load = fem.assemble_vector(compile_form(test * ufl.ds)).array.real
    # Each facet is a block of its own, and one rank integrates over it.
    topology = Q.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    pairs = entities(Q.mesh, "exterior_facet", None, "everywhere").reshape(-1, 2)
    layout, facets = Q.dofmap.dof_layout, Q.mesh.ufl_cell().num_facets
    local = np.array([layout.entity_dofs(topology.dim - 1, f) for f in range(facets)], dtype=int)
    outer = Q.dofmap.list[pairs[:, :1], local[pairs[:, 1]]].ravel()
    found = np.zeros((len(held), 2))
    if len(outer):
        found[dofs[outer], 0] = scipy.sparse.linalg.spsolve(mass[outer][:, outer], load[outer])
        found[dofs[outer], 1] = 1
    values, on_boundary = space.halo.gather(found.repeat(space.parts, axis=0))[:: space.parts].T
    if any_rank(space.comm, (held & (on_boundary == 0)).any()):
        raise NotImplementedError(
            "This condition holds a normal flux inside the domain, where no side is outward, so "
            "its Reaction has no sign. Write it as an integral over dS instead."
        )
    return values * held
