"""The samples whose results cannot be trusted, and the pass that finds them."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, spans
from .._common.errors import warn
from .._common.resources import require_memory
from .._discrete.ensemble import EnsembleComm
from .._reduction.sample_map import map_samples
from .._reduction.signs import SignCheck
from .._samples.sources import Source

_MOST_CONFIRMED = 2048


@dataclass
class Faults:
    """The indices of the samples whose results cannot be trusted.

    Attributes:
        unsolved: No λ was found.
        negative: A leading coefficient changes sign.
        more: Further samples came near to that, and were not checked at every point.
    """

    unsolved: Array
    negative: Array
    more: bool = False

    def __bool__(self) -> bool:
        return bool(len(self.unsolved) or len(self.negative))

    def announce(self, count: int) -> None:
        """Warn of each kind of fault."""
        if len(self.negative):
            warn(
                f"A leading coefficient of F turns negative in {'at least ' * self.more}"
                f"{len(self.negative)} of {count} samples (solution.ill_posed_samples), so their "
                "results mean nothing. Keep it positive: use ufl.exp(g), or a bounded "
                "distribution. A cell that a deformation turns inside out counts too."
            )
        if len(self.unsolved):
            warn(
                f"The equations did not converge for {len(self.unsolved)} of {count} samples "
                "(solution.unsolved_samples); their coefficients are NaN. The problem may have no "
                "solution there. Narrow the distributions, or lower rtol."
            )


def solve_samples(
    comm: MPI.Comm,
    source: Source,
    solve: Callable[[Batch, slice], tuple[Array, ...]],
    signs: SignCheck,
    out: list[Array],
    start: int = 0,
    report: Callable[[int], None] | None = None,
    ensemble_comm: EnsembleComm | None = None,
    seconds: float = 0.0,
) -> Faults:
    """Fill λ for the samples from `start` on, and find those at fault. Collective.

    Args:
        solve: Gives λ, which samples are solved, and an array for each further one of `out`.
        out: λ first.
        seconds: The nominal cost of one sample.
    """
    lam, *others = out
    solved, margin = np.empty(len(lam), dtype=bool), np.empty(len(lam), dtype=np.float32)
    map_samples(
        comm,
        source,
        lambda batch, rows: (*solve(batch, rows), signs.screen(batch)),
        [lam, solved, *others, margin],
        start,
        report,
        ensemble_comm,
        seconds,
    )
    near = np.flatnonzero(np.isfinite(margin) & (margin > 0))
    closest = np.sort(near[np.argsort(margin[near])[:_MOST_CONFIRMED]])
    for span in spans(len(closest), 512):
        margin[closest[span][signs.confirm(source.take(start + closest[span]))]] = 0
    more = len(near) > len(closest) and bool((margin[closest] <= 0).any())
    return Faults(start + np.flatnonzero(~solved), start + np.flatnonzero(margin <= 0), more)


def require_room(comm: MPI.Comm, count: int, rank: int) -> None:
    """Refuse coefficients that would not fit in memory."""
    require_memory(
        comm,
        count * (8.0 * rank + 24),
        f"The coefficients of {count:,} samples at rank {rank}",
        "Solve with fewer samples, then call solution.predict(num_samples=...), which streams.",
    )
