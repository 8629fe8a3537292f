"""What a user does with the solution of several stages, and with an eigenproblem after them."""

import pickle

from mpi4py import MPI
from plain import COMM, boundary_dofs, laplace

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm
from benchmarks import scripts
from dolfinx_sbsm import Eigenvalue, Stage, StochasticEigenproblem, StochasticProblem


def slopes(function, xi, step=1e-5):
    """Central differences: (size, dimension)."""
    near = step * np.eye(len(xi))
    return (function(xi + near) - function(xi - near)).T / (2 * step)


@pytest.mark.parallel
def test_prediction_files_and_a_surrogate(folder):
    script = scripts.flow_then_transport(4, 4, 10)
    problem, (mass,) = script.problem, script.outputs
    solution = sbsm.Solver(problem, method="subspace", outputs=[mass]).solve(300)
    solution.save(folder / "plume.h5")
    solution.export(folder / "plume.xdmf", 1)
    assert 'Name="std_field_1"' in (folder / "plume.xdmf").read_text()
    predicted = sbsm.load(folder / "plume.h5", COMM, problem).predict(200, seed=5)
    values, truth = predicted.evaluate(mass), sbsm.monte_carlo(problem, [mass], 12, seed=5)[:, 0]
    assert predicted.converged and np.std(values[:12] - truth) < 0.0125 * values.std()

    function = pickle.loads(pickle.dumps(solution.surrogate([mass])))
    xi = np.hstack(list(predicted.samples(slice(12)).values()))
    assert np.std(function(xi)[:, 0] - truth) < 0.0125 * values.std()
    assert function.jacobian(xi[0]) == pytest.approx(slopes(function, xi[0]), rel=1e-4, abs=1e-7)


def string(comm=COMM, pull=2.0):
    """Heat loosens a taut string. T = q x (1 - x) / 2, and then the tension is uniform."""
    domain = mesh.create_unit_interval(comm, 12)
    V = fem.functionspace(domain, ("Lagrange", 3))
    T, u, (w, v) = fem.Function(V), fem.Function(V), scripts.arguments(V)
    q, E = (sbsm.RandomVariable(domain, scipy.stats.uniform(1, 2)) for _ in "12")
    ends, right = [fem.dirichletbc(0.0, boundary_dofs(V), V)], scripts.held(V, 0, 1.0, at=pull)
    tension = E * (u.dx(0) - T)
    stages = [
        Stage(laplace(w, v) * dx == q * v * dx, T, ends),
        Stage(tension * v.dx(0) * dx, u, [*ends, right]),
    ]
    vibration = StochasticEigenproblem(
        tension * laplace(w, v) * dx, w * v * dx, ends, 2, after=stages
    )
    return vibration, StochasticProblem(stages), tension * dx


def exact_tension(samples):
    q, E = samples.values()
    return E * (2 - q / 12)


@pytest.mark.parallel
def test_frequencies_after_two_stages(folder):
    problem = string()[0]
    solution = sbsm.Solver(problem, method="subspace").solve(500)
    solution.save(folder / "string.h5")
    for own in (solution, sbsm.load(folder / "string.h5", COMM, problem).predict(500)):
        truth = exact_tension(own.samples()) * (np.pi * np.array([1, 2])) ** 2
        assert own.converged
        assert (np.std(own.eigenvalues - truth, axis=0) < 0.0125 * truth.std(axis=0)).all()
    full = sbsm.monte_carlo(problem, [Eigenvalue(0)], samples=own.samples(slice(3)))
    assert full == pytest.approx(truth[:3, :1], rel=1e-6)

    function = pickle.loads(pickle.dumps(solution.surrogate([Eigenvalue(0)])))
    assert function.jacobian([1.5, 2.0])[0] / np.pi**2 == pytest.approx([-2 / 12, 1.875], rel=0.02)
    with pytest.raises(ValueError, match="stages of after= differ"):
        sbsm.load(folder / "string.h5", COMM, string(pull=2.1)[0])


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("buckling", [True, False])
def test_a_preloaded_strut_against_slepc(buckling):
    script = scripts.preloaded(1, 4, buckling)
    solution = sbsm.Solver(script.problem, method="subspace").solve(1000)
    truth = [next(script.plain(solution.samples(slice(16)), n)) for n in range(16)]
    errors = np.sqrt(np.mean((solution.eigenvalues[:16] - truth) ** 2, axis=0))
    assert solution.converged and (errors < 0.0125 * solution.eigenvalues.std(axis=0)).all()

    function, xi = solution.surrogate(script.outputs), np.full(5, 0.3)
    assert function.jacobian(xi) == pytest.approx(slopes(function, xi), rel=1e-3)


@pytest.mark.parallel
def test_the_copies_of_an_ensemble_share_the_stages():
    vibration, problem, tension = string(MPI.COMM_SELF)
    solution = sbsm.Solver(problem, method="subspace", outputs=[tension], ensemble=COMM).solve(300)
    truth = exact_tension(solution.samples())[:, 0]
    assert solution.converged and np.std(solution.evaluate(tension) - truth) < 0.0125 * truth.std()
    first = sbsm.Solver(vibration, method="subspace", ensemble=COMM).solve(300).eigenvalues[:, 0]
    assert np.std(first / np.pi**2 - truth) < 0.0125 * truth.std()


@pytest.mark.long
def test_a_rare_loss_of_tension():
    vibration, problem, tension = string()
    # P(E (2 - q / 12) < 1.76): a corner of the square, where q > 2.88.
    q = np.linspace(2.88, 3, 2001)
    exact = np.trapezoid(1.76 / (2 - q / 12) - 1, q) / 4
    for own, output, limit in (
        (problem, tension, 1.76),
        (vibration, Eigenvalue(0), 1.76 * np.pi**2),
    ):
        found = sbsm.Solver(own).rare_event(output, limit, below=True)
        assert found.value == pytest.approx(exact, rel=0.2)


def test_a_preload_that_is_left_out_is_refused():
    domain = mesh.create_unit_interval(COMM, 4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, (w, v), k = fem.Function(V), scripts.arguments(V), sbsm.RandomVariable(domain)
    preload = Stage((u - k) * v * dx, u)
    forms = (ufl.exp(u + k) * w * v + laplace(w, v)) * dx, w * v * dx
    with pytest.raises(ValueError, match="after= of an eigenproblem"):
        StochasticEigenproblem(*forms)
    with pytest.raises(TypeError, match="after must be a list of Stage"):
        StochasticEigenproblem(*forms, after=[preload._F])


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_negative_coefficient_in_the_preload_is_reported(method):
    domain = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, (w, v), k = fem.Function(V), scripts.arguments(V), sbsm.RandomVariable(domain)
    ends = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    heat = Stage(k * laplace(w, v) * dx == v * dx, T, ends)
    problem = StochasticEigenproblem((1 + T) * laplace(w, v) * dx, w * v * dx, ends, after=[heat])
    conductivity = np.linspace(1, 2, 100)
    conductivity[[7, 60]] = -1
    with pytest.warns(sbsm.AccuracyWarning, match="turns negative in 2 of 100"):
        solution = sbsm.Solver(problem, method=method).solve(samples={k: conductivity})
    assert solution.method == method and list(solution.ill_posed_samples) == [7, 60]
