"""Problems that several tests share. Each function gives a `plain.Case`."""

from plain import COMM, Case, boundary_dofs, clamped, facets, laplace, side, square

import basix.ufl
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import covariance

UNIFORM = scipy.stats.uniform(-1, 2)


def smooth_field(domain, modes=8, length=0.5, distribution=UNIFORM):
    Q = fem.functionspace(domain, ("Lagrange", 1))
    kernel = covariance.Matern(length, 2.5)
    return sbsm.KarhunenLoeveField(Q, kernel, modes, distribution=distribution)


def unknown(V):
    return fem.Function(V), ufl.TestFunction(V)


def elliptic(amplitude=0.3, modes=100, n=12, distribution=None):
    """The paper's first problem."""
    _, V = square(n)
    kernel = covariance.Exponential(1.0, separable=True)
    distribution = distribution or scipy.stats.uniform(-0.5, 1)
    g = sbsm.KarhunenLoeveField(V, kernel, modes, distribution=distribution)
    u, v = unknown(V)
    return Case(
        u,
        lambda u, *_: ((50 + amplitude * g) * laplace(u, v) + 8 * u * v - 150 * v) * dx,
        [clamped(V)],
    )


def darcy(n=24, modes=300):
    _, V = square(n)
    g = sbsm.KarhunenLoeveField(V, covariance.Matern(0.3, 1.5), modes)
    u, v = unknown(V)
    return Case(u, lambda u, *_: (ufl.exp(g) * laplace(u, v) - v) * dx, [clamped(V)])


def high_contrast():
    _, V = square(14)
    g = sbsm.KarhunenLoeveField(V, covariance.Matern(0.5, 2.5), 15)
    u, v = unknown(V)
    return Case(u, lambda u, *_: (ufl.exp(2 * g) * laplace(u, v) - v) * dx, [clamped(V)])


def darcy_with_random_head():
    domain, V = square(12)
    g, head = smooth_field(domain, 12, distribution=None), sbsm.RandomVariable(domain)
    u, v = unknown(V)
    y = ufl.SpatialCoordinate(domain)[1]
    inlet = (1 + 0.3 * head * ufl.sin(3 * y), boundary_dofs(V, side(0, 0)), V)
    return Case(u, lambda u, *_: ufl.exp(g) * laplace(u, v) * dx, [clamped(V, side(0, 1))], [inlet])


def robin():
    """Tagged measures, a Dirichlet value that is not zero, and products of inputs."""
    domain, V = square(8, degree=2, cell_type=mesh.CellType.quadrilateral)
    g, h = smooth_field(domain), sbsm.RandomVariable(domain, scipy.stats.gamma(8, scale=0.25))
    flux = sbsm.RandomField(V, [lambda x: x[0], lambda x: np.cos(4 * x[0])])
    right, top = facets(domain, side(0, 1)), facets(domain, side(1, 1))
    marked, order = np.unique(np.concatenate([right, top]), return_index=True)
    tags = mesh.meshtags(
        domain, 1, marked, np.repeat([1, 2], [len(right), len(top)])[order].astype(np.int32)
    )
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    ds = ufl.Measure("ds", domain, subdomain_data=tags)
    part = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, left, 7))
    u, v = unknown(V)

    def form(u, *_):
        bulk = (2 + 0.5 * g) * laplace(u, v) * dx + h * g * flux * v * part(7)
        return bulk + h * (u - 3) * v * ds(1) - flux * v * ds(2)

    return Case(u, form, [fem.dirichletbc(1.5, boundary_dofs(V, side(0, 0)), V)])


def cubic():
    domain, V = square()
    g, load = smooth_field(domain), sbsm.RandomVariable(domain, UNIFORM)
    u, v = unknown(V)
    return Case(
        u,
        lambda u, *_: ((1 + 0.4 * g) * laplace(u, v) + 10 * u**3 * v - (30 + 15 * load) * v) * dx,
        [clamped(V)],
    )


def nonlinear_diffusion(n=12):
    domain, V = square(n)
    g = smooth_field(domain)
    u, v = unknown(V)
    return Case(
        u,
        lambda u, *_: (ufl.exp(0.3 * g) / (1 + u**2) * laplace(u, v) - (8 + 2 * g) * v) * dx,
        [clamped(V)],
    )


def advection():
    domain, V = square(16)
    a, b = smooth_field(domain), smooth_field(domain)
    u, v = unknown(V)
    velocity = ufl.as_vector([1 + 0.5 * a, 0.5 * b])
    return Case(
        u,
        lambda u, *_: (0.03 * laplace(u, v) + inner(velocity, grad(u)) * v - v) * dx,
        [clamped(V)],
    )


def interior_penalty():
    domain = square(8)[0]
    V = fem.functionspace(domain, ("DG", 1))
    k = ufl.exp(0.5 * smooth_field(domain))
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    u, v = unknown(V)

    def form(u, *_):
        jumps = ufl.jump(u, n), ufl.jump(v, n)
        inside = 10 * ufl.avg(k / h) * inner(*jumps)
        inside -= inner(ufl.avg(k * grad(u)), jumps[1]) + inner(jumps[0], ufl.avg(k * grad(v)))
        outside = k * (20 / h * u * v - inner(grad(u), n) * v - inner(grad(v), n) * u)
        return (k * laplace(u, v) - v) * dx + inside * ufl.dS + outside * ufl.ds

    return Case(u, form)


def elasticity():
    domain = mesh.create_box(COMM, [[0, 0, 0], [2, 1, 1]], [5, 3, 3], mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    E = 2e11 * ufl.exp(0.2 * smooth_field(domain, 6, 1.0, None))
    nu = sbsm.RandomVariable(domain, scipy.stats.uniform(0.2, 0.2))
    mu, lame = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    u, v = unknown(V)

    def form(u, *_):
        stress = 2 * mu * ufl.sym(grad(u)) + lame * ufl.div(u) * ufl.Identity(3)
        return (inner(stress, grad(v)) + 8e4 * v[2]) * dx(degree=3)

    return Case(u, form, [clamped(V, side(0, 0))])


def neo_hookean():
    domain = mesh.create_unit_cube(COMM, 3, 3, 3)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    mu, pull = 1 + 0.3 * smooth_field(domain, 5), sbsm.RandomVariable(domain, UNIFORM)
    u, v = unknown(V)

    def form(u, *_):
        F = ufl.Identity(3) + grad(u)
        volume = ufl.ln(ufl.det(F))
        energy = mu / 2 * (inner(F, F) - 3) - mu * volume + 2 * volume**2
        return ufl.derivative(energy * dx(degree=2), u, v)

    grip = (ufl.as_vector([0.3 + 0.1 * pull, 0.05 * pull**2, 0]), boundary_dofs(V, side(0, 1)), V)
    return Case(u, form, [clamped(V, side(0, 0))], [grip])


def channel(viscosity, inflow, inertia):
    domain = square(6)[0]
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(
        domain, basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    )
    pair = (W.sub(0), W.sub(0).collapse()[0])
    walls = boundary_dofs(pair, lambda x: side(1, 0)(x) | side(1, 1)(x))
    nu, y = viscosity(domain), ufl.SpatialCoordinate(domain)[1]
    inlet = (
        ufl.as_vector([4 * y * (1 - y) * inflow(domain), 0]),
        boundary_dofs(pair, side(0, 0)),
        W.sub(0),
    )
    v, q = ufl.TestFunctions(W)

    def form(w, *_):
        u, p = ufl.split(w)
        return (
            nu * laplace(u, v) + inertia * inner(grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)
        ) * dx

    return Case(
        fem.Function(W), form, [fem.dirichletbc(fem.Function(pair[1]), walls, W.sub(0))], [inlet]
    )


def stokes():
    """The pressure is a million times the velocity."""
    return channel(
        lambda domain: 1e6 * ufl.exp(0.5 * smooth_field(domain, distribution=None)), lambda _: 1, 0
    )


def navier_stokes():
    return channel(lambda _: 0.02, lambda domain: 1 + 0.3 * smooth_field(domain), 1)


def mixed_darcy():
    domain = square(8)[0]
    elements = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    k = ufl.exp(0.5 * smooth_field(domain))
    tau, q = ufl.TestFunctions(W)

    def form(w, *_):
        flux, p = ufl.split(w)
        return (inner(flux, tau) / k - p * ufl.div(tau) - q * ufl.div(flux) + q) * dx

    return Case(fem.Function(W), form)


def helmholtz():
    domain, V = square(12)
    g = smooth_field(domain)
    u, v = unknown(V)
    x = ufl.SpatialCoordinate(domain)
    return Case(
        u, lambda u, *_: (laplace(u, v) - (65 + 6 * g) * u * v - x[0] * v) * dx, [clamped(V)]
    )


def heat(scheme="midpoint"):
    """Uneven steps, with randomness in every place that can hold it."""
    domain, V = square(6)
    g, capacity = (
        smooth_field(domain, 5),
        sbsm.RandomVariable(domain, scipy.stats.uniform(0.8, 0.4)),
    )
    wall = sbsm.RandomProcess(domain, [np.sin, lambda t: t * t], UNIFORM)
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    u, v = unknown(V)

    def form(u, rate, _):
        return (
            capacity * rate * v
            + (0.3 + 0.1 * g + 0.05 * wall) * laplace(u, v)
            - ufl.cos(3 * t) * x[0] * v
        ) * dx

    timing = {
        "times": np.linspace(0, 1, 9) ** 1.5,
        "t": t,
        "initial": x[0] * (1 + 0.1 * g),
        "scheme": scheme,
    }
    return Case(u, form, [], [(t * x[1] + 0.1 * wall, boundary_dofs(V, side(0, 0)), V)], timing)


def lognormal_heat():
    domain, V = square(6)
    g = smooth_field(domain, 5, distribution=None)
    u, v = unknown(V)
    timing = {
        "times": np.linspace(0, 0.2, 9),
        "initial": 0.1 * ufl.exp(g),
        "scheme": "backward-euler",
    }
    return Case(
        u,
        lambda u, rate, _: (rate * v + ufl.exp(0.5 * g) * laplace(u, v) - ufl.exp(u) * v) * dx,
        [clamped(V)],
        [],
        timing,
    )


def wave(scheme="newmark"):
    """The speed is random, within 5%."""
    domain, V = square(6)
    speed = 1 + 0.05 * sbsm.RandomVariable(domain, UNIFORM)
    kick = sbsm.RandomVariable(domain)
    x = ufl.SpatialCoordinate(domain)
    bump = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    u, v = unknown(V)
    timing = {
        "times": np.linspace(0, 1, 26),
        "initial": bump,
        "initial_rate": 0.2 * kick * bump * x[0],
        "scheme": scheme,
    }
    return Case(
        u,
        lambda u, rate, acceleration: (
            ((acceleration + 0.1 * rate) * v + speed**2 * laplace(u, v)) * dx
        ),
        [clamped(V)],
        [],
        timing,
    )


def burgers(cells=50, steps=20, modes=100, gamma=0.0):
    domain = mesh.create_interval(COMM, cells, [0, 2])
    V = fem.functionspace(domain, ("Lagrange", 1))
    W = sbsm.BrownianMotion(domain, 1.0, modes)
    x = ufl.SpatialCoordinate(domain)[0]
    u, v = unknown(V)
    timing = {
        "times": np.linspace(0, 1, steps + 1),
        "initial": 0.2 * ufl.exp(-(((x - 1) / 0.3) ** 2)),
    }
    return Case(
        u,
        lambda u, rate, _: ((rate + u * u.dx(0) - 0.2 * W) * v + gamma * laplace(u, v)) * dx,
        [],
        [],
        timing,
    )
