"""`Solution.surrogate` against `predict`, finite differences and a closed form."""

import pickle
from types import SimpleNamespace

import cases
import launch
from plain import COMM, clamped, laplace, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm


def outputs_of(case):
    u, g = case.u, case.problem.inputs[0]
    steepness = ufl.sqrt(ufl.inner(ufl.grad(u), ufl.grad(u)))
    return [
        [(0.7, 0.6), (0.2, 0.3)],
        (u * u * g + ufl.exp(g) * ufl.sin(u)) * ufl.dx,
        sbsm.Point(g * ufl.grad(u), [(0.9, 0.33), (0.21, 0.12)]),
        sbsm.Maximum(steepness * ufl.exp(g)),
    ]


def check(solution, outputs, time=None, tolerance=2e-3):
    assert solution.method in ("subspace", "greedy")
    function = pickle.loads(pickle.dumps(solution.surrogate(outputs, time)))
    samples = solution.samples(np.arange(30))
    xi, predicted = np.hstack(list(samples.values())), solution.predict(samples=samples)
    expected = np.hstack(
        [
            predicted.evaluate(one, None if getattr(one, "over_time", 0) else time).reshape(30, -1)
            for one in outputs
        ]
    )
    spread = expected.std(axis=0)
    assert function.dimension == xi.shape[1]
    assert np.abs((function(xi) - expected) / spread).max() < tolerance

    steps = 1e-5 * xi.std(axis=0) * np.random.default_rng(0).standard_normal(xi.shape)
    differences = (function(xi + steps) - function(xi - steps)) / 2
    slopes = (function.jacobian(xi) @ steps[:, :, None])[:, :, 0]
    assert np.abs((slopes - differences) / (1e-5 * spread)).max() < 1e-4


@pytest.fixture(scope="module")
def scaled():
    """u = (load / stiffness) × a fixed function."""
    domain, V = square(4)
    u, v = cases.unknown(V)
    k = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.2, scale=2e11))
    load, bc = sbsm.RandomVariable(domain, scipy.stats.norm(1e6, 1e5)), clamped(V)
    problem = sbsm.StochasticProblem((k * laplace(u, v) - load * v) * ufl.dx, u, [bc])
    solution = sbsm.Solver(problem, 1e-6, method="subspace").solve(500)
    order = [list(map(id, problem.inputs)).index(id(one)) for one in (k, load)]
    xi = np.array([[2e11, 1e6], [1.5e11, 1.2e6], [3e11, 0.9e6]])
    return SimpleNamespace(**locals())


@pytest.mark.parallel
def test_values_and_slopes_match_a_closed_form(scaled):
    function = scaled.solution.surrogate([(0.5, 0.5), sbsm.Reaction(scaled.bc)])
    (k, load), xi = scaled.xi.T, scaled.xi[:, scaled.order]
    one = {scaled.k: [1.0], scaled.load: [1.0]}
    u = sbsm.monte_carlo(scaled.problem, [(0.5, 0.5)], samples=one)[0, 0] * load / k
    if COMM.rank == COMM.size - 1:  # a call is not collective
        assert function(xi) == pytest.approx(np.column_stack([u, -load]), rel=1e-8, abs=0)
        slopes = function.jacobian(xi)[:, :, scaled.order]
        assert slopes[:, 0] == pytest.approx(np.column_stack([-u / k, u / load]), rel=1e-7, abs=0)
        assert slopes[:, 1] == pytest.approx(np.tile([0, -1], (3, 1)), abs=1e-8)
        assert function(xi[1]) == pytest.approx(function(xi)[1], rel=1e-12)
        assert function.jacobian(xi[:0]).shape == (0, 2, 2)


@pytest.mark.launches
def test_it_runs_where_dolfinx_and_mpi_cannot_be_imported(scaled, tmp_path):
    function = scaled.solution.surrogate([(0.5, 0.5), sbsm.Reaction(scaled.bc)])
    xi = scaled.xi[:, scaled.order]
    (tmp_path / "model").write_bytes(pickle.dumps((function, xi)))
    script = """
import pickle, sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "ufl", "basix", "h5py"]))
function, xi = pickle.load(open("model", "rb"))
pickle.dump((function, function(xi), function.jacobian(xi)), open("answer", "wb"))
"""
    launch.run("-c", script, cwd=tmp_path)
    back, values, slopes = pickle.loads((tmp_path / "answer").read_bytes())
    assert values == pytest.approx(function(xi), rel=1e-12, abs=0)
    assert slopes[:, 0] == pytest.approx(back.jacobian(xi)[:, 0], rel=1e-12, abs=0)


def test_a_file_gives_the_surrogate_of_points_without_its_problem(scaled, folder):
    scaled.solution.save(folder / "s.h5")
    functions = [s.surrogate([(0.5, 0.5)]) for s in (scaled.solution, sbsm.load(folder / "s.h5"))]
    ours, loaded = (function(scaled.xi[:, scaled.order]) for function in functions)
    assert loaded == pytest.approx(ours, rel=1e-12, abs=0)


def test_what_it_cannot_do_is_explained(scaled):
    function = scaled.solution.surrogate([(0.5, 0.5)])
    with pytest.raises(ValueError, match=r"must have shape \(n, 2\)"):
        function(np.ones((2, 3)))
    with pytest.raises(ValueError, match="NaN"):
        function.jacobian([[1.0, np.nan]])
    with pytest.raises(TypeError, match="hstack"):
        function(scaled.solution.samples([0]))
    with pytest.warns(sbsm.AccuracyWarning, match="far outside"):
        function(10 * scaled.xi[:, scaled.order])
    with pytest.raises(TypeError, match="Field"):
        scaled.solution.surrogate([sbsm.Field(scaled.u)])
    with pytest.raises(TypeError, match="list of outputs"):
        scaled.solution.surrogate([])
    with pytest.raises(ValueError, match="method='subspace'"):
        sbsm.Solver(scaled.problem, method="full").solve(5).surrogate([(0.5, 0.5)])


@pytest.mark.filterwarnings("ignore:The .* is off by")
def test_every_kind_of_output_of_a_nonlinear_problem():
    case = cases.nonlinear_diffusion(n=6)
    check(sbsm.Solver(case.problem, method="subspace").solve(400), outputs_of(case))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The .* is off by")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (cases.elliptic, {}),  # compressed, and in single precision
        (cases.darcy_with_random_head, {}),  # an interpolated coefficient
        (cases.robin, {}),
        (cases.cubic, {"method": "greedy", "eps_global": 1e-4}),
    ],
)
def test_every_kind_of_term(make, options):
    case = make()
    solution = sbsm.Solver(case.problem, **{"method": "subspace"} | options).solve(5000)
    check(solution, [*outputs_of(case), sbsm.Reaction(case.bcs[0])], tolerance=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The .* is off by")
def test_in_time():
    case = cases.heat()
    extremes = [sbsm.Maximum((0.5, 0.5), True), sbsm.Minimum(sbsm.Dt(case.u), over_time=True)]
    solution = sbsm.Solver(case.problem, method="subspace").solve(1000)
    check(solution, outputs_of(case) + extremes, case.timing["times"][[3, 5]])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The .* is off by")
def test_a_fine_mesh_leaves_it_small():
    domain, V = square(60)
    u, v = cases.unknown(V)
    g = cases.smooth_field(domain, 3)
    F = ((1 + 0.3 * g) * laplace(u, v) - fem.Constant(domain, 10.0) * v) * ufl.dx
    solution = sbsm.Solver(sbsm.StochasticProblem(F, u, [clamped(V)])).solve(2000)
    outputs = [sbsm.Maximum(u), ufl.exp(u) * ufl.dx]
    check(solution, outputs)
    assert len(pickle.dumps(solution.surrogate(outputs))) < 8 * solution.rank * 6 * 60**2  # nodes


@pytest.mark.long
def test_eigenvalues():
    domain, V = square(6)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    g, density = cases.smooth_field(domain, 5), sbsm.RandomVariable(domain, cases.UNIFORM)
    a, m = ufl.exp(0.3 * g) * laplace(u, v) * ufl.dx, (1 + 0.2 * density * g) * u * v * ufl.dx
    problem = sbsm.StochasticEigenproblem(a, m, [clamped(V)], count=3)
    solution = sbsm.Solver(problem, method="subspace").solve(1000)
    check(solution, [sbsm.Eigenvalue(2), sbsm.Eigenvalue(0)], tolerance=0.01)


@pytest.mark.long
def test_a_strong_nonlinearity_and_inputs_with_no_solution():
    """-Δu = a exp(u) has no solution beyond a = 6.8, and Newton's method is slow near it."""
    domain, V = square(6)
    u, v = cases.unknown(V)
    a = sbsm.RandomVariable(domain, scipy.stats.uniform(0, 6.8))
    F = (laplace(u, v) - a * ufl.exp(u) * v) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, [clamped(V)])
    solution = sbsm.Solver(problem, 1e-3, "subspace").solve(500)
    check(solution, [(0.5, 0.5)])
    with pytest.warns(sbsm.AccuracyWarning, match="did not converge"):
        values = solution.surrogate([(0.5, 0.5)])([[6.8], [8.5]])[:, 0]
    exact = sbsm.monte_carlo(problem, [(0.5, 0.5)], samples={a: [6.8]})[0, 0]
    assert values == pytest.approx([exact, np.nan], rel=2e-3, nan_ok=True)
