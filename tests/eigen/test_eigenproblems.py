"""Eigenproblems, against closed forms and dense eigensolves of plain DOLFINx matrices."""

from mpi4py import MPI
from plain import COMM, clamped, integral, laplace, largest, square
from spectra import (
    NEAR_ONE,
    arguments,
    membrane,
    outputs,
    plain_eigenvalues,
    problem_of,
    true_error,
)

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Eigenvalue, StochasticEigenproblem
from dolfinx_sbsm._eigen import krylov


@pytest.fixture(scope="module")
def solved():
    s = membrane()
    s.problem = problem_of(s)
    s.solution = sbsm.Solver(s.problem, outputs=[Eigenvalue(1, name="second")]).solve(2000)
    assert s.solution.method == "subspace"
    s.last = np.arange(1960, 2000)
    s.truth = plain_eigenvalues(s, s.solution.samples(s.last))
    return s


@pytest.mark.parallel
def test_each_eigenvalue_meets_rtol(solved):
    solution = solved.solution
    assert (solution.method, solution.converged) == ("subspace", True)
    assert solution.eigenvalues.shape == (2000, 3)
    assert true_error(solution.eigenvalues, solved.truth) < 0.0125
    assert 0 < solution.error(Eigenvalue(2)) <= solution.error_estimate <= 0.01
    full = sbsm.monte_carlo(solved.problem, outputs(3), samples=solution.samples(solved.last[:4]))
    assert full == pytest.approx(solved.truth[:4], rel=1e-10)
    assert "second:" in repr(solution)


def test_an_eigenvalue_is_an_output(solved):
    solution, second = solved.solution, Eigenvalue(1)
    values = solution.eigenvalues[:, 1]
    assert np.array_equal(solution.evaluate(second), values)
    for solves in (0, 8):
        mean = solution.expectation(second, full_solves=solves)
        assert mean.value == pytest.approx(values.mean(), abs=0.01 * values.std())
        chance = solution.probability(second, np.quantile(values, 0.9), full_solves=solves)
        assert chance.low < 0.1 < chance.high < 0.12
    samples = solution.samples(solved.last)
    assert solution.predict(samples=samples).eigenvalues == pytest.approx(
        solution.eigenvalues[solved.last], rel=1e-9
    )
    function = solution.surrogate([second])
    assert function(samples[solved.g])[:, 0] == pytest.approx(values[solved.last], rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, "full"])
def test_eigenfunctions_are_normalised_and_signed(solved, method):
    s = solved
    solution = sbsm.Solver(s.problem, method=method).solve(12) if method else s.solution
    assert solution.method == (method or "subspace")
    for k, n in ((0, 3), (2, 7)):
        s.g.assign(solution.samples(n)[s.g][0])
        x = solution.eigenfunction(k).realization(n)
        a, m = (integral(ufl.replace(form, {s.u: x, s.v: x})) for form in (s.a, s.m))
        assert (m, a) == pytest.approx((1, solution.eigenvalues[n, k]), rel=2e-3)
    assert solution.eigenfunction(0).at((0.5, 0.5)).min() > 0


@pytest.mark.parallel
def test_save_load_and_export(solved, folder):
    solution, path = solved.solution, folder / "modes.h5"
    solution.save(path)
    alone, loaded = sbsm.load(path, COMM), sbsm.load(path, COMM, problem_of(membrane()))
    assert repr(alone) == repr(solution)
    assert np.array_equal(alone.eigenvalues, solution.eigenvalues)
    assert alone.eigenfunction(1).at((0.3, 0.6)) == pytest.approx(
        solution.eigenfunction(1).at((0.3, 0.6))
    )
    assert loaded.predict(9).eigenvalues == pytest.approx(solution.predict(9).eigenvalues)
    heavier = membrane()
    heavier.density.value = 0.5001
    ordinary = sbsm.StochasticProblem(solved.a == solved.v * dx, fem.Function(solved.V))
    for other in (problem_of(heavier), problem_of(membrane(count=2)), ordinary):
        with pytest.raises(ValueError, match="different problem"):
            sbsm.load(path, COMM, other)
    alone.export(folder / "shapes.xdmf")
    with h5py.File(folder / "shapes.h5") as file:
        written = file["Function/std_2/0"][...]
    assert written.max() == pytest.approx(largest(solution.eigenfunction(2).std().x.array))


@pytest.mark.long
def test_a_rectangle_keeps_its_order_where_eigenvalues_cross():
    domain, V = square(10, 2)
    (u, v), x = arguments(V), ufl.SpatialCoordinate(domain)
    a, b = (sbsm.RandomVariable(domain, NEAR_ONE) for _ in range(2))
    w = ufl.as_vector([(a - 1) * x[0], (b - 1) * x[1]])
    problem = StochasticEigenproblem(laplace(u, v) * dx, u * v * dx, [clamped(V)], 3, w)
    solution = sbsm.Solver(problem).solve(3000)
    assert solution.method == "subspace"
    sides = solution.samples()
    waves = [i**2 / sides[a] ** 2 + j**2 / sides[b] ** 2 for i in (1, 2, 3) for j in (1, 2, 3)]
    assert true_error(solution.eigenvalues, np.pi**2 * np.sort(np.hstack(waves))[:, :3]) < 0.0125
    shares = solution.sobol_indices(Eigenvalue(0), num_samples=4096).first_order
    assert shares == pytest.approx({a: 0.5, b: 0.5}, abs=0.05)


def test_a_free_body_has_no_zero_eigenvalue():
    s = membrane(5, 2)
    s.bcs, s.shift = [], 1e5
    solution = sbsm.Solver(problem_of(s)).solve(500)
    assert solution.method == "subspace"
    truth = plain_eigenvalues(s, solution.samples(np.arange(470, 500)))
    assert true_error(solution.eigenvalues, truth) < 0.0125


@pytest.mark.parametrize("slepc", [True, pytest.param(False, marks=pytest.mark.parallel)])
def test_no_copy_of_a_repeated_eigenvalue_is_skipped(slepc, monkeypatch):
    if not slepc:
        monkeypatch.setattr(krylov, "find_spec", lambda _: None)
    domain = mesh.create_unit_interval(COMM, 12)
    V = fem.functionspace(domain, ("Lagrange", 1, (5,)))
    (u, v), k = arguments(V), sbsm.RandomVariable(domain, NEAR_ONE)
    problem = StochasticEigenproblem(k * laplace(u, v) * dx, inner(u, v) * dx, [clamped(V)], 7)
    cosines = np.cos(np.pi * np.repeat([1, 2], [5, 2]) / 12)
    exact = 6 * 12**2 * (1 - cosines) / (2 + cosines)
    found = sbsm.monte_carlo(problem, outputs(7), samples={k: [1.0, 1.1]})
    assert found == pytest.approx(np.outer([1.0, 1.1], exact), rel=1e-10)
    if slepc:  # coincident eigenfunctions are turned to match the mean input's
        solution = sbsm.Solver(problem).solve(100)
        assert solution.method == "subspace"
        assert largest(solution.eigenfunction(6).std().x.array) < 1e-6


def test_few_samples_are_all_solved_in_full(solved):
    samples = solved.solution.samples(solved.last[:10])
    solution = sbsm.Solver(solved.problem).solve(samples=samples)
    assert (solution.method, solution.converged) == ("full", True)
    assert solution.eigenvalues == pytest.approx(solved.truth[:10], rel=1e-10)
    again = solution.predict(samples=solved.solution.samples(solved.last[-2:]))
    assert again.eigenvalues == pytest.approx(solved.truth[-2:], rel=1e-10)


def test_too_low_a_rank_is_not_converged(solved):
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=6 was reached"):
        solution = sbsm.Solver(solved.problem, max_rank=6).solve(2000)
    assert solution.method == "subspace"
    assert not solution.converged
    assert solution.error_estimate == pytest.approx(
        true_error(solution.eigenvalues, solved.truth), rel=0.6
    )


def test_what_is_refused(solved):
    s, E = solved, StochasticEigenproblem
    u, v, known = s.u, s.v, fem.Function(s.V)
    ordinary = sbsm.StochasticProblem(s.a == v * dx, known, s.bcs)
    mistakes = {
        "a is not symmetric": lambda: E(s.a + u.dx(0) * v * dx, s.m, s.bcs),
        "a is not bilinear": lambda: E(s.a + v * dx, s.m),
        "m is not bilinear.*once each": lambda: E(s.a, known * v * dx),
        "m is not bilinear": lambda: E(s.a, u * u * v * dx),
        "must be a bilinear UFL form": lambda: E(s.a, fem.form(s.m)),
        "above the 36 dofs": lambda: E(s.a, s.m, s.bcs, 37),
        "count must be a whole number": lambda: E(s.a, s.m, s.bcs, 0),
        r"must have shape \(2,\)": lambda: E(s.a, s.m, deformation=s.g),
        "no random input": lambda: E(s.m, s.m),
        r"no Eigenvalue\(3\)": lambda: s.solution.evaluate(Eigenvalue(3)),
        "are its eigenvalues": lambda: sbsm.Solver(s.problem, outputs=[(0.5, 0.5)]).solve(9),
        "of a StochasticEigenproblem, and this is not": lambda: sbsm.monte_carlo(
            ordinary, [Eigenvalue(0)], 2
        ),
        "no one field u": s.solution.mean,
        "takes no method='greedy'": lambda: sbsm.Solver(s.problem, method="greedy").solve(9),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((TypeError, ValueError, IndexError), match=message):
            mistake()


@pytest.mark.parallel
def test_forms_with_no_such_eigenvalues():
    s = membrane()
    s.density.value = -1
    with pytest.raises(sbsm.SolverError, match="Only 0 positive eigenvalues"):
        sbsm.Solver(problem_of(s)).solve(100)
    s.bcs = []
    with pytest.raises(sbsm.SolverError, match="Neither a nor m"):
        sbsm.monte_carlo(problem_of(s), [Eigenvalue(0)], 1)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["subspace", "full"])
def test_copies_share_out_the_samples(method):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 12)
    V = fem.functionspace(domain, ("Lagrange", 1, (5,)))
    (u, v), k = arguments(V), sbsm.RandomVariable(domain, NEAR_ONE)
    problem = StochasticEigenproblem(k * laplace(u, v) * dx, inner(u, v) * dx, [clamped(V)])
    count = 21 if method == "full" else 600
    solution = sbsm.Solver(problem, method=method, ensemble=COMM).solve(count)
    assert solution.method == method
    exact = 6 * 12**2 * (1 - np.cos(np.pi / 12)) / (2 + np.cos(np.pi / 12)) * solution.samples()[k]
    assert solution.eigenvalues == pytest.approx(exact)
    assert sbsm.monte_carlo(problem, Eigenvalue(0), 21, ensemble=COMM) == pytest.approx(exact[:21])
