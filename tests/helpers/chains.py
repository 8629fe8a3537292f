"""Problems of several solves, each with the plain DOLFINx loop that it stands for."""

from plain import COMM, NEWTON

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from ufl import div, dot, dx, grad, inner

import dolfinx_sbsm as sbsm
from benchmarks.scripts import Script, dofs, held, hooke, lognormal, rectangle, space
from dolfinx_sbsm import Dt, Repeat, Stage, StochasticProblem


def solver(F, u, bcs=()):
    options = NEWTON | {"snes_atol": 0.0, "snes_error_if_not_converged": False, "snes_max_it": 8}
    problem = NonlinearProblem(F, u, bcs=[*bcs], petsc_options=options, petsc_options_prefix="c_")
    return problem.solve


def following(value, where, V):
    """A plain condition, and what brings it up to date."""
    g, compiled = fem.Function(V), fem.Expression(value, V.element.interpolation_points, COMM)
    return fem.dirichletbc(g, where), lambda: g.interpolate(compiled)


def pair(V, name):
    return fem.Function(V, name=name), ufl.TestFunction(V)


def clear(*functions):
    for f in functions:
        f.x.array[:] = 0


def errors(script, solution, count=12):
    """Each unknown's error over its fluctuation, and each output's, by the plain loop."""
    samples, forms = solution.samples(slice(count)), [fem.form(J) for J in script.outputs]
    times, fields, values = [None] if solution.times is None else solution.times, [], []
    for n in range(count):
        for _ in script.plain(samples, n):
            fields.append([f.x.array.copy() for f in script.unknowns])
            values.append([COMM.allreduce(fem.assemble_scalar(J)) for J in forms])
    found = []
    for i, own in enumerate(zip(*fields, strict=True)):
        truth = np.reshape(own, (count, len(times), -1))
        part = solution.sub(i) if isinstance(solution.mean(), list) else solution
        ours = [[part.realization(n, t).x.array for t in times] for n in range(count)]
        squares = [np.sum((x - truth) ** 2) for x in (np.array(ours), truth.mean(axis=0))]
        found.append(np.sqrt(np.divide(*COMM.allreduce(np.array(squares)))))
    when = None if solution.times is None else "all"
    for J, truth in zip(script.outputs, np.reshape(values, (count, len(times), -1)).T, strict=True):
        ours = solution.evaluate(J, when).reshape(-1, len(times))
        spread = np.maximum(ours.std(axis=0), ours.std(axis=0).max() / 10)
        found.append(np.max(np.sqrt(np.mean((ours[:count] - truth.T) ** 2, axis=0)) / spread))
    return np.array(found)


def thermal_cycle(scheme="midpoint"):
    """A record heats a strip. Its stress has no Dt, and changes the next step's conductivity."""
    domain, times = rectangle(0.1, 0.05, 6, 3), np.append(0, np.geomspace(20, 600, 9))
    Q, V = space(domain), space(domain, vector=True)
    (T, q), (u, v), last = pair(Q, "T"), pair(V, "u"), fem.Function(Q)
    record = [0, 100, 250, 600], [20, 300, 150, 400]
    k, start = 40 * lognormal(domain, 0.05, 4, 0.2), 60 + 10 * sbsm.RandomVariable(domain)
    gas, now, step = sbsm.TimeSeries(domain, *record), *(fem.Constant(domain, 1.0) for _ in "12")

    def heat(T, rate, gas):
        flux = k * (1 + 100 * div(u)) * grad(T)
        return (3.6e6 * rate * q + dot(flux, grad(q))) * dx(degree=2) + 500 * (T - gas) * q * ufl.ds

    stress = hooke(ufl.sym(grad(u)) - 12e-6 * (T - 20) * ufl.Identity(2), 2e11)
    F, bcs, share = inner(stress, grad(v)) * dx, [held(V, 0, 0.0)], 0.5 + (scheme != "midpoint") / 2
    first = solver(heat(share * T + (1 - share) * last, (T - last) / step, now), T)
    second, initial = solver(F, u, bcs), fem.Expression(start, Q.element.interpolation_points, COMM)

    def loop():
        T.interpolate(initial)
        second()
        yield
        clear(u)  # the loop's first step reads what u held
        for before, step.value in zip(times, np.diff(times), strict=False):
            last.x.array[:], now.value = T.x.array, np.interp(before + share * step.value, *record)
            first()
            second()
            yield
        clear(T, u)

    stages = [Stage(heat(T, Dt(T), gas), T), Stage(F, u, bcs)]
    problem = StochasticProblem(stages, times=times, initial={T: start}, scheme=scheme)
    return Script(problem, [T, u], [stress[1, 1] * dx], loop)


def released_weight():
    """A string sags under a random weight, which is cut off. Its ends are at a random height."""
    domain, step = rectangle(1.0, 0.1, 12, 1), 0.05
    V = space(domain)
    (sag, v), u, (last, speed, push) = (
        pair(V, "sag"),
        fem.Function(V),
        [fem.Function(V) for _ in "123"],
    )
    tension, weight, height = (
        lognormal(domain, 0.5, 3, 0.1),
        *(sbsm.RandomVariable(domain) for _ in "12"),
    )
    wind, ends = sbsm.RandomProcess(domain, [np.cos, lambda t: np.sin(3 * t)]), dofs(V, 0, 0.0, 1.0)

    def form(u, load):
        return (tension * dot(grad(u), grad(v)) - load * v) * dx(degree=2)

    new = 4 * (u - last - step * speed) / step**2 - push
    plain, update = following(0.1 * height, ends, V)
    solves = (
        solver(form(sag, 3 + weight), sag, [plain]),
        solver(push * v * dx + form(u, wind), push, [held(V, 0, 0.0, 1.0)]),
        solver(new * v * dx + form(u, wind), u, [plain]),
    )
    times = step * np.arange(16)

    def loop():
        update()
        solves[0]()
        u.x.array[:], speed.x.array[:], xi = sag.x.array, 0, script.xi[wind]
        solves[1]()
        yield
        for time in times[1:]:
            wind.assign(xi, time)
            last.x.array[:], old = u.x.array, push.x.array.copy()
            solves[2]()
            push.x.array[:] = 4 * (u.x.array - last.x.array - step * speed.x.array) / step**2 - old
            speed.x.array[:] += step / 2 * (old + push.x.array)
            yield

    bcs = [sbsm.dirichletbc(0.1 * height, ends, V)]
    stages = [Stage(form(sag, 3 + weight), sag, bcs, once=True)]
    stages.append(Stage(Dt(u, 2) * v * dx + form(u, wind), u, bcs))
    problem = StochasticProblem(stages, times=times, initial={u: sag})
    script = Script(problem, [sag, u], [u * u * dx], loop)
    return script


def steady_then_quenched():
    """One Function holds a steady state, and then cools from it under another wall temperature."""
    domain, step = rectangle(0.1, 0.05, 8, 2), 30.0
    V = space(domain)
    (T, v), last, wall = pair(V, "T"), fem.Function(V), dofs(V, 0, 0.0)
    k, hot = 40 * lognormal(domain, 0.05, 4, 0.2), 500 + 40 * sbsm.RandomVariable(domain)
    F, cold = (k * dot(grad(T), grad(v)) - 2e6 * v) * dx(degree=2), [held(V, 0, 0.0, at=20.0)]
    plain, update = following(hot, wall, V)
    steady, advance = solver(F, T, [plain]), solver(3.6e6 * (T - last) / step * v * dx + F, T, cold)

    def loop():
        update()
        steady()
        yield
        for _ in range(8):
            last.x.array[:] = T.x.array
            advance()
            yield
        clear(T)

    stages = [Stage(F, T, [sbsm.dirichletbc(hot, wall, V)], once=True)]
    stages.append(Stage(3.6e6 * Dt(T) * v * dx + F, T, cold))
    problem = StochasticProblem(stages, times=step * np.arange(9), scheme="backward-euler")
    return Script(problem, [T], [T * dx], loop)


def joule_heating():
    """A current heats a conductor, whose resistance rises. The two solves are repeated."""
    domain = rectangle(0.02, 0.01, 8, 4)
    V = space(domain)
    (phi, q), (T, v) = pair(V, "phi"), pair(V, "T")
    sigma, measure = 1e6 * lognormal(domain, 0.01, 5, 0.2) / (1 + 4e-3 * T), dx(degree=2)
    current = sigma * dot(grad(phi), grad(q)) * measure
    heat = (20 * dot(grad(T), grad(v)) - sigma * dot(grad(phi), grad(phi)) * v) * measure
    poles, cooled = [held(V, 0, 0.0), held(V, 0, 0.02, at=0.15)], [held(V, 1, 0.0)]
    solves = solver(current, phi, poles), solver(heat, T, cooled)

    def loop():
        for solve in solves * 25:
            solve()
        yield
        clear(phi, T)

    problem = StochasticProblem(
        [Repeat([Stage(current, phi, poles), Stage(heat, T, cooled)], 1e-10)]
    )
    return Script(problem, [phi, T], [T * dx], loop)


def consolidation():
    """Clay settles under a load. The flow holds Dt of the displacement, in a Repeat with it."""
    domain, step = rectangle(2.0, 4.0, 2, 5), 2e4
    Q, V = space(domain), space(domain, 2, vector=True)
    (p, q), (u, v), p_n, u_n = pair(Q, "p"), pair(V, "u"), fem.Function(Q), fem.Function(V)
    k, load = 1e-12 * lognormal(domain, 2.0, 4, 0.3), 1e5 + 1e4 * sbsm.RandomVariable(domain)

    def flow(rate, swelling):
        return ((3e-7 * rate + swelling) * q + k * dot(grad(p), grad(q))) * dx(degree=2)

    F = (inner(hooke(ufl.sym(grad(u)), 1e7), grad(v)) - p * div(v) + load / 4 * v[1]) * dx
    drained, fixed = [held(Q, 1, 4.0)], [held(V, 1, 0.0)]
    solves = solver(flow((p - p_n) / step, div(u - u_n) / step), p, drained), solver(F, u, fixed)

    def loop():
        clear(p, u)
        yield
        for _ in range(6):
            p_n.x.array[:], u_n.x.array[:] = p.x.array, u.x.array
            for solve in solves * 22:
                solve()
            yield
        clear(p, u)

    both = Repeat([Stage(flow(Dt(p), Dt(div(u))), p, drained), Stage(F, u, fixed)], 1e-10)
    timing = {"times": step * np.arange(7), "scheme": "backward-euler", "initial": {u: (0, 0)}}
    return Script(StochasticProblem([both], **timing), [p, u], [u[1] * dx], loop)


def random_start():
    """A loop by hand, of one form, whose last step starts from a random bump."""
    domain, step = rectangle(1.0, 0.1, 10, 1), 0.02
    V, x = space(domain), ufl.SpatialCoordinate(domain)[0]
    (u, v), last, shift = pair(V, "u"), fem.Function(V), sbsm.RandomVariable(domain)
    bump, k = ufl.exp(-(((x - 0.5 - 0.05 * shift) / 0.2) ** 2)), lognormal(domain, 0.5, 3, 0.2)
    F = ((u - last) / step * v + 0.1 * k * dot(grad(u), grad(v))) * dx(degree=2)
    solve, start = solver(F, u), fem.Expression(bump, V.element.interpolation_points)

    def loop():
        last.interpolate(start)
        for _ in range(8):
            solve()
            last.x.array[:] = u.x.array
            yield

    timing = {"times": step * np.arange(1, 9), "history": {last: u}, "initial": {last: bump}}
    return Script(StochasticProblem(F, u, **timing), [u], [u * u * dx], loop)
