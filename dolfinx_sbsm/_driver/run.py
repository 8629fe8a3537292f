"""One solve: from a frozen problem and its samples, through a method, to a solution's body."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from mpi4py import MPI

import numpy as np

from .._accuracy.faults import Faults
from .._accuracy.solves import Checker
from .._common.arrays import Array
from .._common.errors import warn
from .._common.progress import Progress
from .._discrete.full import FullSolver, full_solver
from .._discrete.model import FullModel
from .._inputs.sampling import typical
from .._modes.workspace import Approximation, Workspace
from .._outputs.binding import bind
from .._outputs.kinds import Output
from .._discrete.full import PetscOptions
from .._outputs.times import rows_for
from .._reduction.history import not_steppable
from .._reduction.outputs import ReducedOutput, reduced_output
from .._results import storage
from .._results.data import SolutionData
from .._results.expansion import Expansion, SolveInfo, Summary
from .._results.fingerprint import Fingerprint
from .._results.query import Query
from .._results.sample_set import SampleSet
from .._results.solution import Solution, data_of
from .._samples.sources import Given, Source
from .answer import Answer, History, expansion_of
from .exhaustive import solve_all
from .greedy import Greedy
from .subspace import Subspace

type Path = str | os.PathLike[str]

_MAX_RANK = 500
_EXACT_SOLVES = 1e-6
"""With a looser Krylov tolerance, plain full solves are less accurate than the modes."""
_CHECKPOINT_SAMPLES = 256
_SMALLEST_START = 1e-5
"""An earlier mode counts as at least this share of the largest, so that none is lost."""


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


class Run:
    """A frozen problem with its declared outputs, checked before any solving. Collective."""

    def __init__(self, model: FullModel, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self._levels = [row.level for row in model.rows]
        quantities = [bind(output, model.space.V, model) for output in settings.outputs]
        self.readers = [reduced_output(q, rows_for(self._levels, None, True)) for q in quantities]

    def solve(
        self,
        source: Source,
        start: Solution | None = None,
        checkpoint: Path | None = None,
        ensemble: MPI.Comm | None = None,
    ) -> SolutionData:
        """Solve for every sample, and warn of whatever fell short."""
        progress = Progress(self.model.comm, self.settings.progress, ensemble)
        history = History(progress)
        with (
            progress.running(),
            self.model.shared(ensemble),
            full_solver(self.model, *self.settings.petsc, typical(source)) as full,
        ):
            full.check_loads(source)
            answer = self._answer(full, source, progress, history, start, checkpoint)
            data = self._data(answer, source, history)
            self._declare(data, answer, progress)
        info, rtol = data.info, self.settings.rtol
        errors = [("", answer.error), *((f" of the {o.label}", o.error) for o in info.outputs)]
        name, error = max(errors, key=lambda pair: pair[1])
        met = error <= rtol or not self.settings.held_to_rtol
        met &= answer.method != "greedy" or answer.obstacle is None
        info.converged = met and not answer.faults
        if checkpoint is not None:
            with self.model.shared(ensemble):
                storage.save_checkpoint(checkpoint, data)
        progress.say(f"done: rank {data.sample_set.rank}, measured error {error:.2e}")
        answer.faults.announce(source.count)
        if not met:
            above = f", above rtol={rtol:g}" if self.settings.held_to_rtol else ""
            reason = answer.obstacle or (
                "eps_global was met first. Lower it, or use method='subspace'"
                if answer.method == "greedy"
                else "the output varies less over these samples than it did in training. Lower rtol"
            )
            warn(
                f"Not converged: the measured error{name} is {error:.3g} at rank "
                f"{data.sample_set.rank}{above}, as {reason}."
            )
        return data

    def _answer(
        self,
        full: FullSolver,
        source: Source,
        progress: Progress,
        history: History,
        start: Solution | None,
        checkpoint: Path | None,
    ) -> Answer:
        """By the method that was asked for, or by modes for as long as they pay."""
        settings, known, spent, lockstep = self.settings, {}, 0, None
        method = self._method(progress)
        if method != "full":
            work = Workspace(full, source, settings.rtol, progress)
            checker, max_rank = Checker(work, self.readers), settings.max_rank or _MAX_RANK
            if settings.method == "greedy":
                rule = settings.eps_global, settings.eps_local
                return Greedy(work, checker, history, max_rank, *rule).solve()

            def save(approximation: Approximation, error: float) -> None:
                if checkpoint is not None:
                    self._save_unfinished(checkpoint, work, approximation, error, history)

            exact = full.solver.direct or full.solver.ksp.getTolerances()[0] <= _EXACT_SOLVES
            may_yield = settings.method is None and settings.max_rank is None and exact
            earlier = None if start is None else self._earlier_modes(data_of(start))
            if answer := Subspace(work, checker, history, max_rank, may_yield, save).solve(earlier):
                return answer
            known, spent = checker.known, checker.count
            lockstep = checker.lockstep if checker.lockstep.usable else None
            progress.phase("solving every sample in full, as modes do not pay here")
        answer = solve_all(
            full, source, settings.rtol, self.readers, settings.max_rank, progress, known, lockstep
        )
        history.record(answer.modes.shape[2], np.nan, answer.error, 1)
        return replace(answer, full_solves=answer.full_solves + spent)

    def _method(self, progress: Progress) -> str | None:
        method, model = self.settings.method, self.model
        if not model.has_history or method == "full":
            return method
        reason = "it finds all steps at once" if method == "greedy" else not_steppable(model)
        if reason and method:
            raise NotImplementedError(
                f"method={method!r} cannot follow these history variables, as {reason}. Leave "
                "method out."
            )
        if reason:
            progress.phase(f"modes cannot follow these history variables, as {reason}")
        return "full" if reason else method

    def _earlier_modes(self, data: SolutionData) -> tuple[Array, Array]:
        """The modes of a solution, each as large as its λ, and the fluctuation of each field."""
        space, expansion = self.model.space, data.expansion
        same = (
            expansion.V.mesh is space.V.mesh and expansion.V.ufl_element() == space.V.ufl_element()
        )
        if not same or len(expansion.modes) != len(self._levels):
            raise ValueError(
                "start is a solution on another space or other times. Pass one of this problem, "
                "such as load(path, comm, problem) gives."
            )
        mean, covariance = data.sample_set.moments
        first = len(expansion.surrogate.leading) if expansion.surrogate else 1
        sizes = np.sqrt(np.diag(covariance) + mean**2)[first:]
        modes = expansion.modes[:, :, first:] * sizes.clip(_SMALLEST_START * sizes.max(initial=0))
        variances = np.einsum("fkl,kl->f", space.grams(expansion.modes), covariance)
        return modes, np.sqrt(np.abs(variances))

    def _data(self, answer: Answer, source: Source, history: History) -> SolutionData:
        model, settings, table = self.model, self.settings, answer.table
        fingerprint = Fingerprint.of(model, answer.modes, source.rows(slice(0, 1)), table)
        return SolutionData(
            Expansion(
                model.space.V,
                answer.modes,
                self._levels,
                answer.surrogate,
                fingerprint,
                answer.held_out,
                [block.name for block in model.forms.blocks or ()],
            ),
            SolveInfo(
                answer.method, settings.rtol, False, answer.error, list(history), answer.full_solves
            ),
            SampleSet(model.comm, source, table, answer.faults),
            model,
            settings.petsc,
            self.solve if answer.surrogate is None else None,
        )

    def _save_unfinished(
        self,
        path: Path,
        work: Workspace,
        approximation: Approximation,
        error: float,
        history: History,
    ) -> None:
        """The modes so far, at a few training samples."""
        batch, lam = work.training(approximation.systems, work.pools.pilot(_CHECKPOINT_SAMPLES))
        modes, table, surrogate = expansion_of(work, approximation, approximation.whole(lam), error)
        faults = Faults(np.empty(0, dtype=int), np.empty(0, dtype=int))
        answer = Answer("subspace", modes, table, faults, error, None, surrogate, 0)
        storage.save_checkpoint(path, self._data(answer, Given(batch), history))

    def _declare(self, data: SolutionData, answer: Answer, progress: Progress) -> None:
        """Measure each declared output as a query would, and keep its values and its summary."""
        summaries, declared = [], []
        for reader, exact, tail in zip_longest(self.readers, answer.exact, answer.tails):
            quantity = reader.quantity
            progress.phase(f"evaluating the {quantity.label}")

            def reused(_: object, rows: list[int], reader: ReducedOutput = reader) -> ReducedOutput:
                return reader if rows == reader.rows else reduced_output(reader.quantity, rows)

            every = "all" if len(self._levels) > 1 and not quantity.over_time else None
            query = Query(data, quantity, every, reused, tail)
            if quantity.nodes:
                mean, std = np.array(query.norms())
            else:
                declared.append(query.declared(exact))
                query.note_nonfinite(declared[-1].values)
                last = declared[-1].values[:, -1]
                masked = np.ma.masked_invalid(last)
                mean, std = (np.ma.filled(f(axis=0), np.nan) for f in (masked.mean, masked.std))
            error = 0.0 if exact is not None else float(query.errors.max())
            constant = (query.constant if quantity.nodes else declared[-1].constant).all()
            summaries.append(Summary(quantity.label, mean, std, error, bool(constant)))
        data.info.outputs, data.sample_set.declared = summaries, declared
