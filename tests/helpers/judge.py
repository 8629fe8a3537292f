"""Outputs by plain DOLFINx, and a cantilever to read them on."""

from functools import cache
from types import SimpleNamespace

from mpi4py import MPI
from plain import COMM, Case, clamped, side

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, geometry, mesh

import dolfinx_sbsm as sbsm


def error(ours, truth):
    """Over the standard deviation, in the component that is worst off."""
    ours = ours[: len(truth)]
    assert ours.shape == truth.shape
    return np.max(np.sqrt(np.mean((ours - truth) ** 2, axis=0)) / truth.std(axis=0))


def field_error(view, truth, time=None):
    """Likewise in L2, for dofs (n, dofs) that each stand for the same volume."""
    ours = np.array([view.realization(n, time).x.array for n in range(len(truth))])
    squares = np.array([np.sum((x - truth) ** 2) for x in (ours, truth.mean(axis=0))])
    return np.sqrt(np.divide(*COMM.allreduce(squares)))


def interpolant(expression, W):
    """Gives the dofs of the expression's interpolant, for what its Functions hold then."""
    f, compiled = fem.Function(W), fem.Expression(expression, W.element.interpolation_points, COMM)

    def dofs():
        f.interpolate(compiled)
        f.x.scatter_forward()
        return f.x.array.copy()

    return dofs


def at(W, dofs, point):
    """The values (..., components) at a point, of dof vectors (..., dofs)."""
    x, f = np.pad([point], ((0, 0), (0, 3 - len(point)))), fem.Function(W)
    near = geometry.compute_collisions_points(geometry.bb_tree(W.mesh, W.mesh.topology.dim), x)
    cells = geometry.compute_colliding_cells(W.mesh, near, x).array[:1]
    values = []
    for f.x.array[:] in dofs.reshape(-1, dofs.shape[-1]) if len(cells) else ():
        values.append(f.eval(x, cells))
    return np.reshape(next(filter(len, COMM.allgather(values))), (*dofs.shape[:-1], -1))


def peak(dofs):
    """The largest of dof vectors (..., dofs)."""
    values = np.ascontiguousarray(dofs.max(axis=-1))
    COMM.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return values


@cache
def cantilever():
    """An aluminium beam under a random body force, with a lognormal modulus. SI units."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [1.5, 0.2]], [20, 4])
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    scalars, tensors = (fem.functionspace(domain, ("DG", 0, shape)) for shape in ((), (2, 2)))
    g = sbsm.KarhunenLoeveField(scalars, sbsm.covariance.Matern(0.3, 1.5), 12, name="modulus")
    load = sbsm.RandomVariable(domain, scipy.stats.norm(1e6, 4e4), name="load")
    u, v = fem.Function(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    stress = 7e10 * ufl.exp(0.2 * g) * (0.77 * strain + 0.33 * ufl.tr(strain) * ufl.Identity(2))
    von_mises = ufl.sqrt(1.5 * ufl.inner(stress, stress) - 0.5 * ufl.tr(stress) ** 2)
    wall = clamped(V, side(0, 0))
    case = Case(u, lambda *_: (ufl.inner(stress, ufl.grad(v)) + load * v[1]) * ufl.dx, [wall])
    return SimpleNamespace(**locals(), problem=case.problem)


def plain_stresses(samples):
    """The cantilever's stress (n, dofs) and its von Mises stress, on each cell."""
    s = cantilever()
    read, stresses = interpolant(s.stress, s.tensors), []
    for n, (x,) in enumerate(s.case.solve(samples)):
        s.g.assign(samples[s.g][n])
        s.u.x.array[:] = x
        stresses.append(read())
    s.u.x.array[:] = 0
    a, b, _, d = np.reshape(stresses, (len(stresses), -1, 4)).transpose(2, 0, 1)
    return np.array(stresses), np.sqrt(a * a - a * d + d * d + 3 * b * b)
