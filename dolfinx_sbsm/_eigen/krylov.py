"""The rightmost eigenvectors of an operator: by SLEPc, or by ARPACK where there is none."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from petsc4py import PETSc

from .._common.arithmetic import COMPLEX_BUILD
from .._common.arrays import Array
from .matrices import Matrices

_TOLERANCE = 1e-8
"""The tolerance of the residual. After Rayleigh-Ritz, an eigenvalue's error is its square."""
_RESTARTS = 200
_SPARE = 14
"""Krylov vectors beyond twice those that are wanted."""

type Apply = Callable[[PETSc.Vec, PETSc.Vec], None]
"""Writes the operator times its first argument into its second."""


def rightmost(matrices: Matrices, apply: Apply, start: Array, count: int) -> tuple[Array, Array]:
    """Up to `count` real eigenvalues, and vectors that span their eigenvectors. Collective."""
    # In complex arithmetic, SLEPc would give these real vectors with any phase.
    method = _slepc if find_spec("slepc4py") and not COMPLEX_BUILD else _arpack
    return method(matrices, apply, start, count, min(matrices.size, 2 * count + _SPARE))


@dataclass
class _Shell:
    apply: Apply

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(x, y)


def _slepc(
    matrices: Matrices, apply: Apply, start: Array, count: int, width: int
) -> tuple[Array, Array]:
    from slepc4py import SLEPc

    operator = PETSc.Mat().createPython(matrices.a.getSizes(), _Shell(apply), comm=matrices.comm)
    eps, x = SLEPc.EPS().create(matrices.comm), matrices.a.createVecRight()
    try:
        x.array_w[:] = start
        eps.setOptionsPrefix(matrices.prefix)
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setTolerances(_TOLERANCE, _RESTARTS)
        eps.setFromOptions()
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(count, width)
        eps.setInitialSpace(x)
        eps.solve()
        found = min(eps.getConverged(), count + 1)
        values, vectors = np.empty(found), np.empty((len(start), found))
        for i in range(found):
            # Rounding can make a complex pair of two equal ones, whose parts then span both.
            values[i], second = (value := eps.getEigenvalue(i)).real, value.imag < 0
            eps.getEigenvector(i, *((None, x) if second else (x, None)))
            vectors[:, i] = x.array_r
        return values, vectors
    finally:
        for owned in (eps, operator, x):
            owned.destroy()


def _arpack(
    matrices: Matrices, apply: Apply, start: Array, count: int, width: int
) -> tuple[Array, Array]:
    """Rank 0 iterates on whole vectors, and the other ranks serve its products."""
    comm, size = matrices.comm, matrices.size
    x, y = matrices.a.createVecRight(), matrices.a.createVecLeft()
    ends = np.cumsum(comm.allgather(len(start)))[:-1]

    def product(whole: Array | None = None, part: Array | None = None) -> Array:
        x.array_w[:] = part if whole is None else comm.scatter(np.split(whole.ravel(), ends))
        apply(x, y)
        return np.concatenate(comm.gather(y.array_r.real.copy()) or [[]])

    first, values, vectors = comm.gather(start), np.empty(0), np.empty((size, 0))
    if first is None:
        while (part := comm.scatter(None)) is not None:
            product(part=part)
    else:
        try:
            if width == size:
                values, vectors = scipy.linalg.eig(np.array(list(map(product, np.eye(size)))).T)
            else:
                operator = scipy.sparse.linalg.LinearOperator((size, size), product, dtype=float)
                values, vectors = scipy.sparse.linalg.eigs(
                    operator,
                    count,
                    None,
                    None,
                    "LR",
                    np.hstack(first),
                    width,
                    _RESTARTS,
                    _TOLERANCE,
                )
        except scipy.sparse.linalg.ArpackNoConvergence as partial:
            values, vectors = partial.eigenvalues, partial.eigenvectors
        finally:
            comm.scatter([None] * comm.size)
        order = np.argsort(-values.real)[: count + 1]
        values, vectors = values[order], vectors[:, order]
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    x.destroy()
    y.destroy()
    return comm.bcast(values.real), comm.scatter(np.split(vectors, ends))
