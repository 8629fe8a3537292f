"""What a method hands back, and the history that it keeps on the way."""

from dataclasses import dataclass, field

import numpy as np

from .._accuracy.audit import Outcome
from .._accuracy.faults import Faults
from .._accuracy.held_out import HeldOut
from .._accuracy.tails import OutputTail
from .._common.arrays import Array
from .._common.progress import Progress, Step
from .._modes.workspace import Approximation, Workspace
from .._samples.sources import Drawn
from .._samples.surrogate import Envelope, Surrogate


class History(list[Step]):
    """The steps of the outer loop, each printed as it is added."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def record(self, rank: int, eps_global: float, error: float, iterations: int) -> None:
        """Add a step."""
        self.append(Step(rank, float(eps_global), error, iterations, self._progress.seconds))
        measured = "" if np.isnan(error) else f", measured error {error:.2e}"
        self._progress.say(f"rank {rank}: eps_global {eps_global:.2e}{measured}")


@dataclass
class Answer:
    """u ≈ modes @ table[n] at the N samples, with modes of unit norm.

    Attributes:
        error: That of u.
        surrogate: Gives the coefficients at other samples, unless all were solved in full.
        obstacle: Why the method stopped short, if it did.
        exact: For each declared output, its values by full solves, or None.
        tails: For each, its values by the reduced model, or None.
    """

    method: str
    modes: Array
    table: Array
    faults: Faults
    error: float
    held_out: HeldOut | None
    surrogate: Surrogate | None
    full_solves: int
    obstacle: str | None = None
    exact: list[Array | None] = field(default_factory=list)
    tails: list[OutputTail | None] = field(default_factory=list)


def leads(work: Workspace, offset: float = 1.0) -> bool:
    """Whether d_0 is a mode."""
    return bool(offset and work.reference.noise.any())


def rank_of(work: Workspace, approximation: Approximation) -> int:
    """The rank that the user will see."""
    return max(1, approximation.size + leads(work, approximation.offset))


def expansion_of(
    work: Workspace, approximation: Approximation, table: Array, error: float
) -> tuple[Array, Array, Surrogate]:
    """The normalised modes, with d_0 among them if it counts, their coefficients and surrogate.

    Args:
        table: As in `Outcome`. It is overwritten.
        error: That at samples which did not shape the modes, or NaN.
    """
    first = int(leads(work, approximation.offset) or not approximation.size)
    modes = np.concatenate([approximation.origin[:, :, :first], approximation.modes], axis=2)
    norms = np.sqrt(work.space.squares(modes).sum(axis=0))
    modes /= np.where(norms > 0, norms, 1.0)
    table[:, 0] = np.where(np.isnan(table[:, 0]), np.nan, 1.0)
    table = table[:, 1 - first :]
    table *= norms
    surrogate = Surrogate(
        approximation.systems,
        norms[:first],
        norms[first:],
        work.reference.sample,
        Envelope.around(work.pools.pilot()),
        isinstance(work.source, Drawn),
        error,
    )
    return modes, table, surrogate


def reduced_answer(
    method: str,
    work: Workspace,
    approximation: Approximation,
    outcome: Outcome,
    held_out_error: float,
    full_solves: int,
    obstacle: str | None,
) -> Answer:
    """The answer of a method that solves for λ. Collective."""
    report = outcome.report
    modes, table, surrogate = expansion_of(work, approximation, outcome.table, held_out_error)
    held_out = HeldOut.of(report, surrogate.scaled(report.lam))
    return Answer(
        method,
        modes,
        table,
        outcome.faults,
        report.u.value,
        held_out,
        surrogate,
        full_solves,
        obstacle,
        tails=outcome.tails,
    )
