"""Load steps and history variables, against closed forms and plain DOLFINx."""

from types import SimpleNamespace

import cases
from plain import (
    COMM,
    boundary_dofs,
    clamped,
    integral,
    interpolator,
    laplace,
    newton,
    side,
    square,
)

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import StochasticProblem
from dolfinx_sbsm._discrete.model import Realizations
from dolfinx_sbsm._discrete.stepping import full_solver
from dolfinx_sbsm._problem.statement import freeze


def bar(strain):
    domain = mesh.create_unit_interval(COMM, 6)
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    u, v = cases.unknown(V)
    bcs = [clamped(V, side(0, 0)), sbsm.dirichletbc(strain(t), boundary_dofs(V, side(0, 1)), V)]
    return SimpleNamespace(**locals())


def histories(problem, output, samples):
    """A functional at each time point of each sample. The residual must vanish there too."""
    model, values = freeze(problem), []
    form = fem.form(model.forms.adopt(output, "The output"))
    with full_solver(model, None, None) as full:
        for n in range(len(samples[0])):
            sample = [np.reshape(xi[n], (1, -1)) for xi in samples]
            x = full.solve(full.equation(sample))
            steps = model.replay(x, Realizations(model.forms, sample))
            values.append([COMM.allreduce(fem.assemble_scalar(form)) for _ in steps])
            at, off = (
                model.residual(z[:, :, None], sample)
                for z in (x, x + np.cos(np.arange(x.size)).reshape(x.shape) * abs(x))
            )
            assert model.space.dot(at, at) < 1e-16 * model.space.dot(off, off)
    return np.array(values)


@pytest.mark.parallel
def test_load_steps_solve_the_first_time_point_too():
    s = bar(lambda t: 1 + t)
    k = sbsm.RandomVariable(s.domain, scipy.stats.uniform(1, 1))
    F = (k * laplace(s.u, s.v) - 8 * s.t * s.v) * dx
    times = np.array([1.0, 2.0, 4.0])
    solution = sbsm.Solver(StochasticProblem(F, s.u, s.bcs, times=times, t=s.t)).solve(100)
    assert solution.method == "subspace"
    expected = (1 + times) / 2 + times / solution.samples()[k]
    assert solution.at(0.5, "all") == pytest.approx(expected, rel=3e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("family", [pytest.param("DG", marks=pytest.mark.long), "quadrature"])
def test_a_bar_that_yields_keeps_its_residual_stress(family):
    E, H, peak = 200e9, 20e9, 2e-3
    s = bar(lambda t: peak * (1 - abs(1 - t)))
    element = ("DG", 0) if family == "DG" else basix.ufl.quadrature_element("interval", degree=2)
    Q, measure = fem.functionspace(s.domain, element), dx(degree=2)
    plastic, hardened = fem.Function(Q), fem.Function(Q)
    limit = sbsm.RandomVariable(s.domain, scipy.stats.uniform(250e6, 100e6))
    trial = E * (s.u.dx(0) - plastic)
    slip = ufl.max_value(abs(trial) - limit - H * hardened, 0) / (E + H)
    stress = trial - E * slip * ufl.sign(trial)
    history = {plastic: plastic + slip * ufl.sign(trial), hardened: hardened + slip}
    problem = StochasticProblem(
        stress * s.v.dx(0) * measure, s.u, s.bcs, times=np.linspace(0, 2, 7), t=s.t, history=history
    )
    limits = np.array([260e6, 340e6, 300e6])
    values = histories(problem, trial * measure, [limits])
    assert values[:, -1] == pytest.approx(-E * (E * peak - limits) / (E + H))
    assert not plastic.x.array.any()


@pytest.mark.parallel
def test_a_viscoelastic_bar_relaxes():
    s = bar(lambda t: 0.01 + 0 * t)
    Q = fem.functionspace(s.domain, ("DG", 0))
    viscous, before = fem.Function(Q), fem.Function(Q)
    viscous.x.array[:] = 0.002
    tau = sbsm.RandomVariable(s.domain, scipy.stats.uniform(1, 1))
    decay = ufl.exp(-(s.t - before) / tau)
    elastic = decay * (s.u.dx(0) - viscous)
    history, times = {viscous: s.u.dx(0) - elastic, before: s.t}, np.array([0, 0.5, 1, 3])
    F = 1e9 * elastic * s.v.dx(0) * dx
    problem = StochasticProblem(F, s.u, s.bcs, times=times, t=s.t, history=history)
    values = histories(problem, (s.u.dx(0) - viscous) * dx, [np.array([1.0, 2.0])])
    assert values == pytest.approx(0.008 * np.exp(-times / [[1], [2]]))


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["backward-euler", "midpoint", "newmark", "central"])
def test_history_and_rates_in_time(scheme):
    """u = z t or z t² / 2, which each scheme gets exactly. One variable lags behind the other."""
    s = bar(lambda t: t)
    z, order = sbsm.RandomVariable(s.domain), 1 + (scheme in ("newmark", "central"))
    last, older, times = fem.Function(s.V), fem.Function(s.V), np.array([0, 1, 2, 4.0])
    F = (sbsm.Dt(s.u, order) - z) * s.v * dx
    problem = StochasticProblem(
        F, s.u, times=times, scheme=scheme, history={last: s.u, older: last}
    )
    u = 3 * times**order / order
    assert histories(problem, older * dx, [[3.0]])[0] == pytest.approx([0, *u[:-1]])
    rates = histories(problem, sbsm.Dt(s.u) * dx, [[3.0]])[0]
    assert rates == pytest.approx(3 * times ** (order - 1))


@pytest.mark.long
@pytest.mark.parametrize("symmetry", [None, True])
def test_j2_plasticity_agrees_with_plain_load_steps(symmetry):
    domain = square(4)[0]
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    (u, v), t, measure = cases.unknown(V), fem.Constant(domain, 0.0), dx(degree=2)
    tensors = basix.ufl.quadrature_element("triangle", (3, 3), degree=2, symmetry=symmetry)
    plastic = fem.Function(fem.functionspace(domain, tensors))
    p = fem.Function(fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2)))
    g = cases.smooth_field(domain, 3)

    def strain(w):
        e = ufl.sym(ufl.grad(w))
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])

    mu, H = 80e9, 5e9
    trial = 2 * mu * ufl.dev(strain(u) - plastic)
    size = ufl.sqrt(1.5 * inner(trial, trial) + 1e-6)
    slip = ufl.max_value(size - 250e6 * ufl.exp(0.1 * g) - H * p, 0) / (3 * mu + H)
    flow = 1.5 * slip * trial / size
    stress = 170e9 * ufl.div(u) * ufl.Identity(3) + trial - 2 * mu * flow
    F = inner(stress, strain(v)) * measure - 150e6 * (1 - abs(1 - t)) * v[1] * measure
    bcs, times = [clamped(V, side(0, 0))], np.linspace(0, 2, 9)
    history = {plastic: plastic + flow, p: p + slip}
    problem = StochasticProblem(F, u, bcs, times=times, t=t, history=history)
    output, xi = (p + u[1]) * measure, np.array([[0.5, -1, 0.3]])
    values = histories(problem, output, [xi])[0]

    g.assign(xi)
    solver, new, expected = newton(F, u, bcs), [plastic.copy(), p.copy()], []
    solver.solver.getLineSearch().setType("bt")
    updates = list(map(interpolator, new, history.values()))
    for t.value in times:
        solver.solve()
        for update in updates:
            update()
        plastic.x.array[:], p.x.array[:] = (f.x.array for f in new)
        expected.append(integral(output))
    assert expected[-1] > 0.1 * max(expected)
    assert values == pytest.approx(expected, rel=1e-7)


@pytest.mark.long
def test_a_quadrature_space_sets_the_rule_of_the_jacobian_too():
    s = bar(lambda t: t)
    h = fem.Function(
        fem.functionspace(s.domain, basix.ufl.quadrature_element("interval", degree=1))
    )
    k, x = sbsm.RandomVariable(s.domain), ufl.SpatialCoordinate(s.domain)[0]
    F = (ufl.exp(20 * k * x**2) * s.u.dx(0) - h) * s.v.dx(0) * dx
    problem = StochasticProblem(F, s.u, s.bcs, times=np.arange(7), t=s.t, history={h: h})
    values = sbsm.monte_carlo(problem, [0.5], samples={k: [1.0]}, time="all")[0, :, 0]
    soft = np.exp(-20 * ((np.arange(6) + 0.5) / 6) ** 2)
    assert values == pytest.approx(np.arange(7) * soft[:3].sum() / soft.sum())


def test_steps_and_history_that_are_refused():
    s = bar(lambda t: t)
    F, h = (laplace(s.u, s.v) - sbsm.RandomVariable(s.domain) * s.v) * dx, fem.Function(s.V)
    steps = {"times": [0, 1], "t": s.t}
    for message, arguments in {
        "holds no Dt": steps,
        "Pass times": {"history": {h: s.u}},
        "first time point is solved too": steps | {"bcs": s.bcs, "initial": 0.0},
        "holds a history variable": steps
        | {"history": {h: s.u}, "bcs": [fem.dirichletbc(h, boundary_dofs(s.V))]},
        "has shape": steps | {"history": {h: ufl.grad(s.u)}},
        "a fem.Function of its own": steps | {"history": {s.u: h}},
        "time derivative of u that F does not": steps | {"history": {h: sbsm.Dt(s.u)}},
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            StochasticProblem(F, s.u, **arguments)
