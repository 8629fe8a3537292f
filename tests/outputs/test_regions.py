"""Extrema over the cells or facets of a measure, where u = a x + b y."""

from functools import cache
from types import SimpleNamespace

from plain import COMM, side, square

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Maximum, Minimum


def tagged(domain, dim, markers):
    found = [mesh.locate_entities(domain, dim, marker) for marker in markers]
    entities, tags = np.concatenate(found), np.repeat(1 + np.arange(len(found)), [*map(len, found)])
    order = np.argsort(entities)
    return mesh.meshtags(domain, dim, entities[order], tags[order].astype(np.int32))


@cache
def solved(cell):
    domain, V = square(4, cell_type=mesh.CellType[cell], ghost_mode=mesh.GhostMode.shared_facet)
    u, x = fem.Function(V), ufl.SpatialCoordinate(domain)
    a, b = (sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)) for _ in "ab")
    problem = sbsm.StochasticProblem((u - a * x[0] - b * x[1]) * ufl.TestFunction(V) * ufl.dx, u)
    cells = tagged(domain, 2, [lambda x: x[0] < 0.51, lambda x: x[0] > 0.74])
    facets = tagged(domain, 1, [side(0, 0), side(1, 0), side(0, 0.5)])
    dx = ufl.Measure("dx", domain, subdomain_data=cells)
    ds, dS = (ufl.Measure(kind, subdomain_data=facets) for kind in ("ds", "dS"))
    solution = sbsm.Solver(problem, outputs=[Maximum(u, where=dx(1))]).solve(200)
    assert solution.method == "subspace"
    a, b = (xi[:, 0] for xi in solution.samples().values())
    return SimpleNamespace(**locals())


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_cells_and_facets(cell):
    s = solved(cell)
    u, a, b, dx, ds, dS = s.u, s.a, s.b, s.dx, s.ds, s.dS
    step = fem.Function(fem.functionspace(s.domain, ("DG", 0)))
    step.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    pairs = [
        (Maximum(u, where=dx(1)), a / 2 + b),
        (Maximum(u, where=dx(2)), a + b),
        (Minimum(u, where=dx(2)), 0.75 * a),
        (Maximum(u, where=ds(1)), b),
        (Maximum(u, where=ds((1, 2))), np.maximum(a, b)),
        (Maximum(u, where=ufl.ds), a + b),
        (Minimum(u, where=dS(3)), a / 2),
        (Maximum(step * u, where=dx(1)), a / 2 + b),
        (Maximum(sbsm.Field(step * u, s.V), where=dx(1)), a / 2 + b),
        (Maximum(step * u, where=dS(3)) - Minimum(step * u, where=dS(3)), a + 3 * b),
        (Maximum(step * u.dx(0), where=ds(1)), a),
    ]
    outputs, exact = zip(*pairs, strict=True)
    for output, values in pairs:
        assert s.solution.evaluate(output) == pytest.approx(values, rel=1e-6)
    assert sbsm.monte_carlo(s.problem, outputs, 2) == pytest.approx(np.transpose(exact)[:2])
    function = s.solution.surrogate([outputs[0], outputs[3]])
    assert function.jacobian([1.2, 1.7]) == pytest.approx(np.array([[0.5, 1], [0, 1]]), abs=1e-6)


def test_the_nearest_quadrature_points_stand_for_a_facet():
    s = solved("quadrilateral")
    W = fem.functionspace(s.domain, basix.ufl.quadrature_element("quadrilateral", degree=3))
    gauss = (1 - 3**-0.5) / 8
    values = s.solution.evaluate(Maximum(sbsm.Field(s.u, W), where=s.ds(1)))
    assert values == pytest.approx(gauss * s.a + (1 - gauss) * s.b, rel=1e-6)


@pytest.mark.parallel
def test_what_is_refused():
    s = solved("triangle")
    other = mesh.create_unit_square(COMM, 2, 2)
    for kind, message, what, where in [
        (ValueError, "empty: no cell has the tag 7", s.u, s.dx(7)),
        (ValueError, "empty: no exterior facet", s.u, s.ds(3)),
        (ValueError, "has no tags", s.u, ufl.dx(1)),
        (ValueError, "dimension 2", s.u, ufl.ds(subdomain_data=s.cells)(1)),
        (ValueError, "another mesh", s.u, ufl.dx(other)),
        (TypeError, "one measure", s.u, 2),
        (TypeError, "one measure", s.u, s.dx(1) + s.dx(2)),
        (TypeError, "not a vertex", s.u, ufl.dP),
        (TypeError, "another output", (0.5, 0.5), s.dx(1)),
    ]:
        with pytest.raises(kind, match=message):
            s.solution.evaluate(Maximum(what, True, where=where))
