"""The steps of a linear problem, in C and in NumPy, against a solve for each sample and step."""

import numpy as np
import pytest

from dolfinx_sbsm._samples.marched import linear


def one_by_one(slots, stage, carry, state, lam):
    lam, free = lam.copy(), slots[0].shape[1]
    for n in range(lam.shape[1]):
        x, own = state[:, n].copy(), [matrices[n % len(matrices)] for matrices in slots]
        for row in lam[:, n]:
            x[-1, :free], x[-1, free:] = 0, row[free:]
            load = row[:free] + sum(a @ z for a, z in zip(own, stage @ x, strict=True))
            matrix = np.tensordot(stage[:, -1], own, 1)[:, :free]
            x[-1, :free] = row[:free] = -np.linalg.solve(matrix, load)
            x[:-1] = carry[n % len(carry)] @ x
    return lam


@pytest.mark.parametrize("way", ["compiled", "numpy", "shared"])
@pytest.mark.parametrize("rayleigh", [True, False])
@pytest.mark.parametrize(("free", "modes"), [(3, 3), (7, 9), (17, 17), (43, 44)])
def test_a_run_of_equal_steps(way, rayleigh, free, modes, monkeypatch):
    generator, count = np.random.default_rng(free), 5
    assert linear._library() is not None
    if way == "numpy":
        monkeypatch.setattr(linear, "_library", lambda: None)
    stiffness, damping, mass = (
        np.eye(free, modes) + generator.standard_normal((n, free, modes)) / (4 * modes)
        for n in (1 if way == "shared" else count, 1, 1)
    )
    slots = [stiffness, 0.1 * stiffness + 0.2 * mass if rayleigh else damping, mass]
    stage, carry = generator.uniform(0.2, 1, (3, 3)), generator.uniform(-0.3, 0.3, (count, 2, 3))
    state, lam = (generator.standard_normal((rows, count, modes)) for rows in (3, 6))
    expected = one_by_one(slots, stage, carry, state, lam)

    inverse, mixing, gains = linear._gains(list(enumerate(slots)), stage, (free, modes))
    assert len(mixing) == (2 if rayleigh else 3)  # a step multiplies by one matrix fewer
    lam[:, :, :free] = linear.products(inverse, lam[:, :, :free])
    linear._recur(mixing, gains, carry, state, lam)
    assert lam == pytest.approx(expected, abs=1e-11)
