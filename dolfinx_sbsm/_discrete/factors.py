"""Factorisations kept for an operator that changes from time step to time step."""

from collections.abc import Hashable
from typing import Any

from petsc4py import PETSc

_NONZEROS = 2**22


class Factors:
    """Copies of a KSP, each with its own matrix, for as many keys as take little memory.

    Only PETSc's own serial factorisations are kept: each MUMPS instance holds communicators.
    """

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._nonzeros = 0.0

    def get(self, key: Hashable) -> Any:
        """The KSP that was kept under this key, or None."""
        return self._kept.get(key)

    def keep(self, key: Hashable, ksp: Any, matrix: Any) -> None:
        """Factorise a copy of the matrix as `ksp` would, if that kind is kept and there is room."""
        pc = ksp.getPC()
        native = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "petsc"
        if not native or self._nonzeros > _NONZEROS:
            return
        self._kept[key] = twin = PETSc.KSP().create(ksp.comm)
        twin.setOptionsPrefix(ksp.getOptionsPrefix())
        twin.setFromOptions()
        copy = matrix.copy()
        twin.setOperators(copy)
        copy.destroy()  # the KSP holds it
        twin.setUp()
        self._nonzeros += twin.getPC().getFactorMatrix().getInfo()["nz_used"]

    def destroy(self) -> None:
        """Free them all."""
        while self._kept:
            self._kept.popitem()[1].destroy()
