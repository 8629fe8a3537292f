"""Marched models of each kind of problem in time, against plain DOLFINx loops and closed forms."""

import cases
import loops
from plain import boundary_dofs, clamped, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm

pytestmark = pytest.mark.usefixtures("marching")
COUNT = 200


def solved(problem, rtol=0.01, count=COUNT, **options):
    solution = sbsm.Solver(problem, rtol, "subspace", **options).solve(count, seed=1)
    assert solution.converged
    assert "spatial modes, marched" in repr(solution)
    return solution


def check(case):
    solution = solved(case.problem)
    assert solution.full_solves < COUNT
    assert case.true_error(solution, 24) < 0.0125


# One test for each kind, as two ranks run only the first case of a test.
@pytest.mark.parallel
def test_a_loop_by_hand_with_a_random_dirichlet_value():
    check(loops.quench())


@pytest.mark.parallel
@pytest.mark.parametrize(
    "scheme", ["midpoint", pytest.param("backward-euler", marks=pytest.mark.long)]
)
def test_uneven_steps_with_a_random_start_and_a_process(scheme):
    check(cases.heat(scheme))


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["newmark", pytest.param("central", marks=pytest.mark.long)])
def test_second_order_in_time(scheme):
    check(cases.wave(scheme))


@pytest.mark.parallel
def test_load_steps_with_an_internal_variable():
    check(loops.pulled_bar())


@pytest.mark.long
@pytest.mark.parallel
def test_rates_beside_internal_variables():
    check(loops.curing())


@pytest.mark.long
@pytest.mark.parallel
def test_a_saddle_point():
    check(loops.pulsing_flow())


@pytest.mark.long
@pytest.mark.parallel
def test_a_mixed_space_stepped_by_hand():
    check(loops.consolidation())


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [loops.bdf2, loops.newmark_by_hand, loops.moving_torch, cases.lognormal_heat, cases.burgers],
)
def test_other_loops(make):
    check(make())


@pytest.mark.long
@pytest.mark.parallel
def test_blocks_of_which_one_is_steady():
    """p = z x, and c' = -p c in each cell, which backward Euler solves by powers."""
    domain, V, p, q, _, _ = loops.line(8)
    c, v = cases.unknown(fem.functionspace(domain, ("DG", 0)))
    z, times = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)), np.linspace(0, 2, 21)
    F = [laplace(p, q) * ufl.dx, (sbsm.Dt(c) + p * c) * v * ufl.dx]
    bcs = [clamped(V, side(0, 0)), sbsm.dirichletbc(z, boundary_dofs(V, side(0, 1)), V)]
    problem = sbsm.StochasticProblem(F, [p, c], bcs, times, None, [0, 1], scheme="backward-euler")
    output = sbsm.Point(c, 7.5 / 8)
    solution = solved(problem, outputs=[output])
    exact = (1 + 0.1 * 7.5 / 8 * solution.samples()[z]) ** -np.arange(21)
    error = np.sqrt(np.mean((solution.evaluate(output, "all") - exact) ** 2, axis=0))
    assert error.max() < 0.0125 * exact.std(axis=0).max()


@pytest.mark.long
def test_a_wave_keeps_its_phase_and_size_over_many_steps():
    """A sine is an eigenvector, which Newmark's rule turns by 2 atan(ω Δt / 2) in each step."""
    domain, V, u, v, _, x = loops.line(10)
    speed, steps = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 0.2)), np.arange(1501)
    F = (sbsm.Dt(u, 2) * v + speed**2 * laplace(u, v)) * ufl.dx
    start = ufl.sin(np.pi * x) + 0.5 * ufl.sin(3 * np.pi * x)
    solution = solved(sbsm.StochasticProblem(F, u, [clamped(V)], 0.05 * steps, initial=start))
    exact = 0
    for k, amplitude in [(1, 1.0), (3, -0.5)]:
        cosine = np.cos(k * np.pi / 10)
        omega = solution.samples()[speed] * 10 * np.sqrt(6 * (1 - cosine) / (2 + cosine))
        exact += amplitude * np.cos(2 * np.arctan(0.025 * omega) * steps)
    assert solution.at(0.5, "all") == pytest.approx(exact, abs=5e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "make", [lambda: loops.carried_pulse(1000), lambda: loops.pulsing_flow(1000, 0, cells=2)]
)
def test_advection_and_saddle_points_stay_stable(make):
    case = make()
    solution = solved(case.problem, 0.03, 64)
    truth = case.solve(solution.samples(np.arange(4)))[:, -1]
    ours = [solution.realization(n).x.array for n in range(4)]
    assert np.linalg.norm(ours - truth) < 0.1 * np.linalg.norm(truth - truth.mean(axis=0))


@pytest.mark.parallel
def test_a_sample_that_blows_up_on_the_modes_is_solved_in_full():
    """u' = a u by hand. One a lies so far out that its path is taken for an unstable one."""
    domain, V, u, v, t, _ = loops.line(4)
    last, a = fem.Function(V), sbsm.RandomVariable(domain)
    last.x.array[:] = 1
    F = ((u - last) / 0.1 - a * u) * v * ufl.dx
    problem = sbsm.StochasticProblem(F, u, [], 0.1 * np.arange(1, 31), t, history={last: u})
    rates = np.random.default_rng(0).uniform(-1, 0, 3000)
    rates[1234] = 5.0
    solver = sbsm.Solver(problem, method="subspace")
    solution = solver.solve(samples={a: rates})
    assert "marched" in repr(solution)
    exact = (1 - 0.1 * rates[:, None]) ** -np.arange(1.0, 31)
    assert solution.at(0.5, "all") == pytest.approx(exact, rel=1e-3, abs=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [5, pytest.param(1, marks=pytest.mark.long)])
def test_few_samples(count):
    case = loops.quench()
    solution = sbsm.Solver(case.problem, method="subspace", outputs=[0.02]).solve(count)
    assert "marched" in repr(solution)
    truth = case.solve(solution.samples())
    assert solution.realization(0, 30.0).x.array == pytest.approx(truth[0, 9], abs=0.3)


def test_a_loop_by_hand_that_starts_at_zero_is_one_step_ahead_and_warns():
    domain, V, u, v, t, _ = loops.line(2)
    last, z = fem.Function(V), sbsm.RandomVariable(domain)
    F = ((u - last) / 0.5 - z) * v * ufl.dx
    with pytest.warns(UserWarning, match=r"one step ahead.*times\[1:\]"):
        problem = sbsm.StochasticProblem(F, u, [], [0, 0.5, 1], t, history={last: u})
    values = sbsm.monte_carlo(problem, [0.5], samples={z: [2.0]}, time="all")
    assert values[0, :, 0] == pytest.approx([1, 2, 3])


@pytest.mark.long
@pytest.mark.parallel
def test_a_contact_that_few_samples_make():
    """The tip meets a stop in 1% of the samples, which need not have an unusual response."""
    domain, V, u, v, t, x = loops.line(60)
    last, stop = fem.Function(V), fem.Constant(domain, 3.0)
    loads = [sbsm.RandomVariable(domain, scipy.stats.uniform(-1, 2)) for _ in range(4)]
    gap, push = sbsm.RandomVariable(domain), sbsm.RandomVariable(domain)
    tip = ufl.conditional(x > 0.8, 1.0, 0.0)
    drive = (1 - tip) * sum(z * ufl.cos(9 * k * x) for k, z in enumerate(loads)) + tip * push
    contact = 500 * tip * ufl.max_value(u - 0.1 * (stop + 0.7 * gap), 0)
    F = (((u - last) / 0.02 + contact - drive) * v + 1e-3 * laplace(u, v)) * ufl.dx(degree=2)
    problem = sbsm.StochasticProblem(F, u, [], 0.02 * np.arange(1, 6), t, history={last: u})
    solution = solved(problem, 0.003, 4000, outputs=[0.95])
    xi = solution.samples()
    nearest = np.argsort(0.7 * xi[gap][:, 0] - xi[push][:, 0])[:60]
    exact = sbsm.monte_carlo(problem, [0.95], samples=solution.samples(nearest))[:, 0]
    values = solution.at(0.95)
    assert np.abs(exact - 0.1 * xi[push][nearest, 0]).max() > 0.03
    assert np.sqrt(np.sum((values[nearest] - exact) ** 2) / 4000) < 0.00375 * values.std()
