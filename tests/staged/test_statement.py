"""What each stage reads, and what is refused, on equations with closed forms."""

from types import SimpleNamespace

from plain import COMM, boundary_dofs, clamped, laplace, side

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Dt, Point, Repeat, Stage, StochasticProblem
from dolfinx_sbsm._discrete.stepping import full_solver
from dolfinx_sbsm._problem.statement import freeze

STEPS = np.arange(1.0, 6.0)


@pytest.fixture
def s():
    domain = mesh.create_unit_interval(COMM, 6)
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)[0]
    a, b, old = (fem.Function(V, name=name) for name in ("a", "b", "old"))
    w, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))

    def sets(f, value, **options):
        return Stage(w * v * dx == value * v * dx, f, **options)

    return SimpleNamespace(**locals())


def check(s, problem, expected, output=(0.5,)):
    """Full solves and the reduced model both give expected(k): ([times], [components])."""
    time = None if problem.times is None else "all"
    solution = sbsm.Solver(problem, 1e-3, "subspace", outputs=[output]).solve(200)
    truth = np.array([expected(k) for k in solution.samples()[s.k][:, 0]], dtype=float)
    full = sbsm.monte_carlo(problem, [output], 3, time=time)
    assert full.reshape(truth[:3].shape) == pytest.approx(truth[:3], rel=1e-5, abs=1e-9)
    assert solution.converged and solution.full_solves < 150
    assert np.abs(solution.evaluate(output, time) - truth).max() < 5e-3 * truth.std(axis=0).max()
    return solution


@pytest.mark.parallel
def test_a_later_stage_is_read_as_the_last_step_left_it(s):
    s.b.x.array[:] = 2.0
    problem = StochasticProblem([s.sets(s.a, s.b + s.k), s.sets(s.b, s.a + 1)], times=STEPS)
    check(s, problem, lambda k: np.c_[1 + STEPS * (k + 1), 2 + STEPS * (k + 1)])


def test_two_stages_of_one_function_show_only_its_last_value(s, folder):
    stages = [s.sets(s.a, s.a + s.k), s.sets(s.b, s.a), s.sets(s.a, s.a + 1)]
    problem = StochasticProblem(stages, times=STEPS, initial={s.a: 2 * s.k})
    solution = check(s, problem, lambda k: 2 * k + (k + 1) * STEPS[:, None] - [0, 1])
    solution.save(folder / "shared.h5")
    for own in (solution, sbsm.load(folder / "shared.h5", COMM)):
        assert len(own.mean()) == 2 and own.at((0.5,)).shape == (200, 2)
        with pytest.raises(IndexError, match="no part 2"):
            own.sub(2)


@pytest.mark.parallel
def test_a_once_stage_is_solved_first_and_at_the_first_time(s):
    stages, s.t.value = [s.sets(s.a, s.old + s.t), s.sets(s.b, s.k * s.t + s.a, once=True)], 1.0
    timing = {"times": STEPS, "t": s.t, "history": {s.old: s.a}, "initial": {s.old: s.b**2}}
    check(s, StochasticProblem(stages, **timing), lambda k: np.c_[k**2 + np.cumsum(STEPS), [k] * 5])


def test_a_start_that_is_interpolated_leaves_one_form_with_one_unknown(s, folder):
    F, start = (s.a - 0.5 * s.old) * s.v * dx, {s.old: s.k * s.x**2}
    problem = StochasticProblem(F, s.a, times=STEPS, history={s.old: s.a}, initial=start)
    solution = check(s, problem, lambda k: k * (1 / 36 + 1 / 9) / 2 / 2**STEPS, (0.25,))
    assert solution.mean().function_space is s.V
    solution.save(folder / "start.h5")
    solution.export(folder / "start.xdmf")
    loaded = sbsm.load(folder / "start.h5", COMM)
    assert loaded.at((0.25,)) == pytest.approx(solution.at((0.25,)))
    assert loaded.std().ufl_shape == () and "field" not in (folder / "start.xdmf").read_text()


def test_an_internal_variable_shows_its_start_at_the_first_time_point(s):
    peak = fem.Function(fem.functionspace(s.domain, ("DG", 0)))
    timing = {"history": {peak: ufl.max_value(peak, s.a)}, "initial": {peak: s.k}}
    problem = StochasticProblem((Dt(s.a) - 0.5) * s.v * dx, s.a, times=STEPS, **timing)
    check(s, problem, lambda k: np.maximum(k, (STEPS - 1) / 2), Point(peak, (0.4,)))


def test_dt_of_a_later_stage_is_its_change_over_the_last_step(s):
    stages = [Stage((Dt(s.a) - Dt(s.b)) * s.v * dx, s.a), s.sets(s.b, s.k * s.t**2)]
    times = np.arange(5.0)
    problem = StochasticProblem(stages, times=times, t=s.t)
    check(s, problem, lambda k: k * np.c_[(times - 1).clip(0) ** 2, times**2])


@pytest.mark.parametrize("scheme", ["midpoint", "newmark", "central"])
def test_a_stage_with_dt_reads_an_earlier_one_at_the_end_of_the_step(s, scheme):
    order, times = 1 + (scheme != "midpoint"), np.arange(6.0)
    stages = [s.sets(s.a, s.k * s.t), Stage((Dt(s.b, order) - s.a) * s.v * dx, s.b)]
    speed = np.append(0, np.cumsum(times[1:] + times[:-1]) / 2)
    path = {
        "midpoint": np.cumsum(times),
        "newmark": np.append(0, np.cumsum(speed[1:] + speed[:-1]) / 2),
        "central": np.cumsum(np.cumsum(times) - (times > 0) / 2),
    }[scheme]
    problem = StochasticProblem(stages, times=times, t=s.t, scheme=scheme)
    check(s, problem, lambda k: k * np.c_[times, path])


@pytest.mark.parallel
def test_a_boundary_value_and_a_reaction_follow_an_earlier_stage(s):
    follows = fem.dirichletbc(s.a, boundary_dofs(s.V, side(0, 1)))
    bar = Stage(3 * laplace(s.b, s.v) * dx, s.b, [clamped(s.V, side(0, 0)), follows])
    problem = StochasticProblem([s.sets(s.a, ufl.exp(s.k) * s.x), bar])
    check(s, problem, lambda k: 3 * np.exp(k), sbsm.Reaction(follows))


def test_a_stage_has_its_own_null_space_and_options(s):
    one = fem.Function(s.V)
    one.x.array[:] = 1
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    free = Stage((s.b.dx(0) - s.a) * s.v.dx(0) * dx, s.b, nullspace=[one], petsc_options=options)
    problem = StochasticProblem([s.sets(s.a, s.k**2), free])
    check(s, problem, lambda k: [k**2, k**2 / 2], (1.0,))
    with full_solver(freeze(problem), None, None) as full:
        full.solution([np.ones((1, 1))])
        assert [solver.ksp.getType() for solver in full.solvers] == ["preonly", "cg"]
    loaded = Stage(laplace(s.b, s.v) * dx - s.a * s.v * dx, s.b, nullspace=[one])
    with pytest.raises(ValueError, match="not compatible with the null space"):
        sbsm.monte_carlo(StochasticProblem([s.sets(s.a, s.k), loaded]), [(0.5,)], 1)


def test_options_under_a_prefix_reach_every_stage(s):
    problem = StochasticProblem([s.sets(s.a, s.k), s.sets(s.b, s.a)])
    PETSc.Options()["chain_ksp_type"] = "cg"
    with full_solver(freeze(problem), None, "chain_") as full:
        full.solution([np.ones((1, 1))])
        assert [solver.ksp.getType() for solver in full.solvers] == ["cg", "cg"]
    del PETSc.Options()["chain_ksp_type"]


def test_a_matrix_is_assembled_only_when_it_changes(s):
    third = fem.Function(s.V)
    stages = [
        s.sets(s.a, s.k, once=True),
        Stage((s.a * s.b - s.t) * s.v * dx, s.b),
        Stage((s.b * third - 1) * s.v * dx, third),
    ]
    model = freeze(StochasticProblem(stages, times=STEPS, t=s.t))
    with full_solver(model, None, None) as full:
        ends = [full.solution([np.full((1, 1), k)])[-1, model.blocks[2]] for k in (1.0, 2.0)]
    assert ends[1] == pytest.approx(2 / 5) and ends[0] == pytest.approx(1 / 5)
    assert model.operations.matrices == 1 + 2 + 2 * len(STEPS)


@pytest.mark.parallel
def test_picard_iteration(s):
    picard = Stage((1 + s.a) * s.w * s.v * dx == s.k * s.v * dx, s.a)
    check(s, StochasticProblem([Repeat([picard])]), lambda k: np.sqrt(k + 0.25) - 0.5)


@pytest.mark.parallel
def test_a_sample_that_does_not_settle_is_unsolved(s):
    problem = StochasticProblem(
        [Repeat([s.sets(s.a, 1 + s.b), s.sets(s.b, (s.k - 1) * s.a)], 1e-6, 30)]
    )
    with pytest.warns(sbsm.AccuracyWarning, match="1 of 2 full solves.*not settled after 30"):
        found = sbsm.monte_carlo(problem, [Point(s.a, (0.5,))], samples={s.k: [1.5, 1.9]})
    assert found[0, 0] == pytest.approx(2, rel=1e-5) and np.isnan(found[1, 0])


def test_one_stage_is_the_problem_itself(s):
    solution = check(s, StochasticProblem([s.sets(s.a, s.k**2)]), np.square)
    assert "marched" not in repr(solution) and solution.sub(0).mean().function_space is s.V


def test_a_shared_condition_gives_the_reaction_of_its_last_stage(s):
    wall = clamped(s.V, side(0, 0))
    stages = [
        Stage((laplace(f, s.v) - load * s.v) * dx, f, [wall], once=f is s.a)
        for f, load in ((s.a, 5), (s.b, s.k * s.t))
    ]
    problem = StochasticProblem(stages, times=STEPS, t=s.t)
    check(s, problem, lambda k: -k * STEPS, sbsm.Reaction(wall))


def test_a_repeat_settles_on_an_unknown_that_tends_to_zero(s):
    both = Repeat([s.sets(s.a, s.k * ufl.max_value(3 - s.t, 0) + s.b / 2), s.sets(s.b, s.a)])
    found = sbsm.monte_carlo(
        StochasticProblem([both], times=STEPS, t=s.t), [(0.5,)], samples={s.k: [1.0]}, time="all"
    )
    assert found[0, :, 0] == pytest.approx([4, 2, 0, 0, 0], abs=1e-5)


def test_a_file_is_refused_for_another_repeat(s, folder):
    def problem(rtol):
        return StochasticProblem([Repeat([s.sets(s.a, s.k + s.a / 2)], rtol)])

    sbsm.Solver(problem(0.05), method="full").solve(5).save(folder / "loose.h5")
    assert sbsm.load(folder / "loose.h5", COMM, problem(0.05)).converged
    with pytest.raises(ValueError, match="different problem"):
        sbsm.load(folder / "loose.h5", COMM, problem(1e-9))


def test_signs_are_watched_apart_from_another_stages_result(s):
    def solved(stiffness):
        bar = Stage((stiffness * laplace(s.b, s.v) - s.v) * dx, s.b, [clamped(s.V)])
        problem = StochasticProblem([s.sets(s.a, 300 * s.k), bar])
        return sbsm.Solver(problem, method="full").solve(40)

    assert solved(s.k - 1.2 + s.a / 300).converged
    with pytest.warns(sbsm.AccuracyWarning, match="ill_posed_samples"):
        solution = solved((s.k - 1.2) * (1 + s.a))
    assert np.array_equal(solution.ill_posed_samples, np.flatnonzero(solution.samples()[s.k] < 1.2))


def test_a_copy_between_stages_and_a_time_before_the_loop_are_warned_of(s):
    with pytest.warns(sbsm.AccuracyWarning, match="Nothing reads the result a .* reads old"):
        StochasticProblem([s.sets(s.a, s.k), s.sets(s.b, s.old)])
    stages = [s.sets(s.a, s.k + s.t, once=True), s.sets(s.b, s.a + s.b)]
    with pytest.warns(sbsm.AccuracyWarning, match="first of the times, 1, and not at 0"):
        StochasticProblem(stages, times=STEPS, t=s.t)


@pytest.mark.parallel
def test_a_plain_condition_that_could_not_follow_a_stage_is_refused(s):
    own = fem.dirichletbc(s.a, boundary_dofs(s.V))
    with pytest.raises(ValueError, match="A Dirichlet value holds u"):
        StochasticProblem([s.sets(s.a, s.k), s.sets(s.a, 1, bcs=[own])])
    W = fem.functionspace(s.domain, basix.ufl.mixed_element([s.V.ufl_element()] * 2))
    first, second, z = fem.Function(W), fem.Function(W), ufl.TestFunction(W)
    view = fem.dirichletbc(first.sub(0), boundary_dofs(W.sub(0)))
    forms = [(ufl.inner(f, z) - s.k * z[0]) * dx for f in (first, second)]
    with pytest.raises(ValueError, match=r"comes from \.sub\(\)"):
        StochasticProblem([Stage(forms[0], first), Stage(forms[1], second, [view])])


@pytest.mark.parallel
def test_a_margin_of_a_strength_that_only_it_holds(s):
    strength = sbsm.RandomVariable(s.domain, scipy.stats.norm(9, 1))
    margin = strength - sbsm.Maximum(s.b, over_time=True)
    problem = StochasticProblem([s.sets(s.a, s.k), s.sets(s.b, s.a + s.b)], times=STEPS)
    solution = sbsm.Solver(problem, method="subspace", outputs=[margin]).solve(200)
    xi = solution.samples()
    assert solution.evaluate(margin) == pytest.approx((xi[strength] - 5 * xi[s.k])[:, 0], abs=1e-3)


def other_space(s):
    W = fem.functionspace(s.domain, ("Lagrange", 2))
    return Stage(ufl.TrialFunction(W) * ufl.TestFunction(W) * dx == ufl.TestFunction(W) * dx, s.a)


def moving(s, f, order=1, **options):
    return Stage((Dt(f, order) - s.k) * s.v * dx, f, **options)


def following(s):
    return [sbsm.dirichletbc(s.b, boundary_dofs(s.V), s.V)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("stages", "options", "message"),
    [
        (lambda s: [s.sets(s.a, s.k), s.sets(s.b, s.a + s.k)][1:], {}, "Nothing solves for it"),
        (lambda s: [s.sets(s.b, s.a), s.sets(s.a, s.k)], {}, "reads a before any stage"),
        (lambda s: [s.sets(s.a, s.k), other_space(s)], {}, "not in the space of u"),
        (lambda s: [], {}, "list of stages is empty"),
        (lambda s: [Repeat([])], {}, "is empty"),
        (lambda s: [Repeat([Repeat([s.sets(s.a, s.k)])])], {}, "no other Repeat"),
        (lambda s: [Repeat([s.sets(s.a, s.k), s.sets(s.b, 1, once=True)])], {}, "or to none"),
        (lambda s: [s.sets(s.a, s.k), s.b * s.v * dx], {}, "Item 1 .* is no Stage"),
        (lambda s: [s.sets(s.a, s.k)], {"u": STEPS}, "by name"),
        (lambda s: [moving(s, s.a, once=True)], {"times": STEPS}, "once=True holds Dt"),
        (lambda s: [moving(s, s.a), moving(s, s.b, 2)], {"times": STEPS}, "no scheme suits both"),
        (lambda s: [moving(s, s.a), s.sets(s.a, s.a)], {"times": STEPS}, "another solves for"),
        (lambda s: [s.sets(s.a, s.k), s.sets(s.b, Dt(s.a))], {"times": STEPS}, "no stage's scheme"),
        (lambda s: [moving(s, s.a, bcs=following(s)), moving(s, s.b)], {"times": STEPS}, "later"),
        (lambda s: [moving(s, s.a)], {"times": STEPS, "initial": {"a": 1}}, "neither an unknown"),
    ],
)
def test_bad_stages_are_refused(s, stages, options, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        StochasticProblem(stages(s), **options)
