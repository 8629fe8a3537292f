"""Which uses of an input outside a problem bring a warning, and which do not."""

import weakref
from types import SimpleNamespace

from plain import COMM, boundary_dofs, laplace, side

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._inputs.frozen import warn_of_frozen_inputs

pytestmark = pytest.mark.parallel
OPTIONS = {"petsc_options_prefix": "heat_"}
LOST = "input source was assigned or used outside this problem"


@pytest.fixture
def rod():
    domain = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    source, expansion = (sbsm.RandomVariable(domain, name=n) for n in ("source", "expansion"))
    points = V.element.interpolation_points
    return SimpleNamespace(**locals())


def linear(s):
    return LinearProblem(s.w * s.v * dx, s.source * s.v * dx, **OPTIONS).solve()


def nonlinear(s):
    T = fem.Function(s.V)
    s.solver = NonlinearProblem((T - s.source) * s.v * dx, T, **OPTIONS)
    s.solver.solve()
    return T


def by_the_boundary(s):
    wall = fem.dirichletbc(s.source, boundary_dofs(s.V, side(0, 0)), s.V)
    return LinearProblem(s.w * s.v * dx, s.v * dx, bcs=[wall], **OPTIONS).solve()


def assembled(s):
    T = fem.Function(s.V)
    T.x.array[:] = fem.assemble_vector(fem.form(s.source * s.v * dx)).array
    return T


def averaged(s):
    return fem.Constant(s.domain, COMM.allreduce(linear(s).x.array.sum()))


def check(s, strain, *inputs):
    F = (laplace(s.u, s.v) - s.expansion * strain * s.v.dx(0)) * dx
    warn_of_frozen_inputs([s.expansion, *inputs], [F], [s.u])


@pytest.mark.parametrize("assigned", [True, False])
@pytest.mark.parametrize("solve", [linear, nonlinear, by_the_boundary, assembled, averaged])
def test_an_input_of_an_earlier_solve_that_is_in_no_problem_is_told_once(solve, assigned, rod):
    if assigned:
        rod.source.assign(3.0)
    T = solve(rod)
    with pytest.warns(sbsm.AccuracyWarning, match=LOST):
        check(rod, T)
    check(rod, T)


@pytest.mark.parametrize("solve", [linear, nonlinear])
def test_a_result_is_told_though_its_input_is_in_the_problem_too(solve, rod):
    rod.source.value = 3.0
    T, data = solve(rod), fem.Function(rod.V)
    check(rod, rod.source * data, rod.source)  # a plain solve that only serves as a comparison
    with pytest.warns(sbsm.AccuracyWarning, match=LOST):
        check(rod, rod.source * T, rod.source)


def test_a_plain_solve_for_the_unknown_is_quiet_and_is_not_kept_alive(rod):
    solver = LinearProblem(rod.w * rod.v * dx, rod.source * rod.v * dx, u=rod.u, **OPTIONS)
    alive = weakref.ref(solver)
    del solver
    assert alive() is None
    check(rod, rod.source, rod.source)


def test_a_part_of_an_assigned_field_is_told(rod):
    W = fem.functionspace(rod.domain, ("Lagrange", 1, (2,)))
    g = sbsm.RandomField(W, [lambda x: x[:2] + 1], name="source")
    g.assign([1.0])
    with pytest.warns(sbsm.AccuracyWarning, match=LOST):
        check(rod, g.sub(0) + g[1], g)


@pytest.mark.parametrize("used", [True, False])
def test_an_expression_is_a_reading_only_when_it_is_evaluated(used, rod):
    f, inputs = fem.Function(rod.V), [rod.source] * used
    expression = fem.Expression(2 * rod.source, rod.points)  # equal to f, as both are zero
    check(rod, f, *inputs)
    f.interpolate(expression)
    with pytest.warns(sbsm.AccuracyWarning, match="source was read before it had a value"):
        check(rod, f, *inputs)
    assert not expression.eval(rod.domain, np.array([0])).any()
    with pytest.warns(sbsm.AccuracyWarning, match="source was read before it had a value"):
        check(rod, f, *inputs)
    rod.source.assign(4.0)
    f.interpolate(expression)
    assert f.x.array == pytest.approx(8)
    check(rod, f, *inputs)


def test_the_update_of_a_users_own_loop_is_quiet(rod):
    state = fem.Function(rod.V)
    state.interpolate(fem.Expression(ufl.max_value(state, rod.u - rod.source), rod.points))
    check(rod, state + rod.source, rod.source)


def test_dofs_that_are_written_on_one_rank_are_an_assignment(rod):
    g = sbsm.RandomField(rod.V, [lambda x: x[0]])
    g.x.array[:] = COMM.rank == 0
    check(rod, g.copy())


@pytest.mark.long
def test_two_equations_in_one_problem_carry_the_randomness(rod):
    s, other = rod, rod.V.clone()
    T, test = fem.Function(other), ufl.TestFunction(other)
    held = fem.dirichletbc(0.0, boundary_dofs(s.V, side(0, 0)), s.V)

    def stress(T):
        return (s.u.dx(0) - s.expansion * T) * s.v.dx(0) * dx

    with pytest.warns(sbsm.AccuracyWarning, match=LOST):
        sbsm.StochasticProblem(stress(linear(s)), s.u, [held])
    both = sbsm.StochasticProblem([(T - s.source) * test * dx, stress(T)], [T, s.u], [held])
    samples = {s.source: [2.0, 5.0], s.expansion: [3.0, 7.0]}
    tips = sbsm.monte_carlo(both, [sbsm.Point(s.u, 1.0)], samples=samples)
    assert tips[:, 0] == pytest.approx([6, 35])
