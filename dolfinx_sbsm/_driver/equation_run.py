"""One solve of F(u) = 0."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest

import numpy as np

from .._accuracy.estimator import EquationEstimator
from .._accuracy.held_out import HeldOut, HeldOutPaths
from .._accuracy.marched import MarchedEstimator
from .._accuracy.tails import OutputTail
from .._common.arrays import Array
from .._common.progress import Progress
from .._common.real_view import scalars
from .._discrete.factored import row_scales
from .._discrete.model import FullModel
from .._inputs.sampling import typical
from .._modes.expansion import EquationReductor
from .._modes.greedy import GreedyReductor
from .._modes.marching import MarchingReductor
from .._modes.reductor import Start
from .._modes.subspace import SubspaceReductor
from .._outputs.binding import bind
from .._outputs.composite import Composite
from .._outputs.full_solves import EquationSolves, equation_solves
from .._outputs.quantities import checked_rows
from .._outputs.signature import signature
from .._reduction.approximation import EquationWorkspace
from .._reduction.marched.model import MarchedModel, MarchingWorkspace
from .._reduction.marched.outputs import marched_output
from .._reduction.outputs import ReducedOutput, reduced_output
from .._results.data import SolutionData
from .._results.expansion import Expansion, SolveInfo, Summary
from .._results.fingerprint import Fingerprint, probed
from .._results.query import Query
from .._results.sample_set import SampleSet
from .._results.spectrum import Eigenexpansion
from .._samples.marched.system import MarchedSurrogate
from .._samples.sources import Source
from .answer import Answer
from .budget import has_shared_modes, is_short, marching_seconds
from .full import FullRun
from .run import Method, Run, Settings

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
        self.quantities = [bind(output, model.space.V, model) for output in settings.outputs]
        self.outputs = [reduced_output(q, checked_rows(q, self._levels)) for q in self.quantities]

    @contextmanager
    def full_solves(self, source: Source, progress: Progress) -> Iterator[EquationSolves]:
        outputs, petsc = [(o.quantity, o.rows) for o in self.outputs], self.settings.petsc
        with equation_solves(self.model, petsc, typical(source), progress, outputs) as solves:
            solves.full.check_loads(source)
            yield solves

    def _methods(
        self, solves: EquationSolves, source: Source, start: Start | None
    ) -> list[tuple[Method[EquationSolves], float | None]]:
        """Choose space-time modes or marching, or the first for as long as they pay."""
        model, greedy = self.model, self.settings.method == "greedy"
        if greedy and model.has_history:
            raise NotImplementedError(
                "method='greedy' cannot follow these history variables, as it finds all steps at "
                "once. Leave method out."
            )
        if greedy and model.forms.stages:
            raise NotImplementedError("method='greedy' takes one stage. Leave method out.")
        if greedy and not model.holomorphic:
            raise NotImplementedError("method='greedy' cannot follow abs(u). Leave method out.")
        marched = start is not None and start.functions[0][1].ndim > 2
        if not has_shared_modes(model):
            return [(self._marching, None)]
        if greedy or (len(model.rows) == 1 and not model.has_history):
            return [(self._method, None)]
        if model.has_history or model.forms.swept or marched or not is_short(model):
            return [(self._marching, None)]
        if self.settings.max_rank and not start:
            return [(self._method, None)]
        if model.steady_state and model.linear and not model.steady_operator:  # a sweep by `times`
            return [(self._marching, None)]
        return [(self._method, marching_seconds(solves, source.demand)), (self._marching, None)]

    def _marching(
        self,
        solves: EquationSolves,
        source: Source,
        rtol: float,
        max_rank: int,
        start: Start | None,
    ) -> tuple[MarchingReductor, MarchedEstimator]:
        outputs = [marched_output(output.quantity, output.rows) for output in self.outputs]
        work = MarchingWorkspace(solves, source, rtol, outputs)
        if not (
            self.settings.max_rank or source.purpose.most_modes
        ):  # each field has modes of its own
            max_rank *= self.model.space.field_count
        return MarchingReductor(work, max_rank, start), MarchedEstimator(work)

    def _allow_fallback(self, solves: EquationSolves) -> bool:
        exact = all(
            s.direct or s.ksp.getTolerances()[0] <= _EXACT_SOLVES for s in solves.full.solvers
        )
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
        quantities = [o.quantity for o in self.outputs if not o.quantity.nodes]
        wanted = list(map(signature, quantities))
        fields = {o.quantity.label for o in self.outputs if o.quantity.nodes}
        met = {output.label for output in data.info.outputs if output.error <= self.settings.rtol}
        if not (
            set(wanted) <= set(values) and fields <= met and isinstance(fingerprint, Fingerprint)
        ):
            return None
        if not fingerprint.matches(self.model, data.expansion.modes):
            return None
        time = "all" if len(self._levels) > 1 else None
        found = [
            Query(data, q, time).kept if isinstance(q, Composite) and q.functions else values[name]
            for q, name in zip(quantities, wanted, strict=True)
        ]
        known = [table for table in found if table is not None]
        return known if len(known) == len(found) else None

    def data(self, answer: Answer, source: Source, solves: EquationSolves) -> SolutionData:
        model, settings, (modes,) = self.model, self.settings, answer.modes
        held_out: HeldOut | None = None
        coefficients = answer.table
        if answer.snapshots is not None:
            kept = answer.snapshots, answer.rows, answer.weights
            if isinstance(answer.model, MarchedModel):
                held_out = HeldOutPaths.beside(*kept, answer.model.modes, row_scales(model.rows))
            else:
                held_out = HeldOut.of(*kept, modes)
        if isinstance(answer.surrogate, MarchedSurrogate):
            coefficients = np.ones((1, 1))
        first = source.rows(slice(0, 1))
        fingerprint = Fingerprint.of(model, probed(modes, answer.surrogate), first, coefficients)
        blocks, steps = [block.name for block in model.forms.blocks or ()], solves.progress.steps
        return SolutionData(
            Expansion(
                model.space.V,
                modes,
                self._levels,
                answer.surrogate,
                fingerprint,
                held_out,
                blocks,
                parts=model.space.parts,
                swept=model.forms.swept,
            ),
            SolveInfo(answer.method, settings.rtol, False, answer.error, [*steps], solves.count),
            SampleSet(model.comm, source, answer.table, answer.faults),
            model,
            settings.petsc,
            self.again,
        )

    def _declare(self, data: SolutionData, answer: Answer, progress: Progress) -> None:
        """Measure each declared output as a query would, and keep its values and its summary."""
        summaries, declared, known = [], [], iter(answer.values)
        truths = answer.snapshots.values if answer.snapshots and data.expansion.marched else ()
        for output, tail, truth in zip_longest(self.outputs, answer.tails, truths):
            quantity = output.quantity
            exact = None if quantity.nodes else next(known, None)
            progress.phase(f"evaluating the {quantity.label}")

            def reader(
                _: object,
                rows: list[int],
                own: ReducedOutput = output,
                tail: OutputTail | None = tail,
            ) -> ReducedOutput:
                if rows == own.rows and tail and tail.reader:
                    return tail.reader
                if rows == own.rows and not data.expansion.marched:
                    return own.on(data.expansion.modes)
                return data.expansion.reader(own.quantity, rows)

            timed = len(self._levels) > 1 and not quantity.over_time
            times = np.array([self._levels[j] for j in output.rows]) if timed else None
            query = Query(data, quantity, times, reader, tail, truth)
            if quantity.nodes:
                mean, std = np.array(query.norms())
                error, constant = float(query.errors.max()), bool(query.constant.all())
                summaries.append(Summary(quantity.label, mean, std, error, constant))
                continue
            declared.append(own := query.declared(exact))
            query.note_nonfinite(own.values)
            error = 0.0 if exact is not None else float(query.errors.max())
            summaries.append(
                Summary.of(
                    quantity.label,
                    scalars(own.values[:, -1], quantity.parts, -1),
                    error,
                    own.constant.all(),
                )
            )
        data.info.outputs, data.sample_set.declared = summaries, declared
