"""Full eigensolves. Counts of negative pivots prove that no eigenvalue is skipped."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array, Batch
from .._common.errors import SolverError
from .._common.parallel import allreduce
from .._results.fingerprint import ripple_on_dofs
from .._samples.pencil import orientation
from .kernel import ZERO, energies, near_zero
from .krylov import rightmost
from .matrices import Matrices, ShiftedFactors

_APART = 1e-6
"""Eigenvalues are counted up to this share above the last one that is wanted."""
_INFINITE = 1e-11
"""A 1/λ below this share of the largest in size is a zero of m."""
_RESOLVED = 2e-16
"""With less than this share of its diagonal terms as energy, rounding could hide a vector."""
_STRIDE, _STRIDES = 8.0, 24
"""A search for a shift moves by this factor, so many times."""
_ATTEMPTS = 8


class Pairs(NamedTuple):
    """Ascending eigenvalues, and their m-normalised vectors (free dofs, n)."""

    values: Array
    vectors: Array


class ReferencePairs(NamedTuple):
    """The eigenproblem at the mean input.

    Attributes:
        pairs: The first positive eigenpairs, more than are wanted.
        duals: M times their vectors.
        lower: How many eigenvalues are zero or negative.
        kernel: How many are zero.
    """

    sample: Batch
    pairs: Pairs
    duals: Array
    lower: int
    kernel: int


class Eigensolver:
    """Solves sample after sample. Every method is collective."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self.wanted = matrices, matrices.model.wanted
        self._lower, self._kernel, self._guess, self._slack = 0, 0, 0.0, ZERO
        self._kernels = {0: 0}  # by the count of lower eigenvalues, where none is positive

    @cached_property
    def _factor(self) -> ShiftedFactors:
        return ShiftedFactors(self.matrices)

    def solve(self, sample: Batch, spare: int = 0) -> Pairs:
        """The wanted pairs, any that coincide with the last, and `spare` more if there are any."""
        self.matrices.load(sample)
        sigma = self._lowest_shift()
        values, x = self._above(sigma, self._lower, self.wanted + spare)
        if len(values) < self.wanted:
            raise self._too_few(len(values))
        if not self._slack:  # the matrix gives so small an eigenvalue only to some percent
            values, turn = self.matrices.comm.bcast(np.linalg.eigh(energies(self.matrices, x)))
            x = x @ turn
        self._guess = values[0] / 2
        return Pairs(values, x)

    def _lowest_shift(self) -> float:
        """Count the eigenvalues that are zero or negative, and factorise at a σ just above them."""
        matrices, factor = self.matrices, self._factor
        lower, self._slack = factor.below(0.0, ZERO), ZERO
        if lower not in self._kernels:
            negative = factor.below(0.0, -ZERO)
            factor.below(0.0, ZERO)
            zeros, x = near_zero(matrices, factor, lower - negative)
            if x.shape[1]:
                small = np.diag(energies(matrices, x))
                masses = np.diag(matrices.dot(x, matrices.times(matrices.m, x)))
                self._lower, self._kernel, self._slack = negative + zeros, zeros, 0.0
                sigma = float(np.min(small / np.abs(masses)) / 2) if self._lower else 0.0
                if small.min() < _RESOLVED or factor.below(sigma) != self._lower:
                    raise _unresolved(small.min())
                return sigma
            self._kernels[lower] = zeros
        self._lower, self._kernel = lower, self._kernels[lower]
        if lower + self.wanted > matrices.size:
            raise self._too_few(matrices.size - lower)
        return self._shift_below(lower) if lower else 0.0

    def _too_few(self, found: int) -> SolverError:
        return SolverError(
            f"Only {found} positive eigenvalues were found, and count={self.wanted}. Lower count, "
            "or check the signs: for buckling, m must be positive where the load compresses."
        )

    def _shift_below(self, lower: int) -> float:
        """A σ above the lower eigenvalues and below the others, left factorised."""
        matrices, sigma = self.matrices, self._guess
        if not sigma:
            sizes = [np.abs(matrices.diagonal(z)).sum() for z in (matrices.a, matrices.m)]
            a, m = allreduce(matrices.comm, sizes)
            sigma = a / (m or np.inf)
            self.definite_shift(self._factor, sigma)
        for _ in range(_STRIDES):
            if (count := self._factor.below(sigma, ZERO)) == lower:
                return sigma
            if count < lower:
                break
            sigma /= _STRIDE
        raise _indefinite()

    def definite_shift(self, factor: ShiftedFactors, least: float) -> float:
        """A τ ≥ least for which A + τ M is positive definite, left factorised."""
        for shift in least * _STRIDE ** np.arange(_STRIDES // 3):
            if not factor.below(-shift, ZERO):
                return float(shift)
        raise _indefinite()

    def _above(self, sigma: float, lower: int, wanted: int) -> Pairs:
        """The pairs just above σ, where the matrix is factorised and `lower` lie below."""
        matrices, factor = self.matrices, self._factor
        found = np.empty((len(matrices.free), 0))
        asked = wanted = min(wanted, matrices.size - lower)
        for attempt in range(_ATTEMPTS):
            found = np.hstack([found, self._krylov(asked, attempt)])
            values, (found, *_) = matrices.ritz(matrices.span(found), max(0.0, -sigma))
            if not len(values):
                return Pairs(values, found)
            last = values[:wanted][-1]
            limit = last + _APART * (last - sigma)
            kept, there = np.sum(values <= limit), factor.below(limit) - lower
            if there <= kept:
                return Pairs(values[:kept], found[:, :kept])
            asked = min(there, 2 * asked + 1)
            factor.below(sigma, self._slack)
        raise SolverError(
            f"There are {there} eigenvalues up to {last:g}, and the eigensolver finds {kept}. The "
            "matrices may be too ill-conditioned: use a coarser mesh, or smaller penalties."
        )

    def _krylov(self, count: int, attempt: int) -> Array:
        """Vectors for the largest 1/(λ - σ)."""
        matrices, pc = self.matrices, self._factor.pc
        work = matrices.m.createVecLeft()

        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            matrices.m.mult(x, work)
            pc.apply(work, y)
            matrices.model.a.operations.solves += 1

        # Two products take out what m does not see, and show the size of the operator.
        generator = np.random.default_rng([attempt, matrices.comm.rank])
        start: Array = generator.normal(size=(len(matrices.free), 1))
        size = 0.0
        for _ in range(2):
            start = self._factor.solve(matrices.times(matrices.m, start))
            size = float(np.sqrt(matrices.dot(start, start).item()))
            if not 0 < size < np.inf:
                work.destroy()
                return start[:, :0]
            start /= size

        def scaled(x: PETSc.Vec, y: PETSc.Vec) -> None:
            apply(x, y)
            y.scale(1 / size)

        values, vectors = rightmost(matrices, scaled, start[:, 0], count)
        work.destroy()
        return vectors[:, values > _INFINITE]

    def reference(self, samples: list[Batch], spare: int) -> ReferencePairs:
        """Return the reference pairs, at the first of these samples that has a solution."""
        matrices = self.matrices
        try:
            values, x = self.solve(samples[0], spare)
        except SolverError:
            if len(samples) == 1:
                raise
            return self.reference(samples[1:], spare)  # a load with mean zero buckles nothing
        # Weights that depend on position alone give the same signs on any number of ranks.
        weights = 2 + ripple_on_dofs(matrices.space)[matrices.free]
        x = x * np.where(allreduce(matrices.comm, weights @ x**3) < 0, -1, 1)
        duals = matrices.times(matrices.m, x)
        return ReferencePairs(samples[0], Pairs(values, x), duals, self._lower, self._kernel)

    def lower_vectors(self, reference: ReferencePairs, shift: float) -> Array:
        """Return the loaded reference's eigenvectors with λ ≤ 0. A + shift M is definite."""
        if not reference.lower:
            return reference.duals[:, :0]
        self._factor.below(-shift, ZERO)
        return self._above(-shift, 0, reference.lower).vectors[:, : reference.lower]

    def oriented(self, pairs: Pairs, reference: ReferencePairs) -> Pairs:
        """The wanted pairs, signed like the reference's."""
        size = min(len(pairs.values), len(reference.pairs.values))
        values, x = pairs.values[:size], pairs.vectors[:, :size]
        turn = orientation(values[None], self.matrices.dot(x, reference.duals)[None])[0]
        return Pairs(values[: self.wanted], x @ self.matrices.comm.bcast(turn)[:, : self.wanted])


def _indefinite() -> SolverError:
    return SolverError(
        "Neither a nor m is positive definite. Check their signs and the Dirichlet conditions, and "
        "that each coefficient is positive. Saddle-point eigenproblems are not supported."
    )


def _unresolved(energy: float) -> SolverError:
    return SolverError(
        f"The first eigenvalue is not zero, but rounding hides it: its energy is {energy:.0e} of "
        "that of the matrix's diagonal. Use fewer cells across a slender body, a beam or plate "
        "model, or smaller penalties."
    )
