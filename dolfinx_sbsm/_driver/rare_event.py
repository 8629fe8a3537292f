"""`Solver.rare_event`: from the user's arguments to a search, and its answer."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array
from .._common.checks import flag, positive_number, whole_number
from .._common.errors import warn
from .._common.parallel import collective_errors
from .._discrete.ensemble import preparing
from .._inputs.inputs import RandomInput
from .._inputs.sampling import Seed, make_source
from .._outputs.binding import inputs_for
from .._outputs.kinds import Output
from .._problem.statement import Statement
from .._results.fields import one_number
from .._samples.sources import Drawn
from .._statistics.estimators import Estimate
from .._statistics.rare.search import Event, Search
from .._statistics.response import Component
from .checks import check_copies, check_ranks
from .frozen import Table, frozen_with, run_of
from .leader import led
from .response import ReducedResponse, on_modes
from .run import Settings


@dataclass(frozen=True)
class Request:
    """The arguments of `Solver.rare_event`, unchecked."""

    output: Output
    threshold: float
    time: float | None
    below: bool
    cov: float
    seed: Seed | None
    component: int | None
    confidence: float
    max_solves: int


@dataclass(frozen=True, kw_only=True)
class RareEvent(Estimate):
    """A small probability, with an interval that covers the sampling and the surrogate's error.

    Attributes:
        converged: Whether `cov` was reached, or a bound shown. If not, `note` says why.
        design_point: The most likely failing ξ of each input, (dimension,); empty if none fails.
        importance: Each input's share of the cause, which sum to one; empty likewise.
    """

    converged: bool
    full_solves: int
    design_point: dict[RandomInput, Array]
    importance: dict[RandomInput, float]

    def __str__(self) -> str:
        interval = f"{100 * self.confidence:g}% interval {self.low:.3g} to {self.high:.3g}"
        state = f"{self.full_solves:,} full solves" + ", NOT converged" * (not self.converged)
        return f"{self.value:.3g} ({interval}; {state}) {self.note}".rstrip()


def rare_event(
    problem: Statement, settings: Settings, request: Request, ensemble: MPI.Comm | None
) -> RareEvent:
    """See `Solver.rare_event`. Collective."""
    comm, output, time = problem.comm, request.output, request.time
    with preparing(ensemble):
        with collective_errors(comm):
            event = _checked(request)
        inputs = inputs_for(problem.inputs, [output])
        source = make_source(comm, inputs, 1, request.seed, "random", None)
        frozen = frozen_with(problem, inputs)
        column = Table(frozen, [output], "rare_event").column(0, time, request.component)
        run = run_of(frozen, replace(on_modes(settings), outputs=[output]))
    everyone = check_ranks(comm, ensemble, "rare_event", event)
    check_copies(
        ensemble, frozen, settings.petsc, {"samples": source, "outputs": [output], "time": time}
    )
    assert isinstance(source, Drawn)
    with run.opened(source, ensemble) as solves:
        response = ReducedResponse(run, solves, source, "rare event", time)
        found = led(
            everyone,
            response,
            lambda shared: Search(Component(shared, column), source, event).run(),
        )
    if not found.converged:
        warn(f"rare_event has not converged. {found.note}")
    return RareEvent(
        found.value,
        found.low,
        found.high,
        event.confidence,
        found.note,
        converged=found.converged,
        full_solves=response.full_solves(),
        design_point={one: xi[0] for one, xi in zip(inputs, found.design_point, strict=False)},
        importance=dict(zip(inputs, found.importance, strict=False)),
    )


def _checked(request: Request) -> Event:
    threshold = one_number("threshold", request.threshold)
    if not np.isfinite(threshold):
        raise ValueError(f"threshold must be finite, not {threshold}.")
    return Event(
        threshold,
        -1 if flag("below", request.below) else 1,
        positive_number("cov", request.cov, below=1),
        positive_number("confidence", request.confidence, below=1),
        whole_number("max_solves", request.max_solves),
    )
