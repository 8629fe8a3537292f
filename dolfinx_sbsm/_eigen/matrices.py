"""A sample's two matrices on the free dofs, and factorisations that count eigenvalues."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, cast

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._common.arithmetic import COMPLEX_BUILD, SCALAR
from .._common.arrays import Array, Batch
from .._common.errors import SolverError, warn
from .._common.parallel import allreduce, deferred_interrupts, poll
from .._common.progress import Progress
from .._common.resources import blas_threads, cores
from .._discrete.constraints import Condenser
from .._discrete.full import PetscOptions
from .._discrete.model import Realizations
from .._discrete.petsc_defaults import PACKAGE, set_options
from .._outputs.full_solves import EquationSolves, equation_solves
from .problem import FullEigenmodel, check_symmetry

_MUMPS = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 200}
"""MUMPS must count every negative pivot, and have room to pivot."""
_SUPERLU = {"mat_superlu_dist_rowperm": "NOROWPERM"}
_COUNTER = "superlu_dist" if COMPLEX_BUILD else "mumps"
"""The package that factorises. MUMPS counts no negative pivots in complex arithmetic."""
_DEPENDENT = 1e-11
"""Directions with less than this eigenvalue of a normalised Gram matrix repeat the others."""
# petsc4py's stubs type the members of its enumerations as plain integers.
_STRUCTURE: Any = PETSc.Mat.Structure
_OPTION: Any = PETSc.Mat.Option
_prefixes = itertools.count()


class Matrices:
    """A and M of the sample that was last loaded. Every method is collective.

    Vectors are arrays (this rank's free dofs, n).

    Attributes:
        free: Those dofs.
        size: Their number on all ranks.
        prefix: Under which PETSc reads options.
        earlier: The full solves of the stages that come first, if there are any.
    """

    def __init__(self, model: FullEigenmodel, prefix: str, stack: ExitStack) -> None:
        self.model, self.prefix, self._stack = model, prefix, stack
        self.space, self.comm = model.a.space, model.a.comm
        self.constraints = constraints = model.a.forms.constraints
        self.free = np.flatnonzero(~(model.a.forms.fixed | constraints.slaves)[: self.space.owned])
        self._condensers = [self.own(Condenser(constraints)) for _ in range(2)]
        self.size = int(allreduce(self.comm, len(self.free)))
        self._whole = [self.own(petsc.create_matrix(side.forms.jacobian)) for side in model[:2]]
        rows = (self.free + self._whole[0].getOwnershipRange()[0]).astype(PETSc.IntType)
        self._rows = self.own(PETSc.IS().createGeneral(rows, comm=self.comm))
        self.a, self.m = self.own(PETSc.Mat()), self.own(PETSc.Mat())
        self.earlier: EquationSolves | None = None
        if model.after:
            opened = equation_solves(
                model.after.model, (None, None), None, Progress(self.comm, False)
            )
            self.earlier = stack.enter_context(opened)

    def own[T: PETSc.Object | Condenser](self, owned: T) -> T:
        """Have a PETSc object freed with these matrices."""
        self._stack.callback(owned.destroy)
        return owned

    def load(self, sample: Batch) -> None:
        """Assemble both at a batch of one."""
        poll(self.comm)
        if self.earlier and self.model.after:
            (x,) = self.earlier.full.solution(sample)
            for side in self.model[:2]:
                side.forms.history.load([x[dofs] for dofs in self.model.after.dofs])
        sides = zip(
            "am", self.model[:2], self._whole, self._condensers, (self.a, self.m), strict=True
        )
        for name, side, whole, condense, part in sides:
            if part and not side.random_operator:
                continue
            Realizations(side.forms, sample).load(0, 0)
            check_symmetry(side, name)
            side.forms.weights.value = np.ones(1)
            whole.zeroEntries()
            petsc.assemble_matrix(whole, side.forms.jacobian)
            whole.assemble()
            condense(whole).createSubMatrix(self._rows, self._rows, part)

    def columnwise(self, work: Callable[[PETSc.Mat, PETSc.Mat], object], x: Array) -> Array:
        """Let PETSc fill one dense matrix from another."""
        arrays: list[Any] = [np.array(x, SCALAR, order="F"), np.zeros(x.shape, SCALAR, "F")]
        sizes = ((len(x), self.size), (None, x.shape[1]))
        if x.shape[1]:
            given, found = (PETSc.Mat().createDense(sizes, array=z, comm=self.comm) for z in arrays)
            work(given, found)
            given.destroy()
            found.destroy()
        return arrays[1].real

    def times(self, matrix: PETSc.Mat, x: Array) -> Array:
        """matrix @ x."""
        return self.columnwise(matrix.matMult, x)

    def dot(self, x: Array, y: Array) -> Array:
        """Return the products xᵀ y, summed over the ranks."""
        return allreduce(self.comm, x.T @ y)

    def diagonal(self, matrix: PETSc.Mat) -> Array:
        """Return this rank's part of a matrix's diagonal."""
        vector = matrix.getDiagonal()
        values = vector.array_r.real.copy()
        vector.destroy()
        return values

    def diagonal_sizes(self) -> Array:
        """|diag A|, with its mean in place of any zero."""
        sizes = np.abs(self.diagonal(self.a))
        return np.where(sizes > 0, sizes, allreduce(self.comm, sizes.sum()) / self.size)

    def expanded(self, x: Array) -> Array:
        """Vectors with all their local dofs: (1, dofs, n)."""
        whole = np.zeros((self.space.size, x.shape[1]))
        whole[self.free] = x
        return self.constraints.expanded(self.space.halo.share(whole))[None]

    def span(self, x: Array) -> Array:
        """x, A x and M x, stacked."""
        return np.array([x, self.times(self.a, x), self.times(self.m, x)])

    def ritz(self, span: Array, shift: float) -> tuple[Array, Array]:
        """The λ above -shift in a span, ascending, and the span of their m-normalised vectors."""
        m = self.dot(span[0], span[2])
        k = self.dot(span[0], span[1]) + shift * m
        if not np.isfinite(k).all():
            return np.empty(0), span[:, :, :0]
        mu, y = self.comm.bcast(_definite_part(k, m))
        return 1 / mu - shift, span @ (y / np.sqrt(mu))


def _definite_part(k: Array, m: Array) -> tuple[Array, Array]:
    """The positive μ of m y = μ k y, descending, in the directions in which k is positive."""
    scale = 1 / np.sqrt(np.where(np.diag(k) > 0, np.diag(k), np.inf))
    values, axes = np.linalg.eigh((k + k.T) / 2 * np.outer(scale, scale))
    white = scale[:, None] * axes[:, values > _DEPENDENT] / np.sqrt(values[values > _DEPENDENT])
    mu, y = np.linalg.eigh(white.T @ m @ white)
    return mu[mu > 0][::-1], white @ y[:, mu > 0][:, ::-1]


class ShiftedFactors:
    """L D Lᵀ of A - σ M. Every method is collective.

    Attributes:
        matrix: What was last factorised.
    """

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        self.matrix = matrices.own(matrices.a.copy())
        self.matrix.axpy(1.0, matrices.m, _STRUCTURE.DIFFERENT_NONZERO_PATTERN)
        self.matrix.setOption(_OPTION.NEW_NONZERO_ALLOCATION_ERR, False)
        self.matrix.shift(1.0)
        self.matrix.setOption(_OPTION.SYMMETRIC, True)
        self.matrix.setOption(_OPTION.HERMITIAN, True)
        self.matrix.setOption(_OPTION.SYMMETRY_ETERNAL, True)
        self._work = matrices.own(self.matrix.createVecLeft())
        self.pc = matrices.own(PETSc.PC().create(matrices.comm))
        self.pc.setOptionsPrefix(matrices.prefix)
        self._attach()

    def _attach(self) -> None:
        self.pc.setType("cholesky")
        self.pc.setFactorSolverType(_COUNTER)
        self.pc.setOperators(self.matrix)

    def below(self, sigma: float, slack: float = 0.0) -> int:
        """Factorise A - σ M - slack |diag A|, and count its negative eigenvalues."""
        matrices, matrix = self._matrices, self.matrix
        matrices.model.a.operations.matrices += 1
        matrix.zeroEntries()
        for factor, term in ((1.0, matrices.a), (-sigma, matrices.m)):
            if factor:
                matrix.axpy(factor, term, _STRUCTURE.SUBSET_NONZERO_PATTERN)
        if slack:
            self._work.array_w[:] = -slack * matrices.diagonal_sizes()
            matrix.setDiagonal(self._work, PETSc.InsertMode.ADD_VALUES)
        # The largest entry would skip a NaN, and `matrix` holds no M where σ is zero.
        if not all(np.isfinite(z.norm(PETSc.NormType.FROBENIUS)) for z in (matrices.a, matrices.m)):
            raise SolverError("a or m is NaN or infinite. Check the data, and the distributions.")
        self.pc.setUp()
        if self.pc.getFailedReason():
            self.pc.reset()
            self.pc.setFailedReason(cast(PETSc.PC.FailedReason, 0))
            self._attach()
            raise SolverError(
                "a - σ m cannot be factorised. Check that one of a and m is positive definite, and "
                "that there is memory enough."
            )
        factors = self.pc.getFactorMatrix()
        count = factors.getInertia()[0] if COMPLEX_BUILD else factors.getMumpsInfog(12)
        factors.destroy()
        return int(count)

    def solve(self, loads: Array) -> Array:
        """Solve for loads (free dofs, n), with the matrix that was last factorised."""
        self._matrices.model.a.operations.solves += loads.shape[1]
        if COMPLEX_BUILD and loads.shape[1] > 1:  # SuperLU_DIST crashes on blocks of varying width
            return np.hstack(
                [self._matrices.columnwise(self.pc.matApply, x[:, None]) for x in loads.T]
            )
        return self._matrices.columnwise(self.pc.matApply, loads)


def _check_package(given: dict[str, object], database: PETSc.Options) -> None:
    """Require the package whose pivots count the eigenvalues."""
    needed = "SuperLU_DIST" if COMPLEX_BUILD else "MUMPS"
    if not PETSc.Sys.hasExternalPackage(_COUNTER):
        raise NotImplementedError(
            f"Eigenproblems need {needed}, and this PETSc was built without it. Install one that "
            "has it, such as that of conda-forge, Debian or the DOLFINx image."
        )
    for name in (PACKAGE, f"st_{PACKAGE}"):
        if (package := given.get(name, database.getString(name, _COUNTER))) != _COUNTER:
            warn(
                f"{name}={package!r} is not used, whether or not this PETSc has that package: an "
                f"eigenproblem is always factorised by {needed}. Leave the option out."
            )


@contextmanager
def assembled(model: FullEigenmodel, options: PetscOptions) -> Iterator[Matrices]:
    """Open the `Matrices`, with PETSc's options set and Ctrl-C made collective. Collective."""
    comm, prefix = model.a.comm, options[1] or f"sbsm_eigen{next(_prefixes)}_"
    model.a.space.require_unmoved()
    database = PETSc.Options(prefix)
    given: dict[str, object] = {
        name: value
        for name, value in (_SUPERLU if COMPLEX_BUILD else _MUMPS).items()
        if not database.hasName(name)
    }
    given |= {name.lstrip("-"): value for name, value in (options[0] or {}).items()}
    _check_package(given, database)
    with deferred_interrupts(comm), blas_threads(cores(comm)), ExitStack() as stack:
        set_options(prefix, given, stack)
        yield Matrices(model, prefix, stack)
