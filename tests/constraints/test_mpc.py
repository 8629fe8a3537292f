"""Multi-point constraints, against dolfinx_mpc's own solves and against closed forms."""

from harmonic import each_sample, error
from plain import COMM, clamped, integral, laplace, side, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
pytestmark = pytest.mark.parallel
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LIMIT = 1.25 * 0.01


def periodic(V, axes=(0, 1), bcs=(), finalize=True, part=None):
    def far(x):
        return np.isclose(x[list(axes)], 1).any(axis=0)

    def image(x):
        y = x.copy()
        y[list(axes)] *= ~np.isclose(x[list(axes)], 1)
        return y

    mpc, tdim = dolfinx_mpc.MultiPointConstraint(V), V.mesh.topology.dim
    facets = np.sort(mesh.locate_entities_boundary(V.mesh, tdim - 1, far))
    tags = mesh.meshtags(V.mesh, tdim - 1, facets, np.ones_like(facets))
    mpc.create_periodic_constraint_topological(part or V, tags, 1, image, list(bcs))
    if finalize:
        mpc.finalize()
    return mpc


def lognormal(domain, sigma=0.5, modes=8):
    cells = fem.functionspace(domain, ("DG", 0))
    g = sbsm.KarhunenLoeveField(cells, sbsm.covariance.Matern(0.3, nu=1.5), modes)
    return ufl.exp(sigma * g)


def ones(V):
    f = fem.Function(V)
    f.x.array[:] = 1
    return f


def agrees(problem, J, solve, time=None, count=30, **options):
    solution = sbsm.Solver(problem, outputs=[J], **options).solve(2000)
    assert solution.converged and solution.method == options.get("method", "subspace")
    truth = each_sample(solution, count, solve)
    assert error(solution.evaluate(J, time), truth) < LIMIT
    full = sbsm.monte_carlo(problem, [J], samples=solution.samples([0, 1]), time=time)
    assert np.allclose(full[..., 0], truth[:2], rtol=1e-7, atol=0)
    return solution


@pytest.mark.parametrize("own_space", [True, False])
def test_a_periodic_cell_with_a_lognormal_conductivity(own_space):
    domain, V = square(12)
    k, e = lognormal(domain), ufl.as_vector([1.0, 0.0])
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = k * laplace(w, v) * ufl.dx, -k * ufl.inner(e, ufl.grad(v)) * ufl.dx
    centre = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:2], 0.5).all(axis=0))
    pin, mpc = fem.dirichletbc(0.0, centre, V), periodic(V)
    plain = dolfinx_mpc.LinearProblem(a, L, mpc, [pin], petsc_options=LU)
    u = fem.Function(mpc.function_space if own_space else V)
    problem = sbsm.StochasticProblem(a == L, u, nullspace=[ones(V)], mpc=mpc)

    def conductivity(f):
        return k * (1 + f.dx(0)) * ufl.dx

    solution = agrees(problem, conductivity(u), lambda: integral(conductivity(plain.solve())))
    left, right = np.moveaxis(solution.at([(0.0, 0.3), (1.0, 0.3)]), 1, 0)
    assert np.abs(left - right).max() < 1e-9 * left.std()


def test_a_periodic_laminate_gives_its_harmonic_mean():
    domain, V = square(8)
    layers = [sbsm.RandomVariable(domain, scipy.stats.lognorm(0.6)) for _ in range(3)]
    x, u, v = ufl.SpatialCoordinate(domain), fem.Function(V), ufl.TestFunction(V)
    k = ufl.conditional(x[0] < 0.25, layers[0], ufl.conditional(x[0] < 0.5, *layers[1:]))
    flux = k * (ufl.grad(u) + ufl.as_vector([1.0, 0.0]))
    F, J = ufl.inner(flux, ufl.grad(v)) * ufl.dx, flux[0] * ufl.dx
    problem = sbsm.StochasticProblem(F, u, nullspace=[ones(V)], mpc=periodic(V))
    solution = sbsm.Solver(problem, outputs=[J]).solve(2000)
    assert solution.converged and solution.method == "subspace"
    exact = 1 / (1 / np.hstack(list(solution.samples().values())) @ [0.25, 0.25, 0.5])
    assert error(solution.evaluate(J), exact) < LIMIT


def test_a_periodic_eigenproblem_has_its_closed_form():
    domain, V = square(12, degree=2)
    a, b = (sbsm.RandomVariable(domain, scipy.stats.uniform(low, 0.5)) for low in (1.0, 2.0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = (a * u.dx(0) * v.dx(0) + b * u.dx(1) * v.dx(1)) * ufl.dx
    problem = sbsm.StochasticEigenproblem(stiffness, u * v * ufl.dx, count=4, mpc=periodic(V))
    solution = sbsm.Solver(problem).solve(2000)
    assert solution.converged and solution.method == "subspace"
    exact = 4 * np.pi**2 * np.hstack(list(solution.samples().values())).repeat(2, axis=1)
    assert error(solution.eigenvalues, exact) < LIMIT


def test_slip_on_a_wall_at_an_angle():
    domain = mesh.create_unit_square(COMM, 8, 8)
    wall = np.sort(mesh.locate_entities_boundary(domain, 1, side(1, 0.0)))
    top = mesh.locate_entities_boundary(domain, 1, side(1, 1.0))
    domain.geometry.x[:, 1] += 0.4 * domain.geometry.x[:, 0]
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    bc, normal = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, top), V), ones(V)
    normal.x.array[::2] = -0.4
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_slip_constraint(V, (mesh.meshtags(domain, 1, wall, 0 * wall + 1), 1), normal, [bc])
    mpc.finalize()
    w, v, u = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(mpc.function_space)
    strains = ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(v)) + ufl.div(w) * ufl.div(v)
    a, L = lognormal(domain, 0.3) * strains * ufl.dx, -v[1] * ufl.dx
    plain = dolfinx_mpc.LinearProblem(a, L, mpc, [bc], u, petsc_options=LU)
    problem, J = sbsm.StochasticProblem(a == L, u, [bc], mpc=mpc), u[0] * ufl.dx
    solution = agrees(problem, J, lambda: plain.solve() and integral(J))
    x, y = solution.at((0.5, 0.2)).T
    assert np.abs(y - 0.4 * x).max() < 1e-9 * x.std()


@pytest.mark.parametrize("method", ["subspace", "greedy"])
def test_a_master_with_a_random_dirichlet_value_in_a_nonlinear_problem(method):
    """The constraint ties the side x = 1 to the side x = 0, which is held."""
    domain, V = square(8)
    value, k = sbsm.RandomVariable(domain, scipy.stats.uniform(0.5, 1)), lognormal(domain, 0.2, 3)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F, J = (k * laplace(u, v) + u**3 * v - 3 * v) * ufl.dx, u * u * ufl.dx
    left, right = (fem.locate_dofs_geometrical(V, side(0, x)) for x in (0.0, 1.0))
    bcs = [sbsm.dirichletbc(value, dofs, V) for dofs in (left, right)]
    problem = sbsm.StochasticProblem(F, u, bcs[:1], mpc=periodic(V, [0]))
    solution = sbsm.Solver(problem, method=method, outputs=[J]).solve(1000)
    both, few = sbsm.StochasticProblem(F, u, bcs), solution.samples(np.arange(30))
    truth = sbsm.monte_carlo(both, [J, *map(sbsm.Reaction, bcs)], samples=few)
    assert solution.method == method
    assert error(solution.evaluate(J), truth[:, 0]) < (LIMIT if method == "subspace" else 0.1)
    reaction = sbsm.monte_carlo(problem, [sbsm.Reaction(bcs[0])], samples=few)
    assert np.allclose(reaction[:, 0], truth[:, 1:].sum(axis=1), rtol=1e-7)


@pytest.mark.parametrize("marched", [True, False])
def test_steps_from_a_start_that_is_not_periodic(marched, request):
    if marched:
        request.getfixturevalue("marching")
    domain, V = square(8)
    k, size = lognormal(domain, 0.3, 4), sbsm.RandomVariable(domain, scipy.stats.norm(1, 0.1))
    bc, times = clamped(V, side(1, 0.0)), np.linspace(0, 0.1, 11)
    mpc, x = periodic(V, [0], [bc]), ufl.SpatialCoordinate(domain)
    u, old = fem.Function(mpc.function_space), fem.Function(V)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = (100 * w * v + k * laplace(w, v)) * ufl.dx, 100 * old * v * ufl.dx
    plain = dolfinx_mpc.LinearProblem(a, L, mpc, [bc], u, petsc_options=LU)
    J, start = x[0] * u * ufl.dx, size * x[0] * x[1]
    first = fem.Expression(start, V.element.interpolation_points)

    def loop():
        old.interpolate(first)
        for _ in times[1:]:
            old.x.array[:] = plain.solve().x.array[: len(old.x.array)]
        return integral(J)

    F = (sbsm.Dt(u) * v + k * laplace(u, v)) * ufl.dx
    timing = {"times": times, "initial": start, "scheme": "backward-euler"}
    solution = agrees(sbsm.StochasticProblem(F, u, [bc], mpc=mpc, **timing), J, loop)
    assert ("marched" in repr(solution)) == marched


@pytest.mark.parametrize("kind", ["stages", "blocks", "sweep"])
def test_one_solve_of_two_is_periodic(kind):
    domain, V = square(8)
    Q, k, c = (
        fem.functionspace(domain, ("Lagrange", 2)),
        lognormal(domain),
        fem.Constant(domain, 1.0),
    )
    mpc, x, bc = periodic(Q), ufl.SpatialCoordinate(domain), clamped(V, side(0, 0.0))
    T, u = fem.Function(V), fem.Function(mpc.function_space)
    (s, v), (w, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    a1, L1 = k * laplace(s, v) * ufl.dx, v * ufl.dx
    a2, L2 = (k * laplace(w, q) + c * w * q) * ufl.dx, T * x[1] * q * ufl.dx
    values = [1.0, 2.0, 4.0] if kind == "sweep" else [1.0]
    if kind == "blocks":
        problem = sbsm.StochasticProblem([a1 == L1, a2 == L2], [T, u], [bc], mpc=mpc)
    else:
        stages = [sbsm.Stage(a1 == L1, T, [bc]), sbsm.Stage(a2 == L2, u, mpc=mpc)]
        problem = sbsm.StochasticProblem(stages, sweep=(c, values) if kind == "sweep" else None)
    first = fem.petsc.LinearProblem(
        a1, L1, bcs=[bc], u=T, petsc_options=LU, petsc_options_prefix="first_"
    )
    second = dolfinx_mpc.LinearProblem(a2, L2, mpc, [], u, petsc_options=LU)
    J = ufl.sin(3 * x[0]) * u * ufl.dx

    def both():
        c.value = values[-1]
        first.solve()
        second.solve()
        return integral(J)

    agrees(problem, J, both)


def test_a_saved_solution_knows_its_constraint(folder):
    domain, V = square(6)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    F = (lognormal(domain) * laplace(u, v) + u * v - x[0] * x[1] * v) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, mpc=periodic(V))
    solution = sbsm.Solver(problem).solve(500)
    solution.save(folder / "cell.h5")
    loaded = sbsm.load(folder / "cell.h5", COMM, problem)
    assert np.allclose(loaded.functional(u * u * ufl.dx), solution.functional(u * u * ufl.dx))
    with pytest.raises(ValueError, match="different problem"):
        sbsm.load(folder / "cell.h5", COMM, sbsm.StochasticProblem(F, u, mpc=periodic(V, [0])))


def test_a_constraint_that_cannot_be_imposed_is_explained():
    domain, V = square(4)
    u, v, x = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    F = (lognormal(domain) * laplace(u, v) - v) * ufl.dx
    x.interpolate(lambda x: x[0])
    for message, arguments in {
        "not finalised": {"mpc": periodic(V, finalize=False)},
        "another space": {"mpc": periodic(fem.functionspace(domain, ("Lagrange", 2)))},
        "one for each block": {"mpc": [periodic(V), periodic(V)]},
        "ties it to a dof that has none": {"mpc": periodic(V), "bcs": clamped(V, side(0, 1.0))},
        "does not satisfy mpc": {"mpc": periodic(V), "nullspace": [x]},
    }.items():
        with pytest.raises(ValueError, match=message):
            sbsm.StochasticProblem(F, u, **arguments)
    with pytest.raises(TypeError, match="MultiPointConstraint"):
        sbsm.StochasticProblem(F, u, mpc=clamped(V))
    with pytest.raises(TypeError, match="belong to each Stage"):
        sbsm.StochasticProblem([sbsm.Stage(F, u)], mpc=periodic(V))
