"""What the subspace and the greedy reductor share: u ≈ d_0 + Σ λ_k d_k as a solution keeps it."""

import numpy as np

from .._common.arrays import Array
from .._reduction.approximation import Approximation, EquationWorkspace
from .._samples.sources import Drawn
from .._samples.surrogate import Envelope, Surrogate
from .reductor import Expanded, Reductor


class EquationReductor(Reductor[Approximation]):
    """A reductor of F(u) = 0.

    Args:
        offset: The coefficient of d_0, the solution at the mean input: one or zero.

    Attributes:
        leads: Whether d_0 is one of the user's modes. It is not where it is zero.
    """

    work: EquationWorkspace

    def __init__(self, work: EquationWorkspace, max_rank: int, offset: float = 1.0) -> None:
        super().__init__(work, max_rank)
        self.leads = bool(offset and work.reference.noise.any())
        self.limit = max_rank - self.leads

    def rank(self, model: Approximation) -> int:
        return max(1, model.size + self.leads)

    def expanded(self, model: Approximation, table: Array, error: float) -> Expanded:
        work, first = self.work, int(self.leads or not model.size)
        modes = np.concatenate([model.origin[:, :, :first], model.modes], axis=2)
        norms = np.sqrt(work.space.squares(modes).sum(axis=0))
        modes /= np.where(norms > 0, norms, 1.0)
        table[:, 0] = np.where(np.isnan(table[:, 0]), np.nan, 1.0)
        table = table[:, 1 - first :]
        table *= norms
        surrogate = Surrogate(
            model.systems,
            norms[:first],
            norms[first:],
            work.sample,
            Envelope.around(work.pools.pilot()),
            isinstance(work.source, Drawn),
            error,
        )
        return Expanded([modes], table, surrogate)
