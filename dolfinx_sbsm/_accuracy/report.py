"""A measurement of a reduced model's error against full solutions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from .._common.arrays import Array
from .._outputs.full_solves import Snapshots
from .errors import Error, Weights
from .output_error import FINAL_SHARE

HEAVY_TAIL = 0.4
"""A relative standard error of the squared error above this shows a few samples to hold it."""
_NEAR = 2.0


@dataclass
class Report:
    """The errors that some full solutions show.

    Attributes:
        u: √(E‖u - u_r‖² / E‖u - E u‖²) for the field, or the eigenvalue, that is worst off.
        outputs: The error of each declared output.
        fluctuation: √E‖u - E u‖² for each field, or each eigenvalue.
        weights: The weight of each snapshot in those means.
        lam: The reduced model's λ for each snapshot.
    """

    u: Error
    outputs: list[Error]
    fluctuation: Array
    snapshots: Snapshots
    weights: Weights
    lam: Array

    @property
    def worst(self) -> Error:
        """The largest of the errors."""
        return max([self.u, *self.outputs], key=lambda error: error.value)

    @property
    def bound(self) -> float:
        """The largest error that the uncertainty of the measurement leaves likely."""
        return max(error.bound for error in [self.u, *self.outputs])

    @property
    def has_outliers(self) -> bool:
        """Whether it is a check over all N samples, and no mere validation."""
        return self.weights.drawn < len(self.snapshots)

    def is_tail_bound(self, rtol: float) -> bool:
        """Return whether the error is near rtol, and a few samples hold most of it."""
        return self.worst.value <= _NEAR * rtol and self.u.spread > HEAVY_TAIL

    def within(self, rtol: float) -> bool:
        """Return whether every error, as measured, meets the tolerance."""
        return self.u.value <= rtol and all(e.value <= FINAL_SHARE * rtol for e in self.outputs)


class Comparison(ABC):
    """Full solutions beside a reduced model's λ for the same samples. Collective."""

    snapshots: Snapshots

    @abstractmethod
    def report(self, lam: Array | None = None) -> Report:
        """Return the errors of those λ, or of other λ for the same modes or the first of them."""


type Comparator = Callable[[Snapshots, Array, Weights], Comparison]
"""Compares snapshots with one reduced model, given their λ and their weights."""
