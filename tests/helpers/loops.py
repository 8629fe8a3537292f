"""Problems in time of the kinds that are marched. Each function gives a `plain.Case`."""

from cases import UNIFORM, smooth_field, unknown
from plain import COMM, Case, boundary_dofs, clamped, laplace, side, square

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_sbsm as sbsm


def line(cells, length=1.0):
    domain = mesh.create_interval(COMM, cells, [0, length])
    V = fem.functionspace(domain, ("Lagrange", 1))
    return domain, V, *unknown(V), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[0]


def quench(steps=20, by_hand=True):
    """A hot steel bar whose end is put in a bath of a random temperature."""
    domain, V, u, v, t, _ = line(24, 0.05)
    k = 30 * ufl.exp(0.15 * smooth_field(domain, 4, 0.02, None))
    bath, step, last = 50 + 10 * sbsm.RandomVariable(domain), 60 / steps, fem.Function(V)
    last.x.array[:] = 800.0

    def form(u, rate, _):
        return (3.7e6 * ((u - last) / step if by_hand else rate) * v + k * laplace(u, v)) * dx

    times = step * np.arange(steps + 1)
    timing = {"times": times[1:], "history": {last: u}}
    if not by_hand:
        timing = {"times": times, "initial": 800 + 0 * bath, "scheme": "backward-euler"}
    return Case(u, form, [], [(bath, boundary_dofs(V, side(0, 0)), V)], timing | {"t": t})


def bdf2():
    """Two old steps, a start that is not uniform, and a reaction that is not a polynomial."""
    domain, V, u, v, t, x = line(20)
    last, older, step = fem.Function(V), fem.Function(V), 0.05
    for f in (last, older):
        f.interpolate(lambda x: np.sin(np.pi * x[0]))
    g, gain = smooth_field(domain, 4), 1 + 0.3 * sbsm.RandomVariable(domain, UNIFORM)

    def form(u, *_):
        rate = (3 * u - 4 * last + older) / (2 * step)
        return ((rate - gain * x * ufl.cos(last)) * v + (0.2 + 0.05 * g) * laplace(u, v)) * dx

    timing = {"times": step * np.arange(1, 17), "t": t, "history": {last: u, older: last}}
    return Case(u, form, [clamped(V, side(0, 0))], [], timing)


def newmark_by_hand():
    domain, V, u, v, t, x = line(20)
    (last, speed, acceleration), step = (fem.Function(V) for _ in range(3)), 0.05
    stiffness = 1 + 0.1 * smooth_field(domain, 4)
    push = sbsm.RandomProcess(domain, [lambda t: np.sin(3 * t), lambda t: t * np.exp(-t)])
    a = 4 * (u - last - step * speed) / step**2 - acceleration
    history = {last: u, speed: speed + step / 2 * (acceleration + a), acceleration: a}
    timing = {"times": step * np.arange(1, 31), "t": t, "history": history}
    F = ((a - x * push) * v + stiffness * laplace(u, v)) * dx
    return Case(u, lambda *_: F, [clamped(V, side(0, 0))], [], timing)


def moving_torch():
    domain, _, u, v, t, x = line(30)
    power = 1 + 0.2 * sbsm.RandomVariable(domain)
    speed = 0.8 + 0.05 * sbsm.RandomVariable(domain, UNIFORM)
    fixed, random = (ufl.exp(-(((x - c * t) / 0.15) ** 2)) for c in (0.5, speed))

    def form(u, rate, _):
        return ((rate - power * fixed - random) * v + 0.02 * laplace(u, v)) * dx(degree=3)

    return Case(u, form, [], [], {"times": np.linspace(0, 1, 21), "t": t})


def curing():
    """`Dt` beside internal variables, which are in two spaces."""
    domain, V, u, v, t, _ = line(16)
    cure, hottest = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Function(V)
    rate_constant, step = 2 * ufl.exp(0.2 * smooth_field(domain, 3)), 0.05
    reaction = rate_constant * (1 - cure)

    def form(u, rate, _):
        return ((rate - reaction) * v + (0.1 + 0.1 * hottest) * laplace(u, v)) * dx(degree=2)

    history = {cure: cure + step * reaction * ufl.exp(u / 2), hottest: ufl.max_value(hottest, u)}
    timing = {"times": step * np.arange(21), "t": t, "history": history, "scheme": "backward-euler"}
    return Case(u, form, [clamped(V, side(0, 0))], [], timing)


def pulled_bar():
    """It yields and hardens as its end is moved by a random distance, and back."""
    domain, V, u, v, t, _ = line(12)
    plastic = fem.Function(fem.functionspace(domain, ("DG", 0)))
    limit = 250e6 * ufl.exp(0.1 * smooth_field(domain, 3))
    slip = ufl.max_value(200e9 * u.dx(0) - 300e9 * plastic - limit, 0) / 300e9
    F = 200e9 * (u.dx(0) - plastic - slip) * v.dx(0) * dx(degree=1)
    pull = 3e-3 * (1 + 0.1 * sbsm.RandomVariable(domain, UNIFORM)) * (1 - abs(1 - t))
    timing = {"times": np.linspace(0.1, 1.2, 12), "t": t, "history": {plastic: plastic + slip}}
    end = (pull, boundary_dofs(V, side(0, 1)), V)
    return Case(u, lambda *_: F, [clamped(V, side(0, 0))], [end], timing)


def taylor_hood(cells):
    domain = square(cells)[0]
    elements = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in [(2, (2,)), (1, ())]]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    pair = W.sub(0), W.sub(0).collapse()[0]

    def held(where):
        return fem.dirichletbc(fem.Function(pair[1]), boundary_dofs(pair, where), W.sub(0))

    return domain, fem.Function(W), pair, held, fem.Constant(domain, 0.0)


def pulsing_flow(steps=12, inertia=1.0, cells=4):
    """Navier-Stokes in a channel: a saddle point, with a random inflow."""
    domain, w, pair, held, t = taylor_hood(cells)
    (v, q), y = ufl.TestFunctions(w.function_space), ufl.SpatialCoordinate(domain)[1]
    nu = 0.05 * (1 + 0.3 * smooth_field(domain, 3))
    flow = (1 + 0.2 * sbsm.RandomVariable(domain, UNIFORM)) * 4 * y * (1 - y) * ufl.sin(2 * t)

    def form(w, rate, _):
        u, p = ufl.as_vector([w[0], w[1]]), w[2]
        change = ufl.as_vector([rate[0], rate[1]]) + inertia * grad(u) * u
        return (inner(change, v) + nu * laplace(u, v) - p * div(v) - q * div(u)) * dx

    inlet = ufl.as_vector([flow, 0]), boundary_dofs(pair, side(0, 0)), w.function_space.sub(0)
    timing = {"times": 0.1 * np.arange(steps + 1), "t": t, "scheme": "backward-euler"}
    return Case(w, form, [held(lambda x: side(1, 0)(x) | side(1, 1)(x))], [inlet], timing)


def consolidation():
    """Biot's equations in a mixed space, stepped by hand. SI units."""
    domain, w, _, held, t = taylor_hood(4)
    W, last = w.function_space, fem.Function(w.function_space)
    (u, p), (v, q), step = ufl.split(w), ufl.TestFunctions(W), 2e4
    mobility = 1e-13 * ufl.exp(0.4 * smooth_field(domain, 3, distribution=None))
    weight = 1e4 * (1 + 0.1 * sbsm.RandomVariable(domain))
    stress = 2e7 * ufl.sym(grad(u)) + (1e7 * div(u) - p) * ufl.Identity(2)
    storage = div(u - ufl.split(last)[0]) / step
    F = (inner(stress, grad(v)) + weight * v[1] + storage * q + mobility * laplace(p, q)) * dx
    drained = fem.dirichletbc(0.0, boundary_dofs(W.sub(1), side(1, 1)), W.sub(1))
    timing = {"times": step * np.arange(1, 13), "t": t, "history": {last: w}}
    return Case(w, lambda *_: F, [held(side(1, 0)), drained], [], timing)


def carried_pulse(steps=40):
    """Advection that nothing damps, by the midpoint rule."""
    domain, V, u, v, t, _ = line(30)
    speed = 1 + 0.05 * sbsm.RandomVariable(domain, UNIFORM)
    inlet = (1 + 0.2 * sbsm.RandomVariable(domain)) * ufl.sin(2 * t) ** 2
    timing = {"times": 0.04 * np.arange(steps + 1), "t": t}
    moving = [(inlet, boundary_dofs(V, side(0, 0)), V)]
    return Case(u, lambda u, rate, _: (rate + speed * u.dx(0)) * v * dx, [], moving, timing)


def shaken_rod(steps=30, scatter=0.1):
    """A process drives it. With no scatter, its response is linear in the inputs."""
    domain, V, u, v, t, _ = line(12)
    waves = [lambda t, w=w: np.sin(w * t) / w for w in (1, 2, 3.5, 5)]
    ground = sbsm.RandomProcess(domain, waves, name="ground")
    k = ufl.exp(scatter * sbsm.RandomVariable(domain, name="stiffness")) if scatter else 1

    def form(u, rate, acceleration):
        return ((acceleration + 0.2 * rate + ground) * v + k * laplace(u, v)) * dx

    timing = {"times": np.linspace(0, 3, steps + 1), "t": t}
    return Case(u, form, [clamped(V, side(0, 0))], [], timing)
