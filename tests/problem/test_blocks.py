"""Block forms and null spaces, against plain DOLFINx on mixed elements and against closed forms."""

from types import SimpleNamespace

import cases
from plain import COMM, Case, boundary_dofs, clamped, facets, integral, laplace, side, square

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import StochasticProblem
from dolfinx_sbsm._discrete.model import Realizations
from dolfinx_sbsm._problem.statement import freeze

POINT = (0.3, 0.7)
SCHUR = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "lu",
}


def filled(V, value):
    f = fem.Function(V)
    f.interpolate(value)
    return f


def one(x):
    return np.ones(x.shape[1])


def cavity(inertia):
    """Velocities are millimetres a second, and pressures hundreds of pascals."""
    domain, Q = square(5)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, p = fem.Function(V, name="u"), fem.Function(Q, name="p")
    mu = 1e4 * ufl.exp(0.3 * cases.smooth_field(domain, 3))
    speed = sbsm.RandomVariable(domain, scipy.stats.uniform(1e-3, 1e-3))
    x, rho = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, inertia)
    lid = ufl.as_vector([4 * speed * x * (1 - x), 0])
    bcs = [clamped(V), sbsm.dirichletbc(lid, boundary_dofs(V, side(1, 1)), V)]

    def forms(u, p, v, q):
        momentum = mu * laplace(u, v) - p * div(v)
        return [
            (momentum + rho * inner(grad(u) * u, v) if inertia else momentum) * dx,
            -q * div(u) * dx,
        ]

    F, null = forms(u, p, ufl.TestFunction(V), ufl.TestFunction(Q)), [[None, filled(Q, one)]]
    return SimpleNamespace(**locals())


def plain_cavity(s, samples):
    """∫ u_y x and ∫ (p - its mean) x for each sample, on a mixed element with one pressure held."""
    W = fem.functionspace(s.domain, basix.ufl.mixed_element([s.V.ufl_element(), s.Q.ufl_element()]))
    w, (V, Q) = fem.Function(W), [(W.sub(i), W.sub(i).collapse()[0]) for i in range(2)]
    corner = fem.locate_dofs_geometrical(Q, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    bcs = [
        fem.dirichletbc(fem.Function(V[1]), boundary_dofs(V), V[0]),
        fem.dirichletbc(fem.Function(Q[1]), corner, Q[0]),
    ]
    lid = (s.lid, boundary_dofs(V, side(1, 1)), V[0])
    case = Case(w, lambda w, *_: sum(s.forms(*ufl.split(w), *ufl.TestFunctions(W))), bcs, [lid])
    values = []
    for (w.x.array[:],) in case.solve(samples):
        values.append([integral(w[1] * s.x * dx), integral(w[2] * (s.x - 0.5) * dx)])
    return np.array(values)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("inertia", "options"),
    [
        (0.0, None),
        (0.0, SCHUR),
        *(pytest.param(2e8, options, marks=pytest.mark.long) for options in (None, SCHUR)),
    ],
)
@pytest.mark.long
def test_an_enclosed_flow(inertia, options):
    s = cavity(inertia)
    problem = StochasticProblem(s.F, [s.u, s.p], s.bcs, nullspace=s.null)
    solution = sbsm.Solver(problem, petsc_options=options).solve(200)
    samples, outputs = solution.samples(np.arange(20)), [s.u[1] * s.x * dx, s.p * s.x * dx]
    truth = plain_cavity(s, samples)
    full = sbsm.monte_carlo(problem, outputs, samples=samples, petsc_options=options)
    assert full == pytest.approx(truth, rel=1e-5)
    assert solution.converged
    assert solution.method == "subspace"
    reduced = np.column_stack([solution.functional(J)[:20] for J in outputs])
    assert np.all((reduced - truth).std(axis=0) < 0.02 * truth.std(axis=0))


@pytest.mark.long
def test_every_way_to_write_blocks():
    s = cavity(0.0)
    joint = ufl.MixedFunctionSpace(s.V, s.Q)
    tests, trials = ufl.TestFunctions(joint), ufl.TrialFunctions(joint)
    a, load = sum(s.forms(*trials, *tests)), fem.Constant(s.domain, 0.0) * tests[1] * dx
    statements = [
        sum(s.forms(s.u, s.p, *tests)),
        list(ufl.extract_blocks(sum(s.forms(s.u, s.p, *tests)))),
        a == load,
        (ufl.extract_blocks(a), [None, ufl.ZeroBaseForm((tests[1],))]),
    ]
    named = {name.replace("_0_", "_u_0_").replace("_1_", "_p_"): v for name, v in SCHUR.items()}
    expected = sbsm.monte_carlo(
        StochasticProblem(s.F, [s.u, s.p], s.bcs, nullspace=s.null), [POINT], 2
    )
    for F in statements:
        problem = StochasticProblem(F, [s.u, s.p], s.bcs, nullspace=s.null)
        assert sbsm.monte_carlo(problem, [POINT], 2, petsc_options=named) == pytest.approx(expected)


@pytest.mark.long
def test_blocks_on_one_space_in_time():
    """a' = -k b and b' = k a turn (x, 0) by the midpoint rule's angle."""
    domain, V = square(3)
    a, b, v, k = fem.Function(V), fem.Function(V), ufl.TestFunction(V), sbsm.RandomVariable(domain)
    F = [(sbsm.Dt(a) + k * b) * v * dx, (sbsm.Dt(b) - k * a) * v * dx]
    problem = StochasticProblem(
        F, [a, b], times=np.linspace(0, 1, 5), initial=[lambda x: x[0], None]
    )
    solution = sbsm.Solver(problem, 1e-3, "subspace").solve(100)
    assert solution.method == "subspace"
    angle = 8 * np.arctan(solution.samples()[k][:, 0] / 8)
    assert solution.functional(b * dx) == pytest.approx(np.sin(angle) / 2, abs=2e-3)
    model = freeze(problem)
    start = model.data(0, Realizations(model.forms, [np.zeros((1, 1))]))[:, 0]
    assert start[model.forms.blocks[0].dofs] == pytest.approx(V.tabulate_dof_coordinates()[:, 0])


def neumann(offset=0.0, reaction=0.0):
    """-k Δu = z cos(π x), so u = z cos(π x) / (k π²)."""
    domain, V = square(8, 2)
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)[0]
    k, z = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)), sbsm.RandomVariable(domain)
    c, e = fem.Constant(domain, reaction), fem.Constant(domain, offset)
    source = z * ufl.cos(np.pi * x) + ufl.conditional(z > 1, e, 0)
    F = (k * laplace(u, v) + (c * u - source) * v) * dx
    return SimpleNamespace(**locals())


@pytest.mark.parametrize(
    "options",
    [pytest.param(None, marks=pytest.mark.parallel), {"ksp_type": "cg", "pc_type": "gamg"}],
)
@pytest.mark.parametrize("method", ["subspace", pytest.param("greedy", marks=pytest.mark.long)])
def test_a_pure_neumann_problem(method, options):
    s = neumann()
    null = PETSc.NullSpace().create(constant=True, comm=COMM) if options else [filled(s.V, one)]
    problem = StochasticProblem(s.F, s.u, nullspace=null)
    solution = sbsm.Solver(problem, method=method, petsc_options=options).solve(200)
    assert solution.method == method
    k, z = (xi[:, 0] for xi in solution.samples().values())
    assert solution.at((0.0, 0.5)) == pytest.approx(z / (k * np.pi**2), abs=1e-3)


@pytest.mark.parallel
def test_null_spaces_that_are_refused():
    s = neumann(offset=1.0)
    constant, slope = filled(s.V, one), filled(s.V, lambda x: x[0])
    z = np.linspace(-2, 2, 40)
    samples = {s.k: np.ones(40), s.z: z}
    problem = StochasticProblem(s.F, s.u, nullspace=[constant])
    with pytest.raises(ValueError, match=f"not compatible .* in {np.sum(z > 1)} of 40 samples"):
        sbsm.monte_carlo(problem, [POINT], samples=samples)
    with pytest.raises(ValueError, match="Vector 1 of nullspace is not in the null space"):
        sbsm.monte_carlo(StochasticProblem(s.F, s.u, nullspace=[constant, slope]), [POINT], 2)
    with pytest.raises(ValueError, match="linearly dependent"):
        StochasticProblem(s.F, s.u, nullspace=[constant, constant])
    with pytest.raises(ValueError, match="not zero on a Dirichlet dof"):
        StochasticProblem(s.F, s.u, [clamped(s.V)], nullspace=[constant])
    with pytest.raises(TypeError, match="list of Functions in the space of u"):
        StochasticProblem(s.F, s.u, nullspace=[1.0])
    s = neumann(reaction=0.1)
    with pytest.raises(ValueError, match="Vector 0 of nullspace is not in the null space"):
        sbsm.Solver(StochasticProblem(s.F, s.u, nullspace=[filled(s.V, one)])).solve(10)


@pytest.mark.long
@pytest.mark.parallel
def test_a_free_body_under_pressure():
    """u = -p (x - the centre) / E, whatever the rigid motions that were given."""
    domain = mesh.create_box(COMM, [[1e-3] * 3, [3e-3, 2e-3, 2e-3]], (4, 2, 2))
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = cases.unknown(V)
    E, p = (sbsm.RandomVariable(domain, scipy.stats.uniform(c, c)) for c in (1e11, 1e6))
    F = E * inner(ufl.sym(grad(u)), grad(v)) * dx + p * inner(ufl.FacetNormal(domain), v) * ufl.ds
    motions = [filled(V, lambda x, e=e: np.outer(e, one(x))) for e in np.eye(3)]
    motions += [filled(V, lambda x, e=e: np.cross(e, x.T).T) for e in np.eye(3)]
    solution = sbsm.Solver(StochasticProblem(F, u, nullspace=motions)).solve(200)
    assert solution.method == "subspace"
    strain = solution.samples()[p] / solution.samples()[E]
    assert solution.at([3e-3, 2e-3, 2e-3]) == pytest.approx(-strain * [1e-3, 5e-4, 5e-4], rel=3e-3)
    with pytest.raises(sbsm.SolverError, match="singular"):
        sbsm.Solver(StochasticProblem(F, u, nullspace=motions[:4])).solve(200)


@pytest.mark.long
@pytest.mark.parametrize("options", [None, SCHUR], ids=["direct", "fieldsplit"])
@pytest.mark.parametrize("inertia", [0.0, 1e3])
def test_a_fluid_at_rest(inertia, options):
    """The velocity is rounding, and must not be taken for an error."""
    s = cavity(inertia)
    F = [s.F[0] + 1e7 * s.speed * ufl.TestFunction(s.V)[1] * dx, s.F[1]]
    problem = StochasticProblem(F, [s.u, s.p], s.bcs[:1], nullspace=s.null)
    samples = {problem.inputs[0]: np.eye(3), s.speed: [1e-3, 1.3e-3, 2e-3]}
    values = sbsm.monte_carlo(problem, [POINT], samples=samples, petsc_options=options)
    assert values == pytest.approx(np.outer(samples[s.speed], [0, 0, -2e6]), abs=1e-10, rel=1e-7)


def test_blocks_that_are_refused():
    s = cavity(0.0)
    with pytest.raises(ValueError, match="lists 2 forms, and u has 1"):
        StochasticProblem(s.F, s.u)
    with pytest.raises(ValueError, match="in the order of the forms"):
        StochasticProblem(s.F, [s.p, s.u])
    with pytest.raises(ValueError, match=r"does not hold u\[1\]"):
        StochasticProblem(s.F, [s.u, fem.Function(s.Q)])
    with pytest.raises(ValueError, match="a list of 2 values"):
        StochasticProblem(s.F, [s.u, s.p], initial=0.0)


@pytest.mark.parametrize("cell", [pytest.param("interval", marks=pytest.mark.long), "triangle"])
def test_random_point_loads_and_springs(cell):
    domain = square(4)[0] if cell == "triangle" else mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), g, z = cases.unknown(V), cases.smooth_field(domain, 3), sbsm.RandomVariable(domain)
    points = mesh.locate_entities(domain, 0, side(0, 0.75))
    dP = ufl.Measure("dP", domain, subdomain_data=mesh.meshtags(domain, 0, points, 7))
    x = ufl.SpatialCoordinate(domain)[0]

    def form(u, *_):
        return laplace(u, v) * dx + ufl.exp(g) * u * v * dP(7) - (2 + z) * x * v * dP

    case = Case(u, form, [clamped(V, side(0, 0))])
    solution = sbsm.Solver(case.problem).solve(100)
    assert solution.method == "subspace"
    assert case.true_error(solution, 30) < 0.0125


@pytest.mark.parametrize(
    ("family", "degree"), [("RT", 1), pytest.param("N1curl", 2, marks=pytest.mark.long)]
)
def test_random_values_for_dofs_that_are_moments(family, degree):
    domain = square(3)[0] if family == "RT" else mesh.create_unit_cube(COMM, 2, 2, 1)
    V = fem.functionspace(domain, (family, degree))
    (u, v), g, z = cases.unknown(V), cases.smooth_field(domain, 3, 2.0), sbsm.RandomVariable(domain)
    x, derivative = ufl.SpatialCoordinate(domain), div if family == "RT" else ufl.curl
    value = ufl.as_vector([ufl.exp(0.3 * g), z * x[0], x[1] * g][: len(x)])
    timing = {"times": [0, 0.1, 0.2], "initial": z * ufl.sin(x[0]) * x} if degree > 1 else {}

    def form(u, rate, _):
        return (inner(derivative(u), derivative(v)) + inner(rate if timing else u, v)) * dx

    dofs = fem.locate_dofs_topological(V, domain.topology.dim - 1, facets(domain))
    case = Case(u, form, [], [(value, dofs, V)], timing)
    solution = sbsm.Solver(case.problem).solve(100)
    assert solution.method == "subspace"
    assert case.true_error(solution, 30) < 0.0125
