"""Stationary problems against plain DOLFINx solves and published values."""

from functools import cache

import cases
from plain import COMM, Case, clamped, integral, laplace, square

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._discrete import petsc_defaults

BLOCK = 8


@cache
def paper(amplitude):
    """The paper's problem, 1000 plain solves, and the error left by each rank of their SVD."""
    case = cases.elliptic(amplitude, modes=1000, n=28)
    samples = sbsm.Solver(case.problem, 0.2).solve(1000).samples()
    truth = case.solve(samples)
    V = case.V
    mass = fem.assemble_matrix(
        fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    ).to_scipy(ghosted=True)
    apart = truth[:, 0] - truth[:, 0].mean(axis=0)
    energies = np.linalg.eigvalsh(COMM.allreduce(apart @ (mass[:, : apart.shape[1]] @ apart.T)))
    return case, truth, np.sqrt(np.abs(np.cumsum(energies))[::-1] / energies.sum())


@pytest.mark.parametrize("rtol", [0.05, 0.01])
@pytest.mark.parametrize("amplitude", [0.3, pytest.param(20, marks=pytest.mark.long)])
def test_error_estimate_and_rank_of_the_papers_problem(amplitude, rtol):
    case, truth, left = paper(amplitude)
    solution = sbsm.Solver(case.problem, rtol).solve(5000)
    error = case.true_error(solution, truth=truth)
    best = np.count_nonzero(left > rtol)
    print(f"{error=:.4f}, {solution.error_estimate=:.4f}, {solution.rank=}, {best=}")
    assert solution.converged
    assert solution.method == "subspace"
    assert error <= 1.25 * rtol
    assert error / 1.5 <= solution.error_estimate <= 1.5 * error
    assert solution.rank <= 1.5 * best + BLOCK


def test_greedy_stops_on_its_own_rule_and_reports_what_is_left():
    case, truth, _ = paper(0.3)
    solution = sbsm.Solver(case.problem, method="greedy", eps_global=1e-6, eps_local=1e-3).solve(
        5000
    )
    assert solution.converged
    assert solution.method == "greedy"
    assert [step.rank for step in solution.history] == [1, 2]
    assert solution.history[0].eps_global == 1
    assert abs(solution.history[1]["eps_global"]) < 1e-6
    assert solution.error_estimate == pytest.approx(
        case.true_error(solution, truth=truth), rel=0.25
    )
    with pytest.warns(sbsm.AccuracyWarning, match="eps_global was met first"):
        assert not sbsm.Solver(case.problem, rtol=0.01, method="greedy").solve(500).converged


def test_greedy_satisfies_the_published_equations():
    """The last λ solves d_kᵀ R = 0 for each sample, and the last d_k solves E[λ_k R] = 0."""
    case = cases.elliptic(20, modes=6, n=5)
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=3"):
        solver = sbsm.Solver(
            case.problem, method="greedy", max_rank=3, eps_global=1e-30, eps_local=1e-22
        )
        solution = solver.solve(50)
    assert solution.method == "greedy"
    ((g, xi),), F = solution.samples().items(), case.form(case.u)
    residual, mode = fem.form(F), solution.mode(2)
    vectors = []
    for n in range(50):
        g.assign(xi[n])
        case.u.x.array[:] = solution.realization(n).x.array
        vectors.append(fem.assemble_vector(residual))
        vectors[-1].scatter_reverse(dolfinx.la.InsertMode.add)
        case.bcs[0].set(vectors[-1].array)
    owned = case.V.dofmap.index_map.size_local
    vectors, lam = np.array([v.array[:owned] for v in vectors]), solution.coefficients[:, 2]
    size = np.sqrt(COMM.allreduce(np.sum(vectors**2)))
    assert np.abs(COMM.allreduce(vectors @ mode.x.array[:owned])).max() < 1e-9 * size
    assert np.abs(lam @ vectors).max() < 1e-4 * size * np.linalg.norm(lam)


GENERAL = ["robin", "nonlinear_diffusion", "advection", "elasticity", "navier_stokes"]
SLOWER = ["interior_penalty", "neo_hookean", "stokes", "darcy"]
IN_SERIAL = ["cubic", "mixed_darcy", "helmholtz", "darcy_with_random_head"]


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.parallel) for name in GENERAL),
        *(pytest.param(name, marks=[pytest.mark.long, pytest.mark.parallel]) for name in SLOWER),
        *(pytest.param(name, marks=pytest.mark.long) for name in IN_SERIAL),
    ],
)
def test_a_general_form_meets_rtol(name):
    case, rtol = getattr(cases, name)(), 0.05 if name == "darcy" else 0.02
    solution = sbsm.Solver(case.problem, rtol, "subspace").solve(200)
    error = case.true_error(solution, 200)
    print(f"{name}: error / rtol {error / rtol:.2f}, rank {solution.rank}")
    assert solution.converged
    assert solution.method == "subspace"
    assert error <= 1.25 * rtol
    assert error / 1.5 <= solution.error_estimate <= 1.5 * error


@pytest.mark.long
def test_heavy_tails_are_measured_over_all_samples():
    case = cases.high_contrast()
    solution = sbsm.Solver(case.problem, 0.05, "subspace").solve(5000)
    error = case.true_error(solution, 5000)
    assert solution.converged
    assert solution.method == "subspace"
    assert error <= 1.25 * 0.05
    assert solution.error_estimate == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("robin", marks=pytest.mark.parallel),
        pytest.param("navier_stokes", marks=pytest.mark.long),
    ],
)
def test_greedy_on_general_forms(name):
    case = getattr(cases, name)()
    solution = sbsm.Solver(case.problem, method="greedy", eps_global=1e-5).solve(200)
    assert solution.method == "greedy"
    error = case.true_error(solution, 200)
    assert error < 0.15
    assert solution.error_estimate == pytest.approx(error, rel=0.4)


def test_greedy_averages_what_has_no_moments():
    case = cases.nonlinear_diffusion(n=4)
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=3"):
        solution = sbsm.Solver(case.problem, method="greedy", max_rank=3, eps_local=0.05).solve(100)
    assert solution.method == "greedy"
    assert case.true_error(solution) < 0.5
    assert "E[λ_k (" in case.problem.projected_form()


def test_correlated_samples_from_data():
    case = cases.cubic()
    g, load = case.problem.inputs
    common = np.random.default_rng(0).beta(2, 5, (300, 1))
    xi = np.sort(common + 0.2 * np.random.default_rng(1).random((300, 8)), axis=0)
    samples = {g: xi, load: 3 * xi[:, 0] ** 2}
    solution = sbsm.Solver(case.problem, 0.01).solve(samples=samples)
    assert solution.converged
    assert solution.method == "subspace"
    assert case.true_error(solution, truth=case.solve(samples)) <= 0.0125
    with pytest.raises(ValueError, match="independent"):
        solution.sobol_indices((0.5, 0.5))


@pytest.mark.parallel
@pytest.mark.long
def test_facet_terms_on_tetrahedra_with_a_high_degree():
    domain = mesh.create_unit_cube(COMM, 2, 2, 1)
    V = fem.functionspace(domain, ("Lagrange", 3))
    g = sbsm.RandomField(
        V, [lambda x: np.sin(5 * x[0] + 3 * x[2]), lambda x: np.cos(4 * x[1])], cases.UNIFORM
    )
    u, v = cases.unknown(V)

    def form(u, *_):
        kinks = (
            (1 + 0.4 * g("-")) * ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
        )
        return 0.1 * kinks + (laplace(u, v) - v) * ufl.dx + (3 + g) * u * v * ufl.ds

    case = Case(u, form)
    solution = sbsm.Solver(case.problem, 1e-5, "subspace").solve(50)
    assert solution.method == "subspace"
    assert case.true_error(solution) < 1.25e-5


def test_vector_fields_their_gradients_and_quadrature_spaces():
    domain, V = square(5)
    W = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    flow = sbsm.RandomField(W, [lambda x: x[:2] ** 2, lambda x: np.sin(x[1::-1])], cases.UNIFORM)
    Q = fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
    g = sbsm.RandomField(Q, [lambda x: np.sin(7 * x[0]), lambda x: x[1]], cases.UNIFORM)
    u, v = cases.unknown(V)

    def form(u, *_):
        return ((3 + g) * laplace(u, v) + (ufl.div(flow * u) - ufl.cos(g + flow[1])) * v) * ufl.dx

    case = Case(u, form, [clamped(V)])
    solution = sbsm.Solver(case.problem, 1e-3).solve(50)
    assert solution.method == "subspace"
    assert case.true_error(solution) < 1.25e-3


@pytest.mark.long
def test_cosine_expansion_benchmark():
    _, V = square(32, degree=2)

    def mode(m):
        k = int(np.sqrt(0.25 + 2 * m) - 0.5)
        first = m - k * (k + 1) // 2
        return lambda x: (
            0.547 / m**2 * np.cos(2 * np.pi * first * x[0]) * np.cos(2 * np.pi * (k - first) * x[1])
        )

    g = sbsm.RandomField(V, [mode(m) for m in range(1, 31)], cases.UNIFORM)
    u, v = cases.unknown(V)
    problem = sbsm.StochasticProblem(((1 + g) * laplace(u, v) - v) * ufl.dx, u, [clamped(V)])
    solution = sbsm.Solver(problem, 0.01).solve(4096, sampler="sobol")
    assert solution.method == "subspace"
    value = np.sqrt(solution.functional(u * ufl.dx).mean())
    print(value)
    assert value == pytest.approx(0.190117, rel=1e-4)
    assert integral(solution.mean() * ufl.dx) == pytest.approx(value**2)


@pytest.mark.parallel
def test_multigrid_is_used_on_large_meshes_and_gives_way_if_it_fails(monkeypatch):
    monkeypatch.setattr(petsc_defaults, "_MULTIGRID_DOFS", {2: 0, 3: 0})
    for case in (cases.elliptic(20), cases.helmholtz(), cases.elasticity()):
        solution = sbsm.Solver(case.problem, 0.02).solve(60)
        assert solution.method == "subspace"
        assert case.true_error(solution) <= 0.025


def test_max_rank_is_reported_with_the_error_reached():
    case = cases.elliptic()
    with pytest.warns(
        sbsm.AccuracyWarning, match=r"measured error is 0\.\d+ at rank 4.*max_rank=4"
    ):
        solution = sbsm.Solver(case.problem, 0.01, max_rank=4).solve(300)
    assert solution.method == "subspace"
    assert (solution.rank, solution.converged) == (4, False)
    assert solution.error_estimate == pytest.approx(case.true_error(solution, 300), rel=0.25)


def test_the_projected_form_can_be_read(capsys):
    _, V = square(2)
    g = sbsm.RandomField(V, [lambda x: x[0]], cases.UNIFORM, name="g")
    u, v = cases.unknown(V)
    problem = sbsm.StochasticProblem(((2 + g) * u * v - v) * ufl.dx, u)
    text = problem.projected_form()
    assert all(part in text for part in ("E[λ_k λ_i g]", "E[λ_k λ_i]", "E[λ_k]", "d_i"))
    sbsm.Solver(problem, progress=True).solve(100)
    assert ("measured error" in capsys.readouterr().err) == (COMM.rank == 0)
