"""Full solves: the user's own problem at one sample."""

import copy
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError, warn
from .._common.parallel import any_rank
from .._common.spaces import local_matrix
from .._inputs.sampling import draw, typical
from .._samples.schemes import stages
from .._samples.sources import Source
from .compatibility import count_incompatible, refusal, unbalanced
from .fast_sweep import fast_sweep
from .linear_solver import LinearSolver
from .marching import Start, march, solve_on_branch
from .model import FullModel, Realizations
from .newton import newton
from .nullspace import NullSpace
from .row_equation import RowEquation, StageValues
from .stability import check_solution, check_step, is_explicit
from .supports import alternates

type PetscOptions = tuple[Mapping[str, object] | None, str | None]
"""The user's PETSc options, and their prefix."""

_TAILS = (1e-3, 1 - 1e-3)
"""The quantiles of a variable at which a stable state is sought, if the mean's is unstable."""


class SampleEquation:
    """R(U; ξ) = 0 for a batch of one sample. Samples with equal labels share a linear operator.

    Attributes:
        origin: The inputs that the first row's guess solves, or None if it is a mere guess.
        memories: The history before each row that is known, and else before the first.
    """

    def __init__(self, model: FullModel, sample: Batch, label: Hashable) -> None:
        self.model, self.label = model, label
        self.sample = Realizations(model.forms, sample)
        self.origin: Realizations | None = None
        self._share = 1.0
        self._data: tuple[int | None, Array] = None, np.empty(0)
        self.memories = {0: model.forms.history.start()}

    def data(self, j: int) -> Array:
        row = self.model.rows[j]
        steady = row.kind == "stage" and row.level is not None and not self.model.moving_boundary
        if self._data[0] != (key := -1 if steady else j):
            self._data = key, self.model.data(j, self.sample)[:, 0]
        return self._data[1]

    def key(self, j: int) -> Hashable:
        return self.model.matrix_key(self.label, j)

    def part_way(self, share: float) -> "SampleEquation":
        equation = copy.copy(self)
        equation._share = share
        return equation

    def load(self, j: int, stage: StageValues) -> None:
        """Fill the placeholders for row j, with the history as it was before that row."""
        if self._share == 1:
            self.sample.load(0, j)
        else:
            (self.sample if j else self.origin or self.sample).load(0, max(j - 1, 0), level=True)
            self.sample.blend(0, j, self._share)
        self.model.load_state(stage)
        if self.model.has_history:
            self.model.forms.history.load(self.memories.get(j, self.memories[0]))

    def finish(self, j: int, stage: StageValues, x: Array) -> None:
        self.load(j, stage)
        self.memories[j + 1] = self.model.update_history(j, stage, x, self.sample, 0)

    def residual(self, j: int, stage: StageValues) -> Array:
        self.load(j, stage)
        at_zero = self.model.linear and stage[0] is None and len(stage) == 1
        return self.model.assemble_residual(np.zeros(self.model.space.size), at_zero)

    def jacobian(self, j: int, stage: StageValues, matrix: PETSc.Mat) -> None:
        self.load(j, stage)
        self.model.assemble_jacobian(matrix, self.model.rows[j].stage[:, 3])

    def local_jacobian(self, j: int, stage: StageValues, weights: Array) -> scipy.sparse.csr_matrix:
        """This rank's part of `Forms.jacobian` with these weights, Dirichlet dofs included."""
        self.load(j, stage)
        forms = self.model.forms
        forms.weights.value = weights[: len(forms.unknowns)]
        return local_matrix(forms.jacobian, self.model.space.parts)

    def lift(self, j: int, stage: StageValues, change: Array) -> Array | None:
        if not self.model.steady_state:  # a time step moves the boundary little
            return None
        matrix = self.local_jacobian(j, stage, self.model.rows[j].stage[:, 3])
        return self.model.space.halo.gather(matrix @ change)


class LastRow(NamedTuple):
    """A stage's last equation in one sample, with its solution.

    Attributes:
        dofs: The whole problem's dof for each of the stage's.
    """

    row: RowEquation
    stage: StageValues
    dofs: Array

    def solve(self, loads: Array, transposed: bool = False, accuracy: float = 0.0) -> Array:
        """Solve with its Jacobian for the whole problem's loads, as `LinearSolver.solve` does."""
        row = self.row
        row.solver.load(row.equation.key(row.j), partial(row.equation.jacobian, row.j, self.stage))
        return row.solver.solve(loads[self.dofs], transposed, accuracy)


class SampleSolver(ABC):
    """Solves sample after sample. Collective.

    Attributes:
        solvers: That of each stage.
        interpolates: Whether it takes a `fast_sweep` in place of a solve at each row.
    """

    interpolates = False
    model: FullModel
    solvers: list[LinearSolver]

    @abstractmethod
    def solution(self, sample: Batch, near: Array | None = None) -> Array:
        """Return the state (rows, dofs) of a batch of one, which may start from one `near` it."""

    @abstractmethod
    def reference(self, sample: Batch) -> tuple[Array, list[LastRow]]:
        """Return that state, and where each stage is linearised."""

    def check_stability(self, batch: Batch) -> None:
        """Refuse early an explicit scheme whose step is too long for one of these samples."""
        return

    def check_loads(self, source: Source) -> None:
        """Refuse early the loads that the null space does not allow."""
        return


class FullSolver(SampleSolver):
    """Solves sample after sample with one compiled form and one matrix. Collective.

    Where F is nonlinear and holds no `Dt`, each sample starts from the solution at the mean
    input, and stays on its branch.
    """

    def __init__(self, model: FullModel, solver: LinearSolver, centre: Batch | None) -> None:
        self.model, self.solver, self._given_centre = model, solver, centre
        self._first, self.solvers = True, [solver]
        self._watched = model.nonlinear_rates if model.rows[0].differences else []

    def equation(self, sample: Batch) -> SampleEquation:
        """The equation of one sample."""
        shared = self.model.linear and not self.model.random_operator
        return SampleEquation(self.model, sample, "shared" if shared else object())

    def solution(self, sample: Batch, near: Array | None = None) -> Array:
        equation, rows = self.equation(sample), range(len(self.model.rows))
        if not self.interpolates:
            return self.solve(equation, None, near)
        x, solved = fast_sweep(self.model, self.solver, equation)
        self.check(equation, x, rows)
        self.interpolates = 2 * solved <= len(rows) + 1
        return x

    def reference(self, sample: Batch) -> tuple[Array, list[LastRow]]:
        model, equation = self.model, self.equation(sample)
        ((j, stage),) = deque(stages(model.rows, x := self.solve(equation)), maxlen=1)
        row = RowEquation.after(model, self.solver, equation, j, [None] * 3)
        own = [z if z is None else z.copy() for z in stage]
        return x, [LastRow(row, own, np.arange(model.space.size))]

    def check_stability(self, batch: Batch) -> None:
        if is_explicit(self.model):
            count = len(batch[0]) if self.model.random_operator else int(self._first)
            equations = (self.equation(select(batch, slice(n, n + 1))) for n in range(count))
            check_step(self.model, self.solver, equations)

    def check_loads(self, source: Source) -> None:
        model = self.model
        if model.forms.nullspace.count:
            count, seen = count_incompatible(model, source, self._kernel_of)
            if count:
                self._kernel_of(self._centre)  # a wrong null space makes any load seem so
                first = "the first " * (seen < source.count)
                raise refusal(f"{count} of {first}{seen} samples")

    def _kernel_of(self, sample: Batch) -> NullSpace:
        """The null space, checked against a sample's matrix."""
        model, last = self.model, len(self.model.rows) - 1
        row = RowEquation.after(model, self.solver, self.equation(sample), last, [None] * 3)
        row.load_jacobian(model.forms.guess)
        return self.solver.nullspace

    def solve(
        self, equation: SampleEquation, guess: Array | None = None, near: Array | None = None
    ) -> Array:
        """Solve one sample's equation, and return its state (rows, dofs).

        A `guess`, (dofs,) or (rows, dofs), may be on another branch, which nothing could tell.
        It is therefore tried only if the way from the mean input fails. `near` (rows, dofs)
        is one that the caller trusts, and is tried first.
        """
        model = self.model
        self.check_step(equation)
        anchored = model.steady_state and not model.linear and self._reference_state
        equation.origin, start = anchored or (None, Start(model.forms.guess))
        try:
            x = march(model, self.solver, equation, start, near if anchored else None)
        except SolverError:
            if model.linear or len(model.rows) > 1:
                raise
            guesses = [] if guess is None else [np.ravel(guess)]
            rescued = self._rescue(equation, guesses + [model.forms.guess] * bool(anchored), start)
            if rescued is None:
                raise
            x = rescued
        self.check(equation, x, range(len(model.rows)))
        return x

    def check_step(self, equation: SampleEquation) -> None:
        """Refuse an explicit step that is too long for a sample."""
        if is_explicit(self.model) and (self._first or equation.label != "shared"):
            check_step(self.model, self.solver, [equation])

    def check(self, equation: SampleEquation, x: Array, rows: Sequence[int]) -> None:
        """Refuse a solution x of a singular or unstable problem, or of loads unfit at some rows."""
        model = self.model
        if self._first:
            self.solver.check_regular()
        self._first = False
        if model.forms.nullspace.count and unbalanced(
            model, self.solver.nullspace, equation.sample, rows, equation.memories[0]
        ):
            raise refusal("a sample")
        if is_explicit(model):
            check_solution(model, self.solver, equation, x)
        self._check_rates(x)

    def _check_rates(self, x: Array) -> None:
        """Warn once if Newmark's rates alternate on a support, and F does not average that out."""
        model = self.model
        if self._watched and alternates(
            model.comm, model.rows, x[:, model.forms.fixed], self._watched
        ):
            self._watched = []
            warn(
                "On a support that moves, Newmark's Dt(u) or Dt(u, 2) alternates from step to "
                "step. F is nonlinear in it, or a history variable reads it, so the result is off "
                "at any time step. Give initial and initial_rate the support's own values and "
                "start it smoothly, with no kink later, or use scheme='central'."
            )

    def _row(self, equation: SampleEquation) -> RowEquation:
        return RowEquation.after(self.model, self.solver, equation, 0, [None] * 3)

    def _rescue(self, equation: SampleEquation, guesses: list[Array], like: Start) -> Array | None:
        """A solution from one of the guesses, if it is as stable as the mean input's."""
        for guess in guesses:
            attempt = newton(self._row(equation), guess, None, search=True)
            if not attempt.failure and like.inertia in (None, attempt.inertia):
                return self._row(equation).orthogonal(attempt.x)[None]
        return None

    @cached_property
    def _centre(self) -> Batch:
        return self._given_centre or typical(draw(self.model.forms.inputs, "random", 1, 0))

    def _from_guess(self, sample: Batch) -> tuple[Realizations, Start] | None:
        equation = self.equation(sample)
        with suppress(SolverError):
            return equation.sample, solve_on_branch(
                self._row(equation), Start(self.model.forms.guess)
            )
        return None

    @cached_property
    def _reference_state(self) -> tuple[Realizations, Start] | None:
        """The inputs that every sample starts from, and their first row's solution."""
        model, anchor = self.model, self._from_guess(self._centre)
        unstable = anchor and anchor[1].inertia and model.symmetric and self.solver.definite
        if not unstable or any_rank(model.comm, model.forms.guess.any()):
            return anchor
        # From zero, Newton's method finds the straight state of a column that has buckled.
        for sample in self._tails():
            other = self._from_guess(sample)
            if other and other[1].inertia == 0:
                return other
        warn(
            "From u = 0, Newton's method finds an unstable solution at the mean input, and the "
            "samples follow it. For another one, such as a buckled state, put a guess of it in u "
            "or use load steps. Any guess that is not zero ends this warning."
        )
        return anchor

    def _tails(self) -> Iterator[Batch]:
        for i, one in enumerate(self.model.forms.inputs):
            for q in _TAILS if one._kind == "variable" else ():
                far = np.reshape(one.distribution.ppf(q), (1, 1)).astype(float)
                yield [far if k == i else xi for k, xi in enumerate(self._centre)]
