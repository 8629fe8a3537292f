"""Eigenproblems, against closed forms and dense eigensolves of plain DOLFINx matrices."""

from types import SimpleNamespace

import cases
from mpi4py import MPI
from plain import COMM, clamped, integral, laplace, largest, side, square

import basix.ufl
import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Eigenvalue, StochasticEigenproblem
from dolfinx_sbsm._eigen import krylov

NEAR_ONE = scipy.stats.uniform(0.8, 0.4)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def dense(form, bcs):
    """The whole matrix on the free dofs, on every rank."""
    V = form.arguments()[0].ufl_function_space()
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    matrix = fem.assemble_matrix(fem.form(form))
    local = matrix.to_scipy(ghosted=True).tocoo()
    rows, columns = (
        (block * np.append(np.arange(*m.local_range), m.ghosts)[:, None] + np.arange(block)).ravel()
        for m in map(matrix.index_map, (0, 1))
    )
    whole, fixed = np.zeros((2, *[index_map.size_global * block] * 2))
    np.add.at(whole, (rows[local.row], columns[local.col]), local.data)
    for bc in bcs:
        fixed[0, rows[bc.dof_indices()[0]]] = 1
    free = COMM.allreduce(fixed[0]) == 0
    return COMM.allreduce(whole)[np.ix_(free, free)]


def plain_eigenvalues(s, samples):
    values = []
    for n in range(len(next(iter(samples.values())))):
        for one, xi in samples.items():
            one.assign(xi[n])
        a, m = dense(s.a, s.bcs), dense(s.m, s.bcs)
        shift = getattr(s, "shift", 0.0)
        mu = scipy.linalg.eigvalsh(m, a + shift * m)
        found = np.sort(1 / mu[mu > 1e-12 * mu.max()] - shift)
        values.append(found[found > 1e-6 * shift][: s.count])
    return np.array(values)


def problem_of(s, **options):
    return StochasticEigenproblem(s.a, s.m, s.bcs, s.count, **options)


def outputs(count):
    return [Eigenvalue(k) for k in range(count)]


def true_error(values, truth):
    return np.max(
        np.sqrt(np.mean((values[-len(truth) :] - truth) ** 2, axis=0)) / values.std(axis=0)
    )


def membrane(cells=7, count=3, spread=0.3):
    domain, V = square(cells)
    (u, v), g = arguments(V), cases.smooth_field(domain, 6)
    a = fem.Constant(domain, 2e4) * ufl.exp(fem.Constant(domain, spread) * g) * laplace(u, v) * dx
    density = fem.Constant(domain, 0.5)
    m, bcs = density * u * v * dx, [clamped(V)]
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def solved():
    s = membrane()
    s.problem = problem_of(s)
    s.solution = sbsm.Solver(s.problem, outputs=[Eigenvalue(1, name="second")]).solve(2000)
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


def test_a_rectangle_keeps_its_order_where_eigenvalues_cross():
    domain, V = square(10, 2)
    (u, v), x = arguments(V), ufl.SpatialCoordinate(domain)
    a, b = (sbsm.RandomVariable(domain, NEAR_ONE) for _ in range(2))
    w = ufl.as_vector([(a - 1) * x[0], (b - 1) * x[1]])
    problem = StochasticEigenproblem(laplace(u, v) * dx, u * v * dx, [clamped(V)], 3, w)
    solution = sbsm.Solver(problem).solve(3000)
    sides = solution.samples()
    waves = [i**2 / sides[a] ** 2 + j**2 / sides[b] ** 2 for i in (1, 2, 3) for j in (1, 2, 3)]
    assert true_error(solution.eigenvalues, np.pi**2 * np.sort(np.hstack(waves))[:, :3]) < 0.0125
    shares = solution.sobol_indices(Eigenvalue(0), num_samples=4096).first_order
    assert shares == pytest.approx({a: 0.5, b: 0.5}, abs=0.05)


def test_a_free_body_has_no_zero_eigenvalue():
    s = membrane(5, 2)
    s.bcs, s.shift = [], 1e5
    solution = sbsm.Solver(problem_of(s)).solve(500)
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
        r"a point.*not Eigenvalue\(0\)": lambda: sbsm.monte_carlo(ordinary, [Eigenvalue(0)], 2),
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


def round_mesh(cells):
    """The unit disc, as a square of curved cells."""
    flat, element = square(cells)[0], basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    domain = fem.interpolate_geometry(flat, fem.coordinate_element(element.basix_element))
    x, y = 2 * domain.geometry.x[:, :2].T - 1
    domain.geometry.x[:, :2] = np.array([x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)]).T
    return domain, fem.functionspace(domain, ("Lagrange", 2))


@pytest.mark.long
def test_a_disc_of_random_radius():
    domain, V = round_mesh(10)
    (u, v), radius = arguments(V), sbsm.RandomVariable(domain, NEAR_ONE)
    w = (radius - 1) * ufl.SpatialCoordinate(domain)
    problem = StochasticEigenproblem(laplace(u, v) * dx, u * v * dx, [clamped(V)], deformation=w)
    solution = sbsm.Solver(problem).solve(2000)
    assert true_error(solution.eigenvalues, 5.783185963 / solution.samples()[radius] ** 2) < 0.0125


@pytest.mark.long
def test_an_ellipse_of_random_axes():
    domain, V = round_mesh(10)
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)
    axes = [sbsm.RandomVariable(domain, NEAR_ONE) for _ in range(2)]
    w = ufl.as_vector([(axis - 1) * x[i] for i, axis in enumerate(axes)])
    problem = sbsm.StochasticProblem((laplace(u, v) - v) * dx, u, [clamped(V)], deformation=w)
    solution = sbsm.Solver(problem, outputs=[(0.3, 0.4)]).solve(2000)
    a, b = (solution.samples()[axis] for axis in axes)
    exact = 0.75 * a**2 * b**2 / (2 * (a**2 + b**2))
    assert true_error(solution.at((0.3, 0.4))[:, None], exact) < 0.0125


def column(force, cells=40, length=2.0):
    """Pinned at both ends, by interior penalties on the slope."""
    domain = mesh.create_interval(COMM, cells, [0, length])
    V, n = fem.functionspace(domain, ("Lagrange", 3)), ufl.FacetNormal(domain)
    (u, v), stiffness = arguments(V), sbsm.RandomVariable(domain, scipy.stats.lognorm(0.1, 0, 4e5))
    (ku, kv), (ju, jv) = (div(grad(z)) for z in (u, v)), (jump(grad(z), n) for z in (u, v))
    a = stiffness * (
        ku * kv * dx + (20 * cells / length * ju * jv - avg(ku) * jv - avg(kv) * ju) * dS
    )
    m, bcs, count = force(domain) * laplace(u, v) * dx, [clamped(V)], 2
    return SimpleNamespace(**locals())


@pytest.mark.long
def test_eulers_column_with_correlated_inputs():
    s = column(lambda domain: sbsm.RandomVariable(domain, NEAR_ONE))
    (stiffness, load) = problem_of(s).inputs
    solution = sbsm.Solver(problem_of(s, correlation={(stiffness, load): 0.6})).solve(2000)
    xi = solution.samples()
    assert np.corrcoef(xi[stiffness].T, xi[load].T)[0, 1] == pytest.approx(0.6, abs=0.06)
    exact = np.pi**2 * xi[stiffness] / (s.length**2 * xi[load]) * [1, 4]
    assert true_error(solution.eigenvalues, exact) < 0.0125


@pytest.mark.long
def test_a_rare_buckling_load():
    s = column(lambda domain: sbsm.RandomVariable(domain, scipy.stats.lognorm(0.1)))
    median, beta = np.pi**2 * 4e5 / s.length**2, 4.5
    limit = median * np.exp(-beta * 0.1 * np.sqrt(2))
    event = sbsm.Solver(problem_of(s)).rare_event(Eigenvalue(0), limit, below=True)
    assert event.value == pytest.approx(scipy.stats.norm.sf(beta), rel=0.15)


def partly_in_tension():
    def force(domain):
        x = ufl.SpatialCoordinate(domain)[0]
        return 1e3 * (sbsm.RandomVariable(domain, NEAR_ONE) * 0.8 - x)

    return column(force, 20)


def free_beam():
    domain = mesh.create_rectangle(COMM, [[0, 0], [1, 0.02]], [16, 1])
    u, v = arguments(fem.functionspace(domain, ("Lagrange", 2, (2,))))
    modulus = 1e11 * ufl.exp(0.2 * cases.smooth_field(domain, 5))
    a = modulus * (inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v)) * dx
    return SimpleNamespace(a=a, m=7850 * inner(u, v) * dx, bcs=[], count=3, shift=1e6)


def sloshing():
    s = membrane()
    s.m, s.bcs, s.shift = s.u * s.v * ds, [], 1e4
    return s


def past_buckling():
    """The first eigenvalue is negative in some samples."""
    s = membrane(spread=0.2)
    s.a, s.shift = s.a - 4e5 * s.u * s.v * dx, 2e6
    return s


def cavity():
    V = fem.functionspace(square(6)[0], ("N1curl", 1))
    (u, v), g = arguments(V), cases.smooth_field(V.mesh, 5)
    wall = fem.locate_dofs_topological(V, 1, mesh.locate_entities_boundary(V.mesh, 1, side(0, 0)))
    a, m = ufl.curl(u) * ufl.curl(v) * dx, ufl.exp(0.2 * g) * inner(u, v) * dx
    return SimpleNamespace(a=a, m=m, bcs=[fem.dirichletbc(fem.Function(V), wall)], count=3, shift=9)


def many():
    s = membrane(14, 8)
    s.m = ufl.exp(0.4 * cases.smooth_field(s.domain, 12)) * s.u * s.v * dx
    return s


@pytest.mark.long
@pytest.mark.parametrize(
    "build", [partly_in_tension, free_beam, sloshing, past_buckling, cavity, many]
)
def test_other_kinds_of_form(build):
    s = build()
    solution = sbsm.Solver(problem_of(s)).solve(2000)
    truth = plain_eigenvalues(s, solution.samples(np.arange(1900, 2000)))
    assert solution.converged
    assert true_error(solution.eigenvalues, truth) < 0.0125


@pytest.mark.long
def test_a_mode_of_a_part_that_is_rarely_soft_is_found():
    s = membrane(10, 2, 0.1)
    x, soft = (
        ufl.SpatialCoordinate(s.domain),
        sbsm.RandomVariable(s.domain, scipy.stats.bernoulli(2e-3)),
    )
    corner = ufl.conditional(ufl.And(x[0] > 0.7, x[1] > 0.7), 1 - 0.99 * soft, 1)
    s.a = corner * ufl.exp(0.1 * s.g) * laplace(s.u, s.v) * dx
    solution = sbsm.Solver(problem_of(s)).solve(5000)
    rare = np.flatnonzero(solution.samples()[soft])
    truth = plain_eigenvalues(s, solution.samples(rare))
    errors = (solution.eigenvalues[rare] - truth) / solution.eigenvalues.std(axis=0)
    assert np.sqrt(np.sum(errors**2, axis=0) / 5000).max() < 0.01
    assert truth[:, 0].max() < 0.5 * np.median(solution.eigenvalues[:, 0])


@pytest.mark.long
def test_the_default_method_turns_to_full_solves():
    s = membrane(16, 3, 1.0)
    g = sbsm.KarhunenLoeveField(s.V, sbsm.covariance.Matern(0.15, nu=1.5), 80)
    s.a = ufl.exp(g) * laplace(s.u, s.v) * dx
    solution = sbsm.Solver(problem_of(s)).solve(300)
    assert (solution.method, solution.converged) == ("full", True)
    truth = plain_eigenvalues(s, solution.samples([0, 299]))
    assert solution.eigenvalues[[0, 299]] == pytest.approx(truth, rel=1e-9)


@pytest.mark.long
def test_a_rough_wall_is_a_moved_mesh():
    s, points = membrane(8, 3), basix.cell.geometry(basix.CellType.triangle)
    s.a, x = laplace(s.u, s.v) * dx + 5 * s.u * s.v * ds, ufl.SpatialCoordinate(s.domain)
    s.bcs, w = [clamped(s.V, side(1, 0))], ufl.as_vector([0, 0.08 * s.g * x[1]])
    solution = sbsm.Solver(problem_of(s, deformation=w)).solve(3000)
    nodes, cells, truth = s.domain.geometry.x.copy(), s.domain.geometry.dofmaps[0], []
    shift = fem.Expression(w, points)
    for xi in solution.samples(np.arange(2950, 3000))[s.g]:
        s.g.assign(xi)
        moves = shift.eval(s.domain, np.arange(len(cells), dtype=np.int32))
        s.domain.geometry.x[cells, :2] = nodes[cells, :2] + moves
        truth.append(plain_eigenvalues(s, {s.g: [xi]})[0])
        s.domain.geometry.x[:] = nodes
    assert true_error(solution.eigenvalues, np.array(truth)) < 0.0125


@pytest.mark.long
def test_cells_that_turn_inside_out_are_counted():
    domain = mesh.create_unit_interval(COMM, 8)
    V, z = fem.functionspace(domain, ("Lagrange", 1)), sbsm.RandomVariable(domain)
    (u, v), x = arguments(V), ufl.SpatialCoordinate(domain)
    problem = StochasticEigenproblem(
        laplace(u, v) * dx, u * v * dx, [clamped(V)], deformation=0.2 * z * x[0] * x
    )
    with pytest.warns(sbsm.AccuracyWarning, match=r"\d+ of 5000 samples"):
        solution = sbsm.Solver(problem).solve(5000)
    inverted = np.flatnonzero(1 + 0.2 * solution.samples()[z][:, 0] * 15 / 8 <= 0)
    assert solution.ill_posed_samples.tolist() == inverted.tolist() != []
    assert not solution.converged


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["subspace", "full"])
def test_copies_share_out_the_samples(method):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 12)
    V = fem.functionspace(domain, ("Lagrange", 1, (5,)))
    (u, v), k = arguments(V), sbsm.RandomVariable(domain, NEAR_ONE)
    problem = StochasticEigenproblem(k * laplace(u, v) * dx, inner(u, v) * dx, [clamped(V)])
    count = 21 if method == "full" else 600
    solution = sbsm.Solver(problem, method=method, ensemble=COMM).solve(count)
    exact = 6 * 12**2 * (1 - np.cos(np.pi / 12)) / (2 + np.cos(np.pi / 12)) * solution.samples()[k]
    assert solution.eigenvalues == pytest.approx(exact)
    assert sbsm.monte_carlo(problem, Eigenvalue(0), 21, ensemble=COMM) == pytest.approx(exact[:21])
