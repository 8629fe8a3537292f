"""Random inputs and their expansions, against closed forms and dense solves."""

from mpi4py import MPI
from plain import COMM, integral, largest, square

import numpy as np
import pytest
import scipy.linalg
import scipy.spatial
import scipy.special
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import covariance
from dolfinx_sbsm._inputs import nystrom, separable

SEPARABLE = covariance.Exponential(1.0, separable=True)
SQUARE = [0.54584141, 0.10195868, 0.10195868, 0.03331186, 0.03331186, 0.01904504]


def modes_of(field):
    columns = []
    for unit in np.eye(field.dimension):
        field.assign(unit)
        columns.append(field.x.array.copy())
    return np.array(columns).T


@pytest.mark.parallel
def test_closed_form_eigenvalues():
    line = fem.functionspace(mesh.create_unit_interval(COMM, 8), ("Lagrange", 1))
    expected = [0.73881081, 0.13800378, 0.04508849, 0.02132893, 0.01227891]
    assert sbsm.KarhunenLoeveField(line, SEPARABLE, 5).eigenvalues == pytest.approx(
        expected, abs=1e-8
    )
    g = sbsm.KarhunenLoeveField(square(4)[1], SEPARABLE, 5000)
    assert g.eigenvalues[:6] == pytest.approx(SQUARE, abs=1e-8)
    assert np.cumsum(g.eigenvalues)[[99, 999, 4999]] == pytest.approx(
        [0.978511, 0.996474, 0.999056], abs=1e-6
    )
    assert np.all(np.diff(g.eigenvalues) <= 0)


@pytest.mark.parametrize("compact", [False, True])
def test_closed_form_modes_rebuild_the_kernel(compact, monkeypatch):
    if compact:
        monkeypatch.setattr(separable, "DOUBLE_ENTRIES", 0)
    domain = mesh.create_rectangle(COMM, [[1, -1], [3, 0]], [4, 3])
    Q = fem.functionspace(domain, ("Lagrange", 1))
    g = sbsm.KarhunenLoeveField(Q, covariance.Exponential([2, 3], separable=True), 1500)
    x, modes = Q.tabulate_dof_coordinates()[:, :2], modes_of(g)
    exact = np.exp(-np.sum(np.abs(x[:, None] - x) / [2, 3], axis=2))
    assert largest(modes @ modes.T - exact) < 5e-3
    assert largest(g._modes.rows(np.arange(len(x))) - modes) < 1e-14


@pytest.mark.parallel
def test_numerical_route_converges_to_the_closed_form():
    errors = []
    for n in (6, 12, 24):
        g = sbsm.KarhunenLoeveField(square(n)[1], lambda x, y: SEPARABLE(x, y), 6)
        errors.append(np.abs(g.eigenvalues / SQUARE - 1).max())
    assert errors[0] > 3.5 * errors[1] > 3.5**2 * errors[2]
    assert errors[2] < 0.015


@pytest.mark.parametrize("landmarks", [pytest.param(3000, marks=pytest.mark.long), 800])
def test_matern_modes_match_a_dense_solve(landmarks, monkeypatch):
    monkeypatch.setattr(nystrom, "_LANDMARKS", landmarks)
    domain = mesh.create_unit_square(MPI.COMM_SELF, 40, 40)
    Q, count = fem.functionspace(domain, ("Lagrange", 1)), 200 if landmarks == 3000 else 40
    g = sbsm.KarhunenLoeveField(Q, covariance.Matern(0.3, 1.5), count)
    x = Q.tabulate_dof_coordinates()
    s = np.sqrt(3) * scipy.spatial.distance.cdist(x, x) / 0.3
    mass = fem.assemble_matrix(
        fem.form(ufl.TrialFunction(Q) * ufl.TestFunction(Q) * ufl.dx)
    ).to_dense()
    dense = scipy.linalg.eigvalsh(mass @ ((1 + s) * np.exp(-s)) @ mass, mass)[::-1]
    assert g.eigenvalues == pytest.approx(dense[:count], rel=0.01)
    modes = modes_of(g)
    assert modes.T @ mass @ modes == pytest.approx(np.diag(g.eigenvalues), abs=1e-10)


@pytest.mark.parallel
def test_modes_do_not_depend_on_the_partition():
    def moments(comm):
        Q = fem.functionspace(
            mesh.create_unit_square(comm, 8, 8, mesh.CellType.quadrilateral), ("Lagrange", 1)
        )
        g = sbsm.KarhunenLoeveField(
            Q, covariance.SquaredExponential(0.4), 9
        )  # cuts a repeated pair
        g.assign(np.arange(1, 10))
        x = ufl.SpatialCoordinate(Q.mesh)
        return comm.allreduce(fem.assemble_scalar(fem.form(g * ufl.exp(x[0] - 3 * x[1]) * ufl.dx)))

    assert moments(COMM) == pytest.approx(moments(MPI.COMM_SELF), rel=1e-8)


@pytest.mark.parametrize("kernel", [SEPARABLE, covariance.Matern([0.3, 1.0], 2.5)])
def test_variance_fraction_keeps_the_fewest_modes(kernel):
    g = sbsm.KarhunenLoeveField(square(16)[1], kernel, variance_fraction=0.95)
    assert g.eigenvalues[:-1].sum() < 0.95 <= g.eigenvalues.sum()
    assert g.variance_fraction == pytest.approx(g.eigenvalues.sum())


def test_kernels_follow_their_formulas():
    x, y, r = np.zeros((1, 2)), np.array([[0.0, 0.0], [0.3, 0.8]]), 0.5
    assert covariance.Exponential([1, 2])(x, y)[0] == pytest.approx([1, np.exp(-r)])
    assert covariance.SquaredExponential([1, 2])(x, y)[0] == pytest.approx([1, np.exp(-(r**2) / 2)])
    assert covariance.Matern([1, 2], np.inf)(x, y)[0] == pytest.approx([1, np.exp(-(r**2) / 2)])
    for nu in (0.5, 1.0, 1.5, 2.5, 4.2):
        s = np.sqrt(2 * nu) * r
        exact = 2 ** (1 - nu) / scipy.special.gamma(nu) * s**nu * scipy.special.kv(nu, s)
        assert covariance.Matern([1, 2], nu)(x, y)[0] == pytest.approx([1, exact])


def test_brownian_motion_has_covariance_min_s_t():
    W = sbsm.BrownianMotion(square(1)[0], 2.0, 2000)
    table = np.empty((2, 2000))
    for j in range(2000):
        for i, time in enumerate((0.5, 1.7)):
            W.assign(np.eye(1, 2000, j), time=time)
            table[i, j] = W.value
    assert table @ table.T == pytest.approx(np.array([[0.5, 0.5], [0.5, 1.7]]), abs=1e-3)


@pytest.mark.parallel
def test_assign_is_seen_by_plain_forms():
    domain, Q = square(3)
    known = fem.Function(Q)
    known.interpolate(lambda x: x[1])
    g, z = sbsm.RandomField(Q, [lambda x: x[0], known]), sbsm.RandomVariable(domain)
    g.assign([2, 4])
    z.assign([3])
    assert integral(z * g * ufl.dx) == pytest.approx(9)
    assert (g.dimension, z.dimension) == (2, 1)
