"""Factorisations: the signs of their pivots, and copies for an operator that changes in time."""

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from .._common.arithmetic import COMPLEX_BUILD

_NONZEROS = 2**22
"""The kept factors hold about this many numbers at most."""


def negative_pivots(pc: PETSc.PC, work: PETSc.Vec) -> tuple[int | None, bool]:
    """Return a factorisation's negative pivots, and whether more than their parity is known."""
    package, factor = pc.getFactorSolverType(), pc.getFactorMatrix()
    try:
        # MUMPS counts no pivots in complex arithmetic.
        if pc.getType() == "cholesky" and package in ("petsc", None if COMPLEX_BUILD else "mumps"):
            return factor.getMumpsInfog(12) if package == "mumps" else factor.getInertia()[0], True
        if package == "mumps":  # the determinant's mantissa, or zero if it was not asked for
            mantissa = factor.getMumpsRinfog(12)
            return int(mantissa < 0) if mantissa else None, False
        if package == "petsc":  # it does not pivot, so U's diagonal is that of L D Lᵀ
            factor.getDiagonal(work)
            return int(np.count_nonzero(work.array_r.real < 0)), True
        return None, False
    finally:
        factor.destroy()


class PetscFactors:
    """Copies of a KSP, each with its own matrix, for as many keys as take little memory.

    Only PETSc's own serial factorisations are kept: each MUMPS instance holds communicators.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, PETSc.KSP] = {}
        self._nonzeros = 0.0

    def get(self, key: Hashable) -> PETSc.KSP | None:
        """The KSP that was kept under this key, or None."""
        return self._kept.get(key)

    def keep(self, key: Hashable, ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
        """Factorise a copy of the matrix as `ksp` would, if that kind is kept and there is room."""
        pc = ksp.getPC()
        native = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "petsc"
        if not native or self._nonzeros > _NONZEROS:
            return
        self._kept[key] = kept = PETSc.KSP().create(ksp.comm)
        kept.setOptionsPrefix(ksp.getOptionsPrefix())
        kept.setFromOptions()
        copy = matrix.copy()
        kept.setOperators(copy)
        copy.destroy()  # the KSP holds it
        kept.setUp()
        self._nonzeros += kept.getPC().getFactorMatrix().getInfo()["nz_used"]

    def destroy(self) -> None:
        """Free every kept factorisation."""
        while self._kept:
            self._kept.popitem()[1].destroy()
