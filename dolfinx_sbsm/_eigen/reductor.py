"""The default method: Rayleigh-Ritz on modes that all samples share, until the error is met."""

from dataclasses import dataclass

import numpy as np

from .._accuracy.errors import Error, Weights
from .._accuracy.faults import solve_samples
from .._common.arrays import Array, Batch, join, select
from .._common.errors import SolverError
from .._common.progress import Progress, Step, duration
from .._discrete.counts import OperationCounts
from .._modes.costs import Costs
from .._modes.pools import Pools
from .._reduction.signs import SignCheck
from .._samples.pencil import Pencil
from .._samples.sources import Source
from .answer import Answer, Checks, require_room_for_eigenpairs, spread
from .basis import Basis, Modes
from .full import Eigensolver, ReferencePairs
from .functions import surrogate_of
from .measure import Checker, solved_by
from .projection import Projection

_MAX_RANK, _ROUNDS = 500, 12
_TRAINING = (16, 8, 48)
"""The samples of the first round, how many more each later one has, and the most."""
_HELD_OUT, _EXTREMES = (64, 16), (24, 4)
"""Full eigensolves that measure the error, and that are made at extremes: if cheap, and if dear."""
_DEAR_SECONDS, _OVERHEAD = 0.1, 2e-3
"""Nominal seconds of a full eigensolve that is dear, and of one on the smallest mesh."""
_PILOT = 256
"""Samples that give the standard deviations."""
_IN_TRAINING, _ESTIMATED, _OPERATOR = 0.3, 0.65, 0.25
"""Shares of rtol: left in the training vectors, estimated on new ones, and from the operators."""
_DECAY = (1.5, 0.3)
"""The error falls as this power of the training samples, and to no less than this in a round."""
_ITERATION = 0.1
"""The share of rtol at which a sample's iteration stops; a correction then takes most of it out."""
_MARGIN, _LEAST_SPREAD = 2.0, 1.5
"""The error passes this many standard errors below rtol, with at least this relative scatter."""
_FUNCTIONS = 5.0
"""An eigenvector may lose this × rtol of its fluctuation's energy, even if λ allows more."""
_FINEST = 0.01
"""But it asks for no less than this share of its eigenvalue's error."""
_FIELD_SHARE = 4.0
"""An eigenvalue averages a coefficient, which may therefore be this many times as far off."""
_NEAR = 0.7
"""A mode is in the core if its 1/λ is above this share of the last one that is wanted."""
_LEAST_SIZE = 0.05
"""Cubature takes each mode's coefficient for at least this, so that none turns spuriously soft."""
_ASSEMBLY = 8
"""A matrix costs about as much to assemble as this many vectors."""
_EXTREME_WEIGHT = 0.1
"""An extreme sample counts as this share of a training sample."""
_SINGLE = 3e-5
"""A relative error below this needs double precision."""
_TRIFLE, _STAKE, _LONG_JOB, _LONG_MULTIPLE = 1.5, 0.5, 300.0, 20
"""As for other problems: seconds that go into modes in any case, the share of the cost of full
solves that may, and the seconds and multiple of what is spent that are not begun unasked."""


@dataclass
class Task:
    """What a solve works with."""

    full: Eigensolver
    reference: ReferencePairs
    source: Source
    pools: Pools
    signs: SignCheck
    rtol: float
    progress: Progress
    history: list[Step]


class Subspace:
    """Train on residuals, project, measure by full eigensolves, and solve all samples. Collective.

    Args:
        may_yield: Whether it may leave the problem to full solves.
    """

    def __init__(self, task: Task, max_rank: int | None, may_yield: bool) -> None:
        self._task, self._max_rank, self._may_yield = task, max_rank or _MAX_RANK, may_yield
        full, reference, model = task.full, task.reference, task.full.matrices.model
        self.checker = Checker(full, reference, task.source, task.signs)
        self._costs = Costs(model.a, direct=True)
        self._each = _OVERHEAD + self._costs.of(
            OperationCounts(matrices=2, solves=20 + 2 * full.wanted)
        )
        self._dear = int(self._each > _DEAR_SECONDS)
        self._sides = [Projection(side, reference.sample, self._pilot) for side in model[:2]]
        self._scale = reference.pairs.values[: full.wanted]
        self._training, self._operator, self._reduced = _IN_TRAINING, _OPERATOR, 0.0

    @property
    def _spent(self) -> float:
        return self._costs.spent + sum(side.seconds for side in self._sides)

    def _pays(self) -> bool:
        """Whether to go on, rather than solve every sample."""
        count = self._task.source.count
        checks = (_HELD_OUT[self._dear] + _EXTREMES[self._dear]) * self._each
        left = checks + count * self._reduced
        return not self._may_yield or self._spent + left < max(_TRIFLE, _STAKE * count * self._each)

    def _yields(self) -> bool:
        unasked = max(_LONG_JOB, _LONG_MULTIPLE * self._spent)
        return self._may_yield and self._task.source.count * self._each <= unasked

    def _declined(self) -> str:
        task = self._task
        seconds = task.source.count * self._each * task.progress.seconds / self._spent
        return (
            f"Solving all {task.source.count:,} samples in full would take about "
            f"{duration(task.full.matrices.comm.bcast(seconds))}: pass method='full' for that"
        )

    def solve(self) -> Answer | None:
        """The answer, or None where full solves are the better way to it."""
        task, rtol = self._task, self._task.rtol
        if (task.pools.exhausted or not self._pays()) and self._yields():
            return None
        self._basis = basis = Basis(task.full, task.reference)
        if not basis.core:
            if self._yields():
                return None
            raise SolverError(
                f"{task.reference.lower} eigenvalues are zero or negative, too many for a reduced "
                f"model. {self._declined()}."
            )
        self._interpolate()
        modes, pencil = self._reduce()
        extremes, indices = self.checker.extremes(pencil, _EXTREMES[self._dear])
        self._learn(extremes, np.full(len(indices), _EXTREME_WEIGHT), indices)
        if len(self.checker.rare_samples()[0]):
            self._interpolate()

        for rounds in range(1, _ROUNDS + 1):
            count = min(_TRAINING[0] + _TRAINING[1] * (rounds - 1), _TRAINING[2])
            estimate = self._train(modes, pencil, count)
            before, (modes, pencil) = pencil.size, self._reduce()
            obstacle = self._obstacle(pencil, before, rounds)
            if obstacle and self._yields():
                return None
            error = None
            if obstacle or estimate <= _ESTIMATED * rtol:
                task.progress.phase(f"measuring the error of {pencil.size} modes")
                checks, weights, held = self.checker.held_out(
                    pencil, task.pools, _HELD_OUT[self._dear]
                )
                error = self._measure(pencil, checks, weights)
            self._record(pencil.size, estimate, error)
            if error and (obstacle or error.bound <= rtol):
                return self._finish(modes, pencil, checks, weights, obstacle)
            if error:
                self._learn(checks, np.maximum(weights.shares * len(held), _EXTREME_WEIGHT), held)
                if task.pools.exhausted and self._yields():
                    return None
                self._training, self._operator = self._training / 2, self._operator / 5
                self._interpolate()
                modes, pencil = self._reduce()
        raise AssertionError("the last round has an obstacle")

    def _obstacle(self, pencil: Pencil, before: int, rounds: int) -> str | None:
        """Why the loop should end with this round, whether the error is met or not."""
        if min(pencil.size, before) >= self._max_rank and rounds > 2:
            return f"max_rank={self._max_rank} was reached. Raise max_rank, or rtol"
        if not self._pays() and (self._yields() or rounds > 3):
            return "the eigenfunctions lie near no small space of modes"
        if rounds == _ROUNDS:
            return "the error stopped falling. Raise rtol, which may be below what rounding allows"
        return None

    def _pilot(self, count: int) -> Batch:
        """Samples to fit the operators to, with rare ones among them."""
        batch = join([self.checker.rare_samples(), self._task.pools.pilot(count)])
        size = min(count, len(batch[0]))
        return select(batch, np.random.default_rng(0).permutation(size))

    def _interpolate(self) -> None:
        for side in self._sides:
            side.interpolate(_FIELD_SHARE * self._operator * self._task.rtol)

    @property
    def _aims(self) -> Array:
        """The error that each eigenvalue may have, at rtol."""
        energy = _FUNCTIONS * self._basis.fluctuation(len(self._scale))
        return self._task.rtol * np.where(
            energy > 0, energy.clip(_FINEST * self._scale, self._scale), self._scale
        )

    def _reduce(self) -> tuple[Modes, Pencil]:
        """Choose the modes, project both forms on them, and find the standard deviations."""
        task, basis, matrices = self._task, self._basis, self._task.full.matrices
        modes = basis.modes(self._training * self._aims, self._max_rank)
        task.progress.phase(f"projecting on {len(modes.mu)} modes")
        lower, count, size = task.reference.lower, task.full.wanted, len(modes.mu)
        last = modes.mu[lower + count - 1]
        relative = task.rtol * float(np.min(self._scale * modes.mu[lower : lower + count]))
        whole, sizes = matrices.expanded(modes.vectors), modes.sizes.clip(_LEAST_SIZE)
        a, m = (
            side.operator(whole, matrix, weights, self._operator * relative, relative > _SINGLE)
            for side, matrix, weights in zip(
                self._sides,
                (np.diag(1 - basis.shift * modes.mu), np.diag(modes.mu)),
                (sizes, sizes / np.sqrt(np.maximum(np.abs(modes.mu), last))),
                strict=True,
            )
        )
        core = min(size, max(basis.core, int(np.sum(modes.mu > _NEAR * last))))
        pencil = Pencil(a, m, basis.shift, count, lower, basis.kernel, core, _ITERATION * relative)
        pilot = task.pools.pilot(_PILOT)
        values = solved_by(pencil, task.full, pilot)[0]
        good = np.isfinite(values).all(axis=1) & (task.signs.screen(pilot) > 0)
        self._scale = spread(values[good]) if good.any() else self._scale
        self._reduced = matrices.comm.bcast(pencil.seconds(task.pools.pilot(_PILOT // 8)))
        self._costs.dense += _PILOT * self._reduced
        return modes, pencil

    def _train(self, modes: Modes, pencil: Pencil, count: int) -> float:
        """Improve new samples' vectors with their own matrices. Gives the error to expect now."""
        task, matrices, lower = self._task, self._task.full.matrices, pencil.lower
        task.progress.phase("improving the modes")
        fresh, rare = task.pools.fresh(count), self.checker.rare_samples()
        fresh = select(fresh, task.signs.screen(fresh) > 0)
        some = np.random.default_rng(self._basis.samples).permutation(len(rare[0]))[: count // 2]
        batch = join([fresh, select(rare, some)])
        values, coordinates = matrices.comm.bcast(pencil.lowest(batch))
        vectors, errors, usual = [], [], []
        for n in np.flatnonzero(np.isfinite(coordinates).all(axis=(1, 2))):
            matrices.load(select(batch, slice(n, n + 1)))
            first, better = self._basis.improved(modes.vectors @ coordinates[n], values[n, 0])
            start = max(lower, int(np.sum(values[n] <= 0)))
            wanted = slice(start, start + pencil.count)
            if min(len(first), len(better.values)) >= wanted.stop:
                usual.append(n < len(fresh[0]))
                vectors.append(better.vectors[:, : wanted.stop])
                errors.append(
                    [values[n, wanted] - first[wanted], first[wanted] - better.values[wanted]]
                )
        self._costs.dense += count * self._costs.of(OperationCounts(vectors=_ASSEMBLY))
        if not any(usual):
            return np.inf
        before = self._basis.samples
        self._basis.add(vectors, np.where(usual, 1, _EXTREME_WEIGHT), self._training * self._aims)
        operator, span = np.sqrt(
            np.average(np.square(errors), 0, np.where(usual, 1, _EXTREME_WEIGHT**2))
        )
        operator = float(np.max(operator / self._scale))
        if operator > _OPERATOR * task.rtol:
            self._operator *= max(0.2, 0.5 * _OPERATOR * task.rtol / operator)
            self._interpolate()
        gain = max(_DECAY[1], (before / self._basis.samples) ** _DECAY[0])
        span = gain * float(np.max(span / self._aims)) * task.rtol
        return matrices.comm.bcast(float(np.hypot(operator, span)))

    def _learn(self, checks: Checks, weights: Array, indices: Array) -> None:
        vectors = [pairs.vectors for pairs in checks.pairs]
        self._basis.add(vectors, weights, self._training * self._aims)
        self._task.pools.spend(indices)

    def _measure(self, pencil: Pencil, checks: Checks, weights: Weights) -> Error:
        misfit = solved_by(pencil, self._task.full, checks.batch)[0] - checks.values
        return Error.of(misfit**2, self._scale, weights, _MARGIN, _LEAST_SPREAD)

    def _record(self, rank: int, estimate: float, error: Error | None) -> None:
        progress, measured = self._task.progress, error.value if error else np.nan
        self._task.history.append(Step(rank, np.nan, measured, 1, progress.seconds))
        text = f", measured error {measured:.2e}" if error else ""
        progress.say(f"rank {rank}: estimated error {estimate:.2e}{text}")

    def _finish(
        self, modes: Modes, pencil: Pencil, checks: Checks, weights: Weights, obstacle: str | None
    ) -> Answer:
        """The one pass over all N samples."""
        task, comm, count = self._task, self._task.full.matrices.comm, self._task.source.count
        surrogate, functions = surrogate_of(
            task.full,
            pencil,
            modes.vectors,
            task.pools.pilot(),
            task.reference,
            task.source,
            task.rtol,
        )
        ensemble_comm = task.full.matrices.model.a.ensemble_comm
        # Rounding may have turned each copy's modes its own way.
        surrogate, functions = ensemble_comm.first(lambda: (surrogate, functions))
        require_room_for_eigenpairs(comm, count, len(functions), sum(x.shape[2] for x in functions))
        task.progress.phase(f"solving {count:,} samples on {pencil.size} modes")
        table = np.empty((count, len(surrogate.scales)))
        faults = solve_samples(
            comm,
            task.source,
            lambda batch, _: surrogate.solve(batch),
            task.signs,
            [table],
            report=lambda done: task.progress.count("samples", done, count),
            ensemble_comm=ensemble_comm,
        )
        if obstacle and self._may_yield:
            obstacle += f". {self._declined()}"
        ours = comm.bcast(surrogate.solve(checks.batch)[0])
        return Answer(
            "subspace",
            functions,
            table,
            faults,
            checks,
            weights,
            ours,
            pencil.size,
            surrogate,
            obstacle,
        )
