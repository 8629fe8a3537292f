"""The queries of a complex solution, against the statistics of its own samples."""

import pickle

from harmonic import complex_build, field, held, uniform
from plain import COMM, laplace, side, square

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm

pytestmark = [complex_build, pytest.mark.parallel]
NODE = (0.6, 0.4)


@pytest.fixture(scope="module", params=["subspace", "swept", "full"])
def solved(request):
    domain, _ = square(5)
    V, k = fem.functionspace(domain, ("Lagrange", 1, (2,))), fem.Constant(domain, 2 + 0j)
    u, v, loss = fem.Function(V), ufl.TestFunction(V), uniform(domain, 0.2, 0.4)
    F = ufl.exp(0.2 * field(domain, modes=3)) * (1 + 1j * loss) * laplace(u, v) * ufl.dx
    F -= ufl.inner(k * u + ufl.as_vector([1, 2j * ufl.SpatialCoordinate(domain)[1]]), v) * ufl.dx
    sweep = (k, [0.5, 1.0, 2.0]) if request.param == "swept" else None
    problem = sbsm.StochasticProblem(F, u, [held(V, side(0, 0))], sweep=sweep)
    method = "full" if request.param == "full" else "subspace"
    solution = sbsm.Solver(problem, method=method, outputs=[NODE]).solve(300)
    assert solution.converged and solution.method == method
    return problem, u, solution


def at_node(function):
    """The value of a continuous or a DG Function at the node."""
    x = function.function_space.tabulate_dof_coordinates()[:, :2]
    values = function.x.array.reshape(len(x), -1)[np.isclose(x, NODE).all(axis=1)]
    return np.concatenate(COMM.allgather(values))[0]


def test_the_statistics_of_fields(solved):
    problem, u, solution = solved
    values = solution.at(NODE)
    truth = sbsm.monte_carlo(problem, [NODE], samples=solution.samples(slice(20)))
    assert np.all(np.sqrt(np.mean(abs(values[:20] - truth) ** 2, 0)) < 0.0125 * values.std(axis=0))
    slack = 0.02 * values.std() if solution.method == "full" else 1e-9
    for view, own in (
        (solution, values),
        (solution.sub(1), values[:, 1:]),
        (solution.field(u), values),
    ):
        assert np.allclose(at_node(view.mean()), own.mean(axis=0), atol=slack)
        assert np.allclose(at_node(view.std()), own.std(axis=0), atol=slack)
        assert np.allclose(at_node(view.realization(7)), own[7], atol=5 * slack)
    median = at_node(solution.field(abs(u[0])).quantile(0.5))
    assert np.allclose(median, np.median(abs(values[:, 0])), atol=slack)


def test_derived_outputs_and_their_mean(solved):
    _, u, solution = solved
    a, b = (sbsm.Point(u[i], NODE) for i in (0, 1))
    x, y = solution.evaluate(a), solution.evaluate(b)
    assert np.allclose(solution.evaluate(2 * a / b - a), 2 * x / y - x)
    assert np.allclose(solution.evaluate(sbsm.Derived(np.multiply, a, b)), x * y)
    for output, expected in ((abs(a - b), abs(x - y)), (sbsm.Derived(np.angle, a), np.angle(x))):
        assert (found := solution.evaluate(output)).dtype == float and np.allclose(found, expected)
    mean = solution.expectation(a)
    assert np.isclose(mean.value, x.mean())
    assert mean.low.real < x.mean().real < mean.high.real
    assert mean.low.imag < x.mean().imag < mean.high.imag


def test_an_order_needs_a_real_value(solved):
    problem, u, solution = solved
    point = sbsm.Point(u[0], NODE)
    for query in (
        lambda: solution.quantile(0.5),
        lambda: solution.exceedance(0.5),
        lambda: solution.field(u[0]).quantile(0.5),
        lambda: solution.probability(point, 0.5),
        lambda: solution.sobol_indices(point),
        lambda: solution.evaluate(sbsm.Maximum(u[0])),
        lambda: solution.evaluate(sbsm.Maximum(point, over_time=True)),
        lambda: sbsm.Solver(problem).rare_event(point, 9.0),
    ):
        with pytest.raises(TypeError, match="needs a real-valued expression"):
            query()
    assert solution.evaluate(sbsm.Maximum(ufl.sqrt(ufl.inner(u, u)))).dtype == float


def test_files(solved, folder):
    problem, u, solution = solved
    solution.save(folder / "complex.h5")
    for loaded in (sbsm.load(folder / "complex.h5", COMM, x) for x in (None, problem)):
        assert np.allclose(loaded.at((0.3, 0.7)), solution.at((0.3, 0.7)))
        assert np.allclose(at_node(loaded.std()), at_node(solution.std()))
    assert np.isclose(loaded.error(u[0] * ufl.dx), solution.error(u[0] * ufl.dx), rtol=1e-3)
    for name in ("all.xdmf", "all.pvd"):
        solution.export(folder / name)
        solution.field(u[0].dx(0)).export(folder / f"field_{name}")
    assert "imag_mean" in (folder / "all.xdmf").read_text()


def test_a_surrogate_and_its_jacobian(solved):
    _, u, solution = solved
    point = sbsm.Point(u[0], NODE)
    outputs = [point, abs(point), point * point]
    if solution.method == "full":
        with pytest.raises(ValueError, match="no reduced model"):
            solution.surrogate(outputs)
        return
    function = pickle.loads(pickle.dumps(solution.surrogate(outputs)))
    xi, values = np.hstack(list(solution.samples([3]).values()))[0], solution.evaluate(point)[3]
    assert np.allclose(function(xi), [values, abs(values), values**2], rtol=1e-4)
    steps = 1e-5 * np.eye(len(xi))
    slopes = (function(xi + steps) - function(xi - steps)).T / 2e-5
    assert np.allclose(function.jacobian(xi), slopes, atol=1e-5 * abs(slopes).max())


def test_a_posterior_from_complex_readings():
    """u = (a + ib) / (1 + ik) everywhere, so each reading gives both inputs."""
    domain, V = square(2)
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0j)
    a, b = sbsm.RandomVariable(domain), sbsm.RandomVariable(domain)
    F = (laplace(u, v) + ufl.inner((1 + 1j * k) * u - a - 1j * b, v)) * ufl.dx
    problem, units = (
        sbsm.StochasticProblem(F, u, sweep=(k, [1.0, 2.0])),
        1 / np.array([1 + 1j, 1 + 2j]),
    )
    values = (0.5 - 1j) * units
    updated = sbsm.Solver(problem, method="subspace").posterior([NODE], values, 0.2, "all")
    precision = 1 + np.sum(abs(units) ** 2) / 0.2**2
    samples = np.hstack([updated.samples()[one] for one in (a, b)])
    assert updated.converged and samples.std(axis=0) == pytest.approx(precision**-0.5, rel=0.1)
    assert samples.mean(axis=0) == pytest.approx(
        np.array([0.5, -1]) * (1 - 1 / precision), abs=0.03
    )
