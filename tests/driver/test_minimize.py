"""`Solver.minimize` and the statistics, on a bar whose end moves by a lognormal amount."""

from types import SimpleNamespace

import cases
from mpi4py import MPI
from plain import COMM, boundary_dofs, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import CVaR, Mean, Probability, Std

END, SIGMA = (1.0,), 0.25
LAW = scipy.stats.lognorm(SIGMA)
"""That of the load over the modulus."""


def bar(comm=COMM):
    """u(1) = lift + (load / modulus) (7 / 32a + 9 / 32b). The volume is (a + 3b) / 4."""
    domain = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)[0]
    load, modulus = (sbsm.RandomVariable(domain, scipy.stats.lognorm(s)) for s in (0.2, 0.15))
    a, b, lift = (fem.Constant(domain, value) for value in (1.0, 2.0, 0.0))
    area, bcs = (
        ufl.conditional(x < 0.25, a, b),
        [fem.dirichletbc(lift, boundary_dofs(V, side(0, 0)), V)],
    )
    F = (modulus * area * laplace(u, v) - load * v) * ufl.dx
    problem, over = sbsm.StochasticProblem(F, u, bcs), {a: (0.05, 8), b: (0, 5)}
    solver, volume = sbsm.Solver(problem), area * ufl.dx
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def own():
    return bar()


def least_volume(compliance):
    return (np.sqrt(7 / 32 / 4) + np.sqrt(9 / 32 * 3 / 4)) ** 2 / compliance


def compliance(own, design):
    return 7 / 32 / design.values[own.a] + 9 / 32 / design.values[own.b]


def cvar(level):
    return LAW.mean() * scipy.stats.norm.cdf(SIGMA - scipy.stats.norm.ppf(level)) / (1 - level)


@pytest.mark.parallel
def test_the_least_volume_for_a_tiny_probability(own):
    def volume(values):  # it is collective, and reads the Constants themselves
        assert values == {own.a: own.a.value, own.b: own.b.value}
        return COMM.allreduce(own.a.value + 3 * own.b.value) / (4 * COMM.size)

    design = own.solver.minimize(volume, own.over, [Probability(END, 1.0) <= 1e-9])
    assert design.converged and design.full_solves < 200
    assert design.objective == pytest.approx(least_volume(1 / LAW.isf(1e-9)), rel=0.01)
    true, (found,) = LAW.sf(1 / compliance(own, design)), design.constraints
    assert true == pytest.approx(1e-9, rel=0.2) and found.value <= 1e-9
    assert abs(found.value - true) < found.high - found.low < 0.15 * true
    assert (own.a.value, own.b.value) == (1, 2) and len(set(COMM.allgather(str(design)))) == 1


@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        (CVaR(END, 0.99) <= 1, 1 / cvar(0.99)),
        pytest.param(Std(END) <= 0.1, 0.1 / LAW.std(), marks=pytest.mark.long),
        pytest.param(
            Probability(END, 1, below=True) >= 0.999, 1 / LAW.isf(1e-3), marks=pytest.mark.long
        ),
    ],
    ids=["cvar", "std", "reliability"],
)
def test_other_constraints(own, constraint, allowed):
    design = own.solver.minimize(Mean(own.volume), own.over, [constraint, Mean(END) >= 0])
    assert design.converged and design.objective.low <= design.objective.value
    loose = 0.04 if isinstance(constraint.statistic, Std) else 0.01
    assert design.objective == pytest.approx(least_volume(allowed), rel=loose)
    assert compliance(own, design) < 1.005 * allowed


@pytest.mark.long
def test_the_safest_design_of_a_given_volume(own):
    design = own.solver.minimize(Probability(END, 1), own.over, Mean(own.a + 3 * own.b) <= 5)
    assert design.converged and design.constraints[0].value == pytest.approx(5, rel=1e-3)
    assert design.objective == pytest.approx(LAW.sf(1.25 / least_volume(1)), rel=0.1)


def test_no_feasible_design(own):
    over = {own.a: (0.1, 0.6), own.b: (0.1, 0.7)}
    with pytest.warns(sbsm.AccuracyWarning, match=r"No feasible design.*subject_to\[0\] is 0\.1"):
        design = own.solver.minimize(Mean(own.volume), over, [Probability(END, 1) <= 1e-4])
    assert not design.converged and design.values == {own.a: 0.6, own.b: 0.7}
    assert design.constraints[0].value == pytest.approx(LAW.sf(1 / compliance(own, design)), 0.1)


@pytest.mark.long
@pytest.mark.parallel
def test_a_boundary_value_and_an_output_s_constant_in_an_ensemble():
    own = bar(MPI.COMM_SELF)
    room = fem.Constant(own.domain, 1.0)
    design = sbsm.Solver(own.problem, ensemble=COMM).minimize(
        lambda values: values[room] - 2 * values[own.lift],
        {own.lift: (-1, 3), room: (0, 2)},
        [Probability(sbsm.Point(own.u - room, END), 0) <= 1e-3],
    )
    assert design.converged and design.values[room] == 2
    assert design.values[own.lift] == pytest.approx(2 - 23 / 64 * LAW.isf(1e-3), abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["eigenvalue", "stages", "time", "shape"])
def test_other_kinds_of_problem(own, kind):
    """In each, the output is (load / modulus) × a known multiple of 1 / a."""
    u, v, w, a, time = own.u, own.v, ufl.TrialFunction(own.V), own.a, None
    stiffness, output, unit = own.modulus * a * laplace(w, v) * ufl.dx, END, 0.5
    if kind == "eigenvalue":
        problem = sbsm.StochasticEigenproblem(stiffness, own.load * w * v * ufl.dx, own.bcs)
        c = np.cos(np.pi / 16)
        output, unit = 1 / sbsm.Eigenvalue(0), (2 + c) / (384 * (1 - c))
    elif kind == "stages":
        load = fem.Function(own.V)
        stages = [sbsm.Stage((load - own.load) * v * ufl.dx, load)]
        problem = sbsm.StochasticProblem(
            [*stages, sbsm.Stage(stiffness == load * v * ufl.dx, u, own.bcs)]
        )
        output = sbsm.Point(u, END)
    elif kind == "time":
        F = ((own.modulus * a * sbsm.Dt(u) - own.load) * v + laplace(u, v)) * ufl.dx
        problem, time = sbsm.StochasticProblem(F, u, [], np.linspace(0, 1, 5)), 0.5
    else:
        F = own.modulus * laplace(u, v) * ufl.dx - own.load * v * ufl.ds
        problem, unit = sbsm.StochasticProblem(F, u, own.bcs, deformation=[own.x * (1 / a - 1)]), 1
    limit = Probability(output, 1, time=time) <= 1e-4
    design = sbsm.Solver(problem).minimize(lambda values: values[a], {a: (0.3, 6)}, [limit])
    assert design.converged
    assert design.values[a] == pytest.approx(unit * LAW.isf(1e-4), rel=0.012)


def test_estimates_of_a_solution(own):
    solution = own.solver.solve(20_000)
    values, scale = solution.at(END), 23 / 64
    assert solution.method == "subspace"
    for statistic, sample, true in [
        (Mean(END), values.mean(), scale * LAW.mean()),
        (Std(END), values.std(), scale * LAW.std()),
        (CVaR(END, 0.95), np.sort(values)[-1000:].mean(), scale * cvar(0.95)),
        (Probability(END, 0.3, below=True), np.mean(values < 0.3), LAW.cdf(0.3 / scale)),
    ]:
        for solves in (0, 10):
            found = solution.estimate(statistic, full_solves=solves, confidence=0.999)
            assert found.value == pytest.approx(sample, rel=1e-3)
            assert found.low < true < found.high < 1.1 * found.low
    assert "lie in this tail" in solution.estimate(CVaR(END, 0.9995)).note


@pytest.mark.parallel
def test_bad_arguments(own):
    limit, unused = Probability(END, 1) <= 1e-3, fem.Constant(own.domain, 1.0)

    def refused(match, objective=Mean(END), over=own.over, subject_to=(limit,)):  # noqa: B008
        with pytest.raises((TypeError, ValueError), match=match):
            own.solver.minimize(objective, over, subject_to)

    refused("objective must be a statistic", own.volume)
    refused("plays no part", lambda values: 0, subject_to=())
    refused("subject_to must list", subject_to=[Mean(END)])
    refused("over must be a dict", over=[own.a])
    refused("scalar fem.Constant", over={own.load: (0, 1)})
    refused("low below high", over={own.a: (2, 1)})
    refused("two finite numbers", over={own.a: (1, np.inf)})
    refused("changes nothing", over={unused: (0, 1)})
    refused("does not make it a scalar", Mean([[0.5], [1.0]]))
    refused("one finite number", lambda values: np.nan)
    assert (own.a.value, own.b.value) == (1, 2)
    called = sbsm.dirichletbc(lambda x: own.a.value + x[0], boundary_dofs(own.V), own.V)
    with pytest.raises(ValueError, match="callable that reads a Constant of over"):
        sbsm.Solver(sbsm.StochasticProblem(own.F, own.u, [called])).minimize(Mean(END), own.over)
    with pytest.raises(TypeError, match="two constraints"):
        assert 0 <= Mean(END) <= 1
    with pytest.raises(ValueError, match="limit of a Probability"):
        assert Probability(END, 1) <= 0
    with pytest.raises(TypeError, match="takes a scalar output"):
        Mean(own.u)
    with pytest.raises(ValueError, match="level"):
        CVaR(END, 99)
