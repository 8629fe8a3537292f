"""Outputs at all of many time points: their values, and the work that they take."""

from plain import COMM, clamped, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._samples import schemes

SCHEMES = {"midpoint": 1, "backward-euler": 1, "newmark": 2, "central": 2}


def bar(scheme, steps):
    domain = mesh.create_unit_interval(COMM, 4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, held = fem.Function(V), ufl.TestFunction(V), clamped(V, side(0, 0))
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))
    F = ((sbsm.Dt(u, SCHEMES[scheme]) - k) * v + u.dx(0) * v.dx(0)) * ufl.dx
    times = 0.5 * np.linspace(0, 1, steps + 1) ** 1.1
    problem = sbsm.StochasticProblem(F, u, [held], times=times, scheme=scheme)
    solution = sbsm.Solver(problem, method="subspace").solve(20)
    return problem, solution, [sbsm.Reaction(held), k * sbsm.Dt(u) * u * ufl.dx]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "scheme",
    [
        "newmark",
        *(
            pytest.param(s, marks=pytest.mark.long)
            for s in ("midpoint", "backward-euler", "central")
        ),
    ],
)
def test_integrals_on_the_modes_equal_assembled_ones_at_times_in_any_order(scheme):
    problem, solution, outputs = bar(scheme, 40)
    times = problem.times[[40, 3, 3, *range(40)]]
    assembled = sbsm.monte_carlo(problem, outputs, 2, time=times)
    values = np.stack([solution.evaluate(output, times)[:2] for output in outputs], axis=2)
    assert values == pytest.approx(assembled, abs=1e-6)
    xi = solution.samples([0, 1])[problem.inputs[0]]
    portable = solution.surrogate(outputs, times)(xi).reshape(2, 2, -1).transpose(0, 2, 1)
    assert portable == pytest.approx(assembled, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["midpoint", "newmark"])
def test_the_steps_of_the_scheme_that_a_query_takes_grow_linearly(scheme, monkeypatch):
    combine, calls, counts = schemes.combine, [], []
    monkeypatch.setattr(schemes, "combine", lambda *given: calls.append(1) or combine(*given))
    for steps in (15, 60):
        _, solution, outputs = bar(scheme, steps)
        root = ufl.sqrt(1 + outputs[1].integrals()[0].integrand() ** 2) * ufl.dx
        calls.clear()
        solution.evaluate(outputs[0], "all")
        solution.surrogate([root], "all")
        counts.append(len(calls))
    assert 0 < counts[1] < 4.2 * counts[0]
