"""A script for the real build runs unchanged on the complex one, and gives real answers."""

from harmonic import error, uniform
from plain import COMM, clamped, integral, laplace

import h5py
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

pytestmark = pytest.mark.parallel


@pytest.fixture
def rod():
    domain = mesh.create_unit_interval(COMM, 30)
    V = fem.functionspace(domain, ("Lagrange", 2))
    g = sbsm.RandomField(V, [lambda x: np.ones_like(x[0])], name="g")
    return domain, V, g, ufl.TestFunction(V)


def test_real_data_and_a_field_in_an_exponent(rod, folder):
    domain, V, g, v = rod
    u, load, scale = fem.Function(V), fem.Function(V, dtype=float), fem.Constant(domain, 0.1)
    load.x.array[:] = 8
    F = (10 ** (scale * g) * laplace(u, v) - ufl.max_value(load, 1) * v) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, [clamped(V)])
    solution = sbsm.Solver(problem, outputs=[0.5]).solve(3000)
    values = solution.at(0.5)
    assert solution.converged and solution.method == "subspace" and values.dtype == float
    assert error(values, 10 ** (-0.1 * solution.samples()[g][:, 0])) < 0.0125
    solution.export(folder / "rod.xdmf")
    with h5py.File(folder / "rod.h5", locking=False) as file:
        assert file["Function/mean/0"][...].max() == pytest.approx(values.mean())


def test_an_eigenproblem(rod):
    domain, V, g, v = rod
    w, density = ufl.TrialFunction(V), uniform(domain, 1, 2)
    forms = ufl.exp(0.2 * g) * laplace(w, v) * ufl.dx, density * w * v * ufl.dx
    problem = sbsm.StochasticEigenproblem(*forms, count=2)  # free at both ends
    solution = sbsm.Solver(problem, method="subspace").solve(2000)
    samples = solution.samples()
    exact = np.exp(0.2 * samples[g]) / samples[density] * (np.pi * np.array([1, 2])) ** 2
    assert solution.converged and solution.eigenvalues.dtype == float
    assert error(solution.eigenvalues, exact) < 0.0125


def test_a_marginal_in_a_plain_form(rod):
    domain, _, g, _ = rod
    k = g.with_marginal(law := scipy.stats.gamma(4))
    g.assign([1.0])
    assert integral(k * ufl.dx(domain)) == pytest.approx(law.ppf(scipy.stats.norm.cdf(1)), rel=1e-3)


def test_bounds_on_u_are_refused(rod):
    _, V, g, v = rod
    u = fem.Function(V)
    problem = sbsm.StochasticProblem((u + u**3 - g) * v * ufl.dx, u)
    with pytest.raises(NotImplementedError, match="bounds on u"):
        sbsm.Solver(problem, petsc_options={"snes_type": "vinewtonrsls"}).solve(10)
