"""`solution.sub(i).at(x)`, where it has to solve in full."""

from plain import COMM

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._outputs.binding import bind
from dolfinx_sbsm._results.query import Query


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["subspace", "full"])
@pytest.mark.parametrize("blocks", [False, True])
def test_full_solves_of_a_part_read_its_own_dofs(blocks, method):
    """p = k (1 + x), and w = (k x, 3 + k (x - 1/2)), whose last component is steady at x = 1/2."""
    domain = mesh.create_unit_interval(COMM, 4)
    elements = [basix.ufl.element("P", "interval", 1, shape=shape) for shape in (None, (2,))]
    if blocks:
        spaces = [fem.functionspace(domain, element) for element in elements]
        (p, w) = u = [fem.Function(V) for V in spaces]
        q, z = (ufl.TestFunction(V) for V in spaces)
    else:
        u = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(elements)))
        (p, w), (q, z) = ufl.split(u), ufl.TestFunctions(u.function_space)
    k, x = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)), ufl.SpatialCoordinate(domain)[0]
    F = [
        (p - k * (1 + x)) * q * ufl.dx,
        ufl.inner(w - ufl.as_vector([k * x, 3 + k * (x - 0.5)]), z) * ufl.dx,
    ]
    problem = sbsm.StochasticProblem(F if blocks else sum(F), u)
    solution = sbsm.Solver(problem, method=method).solve(60)
    assert solution.method == method
    ks = solution.samples()[k][:, 0]
    for part, exact in [
        (solution.sub(0), 1.5 * ks),
        (solution.sub(1), np.column_stack([ks / 2, 3 + 0 * ks])),
        (solution.sub(1).sub(1), 3 + 0 * ks),
    ]:
        assert part.at(0.5) == pytest.approx(exact, rel=1e-6)
        query = Query(part._data, bind(0.5, part._expansion.V, None), None)
        assert query.in_full(np.arange(3)) == pytest.approx(exact[:3], rel=1e-10)
