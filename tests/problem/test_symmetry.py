"""A Jacobian counts as symmetric only if it is so for every sample."""

from plain import integral, laplace, newton, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._problem.statement import freeze

PEAKS = {
    "a resonance": lambda k: 1 / (1 + ((k - 1e9) / 100) ** 2),
    "a band filter": lambda k: (1 + ((k - 1e9) / 1e7) ** 8) ** -1,
    "a ramp": lambda k: ufl.sqrt((k / 1e26 - 1) ** 2) + k / 1e26 - 1,
}


def skewed(peak, share=1.0):
    """A conductivity tensor whose off-diagonal entries differ only near k = 10⁹."""
    domain, V = square(3)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = sbsm.RandomVariable(domain, scipy.stats.norm(1e9, 50))
    across = (0.3 + share * peak(k)) * u.dx(0) * v.dx(1) + (0.3 + peak(k)) * u.dx(1) * v.dx(0)
    return (laplace(u, v) + across + (u - x[0]) * v) * dx, u, k


@pytest.mark.parametrize("name", PEAKS)
def test_a_narrow_peak_breaks_symmetry(name):
    for share in (0.0, 1.0):
        F, u, _ = skewed(PEAKS[name], share)
        assert freeze(sbsm.StochasticProblem(F, u)).symmetric == bool(share)


@pytest.mark.long
def test_a_sample_at_such_a_peak_is_solved_as_by_dolfinx():
    F, u, k = skewed(PEAKS["a resonance"], 0.0)
    J = u * ufl.SpatialCoordinate(u.function_space.mesh)[1] * dx
    ours = sbsm.monte_carlo(sbsm.StochasticProblem(F, u), [J], samples={k: [1e9]})
    k.assign(np.array([1e9]))
    newton(F, u, []).solve()
    assert ours.item() == pytest.approx(integral(J), rel=1e-10)
