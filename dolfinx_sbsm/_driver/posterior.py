"""`Solver.posterior`: from the user's readings to a likelihood, and from samples to a solution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .._common.arrays import Array, Batch
from .._common.checks import holds_ufl, real_array, whole_number
from .._common.errors import warn
from .._common.parallel import collective_errors
from .._common.resources import require_memory
from .._discrete.ensemble import preparing
from .._inputs.extras import label
from .._inputs.inputs import RandomInput, RandomVariable
from .._inputs.sampling import Seed, make_source
from .._outputs.binding import inputs_for, listed
from .._outputs.full_solves import FullSolves
from .._outputs.kinds import Output
from .._outputs.times import Time, has_time_axis, rows_for
from .._problem.statement import Statement
from .._reduction.costs import Costs
from .._results.data import SolutionData
from .._results.expansion import Posterior
from .._samples.laws import from_normal
from .._samples.sources import Drawn, Given, Purpose
from .._statistics.posterior.likelihood import Likelihood
from .._statistics.posterior.tempering import Tempering
from .budget import unasked
from .checks import check_copies, check_ranks, require_room_to_solve
from .eigen_run import EigenRun
from .equation_run import EquationRun
from .frozen import Frozen, Table, frozen_with, levels_of, run_of
from .leader import led
from .response import ReducedResponse
from .run import Settings

_EVALUATIONS = 100_000
"""About so many samples are tried, which is what modes or full solves must be weighed for."""
_RESULT = Purpose(sparing=True, patience=10.0)
"""Modes that have served the search are preferred for its result."""
_NEAR = 2.0
"""A reading that is met within this multiple of its noise is no misfit itself."""
_COPIES = 6
"""The chains hold about this many arrays as large as their samples."""


@dataclass(frozen=True)
class Measurements:
    """The arguments of `Solver.posterior`, unchecked."""

    outputs: Sequence[Output]
    values: npt.ArrayLike
    noise: npt.ArrayLike | RandomVariable
    time: Time
    num_samples: int
    seed: Seed | None
    max_evaluations: int | None


class _Readings:
    """The readings that were taken, as real numbers. Collective.

    Attributes:
        values: Each one over its noise, or as it is where that is random.
        scales: What they were divided by.
        output: The model's values for them, divided likewise.
    """

    def __init__(self, frozen: Frozen, outputs: Sequence[Output], given: Measurements) -> None:
        table, time = Table(frozen, outputs, "posterior"), given.time
        self._quantities, levels = table.quantities, levels_of(frozen)
        places = np.hstack([table.places(i, time) for i in range(len(outputs))])
        self._times = [levels[j] for j in rows_for(levels, time, False)] if len(levels) > 1 else []
        # For each real number of a row: its output, its column, and whether it is imaginary.
        self._owners = np.concatenate([np.full(q.width, i) for i, q in enumerate(self._quantities)])
        self._imaginary = np.concatenate([np.arange(q.width) % q.parts for q in self._quantities])
        self._columns = np.cumsum(1 - self._imaginary) - 1
        self._shape = (len(places),) * has_time_axis(time) + (int(self._columns[-1]) + 1,)
        with collective_errors(table.quantities[0].V.mesh.comm):
            values = self._checked(given.values)
            self._taken = np.nonzero(~np.isnan(values))
            self.scales = self._noise(given.noise)[:, self._columns][self._taken]
            if not np.all((self.scales > 0) & np.isfinite(self.scales)):
                raise ValueError(
                    "noise must be positive and finite for every reading: it is a standard "
                    "deviation. For exact readings, pass a small one."
                )
        self.values = values[self._taken] / self.scales
        self.output = table.picked(places[self._taken], "readings", self.scales)

    def _checked(self, given: npt.ArrayLike) -> Array:
        """Return the readings as (times, real numbers), with NaN for a missing one."""
        is_complex = self._imaginary.any() and not holds_ufl(given) and np.iscomplexobj(given)
        values = np.asarray(given) if is_complex else real_array("The values", given)
        if self._shape not in (values.shape, (*values.shape, 1)):
            raise ValueError(
                f"values has shape {values.shape}, and these outputs give {self._shape}, as one "
                "sample's row of monte_carlo does: a column for each output, point and component, "
                "and with several times a row for each. Write NaN for a missing reading."
            )
        values = values.reshape(-1, self._shape[-1])[:, self._columns]
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError("values must hold finite readings, with NaN only for missing ones.")
        return np.where(
            np.isnan(values), np.nan, np.where(self._imaginary, values.imag, values.real)
        )

    def _noise(self, noise: npt.ArrayLike | RandomVariable) -> Array:
        if isinstance(noise, RandomVariable):
            law = noise.distribution
            if np.min(law.support()[0]) < 0 or law.cdf(0) > 0:
                raise ValueError(
                    f"The noise {noise.name} is not always positive, as a standard deviation must "
                    "be. Give it a distribution such as scipy.stats.lognorm(1, scale=0.01)."
                )
            noise = 1.0
        sizes = real_array("The noise, unless it is one RandomVariable,", noise)
        sizes = sizes[:, None] if (*sizes.shape, 1) == self._shape and sizes.ndim else sizes
        try:
            return np.broadcast_to(sizes, self._shape).reshape(-1, self._shape[-1])
        except ValueError:
            raise ValueError(
                f"noise has shape {sizes.shape}, and values has {self._shape}. Pass one number, "
                "one for each column, or one for each reading."
            ) from None

    def warn_of(self, k: int, residual: float, factor: float) -> None:
        """Warn that the readings are unexplained. Number k is off by so many times its noise."""
        row, place = (int(indices[k]) for indices in self._taken)
        index = ", ".join(map(str, (row, self._columns[place])[-len(self._shape) :]))
        value, when = self.values[k] * self.scales[k], self._times and self._times[row]
        fitted = value + residual * factor * self.scales[k]
        misfit = f"and the posterior gives {fitted:.6g}, {abs(residual):.3g} times its noise away"
        if abs(residual) < _NEAR:
            misfit = "which takes inputs far out in their tails, or a misfit of the others"
        warn(
            "The model cannot explain the readings within their noise and the inputs' "
            f"distributions. The worst is {'the imaginary part of ' * self._imaginary[place]}"
            f"values[{index}], of the {self._quantities[self._owners[place]].label}"
            f"{f' at {when:g}' if self._times else ''}: it reads {value:.6g}, {misfit}. Check "
            "that sensor and the units, or widen the distributions."
        )


class _Updating(ReducedResponse):
    """The readings' response, which also counts its evaluations and makes the solution.

    Args:
        most: The evaluations that the user allows, or None to stop at a long job.
    """

    def __init__(
        self, run: EquationRun | EigenRun, solves: FullSolves, source: Drawn, most: int | None
    ) -> None:
        purpose = Purpose(_EVALUATIONS, sparing=True)
        super().__init__(run, solves, source, "posterior", purpose=purpose)
        self._most, self._evaluations, self._seconds = most, 0, 0.0

    def cheap(self, batch: Batch) -> Array:
        surrogate = None if self._in_full else self._data and self._data.expansion.surrogate
        self._evaluations += len(batch[0])
        self._seconds += len(batch[0]) * surrogate.seconds if surrogate else 0
        return super().cheap(batch)

    def exhausted(self) -> str:
        """Return how to allow more evaluations if they are spent, or ""."""
        solving, most = Costs(self._solves, True).spent, self._most
        if most or self._run.settings.method == "full":
            over = self._evaluations > (most or np.inf)
        else:
            over = solving > 2 * unasked(0) if self._in_full else self._seconds > unasked(solving)
        advice = f"They have tried {self._evaluations:,} samples: for more, pass max_evaluations."
        return advice if over else ""

    def finish(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Solve at these samples. Return those solved in full, their shares and their values."""
        self._solves.failed.clear()
        start = None if self._in_full else self._data
        source = self._source(batch, _RESULT) if start and not self._obstacle else Given(batch)
        self.data, self.answer = self._run.solved(self._solves, source, start)
        solved = self.answer.snapshots
        assert solved is not None
        return solved.indices, self.answer.weights.shares, self._read(solved)


def _factor(
    noise: object, inputs: Sequence[RandomInput], source: Drawn
) -> tuple[Callable[[Array], Array], int]:
    """Return what gives the noise's factor for each z, and the dimension of z."""
    size, places = sum(source.dimensions), [i for i, one in enumerate(inputs) if one is noise]
    if not isinstance(noise, RandomVariable):
        return lambda z: np.ones((len(z), 1)), size
    if places:
        return lambda z: source.from_normal(z)[places[0]], size
    return lambda z: from_normal(noise.distribution, z[:, -1:]), size + 1


def posterior(
    problem: Statement, settings: Settings, given: Measurements, ensemble: MPI.Comm | None
) -> SolutionData:
    """See `Solver.posterior`. Collective."""
    comm, most, noise = problem.comm, given.max_evaluations, given.noise
    with preparing(ensemble):
        with collective_errors(comm):
            count = whole_number("num_samples", given.num_samples)
            most = None if most is None else whole_number("max_evaluations", most)
            if not (outputs := listed(given.outputs)):
                raise TypeError("outputs must list what was read, such as [(0.5, 0.5)].")
            if settings.method == "greedy":
                raise ValueError("posterior takes no method='greedy'. Leave it out.")
        inputs = inputs_for(problem.inputs, [*settings.outputs, *outputs])
        source = make_source(comm, inputs, 1, given.seed, "random", None)
        assert isinstance(source, Drawn)
        size = 8.0 * _COPIES * count * sum(source.dimensions)
        require_memory(comm, size, f"{count:,} posterior samples", "Lower num_samples.")
        readings = _Readings(frozen := frozen_with(problem, inputs), outputs, given)
        run = run_of(frozen, replace(settings, outputs=[*settings.outputs, readings.output]))
        require_room_to_solve(frozen)
    numbers = readings.values, readings.scales, np.array([count, most or 0])
    everyone = check_ranks(comm, ensemble, "posterior", [x.tobytes() for x in numbers])
    arguments = {"samples": source, "outputs": [*settings.outputs, *outputs], "time": given.time}
    arguments["arguments of Solver"] = settings.rtol, settings.method, settings.max_rank
    check_copies(ensemble, frozen, settings.petsc, arguments)
    factor, dimension = _factor(noise, inputs, source)
    likelihood = Likelihood(readings.values, source, factor, dimension)
    with run.opened(source, ensemble) as solves:
        response = _Updating(run, solves, source, most)
        found = led(everyone, response, lambda shared: Tempering(shared, likelihood).run(count))
    data, info = response.data, response.data.info
    info.outputs, data.sample_set.declared = info.outputs[:-1], data.sample_set.declared[:-1]
    evidence = found.log_evidence - float(np.log(readings.scales).sum())
    info.posterior = Posterior(
        found.effective_samples, evidence, found.likelihood_error, found.note
    )
    info.converged = run.met(data, response.answer) and not (found.note or response.answer.faults)
    info.full_solves = max(info.full_solves, solves.count)
    data.solve_again = run_of(frozen, settings).again  # without the readings among its outputs
    if isinstance(noise, RandomVariable) and dimension > sum(source.dimensions):
        own = data.sample_set.samples()
        assert isinstance(own, Given)
        own.spares[label(noise, inputs)], data.noise = factor(found.z), noise
    if found.worst:
        readings.warn_of(*found.worst, float(np.median(factor(found.z))))
    if found.note:
        warn(f"The posterior has not converged. {found.note}")
    return run.announced(data, response.answer, solves.progress)
