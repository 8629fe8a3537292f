"""`Solver`: the driver that users call."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._accuracy.faults import require_room
from .._common.checks import positive_number, whole_number
from .._common.parallel import collective_errors
from .._discrete.ensemble import agreed, check_ensemble, preparing
from .._eigen.problem import StochasticEigenproblem, freeze_pair
from .._eigen.solution import Eigensolution, EigensolutionData
from .._inputs.correlation import Inputs
from .._inputs.inputs import RandomInput, RandomVariable
from .._inputs.sampling import make_source
from .._outputs.binding import inputs_for, listed
from .._outputs.kinds import Output
from .._outputs.statistics import Constraint, Statistic
from .._outputs.times import Time
from .._problem.statement import Statement, check_problem, freeze
from .._results import storage
from .._results.data import SolutionData
from .._results.solution import Solution, data_of
from .._results.spectrum import Eigenexpansion
from .checks import (
    check_copies,
    checked_petsc,
    require_room_for_eigenpairs,
    require_room_for_outputs,
    require_room_to_solve,
)
from .design import Design, Task, minimize
from .eigen_run import EigenRun, same_stages
from .equation_run import EquationRun
from .frozen import frozen_with, run_of
from .posterior import Measurements, posterior
from .rare_event import RareEvent, Request, rare_event
from .run import Path, Settings

_METHODS = ("subspace", "greedy", "full")


class Solver:
    """Finds u ≈ Σ λ_k(θ) d_k(x), and measures how wrong that is.

    Args:
        problem: What to solve.
        rtol: The bound on √(E‖u - u_r‖² / E‖u - E u‖²), in L2 over space and time, for each
            field of a mixed space; for an eigenproblem, the like for each eigenvalue. 1e-2 when
            left out.
        method: "subspace" adds modes until the measured error is met. "full" solves every sample.
            Left out, it is "subspace" for as long as that pays, and then "full". "greedy" is the
            published algorithm, which stops on `eps_global`; it is held to `rtol` only if that
            is given.
        max_rank: The most modes, the mean's included. Left out, the modes of a reduced model are
            limited to 500.
        petsc_options: Options for the KSP and SNES, without a prefix.
        petsc_options_prefix: The prefix under which PETSc reads them, and any global options.
        progress: Whether rank 0 prints progress. By default it does once a solve proves long.
        eps_global: For "greedy", the last couple's share of E‖u‖² to stop at; 1e-6 when left out.
        eps_local: For "greedy", the squared change of d_k that ends an inner loop; 1e-3 by default.
        outputs: What `rtol` must hold for, beside u: points, functionals, and outputs such as
            `Point`, `Field`, `Maximum` and `Reaction`.
        ensemble: Ranks that each hold a copy of the problem, on `COMM_SELF` or on equal
            sub-communicators. The copies share out the solves and the samples.
    """

    def __init__(
        self,
        problem: Statement,
        rtol: float | None = None,
        method: str | None = None,
        max_rank: int | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
        progress: bool | None = None,
        eps_global: float | None = None,
        eps_local: float | None = None,
        *,
        outputs: Sequence[Output] | None = (),
        ensemble: MPI.Comm | None = None,
    ) -> None:
        self._problem = check_problem(problem)
        with collective_errors(problem.comm):
            if method is not None and method not in _METHODS:
                raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
            if method != "greedy" and (eps_global, eps_local) != (None, None):
                raise ValueError(
                    "eps_global and eps_local belong to method='greedy'. Pass that, or use rtol."
                )
            numbers = {
                name: positive_number(name, value, below)
                for name, value, below in (
                    ("rtol", rtol, 1),
                    ("eps_global", eps_global, np.inf),
                    ("eps_local", eps_local, np.inf),
                )
                if value is not None
            }
            declared = [] if outputs is None else listed(outputs)
            self._settings = Settings(
                method=method,
                held_to_rtol=method != "greedy" or rtol is not None or bool(declared),
                max_rank=None if max_rank is None else whole_number("max_rank", max_rank),
                petsc=checked_petsc(petsc_options, petsc_options_prefix),
                progress=progress,
                outputs=declared,
                **numbers,
            )
            self._ensemble = check_ensemble(ensemble)

    def solve(
        self,
        num_samples: int | None = None,
        seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
        sampler: str = "random",
        samples: Mapping[RandomInput, npt.ArrayLike] | None = None,
        *,
        start: Solution | Path | None = None,
        checkpoint: Path | None = None,
    ) -> Solution:
        """Solve for every sample. Collective.

        Args:
            num_samples: How many samples to draw; 100,000 when left out.
            seed: Fixes the samples, on any number of ranks. None draws a seed.
            sampler: "random", "sobol" or "lhs".
            samples: Instead, your own: {input: array of shape (N, input.dimension)}. They may
                be correlated.
            start: A solution, or its file, to go on from: from its modes, or after its full solves.
            checkpoint: A file to save to as the solve goes on, and at its end.
        """
        problem, settings, ensemble = self._problem, self._settings, self._ensemble
        seed = agreed(seed, ensemble)
        with preparing(ensemble):
            inputs = inputs_for(problem.inputs, settings.outputs)
            source = make_source(problem.comm, inputs, num_samples, seed, sampler, samples)
            run = self._run(inputs, source.count, start is not None or checkpoint is not None)
            if checkpoint is not None:
                storage.check_writable(problem.comm, storage.checked_path(checkpoint, "checkpoint"))
            if start is not None and not isinstance(start, Solution):
                start = load(storage.checked_path(start, "start"), problem.comm, problem)
            require_room_to_solve(run.frozen)
        earlier = None if start is None else data_of(start)
        arguments = {
            "samples": source,
            "outputs": settings.outputs,
            "arguments of Solver": replace(settings, petsc=(None, None), progress=None, outputs=()),
            "start": ensemble and earlier and (earlier.expansion.modes, earlier.sample_set.moments),
            "use of a checkpoint": checkpoint is None,
        }
        check_copies(ensemble, run.frozen, settings.petsc, arguments)
        return _solution(run.solve(source, earlier, checkpoint, ensemble))

    def _run(self, inputs: Inputs, count: int, resumable: bool) -> EquationRun | EigenRun:
        """Freeze the problem for `count` samples. `resumable`: with a start or a checkpoint."""
        problem, settings = self._problem, self._settings
        if isinstance(problem, StochasticEigenproblem):
            if settings.method == "greedy":
                raise ValueError("An eigenproblem takes no method='greedy'. Leave it out.")
            require_room_for_eigenpairs(problem.comm, count, problem.count)
        elif settings.method == "greedy" and resumable:
            raise ValueError("start and checkpoint need method='subspace' or method='full'.")
        else:
            require_room(problem.comm, count, 2)
        run = run_of(frozen_with(problem, inputs), settings)
        if isinstance(run, EquationRun):
            require_room_for_outputs(run, count)
        return run

    def rare_event(
        self,
        output: Output,
        threshold: float,
        time: float | None = None,
        *,
        below: bool = False,
        cov: float = 0.05,
        seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
        component: int | None = None,
        confidence: float = 0.95,
        max_solves: int = 2000,
    ) -> RareEvent:
        """The probability, however small, that a scalar output is above a threshold. Collective.

        It searches on a reduced model that it refines where failure happens, and corrects the
        estimate with full solves there. It needs no `solve` first.

        Args:
            output: Any but a `Field`.
            threshold: The limit.
            time: One time point; the last when left out.
            below: The probability of being below the threshold instead.
            cov: The standard error to aim for, over the probability.
            seed: Fixes the samples. None draws a seed.
            component: Which component, of an output that has several.
            confidence: The interval's level.
            max_solves: About the most full solves to spend.
        """
        seed = agreed(seed, self._ensemble)
        request = Request(
            output, threshold, time, below, cov, seed, component, confidence, max_solves
        )
        return rare_event(self._problem, self._settings, request, self._ensemble)

    def posterior(
        self,
        outputs: Sequence[Output],
        values: npt.ArrayLike,
        noise: npt.ArrayLike | RandomVariable,
        time: Time = None,
        *,
        num_samples: int = 2000,
        seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
        max_evaluations: int | None = None,
    ) -> Solution:
        """The solution at samples of the inputs, given readings with Gaussian noise. Collective.

        It samples on a reduced model that it refits as the samples gather, and measures that
        model's error by full solves at the final ones. It needs no `solve` first.

        Args:
            outputs: What was read: any but a `Field`.
            values: The readings, shaped like one sample's row of `monte_carlo`; NaN if missing.
            noise: Their standard deviation: a number, one for each column or for each reading, or
                a positive `RandomVariable`, which is then inferred too.
            time: When they were read, as in `monte_carlo`.
            num_samples: How many samples to give. At least half as many are effective.
            seed: Fixes the samples. None draws a seed.
            max_evaluations: About the most samples to try. Left out, the chains stop growing once
                they are a long job.
        """
        seed = agreed(seed, self._ensemble)
        given = Measurements(outputs, values, noise, time, num_samples, seed, max_evaluations)
        return _solution(posterior(self._problem, self._settings, given, self._ensemble))

    def minimize(
        self,
        objective: Statistic | Callable[[dict[fem.Constant, float]], float],
        over: Mapping[fem.Constant, tuple[float, float]],
        subject_to: Sequence[Constraint] = (),
        *,
        seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
        max_solves: int = 2000,
    ) -> Design:
        """The values of some Constants that minimise an objective within constraints. Collective.

        It searches on a reduced model that it refits about the best design, and checks each
        constraint there on fresh samples and by full solves. The Constants stay as they are.

        Args:
            objective: A statistic, or a function of the dict {constant: number}.
            over: {constant: (low, high)}, for scalar Constants of the problem or of the outputs.
            subject_to: Statistics with their limits, such as `Probability(peak, 250e6) <= 1e-6`.
            seed: Fixes the samples. None draws a seed.
            max_solves: About the most full solves to spend.
        """
        task = Task(objective, over, subject_to, agreed(seed, self._ensemble), max_solves)
        return minimize(self._problem, self._settings, task, self._ensemble)


def _solution(data: SolutionData) -> Solution:
    return Eigensolution(data) if isinstance(data, EigensolutionData) else Solution(data)


def load(path: Path, comm: MPI.Comm = MPI.COMM_WORLD, problem: Statement | None = None) -> Solution:
    """Read a solution that `Solution.save` wrote, on any number of ranks. Collective.

    Args:
        path: The file.
        comm: The ranks to distribute it over.
        problem: The problem that it solves; another is refused. Without it the mesh comes from
            the file, and field and point queries work. With it, everything does.
    """
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(
            f"comm must be a communicator, such as mesh.comm, not a {type(comm).__name__}. The "
            "problem comes third: load(path, comm, problem)."
        )
    if isinstance(problem, StochasticEigenproblem):
        pair = freeze_pair(problem)
        expansion, info, sample_set, sides = storage.load(path, comm, pair.a, pair.m)
        pair = pair._replace(a=sides[0], m=sides[1])
        assert isinstance(expansion, Eigenexpansion)
        if expansion.spectrum.count != problem.count:
            raise storage.different(path, f"it has count={expansion.spectrum.count}")
        if not same_stages(pair, expansion.spectrum):
            raise storage.different(path, "the stages of after= differ")
        solve = EigenRun(pair, Settings(rtol=info.rtol)).again
        return Eigensolution(
            EigensolutionData(expansion, info, sample_set, pair.a, (None, None), solve, pair)
        )
    model = None if problem is None else freeze(check_problem(problem))
    expansion, info, sample_set, models = storage.load(path, comm, model)
    model = models[0] if models else None
    if isinstance(expansion, Eigenexpansion):
        return Eigensolution(EigensolutionData(expansion, info, sample_set, None, (None, None)))
    again = None if model is None else EquationRun(model, Settings(rtol=info.rtol)).again
    return Solution(SolutionData(expansion, info, sample_set, model, (None, None), again))
