"""Free bodies: coupled one way, far from the origin, and of a random shape."""

from types import SimpleNamespace

from plain import COMM, laplace, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

pytestmark = pytest.mark.parallel


def filled(V, values):
    f = fem.Function(V)
    f.interpolate(values)
    return f


def uniform(domain, low, high):
    return sbsm.RandomVariable(domain, scipy.stats.uniform(low, high - low))


def rigid_motions(V):
    d = V.value_shape[0]
    shifts = [filled(V, lambda x, e=e: np.outer(e, np.ones(x.shape[1]))) for e in np.eye(d)]
    axes = np.eye(3) if d == 3 else np.eye(3)[2:]
    return shifts + [filled(V, lambda x, e=e: np.cross(e, x.T).T[:d]) for e in axes]


def pressed(sides=(2.0, 1.0), corner=0.0, degree=1, hardening=0.0):
    """A free box under a pressure p, whose stress is -p I whatever its shape."""
    d, low = len(sides), np.zeros(len(sides)) + corner
    create = mesh.create_box if d == 3 else mesh.create_rectangle
    domain = create(COMM, [low, low + sides], [4, 2, 2][:d])
    V = fem.functionspace(domain, ("Lagrange", degree, (d,)))
    u, v, p = fem.Function(V), ufl.TestFunction(V), uniform(domain, 1, 2)
    strain = ufl.sym(ufl.grad(u))
    stress = 100 * (1 + hardening * ufl.inner(strain, strain)) * strain
    load = p * ufl.dot(ufl.FacetNormal(domain), v) * ufl.ds
    F, x = ufl.inner(stress, ufl.grad(v)) * ufl.dx + load, ufl.SpatialCoordinate(domain)
    gauge = sbsm.Point(stress[0, 0], low + np.array(sides) * [0.31, 0.43, 0.37][:d])
    return SimpleNamespace(**locals(), motions=rigid_motions(V))


def assert_hydrostatic(s, problem, **options):
    solution = sbsm.Solver(problem, method="subspace", outputs=[s.gauge], **options).solve(200)
    p = solution.samples()[s.p][:, 0]
    assert solution.method == "subspace" and solution.converged
    assert np.sqrt(np.mean((solution.evaluate(s.gauge) + p) ** 2)) < 0.015 * p.std()
    full = sbsm.monte_carlo(problem, [s.gauge], samples=solution.samples(np.arange(3)), **options)
    assert full[:, 0] == pytest.approx(-p[:3], rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("modulus", "expansion"), [(1.0, 1.0), (2e11, 1e-5), (1e-9, 1e-3)])
def test_a_free_plate_that_is_heated(modulus, expansion):
    domain, Q = square(4)
    W = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    d, T, z, q = fem.Function(W), fem.Function(Q), ufl.TestFunction(W), ufl.TestFunction(Q)
    ambient, (E, alpha) = uniform(domain, 1, 2), fem.Constant(domain, (modulus, expansion))
    stress = E * (ufl.sym(ufl.grad(d)) - alpha * T * ufl.Identity(2))
    F = [ufl.inner(stress, ufl.grad(z)) * ufl.dx, (laplace(T, q) + (T - ambient) * q) * ufl.dx]
    problem = sbsm.StochasticProblem(F, [d, T], nullspace=[[n, None] for n in rigid_motions(W)])
    solution = sbsm.Solver(problem, method="subspace").solve(200)
    exact = expansion * solution.samples()[ambient] * [0.5, -0.25]
    assert solution.method == "subspace" and solution.converged
    assert solution.sub(0).at((1, 0.25)) == pytest.approx(exact, rel=2e-3)


def test_a_null_space_that_the_transpose_lacks_is_refused():
    domain, V = square(4)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (uniform(domain, 1, 2) * laplace(u, v) + u.dx(0) * v) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, nullspace=[filled(V, lambda x: 1 + 0 * x[0])])
    with pytest.raises(ValueError, match="not in that of its transpose"):
        sbsm.monte_carlo(problem, [(0.5, 0.5)], 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sides", "corner", "degree"),
    [
        ((10.3, 5.1), (5.4e5, 5.4e6), 1),
        ((0.31, 0.13), (5.4e5, 5.4e6), 2),
        ((10.3, 1.1, 0.7), (5.4e5, 5.4e6, 431.0), 1),
    ],
)
def test_rotations_about_a_far_origin(sides, corner, degree):
    s = pressed(sides, corner, degree)
    assert_hydrostatic(s, sbsm.StochasticProblem(s.F, s.u, nullspace=s.motions))


def test_wrong_vectors_are_refused_far_from_the_origin_too():
    s = pressed((10.0, 5.0), (5.4e5, 5.4e6))
    stretch = filled(s.V, lambda x: [x[0], 0 * x[0]])
    problem = sbsm.StochasticProblem(s.F, s.u, nullspace=[*s.motions, stretch])
    with pytest.raises(ValueError, match="Vector 3 of nullspace is not in the null space"):
        sbsm.monte_carlo(problem, [s.gauge], 2)
    with pytest.raises(ValueError, match="linearly dependent"):
        sbsm.StochasticProblem(s.F, s.u, nullspace=[*s.motions, s.motions[2]])
    stretch.x.array[:] = np.nan
    with pytest.raises(ValueError, match="Vector 0 of nullspace holds NaN"):
        sbsm.StochasticProblem(s.F, s.u, nullspace=[stretch])


def reshaped(s):
    """A stretch, and a shear that is not zero on average."""
    a, b = uniform(s.domain, -0.1, 0.1), uniform(s.domain, 0, 0.2)
    w = ufl.as_vector([a * s.x[0] + b * s.x[1], b * s.x[0] ** 2 / 4, a * s.x[1]][: s.d])
    return a, b, w


@pytest.mark.long
@pytest.mark.parametrize(
    ("body", "options"),
    [
        ({}, None),
        ({"degree": 2}, {"ksp_type": "cg", "pc_type": "jacobi"}),
        ({"hardening": 500.0}, None),
        ({"sides": (2.0, 1.0, 1.0)}, None),
    ],
    ids=["plate", "iterative", "nonlinear", "solid"],
)
def test_a_free_body_of_random_shape(body, options):
    s = pressed(**body)
    problem = sbsm.StochasticProblem(s.F, s.u, nullspace=s.motions, deformation=reshaped(s)[2])
    assert_hydrostatic(s, problem, petsc_options=options)


@pytest.mark.long
def test_a_sheared_body_is_orthogonal_to_the_given_motions():
    """u = -p y / E + c (-y_1, y_0) about the centre, where y is the moved point."""
    s = pressed()
    b = uniform(s.domain, 0, 0.4)
    w = ufl.as_vector([b * s.x[1], 0])
    problem = sbsm.StochasticProblem(s.F, s.u, nullspace=s.motions, deformation=w)
    (found,) = sbsm.monte_carlo(problem, [(2.0, 1.0)], samples={s.p: [1.5], b: [0.3]})
    y, turn = np.array([1 + 0.3 * 0.5, 0.5]), -0.3 * 1**2 / (2**2 + 1**2)
    assert found == pytest.approx(-0.015 * (y - turn * np.array([-y[1], y[0]])), rel=1e-9)


@pytest.mark.long
def test_what_is_refused_of_a_random_shape():
    s = pressed()
    b = uniform(s.domain, 0.1, 0.2)
    w = ufl.as_vector([0, b * s.x[0]])
    stiffness = ufl.inner(s.stress, ufl.grad(s.v)) * ufl.dx
    # Opposite forces, which have a moment only once the body is sheared.
    pulled = stiffness - s.p * (s.x[0] - 1) * s.v[0] * ufl.dx
    problem = sbsm.StochasticProblem(pulled, s.u, nullspace=s.motions, deformation=w)
    with pytest.raises(ValueError, match=r"not compatible .* in 32 of the first 32 samples"):
        sbsm.Solver(problem).solve(200)
    sprung = s.F + ufl.inner(s.u, s.v) * ufl.dx
    problem = sbsm.StochasticProblem(sprung, s.u, nullspace=s.motions, deformation=w)
    with pytest.raises(ValueError, match=r"Vector 0 of nullspace .* under the deformation"):
        sbsm.Solver(problem).solve(200)


@pytest.mark.long
def test_a_nonlinear_form_must_ignore_the_null_space():
    """Each iterate is pinned at a corner, where the sink is off. The zero-mean u turns it on."""
    domain = mesh.create_unit_interval(COMM, 16)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, z = fem.Function(V), ufl.TestFunction(V), uniform(domain, -1, 1)
    source = z * np.pi**2 * ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0])
    F = (laplace(u, v) + (ufl.max_value(u - 0.5, 0) - source) * v) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, nullspace=[filled(V, lambda x: 1 + 0 * x[0])])
    assert sbsm.monte_carlo(problem, [0.0], samples={z: [0.1]}) == pytest.approx(0.1, rel=1e-2)
    for sign in (1, -1):
        with pytest.raises(ValueError, match="null space"):
            sbsm.monte_carlo(problem, [0.0], samples={z: [0.0, 0.0, 0.9 * sign]})
