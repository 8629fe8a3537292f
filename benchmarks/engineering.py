"""Problems in SI units as engineers pose them, and problems that have no small basis.

Each function gives a problem and one scalar output. The everyday ones add their plain loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI
from tuned import Loop

import basix.ufl
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, geometry, mesh
from ufl import div, dx, grad, inner

import dolfinx_sbsm as sbsm


class Posed(NamedTuple):
    problem: sbsm.StochasticProblem
    output: Any
    loop: Loop | None = None


def _stationary(F: ufl.Form, u: fem.Function, bcs: list[Any], output: ufl.Form) -> Posed:
    return Posed(sbsm.StochasticProblem(F, u, bcs), output, Loop(F, u, bcs, output))


def _at_point(F: ufl.Form, u: fem.Function, bcs: list[Any], *x: float, part: int = 0) -> Posed:
    """The problem, with one component of u at a point for its output."""
    domain, point = u.function_space.mesh, np.pad([x], [(0, 0), (0, 3 - len(x))])
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, len(x)), point)
    cell = geometry.compute_colliding_cells(domain, near, point).array[:1]
    loop = Loop(F, u, bcs, lambda: u.eval(point, cell)[part])
    return Posed(
        sbsm.StochasticProblem(F, u, bcs), sbsm.Point(u[part] if u.ufl_shape else u, x), loop
    )


def _box(sizes: list[float], cells: list[int]) -> mesh.Mesh:
    if len(sizes) == 1:
        return mesh.create_interval(MPI.COMM_SELF, cells[0], [0, *sizes])
    create = mesh.create_rectangle if len(sizes) == 2 else mesh.create_box
    return create(MPI.COMM_SELF, [np.zeros(len(sizes)), np.array(sizes)], cells)


def _at(axis: int, *values: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[axis][:, None], values).any(axis=1)


def _facets(domain: mesh.Mesh, where: Callable | None) -> np.ndarray:
    where = where or (lambda x: np.ones(x.shape[1], dtype=bool))
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def _held(V: fem.FunctionSpace, where: Callable | None = None) -> fem.DirichletBC:
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, _facets(V.mesh, where))
    return fem.dirichletbc(np.zeros(V.value_shape), dofs, V)


def _side(domain: mesh.Mesh, where: Callable) -> ufl.Measure:
    tags = mesh.meshtags(domain, domain.topology.dim - 1, np.sort(_facets(domain, where)), 1)
    return ufl.ds(1, domain=domain, subdomain_data=tags)


def _field(domain: mesh.Mesh, length: float, modes: int, smoothness: float = 2.5) -> Any:
    Q = fem.functionspace(domain, ("Lagrange", 1))
    return sbsm.KarhunenLoeveField(Q, sbsm.covariance.Matern(length, smoothness), modes)


def _unknown(domain: mesh.Mesh, element: Any = ("Lagrange", 1)) -> tuple[Any, Any, Any]:
    V = fem.functionspace(domain, element)
    return V, fem.Function(V), ufl.TestFunction(V)


def _uniform(domain: mesh.Mesh, low: float, high: float) -> sbsm.RandomVariable:
    return sbsm.RandomVariable(domain, scipy.stats.uniform(low, high - low))


def beam(cells: tuple[int, int, int] = (20, 3, 3)) -> Posed:
    """A concrete cantilever with a lognormal modulus, quadratic elements: its tip deflection."""
    domain = _box([3.0, 0.3, 0.4], list(cells))
    V, u, v = _unknown(domain, ("Lagrange", 2, (3,)))
    E, load = 30e9 * ufl.exp(0.15 * _field(domain, 1.0, 40)), _uniform(domain, 4e4, 6e4)
    stress = E / 1.2 * (ufl.sym(grad(u)) + div(u) / 3 * ufl.Identity(3))
    F = inner(stress, grad(v)) * dx(degree=3) + load * v[2] * _side(domain, _at(2, 0.4))
    return _at_point(F, u, [_held(V, _at(0, 0))], 3, 0.15, 0.2, part=2)


def duct() -> Posed:
    """Oil driven along a duct, with a lognormal viscosity and inertia: the flow rate."""
    domain = _box([0.4, 0.1], [40, 10])
    elements = [
        basix.ufl.element("Lagrange", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))
    ]
    W, w, test = _unknown(domain, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.split(w), ufl.split(test)
    mu, drop = 1.5 * ufl.exp(0.2 * _field(domain, 0.1, 30)), _uniform(domain, 80, 120)
    F = (mu * inner(grad(u), grad(v)) + 900 * inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    F -= drop * v[0] * _side(domain, _at(0, 0))
    U = W.sub(0).collapse()[0]
    walls = fem.locate_dofs_topological((W.sub(0), U), 1, _facets(domain, _at(1, 0, 0.1)))
    bcs = [fem.dirichletbc(fem.Function(U), walls, W.sub(0))]
    return _stationary(F, w, bcs, u[0] / 0.4 * dx)


def radiator() -> Posed:
    """A panel that radiates, with a lognormal conductivity: its hottest point."""
    domain = _box([0.5, 0.5], [48, 48])
    _, T, v = _unknown(domain)
    T.x.array[:] = 350
    k, power = 0.3 * ufl.exp(0.25 * _field(domain, 0.15, 60)), _uniform(domain, 1.5e4, 2.5e4)
    x, y = ufl.SpatialCoordinate(domain)
    heat = 600 + power * ufl.exp(-((x - 0.2) ** 2 + (y - 0.3) ** 2) / 0.05**2)
    F = (k * inner(grad(T), grad(v)) + (0.85 * 5.67e-8 * T**4 - heat) * v) * dx
    return Posed(sbsm.StochasticProblem(F, T), sbsm.Maximum(T), Loop(F, T, [], T.x.array.max))


def slab(cells: int = 40) -> Posed:
    """A heated slab with a lognormal conductivity, over 101 time points: its stored heat."""
    domain = _box([0.1, 0.1], [cells, cells])
    V, T, v = _unknown(domain)
    k = 20 * ufl.exp(0.3 * _field(domain, 0.05, 30))
    old, times, bcs, heat = fem.Function(V), np.linspace(0, 200, 101), [_held(V)], 4e6 * T * dx

    def form(T: Any, rate: Any) -> ufl.Form:
        return (4e6 * rate * v + k * inner(grad(T), grad(v)) - 1e6 * v) * dx

    loop = Loop(form((T + old) / 2, (T - old) / 2), T, bcs, heat, times[1:], history={old: T})
    return Posed(sbsm.StochasticProblem(form(T, sbsm.Dt(T)), T, bcs, times), heat, loop)


def aquifer() -> Posed:
    """Seepage through a rough lognormal soil, with 200 inputs: the head in a well."""
    domain = _box([200.0, 100.0], [64, 32])
    V, h, v = _unknown(domain)
    K = 1e-5 * ufl.exp(0.5 * _field(domain, 60.0, 200, 1.5))
    river = _held(V, _at(0, 200))
    inflow = 1e-7 * v * _side(domain, _at(0, 0)) + 1e-9 * v * dx
    return _at_point(K * inner(grad(h), grad(v)) * dx - inflow, h, [river], 50.0, 50.0)


def room(hertz: float = 148, scatter: float = 0.005) -> Posed:
    """Sound in a room, between two resonances, with a random speed: the pressure."""
    domain = _box([4.0, 3.0], [48, 36])
    _, p, v = _unknown(domain)
    x, y = ufl.SpatialCoordinate(domain)
    k = 2 * np.pi * hertz / (343 * (1 + scatter * _field(domain, 1.0, 40)))
    source = ufl.exp(-((x - 1) ** 2 + (y - 0.8) ** 2) / 0.04)
    F = (inner(grad(p), grad(v)) - (k**2 * p + source) * v) * dx
    return _at_point(F, p, [], 3.2, 2.1)


def hum() -> Posed:
    """That room at a lower tone and with more scatter, so that a few samples resonate."""
    return room(107.5, 0.025)


def liner() -> Posed:
    """A pressed membrane that lands on a rough bed in part: the force that the bed takes."""
    domain = _box([3.0, 2.0], [42, 28])
    V, w, v = _unknown(domain)
    clearance, load = 0.05 * ufl.exp(0.08 * _field(domain, 0.8, 30)), _uniform(domain, 900, 1500)
    bed = 2e6 * ufl.max_value(w - clearance, 0)
    F = (5e3 * inner(grad(w), grad(v)) + (bed - load) * v) * dx(degree=2)
    return _stationary(F, w, [_held(V)], bed * dx(degree=2))


def dike() -> Posed:
    """Seepage under a dike in mixed form, whose flux is as rough as the soil: the leakage."""
    domain = _box([60.0, 20.0], [54, 18])
    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W, w, test = _unknown(domain, basix.ufl.mixed_element(elements))
    (q, h), (r, s), n = ufl.split(w), ufl.split(test), ufl.FacetNormal(domain)
    K, level = 2e-5 * ufl.exp(0.35 * _field(domain, 6.0, 90, 1.5)), _uniform(domain, 3, 5)
    F = (inner(q, r) / K - h * div(r) - s * div(q)) * dx
    F += level * inner(r, n) * _side(domain, _at(0, 0))
    Q = W.sub(0).collapse()[0]
    tight = fem.locate_dofs_topological((W.sub(0), Q), 1, _facets(domain, _at(1, 0, 20)))
    return _stationary(F, w, [fem.dirichletbc(fem.Function(Q), tight, W.sub(0))], q[0] / 60 * dx)


def _yielding(u: Any, plastic: Any, moduli: tuple[float, float, float], limit: Any) -> Any:
    """The stress in plane J2 plasticity with kinematic hardening, and the new plastic strain."""
    shear, bulk, hardening = moduli
    elastic = ufl.dev(ufl.sym(grad(u))) - plastic
    relative = 2 * shear * elastic - hardening * plastic
    size = ufl.sqrt(inner(relative, relative) + (1e-9 * shear) ** 2)
    slip = ufl.max_value(1 - limit / size, 0) * relative / (2 * shear + hardening)
    return bulk * div(u) * ufl.Identity(2) + 2 * shear * (elastic - slip), plastic + slip


def corbel() -> Posed:
    """A steel corbel that yields at its root, in a few samples right through: its sag."""
    domain = _box([0.3, 0.1], [36, 12])
    V, u, v = _unknown(domain, ("Lagrange", 2, (2,)))
    limit = 2.6e8 * ufl.exp(0.1 * _field(domain, 0.04, 40, 1.5))
    stress = _yielding(u, ufl.zero(2, 2), (8e10, 1.9e11, 6e9), limit)[0]
    load = 2.4e7 * (1 + 0.1 * sbsm.RandomVariable(domain)) * v[1] * _side(domain, _at(0, 0.3))
    F = inner(stress, grad(v)) * dx(degree=2) + load
    return _at_point(F, u, [_held(V, _at(0, 0))], 0.3, 0.05, part=1)


def tank() -> Posed:
    """A tank on soft clay is filled in 8 steps, until the clay yields widely: its settlement."""
    domain = _box([16.0, 6.0], [16, 6])
    V, u, v = _unknown(domain, ("Lagrange", 2, (2,)))
    points = basix.ufl.quadrature_element("triangle", (2, 2), degree=2)
    plastic, t = fem.Function(fem.functionspace(domain, points)), fem.Constant(domain, 0.0)
    strength = 4e4 * ufl.exp(0.25 * _field(domain, 3.0, 14, 1.5))
    stress, after = _yielding(u, plastic, (4e6, 4e7, 4e5), strength)
    base = _side(domain, lambda x: np.isclose(x[1], 6) & (abs(x[0] - 8) < 2.01))
    F = inner(stress, grad(v)) * dx(degree=2) + 1.5e5 * t * v[1] * base
    loop = Loop(
        F, u, [_held(V, _at(1, 0))], -u[1] / 4 * base, np.arange(1, 9) / 8, t, {plastic: after}
    )
    problem = sbsm.StochasticProblem(F, u, loop.bcs, loop.times, t, history=loop.history)
    return Posed(problem, loop.read, loop)


def mast(steps: int = 1000) -> Posed:
    """A steel mast in a gusty wind of 100 inputs, 20 ms a step: the largest sway of its top."""
    domain = _box([1.0, 20.0], [4, 60])
    V, u, v = _unknown(domain, ("Lagrange", 2, (2,)))
    rates, phases = np.geomspace(0.3, 30, 50), (0, np.pi / 2)
    waves = [lambda t, w=w, p=p: np.cos(w * t + p) / w**0.3 for w in rates for p in phases]
    gusts, E = sbsm.RandomProcess(domain, waves), 2.1e11 * ufl.exp(0.08 * _field(domain, 5.0, 12))
    strain = ufl.sym(grad(u + 5e-4 * sbsm.Dt(u)))
    stress = E / 1.3 * (strain + 0.43 * ufl.tr(strain) * ufl.Identity(2))
    F = (7850 * inner(sbsm.Dt(u, 2) + 0.4 * sbsm.Dt(u), v) + inner(stress, grad(v))) * dx
    F -= 800 * (1 + 0.06 * gusts) * v[0] * _side(domain, _at(0, 0))
    problem = sbsm.StochasticProblem(F, u, [_held(V, _at(1, 0))], 0.02 * np.arange(steps + 1))
    return Posed(problem, sbsm.Maximum(sbsm.Point(u[0], (0.5, 20.0)), over_time=True))


def casting(by_hand: bool = True) -> Posed:
    """A brass block on a chill of a random temperature, 200 steps: the heat that is left in it."""
    domain = _box([0.2, 0.1], [64, 32])
    V, T, v = _unknown(domain)
    before, times = fem.Function(V), 0.5 * np.arange(201)
    before.x.array[:] = 700
    rate = (T - before) / 0.5 if by_hand else sbsm.Dt(T)
    F = 3.2e6 * rate * v + 110 * ufl.exp(0.1 * _field(domain, 0.06, 20)) * inner(grad(T), grad(v))
    chill = fem.locate_dofs_geometrical(V, _at(1, 0))
    bcs = [sbsm.dirichletbc(_uniform(domain, 20, 80), chill, V)]
    own = {"times": times[1:], "history": {before: T}}
    ours = {"times": times, "initial": before, "scheme": "backward-euler"}
    return Posed(
        sbsm.StochasticProblem(F * dx, T, bcs, **(own if by_hand else ours)), 3.2e6 * T * dx
    )


def brake() -> Posed:
    """A disc through five stops, 300 steps; it radiates, and conducts less when hot: its peak."""
    domain = _box([0.06, 0.012], [60, 16])
    _, T, v = _unknown(domain)
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[0]
    k = (62 - 0.025 * T) * ufl.exp(0.08 * _field(domain, 0.03, 10))
    friction = _uniform(domain, 1.2e6, 1.8e6) * ufl.sin(np.pi * t / 12) ** 6 * (0.5 + x / 0.12)
    loss = _uniform(domain, 60, 120) * (T - 300) + 4e-8 * (T**4 - 300.0**4)
    F = (3.6e6 * sbsm.Dt(T) * v + k * inner(grad(T), grad(v))) * dx
    F += (loss - friction) * v * _side(domain, _at(1, 0.012))
    problem = sbsm.StochasticProblem(F, T, [], np.linspace(0, 60, 301), t, 300.0)
    return Posed(problem, sbsm.Maximum(sbsm.Point(T, (0.06, 0.012)), over_time=True))


def gasket() -> Posed:
    """A squeezed rubber strip whose shear stress relaxes, 150 steps: the pressure that is left."""
    domain = _box([0.01, 0.004], [24, 10])
    V, u, v = _unknown(domain, ("Lagrange", 2, (2,)))
    flowed = fem.Function(fem.functionspace(domain, ("DG", 1, (2, 2))))
    decay, shear = ufl.exp(-60 / _uniform(domain, 1500, 4000)), ufl.dev(ufl.sym(grad(u)))
    G = 1e6 * ufl.exp(0.2 * _field(domain, 0.004, 15))
    stress = 2e7 * div(u) * ufl.Identity(2) + 2 * G * shear + 3e6 * decay * (shear - flowed)
    squeeze = ufl.as_vector([0, -_uniform(domain, 3e-4, 5e-4)])
    lid = fem.locate_dofs_geometrical(V, _at(1, 0.004))
    bcs = [_held(V, _at(1, 0)), sbsm.dirichletbc(squeeze, lid, V)]
    history = {flowed: shear - decay * (shear - flowed)}
    times = 60.0 * np.arange(1, 151)
    problem = sbsm.StochasticProblem(inner(stress, grad(v)) * dx, u, bcs, times, history=history)
    return Posed(problem, -2e7 * div(u) / 4e-5 * dx)


def front() -> Posed:
    """A reaction front with a random speed and start."""
    domain = _box([1.0], [200])
    _, u, v = _unknown(domain)
    F = (sbsm.Dt(u) - _uniform(domain, 20, 80) * u * (1 - u)) * v + 5e-4 * u.dx(0) * v.dx(0)
    start = 1 / (1 + ufl.exp(150 * (ufl.SpatialCoordinate(domain)[0] - _uniform(domain, 0.1, 0.4))))
    return Posed(
        sbsm.StochasticProblem(F * dx, u, times=np.linspace(0, 1, 41), initial=start), [0.5]
    )


def source() -> Posed:
    """A narrow source at a random place."""
    domain = _box([1.0, 1.0], [40, 40])
    V, u, v = _unknown(domain)
    x, y = (x - _uniform(domain, 0.1, 0.9) for x in ufl.SpatialCoordinate(domain))
    F = 1e-3 * inner(grad(u), grad(v)) + (u - ufl.exp(-(x**2 + y**2) / 0.02**2)) * v
    return Posed(sbsm.StochasticProblem(F * dx, u, [_held(V)]), (0.5, 0.5))


def rough() -> Posed:
    """A lognormal field with a correlation length of under three cells."""
    domain = _box([1.0, 1.0], [32, 32])
    V, u, v = _unknown(domain)
    F = ufl.exp(1.5 * _field(domain, 0.08, 600, 0.5)) * inner(grad(u), grad(v)) - v
    return Posed(sbsm.StochasticProblem(F * dx, u, [_held(V)]), (0.5, 0.5))


def resonances() -> Posed:
    """Helmholtz, with a wavenumber that sweeps across dozens of resonances."""
    domain = _box([1.0, 1.0], [32, 32])
    V, u, v = _unknown(domain)
    x, y = ufl.SpatialCoordinate(domain)
    k = _uniform(domain, 15, 30) * ufl.exp(0.1 * _field(domain, 0.2, 40, 1.5))
    load = ufl.exp(-50 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))
    F = inner(grad(u), grad(v)) - (k**2 * u + load) * v
    return Posed(sbsm.StochasticProblem(F * dx, u, [_held(V)]), (0.5, 0.5))
