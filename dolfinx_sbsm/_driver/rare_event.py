"""`Solver.rare_event`: from the user's arguments to a search, and its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch
from .._common.checks import flag, positive_number, whole_number
from .._common.errors import warn
from .._common.parallel import collective_errors, on_root, poll
from .._common.progress import Progress
from .._discrete.ensemble import preparing
from .._discrete.extras import with_inputs
from .._eigen.problem import StochasticEigenproblem, freeze_pair
from .._inputs.inputs import RandomInput
from .._inputs.sampling import Seed, make_source
from .._outputs.binding import inputs_for
from .._outputs.kinds import Output
from .._problem.statement import Statement, freeze
from .._results.fields import one_number
from .._samples.sources import Drawn
from .._statistics.estimators import Estimate
from .._statistics.rare.search import Event, Response, Search
from .checks import check_copies
from .response import ReducedResponse, Wanted, scalar_of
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
    comm = problem.comm
    everyone = comm if ensemble is None else ensemble
    with preparing(ensemble):
        with collective_errors(comm):
            event = _checked(request)
        inputs = inputs_for(problem.inputs, [request.output])
        source = make_source(comm, inputs, 1, request.seed, "random", None)
        frozen = (
            freeze_pair(problem)
            if isinstance(problem, StochasticEigenproblem)
            else with_inputs(freeze(problem), inputs)
        )
        scalar = scalar_of(
            frozen, settings, Wanted(request.output, request.time, request.component)
        )
    if len(set(everyone.allgather(event))) > 1:
        raise ValueError("The arguments of rare_event differ between ranks. Pass the same on all.")
    arguments = {"samples": source, "outputs": [request.output], "time": request.time}
    check_copies(ensemble, frozen, settings.petsc, arguments)
    assert isinstance(source, Drawn)
    progress = Progress(comm, settings.progress, ensemble)
    with (
        progress.running(),
        scalar.run.model.shared(ensemble),
        scalar.run.full_solves(source, progress) as solves,
    ):
        response = ReducedResponse(scalar, solves, source)
        found = _led(everyone, response, lambda shared: Search(shared, source, event).run())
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


class _Leader:
    """Rank 0's view of a collective response: it tells the other ranks of each call.

    Attributes:
        busy: Whether a call is under way. An error in one is raised on every rank.
    """

    def __init__(self, comm: MPI.Comm, response: Response) -> None:
        self._comm, self._response, self.busy = comm, response, False

    def refine(self, batch: Batch, rtol: float) -> bool:
        return self._lead("refine", batch, rtol)

    def cheap(self, batch: Batch) -> Array:
        return self._lead("cheap", batch)

    def exact(self, batch: Batch) -> Array:
        return self._lead("exact", batch)

    def full_solves(self) -> int:
        return self._response.full_solves()

    def _lead(self, name: str, *arguments: object) -> Any:
        if self._comm.size > 1:
            self._comm.bcast((name, arguments))
        return self.follow(name, arguments)

    def follow(self, name: str, arguments: tuple[object, ...]) -> Any:
        """Take this rank's part in a call."""
        self.busy = True
        poll(self._comm)
        result = getattr(self._response, name)(*arguments)
        self.busy = False
        return result


def _led[T](comm: MPI.Comm, response: Response, work: Callable[[Response], T]) -> T:
    """Run `work` on rank 0 alone, so that no difference in rounding can part the ranks."""
    leader = _Leader(comm, response)
    if comm.rank:
        while call := comm.bcast(None):
            leader.follow(*call)
        return cast(T, on_root(comm, lambda: None))
    try:
        result = work(leader)
    except Exception:
        if not leader.busy:
            comm.bcast(None)
            with collective_errors(comm):
                raise
        raise
    comm.bcast(None)
    return on_root(comm, lambda: result)
