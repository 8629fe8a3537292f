"""A solve reads the user's data when it starts, and no later edit moves its solution."""

from types import SimpleNamespace

import cases
from plain import COMM, boundary_dofs, laplace, side

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm


def rod():
    """u is linear in x, so every answer is known: u(1) = wall + (flux + z) / (k c)."""
    domain = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), z = cases.unknown(V), sbsm.RandomVariable(domain)
    k, c, wall = fem.Constant(domain, 2.0), fem.Function(V), fem.Function(V)
    c.x.array[:], wall.x.array[:] = 1, 3
    right = mesh.locate_entities_boundary(domain, 0, side(0, 1))
    regions = [
        (
            1,
            fem.compute_integration_domains(
                fem.IntegralType.exterior_facet, domain.topology, right
            ),
        )
    ]
    ds = ufl.ds(domain, subdomain_data=regions)
    F = k * c * laplace(u, v) * dx - (4 + z) * v * ds(1)
    problem = sbsm.StochasticProblem(F, u, [fem.dirichletbc(wall, boundary_dofs(V, side(0, 0)))])
    return SimpleNamespace(**locals())


def test_no_edit_moves_a_solution():
    s = rod()
    solution = sbsm.Solver(s.problem).solve(200)
    assert solution.method == "subspace"
    load = 4 + solution.samples()[s.z][:, 0]
    flux, scale = s.k * s.c * s.u.dx(0) * dx + s.u * s.ds(1), fem.Constant(s.domain, 2.0)
    s.k.value, s.c.x.array[:], s.wall.x.array[:], s.u.x.array[:] = 4, 2, 1, np.nan
    assert sbsm.Solver(s.problem).solve(200).at(1.0) == pytest.approx(1 + load / 8)
    s.regions[0] = (1, s.regions[0][1][:0])
    expected = load + 3 + load / 2
    assert solution.functional(flux) == pytest.approx(expected)
    assert solution.predict(200, seed=0).functional(flux) == pytest.approx(expected)
    assert solution.expectation(flux, full_solves=4).value == pytest.approx(expected.mean())
    for scale.value in (2.0, 5.0):  # data that the problem does not hold is read at each query
        assert solution.functional(scale * s.u.dx(0) * dx) == pytest.approx(scale.value * load / 2)


def test_a_moved_mesh_is_refused_by_old_solutions_and_read_by_new_ones():
    s = rod()
    solution = sbsm.Solver(s.problem).solve(100)
    s.domain.geometry.x[:] *= 2
    for query in (
        lambda: solution.functional(s.u * dx),
        lambda: solution.expectation(0.5, full_solves=2),
    ):
        with pytest.raises(ValueError, match="mesh has been moved"):
            query()
    load = 4 + solution.samples()[s.z][:, 0]
    assert sbsm.Solver(s.problem).solve(100).at(2.0) == pytest.approx(3 + load)


def test_an_output_in_another_function_than_u():
    s = rod()
    solution = sbsm.Solver(s.problem).solve(100)
    blank, filled = fem.Function(s.V), s.wall.copy()
    for output in (blank, filled, s.z * blank):
        with pytest.warns(sbsm.AccuracyWarning, match="does not hold the problem's u"):
            solution.functional(output * dx)
    assert solution.functional(s.z * filled * dx) == pytest.approx(
        3 * solution.samples()[s.z][:, 0]
    )


@pytest.mark.parallel
def test_callables_are_called_when_a_solve_starts():
    domain = mesh.create_unit_interval(COMM, 6)
    u, v = cases.unknown(fem.functionspace(domain, ("Lagrange", 1)))
    level = [1.0]
    noise = sbsm.RandomProcess(domain, [lambda t: level[0]])
    problem = sbsm.StochasticProblem(
        (sbsm.Dt(u) - noise) * v * dx, u, times=[0, 1], initial=lambda x: level[0] + 0 * x[0]
    )
    for level[0] in (1.0, 3.0):
        assert sbsm.monte_carlo(problem, [0.5], samples={noise: [4.0]}) == pytest.approx(
            5 * level[0]
        )


def test_a_dirichlet_callable_is_called_again():
    s = rod()
    level, dofs = [1.0], boundary_dofs(s.V, side(0, 0))
    bc = sbsm.dirichletbc(lambda x: level[0] + 0 * x[0], dofs, s.V)
    level[0] = 2.0
    with pytest.warns(sbsm.AccuracyWarning, match="made in a loop"):
        problem = sbsm.StochasticProblem(s.F, s.u, [bc])
    level[0] = 7.0
    assert sbsm.monte_carlo(problem, [0.0], 1) == pytest.approx(7)


def test_an_input_that_was_read_too_early():
    s = rod()
    early = sbsm.RandomVariable(s.domain, name="early")
    with pytest.warns(sbsm.AccuracyWarning, match="early was read before it had a value"):
        sbsm.StochasticProblem(s.F + np.exp(float(early)) * s.v * dx, s.u)


def test_correlated_variables():
    s = rod()
    other = sbsm.RandomVariable(s.domain)
    bc = sbsm.dirichletbc(other, boundary_dofs(s.V, side(0, 0)), s.V)
    problem = sbsm.StochasticProblem(s.F, s.u, [bc], correlation={(s.z, other): -0.8})
    solution = sbsm.Solver(problem).solve(20_000)
    assert solution.method == "subspace"
    for result in (solution, solution.predict(20_000)):
        assert result.at(1.0).var() == pytest.approx(1 + 0.25 - 0.8, rel=0.05)
