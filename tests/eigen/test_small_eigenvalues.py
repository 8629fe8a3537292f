"""Slender bodies, whose first eigenvalues are near rounding, and methods that are asked for."""

from plain import COMM, clamped, laplace

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

STEEL, LENGTH = 7850.0, 2.0


def blade(thickness, held, count=2):
    """A strip with no lateral contraction, and its ω² over E for a wave number of one."""
    corners = [[0, 0], [LENGTH, thickness]]
    domain = mesh.create_rectangle(COMM, corners, [120, 4], mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E = sbsm.RandomVariable(domain, scipy.stats.uniform(190e9, 30e9))
    a = E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, held), V)]
    problem = sbsm.StochasticEigenproblem(a, STEEL * ufl.inner(u, v) * ufl.dx, bcs, count=count)
    return problem, E, thickness**2 / (12 * STEEL * LENGTH**4)


def root(x):
    return x[0] < 1e-9


def pin(x):
    return root(x) & (x[1] < 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("held", "thickness", "wave_numbers"),
    [
        (root, 2e-3, [1.87510, 4.69409]),
        pytest.param(pin, 1e-3, [3.92660, 7.06858], marks=pytest.mark.long),
        pytest.param(lambda x: x[0] < -1, 8e-4, [4.73004, 7.85320], marks=pytest.mark.long),
    ],
)
def test_only_rigid_motions_are_left_out(held, thickness, wave_numbers):
    problem, E, unit = blade(thickness, held)
    solution = sbsm.Solver(problem, method="full").solve(2)
    beam_theory = solution.samples()[E] * unit * np.power(wave_numbers, 4)
    np.testing.assert_allclose(solution.eigenvalues, beam_theory, rtol=0.01)


@pytest.mark.long
@pytest.mark.parallel
def test_an_eigenvalue_that_rounding_hides_is_refused():
    with pytest.raises(sbsm.SolverError, match="not zero, but rounding hides it"):
        sbsm.Solver(blade(4e-4, root)[0], method="full").solve(2)


def string(cells=24):
    domain = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [clamped(V)]
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(2, 3))
    return sbsm.StochasticEigenproblem(k * laplace(u, v) * ufl.dx, u * v * ufl.dx, bcs, count=2), k


@pytest.mark.parallel
@pytest.mark.parametrize("count", [30, 3])
def test_modes_are_used_when_asked_for_at_few_samples(count):
    problem, k = string()
    tensions = np.linspace(2, 5, count)
    solution = sbsm.Solver(problem, method="subspace").solve(samples={k: tensions})
    assert (solution.method, solution.converged) == ("subspace", True)
    exact = np.outer(tensions, [np.pi**2, 4 * np.pi**2])
    np.testing.assert_allclose(solution.eigenvalues, exact, rtol=1e-4)
    with pytest.warns(sbsm.AccuracyWarning, match="too few samples to measure"):
        other = solution.predict(samples={k: [3.0]})
    assert other.eigenvalues[0, 0] == pytest.approx(3 * np.pi**2, rel=1e-4)


@pytest.mark.long
def test_full_solves_keep_few_held_out_eigenvalues():
    solution = sbsm.Solver(string(4)[0], method="full").solve(300)
    assert len(solution._data.expansion.spectrum.truth) == 24
