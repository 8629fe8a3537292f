"""Reactions to conditions whose dofs are not point values, against closed forms."""

from plain import COMM, boundary_dofs, laplace, side

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

LAW = scipy.stats.uniform(1, 1)


def darcy(cell, family, degree):
    """A box of width 3, sealed on all walls but y = 0 and y = 2, where p = s and p = 0."""
    if cell in ("triangle", "quadrilateral"):
        domain = mesh.create_rectangle(COMM, [[0, 0], [3, 2]], [3, 4], mesh.CellType[cell])
    else:
        domain = mesh.create_box(COMM, [[0, 0, 0], [3, 2, 1]], [2, 2, 2], mesh.CellType[cell])
    pressure = basix.ufl.element("DG", cell, degree - 1)
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([basix.ufl.element(family, cell, degree), pressure])
    )
    z, s, Q = fem.Function(W), sbsm.RandomVariable(domain, LAW), W.sub(0).collapse()[0]
    (q, p), (r, t) = ufl.split(z), ufl.TestFunctions(W)
    head = ufl.conditional(ufl.SpatialCoordinate(domain)[1] < 1e-9, s, 0)
    F = (ufl.inner(q, r) - p * ufl.div(r) - ufl.div(q) * t) * ufl.dx
    F += head * ufl.dot(r, ufl.FacetNormal(domain)) * ufl.ds
    places = [side(0, 0), side(0, 3)] + [side(2, 0), side(2, 1)] * (domain.topology.dim == 3)
    walls = [
        fem.dirichletbc(fem.Function(Q), boundary_dofs((W.sub(0), Q), where), W.sub(0))
        for where in places
    ]
    return F, z, walls, s


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell, family, degree",
    [
        ("triangle", "RT", 1),
        pytest.param("triangle", "BDM", 2, marks=pytest.mark.long),
        pytest.param("quadrilateral", "RT", 2, marks=pytest.mark.long),
        pytest.param("tetrahedron", "RT", 2, marks=pytest.mark.long),
    ],
)
def test_the_reaction_of_a_sealed_wall_is_its_pressure_force(cell, family, degree):
    """The pressure is s (1 - y / 2), whose integral over either wall is s."""
    F, z, walls, s = darcy(cell, family, degree)
    problem, outputs = sbsm.StochasticProblem(F, z, walls), list(map(sbsm.Reaction, walls[:2]))
    full = sbsm.monte_carlo(problem, outputs, samples={s: [1.5]})
    assert full[0] == pytest.approx([-1.5, -1.5], rel=1e-9)
    solution = sbsm.Solver(problem, method="subspace", outputs=outputs).solve(50)
    assert solution.evaluate(outputs[1]) == pytest.approx(-solution.samples()[s][:, 0], rel=1e-6)


@pytest.mark.parallel
def test_a_flux_that_is_held_inside_the_domain_has_no_reaction():
    F, z, walls, _ = darcy("triangle", "RT", 1)
    flux, domain = z.function_space.sub(0), z.function_space.mesh
    Q, facets = flux.collapse()[0], mesh.locate_entities(domain, 1, side(0, 1))
    sheet = fem.dirichletbc(
        fem.Function(Q), fem.locate_dofs_topological((flux, Q), 1, facets), flux
    )
    with pytest.raises(NotImplementedError, match="inside the domain"):
        sbsm.monte_carlo(sbsm.StochasticProblem(F, z, [*walls, sheet]), [sbsm.Reaction(sheet)], 1)


def held_on_the_left(element, form):
    domain = mesh.create_unit_square(COMM, 3, 3, mesh.CellType[element.cell_type.name])
    V, s = fem.functionspace(domain, element), sbsm.RandomVariable(domain, LAW)
    u, bc = fem.Function(V), fem.dirichletbc(fem.Function(V), boundary_dofs(V, side(0, 0)))
    problem = sbsm.StochasticProblem(form(u, ufl.TestFunction(V), s) * ufl.dx, u, [bc])
    return sbsm.monte_carlo(problem, [sbsm.Reaction(bc)], samples={s: [1.5]}).item()


@pytest.mark.parallel
def test_the_reaction_balances_the_load_where_dofs_are_moments():
    element = basix.ufl.element(
        "serendipity",
        "quadrilateral",
        3,
        lagrange_variant=basix.LagrangeVariant.legendre,
        dpc_variant=basix.DPCVariant.legendre,
    )

    def form(u, v, s):
        return laplace(u, v) - 2 * s * ufl.SpatialCoordinate(u.function_space.mesh)[1] * v

    assert held_on_the_left(element, form) == pytest.approx(-1.5, rel=1e-9)


@pytest.mark.parallel
def test_a_tangential_condition_has_no_reaction():
    with pytest.raises(NotImplementedError, match="integral over ds"):
        held_on_the_left(
            basix.ufl.element("N1curl", "triangle", 1), lambda u, v, s: ufl.inner(u, v) - s * v[0]
        )


@pytest.mark.parallel
def test_outputs_that_cannot_be_what_was_meant():
    F, z, walls, _ = darcy("triangle", "RT", 1)
    empty = fem.dirichletbc(fem.Function(z.function_space), np.empty(0, dtype=np.int32))
    problem = sbsm.StochasticProblem(F, z, [*walls, empty])
    for message, make in {
        "holds no dofs": lambda: sbsm.Reaction(empty),
        "is its name, not 1": lambda: sbsm.Reaction(walls[0], 1),
        "StochasticEigenproblem": lambda: sbsm.Eigenvalue(0),
        "over several points": lambda: sbsm.Maximum(sbsm.Point(z[2], [(1, 1), (2, 1)])),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            sbsm.monte_carlo(problem, [make()], 1)
