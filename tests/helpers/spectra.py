"""Dense eigensolves of plain DOLFINx matrices, and a membrane to try them on."""

from types import SimpleNamespace

import cases
from plain import COMM, clamped, laplace, square

import numpy as np
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx

from dolfinx_sbsm import Eigenvalue, StochasticEigenproblem

NEAR_ONE = scipy.stats.uniform(0.8, 0.4)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def dense(form, bcs):
    """The whole matrix on the free dofs, on every rank."""
    V = form.arguments()[0].ufl_function_space()
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    matrix = fem.assemble_matrix(fem.form(form))
    local = matrix.to_scipy(ghosted=True).tocoo()
    rows, columns = (
        (block * np.append(np.arange(*m.local_range), m.ghosts)[:, None] + np.arange(block)).ravel()
        for m in map(matrix.index_map, (0, 1))
    )
    whole, fixed = np.zeros((2, *[index_map.size_global * block] * 2))
    np.add.at(whole, (rows[local.row], columns[local.col]), local.data)
    for bc in bcs:
        fixed[0, rows[bc.dof_indices()[0]]] = 1
    free = COMM.allreduce(fixed[0]) == 0
    return COMM.allreduce(whole)[np.ix_(free, free)]


def plain_eigenvalues(s, samples):
    values = []
    for n in range(len(next(iter(samples.values())))):
        for one, xi in samples.items():
            one.assign(xi[n])
        a, m = dense(s.a, s.bcs), dense(s.m, s.bcs)
        shift = getattr(s, "shift", 0.0)
        mu = scipy.linalg.eigvalsh(m, a + shift * m)
        found = np.sort(1 / mu[mu > 1e-12 * mu.max()] - shift)
        values.append(found[found > 1e-6 * shift][: s.count])
    return np.array(values)


def problem_of(s, **options):
    return StochasticEigenproblem(s.a, s.m, s.bcs, s.count, **options)


def outputs(count):
    return [Eigenvalue(k) for k in range(count)]


def true_error(values, truth):
    return np.max(
        np.sqrt(np.mean((values[-len(truth) :] - truth) ** 2, axis=0)) / values.std(axis=0)
    )


def membrane(cells=7, count=3, spread=0.3):
    domain, V = square(cells)
    (u, v), g = arguments(V), cases.smooth_field(domain, 6)
    a = fem.Constant(domain, 2e4) * ufl.exp(fem.Constant(domain, spread) * g) * laplace(u, v) * dx
    density = fem.Constant(domain, 0.5)
    m, bcs = density * u * v * dx, [clamped(V)]
    return SimpleNamespace(**locals())
