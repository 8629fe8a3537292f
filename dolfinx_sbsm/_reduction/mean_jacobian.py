"""The problem linearised about the solution at the mean input: the operator A."""

from functools import partial
from typing import cast

import numpy as np
import scipy.sparse

from .._common.arrays import Array, Batch
from .._common.parallel import any_rank
from .._discrete.full import LastRow, SampleEquation, SampleSolver
from .._discrete.linear_solver import LinearSolver
from .._samples.schemes import combine, stages
from .residuals import Residuals

_CACHED_NONZEROS = 2**25
"""The Jacobians of the rows are kept up to this many numbers, and beyond it assembled anew."""
_REFINEMENTS = 8
"""The most corrections of d_0. Each gains as many digits as the linear solver gives."""


class _Substitution:
    """Solves the block triangular Jacobian of several stages, each with its own `LinearSolver`."""

    definite, diagonal = False, 0.0

    def __init__(self, stages: list[LastRow], equation: SampleEquation, state: Array) -> None:
        self._stages, self._halo = stages, equation.model.space.halo
        self._matrix = equation.local_jacobian(0, [state], np.ones(3))
        self.nullspace = equation.model.forms.nullspace
        self.direct = all(stage.row.solver.direct for stage in stages)

    def load(self, *_: object, keep: bool) -> None:
        """Do nothing: each stage loads its matrix when it is solved."""

    def solve(self, loads: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        x, matrix = np.zeros(loads.shape), self._matrix.T if transposed else self._matrix
        for n, stage in enumerate(self._stages[:: -1 if transposed else 1]):
            left = loads - self._halo.gather(matrix @ x) if n else loads
            x[stage.dofs] = stage.solve(left, transposed, accuracy)
        return x


class MeanJacobian:
    """A = ∂R/∂u at the mean input and its solution, over all time steps at once. Collective.

    A includes the rows of the data: it is the identity on Dirichlet dofs and initial rows. It
    leaves out how history variables couple the rows. Its solves are orthogonal to the null space.

    Attributes:
        residual: Evaluates R at many samples.
        sample: The reference input, a batch of one.
        state: The solution d_0 there, of shape (rows, dofs, 1).
        defect: R(d_0), which is rounding and solver tolerance.
        noise: For each field, the size of error that a solve cannot tell from zero.
    """

    def __init__(self, full: SampleSolver, sample: Batch, rtol: float) -> None:
        self.model, self.space, self.sample = full.model, full.model.space, sample
        x, last = full.reference(sample)
        self.state, self._equation = x[:, :, None], cast(SampleEquation, last[0].row.equation)
        self.solver: LinearSolver | _Substitution = last[0].row.solver
        if self.model.forms.stages:
            self._equation = SampleEquation(self.model, sample, None)
            self.solver = _Substitution(last, self._equation, x[0])
        self._stages = dict(stages(self.model.rows, self.state[:, :, 0]))
        self._matrices: dict[int, list[scipy.sparse.csr_matrix]] = {}
        # Two matrices, as for the first step and the rest, are cheap to swap.
        self._many = len({self._equation.key(j) for j in self._stages}) > 2
        self._free = ~self.model.forms.fixed[:, None]
        self._accuracy = float(np.clip(0.2 * rtol, 1e-4, 1e-2))
        self.residual = Residuals(self.model)
        self._polish()

    def _polish(self) -> None:
        """Refine d_0 down to rounding, so that a loose tolerance is not taken for noise."""
        before = np.inf
        for _ in range(_REFINEMENTS):
            self.defect = self.model.residual(self.state, self.sample)
            correction = self.solve(self.defect)
            step, size = np.sqrt(
                self.space.squares(np.concatenate([correction, self.state], axis=2))
            ).T
            floor = 1e-15 if self.model.linear and self.solver.direct else 1e-12
            self.noise = np.maximum(step, floor * size)
            if np.all(step <= 1e-10 * size) or np.all(step >= 0.5 * before):
                return
            self.state, before = self.state - correction, step
        self.defect = self.model.residual(self.state, self.sample)

    def jacobians(self, j: int) -> list[scipy.sparse.csr_matrix]:
        """Return this rank's part of the derivatives of row j in u and in its rates."""
        key = 0 if self.model.steady_operator else j
        if key in self._matrices:
            return self._matrices[key]
        units = np.eye(3)[: len(self.model.forms.unknowns)]
        matrices = [self._equation.local_jacobian(j, self._stages[j], unit) for unit in units]
        # Assembly is collective, so every rank must make the same choice.
        size = len(self._matrices) * sum(matrix.nnz for matrix in matrices)
        if not any_rank(self.model.comm, size > _CACHED_NONZEROS):
            self._matrices[key] = matrices
        for matrix in matrices:
            matrix.eliminate_zeros()
        return matrices

    def _push(self, j: int, stage: list[Array | None], columns: int) -> Array:
        """Apply row j's Jacobians to u and its time derivatives: Σ_o J_o stage[o]."""
        result = np.zeros((self.space.size, columns))
        if all(z is None for z in stage):
            return result
        for matrix, z in zip(self.jacobians(j), stage, strict=False):
            if z is not None and matrix.nnz:
                result += matrix @ z
        return self.space.halo.gather(result)

    def _factorize(self, j: int) -> None:
        assemble = partial(self._equation.jacobian, j, self._stages[j])
        self.solver.load(self._equation.key(j), assemble, keep=self._many)

    def solve_step(self, j: int, loads: Array) -> Array:
        """Solve with the Jacobian of row j alone, for loads (dofs, n)."""
        self._factorize(j)
        return self.solver.solve(loads, accuracy=self._accuracy)

    def _tolerance(self, rough: bool) -> float:
        """An iterative solver's relative tolerance. A rough solve only has to give a direction."""
        return (0.1 if rough else self._accuracy) / len(self.model.rows)

    def apply(self, x: Array) -> Array:
        """Return A x, for space-time vectors x."""
        result = x.copy()
        for j, stage in stages(self.model.rows, x):
            np.copyto(result[j], self._push(j, stage, x.shape[2]), where=self._free)
        return result

    def projected(self, tests: Array, modes: Array) -> Array:
        """Return the reduced Jacobian testsᵀ A modes."""
        columns = self.space.batches(modes.shape[2])
        return np.hstack(
            [self.space.dot(tests, self.apply(modes[:, :, span].copy())) for span in columns]
        )

    def units(self, fluctuation: Array) -> Array:
        """For each field, the size that errors are relative to: its fluctuation, if it has one."""
        return np.where(fluctuation > 300 * self.noise, fluctuation, 1e6 * self.noise)

    def solve(self, loads: Array, rough: bool = False) -> Array:
        """A⁻¹ loads: a forward sweep."""
        return self.model.ensemble_comm.columns(
            loads.shape[2], lambda c: self._forward(loads[:, :, c], rough)
        )

    def _forward(self, loads: Array, rough: bool) -> Array:
        x, accuracy = np.empty(loads.shape), self._tolerance(rough)
        state: list[Array | None] = [None] * 3
        for j, row in enumerate(self.model.rows):
            if row.kind != "stage":
                x[j] = loads[j]
            else:
                forms, given = self.model.forms, None
                if any_rank(self.model.comm, loads[j, forms.fixed].any()):
                    given = forms.constraints.expanded(loads[j] * ~self._free)
                known = combine(row.stage, [*state, given])
                load = loads[j] - self._push(j, known, loads.shape[2])
                self._factorize(j)
                x[j] = self.solver.solve(load, accuracy=accuracy)
                x[j] += 0 if given is None else given
                x[j] = self.solver.nullspace.orthogonal(x[j])
            state = combine(row.carry, [*state, x[j]])
        return x

    def solve_transposed(self, loads: Array, rough: bool = False) -> Array:
        """A⁻ᵀ loads: a backward sweep."""
        return self.model.ensemble_comm.columns(
            loads.shape[2], lambda c: self._backward(loads[:, :, c], rough)
        )

    def _backward(self, loads: Array, rough: bool) -> Array:
        w, accuracy = np.empty(loads.shape), self._tolerance(rough)
        state: list[Array | None] = [None] * 3
        for j, row in reversed(list(enumerate(self.model.rows))):
            *state, later = combine(row.carry.T, state)
            w[j] = loads[j] if later is None else loads[j] - later
            if row.kind != "stage":
                continue
            self._factorize(j)
            w[j] = self.solver.nullspace.compatible(w[j])
            free = self.solver.solve(w[j], transposed=True, accuracy=accuracy)
            pulled: list[Array | None] = [None] * 3
            for o, matrix in enumerate(self.jacobians(j)):
                pulled[o] = self.space.halo.gather(matrix.T @ free)
            *earlier, own = combine(row.stage.T, pulled)
            rest = self.model.forms.constraints.condensed(w[j] if own is None else w[j] - own)
            w[j] = np.where(self._free, free, rest)
            state = combine(np.hstack([np.eye(3)] * 2), [*state, *earlier])
        return w
