"""The dense algebra on many small systems at once is held to NumPy, and to closed forms."""

import numpy as np
import pytest

from dolfinx_sbsm._reduction.nnls import fit_weights
from dolfinx_sbsm._samples import secant
from dolfinx_sbsm._samples.factors import Factors
from dolfinx_sbsm._samples.jacobians import Jacobians
from dolfinx_sbsm._samples.packed import Packing, is_symmetric


def matrices(count, size, symmetric=False):
    noise = np.random.default_rng(size).normal(size=(count, size, size)) / size
    return np.eye(size) + (noise + noise.transpose(0, 2, 1) if symmetric else noise)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@pytest.mark.parametrize(("count", "size"), [(3, 4), (5001, 1), (101, 13), (9, 70)])
def test_factors_solve_as_lapack_does(count, size, dtype, tolerance):
    A, some = matrices(count, size).astype(dtype), np.arange(0, count, 2)
    A[2] = np.eye(size)[::-1] + 1e-6 * A[2]  # needs pivoting
    loads = np.random.default_rng(0).normal(size=(len(some), size))
    expected = np.linalg.solve(A[some].astype(float), loads[:, :, None])[:, :, 0]
    assert Factors(A).solve(loads, some) == pytest.approx(expected, rel=tolerance, abs=tolerance)


def test_a_singular_matrix_spoils_no_other():
    A = matrices(64, 12)
    A[5, 3] = 0
    x = Factors(A).solve(A.sum(axis=2) + (np.arange(64) == 5)[:, None], np.arange(64))
    assert not np.isfinite(x[5]).all()
    assert np.delete(x, 5, axis=0) == pytest.approx(1)


def test_factors_count_the_negative_eigenvalues():
    signs = np.where(np.random.default_rng(0).random((80, 10)) < 0.2, -1.0, 1.0)
    roots = matrices(80, 10)
    A = roots * signs[:, None, :] @ roots.transpose(0, 2, 1)
    A[7], signs[7] = np.eye(10)[::-1], [1, -1] * 5
    expected, every = np.count_nonzero(signs < 0, axis=1), np.arange(80)
    assert np.array_equal(Factors(A).negatives(every, True), expected)
    assert np.array_equal(Factors(A).negatives(every, False), expected % 2)


def test_symmetric_matrices_are_packed_to_a_triangle():
    A, packing = matrices(20, 7, symmetric=True), Packing((7, 7), True)
    assert packing.size == 28
    assert np.array_equal(packing.unpack(packing.pack(A)), A)
    assert is_symmetric(A)
    A[11, 2, 5] += 1e-9
    assert not is_symmetric(A)


@pytest.mark.parametrize("galerkin", [True, False])
@pytest.mark.parametrize("count", [3, 50])
def test_jacobians_are_the_sums_over_the_points(count, galerkin):
    random = np.random.default_rng(0)
    modes, partials = random.normal(size=(2, 90, 6)), random.normal(size=(count, 3, 90))
    tests = modes if galerkin else random.normal(size=modes.shape)
    pairs = [[(0, 0)], [(1, 1)], [(0, 1), (1, 0)]]
    expected = sum(
        np.einsum("nq,qk,ql->nkl", partials[:, i], tests[c], modes[d])
        for i, own in enumerate(pairs)
        for c, d in own
    )
    uses = [[(c, modes[d]) for c, d in own] for own in pairs]
    assert Jacobians(list(tests), uses, np.float64)(partials) == pytest.approx(expected)


def secant_roots(residual, start):
    x, every = start.copy(), np.arange(len(start))
    return x, secant.iterate(residual, x, every, [], residual(x, every), 1e-10, 20)


def test_secant_steps_find_the_roots_of_cubics():
    roots = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    loads = roots + 0.1 * roots**3
    x, found = secant_roots(lambda x, some: x + 0.1 * x**3 - loads[some], np.zeros_like(roots))
    assert len(found) == len(roots)
    assert x == pytest.approx(roots, abs=1e-9)


def test_secant_steps_do_not_settle_on_an_unstable_root():
    partials = np.array([[0.7], [-0.7]])
    assert secant_roots(lambda x, some: partials[some] * x - 1, np.zeros((2, 1)))[1].tolist() == [0]


def test_positive_weights_reach_a_tight_tolerance_on_few_of_many_like_points():
    x, random = np.linspace(0, 1, 3000), np.random.default_rng(0)
    waves = np.cos(np.pi * np.outer(x, np.arange(40)))
    values = np.maximum(waves[:, :12] @ random.normal(size=(12, 400)), 0)[:, None]
    tests = waves[:, None] / len(x)
    targets = values[:, 0].T @ tests[:, 0]
    points, weights, error = fit_weights(values, tests, targets, 80, 1e-3)
    found = (values[points, 0].T * weights) @ tests[points, 0]
    assert weights.min() > 0
    assert len(points) < 1000
    assert error == pytest.approx(np.linalg.norm((found - targets)[:80]) / np.sqrt(80))
    assert error <= 1e-3


def test_weights_are_found_where_the_components_of_each_point_cancel():
    x, random = np.linspace(0, 1, 60), np.random.default_rng(0)
    values = np.vander(x, 2) @ random.normal(size=(2, 90))
    values = np.stack([values, values], axis=1)
    tests = np.stack([1e3 + np.vander(x, 2), np.full((60, 2), -1e3)], axis=1)
    targets = np.einsum("qcn,qck->nk", values, tests)
    points, weights, _ = fit_weights(values, tests, targets, 10, 1e-3)
    found = np.einsum("q,qcn,qck->nk", weights, values[points], tests[points])
    assert weights.min() > 0 and found == pytest.approx(targets, abs=0.01)
