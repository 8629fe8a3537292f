"""One solve of F(u) = 0."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest

import numpy as np

from .._accuracy.estimator import EquationEstimator
from .._accuracy.held_out import HeldOut
from .._common.arrays import Array
from .._common.progress import Progress
from .._discrete.model import FullModel
from .._inputs.sampling import typical
from .._modes.expansion import EquationReductor
from .._modes.greedy import GreedyReductor
from .._modes.reductor import Start
from .._modes.subspace import SubspaceReductor
from .._outputs.binding import bind
from .._outputs.full_solves import EquationSolves, equation_solves
from .._outputs.signature import signature
from .._outputs.times import rows_for
from .._reduction.approximation import EquationWorkspace
from .._reduction.history import not_steppable
from .._reduction.outputs import ReducedOutput, reduced_output
from .._results.data import SolutionData
from .._results.expansion import Expansion, SolveInfo, Summary
from .._results.fingerprint import Fingerprint
from .._results.query import Query
from .._results.sample_set import SampleSet
from .._results.spectrum import Eigenexpansion
from .._samples.sources import Source
from .answer import Answer
from .full import FullRun
from .run import Run, Settings

_EXACT_SOLVES = 1e-6
"""With a looser Krylov tolerance, plain full solves are less accurate than the modes."""
_HELD_OUT = 48


class EquationRun(Run[EquationSolves]):
    """Solves a `StochasticProblem`.

    Attributes:
        outputs: The declared outputs, at every time point.
    """

    def __init__(self, model: FullModel, settings: Settings) -> None:
        super().__init__(model, settings)
        self.frozen = model
        self._levels = [row.level for row in model.rows]
        quantities = [bind(output, model.space.V, model) for output in settings.outputs]
        self.outputs = [reduced_output(q, rows_for(self._levels, None, True)) for q in quantities]

    @contextmanager
    def full_solves(self, source: Source, progress: Progress) -> Iterator[EquationSolves]:
        outputs, petsc = [(o.quantity, o.rows) for o in self.outputs], self.settings.petsc
        with equation_solves(self.model, petsc, typical(source), progress, outputs) as solves:
            solves.full.check_loads(source)
            yield solves

    def _reducible(self, solves: EquationSolves) -> bool:
        method = self.settings.method
        if not self.model.has_history or method == "full":
            return method != "full"
        reason = "it finds all steps at once" if method == "greedy" else not_steppable(self.model)
        if reason and method:
            raise NotImplementedError(
                f"method={method!r} cannot follow these history variables, as {reason}. Leave "
                "method out."
            )
        if reason:
            solves.progress.phase(f"modes cannot follow these history variables, as {reason}")
        return not reason

    def _allow_fallback(self, solves: EquationSolves) -> bool:
        solver = solves.full.solver
        exact = solver.direct or solver.ksp.getTolerances()[0] <= _EXACT_SOLVES
        return exact and super()._allow_fallback(solves)

    def _method(
        self,
        solves: EquationSolves,
        source: Source,
        rtol: float,
        max_rank: int,
        start: Start | None,
    ) -> tuple[EquationReductor, EquationEstimator]:
        work, settings = EquationWorkspace(solves, source, rtol, self.outputs), self.settings
        reductor = (
            GreedyReductor(work, max_rank, settings.eps_global, settings.eps_local)
            if settings.method == "greedy"
            else SubspaceReductor(work, max_rank, start)
        )
        return reductor, EquationEstimator(work)

    def _full_run(self, solves: EquationSolves, source: Source) -> FullRun:
        fields = [output for output in self.outputs if output.quantity.nodes]
        return FullRun(
            solves, source, self.settings.rtol, self.settings.max_rank, fields, _HELD_OUT
        )

    def _columns(self, data: SolutionData) -> list[slice]:
        return [] if isinstance(data.expansion, Eigenexpansion) else [slice(None)]

    def _exact_values(self, data: SolutionData) -> list[Array] | None:
        fingerprint, kept = data.expansion.fingerprint, data.sample_set.declared
        values = {declared.signature: declared.values for declared in kept}
        wanted = [signature(o.quantity) for o in self.outputs if not o.quantity.nodes]
        fields = {o.quantity.label for o in self.outputs if o.quantity.nodes}
        met = {output.label for output in data.info.outputs if output.error <= self.settings.rtol}
        if not (
            set(wanted) <= set(values) and fields <= met and isinstance(fingerprint, Fingerprint)
        ):
            return None
        same = fingerprint.matches(self.model, data.expansion.modes)
        return [values[name] for name in wanted] if same else None

    def data(self, answer: Answer, source: Source, solves: EquationSolves) -> SolutionData:
        model, settings, (modes,) = self.model, self.settings, answer.modes
        held_out = None
        if answer.snapshots is not None:
            held_out = HeldOut.of(answer.snapshots, answer.rows, answer.weights, modes)
        fingerprint = Fingerprint.of(model, modes, source.rows(slice(0, 1)), answer.table)
        blocks, steps = [block.name for block in model.forms.blocks or ()], solves.progress.steps
        return SolutionData(
            Expansion(
                model.space.V, modes, self._levels, answer.surrogate, fingerprint, held_out, blocks
            ),
            SolveInfo(answer.method, settings.rtol, False, answer.error, [*steps], solves.count),
            SampleSet(model.comm, source, answer.table, answer.faults),
            model,
            settings.petsc,
            self.solve if answer.surrogate is None else None,
        )

    def _declare(self, data: SolutionData, answer: Answer, progress: Progress) -> None:
        """Measure each declared output as a query would, and keep its values and its summary."""
        summaries, declared, scalars = [], [], iter(answer.values)
        for output, tail in zip_longest(self.outputs, answer.tails):
            quantity = output.quantity
            exact = None if quantity.nodes else next(scalars, None)
            progress.phase(f"evaluating the {quantity.label}")

            def reused(_: object, rows: list[int], output: ReducedOutput = output) -> ReducedOutput:
                return output if rows == output.rows else reduced_output(output.quantity, rows)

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
