"""Degenerate problems give right answers, and faulty samples are counted."""

import cases
from plain import COMM, Case, boundary_dofs, clamped, laplace, largest, square

import dolfinx
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._reduction import signs

pytestmark = pytest.mark.parallel
CENTRE = (0.5, 0.5)
METHODS = ["subspace", "greedy"]


def poisson(stiffness=1.0, spread=0.5, load=1.0, distribution=cases.UNIFORM):
    domain, V = square(6)
    g = cases.smooth_field(domain, 6, distribution=distribution)
    k, s, f = (fem.Constant(domain, float(value)) for value in (stiffness, spread, load))
    u, v = cases.unknown(V)
    return Case(u, lambda u, *_: (k * (1 + s * g) * laplace(u, v) - f * v) * dx, [clamped(V)])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("load", [1.0, 0.0])
def test_zero_variance_and_a_zero_solution(method, load):
    case = poisson(spread=0.5 * (1 - load), load=load)
    solution = sbsm.Solver(case.problem, method=method).solve(100)
    assert solution.method == method
    assert (solution.converged, solution.rank) == (True, 1)
    assert solution.error_estimate < 1e-4
    assert largest(solution.std().x.array) < 1e-15
    assert largest(solution.mean().x.array - case.solve(solution.samples([0]))[0, 0]) < 1e-14


def test_a_field_of_a_mixed_space_that_does_not_vary():
    case = cases.channel(lambda domain: ufl.exp(sbsm.RandomVariable(domain)), lambda _: 1, 0)
    solution = sbsm.Solver(case.problem).solve(100)
    viscosity = np.exp(next(iter(solution.samples().values())))
    assert solution.converged
    assert solution.method == "subspace"
    assert solution.at(CENTRE) == pytest.approx([1, 0, 0] + viscosity * [0, 0, 4], abs=1e-7)


@pytest.mark.parametrize("count", [1, 2, 20, 70])
@pytest.mark.parametrize("own", [False, True])
def test_few_samples(count, own):
    case = poisson()
    (g,) = case.problem.inputs
    samples = {g: np.random.default_rng(0).uniform(-1, 1, (count, 6))}
    solution = sbsm.Solver(case.problem).solve(
        **{"samples": samples} if own else {"num_samples": count}
    )
    assert solution.converged
    assert solution.method == "subspace"
    assert solution.coefficients.shape == (count, solution.rank)
    if count == 1:
        assert largest(solution.mean().x.array - case.solve(solution.samples())[0, 0]) < 1e-8
        assert largest(solution.std().x.array) == 0
    else:
        assert case.true_error(solution) <= 0.0125
    if own and count <= 20:
        with pytest.warns(sbsm.AccuracyWarning, match="accuracy of this prediction is unknown"):
            assert not solution.predict(samples=samples).converged


@pytest.mark.parametrize(
    ("stiffness", "load"), [(1e12, 1), (1e-12, 1), (1, 1e12), (1, 1e-12), (1e12, 1e-12), (-1, 1)]
)
def test_scaled_data(stiffness, load):
    expected = sbsm.Solver(poisson().problem).solve(5000).at(CENTRE)
    solution = sbsm.Solver(poisson(stiffness, load=load).problem).solve(5000)
    assert solution.converged
    assert solution.method == "subspace"
    assert np.std(solution.at(CENTRE) * stiffness / load - expected) < 0.01 * expected.std()


def test_a_tiny_fluctuation_is_resolved_despite_a_loose_solver():
    case = poisson(spread=1e-6)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}
    solution = sbsm.Solver(case.problem, petsc_options=options).solve(100)
    assert solution.method == "subspace"
    assert case.true_error(solution) <= 0.0125


def test_a_rank_that_owns_no_cells(folder):
    def on_last_rank(comm, parts, types, cells):
        count = len(cells[0]) // 3
        return dolfinx.graph.adjacencylist(
            np.full((count, 1), parts - 1, dtype=np.int32)
        )._cpp_object

    domain = mesh.create_unit_square(COMM, 4, 4, partitioner=on_last_rank)
    V = fem.functionspace(domain, ("Lagrange", 1))
    g, z = cases.smooth_field(domain, 3), sbsm.RandomVariable(domain)
    h = sbsm.KarhunenLoeveField(V, sbsm.covariance.Exponential(1, separable=True), 3)
    u, v = cases.unknown(V)
    case = Case(
        u,
        lambda u, *_: ((1 + 0.1 * h) * laplace(u, v) + ufl.exp(g) * u * v - v) * dx,
        [],
        [(0.01 * z, boundary_dofs(V), V)],
    )
    solution = sbsm.Solver(case.problem).solve(100)
    assert solution.method == "subspace"
    assert case.true_error(solution) <= 0.0125
    solution.save(folder / "solution.h5")
    loaded = sbsm.load(folder / "solution.h5", COMM, case.problem)
    assert loaded.functional(abs(u) * dx) == pytest.approx(solution.functional(abs(u) * dx))
    assert largest(loaded.quantile(1.0).x.array) >= solution.at(CENTRE).max() - 1e-12


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_an_rtol_that_cannot_be_reached(method):
    case = poisson()
    with pytest.warns(sbsm.AccuracyWarning, match="stopped falling"):
        solution = sbsm.Solver(case.problem, 1e-17, method).solve(50)
    assert solution.method == method
    assert not solution.converged
    assert case.true_error(solution) < 1e-9


def test_a_coefficient_that_vanishes_at_the_mean_alone():
    domain, V = square(3)
    z = sbsm.RandomVariable(domain, scipy.stats.rv_discrete(values=([-2, -1, 1, 2], [0.25] * 4)))
    u, v = cases.unknown(V)
    case = Case(u, lambda u, *_: (z**2 * laplace(u, v) - v) * dx, [clamped(V)])
    solution = sbsm.Solver(case.problem).solve(50)
    assert solution.method == "subspace"
    assert case.true_error(solution) < 1e-6


def test_solving_changes_nothing_of_the_users():
    case = cases.heat()
    for one in case.problem.inputs:
        one.assign(np.full(one.dimension, 0.25))
    case.u.x.array[:], case.timing["t"].value = 0.125, 7.0
    PETSc.Options()["mine_ksp_rtol"] = "1e-9"

    def state():
        arrays = [
            f.x.array if isinstance(f, fem.Function) else f.value
            for f in (case.u, case.timing["t"], *case.problem.inputs)
        ]
        return [a.tolist() for a in arrays], PETSc.Options().getAll()

    before = state()
    options = {
        "petsc_options": {"ksp_rtol": 1e-12, "pc_type": "lu"},
        "petsc_options_prefix": "mine_",
    }
    sbsm.Solver(case.problem, 0.1, **options).solve(40).functional(case.u * dx)
    sbsm.monte_carlo(case.problem, [CENTRE], 1, **options)
    assert state() == before
    PETSc.Options().delValue("mine_ksp_rtol")


def test_constants_are_read_when_a_solve_starts():
    case = poisson()
    first = sbsm.Solver(case.problem).solve(100)
    before = first.at(CENTRE)
    case.form(case.u).constants()[-1].value = 3.0
    assert sbsm.Solver(case.problem).solve(100).at(CENTRE) == pytest.approx(3 * before)
    assert first.predict(100, seed=0).at(CENTRE) == pytest.approx(before)
    corrected = first.expectation(CENTRE, full_solves=5)
    assert corrected.value == pytest.approx(before.mean(), rel=1e-3)


def test_one_negative_coefficient_in_100000_is_reported():
    case = poisson(spread=0.3)
    (g,) = case.problem.inputs
    xi = np.random.default_rng(0).uniform(-1, 1, (100_000, 6))
    xi[77_777] = [0, 0, 0, 9, 0, 0]
    with pytest.warns(sbsm.AccuracyWarning, match="negative in 1 of 100000 samples"):
        solution = sbsm.Solver(case.problem, 0.05).solve(samples={g: xi})
    assert solution.method == "subspace"
    assert solution.ill_posed_samples.tolist() == [77_777]
    assert not solution.converged


def test_a_negative_factor_is_reported_beside_one_that_is_always_positive():
    domain, V = square(4)
    (u, v), scale = cases.unknown(V), sbsm.RandomVariable(domain, scipy.stats.norm(1, 0.3))
    k = (
        scale
        * ufl.exp(0.2 * cases.smooth_field(domain, 3))
        / (1 + ufl.SpatialCoordinate(domain)[0])
    )
    problem = sbsm.StochasticProblem((k * laplace(u, v) + (50 * u - 1) * v) * dx, u, [clamped(V)])
    with pytest.warns(sbsm.AccuracyWarning):
        solution = sbsm.Solver(problem, 0.1).solve(5000)
    assert solution.method == "subspace"
    negative = np.flatnonzero(solution.samples()[scale][:, 0] <= 0)
    assert len(negative) > 0
    assert np.array_equal(solution.ill_posed_samples, negative)


@pytest.mark.parametrize("screened", [2048, 8])
def test_a_gaussian_conductivity_is_counted(screened, monkeypatch):
    monkeypatch.setattr(signs, "_SCREEN_POINTS", screened)
    domain, V = square(12)
    g = cases.smooth_field(domain, 6, distribution=None)
    u, v = cases.unknown(V)
    problem = sbsm.StochasticProblem(((1 + 0.3 * g) * laplace(u, v) - v) * dx, u, [clamped(V)])
    with pytest.warns(sbsm.AccuracyWarning, match=r"negative in \d+ of 3000 samples"):
        solution = sbsm.Solver(problem, 0.05).solve(3000)
    assert solution.method == "subspace"
    lowest = []
    for xi in solution.samples()[g]:
        g.assign(xi)
        lowest.append(1 + 0.3 * g.x.array.min())
    expected = np.flatnonzero(np.min(COMM.allgather(lowest), axis=0) < 0)
    assert solution.ill_posed_samples.tolist() == expected.tolist() != []


def test_a_rare_event_that_the_training_samples_miss():
    domain, V = square(6)
    g, z = cases.smooth_field(domain, 3), sbsm.RandomVariable(domain)
    x = ufl.SpatialCoordinate(domain)
    u, v = cases.unknown(V)
    spike = ufl.conditional(z > 3.7, 300, 0) * ufl.exp(
        -40 * ((x[0] - 0.2) ** 2 + (x[1] - 0.7) ** 2)
    )
    case = Case(u, lambda u, *_: (laplace(u, v) - (1 + g + spike) * v) * dx, [clamped(V)])
    solution = sbsm.Solver(case.problem, 0.02).solve(50_000)
    assert solution.method == "subspace"
    rare = np.flatnonzero(solution.samples()[z] > 3.7)
    full = sbsm.monte_carlo(case.problem, [(0.2, 0.7)], samples=solution.samples(rare))[:, 0]
    assert solution.at((0.2, 0.7))[rare] == pytest.approx(full, rel=0.05)
