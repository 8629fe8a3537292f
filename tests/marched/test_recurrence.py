"""The steps of a linear problem, in C and in NumPy, against a loop over the samples."""

import numpy as np
import pytest

from dolfinx_sbsm._samples.marched import linear


def one_by_one(gains, carry, state, lam):
    lam, free = lam.copy(), gains.shape[1]
    for n in range(lam.shape[1]):
        x = state[:, n].copy()
        for row in lam[:, n]:
            x[-1] = row
            x[-1, :free] = row[:free] = gains[n % len(gains)] @ x.ravel()
            x[:-1] = carry[n % len(carry)] @ x
    return lam


@pytest.mark.parametrize("way", ["compiled", "numpy", "shared", "shared and unloaded"])
@pytest.mark.parametrize(("free", "modes"), [(1, 1), (7, 9), (17, 17), (43, 44)])
def test_a_run_of_equal_steps(way, free, modes, monkeypatch):
    generator, count, shared = np.random.default_rng(free), 5, way.startswith("shared")
    assert linear._library() is not None
    if way == "numpy":
        monkeypatch.setattr(linear, "_library", lambda: None)
    gains = generator.standard_normal((1 if shared else count, free, 3 * modes)) / (2 * modes)
    gains[:, :, :modes] = 0.5 * np.eye(free, modes) - 2 * gains[:, :, modes : 2 * modes]
    carry = generator.uniform(-0.5, 0.5, (count, 2, 3))
    state = generator.standard_normal((3, count, modes))
    lam = generator.standard_normal((6, count, modes)) * ("unloaded" not in way)
    expected = one_by_one(gains, carry, state, lam)
    linear._recur(gains, carry, state, lam)
    assert lam == pytest.approx(expected, abs=1e-12)
