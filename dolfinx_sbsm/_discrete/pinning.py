"""Check a null space against a matrix, and pin the dofs that make the matrix regular."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array
from .._common.parallel import allreduce
from .._common.real_view import real_view, scalars
from .convergence import ResidualScaling
from .model import FullModel
from .nullspace import NullSpace

_ITERATED = 100
"""A kernel that an iterative solver finds may leave this multiple of the solver's tolerance."""


class Pinning:
    """Finds the kernel of one assembled matrix A, given the problem's null space. Collective.

    It keeps a copy of A, and turns the pinned rows and columns of `matrix` into the identity's.
    """

    def __init__(self, model: FullModel, matrix: PETSc.Mat) -> None:
        self._model, self._given, self._whole = model, model.forms.nullspace, matrix.copy()
        pinned = self._given.pinned[: model.space.owned : model.space.parts]
        rows = np.flatnonzero(pinned) + matrix.getOwnershipRange()[0]
        diagonal = matrix.getDiagonal()
        mean = float(allreduce(model.comm, diagonal.array_r[pinned].real.sum())) / self._given.count
        diagonal.destroy()
        matrix.zeroRowsColumns(rows.tolist(), mean or 1.0)

    def close(self) -> None:
        """Free the copy of the matrix."""
        self._whole.destroy()

    def kernel(self, solve: Callable[[Array], Array], accuracy: float) -> NullSpace:
        """The null space of A and of its transpose, or else a `ValueError`.

        A deformed domain has rotations of its own. They are the given vectors on the pinned dofs,
        and `solve`, with the pinned matrix and of this relative `accuracy`, finds the rest.
        """
        found, tolerance = self._given, self._given.tolerance
        wrong = self._outside(found.vectors, tolerance)
        if wrong is not None and found.moves:
            tolerance = max(tolerance, _ITERATED * accuracy)
            vectors = found.vectors - solve(self._times(found.vectors))
            moved = found.moved(vectors)
            if moved is None or self._outside(vectors, tolerance) is not None:
                raise ValueError(
                    f"Vector {wrong} of nullspace is not in the null space of F's Jacobian under "
                    "the deformation, and no vector like it is. If it is a rotation, write the "
                    "deformation as a sum of (random scalar) × (function of x) and do not use "
                    "method='greedy', or hold the body by Dirichlet conditions on single dofs. "
                    "If not, leave it out."
                )
            found = moved
        elif wrong is not None:
            raise ValueError(
                f"Vector {wrong} of nullspace is not in the null space of F's Jacobian. Leave it "
                "out."
            )
        if not self._model.symmetric:
            self._whole.hermitianTranspose()
            if (wrong := self._outside(found.vectors, tolerance)) is not None:
                raise ValueError(
                    f"Vector {wrong} of nullspace is in the null space of F's Jacobian, but not in "
                    "that of its transpose. Fix u by a Dirichlet condition on one dof instead."
                )
        return found

    def _times(self, vectors: Array) -> Array:
        owned, products = self._model.space.owned, np.zeros(vectors.shape)
        x, y, parts = (
            self._whole.createVecRight(),
            self._whole.createVecLeft(),
            self._model.space.parts,
        )
        vectors = vectors * ~self._model.forms.constraints.slaves[:, None]
        for vector, product in zip(vectors.T, products.T, strict=True):
            x.array_w[:] = scalars(vector[:owned], parts)
            self._whole.mult(x, y)
            product[:owned] = real_view(y.array_r, parts)
        x.destroy()
        y.destroy()
        return products

    def _outside(self, vectors: Array, tolerance: float) -> int | None:
        """The first vector that leaves more than this share of the terms in some row."""
        scaling = ResidualScaling(self._model.space)
        scaling.read(self._whole)
        for k, product in enumerate(self._times(vectors).T):
            (share,) = scaling.shares(scaling.sizes(vectors[:, k])[0], product)
            if tolerance < share < np.inf:  # a matrix with NaN is reported by its solve
                return k // self._model.space.parts
        return None
