"""Factorisation packages that PETSc has, and those that it lacks."""

from plain import Case, clamped, laplace, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_sbsm as sbsm

pytestmark = pytest.mark.parallel
PACKAGE, POINT = "pc_factor_mat_solver_type", (0.5, 0.5)
ABSENT = next(n for n in ("pastix", "mkl_pardiso", "lusol") if not PETSc.Sys.hasExternalPackage(n))


def diffusion(nonlinear=False, wind=0.0):
    domain, V = square(4)
    k, v = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)), ufl.TestFunction(V)

    def form(u, *_):
        return (k * laplace(u, v) + ((u**3 if nonlinear else u) + wind * u.dx(0) - 1) * v) * ufl.dx

    return Case(fem.Function(V), form, [clamped(V)]), k


@pytest.mark.parametrize("nonlinear", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu", PACKAGE: ABSENT},
        {PACKAGE: ABSENT},
        {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "lu", f"sub_{PACKAGE}": ABSENT},
    ],
    ids=["lu", "alone", "nested"],
)
def test_a_missing_package_is_named(options, nonlinear):
    problem = diffusion(nonlinear)[0].problem
    for solve in (
        lambda: sbsm.Solver(problem, petsc_options=options).solve(100),
        lambda: sbsm.monte_carlo(problem, [POINT], 2, petsc_options=options),
    ):
        with pytest.raises(ValueError, match=f"does not provide the LU .* of {ABSENT}") as caught:
            solve()
        assert "singular" not in str(caught.value)


@pytest.mark.long
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="needs SuperLU_DIST")
@pytest.mark.parametrize(("nonlinear", "wind"), [(False, 0.0), (True, 0.0), (False, 20.0)])
def test_a_package_with_no_cholesky_and_no_transpose_serves(nonlinear, wind):
    case, _ = diffusion(nonlinear, wind)
    options = {PACKAGE: "superlu_dist"}
    solution = sbsm.Solver(case.problem, method="subspace", petsc_options=options).solve(200)
    assert solution.method == "subspace" and case.true_error(solution, 20) < 0.015


@pytest.mark.long
@pytest.mark.parametrize("name", [PACKAGE, f"st_{PACKAGE}"])
def test_an_eigenproblem_says_that_it_uses_no_other_package(name):
    domain, V = square(8, 2)
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = sbsm.StochasticEigenproblem(k * laplace(u, v) * ufl.dx, u * v * ufl.dx, [clamped(V)])
    with pytest.warns(sbsm.AccuracyWarning, match=f"'{ABSENT}' is not used"):
        values = sbsm.monte_carlo(
            problem, [sbsm.Eigenvalue(0)], samples={k: [1.5]}, petsc_options={name: ABSENT}
        )
    assert values == pytest.approx(3 * np.pi**2, rel=1e-3)
