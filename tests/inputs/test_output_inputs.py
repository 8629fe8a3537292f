"""Inputs that only an output holds, on a bar whose stress is its load."""

from mpi4py import MPI
from plain import COMM, clamped, side

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats

import dolfinx_sbsm as sbsm

X = 0.4


class Bar:
    """The margin is N(100, 25). The strength is made first, and still comes last."""

    def __init__(self, comm=COMM, rho=None, times=None, law=None):
        self.domain = domain = mesh.create_unit_interval(comm, 8)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.strength = sbsm.RandomVariable(domain, law or stats.norm(300, 15), name="strength")
        self.load = sbsm.RandomVariable(domain, stats.norm(200, 20), name="load")
        self.E = sbsm.RandomVariable(domain, stats.uniform(1, 1), name="E")
        self.u, v = fem.Function(V), ufl.TestFunction(V)
        self.stress = self.E * self.u.dx(0)
        F = self.stress * v.dx(0) * ufl.dx - self.load * v * ufl.ds
        F += 0 if times is None else sbsm.Dt(self.u) * v * ufl.dx
        pairs = rho and {(self.load, self.strength): rho}
        bcs = [clamped(V, side(0, 0.0))]
        self.problem = sbsm.StochasticProblem(F, self.u, bcs, times, correlation=pairs)
        self.margin = sbsm.Point(self.strength - self.stress, X)

    def exact(self, samples):
        return (samples[self.strength] - samples[self.load])[:, 0]


@pytest.mark.parallel
@pytest.mark.parametrize("sampler", ["random", "sobol", "lhs"])
def test_declared_or_not_it_has_the_same_draws_and_changes_no_others(sampler):
    s, arguments = Bar(), {"num_samples": 1024, "seed": 3, "sampler": sampler}
    plain = sbsm.Solver(s.problem).solve(**arguments)
    own = plain.samples()
    declared = sbsm.Solver(s.problem, outputs=[s.margin]).solve(**arguments)
    samples = declared.samples()
    assert declared.method == "subspace" and declared.converged
    assert list(samples) == [s.load, s.E, s.strength] and len(s.problem.inputs) == 2
    assert all(np.array_equal(samples[one], own[one]) for one in own)
    assert stats.kstest(samples[s.strength][:, 0], s.strength.distribution.cdf).pvalue > 0.01
    assert abs(np.corrcoef(np.hstack(list(samples.values())).T)[2, :2]).max() < 0.1
    assert np.allclose(declared.evaluate(s.margin), s.exact(samples))

    other = sbsm.RandomVariable(s.domain, stats.norm(300, 15), name="strength")
    first = plain.evaluate(sbsm.Point(other - s.stress, X))
    assert np.allclose(plain.evaluate(s.margin), s.exact(samples))
    assert np.allclose(declared.evaluate(sbsm.Point(other - s.stress, X)), first)
    assert abs(np.corrcoef(plain.samples()[other].T, samples[s.strength].T)[0, 1]) < 0.1
    if sampler == "random":
        full = sbsm.monte_carlo(s.problem, [s.margin], 20, seed=3)
        assert np.allclose(full[:, 0], s.exact(samples)[:20])


def test_probabilities_indices_and_the_surrogate():
    s = Bar()
    solution = sbsm.Solver(s.problem).solve(20_000)
    found = solution.probability(s.margin, 50.0, below=True, full_solves=5)
    assert solution.method == "subspace" and found.low < stats.norm.cdf(-2) < found.high
    assert solution.predict(200_000).evaluate(s.margin).std() == pytest.approx(25, rel=0.01)
    total = solution.sobol_indices(s.margin, num_samples=20_000).total
    assert np.allclose([total[s.load], total[s.E], total[s.strength]], [0.64, 0, 0.36], atol=0.02)

    function = solution.surrogate([s.margin])
    assert np.allclose(function([[210, 1.5, 500]]), 290)
    assert np.allclose(function.jacobian([210, 1.5, 500]), [[-1, 0, 1]], atol=1e-6)
    assert solution.surrogate([1.0]).dimension == 2

    held = solution.predict(2000, fixed={s.strength: 250.0})
    assert np.allclose(held.evaluate(s.margin), 250 - held.samples()[s.load][:, 0])
    rest = solution.predict(2000, fixed={s.load: 220.0, s.E: 1.0})
    assert np.allclose(rest.evaluate(s.margin), rest.samples()[s.strength][:, 0] - 220)


@pytest.mark.parallel
@pytest.mark.parametrize("rho", [None, 0.3])
def test_rare_event(rho):
    s = Bar(rho=rho)
    found = sbsm.Solver(s.problem).rare_event(s.margin, 0.0, below=True)
    exact = stats.norm.cdf(-100 / np.sqrt(625 - 600 * (rho or 0)))
    assert found.converged and abs(found.value / exact - 1) < 0.2
    assert found.design_point[s.strength] == pytest.approx(found.design_point[s.load], rel=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["subspace", "full"])
def test_files_keep_the_draws(method, folder):
    s, path = Bar(), folder / "bar.h5"
    solution = sbsm.Solver(s.problem, method=method, outputs=[s.margin]).solve(100, seed=5)
    solution.save(path)
    s = Bar()
    again = sbsm.load(path, COMM, s.problem)
    held = again.predict(100, fixed={s.strength: 250.0})
    held.save(folder / "held.h5")
    assert np.allclose(again.evaluate(s.margin), s.exact(again.samples()))
    assert np.array_equal(again.samples()[s.strength], list(solution.samples().values())[-1])
    held = sbsm.load(folder / "held.h5", COMM, s.problem)
    assert np.allclose(held.evaluate(s.margin), 250 - held.samples()[s.load][:, 0])
    assert np.allclose(sbsm.load(path, COMM).at(X), solution.at(X))
    more = sbsm.Solver(s.problem, method=method, outputs=[s.margin]).solve(200, 5, start=path)
    assert np.allclose(more.evaluate(s.margin), s.exact(more.samples()))
    assert method == "subspace" or more.full_solves < 190

    weak = Bar(law=stats.norm(250, 15))  # the stored values are not those of another law
    changed = sbsm.load(path, COMM, weak.problem).evaluate(weak.margin)
    assert np.allclose(changed, again.evaluate(s.margin) - 50, atol=1)


def test_your_own_samples(folder):
    s, generator = Bar(), np.random.default_rng(0)
    own = {s.load: generator.normal(200, 20, (300, 1)), s.E: generator.uniform(1, 2, (300, 1))}
    given = own | {s.strength: own[s.load] + generator.uniform(0, 9, (300, 1))}
    for outputs in ([s.margin], []):
        solution = sbsm.Solver(s.problem, outputs=outputs).solve(samples=given)
        solution.save(folder / "given.h5")
        for one in (solution, sbsm.load(folder / "given.h5", COMM, s.problem)):
            assert one.method == "subspace" and np.allclose(one.evaluate(s.margin), s.exact(given))
    drawn = solution.predict(samples=own)
    assert drawn.samples()[s.strength].std() == pytest.approx(15, rel=0.15)
    full = sbsm.monte_carlo(s.problem, [s.margin], samples=own)[:, 0]
    assert np.allclose(drawn.evaluate(s.margin), full) and np.allclose(
        full, s.exact(drawn.samples())
    )


@pytest.mark.parallel
def test_a_field():
    s = Bar()
    kernel = sbsm.covariance.SquaredExponential(0.5)
    g = sbsm.KarhunenLoeveField(s.V, kernel, 3, observations=([[0.5]], [1.0]))
    weakest = sbsm.Minimum(300 + 15 * g - s.stress)
    for outputs in ([weakest], []):
        solution = sbsm.Solver(s.problem, outputs=outputs).solve(500)
        values, samples = solution.evaluate(weakest), solution.samples()
        for n in range(5):
            g.assign(samples[g][n])
            least = COMM.allreduce(g.x.array.min(), MPI.MIN)
            assert np.isclose(values[n], 300 + 15 * least - samples[s.load][n, 0])
    view = sbsm.Solver(s.problem).solve(500).field(g * s.stress)
    assert solution.method == "subspace" and np.allclose(
        view.at(0.5), samples[s.load][:, 0], rtol=0.05
    )


@pytest.mark.parametrize("declared", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_process_in_a_marched_problem(declared, marching, folder):
    times = np.linspace(0, 1, 6)
    s = Bar(times=times)
    wear = sbsm.RandomProcess(s.domain, [np.sin, np.square], stats.uniform(0, 50))
    margin = sbsm.Point(s.strength - wear - s.stress, X)
    solution = sbsm.Solver(s.problem, 1e-3, outputs=[margin] * declared).solve(500)
    values, samples = solution.evaluate(margin, "all"), solution.samples(np.arange(20))
    stress = sbsm.monte_carlo(s.problem, [sbsm.Point(s.stress, X)], 20, time="all")[..., 0]
    exact = samples[s.strength] - samples[wear] @ [np.sin(times), times**2] - stress
    assert "marched" in repr(solution) and np.abs(values[:20] - exact).max() < 0.3
    solution.save(folder / "marched.h5")
    again = sbsm.load(folder / "marched.h5", COMM, s.problem)
    assert np.allclose(again.evaluate(margin, "all"), values)
    xi = np.hstack(list(samples.values()))
    assert np.allclose(again.surrogate([margin])(xi)[:, 0], values[:20, -1], atol=0.05)
    assert again.rank == solution.rank


@pytest.mark.parallel
def test_an_ensemble():
    s = Bar(MPI.COMM_SELF)
    solution = sbsm.Solver(s.problem, outputs=[s.margin], ensemble=COMM).solve(2000)
    full = sbsm.monte_carlo(s.problem, [s.margin], 10, ensemble=COMM)[:, 0]
    assert np.allclose(solution.evaluate(s.margin), s.exact(solution.samples()))
    assert solution.method == "subspace" and np.allclose(full, s.exact(solution.samples())[:10])
