"""Buckling, free bodies, random shapes and other eigenproblems beyond a plain membrane."""

from types import SimpleNamespace

import cases
from plain import COMM, clamped, laplace, side, square
from spectra import NEAR_ONE, arguments, membrane, plain_eigenvalues, problem_of, true_error

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Eigenvalue, StochasticEigenproblem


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
    assert solution.method == "subspace"
    assert true_error(solution.eigenvalues, 5.783185963 / solution.samples()[radius] ** 2) < 0.0125


@pytest.mark.long
def test_an_ellipse_of_random_axes():
    domain, V = round_mesh(10)
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)
    axes = [sbsm.RandomVariable(domain, NEAR_ONE) for _ in range(2)]
    w = ufl.as_vector([(axis - 1) * x[i] for i, axis in enumerate(axes)])
    problem = sbsm.StochasticProblem((laplace(u, v) - v) * dx, u, [clamped(V)], deformation=w)
    solution = sbsm.Solver(problem, outputs=[(0.3, 0.4)]).solve(2000)
    assert solution.method == "subspace"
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
    assert solution.method == "subspace"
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
    # The cavity has too many zero eigenvalues for a reduced model.
    assert solution.method == ("full" if build is cavity else "subspace")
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
    assert solution.method == "subspace"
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
    assert solution.method == "subspace"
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


@pytest.mark.long
def test_a_part_that_is_rarely_soft_is_found_among_all_samples():
    """In 1 of 500 samples a short span is cracked, and has a mode that no other sample shows."""
    domain = mesh.create_unit_interval(COMM, 200)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    tension = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.02, scale=1e3))
    crack = sbsm.RandomVariable(domain, scipy.stats.norm())
    soft = ufl.conditional(ufl.lt(abs(x - 0.62), 0.03), 1 / (1 + ufl.exp(12 * (crack - 2.9))), 1)
    a, m = tension * (1e-3 + soft) * laplace(u, v) * ufl.dx, 0.1 * u * v * ufl.dx
    problem = sbsm.StochasticEigenproblem(a, m, [clamped(V)], 2)
    solution = sbsm.Solver(problem, method="subspace").solve(6000)
    assert (solution.method, solution.converged) == ("subspace", True)

    order = np.argsort(-solution.samples()[crack][:, 0])
    chosen, weights = np.append(order[:150], order[150::39]), np.repeat([1, 39], 150) / 6000
    outputs = [sbsm.Eigenvalue(k) for k in range(2)]
    exact = sbsm.monte_carlo(problem, outputs, samples=solution.samples(chosen))
    error = np.sqrt(weights @ (solution.eigenvalues[chosen] - exact) ** 2)
    assert np.all(error < 0.0125 * solution.eigenvalues.std(axis=0))
