"""One PETSc matrix with its KSP and SNES: defaults, reuse, and errors for what diverges."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._errors import SolverError
from .._parallel import anywhere, total
from .._samples.arrays import Array, spans
from .model import Model

_MULTIGRID_DOFS = 50_000
_NATIVE_LU_DOFS = 20_000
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
        self._model, self._space, self._options = model, model.space, dict(options or {})
        self._prefix = prefix or f"sbsm{next(_prefixes)}_"
        self._previous: dict[str, str | None] = {}
        self._key: Hashable = None
        self.configured = self.direct = self._loosened = False
        self.definite, self.diagonal = False, 0.0
        self.matrix = petsc.create_matrix(model.forms.jacobian)
        self.snes = PETSc.SNES().create(model.comm)
        self.snes.setOptionsPrefix(self._prefix)
        self.ksp = self.snes.getKSP()
        self.x, self.b = self.matrix.createVecs()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for owned in (self.ksp, self.snes, self.matrix, self.x, self.b):
            owned.destroy()
        database = PETSc.Options()
        for name, value in self._previous.items():
            database.delValue(name)
            if value is not None:
                database.setValue(name, value or None)

    def load(self, key: Hashable, assemble: Callable[[Any], None]) -> None:
        """Assemble the matrix, unless `key` (not None) says that it is there already."""
        if key is not None and key == self._key:
            return
        self._key = None
        self.matrix.zeroEntries()
        assemble(self.matrix)
        self.matrix.assemble()
        self._key = key
        if not self.configured:
            self._configure()

    def _configure(self) -> None:
        comm = self._model.comm
        self.matrix.getDiagonal(self.x)
        diagonal = self.x.array_r[~self._model.forms.fixed[: self._space.owned]]
        positive, negative, count, summed = total(
            comm, [np.sum(diagonal > 0), np.sum(diagonal < 0), len(diagonal), diagonal.sum()]
        )
        self.definite, self.diagonal = count in (positive, negative), summed / max(count, 1)
        database = PETSc.Options()
        chosen = any(
            n in self._options or self._prefix + n in database for n in ("pc_type", "ksp_type")
        )
        defaults = self._defaults(positive == count)
        if chosen:
            defaults = self._completion(defaults, database)
        defaults = {n: v for n, v in defaults.items() if self._prefix + n not in database}
        for name, value in (defaults | self._options).items():
            name = self._prefix + name.lstrip("-")
            self._previous[name] = database.getString(name, "") if name in database else None
            database.setValue(name, value)
        self.ksp.setTolerances(rtol=1e-10, max_it=2000)
        self.snes.setTolerances(rtol=1e-10, stol=1e-10, max_it=40)
        try:
            self.snes.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused petsc_options={self._options}:\n{error}") from None
        self.ksp.setOperators(self.matrix)
        self.direct = self.ksp.getType() == "preonly"
        self._loosened = not chosen and "ksp_rtol" not in self._options
        self.configured = True

    def _completion(self, defaults: dict[str, Any], database: Any) -> dict[str, Any]:
        """What a user's own choice of solver still needs."""
        kind = self._options.get("pc_type", database.getString(self._prefix + "pc_type", ""))
        if kind in ("lu", "cholesky"):
            pivoting = self._model.comm.size > 1 or not self.definite
            return {"ksp_type": "preonly"} | (
                {"pc_factor_mat_solver_type": "mumps"} if pivoting else {}
            )
        return {} if kind else {n: v for n, v in defaults.items() if n != "ksp_type"}

    def _defaults(self, positive: bool) -> dict[str, Any]:
        model, space = self._model, self._space
        large = space.V.mesh.topology.dim == 3 and space.global_size > _MULTIGRID_DOFS
        if (
            large
            and positive
            and model.symmetric
            and space.field_count == 1
            and space.V.element.interpolation_ident
        ):
            if space.V.dofmap.bs == 3:
                self._attach_rigid_motions()
            elif PETSc.Sys.hasExternalPackage("hypre"):
                return {
                    "ksp_type": "cg",
                    "pc_type": "hypre",
                    "pc_hypre_boomeramg_strong_threshold": 0.7,
                }
            return {"ksp_type": "cg", "pc_type": "gamg"}
        # PETSc's own LU does not pivot, and is much the fastest on small matrices.
        safe = self.definite and (model.symmetric or len(model.rows) > 1)
        if model.comm.size == 1 and safe and space.global_size < _NATIVE_LU_DOFS:
            return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
        return {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if model.symmetric and self.definite else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 40 if self.definite else 200,
        }

    def _attach_rigid_motions(self) -> None:
        V = self._space.V
        x = V.tabulate_dof_coordinates()
        vectors = [la.vector(V.dofmap.index_map, bs=3) for _ in range(6)]
        for axis, unit in enumerate(np.eye(3)):
            vectors[axis].array[axis::3] = 1
            vectors[3 + axis].array[:] = np.cross(unit, x).ravel()
        la.orthonormalize(vectors)
        null_space = PETSc.NullSpace().create(
            vectors=[v.petsc_vec for v in vectors], comm=V.mesh.comm
        )
        self.matrix.setNearNullSpace(null_space)
        null_space.destroy()

    def solve(self, loads: Array, transposed: bool = False, rough: bool = False) -> Array:
        """Solve for (dofs, n) loads. Dirichlet rows are ignored, and come back zero.

        With `rough`, the default iterative solver stops early: the result only steers a search.
        """
        owned, fixed = self._space.owned, self._model.forms.fixed
        transposed = transposed and not self._model.symmetric
        result = np.empty(loads.shape)
        tolerance = self.ksp.getTolerances()[0]
        if rough and self._loosened:
            self.ksp.setTolerances(rtol=1e-3)
        try:
            for span in spans(
                loads.shape[1], max(16, 2**22 // self._space.global_size) if self.direct else 1
            ):
                block = np.array(loads[:owned, span], order="F")
                block[fixed[:owned]] = 0
                self._solve_block(block, transposed)
                result[:owned, span] = block
        finally:
            self.ksp.setTolerances(rtol=tolerance)
        result[fixed] = 0
        return self._space.halo.share(result)

    def _solve_block(self, block: Array, transposed: bool) -> None:
        try:
            if block.shape[1] == 1:
                self.b.array_w[:] = block[:, 0]
                (self.ksp.solveTranspose if transposed else self.ksp.solve)(self.b, self.x)
                block[:, 0] = self.x.array_r
            else:
                sizes = ((len(block), self._space.global_size), (None, block.shape[1]))
                loads = PETSc.Mat().createDense(sizes, array=block.copy("F"), comm=self._model.comm)
                result = PETSc.Mat().createDense(sizes, array=block, comm=self._model.comm)
                try:
                    (self.ksp.matSolveTranspose if transposed else self.ksp.matSolve)(loads, result)
                finally:
                    loads.destroy()
                    result.destroy()
        except PETSc.Error as error:
            raise SolverError(f"PETSc failed in a linear solve. {_SINGULAR}\n{error}") from None
        code = self.ksp.getConvergedReason()
        if anywhere(self._model.comm, code < 0 or not np.isfinite(block.sum())):
            cause = reason_name(PETSc.KSP.ConvergedReason, code) if code < 0 else "NaN or infinity"
            raise SolverError(
                f"A linear solve diverged ({cause}). {_SINGULAR} If it is not, check the data for "
                "NaN, or pass other petsc_options, such as {'pc_type': 'lu'}."
            )

    def check_regular(self) -> None:
        """Raise if a direct solve is mostly rounding, which factorisations often do not flag."""
        if not self.direct or any("icntl_24" in name for name in self._previous):
            return
        owned = self._space.owned
        load = np.random.default_rng(self._model.comm.rank).standard_normal((self._space.size, 1))
        x = self.solve(load)
        self.x.array_w[:] = x[:owned, 0]
        self.matrix.mult(self.x, self.b)
        load[:owned, 0] -= self.b.array_r
        sizes = [np.abs(v).max(initial=0) for v in (x, self.solve(load))]
        size, refinement = total(self._model.comm, sizes, MPI.MAX)
        if refinement > 1e-3 * size:
            raise SolverError(f"A solve has no correct digits. {_SINGULAR}")
