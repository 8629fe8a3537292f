"""KL fields: unresolved lengths, observations, other people's kernels, and inputs read too soon."""

import math

from plain import COMM, clamped, integral, laplace, largest, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from scipy.spatial.distance import cdist

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import covariance
from dolfinx_sbsm._inputs import nystrom
from dolfinx_sbsm._inputs.frozen import warn_of_frozen_inputs

POINTS, VALUES = np.array([[0.25, 0.25], [0.8, 0.4], [0.5, 1.0]]), np.array([1.5, -0.5, 0.7])
SMOOTH = covariance.Matern(0.5, 2.5)


def variance_of(g):
    return sum(mu * g.mode(k).x.array ** 2 for k, mu in enumerate(g.eigenvalues))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kernel", "count", "message"),
    [
        (covariance.Exponential(1e-3), 5, "shorter than the cells"),
        (covariance.SquaredExponential([1, 1e-2]), 5, "shorter than the cells"),
        (lambda x, y: np.exp(-1e3 * cdist(x, y)), 81, "shorter than the cells"),
        (covariance.Exponential(1e-3, separable=True), 500, "less between the dofs"),
    ],
)
def test_a_length_that_the_mesh_cannot_hold_is_told(kernel, count, message):
    with pytest.warns(sbsm.AccuracyWarning, match=message):
        sbsm.KarhunenLoeveField(square(8)[1], kernel, count)


def test_a_length_that_the_landmarks_cannot_hold_is_told(monkeypatch):
    monkeypatch.setattr(nystrom, "_LANDMARKS", 300)
    Q = fem.functionspace(mesh.create_unit_interval(COMM, 3000), ("Lagrange", 1))
    with pytest.warns(sbsm.AccuracyWarning, match="landmarks"):
        sbsm.KarhunenLoeveField(Q, covariance.SquaredExponential(1e-3), 10)
    g = sbsm.KarhunenLoeveField(Q, covariance.SquaredExponential(3e-3), 10)
    assert g.eigenvalues == pytest.approx(np.sqrt(2 * np.pi) * 3e-3, rel=0.02)


@pytest.mark.parametrize("kernel", [covariance.Exponential, covariance.SquaredExponential])
def test_modes_are_the_same_at_any_scale_and_on_a_refined_mesh(kernel):
    options = {"separable": True} if kernel is covariance.Exponential else {}
    expected = sbsm.KarhunenLoeveField(square(8)[1], kernel([0.5, 1], **options), 4).eigenvalues
    for width, offset in [(1e-9, 0), (1e4, 5e6)]:
        coarse = square(4)[0]
        coarse.geometry.x[:, :2] = offset + width * coarse.geometry.x[:, :2]
        coarse.topology.create_entities(1)
        Q = fem.functionspace(mesh.uniform_refine(coarse), ("Lagrange", 1))
        g = sbsm.KarhunenLoeveField(Q, kernel([0.5 * width, width], **options), 4)
        assert g.eigenvalues / width**2 == pytest.approx(expected, rel=1e-7)


def test_data_is_projected_on_the_modes():
    g = sbsm.KarhunenLoeveField(square(8)[1], SMOOTH, 4, observations=(POINTS, VALUES))
    g.assign([1, -2, 0.5, 3])
    xi = [integral((g - g.mean()) * g.mode(k) * ufl.dx) for k in range(4)] / np.sqrt(g.eigenvalues)
    assert xi == pytest.approx([1, -2, 0.5, 3])
    with pytest.raises(IndexError, match="from 0 to 3"):
        g.mode(4)


@pytest.mark.parallel
@pytest.mark.parametrize("noise", [0.0, 0.3, [0.0, 0.1, 2.0]])
@pytest.mark.parametrize("kernel", [SMOOTH, covariance.Exponential(2.0, separable=True)])
def test_a_conditioned_field_has_the_mean_and_variance_of_kriging(kernel, noise):
    Q = square(12)[1]
    g = sbsm.KarhunenLoeveField(Q, kernel, 165, observations=(POINTS, VALUES), noise=noise)
    cross = kernel(Q.tabulate_dof_coordinates()[:, :2], POINTS)
    weights = cross @ np.linalg.inv(kernel(POINTS, POINTS) + np.square(noise) * np.eye(3))
    g.assign(np.zeros(165))
    assert largest(g.x.array - weights @ VALUES) < 1e-10
    assert variance_of(g) == pytest.approx(1 - np.sum(weights * cross, axis=1), rel=0.02, abs=1e-9)


def test_many_exact_observations_of_a_smooth_field():
    Q = fem.functionspace(mesh.create_unit_interval(COMM, 50), ("Lagrange", 1))
    x, kernel = np.linspace(0, 0.5, 40).repeat(2), covariance.SquaredExponential(0.2)
    g = sbsm.KarhunenLoeveField(Q, kernel, variance_fraction=0.99, observations=(x, np.sin(5 * x)))
    x = Q.tabulate_dof_coordinates()[:, 0]
    assert g.mean().x.array[x < 0.5] == pytest.approx(np.sin(5 * x[x < 0.5]), abs=1e-5)
    assert variance_of(g)[x < 0.5].max() < 1e-9 < 0.1 < variance_of(g).max()


@pytest.mark.parallel
def test_bad_observations_are_refused():
    Q, twice = square(4)[1], [[0.5, 0.5]] * 2
    for options, message in [
        ({"observations": ([[0.5, 1.1]], [1])}, r"observation.*\(0.5, 1.1\) is outside the mesh"),
        ({"observations": (twice, [1, 2])}, "Two exact observations at the same point"),
        ({"observations": ([[0.5, 0.5], [0.5, 0.5 + 1e-8]], [1, 2])}, "so short a distance"),
        ({"observations": (POINTS, [1, 2])}, "3 points and 2 values"),
        ({"observations": (POINTS, np.ma.masked_less(VALUES, 0))}, "Observation 1 is masked"),
        ({"observations": (POINTS, VALUES), "noise": -1}, "standard deviation"),
        ({"observations": (POINTS, VALUES), "distribution": scipy.stats.norm(0, 2)}, "Gaussian"),
        ({"noise": 0.1}, "error of observations"),
    ]:
        with pytest.raises(ValueError, match=message):
            sbsm.KarhunenLoeveField(Q, SMOOTH, 3, **options)
    g = sbsm.KarhunenLoeveField(Q, SMOOTH, 3, observations=(twice, [1, 2]), noise=1.0)
    assert largest(g.mean().x.array) == pytest.approx(1)


def test_a_gstools_model_is_a_kernel():
    gs, Q = pytest.importorskip("gstools"), square(8)[1]
    turned = gs.Exponential(dim=2, var=4, len_scale=[0.5, 1], angles=np.pi / 2)
    for model, own in [(turned, [1, 0.5]), (gs.Exponential(dim=3, var=4, len_scale=0.5), 0.5)]:
        g, same = (sbsm.KarhunenLoeveField(Q, c, 6) for c in (model, covariance.Exponential(own)))
        assert variance_of(g) == pytest.approx(4 * variance_of(same))
    with pytest.raises(ValueError, match="dim=2"):
        sbsm.KarhunenLoeveField(Q, gs.Gaussian(dim=1), 3)
    with pytest.warns(sbsm.AccuracyWarning, match="nugget"):
        sbsm.KarhunenLoeveField(Q, gs.Gaussian(dim=2, nugget=0.1), 3)


def interpolated(g, kappa):
    points = kappa.function_space.element.interpolation_points
    kappa.interpolate(fem.Expression(ufl.exp(g), points))
    return kappa


def copied(g, kappa):
    kappa.x.array[:] = np.exp(g.x.array)
    return kappa


READINGS = {
    "float": lambda k, g, kappa: math.exp(k),
    "float of an expression": lambda k, g, kappa: float(1 + 2 * k),
    "value, and used too": lambda k, g, kappa: np.exp(k.value) + k,
    "expression": lambda k, g, kappa: interpolated(g, kappa),
    "expression, and used too": lambda k, g, kappa: interpolated(g, kappa) + g,
    "interpolate": lambda k, g, kappa: kappa.interpolate(g) or 1 + kappa,
    "dofs": lambda k, g, kappa: copied(g, kappa),
    "dofs, and used too": lambda k, g, kappa: copied(g, kappa) + g,
    "copy, and used too": lambda k, g, kappa: 1 + g.copy() + g,
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", READINGS)
def test_an_input_that_is_read_before_it_has_a_value_is_told(name):
    domain, V = square(2)
    u, v, load = fem.Function(V), ufl.TestFunction(V), sbsm.RandomVariable(domain)

    def check(assigned):
        k, g = (
            sbsm.RandomVariable(domain, name="k"),
            sbsm.RandomField(V, [lambda x: x[0]], name="g"),
        )
        if assigned:
            k.assign(0), g.assign(0)
        F = (READINGS[name](k, g, fem.Function(V)) * laplace(u, v) - load * v) * ufl.dx
        warn_of_frozen_inputs([load, *[k, g] * ("used" in name)], [F, clamped(V)], [u])

    with pytest.warns(sbsm.AccuracyWarning, match="input [kg] was read before it had a value"):
        check(assigned=False)
    check(assigned=True)


def test_ordinary_uses_of_inputs_are_quiet():
    domain, V = square(2)
    u, v, data = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    k, other, written = (sbsm.RandomVariable(domain) for _ in range(3))
    g = sbsm.RandomField(V, [lambda x: x[0]])
    assert integral(other * g * ufl.dx) == 0
    written.value[...] = 2
    later = fem.Expression(ufl.exp(g), V.element.interpolation_points)
    weight = np.float64(2) * k + k**2 + ufl.conditional(k > 0, 1, k) + np.sqrt(2) / (1 + abs(k))
    F = (weight * laplace(u, v) + (len(g.x.array) * g + data) * v) * ufl.dx
    warn_of_frozen_inputs([k, g], [F], [u])
    warn_of_frozen_inputs([other], [(u - other * data) * v * ufl.dx], [u])
    g.assign(0)
    data.interpolate(later)
    warn_of_frozen_inputs([k, g], [F], [u])
