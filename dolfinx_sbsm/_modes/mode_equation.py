"""The mode equation E[λ_k R(u_{k-1} + λ_k d_k)] = 0 for the next modes d_k, in its two variants.

`ExactModeEquation` is the equation itself, which the greedy method solves for one mode at a time.
`MeanJacobianModeEquation` replaces its operator by E[λ_k²] A, where A is the Jacobian at the mean
input, so that one factorisation gives the subspace method a whole block of modes.
"""

from collections.abc import Callable, Hashable

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array, Batch, lincomb, select
from .._discrete.model import FullModel, Realizations
from .._discrete.row_equation import StageValues
from .._reduction.approximation import Approximation, EquationWorkspace
from .._samples.schemes import stages
from .norm import Norm
from .projected import ProjectedTerm


class MeanJacobianModeEquation:
    """A d_k = -E[λ_k R(u_r)], for λ_k with E[λ_k²] = 1, given the approximation u_r. Collective.

    The expectation is a weighted mean over a batch of samples. A block of λ_k is an array
    (samples, modes), in which each sample's row is multiplied by the root of its weight. Modes are
    given up to their sign.

    Args:
        lam: The approximation's λ for each sample.
        weights: The weight of each sample.
    """

    def __init__(
        self,
        work: EquationWorkspace,
        approximation: Approximation,
        batch: Batch,
        lam: Array,
        weights: Array,
    ) -> None:
        self._jacobian, self._space = work.reference, work.space
        self._residuals = residuals = work.space.zeros(len(lam))
        for span in work.space.batches(len(lam)):
            states = approximation.states(lam[span])
            residuals[:, :, span] = work.reference.residual(states, select(batch, span))
            work.progress.count("residuals", span.stop, len(lam))
        residuals[:, :, ~work.space.finite(residuals)] = 0
        residuals *= np.sqrt(weights)

    def modes(self, lam: Array, rough: bool = False) -> Array:
        """Solve for the d_k, given a block of λ_k. A `rough` solve gives only their directions."""
        return self._jacobian.solve(lincomb(self._residuals, lam), rough)

    def coefficients(self, modes: Array, norm: Norm) -> Array:
        """Return λ_k = w_kᵀ R(u_r) with Aᵀ w_k = N d_k, orthonormalised, given a block of d_k."""
        tests = self._jacobian.solve_transposed(norm.apply(modes), rough=True)
        return np.linalg.qr(self._space.dot(self._residuals, tests))[0]


class ExactModeEquation:
    """The equation for d_k given the earlier modes and every λ, which `march` solves by PETSc.

    Args:
        model: The problem.
        earlier: The earlier modes, (rows, dofs, k).
        data: d_k where it is prescribed, (rows, dofs).
        moments: Each polynomial term with its moment; or None, to average F over `samples`.
        samples: A batch, and its λ of shape (n, k + 1).
    """

    def __init__(
        self,
        model: FullModel,
        earlier: Array,
        data: Array,
        moments: list[tuple[ProjectedTerm, Array]] | None,
        samples: tuple[Batch, Array],
    ) -> None:
        self._model, self._data, self._moments = model, data, moments
        self._stream = stages(model.rows, earlier)
        self._row, self._earlier = next(self._stream)
        self._lam = samples[1]
        self._samples = Realizations(model.forms, samples[0]) if moments is None else None
        self._label = object()

    def data(self, j: int) -> Array:
        return self._data[j]

    def key(self, j: int) -> Hashable:
        return self._model.matrix_key(self._label, j)

    def lift(self, j: int, stage: StageValues, change: Array) -> None:
        return None

    def part_way(self, share: float) -> "ExactModeEquation":
        return self

    def finish(self, j: int, stage: StageValues, x: Array) -> None:
        raise NotImplementedError("A mode has no history. Use method='full'.")

    def _modes(self, j: int, stage: StageValues) -> list[Array]:
        while self._row < j:
            self._row, self._earlier = next(self._stream)
        size = (self._model.space.size, self._lam.shape[1])
        modes = [np.zeros(size) for _ in self._model.forms.unknowns]
        for out, earlier, own in zip(modes, self._earlier, stage, strict=False):
            out[:, :-1], out[:, -1] = (0.0 if z is None else z for z in (earlier, own))
        return modes

    def _each_sample(self, j: int, modes: list[Array], assemble: Callable[[float], None]) -> None:
        assert self._samples is not None
        for n, lam in enumerate(self._lam):
            self._samples.load(n, j)
            self._model.load_state([z @ lam for z in modes])
            assemble(lam[-1])

    def residual(self, j: int, stage: StageValues) -> Array:
        out, modes = np.zeros(self._model.space.size), self._modes(j, stage)

        def add_sample(lam: float) -> None:
            out[:] += lam * self._model.assemble_residual(np.zeros_like(out))

        if self._moments is None:
            self._each_sample(j, modes, add_sample)
        for term, moment in self._moments or ():
            term.add_residual(out, moment, j, modes)
        return out

    def jacobian(self, j: int, stage: StageValues, matrix: PETSc.Mat) -> None:
        modes, weights = self._modes(j, stage), self._model.rows[j].stage[:, 3]
        if self._moments is None:
            self._each_sample(
                j, modes, lambda lam: self._model.assemble_jacobian(matrix, lam**2 * weights)
            )
        for term, moment in self._moments or ():
            term.add_jacobian(matrix, moment, j, modes)
