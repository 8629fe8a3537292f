"""A slip in an argument is named."""

from plain import COMM

import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm


@pytest.mark.parallel
def test_the_error_names_the_argument():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("Lagrange", 1))
    u, v, k = fem.Function(V), ufl.TestFunction(V), sbsm.RandomVariable(V.mesh)
    problem = sbsm.StochasticProblem((sbsm.Dt(u) + u) * v * ufl.dx, u, times=[0, 1], initial=k)
    solution = sbsm.Solver(problem, method="full").solve(5)
    for message, call in [
        ("time is empty", lambda: solution.at(0.5, time=[])),
        ("time is empty", lambda: sbsm.monte_carlo(problem, [0.5], 2, time=[])),
        ("q must be a number", lambda: solution.quantile(None)),
        ("threshold must be a number", lambda: solution.exceedance("high")),
        ("path must be", lambda: solution.export(3)),
        ("start must be", lambda: sbsm.Solver(problem).solve(5, start=problem)),
        ("petsc_options must", lambda: sbsm.Solver(problem, petsc_options="-ksp_type cg")),
        ("petsc_options must", lambda: sbsm.monte_carlo(problem, [0.5], 2, petsc_options=["cg"])),
        ("petsc_options_prefix", lambda: sbsm.Solver(problem, petsc_options_prefix=3)),
        ("'sobol' gives up to", lambda: solution.predict(2**31, sampler="sobol")),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
