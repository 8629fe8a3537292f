"""`Solver.rare_event`: from the user's arguments to a search, and its answer."""

from dataclasses import dataclass

from .._inputs.inputs import RandomInput
from .._inputs.sampling import Seed
from .._outputs.kinds import Output
from .._problem.statement import Statement
from .._samples.arrays import Array
from .._samples.statistics import Estimate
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
    """A small probability, with an interval that covers the sampling and the surrogate's error."""

    converged: bool
    full_solves: int
    design_point: dict[RandomInput, Array]
    importance: dict[RandomInput, float]


def rare_event(problem: Statement, settings: Settings, request: Request) -> RareEvent:
    """See `Solver.rare_event`. Collective."""
    raise NotImplementedError("rare_event has no search yet. Use solution.probability.")
