"""The reductor for problems in time: spatial modes from a few full solutions, each of many rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._accuracy.marched import compared
from .._accuracy.report import Report
from .._accuracy.validation import AIM, Validation, none_solved
from .._common.arrays import Array, Batch, join, select, spans
from .._common.errors import SolverError
from .._discrete.factored import Factored
from .._outputs.full_solves import Snapshots
from .._reduction.marched.model import MarchedModel, MarchingWorkspace, SpatialModes
from .._reduction.marched.projector import MarchingProjector
from .._samples.marched.system import MarchedSurrogate
from .._samples.sources import Drawn
from .._samples.surrogate import Envelope
from .._statistics.risk import Risk
from .adjoints import output_adjoints
from .goals import goals_of
from .reductor import Expanded, Reductor, Start
from .spatial_basis import SpatialBasis

_BLOCK, _FIRST_BLOCKS = 3, 8
"""The full solves between two looks at how new they were, and the most blocks at first."""
_AIM, _TIGHTER = 0.45, 0.8
"""The error at the training samples as a share of rtol, and its factor after a round that fails."""
_FIRST_TOLERANCE, _LOOSEST = 0.3, 1.5
"""The error of the POD over rtol, at first and at most. The measured errors correct it."""
_TRIALS, _ENOUGH = 5, 0.6
_NO_GAIN = 1.5
_WORSE = 3.0
"""An output gets adjoint modes if its error is this multiple of that of u."""
_CHECKED = 16
"""The latest training solutions, at which each trial is measured."""
_CUBATURE, _INTERPOLATION = 2.0, 0.5
"""The errors of cubature and of interpolated coefficients, as multiples of that of the POD."""
_LOOSENINGS = ("iteration", 6.0, 0.15), ("cubature", 3.0, 0.3), ("pod", 1.7, 0.45)
"""Each tolerance, its least factor in a trial, and the share of rtol that may join the error."""
_LARGEST_FACTOR = 10.0
_REPAID, _GAIN = 6, 0.95
"""A trial is made if the N samples cost this multiple of it, and kept at that share of the cost."""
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
        self._interpolated = self._novelty = self._used = self._building = np.inf
        self._familiar = self._tolerance
        self._adjoined: set[int] = set()
        self._solved: Snapshots | None = None
        self._model: MarchedModel | None = None

    def reduce(self) -> MarchedModel:
        if self._start is not None:
            self._continue(self._start)
        most = max(_FIRST_BLOCKS * _BLOCK, 2 * self._basis.count)
        self._train(most)
        before, ranks, trials = np.inf, None, []
        for _ in range(_TRIALS):
            # Modes below what the training set resolves would only fit that set.
            tolerance = max(self._tolerance, min(self._novelty / 10, 0.1))
            self._model = model = self._built(tolerance, _CUBATURE * tolerance)
            self._used, solved = tolerance, self._solved
            assert solved is not None
            report = compared(self.work, model, solved[np.arange(len(solved))[-_CHECKED:]])
            error = report.worst.value
            self.work.progress.say(
                f"{model.size} modes from {self._basis.count} solutions: error {error:.2e} there"
            )
            if self._add_adjoints(report):
                continue
            trials.append((error, self._tolerance))
            stalled = error > 0.8 * before and model.size == ranks
            # An error that is mostly a new solution's novelty gains nothing from a closer fit.
            if (
                error <= max(self._aim, min(self._novelty / 3, _ENOUGH * self.work.rtol))
                or tolerance > self._tolerance
                or stalled
                or model.size >= self.limit
            ):
                break
            self._tolerance *= float(np.clip(0.8 * self._aim / error, 0.1, 0.7))
            before, ranks = error, model.size
        if error > self._aim and trials:  # a tolerance that gained little is not kept
            self._tolerance = max(
                own for found, own in trials if found <= _NO_GAIN * min(trials)[0]
            )
        if error < self._aim / 3 and before == np.inf and not self.failed_passes:
            self._tolerance = min(2 * self._tolerance, _LOOSEST * self.work.rtol)
        return model

    def _add_adjoints(self, report: Report) -> bool:
        """Add the adjoints of the scalars that are far worse than u, and say if any were new."""
        work, found = self.work, [self._basis.adjoints]
        for i, goal in enumerate(goals_of(work, report)):
            worse = goal.errors.max() > max(self._aim, _WORSE * report.u.value)
            if worse and goal.output.quantity.nodes is None and i not in self._adjoined:
                found.append(output_adjoints(work, goal, report.snapshots))
                self._adjoined.add(i)
        self._basis.adjoints = np.hstack(found)
        return len(found) > 1

    def _train(self, most: int) -> None:
        """Solve more training samples, while they are new and there are fewer than `most`."""
        work, failures, blocks = self.work, 0, self._candidates()
        most = min(most, max(1, work.source.count // 2))
        while not self._solved or (self._novelty > self._familiar and self._basis.count < most):
            work.progress.phase("solving training samples in full")
            if len(new := work.solves.solve(next(blocks))[0]):
                self._add(new)
            elif (failures := failures + 1) > _FIRST_BLOCKS:
                if self._solved:
                    return
                raise SolverError(f"{none_solved()} {work.solves.reason}")

    def _candidates(self) -> Iterator[Batch]:
        """Yield blocks of training samples: first those whose λ is most unusual, once known."""
        work, model = self.work, self._model
        if model is not None:
            batch, lam = work.training(model, work.pools.fresh(work.pool_size(model)))
            order = np.argsort(-Risk(lam)(lam), kind="stable")
            yield from (select(batch, order[span]) for span in spans(len(order) // 4, _BLOCK))
        while True:
            batch = work.pools.fresh(_BLOCK)
            yield select(batch, work.admissible(batch))

    def _add(self, snapshots: Snapshots) -> None:
        first = np.unique(np.hstack(snapshots.batch), axis=0, return_index=True)[1]
        snapshots = snapshots[np.sort(first)]
        states = [Factored(x.vectors, x.weights) for x in snapshots.states]
        self._novelty = self._basis.add(states, min(self._tolerance, 3 * self._familiar))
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

    def _built(self, pod: float, cubature: float) -> MarchedModel:
        """Return the model whose POD and cubature have these tolerances."""
        work, self._projector = self.work, self._projector or MarchingProjector(self.work)
        modes = self._basis.modes(self._basis.ranks(pod, self.limit))
        work.progress.phase(f"projecting onto {len(modes.fields)} spatial modes")
        if not self._interpolated / 2 <= pod <= 4 * self._interpolated:
            self._projector.interpolate(_INTERPOLATION * pod)
            self._interpolated = pod
        before, remainders = work.costs.spent, self._projector.remainders(modes)
        system = self._projector.system(modes, *self._paths(modes, bool(remainders)), cubature)
        self._building = work.costs.spent - before
        return MarchedModel(modes, system, work.model.ensemble_comm, remainders)

    def truncate(self, validation: Validation[MarchedModel]) -> tuple[MarchedModel, Report]:
        """Loosen the iterations, the cubature and the POD in turn, while the error allows it."""
        work, model, first = self.work, validation.model, validation.measure()
        report, pod, cubature = first, self._used, _CUBATURE * self._used
        if first.bound > work.rtol:
            return model, report
        # The outliers that failed a check are those that fewer points or modes would fail again.
        for kind, least, share in _LOOSENINGS[: 1 if self.failed_check else None]:
            for _ in range(_TRIALS):
                trial_cost = (
                    self._building * (kind != "iteration") + len(first.snapshots) * model.seconds
                )
                iterates = model.system.iterates
                fitted = any(stage.form.rules for stage in model.system.stages)
                possible = {"iteration": iterates, "cubature": fitted, "pod": True}[kind]
                if not possible or work.source.demand * model.seconds < _REPAID * trial_cost:
                    break
                room = share * work.rtol / max(report.worst.value, 1e-30)
                factor = float(np.clip(np.sqrt(room), least, _LARGEST_FACTOR))
                own = pod * factor ** (kind == "pod"), cubature * factor ** (kind == "cubature")
                tolerance = model.system.tolerance * factor ** (kind == "iteration")
                trial = model if kind == "iteration" else self._built(*own)
                trial = replace(trial, system=replace(trial.system, tolerance=tolerance))
                if kind != "iteration" and trial.seconds > _GAIN * model.seconds:
                    break
                found = compared(work, trial, first.snapshots, first)
                allowed = np.hypot(first.worst.value, share * work.rtol)
                if found.worst.value > allowed or found.bound > AIM * work.rtol:
                    break
                model, report, (pod, cubature) = trial, found, own
        return model, report

    def needed(self, steepening: float = 1.0) -> float:
        # Early errors come from few training solutions, and say little of how the POD decays.
        last = self.rounds[-1]
        return last.size * float(np.clip(last.error / self.work.rtol, 1, 27)) ** (1 / 3)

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

    def _extend(self, report: Report) -> None:
        """Train on a report's full solutions, with the worst last, and aim lower."""
        snapshots = report.snapshots[np.argsort(report.worst.shares, kind="stable")]
        self._add(snapshots)
        self._add_adjoints(report)
        # The error is taken to fall as the share of a new solution that the span lacks.
        gain = float(np.clip(_AIM * self.work.rtol / report.worst.value, 0.05, 0.7))
        self._familiar = min(self._familiar, gain * self._novelty)
        self._aim *= _TIGHTER
        if report.has_outliers or self._novelty < self._tolerance / 3:
            self._tolerance, self._interpolated = _TIGHTER**2 * self._tolerance, np.inf

    def span(self, model: MarchedModel, report: Report) -> MarchedModel:
        self._add(report.snapshots)
        self._tolerance = min(self._tolerance, 0.03 * self.work.rtol)
        return self._built(self._tolerance, _CUBATURE * self._tolerance)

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
