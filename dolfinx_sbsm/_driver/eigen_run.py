"""One solve of an eigenproblem."""

from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from .._accuracy.errors import Error
from .._common.arrays import Array, Batch
from .._common.progress import Progress
from .._eigen.functions import eigenfunctions
from .._eigen.measure import CONSTANT, EigenEstimator, scale_of
from .._eigen.outputs import Ordinal, bind_eigen
from .._eigen.problem import FullEigenmodel
from .._eigen.reductor import EigenReductor, EigenWorkspace
from .._eigen.solution import EigensolutionData, EigenvalueQuery
from .._eigen.solves import Eigensolves, eigensolves
from .._modes.reductor import Start
from .._reduction.pools import Pools
from .._results.data import SolutionData
from .._results.expansion import SolveInfo, Summary
from .._results.fingerprint import Fingerprint
from .._results.sample_set import SampleSet
from .._results.spectrum import Eigenexpansion, Spectrum
from .._samples.sources import Given, Source
from .._samples.surrogate import Surrogate
from .._statistics.moments import blocks_of, mean_and_covariance
from .answer import Answer
from .equation_run import EquationRun
from .full import FullRun
from .run import Run, Settings

_HELD_OUT = 24
_STILL_FUNCTION = 1e-4
"""An eigenfunction's error is relative to at least this share of its size."""


def same_stages(pair: FullEigenmodel, spectrum: Spectrum) -> bool:
    """Return whether a problem comes after the stages that a solution does. Collective."""
    return pair.after.matches(spectrum.after) if pair.after else spectrum.after is None


def _reduced(solves: Eigensolves, batch: Batch, rtol: float) -> tuple[Array, Surrogate]:
    """Fit the stages that come first. Their error is measured with that of the eigenvalues."""
    earlier = solves.solver.matrices.earlier
    assert earlier is not None
    run, before = EquationRun(earlier.model, Settings(method="subspace")), earlier.count
    earlier.failed.clear()
    answer = run.reduce(earlier, Given(batch), rtol, None)
    assert answer is not None and answer.surrogate is not None
    solves.count += earlier.count - before
    return answer.modes[0][0], answer.surrogate


class EigenRun(Run[Eigensolves]):
    """Solves a `StochasticEigenproblem`. Its table ends with a column for each eigenvalue."""

    def __init__(self, pair: FullEigenmodel, settings: Settings) -> None:
        super().__init__(pair.a, settings)
        self.frozen, self._count = pair, pair.wanted
        self.quantities = [bind_eigen(o, pair.a.space.V, pair.wanted) for o in settings.outputs]
        self._names = {q.k: q.label for q in self.quantities if isinstance(q, Ordinal)}
        self._derived = [q for q in self.quantities if not isinstance(q, Ordinal)]

    def full_solves(
        self, source: Source, progress: Progress
    ) -> AbstractContextManager[Eigensolves]:
        return eigensolves(self.frozen, self.settings.petsc, progress)

    def _method(
        self, solves: Eigensolves, source: Source, rtol: float, max_rank: int, start: Start | None
    ) -> tuple[EigenReductor, EigenEstimator]:
        work = EigenWorkspace(solves, source, rtol, partial(_reduced, solves))
        return EigenReductor(work, max_rank, start), EigenEstimator(work, self._derived)

    def _full_run(self, solves: Eigensolves, source: Source) -> FullRun:
        if solves.reference is None:
            solves.solve_reference(Pools(source))
        solves.progress.phase("solving every sample in full")
        return FullRun(solves, source, self.settings.rtol, self.settings.max_rank, (), _HELD_OUT)

    def _columns(self, data: SolutionData) -> list[slice]:
        expansion = data.expansion
        if not isinstance(expansion, Eigenexpansion) or expansion.spectrum.count != self._count:
            return []
        return [expansion.spectrum.columns(k) for k in range(self._count)]

    def _function_errors(self, data: SolutionData) -> list[float]:
        assert isinstance(data.expansion, Eigenexpansion)
        return np.minimum(data.expansion.spectrum.function_errors, data.info.rtol).tolist()

    def _exact_values(self, data: SolutionData) -> list[Array] | None:
        expansion = data.expansion
        assert isinstance(expansion, Eigenexpansion)
        prints = expansion.fingerprint, expansion.spectrum.fingerprint
        same = all(
            isinstance(own, Fingerprint) and own.matches(side, expansion.modes)
            for own, side in zip(prints, self.frozen[:2], strict=True)
        )
        return (
            [data.sample_set.table[:, None, -self._count :]]
            if same and same_stages(self.frozen, expansion.spectrum)
            else None
        )

    def _worst(self, data: SolutionData) -> tuple[str, float]:
        errors = [output.error for output in data.info.outputs]
        k = int(np.argmax(errors))
        name = f"eigenvalue {k}" if k < self._count else f"the {data.info.outputs[k].label}"
        return f" of {name}", errors[k]

    def _declare(self, data: SolutionData, answer: Answer, progress: Progress) -> None:
        assert isinstance(data, EigensolutionData)
        for quantity in self._derived:
            query = EigenvalueQuery(data, quantity, None)
            query.note_nonfinite(values := query.values()[:, 0])
            summary = Summary.of(quantity.label, values, query.errors[0], query.constant.all())
            data.info.outputs = [*data.info.outputs, summary]

    def data(self, answer: Answer, source: Source, solves: Eigensolves) -> EigensolutionData:
        space, count, table, rows = self.model.space, self._count, answer.table, answer.rows
        if answer.values and answer.snapshots is not None:
            table = np.hstack([table, answer.values[0][:, 0]])
            rows = table[answer.snapshots.indices]
        trusted = np.isfinite(table[:, -1])
        finite = table[trusted, -count:] if trusted.any() else table[:, -count:]
        trusted[answer.faults.negative] = False
        modes = np.concatenate([*answer.modes, space.zeros(count)], axis=2)
        first, state = source.rows(slice(0, 1)), table[[trusted.argmax()]]
        prints = [Fingerprint.of(side, modes, first, state) for side in self.frozen[:2]]
        spectrum = self._spectrum(answer, table, trusted, rows, prints[1])
        spectrum.after = self.frozen.after.fingerprint(first) if self.frozen.after else None
        summaries = [
            Summary(
                self._names.get(k) or f"eigenvalue {k}",
                x.mean(keepdims=True),
                x.std(keepdims=True),
                float(spectrum.errors[k]),
                bool(spectrum.constant[k]),
            )
            for k, x in enumerate(finite.T)
        ]
        error, steps = float(spectrum.errors.max()), [*solves.progress.steps]
        return EigensolutionData(
            Eigenexpansion(
                space.V, modes, [0.0], answer.surrogate, prints[0], None, spectrum=spectrum
            ),
            SolveInfo(
                answer.method, self.settings.rtol, False, error, steps, solves.count, summaries
            ),
            SampleSet(space.comm, source, table, answer.faults),
            self.model,
            self.settings.petsc,
            self.again,
            self.frozen,
        )

    def _spectrum(
        self, answer: Answer, table: Array, trusted: Array, rows: Array, fingerprint: Fingerprint
    ) -> Spectrum:
        """Return the errors that an answer's snapshots show, over the samples of its table."""
        space, count, snapshots = self.model.space, self._count, answer.snapshots
        ranks, values = [x.shape[2] for x in answer.modes], table[trusted, -count:]
        std, mean, ours = values.std(axis=0), values.mean(axis=0), rows[:, -count:].copy()
        truth, shares = ours, answer.weights.values
        errors, function_errors = np.full((2, count), answer.error)
        if snapshots is not None:
            truth, shares = snapshots.values[0][:, 0], answer.weights.shares
            misfit = np.where(ours > 0, ours, np.nan) - truth
            errors = Error.of(misfit**2, scale_of(std, mean), answer.weights, 0.0).each
            near = eigenfunctions(answer.modes, np.nan_to_num(rows))
            columns = np.split(table, np.cumsum(ranks), axis=1)
            for k, (modes, lam) in enumerate(zip(answer.modes, columns, strict=False)):
                exact = snapshots.states[k : k + 1]
                # Where eigenvalues cross, nothing but rounding decides a sign.
                squares = [space.squares(x - near[k]).sum(axis=0) for x in (exact, -exact)]
                covariance = mean_and_covariance(blocks_of(lam, trusted), ranks[k])[1]
                variance = np.sum(space.grams(modes).sum(axis=0) * covariance)
                variance = max(variance, _STILL_FUNCTION**2 * space.squares(exact[:, :, :1]).sum())
                function_errors[k] = np.sqrt(shares @ np.min(squares, axis=0) / variance)
        constant = (std <= CONSTANT * mean) & (len(values) > 1)
        return Spectrum(
            ranks, answer.rank, truth, ours, shares, errors, function_errors, constant, fingerprint
        )
