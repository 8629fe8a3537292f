"""`Solver`: the driver that users call."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._accuracy.faults import Faults, require_room
from .._common.checks import positive_number, whole_number
from .._common.errors import warn
from .._common.parallel import together
from .._common.progress import Progress
from .._discrete.full import full_solver
from .._inputs.sampling import make_source
from .._problem.statement import Statement, check_problem, freeze
from .._results import storage
from .._results.ensemble import Ensemble
from .._results.expansion import Expansion, Facts
from .._results.fingerprint import Fingerprint
from .._results.solution import Solution, load
from .._samples.arrays import Array, select
from .._samples.sources import Drawn, Given, Source
from .._samples.surrogate import Envelope, Surrogate
from .greedy import Greedy
from .run import Approximation, Run
from .subspace import Result, Subspace

_DEFAULT_RTOL = 1e-2


class Solver:
    """Finds u ≈ Σ λ_k(θ) d_k(x), and measures how wrong that is.

    Args:
        problem: What to solve.
        rtol: The bound on √(E‖u - u_r‖² / E‖u - E u‖²), in L2 over space and time, for each
            field of a mixed space. 1e-2 when left out.
        method: "subspace" stops on the measured error. "greedy" is the published algorithm,
            which stops on `eps_global`; it is held to `rtol` only if that is given.
        max_rank: The most modes, the mean's included.
        petsc_options: Options for the KSP and SNES, without a prefix.
        petsc_options_prefix: The prefix under which PETSc reads them, and any global options.
        progress: Whether rank 0 prints progress. By default it does once a solve proves long.
        eps_global: For "greedy", the last couple's share of E‖u‖² to stop at; 1e-6 when left out.
        eps_local: For "greedy", the change of d_k that ends an inner loop; 1e-3 when left out.
    """

    def __init__(
        self,
        problem: Statement,
        rtol: float | None = None,
        method: str = "subspace",
        max_rank: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        progress: bool | None = None,
        eps_global: float | None = None,
        eps_local: float | None = None,
    ) -> None:
        self._problem = check_problem(problem)
        self._comm = problem.comm
        with together(self._comm):
            if method not in ("subspace", "greedy"):
                raise ValueError(f"method must be 'subspace' or 'greedy', not {method!r}.")
            if method != "greedy" and (eps_global, eps_local) != (None, None):
                raise ValueError(
                    "eps_global and eps_local belong to method='greedy'. Pass that, or use rtol."
                )
            self._rtol = _DEFAULT_RTOL if rtol is None else positive_number("rtol", rtol, below=1)
            self._max_rank = whole_number("max_rank", 500 if max_rank is None else max_rank)
            self._eps = (
                positive_number("eps_global", 1e-6 if eps_global is None else eps_global),
                positive_number("eps_local", 1e-3 if eps_local is None else eps_local),
            )
        self._method, self._progress = method, progress
        self._held_to_rtol = method == "subspace" or rtol is not None
        self._petsc = (dict(petsc_options or {}), petsc_options_prefix)

    def solve(
        self,
        num_samples: int | None = None,
        seed: int | None = 0,
        sampler: str = "random",
        samples: Mapping[Any, Any] | None = None,
        *,
        start: Solution | str | os.PathLike[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Solution:
        """Solve for every sample. Collective.

        Args:
            num_samples: How many samples to draw; 100,000 when left out.
            seed: Fixes the samples, on any number of ranks. None draws a seed.
            sampler: "random", "sobol" or "lhs".
            samples: Instead, your own: {input: array of shape (N, input.dimension)}. They may
                be correlated.
            start: A solution, or its file, whose modes to go on from.
            checkpoint: A file to save to after each step, and at the end.
        """
        problem, comm = self._problem, self._comm
        source = make_source(comm, problem.inputs, num_samples, seed, sampler, samples)
        require_room(comm, source.count, 2)
        if self._method == "greedy" and (start is not None or checkpoint is not None):
            raise ValueError("start and checkpoint need method='subspace'.")
        if checkpoint is not None:
            storage.check_writable(comm, checkpoint)
        earlier = None if start is None else self._earlier_modes(start)
        progress = Progress(comm, self._progress)
        with full_solver(freeze(problem), *self._petsc) as full:
            run = Run(full, source, self._rtol, progress)

            def save(approximation: Approximation, error: float) -> None:
                if checkpoint is not None:
                    self._pilot_solution(run, approximation, error).save(checkpoint)

            if self._method == "greedy":
                result = Greedy(run, self._max_rank, *self._eps).solve()
            else:
                result = Subspace(run, self._max_rank, save).solve(earlier)
            solution = self._conclude(run, result)
        if checkpoint is not None:
            solution.save(checkpoint)
        progress.say(f"done: rank {solution.rank}, measured error {solution.error_estimate:.2e}")
        result.outcome.faults.announce(source.count)
        if not self._met(result):
            obstacle = (
                result.obstacle or "eps_global was met first. Lower it, or use method='subspace'"
            )
            above = f", above rtol={self._rtol:g}" if self._held_to_rtol else ""
            warn(
                f"Not converged: the measured error is {solution.error_estimate:.3g} at rank "
                f"{solution.rank}{above}, as {obstacle}."
            )
        return solution

    def _met(self, result: Result) -> bool:
        accurate = result.outcome.report.error <= self._rtol or not self._held_to_rtol
        return accurate and (self._method == "subspace" or result.obstacle is None)

    def _earlier_modes(self, start: Any) -> tuple[Array, Array]:
        """The modes of a solution, each as large as its λ, and the fluctuation of each field."""
        if not isinstance(start, Solution):
            start = load(start, self._comm, self._problem)
        space, expansion = freeze(self._problem).space, start._expansion
        if expansion.V != space.V or len(expansion.modes) != len(space.time_weights):
            raise ValueError(
                "start is a solution on another space or other times. Pass one of this problem, "
                "such as load(path, comm, problem) gives."
            )
        mean, covariance = start._ensemble.moments
        first = len(expansion.surrogate.leading)
        # The floor keeps every mode through the orthonormalisation.
        sizes = np.sqrt(np.diag(covariance) + mean**2)[first:]
        modes = expansion.modes[:, :, first:] * np.maximum(sizes, 1e-5 * sizes.max(initial=0))
        return modes, np.sqrt(
            np.abs(np.einsum("fkl,kl->f", space.grams(expansion.modes), covariance))
        )

    def _conclude(self, run: Run, result: Result) -> Solution:
        outcome = result.outcome
        converged = self._met(result) and not outcome.faults
        facts = Facts(self._method, self._rtol, converged, outcome.report.error, run.history)
        return self._solution(
            run,
            result.approximation,
            result.held_out_error,
            facts,
            run.source,
            outcome.table,
            outcome.faults,
        )

    def _pilot_solution(self, run: Run, approximation: Approximation, error: float) -> Solution:
        """The modes so far, at the training samples."""
        batch, lam = run.training(approximation, run.pools.pilot(256))
        facts = Facts(self._method, self._rtol, False, error, run.history)
        none = np.empty(0, dtype=int)
        table = np.column_stack([np.ones(len(lam)), lam])
        return self._solution(
            run, approximation, error, facts, Given(batch), table, Faults(none, none)
        )

    def _solution(
        self,
        run: Run,
        approximation: Approximation,
        error: float,
        facts: Facts,
        source: Source,
        table: Array,
        faults: Faults,
    ) -> Solution:
        """Normalise the modes, with d_0 among them if it counts. `table` is overwritten."""
        space, reference = run.space, run.reference
        leads = int(run.leads(approximation.offset) or not approximation.size)
        modes = np.concatenate([reference.state[:, :, :leads], approximation.modes], axis=2)
        norms = np.sqrt(space.squares(modes).sum(axis=0))
        modes /= np.where(norms > 0, norms, 1.0)
        table = table[:, 1 - leads :]
        table *= norms
        table[faults.unsolved] = np.nan
        pilot = run.pools.pilot()
        surrogate = Surrogate(
            approximation.systems,
            norms[:leads],
            norms[leads:],
            reference.sample,
            Envelope.around(pilot),
            isinstance(run.source, Drawn),
            error,
        )
        expansion = Expansion(
            space.V,
            modes,
            [row.level for row in run.model.rows],
            surrogate,
            Fingerprint.of(run.model, modes, select(pilot, slice(1)), table),
        )
        return Solution(
            expansion, facts, Ensemble(run.comm, source, table, faults), run.model, self._petsc
        )
