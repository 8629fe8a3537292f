"""Plain DOLFINx solves and problems that are valid on the complex build too."""

from plain import COMM, boundary_dofs, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_sbsm as sbsm

COMPLEX = np.dtype(default_scalar_type).kind == "c"
complex_build = pytest.mark.skipif(not COMPLEX, reason="needs the complex build of DOLFINx")
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LIMIT = 1.25 * 0.01


def constant(domain, value):
    return fem.Constant(domain, default_scalar_type(value))


def held(V, where=None, value=0.0):
    g = fem.Function(V)
    g.x.array[:] = value
    return fem.dirichletbc(g, boundary_dofs(V, where))


def uniform(domain, low, high):
    return sbsm.RandomVariable(domain, scipy.stats.uniform(low, high - low))


def field(domain, length=0.3, modes=6):
    cells = fem.functionspace(domain, ("DG", 0))
    return sbsm.KarhunenLoeveField(cells, sbsm.covariance.Matern(length, nu=1.5), modes)


def linear(a, L, u, bcs=()):
    return LinearProblem(a, L, bcs=list(bcs), u=u, petsc_options=LU, petsc_options_prefix="plain_")


def each_sample(solution, count, solve):
    """What `solve` gives after each of the first samples is assigned: (count, ...)."""
    samples, values = solution.samples(np.arange(count)), []
    for n in range(count):
        for one, xi in samples.items():
            one.assign(xi[n])
        values.append(solve())
    return np.array(values)


def error(values, truth):
    """The root-mean-square error over the std, at the time point or component that is worst off."""
    return np.max(np.sqrt(np.mean(abs(values[: len(truth)] - truth) ** 2, 0)) / values.std(axis=0))


def agrees(problem, functionals, solve, count=20, time=None, **options):
    """Solve by modes. `solve` makes the plain solves of one sample, and yields after each."""
    solution = sbsm.Solver(problem, outputs=functionals, **options).solve(3000)
    assert solution.converged and solution.method == "subspace"
    forms = fem.form(functionals)

    def values():
        found = [[COMM.allreduce(fem.assemble_scalar(J)) for J in forms] for _ in solve()]
        return found if time else found[-1]

    truth = each_sample(solution, count, values)
    ours = np.stack([solution.evaluate(J, time) for J in functionals], axis=-1)
    assert error(ours, truth) < LIMIT
    full = sbsm.monte_carlo(problem, functionals, samples=solution.samples([0, 1]), time=time)
    assert np.allclose(full, truth[:2], rtol=1e-7, atol=0)
    return solution


def rod(split=False, values=None, cells=60):
    """-u'' - κ² u = 0 with κ² = (k / c)² (1 + iη), u(0) = 1 and u'(1) = 0, swept over k.

    Returns the problem, u or its two parts, and the exact u(1) = 1 / cos κ for some samples.
    """
    domain = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,) if split else ()))
    c, eta, k = uniform(domain, 0.92, 1.08), uniform(domain, 0.03, 0.06), constant(domain, 1)
    u, v = fem.Function(V), ufl.TestFunction(V)
    damped = u + eta * (ufl.as_vector([-u[1], u[0]]) if split else 1j * u)
    F = (laplace(u, v) - (k / c) ** 2 * ufl.inner(damped, v)) * ufl.dx
    bc = sbsm.dirichletbc([1.0, 0.0] if split else 1.0, boundary_dofs(V, side(0, 0)), V)
    values = np.linspace(0.5, 5.5, 41) if values is None else values

    def exact(samples):
        return 1 / np.cos(values / samples[c] * np.sqrt(1 + 1j * samples[eta]))

    return sbsm.StochasticProblem(F, u, [bc], sweep=(k, values)), u, exact
