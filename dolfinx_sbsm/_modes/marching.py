"""The reductor for problems in time: spatial modes from a few full solutions, each of many rows."""

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.marched import MarchedComparison, MarchedSpread
from .._accuracy.report import Report
from .._accuracy.validation import none_solved
from .._common.arrays import Array, Batch, join, select
from .._common.errors import SolverError
from .._discrete.factored import Factored
from .._outputs.full_solves import Snapshots
from .._reduction.marched.model import MarchedModel, MarchingWorkspace, SpatialModes
from .._reduction.marched.projector import MarchingProjector
from .._samples.marched.system import MarchedSurrogate
from .._samples.sources import Drawn
from .._samples.surrogate import Envelope
from .reductor import Expanded, Reductor, Start
from .spatial_basis import SpatialBasis

_BLOCK, _FIRST_BLOCKS = 3, 8
"""The full solves between two looks at how new they were, and the most blocks of the first round."""
_AIM, _TIGHTER = 0.45, 0.8
"""The error at the training samples as a share of rtol, and its factor after a round that fails."""
_FIRST_TOLERANCE = 0.3
"""The error of the POD, as a share of rtol. The errors that follow from it then correct it."""
_TRIALS = 5
_CHECKED = 16
"""The latest training solutions, at which each trial is measured."""
_CUBATURE, _INTERPOLATION = 0.5, 0.5
"""The errors of cubature and of interpolated coefficients, as multiples of that of the POD."""
_RULE_SAMPLES, _RULE_ENTRIES = (24, 128), 2**23
_START_SAMPLES = 24
_PILOT_ENTRIES = 2**20


class MarchingReductor(Reductor[MarchedModel]):
    """Solves training samples until they bring little that is new, and cuts modes from them.

    One tolerance sets the POD, the cubature and the interpolation. It is lowered until the model
    reproduces the training solutions, which takes no further full solve.
    """

    work: MarchingWorkspace
    least_sweeps = 0

    def __init__(self, work: MarchingWorkspace, max_rank: int, start: Start | None) -> None:
        super().__init__(work, max_rank)
        self._basis, self._start = SpatialBasis(work), start
        self._projector: MarchingProjector | None = None
        self._tolerance, self._aim = _FIRST_TOLERANCE * work.rtol, _AIM * work.rtol
        self._interpolated, self._novelty = np.inf, np.inf
        self._solved: Snapshots | None = None
        self._model: MarchedModel | None = None

    def reduce(self) -> MarchedModel:
        if self._start is not None:
            self._continue(self._start)
        most = max(_FIRST_BLOCKS * _BLOCK, 2 * self._basis.count)
        before, ranks = np.inf, None
        for _ in range(_TRIALS):
            self._train(most)
            # Modes below what the training set resolves would only fit that set.
            tolerance = max(self._tolerance, min(self._novelty / 3, 0.1))
            model = self._built(tolerance)
            error = self._training_error(model)
            self.work.progress.say(
                f"{model.size} modes from {self._basis.count} full solutions: error {error:.2e} there"
            )
            stalled = error > 0.8 * before and model.size == ranks
            if (
                error <= self._aim
                or tolerance > self._tolerance
                or stalled
                or model.size >= self.limit
            ):
                break
            self._tolerance *= float(np.clip(0.8 * self._aim / error, 0.1, 0.7))
            before, ranks = error, model.size
        return model

    def _train(self, most: int) -> None:
        """Solve more training samples, while they are new and there are fewer than `most`."""
        work, failures = self.work, 0
        most = min(most, max(1, work.source.count // 2))
        while not self._solved or (self._novelty > self._tolerance and self._basis.count < most):
            work.progress.phase("solving training samples in full")
            batch = work.pools.fresh(_BLOCK)
            new = work.solves.solve(select(batch, work.admissible(batch)))[0]
            if len(new):
                self._add(new)
            elif (failures := failures + 1) > _FIRST_BLOCKS:
                if self._solved:
                    return
                raise SolverError(f"{none_solved()} {work.solves.reason}")

    def _add(self, snapshots: Snapshots) -> None:
        snapshots = snapshots[np.unique(np.hstack(snapshots.batch), axis=0, return_index=True)[1]]
        states = [Factored(x.vectors, x.weights) for x in snapshots.states]
        self._basis.add(states[:-_BLOCK], self._tolerance) if states[:-_BLOCK] else None
        self._novelty = self._basis.add(states[-_BLOCK:], self._tolerance)
        self._solved = snapshots if self._solved is None else self._solved + snapshots

    def _continue(self, start: Start) -> None:
        """Train on some states of an earlier fit, and on the full solutions made since."""
        work, ((modes, lam),), self._start = self.work, start.functions, None
        states = [
            work.compressed(modes @ own if own.ndim == 1 else own @ modes[0].T)
            for own in lam[:_START_SAMPLES]
        ]
        self._basis.add([Factored(x.vectors, x.weights) for x in states], self._tolerance)
        if start.snapshots:
            self._add(work.solves.kept(start.snapshots))

    def _built(self, tolerance: float) -> MarchedModel:
        work, self._projector = self.work, self._projector or MarchingProjector(self.work)
        modes = self._basis.modes(self._basis.ranks(tolerance, self.limit))
        work.progress.phase(f"projecting onto {len(modes.fields)} spatial modes")
        if tolerance < self._interpolated / 2:
            self._projector.interpolate(_INTERPOLATION * tolerance)
            self._interpolated = tolerance
        training = self._paths(modes, self._projector.needs_paths(modes))
        self._model = None  # the new system needs its memory
        system = self._projector.system(modes, *training, _CUBATURE * tolerance)
        self._model = MarchedModel(modes, system, work.model.ensemble_comm)
        return self._model

    def _paths(self, modes: SpatialModes, many: bool) -> tuple[Batch, Array]:
        """Return samples with paths on some modes, as near to their true ones as is known."""
        work, solved = self.work, self._solved
        assert solved is not None
        count = int(
            np.clip(_RULE_ENTRIES // (len(work.model.rows) * len(modes.fields)), *_RULE_SAMPLES)
        )
        solved = solved[np.arange(len(solved))[-(count // 2 if many else 8) :]]
        batch, lam = solved.batch, np.stack([modes.projected(x) for x in solved.states], axis=1)
        if not many:
            return batch, lam
        more = work.pools.pilot_with_outliers(count - len(solved))
        more = select(more, work.admissible(more))
        if self._model is None:  # any paths of the right kind exercise the same terms
            paths = lam[:, np.arange(len(more[0])) % len(solved)]
        else:
            old = self._model.modes.vectors
            paths = self._model.paths(more) @ modes.projected(Factored(old, np.eye(old.shape[1])))
            work.costs.dense += len(more[0]) * self._model.seconds
        order = np.random.default_rng(0).permutation(len(solved) + len(more[0]))
        return select(join([batch, more]), order), np.concatenate([lam, paths], axis=1)[:, order]

    def _training_error(self, model: MarchedModel) -> float:
        work, solved = self.work, self._solved
        assert solved is not None
        solved = solved[np.arange(len(solved))[-_CHECKED:]]
        samples = solved.batch, work.coefficients(model, solved.batch)[0]
        readers = [output.along(model.motion) for output in work.outputs]
        spread = MarchedSpread(work, model, readers, samples, measured=False)
        weights = Weights(np.full(len(solved), 1 / len(solved)), 0)
        return MarchedComparison(spread, solved, samples[1], weights).report().worst.value

    def _extend(self, report: Report) -> None:
        """Train on a report's full solutions, with the worst last, and aim lower."""
        snapshots = report.snapshots[np.argsort(report.worst.shares, kind="stable")]
        for some in np.array_split(np.arange(len(snapshots)), 1 + len(snapshots) // _CHECKED):
            self._add(snapshots[some])
        if self._novelty <= 3 * self._tolerance or report.has_outliers:
            self._aim, self._tolerance = _TIGHTER * self._aim, _TIGHTER * self._tolerance
        if report.has_outliers:
            self._interpolated = np.inf

    def span(self, model: MarchedModel, report: Report) -> MarchedModel:
        self._add(report.snapshots)
        self._tolerance = min(self._tolerance, 0.03 * self.work.rtol)
        return self._built(self._tolerance)

    def expanded(self, model: MarchedModel, table: Array, error: float) -> Expanded:
        work, system = self.work, model.system
        pilot = work.pools.pilot(
            int(np.clip(_PILOT_ENTRIES // sum(work.source.dimensions), 1024, 2048))
        )
        surrogate = MarchedSurrogate(
            [],
            np.empty(0),
            np.ones(model.size),
            work.sample,
            Envelope.around(work.pools.pilot()),
            isinstance(work.source, Drawn),
            error,
            system,
            pilot,
            self.max_rank,
            model.modes.gram,
            model.modes.fields,
        )
        last = np.ascontiguousarray(table[:, : model.size])
        return Expanded([model.modes.vectors[None]], last, surrogate)
