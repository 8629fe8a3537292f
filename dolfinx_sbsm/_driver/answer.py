"""What a fit or a run of full solves hands back, for any kind of problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.estimator import Outcome
from .._accuracy.faults import Faults
from .._accuracy.tails import OutputTail
from .._common.arrays import Array
from .._modes.reductor import Reductor
from .._outputs.full_solves import Snapshots
from .._reduction.workspace import ReducedModel
from .._samples.surrogate import Surrogate


@dataclass
class Answer:
    """The solution at the N samples.

    Attributes:
        modes: For u, or for each eigenfunction, its modes of unit norm: (rows, dofs, its rank).
        table: Their coefficients side by side, (N, columns); from a fit, any eigenvalues too.
        rank: The rank that the user sees.
        error: The error of u, or of the worst eigenvalue.
        snapshots: The full solutions that measure the error, with their `weights`.
        rows: What the table holds, or would hold, for each snapshot.
        surrogate: Gives the coefficients at other samples, unless all were solved in full.
        obstacle: Why the method stopped short, if it did.
        unfinished: Whether the method has not met a stopping rule of its own.
        values: Each scalar output at all N samples by full solves, if all were solved in full.
        tails: Each declared output at all N samples by the reduced model, where that is known.
        model: The reduced model of a fit.
    """

    method: str
    modes: list[Array]
    table: Array
    faults: Faults
    rank: int
    error: float
    snapshots: Snapshots | None
    weights: Weights
    rows: Array
    surrogate: Surrogate | None = None
    obstacle: str | None = None
    unfinished: bool = False
    values: Sequence[Array] = ()
    tails: Sequence[OutputTail | None] = ()
    model: ReducedModel | None = None

    @classmethod
    def of(cls, reductor: Reductor[Any], outcome: Outcome) -> "Answer":
        """Return the answer of a fit. Collective."""
        report = outcome.report
        error = float(np.maximum(outcome.held_out_error, report.u.value))
        modes, table, surrogate = reductor.expanded(outcome.model, outcome.table, error)
        return cls(
            reductor.method,
            modes,
            table,
            outcome.faults,
            reductor.rank(outcome.model),
            report.u.value,
            report.snapshots,
            report.weights,
            surrogate.scaled(report.lam),
            surrogate,
            outcome.obstacle,
            reductor.unfinished,
            tails=outcome.tails,
            model=outcome.model,
        )
