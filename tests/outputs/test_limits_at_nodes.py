"""Stresses at nodes on a material interface or on an axis of symmetry, against closed forms."""

from plain import COMM, boundary_dofs, clamped, laplace, largest, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

LAW, long = scipy.stats.uniform(8, 4), pytest.mark.long


def layers(soft, cell="quadrilateral", degree=1, width=1.0, stretched=False):
    """Two conductors in series under a unit flux, which is then the flux everywhere."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [3 * width, width]], [6, 2], mesh.CellType[cell])
    V, k = fem.functionspace(domain, ("Lagrange", degree)), sbsm.RandomVariable(domain, LAW)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0] / width
    conductivity = ufl.conditional(soft(x), 1.0, k)
    F = conductivity * laplace(u, v) * ufl.dx - ufl.conditional(x > 3 - 1e-9, v, 0) * ufl.ds
    held = clamped(V, lambda x: x[0] < 1e-9 * width)
    stretch = ufl.as_vector([0, 0.01 * k * ufl.SpatialCoordinate(domain)[1]]) if stretched else None
    return sbsm.StochasticProblem(F, u, [held], deformation=stretch), u, x, conductivity * u.dx(0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "soft, cell, degree, width",
    [
        (lambda x: x < 1, "quadrilateral", 1, 1.0),
        pytest.param(lambda x: x <= 1, "triangle", 2, 3e-7, marks=long),
        pytest.param(lambda x: ufl.And(x > 1, x < 2), "triangle", 1, 0.1, marks=long),
        pytest.param(lambda x: ufl.sign(x - 1) < 0.5, "triangle", 1, 1.0, marks=long),
    ],
)
def test_each_side_of_an_interface_has_its_own_material(soft, cell, degree, width):
    problem, _, _, flux = layers(soft, cell, degree, width)
    outputs = [sbsm.Maximum(flux), sbsm.Minimum(flux), sbsm.Point(flux, (width, 0.5 * width))]
    assert sbsm.monte_carlo(problem, outputs, 2) == pytest.approx(1, rel=1e-9)
    solution = sbsm.Solver(problem, outputs=outputs).solve(50)
    assert solution.converged and solution.method == "subspace"
    for output in outputs:
        assert solution.evaluate(output) == pytest.approx(1, rel=1e-4)
    assert largest(solution.field(flux).mean().x.array - 1) < 1e-4


@long
@pytest.mark.parallel
def test_an_interface_that_a_deformation_leaves_in_place():
    problem, _, _, flux = layers(lambda x: x < 1, stretched=True)
    outputs = [sbsm.Maximum(flux), sbsm.Minimum(flux)]
    assert sbsm.monte_carlo(problem, outputs, 2) == pytest.approx(1, rel=1e-9)


@long
@pytest.mark.parallel
def test_many_points_on_an_interface():
    problem, _, _, flux = layers(lambda x: x < 1)
    line = sbsm.Point(flux, np.column_stack([np.ones(50), np.linspace(0, 1, 50)]))
    assert sbsm.monte_carlo(problem, [line], 2) == pytest.approx(1, rel=1e-9)


@long
@pytest.mark.parallel
def test_a_condition_that_picks_a_line_keeps_its_nodes():
    problem, u, x, _ = layers(lambda x: x < 1)
    lines = [x < 1e-9, ufl.And(x > 0.5 - 1e-9, x < 0.5 + 1e-9)]
    outputs = [sbsm.Maximum(ufl.conditional(line, u + u.dx(0), 0)) for line in lines]
    outputs.append(sbsm.Point(ufl.conditional(x < 1, 0, u), (1, 0.3)))
    assert sbsm.monte_carlo(problem, outputs, 1)[0] == pytest.approx([1, 1.5, 1], rel=1e-9)


@long
@pytest.mark.parallel
def test_a_peak_warns_of_an_interface_that_cuts_cells():
    problem, _, _, flux = layers(lambda x: x < 1.1)
    with pytest.warns(sbsm.AccuracyWarning, match="switches inside some cells.*DG 0"):
        sbsm.monte_carlo(problem, [sbsm.Maximum(flux)], 1)


def disc(cell="triangle", axis=0.0):
    """A disc in (r, z) whose rim is pulled out by s, so that u_r = s r."""
    domain = mesh.create_rectangle(COMM, [[axis, 0], [0.05, 0.1]], [3, 2], mesh.CellType[cell])
    V, s = fem.functionspace(domain, ("Lagrange", 2)), sbsm.RandomVariable(domain, LAW)
    u, v, r = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    F = (laplace(u, v) + u * v / r**2) * r * ufl.dx
    rim = sbsm.dirichletbc(0.05 * s, boundary_dofs(V, side(0, 0.05)), V)
    return sbsm.StochasticProblem(F, u, [clamped(V, side(0, 0)), rim]), u, r, s


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell, axis", [("triangle", 0.0), pytest.param("quadrilateral", 1e-18, marks=long)]
)
def test_a_hoop_strain_has_its_limit_on_the_axis(cell, axis):
    problem, u, r, s = disc(cell, axis)
    outputs = [sbsm.Minimum(u / r), sbsm.Point(u * r**-1, (0, 0.05))]
    solution = sbsm.Solver(problem, outputs=outputs).solve(50)
    assert solution.converged and solution.method == "subspace"
    exact = solution.samples()[s]
    assert sbsm.monte_carlo(problem, outputs, 50) == pytest.approx(exact * [1, 1], rel=1e-6)
    for output in outputs:
        assert solution.evaluate(output) == pytest.approx(exact[:, 0], rel=1e-5)
    assert largest(solution.field(u / r).mean().x.array / exact.mean() - 1) < 1e-5


@long
@pytest.mark.parallel
def test_a_true_pole_is_not_given_a_finite_value():
    problem, u, r, _ = disc()
    for unbounded in (u / r**2, (1 + u) / r, u + ufl.ln(r)):
        with pytest.warns(sbsm.AccuracyWarning, match="not finite"):
            assert not np.isfinite(sbsm.monte_carlo(problem, [sbsm.Point(unbounded, (0, 0))], 1))
