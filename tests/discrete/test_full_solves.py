"""Full solves judge the form rightly, check their result, and stay on their branch."""

import cases
from plain import COMM, Case, boundary_dofs, clamped, laplace, largest, newton, side, square

import basix.ufl
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._discrete import petsc_defaults
from dolfinx_sbsm._discrete.stepping import full_solver
from dolfinx_sbsm._problem.statement import freeze


def line(cells=32, shape=None, ends=(0, 1)):
    domain = mesh.create_interval(COMM, cells, ends)
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    return domain, V, *cases.unknown(V)


def uniform(domain, low, high):
    return sbsm.RandomVariable(domain, scipy.stats.uniform(low, high - low))


def test_one_field_switches_another():
    domain, _, u, v = line(4, (2,))
    k = uniform(domain, 0, 2)
    heater = ufl.conditional(u[0] > 1, 3, 0)
    problem = sbsm.StochasticProblem(((u[0] - k) * v[0] + (u[1] - heater) * v[1]) * dx, u)
    assert not freeze(problem).linear
    values = sbsm.monte_carlo(problem, [0.5], samples={k: [0.5, 1.5, 0.9]})
    assert values == pytest.approx(np.array([[0.5, 0], [1.5, 3], [0.9, 0]]))


WINDS = {
    "above a threshold": lambda k: ufl.max_value(k - 1, 0),
    "in a window": lambda k: ufl.conditional(abs(k - 40) < 1e-3, 1, 0),
    "that underflows": lambda k: ufl.exp(-1e4 / k),
    "hidden in a root": lambda k: ufl.sqrt((k - 1e3) ** 2) + k - 1e3,
    "in other units": lambda k: 1e-18 * k,
}


@pytest.mark.parametrize("wind", WINDS)
def test_a_term_that_vanishes_near_the_mean_breaks_symmetry(wind):
    domain, V = square(2)
    (u, v), k = cases.unknown(V), uniform(domain, 0, 1)
    both = u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)
    F = (laplace(u, v) + 0.1 * both + WINDS[wind](k) * u * v - v) * dx
    assert freeze(sbsm.StochasticProblem(F, u)).symmetric
    assert not freeze(
        sbsm.StochasticProblem(F + WINDS[wind](k) * u.dx(0) * v.dx(1) * dx, u)
    ).symmetric


def test_an_energy_is_found_symmetric():
    for case in (cases.neo_hookean(), cases.elasticity()):
        assert freeze(case.problem).symmetric


@pytest.mark.parallel
def test_two_sets_of_tags_with_one_number():
    domain, V, u, v = line(8)

    def end(position):
        facets = mesh.locate_entities_boundary(domain, 0, side(0, position))
        return ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 0, facets, 1))(1)

    q, w = uniform(domain, 1, 3), ufl.TrialFunction(V)
    problem = sbsm.StochasticProblem(laplace(w, v) * dx + w * v * end(0) == q * v * end(1), u)
    solution = sbsm.Solver(problem).solve(50)
    assert solution.method == "subspace"
    flux = solution.samples()[q][:, 0]
    assert solution.at(1.0) == pytest.approx(2 * flux)
    assert solution.functional(u * end(1) + 10 * u * end(0)) == pytest.approx(12 * flux)


@pytest.mark.long
def test_a_one_point_rule_beside_another():
    """Selective reduced integration. LinearProblem gets it right, as its kernels hold no u."""
    _, V = square(4, cell_type=mesh.CellType.quadrilateral)
    (u, v), k, w = cases.unknown(V), uniform(V.mesh, 1, 2), ufl.TrialFunction(V)
    a = k * laplace(w, v) * dx(degree=2) + w.dx(0) * v.dx(0) * dx(degree=1)
    problem = sbsm.StochasticProblem(a == v * dx, u, [clamped(V)])
    k.assign(1.5)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    LinearProblem(
        a, v * dx, u=u, bcs=[clamped(V)], petsc_options=options, petsc_options_prefix="p_"
    ).solve()
    values = sbsm.monte_carlo(problem, [(0.5, 0.5)], samples={k: [1.5]})
    assert values == pytest.approx(largest(u.x.array))


def test_ways_to_state_the_equation():
    domain, V, u, v = line(8)
    k, w, bcs = uniform(domain, 1, 2), ufl.TrialFunction(V), [clamped(V)]
    F = (k * laplace(u, v) - v) * dx
    problem = sbsm.StochasticProblem(ufl.derivative(F, u) == v * dx, u, bcs)
    assert sbsm.monte_carlo(problem, [0.5], samples={k: [2.0]}) == pytest.approx(1 / 16)
    with pytest.raises(ValueError, match="not its derivative"):
        sbsm.StochasticProblem(ufl.derivative(F + u**3 * v * dx, u) == v * dx, u, bcs)
    with pytest.raises(ValueError, match="u would be zero"):
        sbsm.StochasticProblem(k * laplace(w, v) * dx == w * v * dx, u, bcs)
    with pytest.raises(TypeError, match=r"before fem\.form"):
        sbsm.StochasticProblem(fem.form(F) == 0, u, bcs)


@pytest.mark.long
def test_a_uniformly_refined_mesh():
    coarse = square(3)[0]
    coarse.topology.create_entities(1)
    V = fem.functionspace(mesh.uniform_refine(coarse), ("Lagrange", 1))
    (u, v), k = cases.unknown(V), uniform(V.mesh, 1, 2)
    case = Case(u, lambda u, *_: (k * laplace(u, v) - v) * dx, [clamped(V)])
    solution = sbsm.Solver(case.problem).solve(50)
    assert solution.method == "subspace"
    assert case.true_error(solution) < 0.0125


def diffusion(stiffness=1.0, length=1.0, cubic=0.0, wind=0.0, held=True):
    """u does not depend on the units, which the numbers set."""
    domain, V = square(10)
    (u, v), k = cases.unknown(V), uniform(domain, 1, 2)
    bcs = [clamped(V)] * held
    domain.geometry.x[:] *= length
    a, b, c, d = (
        fem.Constant(domain, stiffness * value)
        for value in (1, wind / length, cubic / length**2, 20 / length**2)
    )
    return Case(
        u, lambda u, *_: (a * k * laplace(u, v) + (b * u.dx(0) + c * u**3 - d) * v) * dx, bcs
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "pc_type": "gamg"},
        {"ksp_type": "minres", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
    ],
)
def test_no_solver_hides_a_singular_operator(options):
    with pytest.raises(sbsm.SolverError, match="singular"):
        sbsm.monte_carlo(diffusion(held=False).problem, [(0, 0)], 2, petsc_options=options)


@pytest.mark.parametrize(("stiffness", "length"), [(1e-18, 1), (1e11, 1e-9), (1e-18, 1e4)])
@pytest.mark.parametrize("options", [{}, {"snes_atol": 1e-8}])
def test_newton_does_not_depend_on_units(stiffness, length, options):
    case = diffusion(cubic=30.0)
    expected = sbsm.monte_carlo(case.problem, [(0.5, 0.5)], 3)
    problem = diffusion(stiffness, length, cubic=30.0).problem
    values = sbsm.monte_carlo(problem, [(length / 2,) * 2], 3, petsc_options=options)
    assert values == pytest.approx(expected, rel=1e-8)


@pytest.mark.long
def test_a_small_field_converges_beside_a_large_one():
    domain, V, *_ = line(4)
    u, v = cases.unknown(fem.functionspace(domain, basix.ufl.mixed_element([V.ufl_element()] * 2)))
    k = uniform(domain, 1, 2)
    F = (1e11 * (u[0] - 1e9 * k) * v[0] + 1e-18 * (ufl.exp(1e9 * u[1]) - 5 * k) * v[1]) * dx
    values = sbsm.monte_carlo(sbsm.StochasticProblem(F, u), [0.5], samples={k: [1.1, 1.9]})
    assert values[:, 1] * 1e9 == pytest.approx(np.log([5.5, 9.5]), rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("cubic", [0, 1])
def test_loads_that_cancel_to_rounding(cubic):
    """A clamped plate that is heated evenly does not move."""
    domain = square(5)[0]
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    (u, v), heat = cases.unknown(V), uniform(domain, 10, 30)
    stress = 2e11 * (ufl.grad(u) - 1.2e-5 * heat * ufl.Identity(2))
    F = (ufl.inner(stress, ufl.grad(v)) + fem.Constant(domain, 1.0 * cubic) * u[0] ** 3 * v[0]) * dx
    values = sbsm.monte_carlo(sbsm.StochasticProblem(F, u, [clamped(V)]), [(0.3, 0.4)], 5)
    assert np.abs(values).max() < 1e-17


@pytest.mark.long
def test_a_solution_that_is_lost_in_the_rounding_of_its_form():
    """exp(u) - 1 knows u to 1e-16 only."""
    domain, _, u, v = line(4)
    k, x = uniform(domain, 1, 2), ufl.SpatialCoordinate(domain)[0]
    F = (laplace(u, v) + (ufl.exp(u) - 1) * v) * dx
    small = sbsm.StochasticProblem(F - 1e-10 * k * x * v * dx, u)
    assert sbsm.monte_carlo(small, [1e10 * u * dx], samples={k: [1.4]}) == pytest.approx(0.7, 1e-4)
    timing = {"times": 5.0 * np.arange(40), "scheme": "backward-euler", "initial": k * x}
    decaying = sbsm.StochasticProblem(F + sbsm.Dt(u) * v * dx, u, **timing)
    assert np.abs(sbsm.monte_carlo(decaying, [0.5], 3)).max() < 1e-14


@pytest.mark.parallel
@pytest.mark.parametrize("preconditioner", ["default", "gamg", "sor", "hypre"])
def test_a_transposed_solve_with_multigrid(preconditioner, monkeypatch):
    if preconditioner == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("this PETSc has no hypre")
    options = {"ksp_type": "gmres", "pc_type": preconditioner}
    case = diffusion(wind=8.0)
    if preconditioner == "default":
        monkeypatch.setattr(petsc_defaults, "_MULTIGRID_DOFS", {3: 0})
        V = fem.functionspace(mesh.create_unit_cube(COMM, 5, 5, 5), ("Lagrange", 1))
        (u, v), k, options = cases.unknown(V), uniform(V.mesh, 1, 2), None
        case = Case(u, lambda u, *_: (k * laplace(u, v) + (8 * u.dx(0) - 1) * v) * dx, [clamped(V)])
    model = freeze(case.problem)
    with full_solver(model, options, None) as full:
        full.solve(full.equation([np.ones((1, 1))]))
        a, b = model.space.halo.share(np.random.default_rng(0).random((model.space.size, 2))).T
        forward = full.solver.solve(a[:, None])
        backward = full.solver.solve(b[:, None], transposed=True)
    owned = slice(model.space.owned)
    products = COMM.allreduce(np.array([b[owned] @ forward[owned], a[owned] @ backward[owned]]))
    assert products[0] == pytest.approx(products[1], rel=1e-7)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parallel
def test_an_interior_facet_integral_without_ghost_cells():
    domain = mesh.create_unit_square(COMM, 16, 1, ghost_mode=mesh.GhostMode.none)
    u, v = cases.unknown(fem.functionspace(domain, ("DG", 0)))
    F = (u - uniform(domain, 0, 1)) * v * dx + ufl.jump(u) * ufl.jump(v) * ufl.dS
    with pytest.raises(ValueError, match="shared_facet"):
        sbsm.StochasticProblem(F, u)


def column(low, high, imperfection=0.02, sign=1.0, **timing):
    domain, V, u, v = line()
    load, bcs = uniform(domain, low, high), [clamped(V)]
    e, s, t = (fem.Constant(domain, value) for value in (imperfection, sign, 1.0))
    F = s * (laplace(u, v) + (u**3 - t * (load * u + e)) * v) * dx
    problem = sbsm.StochasticProblem(F, u, bcs, **timing, **({"t": t} if timing else {}))

    def buckled(value):
        """The largest u, by plain Newton from well above the stable branch."""
        load.assign(value)
        u.interpolate(lambda x: 5 * np.sin(np.pi * x[0]))
        newton(F, u, bcs).solve()
        peak, u.x.array[:] = largest(u.x.array), 0
        return peak

    return problem, load, buckled


@pytest.mark.parametrize(
    ("low", "high", "imperfection", "sign"),
    [
        pytest.param(2, 14, 0.02, 1.0, marks=pytest.mark.parallel),
        (2, 14, 1e-4, -1.0),
        (8, 16, 0.02, 1.0),
    ],
)
def test_buckled_samples_follow_the_stable_branch(low, high, imperfection, sign):
    problem, _, buckled = column(low, high, imperfection, sign)
    loads = [3, 9.8, 9.95, 11, 14, 45]
    model = freeze(problem)
    with full_solver(model, None, None) as full:
        for value in loads:
            wrong = np.full(model.space.size, -2.0)
            (x,) = full.solve(full.equation([np.full((1, 1), value)]), wrong)
            assert COMM.allreduce(x.max(), max) == pytest.approx(buckled(value), rel=1e-6)
    assert model.operations.solves >= model.operations.matrices > len(loads)


def test_load_steps_follow_the_stable_branch():
    problem, load, buckled = column(12, 14, times=[0, 0.5, 1])
    values = sbsm.monte_carlo(problem, [0.5], samples={load: [13.0]})
    assert values == pytest.approx(buckled(13.0))


def test_an_unstable_mean_is_reported():
    with pytest.warns(sbsm.AccuracyWarning, match="unstable solution"):
        sbsm.monte_carlo(column(12, 14)[0], [0.5], 2)


def test_a_perfect_column_stays_straight():
    problem, load, _ = column(2, 14, imperfection=0.0)
    assert not sbsm.monte_carlo(problem, [0.5], samples={load: [3.0, 13.0]}).any()


@pytest.mark.long
def test_past_a_fold_it_fails_at_a_bounded_cost():
    """Bratu's problem has its fold at 3.5138."""
    domain, V, u, v = line(64)
    k = uniform(domain, 0, 4)
    model = freeze(
        sbsm.StochasticProblem((laplace(u, v) - k * ufl.exp(u) * v) * dx, u, [clamped(V)])
    )
    with full_solver(model, None, None) as full:
        (x,) = full.solve(full.equation([np.full((1, 1), 3.5)]))
        theta = scipy.optimize.brentq(lambda s: s - np.sqrt(7) * np.cosh(s / 4), 0, 4.79)
        assert largest(x) == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-2)
        with pytest.raises(sbsm.SolverError, match="in small steps too"):
            full.solve(full.equation([np.full((1, 1), 3.6)]))
    assert model.operations.matrices < 400


@pytest.mark.long
def test_a_thin_layer_that_a_boundary_value_moves():
    domain, V, u, v = line(800, ends=(-1, 1))
    delta, viscosity = uniform(domain, 0, 0.1), 0.05
    bcs = [
        sbsm.dirichletbc(1 + delta, boundary_dofs(V, side(0, -1)), V),
        fem.dirichletbc(-1.0, boundary_dofs(V, side(0, 1)), V),
    ]
    problem = sbsm.StochasticProblem((viscosity * laplace(u, v) + u * u.dx(0) * v) * dx, u, bcs)
    deltas = np.array([0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-5])
    values = sbsm.monte_carlo(problem, [u * dx], samples={delta: deltas})[:, 0]
    for d, value in zip(deltas, values, strict=True):  # u = -a tanh(a (x - z) / 2ν)

        def position(a, d=d):
            return 1 - 2 * viscosity / a * np.arctanh(1 / a)

        a = 1 + d
        for _ in range(20):
            a = (1 + d) / np.tanh(a * (1 + position(a)) / (2 * viscosity))
        ends = np.log(np.cosh(a * (np.array([-1, 1]) - position(a)) / (2 * viscosity)))
        assert value == pytest.approx(2 * viscosity * (ends[0] - ends[1]), abs=0.01)


@pytest.mark.long
def test_a_cantilever_that_bends_far():
    domain = mesh.create_rectangle(COMM, [[0, 0], [0.1, 0.005]], (20, 2))
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    (u, v), weight = cases.unknown(V), uniform(domain, 1e5, 1e6)
    gradient = ufl.Identity(2) + ufl.grad(u)
    volume = ufl.ln(ufl.det(gradient))
    energy = 1e6 * (ufl.inner(gradient, gradient) / 2 - volume + 5 * volume**2) + weight * u[1]
    F, bcs = ufl.derivative(energy * dx(degree=4), u, v), [clamped(V, side(0, 0))]
    values = sbsm.monte_carlo(
        sbsm.StochasticProblem(F, u, bcs), [u[1] * dx], samples={weight: [1e6]}
    )
    solver = newton(F, u, bcs)
    for load in np.geomspace(1e3, 1e6, 200):
        weight.assign(load)
        solver.solve()
    assert values == pytest.approx(COMM.allreduce(fem.assemble_scalar(fem.form(u[1] * dx))))


@pytest.mark.long
def test_a_time_step_that_needs_a_walk():
    """From afar, Newton's method overshoots on an arctangent whatever its line search."""
    domain, _, u, v = line(2)
    k, t = uniform(domain, 1, 1.5), fem.Constant(domain, 0.0)
    F = (1e-9 * sbsm.Dt(u) + ufl.atan(u - 50 * k * t)) * v * dx
    problem = sbsm.StochasticProblem(F, u, times=[0, 1, 2], t=t, scheme="backward-euler")
    values = sbsm.monte_carlo(problem, [0.5], samples={k: [1.2]}, petsc_options={"snes_max_it": 6})
    assert values == pytest.approx(120)


@pytest.mark.parallel
@pytest.mark.parametrize(("cells", "direct"), [((40, 1, 2), True), ((5, 5, 5), False)])
def test_a_slender_solid_is_factorised_and_a_compact_one_is_not(cells, direct, monkeypatch):
    monkeypatch.setattr(petsc_defaults, "_MULTIGRID_DOFS", {3: 500})
    domain = mesh.create_box(COMM, [np.zeros(3), 0.01 * np.array(cells)], cells)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    (u, v), E = cases.unknown(V), uniform(domain, 1e9, 2e9)
    F = (E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - 1e4 * v[2]) * dx
    model = freeze(sbsm.StochasticProblem(F, u, [clamped(V, side(0, 0))]))
    with full_solver(model, None, None) as full:
        full.solve(full.equation([np.full((1, 1), 1e9)]))
        assert full.solver.direct == direct
