"""What a method hands back for an eigenproblem, and how it is compared with full eigensolves."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.faults import Faults
from .._common.arrays import Array, Batch, join, select
from .._common.resources import require_memory
from .._samples.pencil import Eigensurrogate
from .full import Pairs

STILL = 1e-9
"""An eigenvalue whose std is below this share of its size does not vary: that is rounding."""


@dataclass
class Checks:
    """Samples with their full eigensolves, signed like the reference's."""

    batch: Batch
    pairs: list[Pairs]

    def __add__(self, other: "Checks") -> "Checks":
        return Checks(join([self.batch, other.batch]), self.pairs + other.pairs)

    def __getitem__(self, index: Array) -> "Checks":
        return Checks(select(self.batch, index), [self.pairs[i] for i in index])

    @property
    def values(self) -> Array:
        """Shape (n, count)."""
        return np.array([pairs.values for pairs in self.pairs])


@dataclass
class Answer:
    """The eigenpairs at the N samples.

    Attributes:
        modes: Those of each eigenfunction: (1, dofs, its rank).
        table: The coefficients of each eigenfunction in turn, then the eigenvalues.
        checks: Samples that measure the error, with `weights`; `ours` are their rows of a table.
        rank: The one that the user sees.
        obstacle: Why the method stopped short, if it did.
    """

    method: str
    modes: list[Array]
    table: Array
    faults: Faults
    checks: Checks
    weights: Weights
    ours: Array
    rank: int
    surrogate: Eigensurrogate | None = None
    obstacle: str | None = None


def require_room_for_eigenpairs(comm: MPI.Comm, samples: int, count: int, modes: int) -> None:
    """Refuse a table that would not fit, with the copies that its statistics make. Collective.

    Args:
        count: The eigenpairs of each sample.
        modes: Those of all the eigenfunctions together.
    """
    require_memory(
        comm,
        samples * (8.0 * (modes + 4 * count) + 24),
        f"{count} eigenpairs of {samples:,} samples",
        "Solve with fewer samples, then call solution.predict(num_samples=...), which streams.",
    )


def spread(values: Array) -> Array:
    """What the errors of eigenvalues (n, count) are relative to: their std, unless that is none."""
    return np.maximum(values.std(axis=0), 1e3 * STILL * np.abs(values).mean(axis=0))
