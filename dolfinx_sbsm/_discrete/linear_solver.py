"""One PETSc matrix with its KSP and SNES: defaults, reuse, and errors for what diverges."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._common.errors import SolverError
from .._common.parallel import anywhere, total
from .._samples.arrays import Array, spans
from . import petsc_defaults
from .factors import Factors
from .model import Model

_FALLBACK_DOFS = (2_000_000, 200_000)  # per rank, in 2D and in 3D
_KEPT_BLOCK = 2**16
_SINGULAR = (
    "The operator may be singular: check for a missing Dirichlet condition, a pressure that is "
    "not pinned, or a coefficient that vanishes."
)
_prefixes = itertools.count()


def reason_name(reasons: Any, code: int) -> str:
    """PETSc's name for a convergence code."""
    return next((name for name in dir(reasons) if getattr(reasons, name) == code), str(code))


class LinearSolver:
    """Solves on the free dofs, with the matrix that was last loaded. Collective.

    Use it in a `with` block, which frees the PETSc objects and restores the options database.

    Attributes:
        definite: Whether the first matrix's diagonal has one sign on the free dofs.
        diagonal: That diagonal's mean.
        direct: Whether solves are by factorisation.
    """

    def __init__(self, model: Model, options: Mapping[str, Any] | None, prefix: str | None) -> None:
        self._model, self._space = model, model.space
        self._options = {name.lstrip("-"): value for name, value in (options or {}).items()}
        self._prefix = prefix or f"sbsm{next(_prefixes)}_"
        self._previous: dict[str, str | None] = {}
        self._key: Hashable = None
        self.configured = self.direct = self._own_multigrid = False
        self.definite, self.diagonal = False, 0.0
        self.matrix = petsc.create_matrix(model.forms.jacobian)
        self.snes: Any = PETSc.SNES().create(model.comm)
        self.snes.setOptionsPrefix(self._prefix)
        self.ksp: Any = self.snes.getKSP()
        self.x, self.b = self.matrix.createVecs()
        self._active: Any = self.ksp
        self._factors = Factors()
        self._blocks: list[tuple[Array, Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for owned in (self.ksp, self.snes, self.matrix, self.x, self.b):
            owned.destroy()
        self._factors.destroy()
        self._free_blocks()
        database: Any = PETSc.Options()
        for name, value in self._previous.items():
            database.delValue(name)
            if value is not None:
                database.setValue(name, value or None)

    def load(self, key: Hashable, assemble: Callable[[Any], None], keep: bool = False) -> None:
        """Assemble the matrix, unless `key` (not None) says that it is there already.

        With `keep`, it is one of many that are loaded in turn, again and again.
        """
        self._active = self._factors.get(key) or self.ksp
        if self._active is not self.ksp or (key is not None and key == self._key):
            return
        self._key = None
        self._model.tally.matrices += 1
        self.matrix.zeroEntries()
        assemble(self.matrix)
        self.matrix.assemble()
        self._key = key
        if not self.configured:
            self._configure()
        if keep and self.direct:
            self._factors.keep(key, self.ksp, self.matrix)
            self._active = self._factors.get(key) or self.ksp

    def _configure(self) -> None:
        comm = self._model.comm
        self.matrix.getDiagonal(self.x)
        diagonal = self.x.array_r[~self._model.forms.fixed[: self._space.owned]]
        positive, negative, count, summed = total(
            comm, [np.sum(diagonal > 0), np.sum(diagonal < 0), len(diagonal), diagonal.sum()]
        )
        self.definite, self.diagonal = count in (positive, negative), summed / max(count, 1)
        database: Any = PETSc.Options()
        method, kind = (
            self._options.get(name, database.getString(self._prefix + name, ""))
            for name in ("ksp_type", "pc_type")
        )
        defaults = petsc_defaults.direct(self._model, self.definite)
        if kind in ("lu", "cholesky"):
            defaults.pop("pc_type")
        elif kind or method not in ("", "preonly"):
            defaults = {}
        elif not method and positive == count:
            iterative = petsc_defaults.multigrid(self._model, self.matrix)
            self._own_multigrid, defaults = bool(iterative), iterative or defaults
        defaults = {n: v for n, v in defaults.items() if self._prefix + n not in database}
        self.ksp.setTolerances(rtol=1e-10, max_it=2000)
        self.snes.setTolerances(rtol=1e-10, stol=1e-10, max_it=40)
        self._apply(defaults | self._options)
        self.configured = True

    def _apply(self, options: Mapping[str, Any]) -> None:
        database: Any = PETSc.Options()
        for name, value in options.items():
            name = self._prefix + name
            self._previous.setdefault(
                name, database.getString(name, "") if name in database else None
            )
            database.setValue(name, value)
        try:
            self.snes.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused petsc_options={self._options}:\n{error}") from None
        self.ksp.setOperators(self.matrix)
        self.direct = self.ksp.getType() == "preonly"

    def recover(self) -> None:
        """Forget a factorisation that failed, which PETSc would otherwise keep."""
        self.ksp.reset()
        self.ksp.setOperators(self.matrix)

    def fall_back(self) -> bool:
        """Swap the default multigrid for a factorisation, if one may fit. True if it did."""
        limit = _FALLBACK_DOFS[self._space.V.mesh.topology.dim == 3] * self._model.comm.size
        if not self._own_multigrid or self._options or self._space.global_size > limit:
            return False
        self._own_multigrid = False
        self._apply(petsc_defaults.direct(self._model, definite=False))
        return True

    def solve(self, loads: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        """Solve for (dofs, n) loads. Dirichlet rows are ignored, and come back zero.

        The default multigrid may stop at the relative `accuracy`, for results that only steer.
        """
        owned, fixed = self._space.owned, self._model.forms.fixed
        result = np.empty(loads.shape)
        self._model.tally.solves += loads.shape[1]
        tolerance = self.ksp.getTolerances()[0]
        if self._own_multigrid and accuracy:
            self.ksp.setTolerances(rtol=accuracy)
        width = max(16, 2**22 // self._space.global_size) if self.direct else 1
        transposed = transposed and not self._model.symmetric
        try:
            for span in spans(loads.shape[1], width):
                self._solve_block(loads[:owned, span], result[:owned, span], transposed)
        except SolverError:
            self.recover()
            if not self.fall_back():
                raise
            return self.solve(loads, transposed)
        finally:
            if accuracy:
                self.ksp.setTolerances(rtol=tolerance)
        result[fixed] = 0
        return self._space.halo.share(result)

    def _dense_blocks(self, width: int) -> list[tuple[Array, Any]]:
        """Arrays for loads and results, each with the PETSc matrix that wraps it."""
        if not self._blocks or self._blocks[0][0].shape[1] != width:
            self._free_blocks()
            owned, comm = self._space.owned, self._model.comm
            sizes = ((owned, self._space.global_size), (None, width))
            arrays: Any = [np.zeros((owned, width), order="F") for _ in range(2)]
            self._blocks = [(a, PETSc.Mat().createDense(sizes, array=a, comm=comm)) for a in arrays]
        return self._blocks

    def _free_blocks(self) -> None:
        while self._blocks:
            self._blocks.pop()[1].destroy()

    def _solve_block(self, loads: Array, out: Array, transposed: bool) -> None:
        ksp, fixed = self._active, self._model.forms.fixed[: len(loads)]
        try:
            if loads.shape[1] == 1:
                self.b.array_w[:] = np.where(fixed, 0.0, loads[:, 0])
                (ksp.solveTranspose if transposed else ksp.solve)(self.b, self.x)
                out[:, 0] = self.x.array_r
            else:
                (given, b), (found, x) = self._dense_blocks(loads.shape[1])
                given[:] = loads
                given[fixed] = 0
                (ksp.matSolveTranspose if transposed else ksp.matSolve)(b, x)
                out[:] = found
                # Small blocks take longer to make than to solve.
                if self._space.global_size * loads.shape[1] > _KEPT_BLOCK:
                    self._free_blocks()
        except PETSc.Error as error:
            raise SolverError(f"PETSc failed in a linear solve. {_SINGULAR}\n{error}") from None
        code = ksp.getConvergedReason()
        if anywhere(self._model.comm, code < 0 or not np.isfinite(out.sum())):
            cause = reason_name(PETSc.KSP.ConvergedReason, code) if code < 0 else "NaN or infinity"
            raise SolverError(
                f"A linear solve diverged ({cause}). {_SINGULAR} If it is not, check the data for "
                "NaN, or pass other petsc_options, such as {'pc_type': 'lu'}."
            )

    def check_regular(self) -> None:
        """Raise if the matrix is singular, which factorisations often do not flag."""
        if any("icntl_24" in name for name in self._previous):  # the user handles null pivots
            return
        owned = self._space.owned
        load = np.random.default_rng(self._model.comm.rank).standard_normal((self._space.size, 1))
        x = self.solve(load, accuracy=1e-5)  # an iteration diverges on a singular matrix
        if not self.direct:
            return
        self.x.array_w[:] = x[:owned, 0]
        self.matrix.mult(self.x, self.b)
        load[:owned, 0] -= self.b.array_r
        sizes = [np.abs(v).max(initial=0) for v in (x, self.solve(load))]
        size, refinement = total(self._model.comm, sizes, MPI.MAX)
        if refinement > 1e-3 * size:
            raise SolverError(f"A solve has no correct digits. {_SINGULAR}")
