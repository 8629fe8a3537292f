"""One PETSc matrix with its KSP and SNES: defaults, reuse, and errors for what diverges."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from contextlib import ExitStack, closing
from typing import Any, Self, cast

from mpi4py import MPI

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._common.arithmetic import COMPLEX_BUILD, SCALAR
from .._common.arrays import Array, spans
from .._common.errors import SolverError
from .._common.parallel import allreduce, any_rank
from .._common.progress import beat
from .._common.real_view import real_view, scalars
from . import petsc_defaults
from .constraints import Condenser
from .convergence import ResidualScaling
from .factors import PetscFactors, negative_pivots
from .model import FullModel
from .pinning import Pinning

_FALLBACK_DOFS = (2_000_000, 200_000)
"""Up to so many dofs per rank, in 2D and 3D, a factorisation may replace a failed multigrid."""
_KEPT_BLOCK = 2**16
"""Smaller blocks of loads take longer to make than to solve, so they are kept."""
_NO_DIGITS = 1e-3
"""A refinement above this share of a solution marks a singular matrix."""
_SOLVED = 1e-10
"""A factorisation that leaves no more than this share of the loads needs no other check."""
SINGULAR = (
    "The operator may be singular: check for a missing Dirichlet condition, a pressure that is "
    "not pinned (see nullspace=), or a coefficient that vanishes."
)
NOT_FINITE = (
    "F, or a boundary or initial value, is NaN or infinite: look for a root, a logarithm or a "
    "division that the inputs or u take out of range."
) + COMPLEX_BUILD * " With real data alone, a root of -x is not imaginary: write 1j * ufl.sqrt(x)."
_prefixes = itertools.count()


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a convergence code."""
    return next((name for name in dir(reasons) if getattr(reasons, name) == code), str(code))


class LinearSolver:
    """Solves on the free dofs, with the matrix that was last loaded. Collective.

    Use it in a `with` block, which frees the PETSc objects and restores the options database.

    Attributes:
        held: The local dofs that are no unknowns: Dirichlet dofs, slaves, and the null space's.
        held_dofs: Their indices.
        nullspace: The kernel of the matrix that was last loaded.
        definite: Whether the first matrix's diagonal has one sign on the free dofs.
        diagonal: That diagonal's mean.
        direct: Whether solves are by factorisation.
        refined: Whether a solve has missed its tolerance, and was repeated on its residual.
        lifted: Some Dirichlet values that this matrix was solved with; and, once they have come
            twice, this rank's part of what they add to F.
        searching: Whether Newton's method last succeeded with its line search, or without.
    """

    def __init__(
        self, model: FullModel, options: Mapping[str, object] | None, prefix: str | None
    ) -> None:
        self._model, self._space, self.nullspace = model, model.space, model.forms.nullspace
        self._options = petsc_defaults.given(options, model)
        self._prefix = prefix or f"sbsm{next(_prefixes)}_"
        self._cleanup = ExitStack()
        self._key: Hashable = None
        self.configured = self.direct = self._own_multigrid = self._scaled = False
        self.definite, self.diagonal, self._free_count = False, 0.0, 0
        self.searching, self.refined = True, False
        self.lifted: list[Array] = []
        self.constraints, self._condenser = (
            model.forms.constraints,
            Condenser(model.forms.constraints),
        )
        self.held = model.forms.fixed | self.constraints.slaves | self.nullspace.pinned
        self.held_dofs = np.flatnonzero(self.held)
        self._held_rows = np.flatnonzero(self.held[: model.space.owned : model.space.parts])
        self.matrix = self._whole = petsc.create_matrix(model.forms.jacobian)
        self.snes = PETSc.SNES().create(model.comm)
        self.snes.setOptionsPrefix(self._prefix)
        self.ksp = self.snes.getKSP()
        self._x, self._b = self.matrix.createVecs()
        self.newton_vectors = self.matrix.createVecs()
        self._active = self.ksp
        self._transposed: PETSc.KSP | None = None
        self._factors, self._scaling = PetscFactors(), ResidualScaling(model.space)
        self._blocks: list[tuple[Array, PETSc.Mat]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for owned in (self.ksp, self.snes, self._whole, self._x, self._b, *self.newton_vectors):
            owned.destroy()
        self._factors.destroy()
        self._condenser.destroy()
        self._free_blocks()
        self._free_transposed()
        self._cleanup.close()

    def is_set(self, name: str) -> bool:
        """Whether the user has set this PETSc option."""
        return name in self._options or PETSc.Options().hasName(self._prefix + name)

    @property
    def scaling(self) -> ResidualScaling:
        """The scaling of residuals, for the matrix that was last assembled."""
        if not self._scaled:
            self._scaling.read(self.matrix)
            self._scaled = True
        return self._scaling

    def load(
        self, key: Hashable, assemble: Callable[[PETSc.Mat], None], keep: bool = False
    ) -> None:
        """Assemble the matrix, unless `key` (not None) says that it is there already.

        With `keep`, it is one of many that are loaded in turn, again and again.
        """
        self._active = (keep and self._factors.get(key)) or self.ksp
        if self._active is not self.ksp:
            self.lifted = []
        if self._active is not self.ksp or (key is not None and key == self._key):
            return
        self._key, self._scaled, self.lifted = None, False, []
        self._free_transposed()
        self._model.operations.matrices += 1
        self._whole.zeroEntries()
        assemble(self._whole)
        self._whole.assemble()
        self.matrix = self._condenser(self._whole)
        if self.nullspace.count:
            self._pin()
        self._key = key
        if not self.configured:
            self._configure()
        if keep and self.direct and not self.nullspace.moves:
            self._factors.keep(key, self.ksp, self.matrix)
            self._active = self._factors.get(key) or self.ksp

    def _pin(self) -> None:
        """Make the matrix regular, and `nullspace` its kernel."""
        with closing(Pinning(self._model, self.matrix)) as pinning:
            if not self.configured:
                self._configure()
            accuracy = 0.0 if self.direct else self.ksp.getTolerances()[0]
            self.nullspace = pinning.kernel(self.solve_held, accuracy)

    def _configure(self) -> None:
        comm = self._model.comm
        self.matrix.getDiagonal(self._x)
        diagonal = self._x.array_r.real[~self.held[: self._space.owned : self._space.parts]]
        positive, negative, count, summed = allreduce(
            comm, [np.sum(diagonal > 0), np.sum(diagonal < 0), len(diagonal), diagonal.sum()]
        )
        self.definite, self.diagonal = count in (positive, negative), summed / max(count, 1)
        self._free_count = int(count)
        database = PETSc.Options()
        method, kind, package = (
            self._options.get(name, database.getString(self._prefix + name, ""))
            for name in ("ksp_type", "pc_type", petsc_defaults.PACKAGE)
        )
        defaults = petsc_defaults.direct(self._model, self.definite, package)
        if kind in ("lu", "cholesky"):
            defaults.pop("pc_type")
        elif kind or method not in ("", "preonly"):
            defaults = {}
        elif not method and not package and positive == count:
            iterative = petsc_defaults.multigrid(self._model, self.matrix)
            self._own_multigrid, defaults = bool(iterative), iterative or defaults
        defaults = {n: v for n, v in defaults.items() if not database.hasName(self._prefix + n)}
        self.ksp.setTolerances(rtol=1e-10, max_it=2000)
        self.snes.setTolerances(rtol=1e-10, stol=1e-10, max_it=40)
        self._apply(defaults | self._options)
        self.configured = True

    def _apply(self, options: Mapping[str, object]) -> None:
        petsc_defaults.set_options(self._prefix, options, self._cleanup)
        try:
            self.snes.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused petsc_options={self._options}:\n{error}") from None
        self._attach(self.ksp, self.matrix)
        self._free_transposed()
        factorises = self.ksp.getPC().getType() in ("lu", "cholesky")
        self.direct = factorises and self.ksp.getType() == "preonly"

    def _attach(self, ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
        ksp.setOperators(matrix)
        named = ("pc_fieldsplit_detect_saddle_point", "pc_fieldsplit_block_size")
        if ksp.getPC().getType() == "fieldsplit" and not any(map(self.is_set, named)):
            petsc_defaults.split_fields(self._space, ksp.getPC(), matrix)

    def recover(self) -> None:
        """Forget a factorisation that failed, which PETSc would otherwise keep."""
        self.ksp.reset()
        self._attach(self.ksp, self.matrix)
        self._free_transposed()

    def fall_back(self) -> bool:
        """Swap the default multigrid for a factorisation, if one may fit. True if it did."""
        limit = _FALLBACK_DOFS[self._space.V.mesh.topology.dim == 3] * self._model.comm.size
        if not self._own_multigrid or self._options or self._space.global_size > limit:
            return False
        self._own_multigrid = False
        self._apply(petsc_defaults.direct(self._model, definite=False))
        return True

    def inertia(self) -> int | None:
        """Return the inertia of the matrix last solved with, which tells branches apart.

        That is the number of eigenvalues whose sign is not the diagonal's. Without symmetry, or
        from MUMPS's LU, it is whether that number is odd. None if the solver cannot tell.
        """
        if self._space.parts == 2:
            return None
        if not self.direct:
            return 0 if self.ksp.getType() == "cg" else None  # CG stops if it is indefinite
        count, exact = negative_pivots(self.ksp.getPC(), self._x)
        if count is not None and self.definite and self.diagonal < 0:
            count = self._free_count + self.nullspace.count - count
        return count if count is None or (exact and self._model.symmetric) else count % 2

    def solve(self, loads: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        """Solve for (dofs, n) loads. Dirichlet rows are ignored, and come back zero.

        The results are orthogonal to the null space. The default multigrid may stop at the
        relative `accuracy`, for results that only steer.
        """
        balanced = self.constraints.condensed(self.nullspace.compatible(loads))
        return self.nullspace.orthogonal(self.solve_held(balanced, transposed, accuracy))

    def solve_held(self, loads: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        """`solve` with the matrix itself, which ignores the loads on the `held` dofs."""
        owned = self._space.owned
        result = np.empty(loads.shape)
        self._model.operations.solves += loads.shape[1]
        ksp, transposed = self._active, transposed and not self._model.symmetric
        # Other solvers may have no transpose, and SuperLU_DIST crashes on blocks of varying width.
        blockwise = self.direct and (transposed or loads.shape[1] > 1)
        blockwise = blockwise and ksp.getPC().getFactorSolverType() in (None, "petsc", "mumps")
        if transposed and not blockwise:
            ksp, transposed = self._transposed_solver(), False
        tolerances = ksp.getTolerances() if self._own_multigrid and accuracy else None
        if tolerances:
            ksp.setTolerances(rtol=accuracy)
        width = max(16, 2**22 // self._space.global_size) if blockwise else 1
        try:
            for span in spans(loads.shape[1], width):
                self._solve_block(ksp, loads[:owned, span], result[:owned, span], transposed)
                beat()
        except SolverError as error:
            failure: SolverError | None = error.with_traceback(None)
        else:
            failure = None
        if tolerances:
            ksp.setTolerances(*tolerances)
        if failure:
            transposed = transposed or ksp is self._transposed
            self.recover()
            if not self.fall_back():
                raise SolverError(*failure.args)
            return self.solve_held(loads, transposed)
        result[self.held_dofs] = 0
        return self.constraints.expanded(self._space.halo.share(result))

    def multiply(self, x: Array) -> Array:
        """The matrix times one vector: this rank's rows."""
        x = x * ~self.constraints.slaves if self.constraints.count else x
        self._x.array_w[:] = scalars(x[: self._space.owned], self._space.parts)
        self.matrix.mult(self._x, self._b)
        return real_view(self._b.array_r.copy(), self._space.parts)

    def satisfies(self, x: Array, loads: Array) -> bool:
        """Whether x solves the matrix of one field to rounding, with each row over its diagonal."""
        owned = self._space.owned
        left = self.multiply(x) - loads[:owned]
        self.matrix.getDiagonal(self._x)
        with np.errstate(all="ignore"):
            rows = np.abs([left, loads[:owned]] / np.abs(self._x.array_r).repeat(self._space.parts))
        sizes = np.fmin(rows.max(axis=1, initial=0), np.inf)
        after, before = allreduce(self._model.comm, sizes, MPI.MAX)
        return self._space.field_count == 1 and after <= _SOLVED * before < np.inf

    def _transposed_solver(self) -> PETSc.KSP:
        if self._transposed is None:
            self._model.operations.matrices += 1
            matrix = self.matrix.transpose(PETSc.Mat())
            matrix.conjugate()
            if near := self.matrix.getNearNullSpace():
                matrix.setNearNullSpace(near)
                near.destroy()
            self._transposed = ksp = PETSc.KSP().create(self._model.comm)
            ksp.setOptionsPrefix(self._prefix)
            ksp.setTolerances(*self.ksp.getTolerances())
            ksp.setFromOptions()
            self._attach(ksp, matrix)
            matrix.destroy()  # the KSP holds it
        return self._transposed

    def _free_transposed(self) -> None:
        if self._transposed is not None:
            self._transposed.destroy()
            self._transposed = None

    def _dense_blocks(self, width: int) -> list[tuple[Array, PETSc.Mat]]:
        """Arrays for loads and results, each with the PETSc matrix that wraps it."""
        if not self._blocks or self._blocks[0][0].shape[1] != width:
            self._free_blocks()
            sizes, comm = (self._x.getSizes(), (None, width)), self._model.comm
            arrays: list[Any] = [
                np.zeros((self._x.local_size, width), SCALAR, "F") for _ in range(2)
            ]
            self._blocks = [(a, PETSc.Mat().createDense(sizes, array=a, comm=comm)) for a in arrays]
        return self._blocks

    def _free_blocks(self) -> None:
        while self._blocks:
            self._blocks.pop()[1].destroy()

    def _solve_block(self, ksp: PETSc.KSP, loads: Array, out: Array, transposed: bool) -> None:
        held, parts = self._held_rows, self._space.parts
        loads = scalars(loads, parts)
        if transposed and parts == 2:  # the transpose on real views is the conjugate transpose
            loads = loads.conj()
        try:
            if loads.shape[1] == 1:
                right = self._b.array_w
                right[:], right[held] = loads[:, 0], 0
                (ksp.solveTranspose if transposed else ksp.solve)(self._b, self._x)
                out[:, 0] = real_view(self._x.array_r, parts)
            else:
                (given, b), (found, x) = self._dense_blocks(loads.shape[1])
                given[:] = loads
                given[held] = 0
                (ksp.matSolveTranspose if transposed else ksp.matSolve)(b, x)
                out[:] = real_view(found, parts)
                if self._space.global_size * loads.shape[1] > _KEPT_BLOCK:
                    self._free_blocks()
        except PETSc.Error as error:
            petsc_defaults.check_available(error)
            raise SolverError(f"PETSc failed in a linear solve. {SINGULAR}\n{error}") from None
        if transposed and parts == 2:
            out[1::2] *= -1
        code = cast(int, ksp.getConvergedReason())
        if any_rank(self._model.comm, code < 0 or not np.isfinite(out).all()):
            entries = self.matrix.norm(PETSc.NormType.FROBENIUS)
            if any_rank(
                self._model.comm,
                not np.isfinite(np.append(np.delete(loads, held, 0), entries)).all(),
            ):
                raise SolverError(f"A linear solve has no finite data. {NOT_FINITE}")
            cause = reason_name(PETSc.KSP.ConvergedReason, code) if code < 0 else "NaN or infinity"
            raise SolverError(
                f"A linear solve diverged ({cause}). {SINGULAR} If it is not, pass "
                "other petsc_options, such as {'pc_type': 'lu'}."
            )

    def check_regular(self) -> None:
        """Raise if the matrix is singular, which factorisations often do not flag."""
        if any("icntl_24" in name for name in self._options):  # the user handles null pivots
            return
        load = np.random.default_rng(self._model.comm.rank).standard_normal((self._space.size, 1))
        x = self.solve_held(load, accuracy=1e-5)  # an iteration diverges on a singular matrix
        if not self.direct:
            return
        load[: self._space.owned, 0] -= self.multiply(x[:, 0])
        sizes = [np.abs(v).max(initial=0) for v in (x, self.solve_held(load))]
        size, refinement = allreduce(self._model.comm, sizes, MPI.MAX)
        if refinement > _NO_DIGITS * size:
            raise SolverError(f"A solve has no correct digits. {SINGULAR}")
