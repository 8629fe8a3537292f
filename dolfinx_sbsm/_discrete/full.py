"""Full solves: the user's own problem at one sample."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._common.parallel import deferred_interrupts
from .._common.resources import blas_threads, cores
from .._common.spaces import local_matrix
from .._samples.arrays import Array, Batch, select
from .linear_solver import LinearSolver
from .marching import Stage, march
from .model import Model, Realizations
from .stability import check_step, is_explicit


class SampleEquation:
    """R(U; ξ) = 0 for a batch of one sample. Samples with equal labels share a linear operator."""

    def __init__(self, model: Model, sample: Batch, label: Hashable) -> None:
        self.model, self.label = model, label
        self.sample = Realizations(model.forms, sample)

    def data(self, j: int) -> Array:
        return self.model.data(j, self.sample)[:, 0]

    def key(self, j: int) -> Hashable:
        return self.model.matrix_key(self.label, j)

    def load(self, j: int, stage: Stage) -> None:
        self.sample.load(0, j)
        self.model.load_state(stage)

    def residual(self, j: int, stage: Stage) -> Array:
        self.load(j, stage)
        return self.model.assemble_residual(np.zeros(self.model.space.size))

    def jacobian(self, j: int, stage: Stage, matrix: Any) -> None:
        self.load(j, stage)
        self.model.assemble_jacobian(matrix, self.model.rows[j].stage[:, 3])

    def local_jacobian(self, j: int, stage: Stage, weights: Array) -> Any:
        """This rank's part of `Forms.jacobian` with these weights, Dirichlet dofs included."""
        self.load(j, stage)
        forms = self.model.forms
        forms.weights.value = weights[: len(forms.unknowns)]
        return local_matrix(forms.jacobian)

    def lift(self, j: int, stage: Stage, change: Array) -> Array | None:
        if len(self.model.rows) > 1:  # a time step moves the boundary little
            return None
        matrix = self.local_jacobian(j, stage, self.model.rows[j].stage[:, 3])
        return self.model.space.halo.gather(matrix @ change)


class FullSolver:
    """Solves sample after sample with one compiled form and one matrix. Collective."""

    def __init__(self, model: Model, solver: LinearSolver, centre: Batch | None) -> None:
        self.model, self.solver, self._centre = model, solver, centre
        self.guess = model.space.halo.share(model.forms.u.x.array.copy())
        self._first = True

    def equation(self, sample: Batch) -> SampleEquation:
        """The equation of one sample."""
        shared = self.model.linear and not self.model.random_operator
        return SampleEquation(self.model, sample, "shared" if shared else object())

    def check_stability(self, batch: Batch) -> None:
        """Refuse an explicit scheme whose step is too long for one of these samples."""
        if is_explicit(self.model):
            count = len(batch[0]) if self.model.random_operator else int(self._first)
            equations = (self.equation(select(batch, slice(n, n + 1))) for n in range(count))
            check_step(self.model, self.solver, equations)

    def solve(self, equation: SampleEquation, guess: Array | None = None) -> Array:
        """The solution, of shape (rows, dofs)."""
        if is_explicit(self.model) and (self._first or equation.label != "shared"):
            check_step(self.model, self.solver, [equation])
        x = march(self.model, self.solver, equation, self.guess if guess is None else guess)
        if self._first:
            self.solver.check_regular()
        self._first = False
        return x


@contextmanager
def full_solver(
    model: Model,
    options: Mapping[str, Any] | None,
    prefix: str | None,
    centre: Batch | None = None,
) -> Iterator[FullSolver]:
    """A `FullSolver` with threads and Ctrl-C in hand. Collective.

    `centre` is the mean input, a batch of one. None takes that of the inputs' distributions.
    """
    comm = model.comm
    with (
        deferred_interrupts(comm),
        blas_threads(cores(comm)),
        LinearSolver(model, options, prefix) as solver,
    ):
        yield FullSolver(model, solver, centre)
