"""Time-dependent problems against plain DOLFINx stepping and exact solutions."""

import sys

import cases
from launch import ROOT
from plain import COMM, boundary_dofs, integral, laplace

import basix.ufl
import numpy as np
import pytest
import scipy.special
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

sys.path.insert(0, str(ROOT / "demos"))
import demo_wave

CASES = {
    "heat-midpoint": cases.heat,
    "heat-backward-euler": lambda: cases.heat("backward-euler"),
    "lognormal-heat": cases.lognormal_heat,
    "wave-newmark": cases.wave,
    "wave-central": lambda: cases.wave("central"),
    "viscous-burgers": lambda: cases.burgers(25, 10, gamma=0.01),
}


def names(serial, parallel):
    return [*serial, *(pytest.param(name, marks=pytest.mark.parallel) for name in parallel)]


@pytest.mark.parametrize(
    "name",
    names(
        [
            "heat-backward-euler",
            *(pytest.param(x, marks=pytest.mark.long) for x in ("lognormal-heat", "wave-central")),
        ],
        ["heat-midpoint", "wave-newmark", "viscous-burgers"],
    ),
)
def test_a_transient_form_meets_rtol(name):
    case = CASES[name]()
    solution = sbsm.Solver(case.problem, 0.02, "subspace").solve(40)
    error = case.true_error(solution)
    print(f"{name}: error / rtol {error / 0.02:.2f}, rank {solution.rank}")
    assert solution.converged
    assert solution.method == "subspace"
    assert error <= 0.02


@pytest.mark.long
@pytest.mark.parametrize("name", names(["wave-newmark", "viscous-burgers"], ["heat-midpoint"]))
def test_greedy_in_time(name):
    case = CASES[name]()
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=5"):
        solution = sbsm.Solver(
            case.problem, method="greedy", max_rank=5, eps_global=1e-12, eps_local=1e-2
        ).solve(60)
    assert solution.method == "greedy"
    error = case.true_error(solution)
    assert error < 0.3
    assert solution.error_estimate == pytest.approx(error, rel=0.4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "name", ["heat-midpoint", "wave-newmark", "wave-central", "viscous-burgers"]
)
def test_monte_carlo_is_plain_stepping(name):
    case = CASES[name]()
    samples = {one: np.full((1, one.dimension), 0.9) for one in case.problem.inputs}
    values = sbsm.monte_carlo(case.problem, [case.u**2 * ufl.dx], samples=samples, time="all")
    expected = []
    for level in case.solve(samples)[0, ::4]:
        case.u.x.array[:] = level
        expected.append(integral(case.u**2 * ufl.dx))
    assert values[0, ::4, 0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("uneven", [pytest.param(False, marks=pytest.mark.long), True])
@pytest.mark.parametrize(
    ("scheme", "order"), [("backward-euler", 1), ("midpoint", 2), ("newmark", 2), ("central", 2)]
)
def test_order_of_accuracy(scheme, order, uneven):
    """u = (1 + z) (1 + x) (cos 2t + t), which P1 holds exactly, with a moving boundary."""
    domain = mesh.create_unit_interval(COMM, 3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    t, z = fem.Constant(domain, 0.0), sbsm.RandomVariable(domain)
    shape = (1 + z) * (1 + ufl.SpatialCoordinate(domain)[0])
    exact = [shape * f for f in (ufl.cos(2 * t) + t, 1 - 2 * ufl.sin(2 * t), -4 * ufl.cos(2 * t))]
    u, v = cases.unknown(V)
    F = ((sbsm.Dt(u) - exact[1]) * v + laplace(u - exact[0], v)) * ufl.dx
    start = {"initial": exact[0]}
    if scheme in ("newmark", "central"):
        F += (sbsm.Dt(u, 2) - exact[2]) * v * ufl.dx
        start["initial_rate"] = exact[1]
    bc = sbsm.dirichletbc(exact[0], boundary_dofs(V, lambda x: x[0] < 0.1), V)
    errors = []
    for steps in (20, 40):
        times = np.linspace(0, 1, steps + 1)
        times += uneven * 0.3 * times * (1 - times)
        problem = sbsm.StochasticProblem(F, u, [bc], times=times, t=t, scheme=scheme, **start)
        solution = sbsm.Solver(problem, 1e-6).solve(100)
        assert solution.method == "subspace"
        expected = 2 * (1 + solution.samples()[z]) * (np.cos(2 * times) + times)
        errors.append(np.abs(solution.at(1.0, time="all") - expected).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.long
def test_the_papers_burgers_problem():
    case = cases.burgers(50, 100, modes=1000)
    solution = sbsm.Solver(case.problem, 0.01).solve(100_000)
    error = case.true_error(solution, 50)
    print(f"error {error:.4f}, rank {solution.rank}")
    assert solution.converged
    assert solution.method == "subspace"
    assert solution.rank <= 20
    assert error <= 0.0125
    values = solution.at(1.0, time=0.5)
    assert (values.mean(), values.std()) == pytest.approx((0.183, 0.038), abs=0.002)


def test_burgers_converges_to_the_solution_by_characteristics():
    """u = w(x - B, t) + A, with A = ∫ f, B = ∫ A and w = u_0(x - w t)."""
    omega, errors = (np.arange(3) + 0.5) * np.pi, []
    for cells in (20, 40):
        problem = cases.burgers(cells, cells // 2, modes=3).problem
        solution = sbsm.Solver(problem, 1e-3, "subspace").solve(100)
        assert solution.method == "subspace"
        (xi,) = solution.samples().values()
        A = 0.2 * np.sqrt(2) * xi @ ((1 - np.cos(omega)) / omega**2)
        B = 0.2 * np.sqrt(2) * xi @ ((1 - np.sin(omega) / omega) / omega**2)
        w = np.zeros(100)
        for _ in range(100):
            w = 0.2 * np.exp(-((((1 - B - w) - 1) / 0.3) ** 2))
        errors.append(np.sqrt(np.mean((solution.at(1.0) - w - A) ** 2)))
    assert errors[1] < min(errors[0] / 3.5, 1e-3)


def exact_wave_std(problem, times=100):
    """The std at a time step, summed over the M deterministic solutions."""
    (g,) = problem.inputs
    V = g.function_space
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass, stiffness = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense() for a in (w * v, laplace(w, v))
    )
    r = np.linalg.norm(V.tabulate_dof_coordinates(), axis=1)
    free = np.flatnonzero(r < 0.999)
    step = 1e-4 * np.linalg.solve(mass[np.ix_(free, free)], stiffness[np.ix_(free, free)])
    old = np.sqrt(2) * np.sin(np.pi * np.outer(r[free], np.arange(1, g.dimension + 1)))
    new = old - step @ old / 2
    for _ in range(times - 1):
        old, new = new, 2 * new - old - step @ new
    std = fem.Function(V)
    std.x.array[free] = np.linalg.norm(new, axis=1)
    return std, std.x.array[np.argmin(r)]


@pytest.mark.launches  # the dense reference is serial
@pytest.mark.parametrize(
    ("modes", "published"), [(10, 13.906), pytest.param(1000, 26.74, marks=pytest.mark.long)]
)
def test_the_papers_wave_problem(modes, published):
    problem = demo_wave.make_problem(modes)
    solution = sbsm.Solver(problem, 0.01).solve(100_000)
    exact, centre = exact_wave_std(problem)
    field = np.sqrt(
        integral((solution.std(1.0) - exact) ** 2 * ufl.dx) / integral(exact**2 * ufl.dx)
    )
    point = solution.at((0, 0), time=1.0).std()
    print(f"std {point:.3f} against {centre:.3f}, field off by {field:.4f}, rank {solution.rank}")
    assert centre == pytest.approx(published, rel=1e-3)
    assert solution.converged
    assert solution.method == "subspace"
    assert point == pytest.approx(centre, rel=0.01)
    assert field < 0.01


@pytest.mark.long
def test_the_wave_at_rank_68_says_that_it_has_not_converged():
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=68"):
        solution = sbsm.Solver(demo_wave.make_problem(1000), max_rank=68).solve(1000)
    assert solution.method == "subspace"
    assert (solution.rank, solution.converged) == (68, False)
    assert 0.7 < solution.error_estimate < 1


@pytest.mark.long
def test_the_wave_converges_to_the_bessel_series():
    zeros, r = scipy.special.jn_zeros(0, 200), np.linspace(0, 1, 4001)
    start = np.sqrt(2) * np.sin(np.pi * np.outer([1, 2], r))
    series = (
        np.trapezoid(start[:, None] * scipy.special.j0(np.outer(zeros, r)) * r, r)
        * 2
        / scipy.special.j1(zeros) ** 2
    )
    exact = series @ (scipy.special.j0(0.3 * zeros) * np.cos(zeros))
    errors = []
    for size, steps in ((0.16, 60), (0.05, 180)):
        solution = sbsm.Solver(demo_wave.make_problem(2, size, steps), method="subspace").solve(20)
        assert solution.method == "subspace"
        (xi,) = solution.samples().values()
        errors.append(np.std(solution.at((0.3, 0), time=1.0) - xi @ exact) / np.linalg.norm(exact))
    assert errors[1] < min(errors[0] / 4, 0.02)


@pytest.mark.parallel
def test_an_explicit_step_past_the_limit_is_refused_with_one_that_would_do():
    with pytest.raises(ValueError, match=r"stability limit is 0\.030.*step of 0\.027"):
        sbsm.Solver(demo_wave.make_problem(2, steps=60)).solve(10)
    with pytest.raises(ValueError, match="stability limit"):
        sbsm.monte_carlo(demo_wave.make_problem(2, steps=60), [(0, 0)], 1)
    assert sbsm.Solver(demo_wave.make_problem(2, steps=74)).solve(10).at((0, 0)).std() < 20


def test_dt_of_an_expression_and_of_one_field():
    """(u²)' = 2 z with p = u as a constraint: u = √(1 + 2 z t)."""
    domain = mesh.create_unit_interval(COMM, 3)
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([basix.ufl.element("DG", "interval", 0)] * 2)
    )
    z, w = sbsm.RandomVariable(domain, scipy.stats.uniform()), fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = ((sbsm.Dt(u**2) - 2 * z) * v + (p - u) * q) * ufl.dx
    with pytest.warns(sbsm.AccuracyWarning, match="no time derivative"):
        problem = sbsm.StochasticProblem(F, w, times=[0, 0.3, 1], initial=[1, 1])
    solution = sbsm.Solver(problem, 1e-5, "subspace").solve(100)
    assert solution.method == "subspace"
    assert solution.at(0.5) == pytest.approx(
        np.sqrt(1 + 2 * solution.samples()[z]) * [1, 1], abs=1e-4
    )
