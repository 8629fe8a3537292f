"""Forms from a small grammar: the result meets rtol, or says that it does not."""

import os
import warnings

import cases
from plain import COMM, Case, boundary_dofs, laplace

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import dolfinx_sbsm as sbsm

EXAMPLES = int(os.environ.get("SBSM_EXAMPLES", 8))
LAWS = [
    cases.UNIFORM,
    scipy.stats.norm(0, 0.4),
    scipy.stats.beta(2, 5, -0.5, 2),
    scipy.stats.expon(-0.3, 0.3),
]
CONDUCTIVITIES = [
    lambda a, b, u: 1 + 0.4 * a,
    lambda a, b, u: ufl.exp(a + b),
    lambda a, b, u: (2 + ufl.sin(2 * b)) / (1 + a**2),
    lambda a, b, u: ufl.conditional(b > 0.2, 3, 1) * (1 + (a * u) ** 2),
]
EXTRAS = [
    lambda a, b, u: 0 * u,
    lambda a, b, u: (1 + 4 * b) * u.dx(0),
    lambda a, b, u: (1 + a * a) * u**3,
    lambda a, b, u: ufl.tanh(u) * ufl.exp(b) + u * u.dx(0),
]
LOADS = [lambda a, b: 5 + 3 * a * b, lambda a, b: 4 * abs(a) + b]
Pick = st.sampled_from


@given(
    Pick(CONDUCTIVITIES),
    Pick(EXTRAS),
    Pick(LOADS),
    Pick(LAWS),
    Pick(LAWS),
    st.booleans(),
    st.booleans(),
    Pick([0.1, 0.03, 0.01]),
    st.integers(0, 999),
    st.integers(2, 12),
)
@settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
def test_converged_means_accurate(
    conductivity, extra, load, first, second, moving, transient, rtol, seed, modes
):
    domain = mesh.create_unit_interval(COMM, 24)
    V = fem.functionspace(domain, ("Lagrange", 1))
    a, b = cases.smooth_field(domain, modes, 0.3, first), sbsm.RandomVariable(domain, second)
    u, v = cases.unknown(V)

    def form(u, rate, _):
        terms = extra(a, b, u) - load(a, b) + (rate if transient else 0)
        return (conductivity(a, b, u) * laplace(u, v) + terms * v) * ufl.dx(degree=3)

    timing = {"times": np.linspace(0, 0.3, 4), "initial": 0.2 * a, "scheme": "backward-euler"}
    wall = (fem.Constant(domain, 0.3 * moving) * b, boundary_dofs(V), V)
    case = Case(u, form, [], [wall], timing if transient else {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sbsm.AccuracyWarning)
        solution = sbsm.Solver(case.problem, rtol).solve(150, seed=seed)
    assert solution.converged != bool(caught)
    if solution.converged:
        ratio = case.true_error(solution, 150) / rtol
        print(f"ratio {ratio:.2f}")
        assert ratio <= 1.5
    else:
        print("unconverged", caught[0].message)
