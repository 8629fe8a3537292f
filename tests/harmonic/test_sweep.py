"""Sweeps, on either build."""

from harmonic import COMPLEX, LIMIT, agrees, constant, error, field, held, linear, rod, uniform
from plain import COMM, laplace, side, square

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._discrete.fast_sweep import ERROR, fast_sweep
from dolfinx_sbsm._discrete.stepping import full_solver
from dolfinx_sbsm._problem.statement import freeze

pytestmark = pytest.mark.parallel


def test_two_real_parts_through_two_resonances_in_any_order(folder):
    values = np.random.default_rng(0).permutation(np.geomspace(0.5, 5.5, 41))
    problem, u, exact = rod(split=True, values=values)
    modulus = sbsm.Point(ufl.sqrt(ufl.inner(u, u)), (1.0,))
    peak = sbsm.Maximum(modulus, over_time=True)
    solution = sbsm.Solver(problem, outputs=[modulus, peak]).solve(3000)
    assert solution.converged and "spatial modes" in repr(solution)
    truth = abs(exact(solution.samples()))
    assert error(solution.evaluate(modulus, "all"), truth) < LIMIT
    assert error(solution.evaluate(peak), truth.max(axis=1)) < LIMIT
    assert error(solution.evaluate(modulus, values[[9, 2]]), truth[:, [9, 2]]) < LIMIT
    solution.save(folder / "sweep.h5")
    loaded = sbsm.load(folder / "sweep.h5", COMM)
    assert np.array_equal(loaded.times, values) and "swept values" in repr(loaded)
    assert np.allclose(loaded.at((0.5,), values[3]), solution.at((0.5,), values[3]))


def test_a_preload_and_then_a_sweep_with_a_table():
    domain, V = square(6)
    T, u, w, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k, bcs, values = constant(domain, 0), [held(V, side(0, 0))], np.linspace(0, 2, 6)
    table, spring = sbsm.TimeSeries(domain, [0, 1, 2], [1, 3, 2]), constant(domain, 1)
    first = ufl.exp(0.3 * field(domain)) * laplace(w, v) * ufl.dx, ufl.conj(v) * ufl.dx

    def second(stiffness):
        return ((1 + T) * laplace(w, v) + (stiffness - k * k) * ufl.inner(w, v)) * ufl.dx, first[1]

    plain = linear(*first, T, bcs), linear(*second(spring), u, bcs)

    def sweep():
        plain[0].solve()
        for k.value in values:
            spring.value = np.interp(k.value.real, [0, 1, 2], [1, 3, 2])
            yield plain[1].solve()

    a, L = second(table)
    stages = [sbsm.Stage(first[0] == first[1], T, bcs, once=True), sbsm.Stage(a == L, u, bcs)]
    agrees(sbsm.StochasticProblem(stages, sweep=(k, values)), [u * ufl.dx], sweep, time="all")


def swept_in_full(problem):
    """One sample's state by the fast sweep, the rows that it solved, and the plain state."""
    model = freeze(problem)
    sample = [np.reshape(one.distribution.ppf(0.3), (1, 1)) for one in problem.inputs]
    with full_solver(model, None, None) as full:
        fast, solved = fast_sweep(model, full.solver, full.equation(sample))
        plain = full.solution(sample)
    sizes = np.max(COMM.allgather(abs(plain).max(axis=1)), axis=0)
    assert np.all(abs(fast - plain).max(axis=1) < 30 * ERROR * sizes)
    return solved


def test_a_fast_sweep_solves_few_values():
    assert swept_in_full(rod(not COMPLEX, np.linspace(0.5, 9, 400))[0]) < 60


def test_a_fast_sweep_solves_a_value_that_no_interpolant_shows():
    domain, V = square(4)
    u, v, k = fem.Function(V), ufl.TestFunction(V), constant(domain, 0)
    spike = ufl.conditional(abs(k - 37) < 0.5, 1.001, 1)
    F = (uniform(domain, 1, 2) * laplace(u, v) + ufl.inner(k * u - spike, v)) * ufl.dx
    assert swept_in_full(sbsm.StochasticProblem(F, u, [held(V)], sweep=(k, np.arange(100))))


def test_a_solve_takes_fast_sweeps(monkeypatch):
    counts = []

    def counted(*arguments):
        counts.append((found := fast_sweep(*arguments))[1])
        return found

    monkeypatch.setattr("dolfinx_sbsm._reduction.marched.model._FAST_SWEEP", 0)
    monkeypatch.setattr("dolfinx_sbsm._discrete.full.fast_sweep", counted)
    problem, u, exact = rod(not COMPLEX, np.linspace(0.5, 5.5, 120), cells=40)
    modulus = sbsm.Point(ufl.sqrt(ufl.inner(u, u)), (1.0,))
    solution = sbsm.Solver(problem, outputs=[modulus]).solve(1000)
    assert solution.converged and len(counts) > 30 and max(counts) < 50
    assert error(solution.evaluate(modulus, "all"), abs(exact(solution.samples()))) < LIMIT


def test_a_band_over_the_frequency_on_a_log_scale():
    problem, u, _ = rod(not COMPLEX, np.array([3.0, 1.0, 2.0]), cells=10)
    solution = sbsm.Solver(problem).solve(300)
    values = np.linalg.norm(solution.at((1.0,), [1.0, 2.0, 3.0]).reshape(300, 3, -1), axis=2)
    output = (1.0,) if COMPLEX else sbsm.Point(ufl.sqrt(ufl.inner(u, u)), (1.0,))
    ax = sbsm.plot.band(solution, output, log=True)
    assert ax.get_yscale() == "log" and ax.get_xlabel() != "t"
    assert np.allclose(ax.lines[0].get_data(), [[1, 2, 3], np.median(values, axis=0)])


def test_a_sweep_that_cannot_be_made_is_explained():
    domain, V = square(2)
    u, v, k, xi = fem.Function(V), ufl.TestFunction(V), constant(domain, 1), uniform(domain, 1, 2)
    F = (xi * laplace(u, v) + ufl.inner(k * u - 1, v)) * ufl.dx
    for message, arguments in {
        "must be a pair": {"sweep": [1.0, 2.0]},
        "is not random": {"sweep": (xi, [1, 2])},
        "two or more": {"sweep": (k, [1.0])},
        "real": {"sweep": (k, [1j, 2j])},
        "value 2 twice": {"sweep": (k, [2, 1, 2])},
        "takes no times": {"sweep": (k, [1, 2]), "times": [0, 1]},
        "every solve would be the same": {"sweep": (constant(domain, 1), [1, 2])},
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            sbsm.StochasticProblem(F, u, **arguments)
    with pytest.raises(ValueError, match="F holds Dt"):
        sbsm.StochasticProblem(F + ufl.inner(sbsm.Dt(u), v) * ufl.dx, u, sweep=(k, [1, 2]))
