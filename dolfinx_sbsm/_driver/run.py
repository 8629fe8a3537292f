"""One solve of any kind of problem: from its samples, through a method, to a solution's data."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.estimator import ErrorEstimator
from .._accuracy.faults import Faults
from .._common.arrays import Array, spans
from .._common.errors import warn
from .._common.progress import Progress
from .._discrete.full import PetscOptions
from .._discrete.model import FullModel
from .._inputs.extras import extras_of, with_extras
from .._inputs.sampling import PILOT_SAMPLES
from .._modes.reductor import Reductor, Start
from .._outputs.full_solves import FullSolves
from .._outputs.kinds import Output
from .._reduction.workspace import ReducedModel
from .._results import storage
from .._results.data import SolutionData
from .._results.extras import regrouped
from .._samples.marched.system import MarchedPaths
from .._samples.sources import Given, Source
from .answer import Answer
from .budget import Budget
from .fit import fit
from .full import FullRun, Solved

type Path = str | os.PathLike[str]
type Method[Solves] = Callable[
    [Solves, Source, float, int, Start | None], tuple[Reductor[Any], ErrorEstimator[Any]]
]
"""Makes the reductor and the error estimator of one fit, given rtol and the largest rank."""

_MAX_RANK = 500
_CHECKPOINT_SAMPLES, _START_PATHS = 256, 24


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `Solver`."""

    method: str | None = None
    rtol: float = 1e-2
    held_to_rtol: bool = True
    max_rank: int | None = None
    eps_global: float = 1e-6
    eps_local: float = 1e-3
    petsc: PetscOptions = (None, None)
    progress: bool | None = None
    outputs: Sequence[Output] = ()


class Run[Solves: FullSolves](ABC):
    """A frozen problem with its settings, checked before any solving. Collective.

    A kind of problem gives its full solves, its reductor and estimator, and its solution's data.
    """

    def __init__(self, model: FullModel, settings: Settings) -> None:
        self.model, self.settings = model, settings

    @abstractmethod
    def full_solves(self, source: Source, progress: Progress) -> AbstractContextManager[Solves]:
        """Open the full solves, for samples like those of a source."""

    @abstractmethod
    def _method(
        self, solves: Solves, source: Source, rtol: float, max_rank: int, start: Start | None
    ) -> tuple[Reductor[Any], ErrorEstimator[Any]]:
        """Return the reductor and the error estimator of one fit."""

    @abstractmethod
    def _full_run(self, solves: Solves, source: Source) -> FullRun:
        """Return the run that solves every sample in full."""

    @abstractmethod
    def data(self, answer: Answer, source: Source, solves: Solves) -> SolutionData:
        """Return a solution's data."""

    @abstractmethod
    def _columns(self, data: SolutionData) -> list[slice]:
        """Return the columns of the coefficients that belong to u, or to each eigenfunction."""

    @abstractmethod
    def _exact_values(self, data: SolutionData) -> list[Array] | None:
        """Return the scalar outputs of an earlier run of full solves, if it is of this problem."""

    def _declare(self, data: SolutionData, answer: Answer, progress: Progress) -> None:
        """Add the declared outputs to a solution's data."""
        return

    def _worst(self, data: SolutionData) -> tuple[str, float]:
        """Return the words for the largest error in a warning, and that error."""
        outputs = [(f" of the {output.label}", output.error) for output in data.info.outputs]
        return max([("", data.info.error_estimate), *outputs], key=lambda pair: pair[1])

    def _reducible(self, solves: Solves) -> bool:
        """Return whether to try modes at all."""
        return self.settings.method != "full"

    def _allow_fallback(self, solves: Solves) -> bool:
        """Return whether full solves may take over from modes that do not pay."""
        return self.settings.method is None and self.settings.max_rank is None

    def solve(
        self,
        source: Source,
        start: SolutionData | None = None,
        checkpoint: Path | None = None,
        ensemble: MPI.Comm | None = None,
    ) -> SolutionData:
        """Solve for every sample, and warn of whatever fell short."""
        with self.opened(source, ensemble) as solves:

            def save(answer: Answer, samples: Source) -> None:
                data = self.data(answer, samples, solves)
                if answer.method == "full":
                    data.info.planned = source.count
                    self._declare(data, answer, Progress(self.model.comm, False))
                storage.save_checkpoint(checkpoint or "", data)

            data, answer = self.solved(solves, source, start, None if checkpoint is None else save)
            if checkpoint is not None:
                storage.save_checkpoint(checkpoint, data)
        return self.announced(data, answer, solves.progress)

    @contextmanager
    def opened(self, source: Source, ensemble: MPI.Comm | None) -> Iterator[Solves]:
        """Open the full solves with their progress, shared with the copies of an ensemble."""
        progress = Progress(self.model.comm, self.settings.progress, ensemble)
        with (
            progress.running(),
            self.model.shared(ensemble),
            self.full_solves(source, progress) as solves,
        ):
            yield solves

    def solved(
        self,
        solves: Solves,
        source: Source,
        start: SolutionData | None,
        save: Callable[[Answer, Source], None] | None = None,
    ) -> tuple[SolutionData, Answer]:
        """Solve for every sample, and measure the declared outputs."""
        answer = self._answer(solves, source, start, save)
        data = self.data(answer, source, solves)
        self._declare(data, answer, solves.progress)
        data.info.converged = self.met(data, answer) and not answer.faults
        return data, answer

    def met(self, data: SolutionData, answer: Answer) -> bool:
        """Return whether the method's stopping rule is met."""
        within = self._worst(data)[1] <= self.settings.rtol
        return (within or not self.settings.held_to_rtol) and not answer.unfinished

    def announced(self, data: SolutionData, answer: Answer, progress: Progress) -> SolutionData:
        """Warn of whatever fell short, and return the data for a `Solution`."""
        (name, error), rtol = self._worst(data), self.settings.rtol
        progress.say(f"done: rank {answer.rank}, measured error {error:.2e}")
        answer.faults.announce(data.sample_set.count)
        if not self.met(data, answer):
            above = f", above rtol={rtol:g}" if self.settings.held_to_rtol else ""
            reason = "the output varies less over these samples than it did in training. Lower rtol"
            warn(
                f"Not converged: the measured error{name} is {error:.3g} at rank "
                f"{answer.rank}{above}, as {answer.obstacle or reason}."
            )
        return replace(regrouped(data, self.model.forms.inputs), model=data.model)

    def again(self, model: FullModel, source: Source, start: SolutionData | None) -> SolutionData:
        """Solve at other samples. The model is this run's, or has more extra inputs."""
        return (self if model is self.model else type(self)(model, self.settings)).solve(
            source, start
        )

    def _answer(
        self,
        solves: Solves,
        source: Source,
        start: SolutionData | None,
        save: Callable[[Answer, Source], None] | None,
    ) -> Answer:
        """Solve by the method that was asked for, or by modes for as long as they pay."""
        settings, progress = self.settings, solves.progress
        modes = None if start is None else self.start_from(start)
        earlier = None if start is None else self._solved(start, source)
        resumed = (
            earlier and start and settings.method is None and start.info.planned == source.count
        )
        if self._reducible(solves) and not resumed:
            if answer := self.reduce(solves, source, settings.rtol, modes, save):
                return answer
            progress.phase("solving every sample in full, as modes do not pay here")
        if start and not earlier and (start.info.planned or settings.method == "full"):
            warn(
                "start is not used: it is not a run of full solves of this problem, with the same "
                "first samples and declared outputs and no larger an error. All samples are "
                "solved.",
                UserWarning,
            )
        each = None if save is None else lambda some: save(some, source.head(len(some.table)))
        answer = self._full_run(solves, source).solve(earlier, each)
        progress.record(answer.rank, np.nan, answer.error, 1)
        return answer

    def reduce(
        self,
        solves: Solves,
        source: Source,
        rtol: float,
        start: Start | None,
        save: Callable[[Answer, Source], None] | None = None,
    ) -> Answer | None:
        """Fit a reduced model to some samples. Return None if full solves are the better way."""
        max_rank = self.settings.max_rank or _MAX_RANK
        max_rank = min(max_rank, source.purpose.most_modes or max_rank)
        for method, rival in self._methods(solves, source, start):
            if answer := self._fit(*method(solves, source, rtol, max_rank, start), rival, save):
                return answer
        return None

    def _methods(
        self, solves: Solves, source: Source, start: Start | None
    ) -> list[tuple[Method[Solves], float | None]]:
        """Return the methods to try in turn, each with the nominal seconds of the next, if any."""
        return [(self._method, None)]

    def _fit(
        self,
        reductor: Reductor[Any],
        estimator: ErrorEstimator[Any],
        rival: float | None,
        save: Callable[[Answer, Source], None] | None,
    ) -> Answer | None:
        work: Any = reductor.work
        fallback = self._allow_fallback(work.solves)  # the reference solve has chosen the solver
        budget = Budget(reductor, fallback, rival)

        def checkpoint(model: ReducedModel, error: float) -> None:
            """Save the modes so far, with a few training samples in place of the N."""
            if save is not None:
                batch, lam = work.training(model, work.pools.pilot(_CHECKPOINT_SAMPLES))
                modes, table, surrogate = reductor.expanded(model, model.whole(lam), error)
                none = np.empty(0, dtype=int)
                found = reductor.method, modes, table, Faults(none, none), reductor.rank(model)
                save(
                    Answer(*found, error, None, Weights(none, 0), table[:0], surrogate),
                    Given(batch),
                )

        if not (found := fit(reductor, estimator, budget, checkpoint)):
            return None
        if found.obstacle and fallback and not work.pools.exhausted:
            found = replace(found, obstacle=f"{found.obstacle}. {budget.advice()}")
        return Answer.of(reductor, found)

    def start_from(self, data: SolutionData) -> Start:
        """Return the modes of an earlier solution, with their coefficients at its first samples."""
        V, expansion = self.model.space.V, data.expansion
        same = expansion.V.mesh is V.mesh and expansion.V.ufl_element() == V.ufl_element()
        columns = (
            self._columns(data) if same and len(expansion.levels) == len(self.model.rows) else []
        )
        if not columns:
            raise ValueError(
                "start is a solution on another space or other times. Pass one of this problem, "
                "such as load(path, comm, problem) gives."
            )
        if expansion.marched:
            batch, last = data.sample_set.first(_START_PATHS, True)
            paths = MarchedPaths(expansion.marched.system, batch, last).at().swapaxes(0, 1)
            return Start([(expansion.modes, self.model.comm.bcast(paths))])
        table = data.sample_set.first(4 * PILOT_SAMPLES, False)[1]
        return Start([(expansion.modes[:, :, own], table[:, own]) for own in columns])

    def _solved(self, data: SolutionData, source: Source) -> Solved | None:
        """Return the samples of an earlier run of full solves, if this run begins with them."""
        if data.model:  # its file holds the samples of extra inputs apart
            extras = extras_of(self.model.forms.inputs)
            data = regrouped(data, with_extras(data.model.forms.inputs, extras))
        theirs, count, info = data.sample_set.source, data.sample_set.count, data.info
        if info.method != "full" or theirs is None or count > source.count:
            return None
        same = all(
            np.array_equal(a, b)
            for span in spans(count, 4 * PILOT_SAMPLES)
            for a, b in zip(theirs.rows(span), source.rows(span), strict=False)
        )
        errors = self._function_errors(data)
        good = same and theirs.dimensions == source.dimensions and max(errors) <= self.settings.rtol
        if not good or (values := self._exact_values(data)) is None:
            return None
        modes, table = data.expansion.modes, data.sample_set.table
        pairs = zip(self._columns(data), errors, strict=True)
        return Solved([(modes[:, :, own], table[:, own], error) for own, error in pairs], values)

    def _function_errors(self, data: SolutionData) -> list[float]:
        """Return the error of u, or of each eigenfunction, in an earlier solution."""
        return [data.info.error_estimate]
