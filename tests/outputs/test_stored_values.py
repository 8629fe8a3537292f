"""Which queries are given the stored values of a declared output."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import stored
from plain import COMM, clamped, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._outputs.signature import signature
from dolfinx_sbsm._results.older_files import released_signature
from dolfinx_sbsm._results.solution import data_of

N, LIMIT = 400, 13.0


def bar():
    """-k u'' = a + b with u(0) = u'(1) = 0, so that u(1) = (a + b) / 2k."""
    domain = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    k.x.array[:] = 1
    a, b = (sbsm.RandomVariable(domain, scipy.stats.norm(10, 1)) for _ in range(2))
    F = (k * u.dx(0) * v.dx(0) - (a + b) * v) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, [clamped(V, side(0, 0))])
    return SimpleNamespace(domain=domain, V=V, u=u, k=k, a=a, b=b, problem=problem)


def excess(s, load):
    return sbsm.Point(s.u * ufl.max_value(load - LIMIT, 0), 1.0)


@cache
def solved(method):
    """Each load passes the limit in one sample of its own."""
    s, loads = bar(), np.random.default_rng(0).uniform(8, 12, (2, N))
    loads[0, 211], loads[1, 377] = 14, 15
    solver = sbsm.Solver(s.problem, method=method, outputs=[excess(s, s.a)])
    exact = loads.sum(axis=0) / 2 * np.maximum(loads - LIMIT, 0)
    return s, solver.solve(samples={s.a: loads[0], s.b: loads[1]}), exact


def signature_of(s, output):
    return signature(solved_once(s)._query(output, None).quantity)


def solved_once(s):
    if not hasattr(s, "solution"):
        s.solution = sbsm.Solver(s.problem, method="full").solve(2)
    return s.solution


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["full", "subspace"])
def test_a_rare_output_is_not_given_the_values_of_its_twin(method):
    s, solution, exact = solved(method)
    assert solution.method == method
    for load, values in zip((s.a, s.b), exact, strict=True):
        assert solution.evaluate(excess(s, load)) == pytest.approx(values, rel=1e-6)
    assert solution._query(excess(s, s.a), None)._stored


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["full", "subspace"])
def test_a_file_with_the_older_signature_serves_only_its_own_output(method, folder):
    s, solution, exact = solved(method)
    solution.save(folder / "bar.h5")
    loaded = sbsm.load(folder / "bar.h5", COMM, s.problem)
    old = released_signature(loaded._query(excess(s, s.a), None).quantity)
    assert old == released_signature(loaded._query(excess(s, s.b), None).quantity)
    ensemble = data_of(loaded).sample_set
    ensemble.declared = [replace(ensemble.declared[0], signature=old)]
    assert loaded._query(excess(s, s.a), None)._stored
    assert loaded.evaluate(excess(s, s.b)) == pytest.approx(exact[1], rel=1e-6)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("name", ["2_declared", "2_full"])
def test_a_released_file_serves_the_values_that_it_stored(name):
    problem, outputs = stored.lognormal_plate()
    loaded = sbsm.load(stored.FIXTURE.with_name(f"format_{name}.h5"), COMM, problem)
    for output, known in zip(outputs, data_of(loaded).sample_set.declared, strict=True):
        assert np.array_equal(loaded.evaluate(output), known.values[:, 0, 0])


def look_alikes(s):
    """Outputs that hold the same operators and numbers, and differ in one thing each."""
    u, domain, x = s.u, s.domain, ufl.SpatialCoordinate(s.domain)[0]
    left, right = fem.Function(s.V), fem.Function(s.V)
    left.interpolate(lambda x: x[0])
    right.interpolate(lambda x: 1 - x[0])
    two, three = fem.Constant(domain, 2.0), fem.Constant(domain, 3.0)
    expressions = [s.a * u, s.b * u, s.k * u, left * u, right * u, x * u, s.a / u, u / s.a]
    expressions += [two * u + three, three * u + two]
    outputs = [sbsm.Point(e, 0.3) for e in expressions]
    for end in (0, 1):
        tags = mesh.meshtags(domain, 0, mesh.locate_entities(domain, 0, side(0, end)), 1)
        outputs.append(u * ufl.ds(domain, subdomain_data=tags)(1))
    outputs += [u**4 * ufl.dx(degree=degree) for degree in (2, 4)]
    spaces = [fem.functionspace(domain, ("DG", degree)) for degree in (0, 1)]
    return outputs + [sbsm.Maximum(sbsm.Field(u, W)) for W in spaces]


@pytest.mark.parallel
def test_a_signature_tells_outputs_apart_and_knows_one_that_is_built_again():
    first, again = ([signature_of(s, o) for o in look_alikes(s)] for s in (bar(), bar()))
    assert first == again and len(set(first)) == len(first)
