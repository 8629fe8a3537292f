"""Bad input gets an error that names its cause, on every rank."""

from types import SimpleNamespace

import cases
import launch
from plain import COMM, boundary_dofs, clamped, laplace, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Dt, StochasticProblem, covariance
from dolfinx_sbsm._stack import check_version

pytestmark = pytest.mark.parallel
TIMES = [0, 1, 2]


@pytest.fixture(scope="module")
def s():
    domain, V = square(3)
    u, v = cases.unknown(V)
    g, z = cases.smooth_field(domain, 2), sbsm.RandomVariable(domain, name="z")
    F, bcs = ((2 + g) * laplace(u, v) - z * v) * dx, [clamped(V)]
    problem = StochasticProblem(F, u, bcs)
    xi = {g: np.zeros((5, 2)), z: np.arange(5.0)}
    w, heat, dofs, solver = (
        ufl.TrialFunction(V),
        F + Dt(u) * v * dx,
        boundary_dofs(V),
        sbsm.Solver(problem),
    )
    solution = solver.solve(100)
    return SimpleNamespace(**locals())


def singular(s, **options):
    return sbsm.Solver(StochasticProblem(s.F, s.u), **options).solve(10)


def aliased(s):
    w = fem.Function(fem.functionspace(s.domain, ("Lagrange", 1, (2,))))
    return StochasticProblem(
        ufl.inner(w, ufl.TestFunction(w.function_space)) * w.sub(0) * s.z * dx, w
    )


REFUSALS = {
    "no random input": lambda s: StochasticProblem((s.u - 1) * s.v * dx, s.u),
    "does not hold u": lambda s: StochasticProblem(s.g * s.v * dx, s.u),
    "TrialFunction in place of u": lambda s: StochasticProblem(
        s.g * s.w * s.v * dx - s.v * dx, s.u
    ),
    "must be a fem.Function": lambda s: StochasticProblem(s.g * s.w * s.v * dx, s.w),
    "no test function": lambda s: StochasticProblem(s.g * s.u * dx, s.u),
    "must be a UFL form": lambda s: StochasticProblem(s.g * s.u * s.v, s.u),
    "linear in the test function": lambda s: StochasticProblem(s.F + s.v**2 * dx, s.u),
    "input RandomVariable is on another mesh": lambda s: StochasticProblem(
        s.F + sbsm.RandomVariable(square(2)[0]) * s.v * dx(s.domain), s.u
    ),
    "input RandomField is on another mesh": lambda s: StochasticProblem(
        s.F + sbsm.RandomField(square(2)[1], [lambda x: x[0]]) * s.v * dx(s.domain), s.u
    ),
    "Use ufl.split": aliased,
    "has no tags": lambda s: StochasticProblem(s.F + s.u * s.v * ufl.ds(3), s.u),
    "CellAvg, in the term": lambda s: StochasticProblem(s.F + ufl.cell_avg(s.g) * s.v * dx, s.u),
    "no times were given": lambda s: StochasticProblem(s.heat, s.u),
    "holds no Dt": lambda s: StochasticProblem(s.F, s.u, times=TIMES),
    r"times\[2\] = 1 follows 1": lambda s: StochasticProblem(s.heat, s.u, times=[0, 1, 1]),
    "two or more finite": lambda s: StochasticProblem(s.heat, s.u, times=[0]),
    "does not suit an equation of order 1": lambda s: StochasticProblem(
        s.heat, s.u, times=TIMES, scheme="newmark"
    ),
    "initial_rate was given": lambda s: StochasticProblem(
        s.heat, s.u, times=TIMES, initial_rate=1.0
    ),
    "initial has shape": lambda s: StochasticProblem(s.heat, s.u, times=TIMES, initial=[1, 2]),
    "belong to time-dependent": lambda s: StochasticProblem(
        s.F + sbsm.BrownianMotion(s.domain, 1, 2) * s.v * dx, s.u
    ),
    "Set t_end": lambda s: StochasticProblem(
        s.heat + sbsm.BrownianMotion(s.domain, 1, 2) * s.v * dx, s.u, times=TIMES
    ),
    "cannot be expanded": lambda s: StochasticProblem(
        s.heat + Dt(s.g) * s.v * dx, s.u, times=TIMES
    ),
    "order 1 or 2": lambda s: Dt(s.u, 3),
    "only a StochasticProblem understands": lambda s: fem.form(s.heat),
    "handed to fem.dirichletbc": lambda s: StochasticProblem(
        s.F, s.u, [fem.dirichletbc(sbsm.RandomVariable(s.domain), s.dofs, s.V)]
    ),
    "Use dolfinx_sbsm.dirichletbc": lambda s: StochasticProblem(
        s.F, s.u, [fem.dirichletbc(sbsm.RandomField(s.V, [lambda x: x[0]]), s.dofs)]
    ),
    "on another space": lambda s: StochasticProblem(s.F, s.u, [clamped(square(2)[1])]),
    r"must have shape \(N, 2\)": lambda s: s.solver.solve(samples=s.xi | {s.g: np.zeros((2, 5))}),
    "NaN or infinity in 1 rows": lambda s: s.solver.solve(
        samples=s.xi | {s.z: [0, 0, 0, 0, np.nan if COMM.rank == 0 else 0]}
    ),
    "missing the input z": lambda s: s.solver.solve(samples={s.g: s.xi[s.g]}),
    "different numbers of rows": lambda s: s.solver.solve(samples=s.xi | {s.z: [1.0]}),
    "not one of problem.inputs": lambda s: s.solver.solve(samples=s.xi | {s.u: [1.0]}),
    "but not both": lambda s: s.solver.solve(7, samples=s.xi),
    "num_samples must be a whole number": lambda s: s.solver.solve(0),
    "sampler must be one of": lambda s: s.solver.solve(5, sampler="halton"),
    "rtol must be positive": lambda s: sbsm.Solver(s.problem, rtol=0),
    "method must be": lambda s: sbsm.Solver(s.problem, method="pod"),
    "belong to method='greedy'": lambda s: sbsm.Solver(s.problem, eps_global=1e-3),
    "positive semi-definite": lambda s: sbsm.KarhunenLoeveField(
        s.V, lambda x, y: 1 - 3 * np.abs(x[:, :1] - y[:, 0]), 2
    ),
    "finite matrix of shape": lambda s: sbsm.KarhunenLoeveField(s.V, lambda x, y: x[0], 2),
    "only 16 dofs": lambda s: sbsm.KarhunenLoeveField(s.V, covariance.Matern(1, 1.5), 17),
    "exactly one of": lambda s: sbsm.KarhunenLoeveField(s.V, covariance.Matern(1, 1.5)),
    "length has 3 entries": lambda s: sbsm.KarhunenLoeveField(
        s.V, covariance.Matern([1, 1, 1], 1.5), 2
    ),
    "length must be positive": lambda s: covariance.Exponential(-1),
    "frozen, univariate": lambda s: sbsm.RandomVariable(s.domain, scipy.stats.gamma),
    "parameters are not valid": lambda s: sbsm.RandomVariable(s.domain, scipy.stats.norm(0, -1)),
    "takes 2 finite numbers": lambda s: s.g.assign([1]),
    "may be singular": singular,
    "DIVERGED_": lambda s: sbsm.Solver(
        s.problem, petsc_options={"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1}
    ).solve(10),
    r"GiB of memory on one rank, and the limit is \d": lambda s: s.solver.solve(10**13),
    "Latin hypercube would take": lambda s: s.solver.solve(10**13, sampler="lhs"),
    "These values would take": lambda s: s.solution.predict(10**13).at((0.5, 0.5)),
    "must be a UFL 0-form": lambda s: s.solution.functional(s.F),
    "holds the process": lambda s: s.solution.functional(
        sbsm.RandomProcess(s.domain, [np.sin]) * s.u * dx
    ),
    "problem is stationary": lambda s: s.solution.mean(time=1.0),
    "There is no sample 100": lambda s: s.solution.realization(100),
    "from 0 to 1": lambda s: s.solution.quantile(95),
    "is 2 finite coordinates": lambda s: s.solution.at((0.5,)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message, s):
    with pytest.raises(
        (ValueError, TypeError, IndexError, MemoryError, NotImplementedError, sbsm.SolverError),
        match=message,
    ):
        REFUSALS[message](s)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_samples_that_differ_between_ranks(s):
    with pytest.raises(ValueError, match="differ between ranks"):
        s.solver.solve(samples=s.xi | {s.z: np.full(5, COMM.rank)})
    with pytest.raises(ValueError, match="differ between ranks"):
        s.solver.solve(10, seed=COMM.rank)


def test_equations_are_accepted(s):
    expected = s.solution.at((0.4, 0.4))
    for equation in (s.F == 0, (2 + s.g) * laplace(s.w, s.v) * dx == s.z * s.v * dx):
        solution = sbsm.Solver(StochasticProblem(equation, s.u, s.bcs)).solve(100)
        assert solution.at((0.4, 0.4)) == pytest.approx(expected)


def test_an_unsupported_stack_is_explained():
    with pytest.raises(ImportError, match="double-precision"):
        check_version("0.11.0", np.complex64)
    with pytest.raises(ImportError, match=r"needs DOLFINx 0\.11, and found 0\.9\.0"):
        check_version("0.9.0", np.float64)


@pytest.mark.launches
def test_a_missing_dolfinx_is_explained():
    process = launch.start("-c", "import sys; sys.modules['dolfinx'] = None; import dolfinx_sbsm")
    assert 'pip install ".[wheels]"' in launch.finish(process)
