"""A random scalar times a coefficient that is interpolated."""

import cases
from plain import Case, clamped, laplace, square

import ufl

import dolfinx_sbsm as sbsm


def test_a_scalar_also_multiplies_the_part_of_a_coefficient_that_does_not_vary():
    domain, V = square(24)
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)
    k, z = (sbsm.RandomVariable(domain, cases.UNIFORM) for _ in range(2))
    local = ufl.exp(z * ufl.max_value(x[0] - 0.7, 0))
    case = Case(u, lambda u, *_: ((3 + k) * local * laplace(u, v) - v) * ufl.dx, [clamped(V)])
    solution = sbsm.Solver(case.problem, max_rank=8).solve(300)
    assert solution.method == "subspace"
    assert case.true_error(solution, 20) < 0.0125
