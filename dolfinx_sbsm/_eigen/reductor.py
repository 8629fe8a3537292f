"""The reductor of an eigenproblem: Rayleigh-Ritz on modes that all samples share."""

from collections.abc import Sequence

import numpy as np

from .._accuracy.report import Report
from .._common.arrays import Array, Batch, join, select
from .._common.errors import SolverError
from .._discrete.counts import OperationCounts
from .._discrete.model import FullModel
from .._modes.reductor import Expanded, Reductor, Start
from .._reduction.costs import Costs
from .._reduction.pools import Pools
from .._reduction.workspace import Workspace
from .._samples.pencil import Pencil, with_results
from .._samples.sources import Source
from .._samples.surrogate import Surrogate
from .after import Reduce
from .basis import Modes, TrainingVectors
from .functions import ReducedEigenproblem, eigenfunctions, reduced_eigenproblem, solve_pencil
from .measure import scale_of
from .projection import Projection
from .solves import Eigensolves

_MOST_LOWER = 32
"""With more eigenvalues than this at or below zero, there is no reduced model."""
_TRAINING_ROUNDS = 4
"""The most rounds of training between two measurements."""
_FIRST_TRAINING, _MOST_TRAINING = 16, 48
"""The samples of a round of training: half as many as there are so far, between these."""
_EXPENSIVE_SECONDS, _OVERHEAD = 0.1, 2e-3
"""Nominal seconds of a full eigensolve that is expensive, and of one on the smallest mesh."""
_PILOT = 256
"""So many samples give the standard deviations of the eigenvalues."""
_IN_TRAINING, _ESTIMATED, _OPERATOR = 0.3, 0.65, 0.25
"""Shares of rtol: left in the training vectors, estimated on new ones, and from the operators."""
_DECAY = (1.5, 0.3)
"""The error falls as this power of the training samples, and to no less than this in a round."""
_ITERATION = 0.1
"""The share of rtol at which a sample's iteration stops; a correction then takes most of it out."""
_FUNCTIONS = 5.0
"""An eigenvector may lose this × rtol of its fluctuation's energy, even if λ allows more."""
_FINEST = 0.01
"""An eigenvector's tolerance is at least this share of its eigenvalue's."""
_FIELD_SHARE = 4.0
"""An eigenvalue averages a coefficient, which may therefore be this many times as far off."""
_NEAR = 0.7
"""A mode is in the core if its 1/λ is above this share of the last one that is wanted."""
_LEAST_SIZE = 0.05
"""Cubature takes each mode's coefficient for at least this, so that none turns spuriously soft."""
_ASSEMBLY = 8
"""A matrix costs about as much to assemble as this many vectors."""
_OUTLIER_WEIGHT = 0.1
"""An outlier counts as this share of a training sample."""
_EARLIER = 1024
"""The training samples that the earlier stages are fitted to."""
_SINGLE = 3e-5
"""A relative error below this needs double precision."""


class EigenWorkspace(Workspace):
    """The workspace of an eigenproblem, which holds its eigenpairs at the mean input.

    Attributes:
        sides: The projections of a and of m.
        after: The surrogate of any earlier stages, and the columns of it that those take.
    """

    def __init__(self, solves: Eigensolves, source: Source, rtol: float, reduce: Reduce) -> None:
        self.solver, pools, self._reduce = solves.solver, Pools(source), reduce
        self.reference = solves.solve_reference(pools)
        earlier, self._accuracy = self.solver.matrices.earlier, np.inf
        overhead = _OVERHEAD + (Costs(earlier, True).full_solve if earlier else 0)
        super().__init__(solves, pools, rtol, self.reference.sample, Costs(solves, True, overhead))
        self.after: tuple[Surrogate | None, list[Array]] = None, []
        self.sides = self._projections(self.solver.matrices.model[:2])
        self.parts = [] if earlier else [part for side in self.sides for part in side.parts]
        self.expensive |= self.costs.full_solve > _EXPENSIVE_SECONDS

    def _projections(self, forms: Sequence[FullModel]) -> list[Projection]:
        reference = with_results(self.sample, *self.after)
        return [Projection(side, reference, self._pilot, self.costs) for side in forms]

    def _pilot(self, count: int) -> Batch:
        batch = with_results(self.pools.pilot_with_outliers(count), *self.after)
        return select(batch, np.isfinite(batch[-1][:, 0]))

    def reduce_earlier(self, accuracy: float) -> None:
        """Have a reduced model of the earlier stages of about this accuracy, if a or m needs it."""
        model = self.solver.matrices.model
        if model.after and model.after.dofs and accuracy < self._accuracy / 2:
            self.progress.phase("reducing the stages that come first")
            modes, surrogate = self._reduce(self.pools.pilot_with_outliers(_EARLIER), accuracy)
            forms, columns = model.after.on_modes(model[:2], modes)
            self.after, self._accuracy = (surrogate, columns), accuracy
            self.sides = self._projections(forms)


class EigenReductor(Reductor[ReducedEigenproblem]):
    """Trains on the residuals of new samples, which needs no full eigensolve."""

    work: EigenWorkspace

    def __init__(self, work: EigenWorkspace, max_rank: int, start: Start | None) -> None:
        super().__init__(work, max_rank)
        self.viable = not work.pools.exhausted and work.reference.lower <= _MOST_LOWER
        self._scale, self._start = work.reference.pairs.values[: work.solver.wanted], start
        self._training, self._operator = _IN_TRAINING, _OPERATOR
        self._vectors: TrainingVectors | None = None

    @property
    def _basis(self) -> TrainingVectors:
        work = self.work
        if self._vectors is None:
            if work.reference.lower > _MOST_LOWER:
                raise SolverError(
                    f"{work.reference.lower} eigenvalues are zero or negative, too many for a "
                    "reduced model. Solve every sample in full: pass method='full' for that."
                )
            self._vectors = TrainingVectors(work.solver, work.reference)
            if start := self._start:
                table = np.hstack([lam[:_MOST_TRAINING] for _, lam in start.functions])
                self._learn(eigenfunctions([modes for modes, _ in start.functions], table))
                if start.snapshots:
                    self._learn(start.snapshots.states)
            self._interpolate()
        return self._vectors

    def reduce(self) -> ReducedEigenproblem:
        """Train until the residuals of new samples promise the tolerance."""
        modes, pencil = self._project()
        for _ in range(_TRAINING_ROUNDS):
            estimate = self._train(modes, pencil)
            modes, pencil = self._project()
            self.work.progress.say(f"rank {pencil.size}: estimated error {estimate:.2e}")
            if estimate <= _ESTIMATED * self.work.rtol:
                break
        return self._model(modes, pencil)

    def _model(self, modes: Modes, pencil: Pencil) -> ReducedEigenproblem:
        whole = self.work.solver.matrices.expanded(modes.vectors)
        return reduced_eigenproblem(self.work, pencil, whole, self._seconds)

    def _extend(self, report: Report) -> None:
        """Train on the full eigensolves too, and more finely."""
        weights = np.maximum(report.weights.shares * len(report.snapshots), _OUTLIER_WEIGHT)
        self._learn(report.snapshots.states, weights)
        if not report.has_outliers or self.failed_passes > 1:
            self._training, self._operator = self._training / 2, self._operator / 5
        if report.worst is not report.u:  # a derived output magnifies the eigenvalues' errors
            share = max(_FINEST**2, report.u.value / report.worst.value)
            self._training = min(self._training, _IN_TRAINING * share)
            self._operator = min(self._operator, _OPERATOR * share)
        self._interpolate()

    def span(self, model: ReducedEigenproblem, report: Report) -> ReducedEigenproblem:
        self._learn(report.snapshots.states)
        return self._model(*self._project())

    def expanded(self, model: ReducedEigenproblem, table: Array, error: float) -> Expanded:
        model.surrogate.error = error
        return Expanded(model.functions, table, model.surrogate)

    def _learn(self, states: Array, weights: Array | None = None) -> None:
        """Add the eigenfunctions (count, dofs, n) of some samples to the training vectors."""
        vectors = list(states[:, self.work.solver.matrices.free].transpose(2, 1, 0))
        weights = np.ones(len(vectors)) if weights is None else weights
        self._basis.add(vectors, weights, self._training * self._aims)

    def _interpolate(self) -> None:
        self.work.reduce_earlier(self._operator * self.work.rtol)
        for side in self.work.sides:
            side.interpolate(_FIELD_SHARE * self._operator * self.work.rtol)

    @property
    def _aims(self) -> Array:
        """The error that each eigenvalue may have, at rtol."""
        energy = _FUNCTIONS * self._basis.fluctuation(len(self._scale))
        return self.work.rtol * np.where(
            energy > 0, energy.clip(_FINEST * self._scale, self._scale), self._scale
        )

    def _project(self) -> tuple[Modes, Pencil]:
        """Choose the modes, project both forms on them, and find the standard deviations."""
        work, basis, matrices = self.work, self._basis, self.work.solver.matrices
        modes = basis.modes(self._training * self._aims, self.max_rank)
        work.progress.phase(f"projecting on {len(modes.mu)} modes")
        lower, count, size = work.reference.lower, work.solver.wanted, len(modes.mu)
        last = modes.mu[lower + count - 1]
        relative = work.rtol * float(np.min(self._scale * modes.mu[lower : lower + count]))
        whole, sizes = matrices.expanded(modes.vectors), modes.sizes.clip(_LEAST_SIZE)
        a, m = (
            side.operator(whole, matrix, weights, self._operator * relative, relative > _SINGLE)
            for side, matrix, weights in zip(
                work.sides,
                (np.diag(1 - basis.shift * modes.mu), np.diag(modes.mu)),
                (sizes, sizes / np.sqrt(np.maximum(np.abs(modes.mu), last))),
                strict=True,
            )
        )
        core = min(size, max(basis.core, int(np.sum(modes.mu > _NEAR * last))))
        pencil = Pencil(
            a, m, basis.shift, count, lower, basis.kernel, core, _ITERATION * relative, *work.after
        )
        pilot = work.pools.pilot(_PILOT)
        values = solve_pencil(work.comm, pencil, pilot)[0]
        good = np.isfinite(values).all(axis=1) & work.admissible(pilot)
        if good.any():
            self._scale = scale_of(values[good].std(axis=0), values[good].mean(axis=0))
        self._seconds = matrices.comm.bcast(pencil.seconds(work.pools.pilot(_PILOT // 8)))
        work.costs.dense += _PILOT * self._seconds
        return modes, pencil

    def _train(self, modes: Modes, pencil: Pencil) -> float:
        """Improve new samples' vectors with their own matrices; return the error to expect now."""
        work, matrices, lower = self.work, self.work.solver.matrices, pencil.lower
        work.progress.phase("improving the modes")
        count = int(np.clip(self._basis.samples // 2, _FIRST_TRAINING, _MOST_TRAINING))
        fresh, rare = work.pools.fresh(count), work.pools.outliers
        fresh = select(fresh, work.admissible(fresh))
        some = np.random.default_rng(self._basis.samples).permutation(len(rare[0]))[: count // 2]
        batch = join([fresh, select(rare, some)])
        values, coordinates = matrices.comm.bcast(pencil.lowest(batch))
        vectors, errors, usual = [], [], []
        for n in np.flatnonzero(np.isfinite(coordinates).all(axis=(1, 2))):
            try:
                matrices.load(select(batch, slice(n, n + 1)))
            except SolverError:  # of an earlier stage
                continue
            first, better = self._basis.improved(modes.vectors @ coordinates[n], values[n, 0])
            start = max(lower, int(np.sum(values[n] <= 0)))
            wanted = slice(start, start + pencil.count)
            if min(len(first), len(better.values)) >= wanted.stop:
                usual.append(n < len(fresh[0]))
                vectors.append(better.vectors[:, : wanted.stop])
                errors.append(
                    [values[n, wanted] - first[wanted], first[wanted] - better.values[wanted]]
                )
        work.costs.dense += count * work.costs.of(OperationCounts(vectors=_ASSEMBLY))
        if not any(usual):
            return np.inf
        before = self._basis.samples
        self._basis.add(vectors, np.where(usual, 1, _OUTLIER_WEIGHT), self._training * self._aims)
        operator, span = np.sqrt(
            np.average(np.square(errors), 0, np.where(usual, 1, _OUTLIER_WEIGHT**2))
        )
        operator = float(np.max(operator / self._scale))
        if operator > _OPERATOR * work.rtol:
            self._operator *= max(0.2, 0.5 * _OPERATOR * work.rtol / operator)
            self._interpolate()
        gain = max(_DECAY[1], (before / self._basis.samples) ** _DECAY[0])
        span = gain * float(np.max(span / self._aims)) * work.rtol
        return matrices.comm.bcast(float(np.hypot(operator, span)))
