"""One solve of an eigenproblem: from its samples, through a method, to a solution's body."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._accuracy.errors import Error
from .._common.arrays import select
from .._common.errors import warn
from .._common.progress import Progress, Step
from .._inputs.sampling import support, typical
from .._modes.pools import Pools
from .._outputs.kinds import Output
from .._discrete.full import PetscOptions
from .._reduction.signs import SignCheck
from .._results.expansion import SolveInfo, Summary
from .._results.fingerprint import Fingerprint
from .._results.sample_set import SampleSet
from .._results.spectrum import Eigenexpansion, Spectrum
from .._samples.sources import Source
from .._statistics.moments import blocks_of, mean_and_covariance
from .answer import STILL, Answer, spread
from .exhaustive import solve_all
from .full import Eigensolver
from .matrices import Matrices, assembled
from .problem import FullEigenmodel
from .solution import EigensolutionData, index_of
from .subspace import Subspace, Task

_SPARE = 3
"""The reference has at least this many eigenvectors beyond those wanted, or half as many again."""
_FEWEST = 32
"""Fewer samples than this say little of a standard deviation, and the held-out ones are added."""
_STILL_FUNCTION = 1e-4
"""An eigenfunction's error is relative to at least this share of its size."""


@dataclass
class Eigenrun:
    """A frozen eigenproblem with the checked arguments of `Solver`. Collective."""

    model: FullEigenmodel
    rtol: float
    method: str | None = None
    max_rank: int | None = None
    petsc: PetscOptions = (None, None)
    progress: bool | None = None
    outputs: Sequence[Output] = ()

    def solve(self, source: Source, ensemble: MPI.Comm | None = None) -> EigensolutionData:
        """Solve for every sample, and warn of whatever fell short."""
        declared = {index_of(output, self.model.wanted): output for output in self.outputs}
        progress = Progress(self.model.a.comm, self.progress, ensemble)
        history: list[Step] = []
        with (
            progress.running(),
            self.model.a.shared(ensemble),
            assembled(self.model, self.petsc) as matrices,
        ):
            full = Eigensolver(matrices)
            answer = self._answer(full, source, progress, history)
            expansion = self._expansion(matrices, answer, source)
        spectrum, values = expansion.spectrum, answer.table[:, -self.model.wanted :]
        worst = int(np.argmax(spectrum.errors))
        error = float(spectrum.errors[worst])
        if answer.surrogate:
            # Samples that shaped the modes say nothing of the error at others.
            answer.surrogate.error = error if answer.weights.drawn else np.nan
        else:
            history.append(Step(answer.rank, np.nan, error, 1, progress.seconds))
        values = values[np.isfinite(values[:, 0])] if np.isfinite(values).any() else values
        summaries = [
            Summary(
                getattr(declared.get(k), "name", None) or f"eigenvalue {k}",
                x.mean(keepdims=True),
                x.std(keepdims=True),
                float(spectrum.errors[k]),
                bool(spectrum.constant[k]),
            )
            for k, x in enumerate(values.T)
        ]
        converged = error <= self.rtol and not answer.faults
        solves = max(full.count, source.count * (answer.method == "full"))
        info = SolveInfo(answer.method, self.rtol, converged, error, history, solves, summaries)
        progress.say(f"done: rank {answer.rank}, measured error {error:.2e}")
        answer.faults.announce(source.count)
        if error > self.rtol:
            obstacle = (
                answer.obstacle or "it varies less over these samples than in training. Lower rtol"
            )
            warn(
                f"Not converged: the measured error of eigenvalue {worst} is {error:.3g} at rank "
                f"{answer.rank}, above rtol={self.rtol:g}, as {obstacle}."
            )
        samples = SampleSet(self.model.a.comm, source, answer.table, answer.faults)
        return EigensolutionData(
            expansion, info, samples, self.model.a, self.petsc, self.solve, self.model
        )

    def _answer(
        self, full: Eigensolver, source: Source, progress: Progress, history: list[Step]
    ) -> Answer:
        """By the method that was asked for, or by modes for as long as they pay."""
        progress.phase("solving at the mean input")
        pools = Pools(source)
        pilot = pools.pilot()
        others = [select(pilot, slice(n, n + 1)) for n in range(min(4, len(pilot[0])))]
        reference = full.reference([typical(source), *others], max(_SPARE, full.wanted // 2))
        signs = SignCheck(self.model.a, reference.sample, pilot, support(source))
        known = {}
        if self.method != "full":
            task = Task(full, reference, source, pools, signs, self.rtol, progress, history)
            method = Subspace(task, self.max_rank, self.method is None and self.max_rank is None)
            if answer := method.solve():
                return answer
            known = method.checker.known
        return solve_all(
            full, reference, source, signs, (self.rtol, self.max_rank), progress, known
        )

    def _expansion(self, matrices: Matrices, answer: Answer, source: Source) -> Eigenexpansion:
        """The modes, with the errors that the checks show over these very samples."""
        space, count, checks, ours = matrices.space, self.model.wanted, answer.checks, answer.ours
        trusted = np.isfinite(answer.table[:, -1])
        trusted[answer.faults.negative] = False
        table = answer.table
        if trusted.sum() < _FEWEST:
            table = np.vstack([table[trusted], ours])
            trusted = np.isfinite(table[:, -1])
        values = table[trusted, -count:]
        misfit = ours[:, -count:] - checks.values
        errors = Error.of(misfit**2, spread(values), answer.weights, 0.0).each

        function_errors, start = np.empty(count), 0
        for k, modes in enumerate(answer.modes):
            own, start = slice(start, start + modes.shape[2]), start + modes.shape[2]
            truth = matrices.expanded(np.stack([p.vectors[:, k] for p in checks.pairs], axis=1))
            near = modes @ np.nan_to_num(ours[:, own]).T
            # Where eigenvalues cross, nothing but rounding decides a sign.
            squares = np.array([space.squares(z - near).sum(axis=0) for z in (truth, -truth)])
            covariance = mean_and_covariance(blocks_of(table[:, own], trusted), modes.shape[2])[1]
            variance = np.sum(space.grams(modes).sum(axis=0) * covariance)
            variance = max(variance, _STILL_FUNCTION**2 * space.squares(truth[:, :, :1]).sum())
            function_errors[k] = np.sqrt(answer.weights.shares @ squares.min(axis=0) / variance)

        modes = np.concatenate([*answer.modes, space.zeros(count)], axis=2)
        first = table[[trusted.argmax()]]
        prints = [
            Fingerprint.of(side, modes, source.rows(slice(0, 1)), first) for side in self.model[:2]
        ]
        spectrum = Spectrum(
            [x.shape[2] for x in answer.modes],
            answer.rank,
            checks.values,
            ours[:, -count:].copy(),
            answer.weights.shares,
            errors,
            function_errors,
            (values.std(axis=0) <= STILL * values.mean(axis=0)) & (len(values) > 1),
            prints[1],
        )
        return Eigenexpansion(
            space.V, modes, [0.0], answer.surrogate, prints[0], None, spectrum=spectrum
        )
