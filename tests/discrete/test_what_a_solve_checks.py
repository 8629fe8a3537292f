"""What holds at one sample or one step is not taken to hold at all, and errors name their cause."""

from types import SimpleNamespace

from plain import COMM, Case, boundary_dofs, clamped, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Dt, StochasticEigenproblem, StochasticProblem

pytestmark = pytest.mark.parallel
dx = ufl.dx


@pytest.fixture
def s():
    domain = mesh.create_unit_interval(COMM, 16)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a, t = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)), fem.Constant(domain, 0.0)
    ends, left = [clamped(V)], boundary_dofs(V, side(0, 0))
    heat = (Dt(u) * v + laplace(u, v) - a * v) * dx

    def solve(problem, output=0.5, **options):
        return sbsm.monte_carlo(problem, [output], samples={a: [1.0]}, **options).ravel()

    return SimpleNamespace(**locals())


def test_a_rare_advection_is_refused_in_an_eigenproblem(s):
    rare = sbsm.RandomVariable(s.domain, scipy.stats.bernoulli(0.01))
    a = (laplace(s.w, s.v) + 5 * rare * s.w.dx(0) * s.v) * dx
    with pytest.raises(ValueError, match="a is not symmetric"):
        StochasticEigenproblem(a, s.w * s.v * dx, s.ends)


@pytest.mark.long
def test_each_eigensolve_checks_a_symmetry_that_is_not_proved(s):
    speed = ufl.conditional(abs(s.a - 1.5) < 1e-3, 5, 0)
    a = (laplace(s.w, s.v) + speed * s.w.dx(0) * s.v) * dx
    problem, first = StochasticEigenproblem(a, s.w * s.v * dx, s.ends), sbsm.Eigenvalue(0)
    assert s.solve(problem, first) == pytest.approx(np.pi**2, rel=0.01)
    with pytest.raises(ValueError, match="a is not symmetric"):
        sbsm.monte_carlo(problem, [first], samples={s.a: [1.0, 1.5]})


@pytest.mark.long
@pytest.mark.parametrize("where", ["a", "m", "load", "operator", "nonlinear", "initial"])
def test_nan_is_named_as_the_cause(s, where):
    def factor(name):
        return ufl.sqrt(s.a - 1.2) if where == name else s.a

    if where in ("a", "m"):
        forms = factor("a") * laplace(s.w, s.v) * dx, factor("m") * s.w * s.v * dx
        problem, output = StochasticEigenproblem(*forms, s.ends), sbsm.Eigenvalue(0)
    else:
        sink = factor("nonlinear") * s.u**3 if where == "nonlinear" else 0
        F = ((Dt(s.u) + sink - factor("load")) * s.v + factor("operator") * laplace(s.u, s.v)) * dx
        problem, output = StochasticProblem(F, s.u, s.ends, [0, 1], None, factor("initial")), 0.5
    with pytest.raises(sbsm.SolverError, match="is NaN or infinite") as caught:
        s.solve(problem, output)
    assert "singular" not in str(caught.value)


@pytest.mark.long
@pytest.mark.parametrize("height", [1.0, 30.0])
def test_central_differences_notice_a_stiffness_that_peaks_briefly(s, height):
    peak = fem.Constant(s.domain, height)
    stiffness = 1 + peak * ufl.exp(-(((s.t - 0.37) / 0.05) ** 4))
    F = (Dt(s.u, 2) * s.v + stiffness * laplace(s.u, s.v) - s.a * s.v) * dx
    central, newmark = (
        StochasticProblem(F, s.u, s.ends, np.linspace(0, 1, 101), s.t, scheme=scheme)
        for scheme in ("central", "newmark")
    )
    if height == 1:
        assert s.solve(central) == pytest.approx(s.solve(newmark), rel=0.01)
    else:
        with pytest.raises(ValueError, match="'central' is unstable here"):
            s.solve(central)


def test_uneven_steps_stay_uneven_at_a_late_time(s):
    times = np.array([0, 1, 2, 3, 8]) / 2**13
    problem = StochasticProblem(s.heat, s.u, times=1.7e9 + times)
    assert s.solve(problem, time="all") == pytest.approx(times, rel=1e-9)


@pytest.mark.long
def test_an_inexact_solver_is_checked_at_every_step(s):
    """With a lumped mass and short steps, one sweep of Jacobi's is off by a few percent."""

    def form(u, rate, _):
        return ((rate - s.a) * s.v + laplace(u, s.v)) * dx(degree=1, scheme="GLL")

    case = Case(s.u, form, s.ends, timing={"times": np.linspace(0, 0.004, 41)})
    s.u.x.array[:] = case.solve({s.a: np.ones((1, 1))})[0, -1]
    exact = COMM.allreduce(fem.assemble_scalar(fem.form(s.u * dx)))
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    assert s.solve(case.problem, s.u * dx, petsc_options=options) == pytest.approx(exact, rel=1e-6)


def test_a_mask_is_not_taken_for_dofs(s):
    mask = np.isclose(s.V.tabulate_dof_coordinates()[:, 0], 1)
    with pytest.raises(TypeError, match="dofs must be indices"):
        sbsm.dirichletbc(s.a, mask, s.V)


def test_a_callable_that_reads_t_gets_a_warning(s):
    s.t.value = 0.25
    bc = sbsm.dirichletbc(lambda x: s.t.value + 0 * x[0], s.left, s.V)
    with pytest.warns(sbsm.AccuracyWarning, match="callable that reads t"):
        StochasticProblem(s.heat, s.u, [bc], [0, 0.5, 1], s.t)
    assert s.t.value == 0.25


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["newmark", "central"])
def test_a_field_with_no_inertia_is_named_as_the_cause(s, scheme):
    Q = fem.functionspace(s.domain, ("Lagrange", 2))
    T, q = fem.Function(Q), ufl.TestFunction(Q)
    F = [
        ((Dt(s.u, 2) + T.dx(0)) * s.v + laplace(s.u, s.v)) * dx,
        ((Dt(T) - s.a) * q + laplace(T, q)) * dx,
    ]
    with pytest.raises(sbsm.SolverError, match="not of every part of u"):
        s.solve(StochasticProblem(F, [s.u, T], s.ends, [0, 0.01, 0.02], scheme=scheme))
