"""What any kind of problem gives the loop: a reduced model, and a workspace to build it in."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._inputs.sampling import PILOT_SAMPLES, support
from .._outputs.full_solves import FullSolves, Snapshots
from .._samples.sources import Given
from .costs import Costs
from .parts import IntegralTerms
from .pools import Pools
from .sample_map import map_samples
from .signs import SignCheck

_SMALLEST_POOL, _POOL_SHARE = 192, 0.02
"""A round solves for λ at this many samples, or at this share of the N if that is more."""
_PROVISIONAL = 0.04
"""A search needs only its outputs, so this error of u will do."""


class ReducedModel(ABC):
    """Gives the coefficients λ of the modes at any sample, with no PDE solve.

    Attributes:
        lead: The constant columns that `whole` puts before λ.
    """

    lead = 0

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of modes that the equations are projected on."""

    @property
    def width(self) -> int:
        """The number of λ for each sample."""
        return self.size

    @property
    @abstractmethod
    def seconds(self) -> float:
        """The nominal cost of one sample."""

    @property
    def is_small(self) -> bool:
        """Whether a thousand samples cost next to nothing."""
        return False

    @abstractmethod
    def solve(self, batch: Batch) -> tuple[Array, Array]:
        """Return λ (n, width), and which samples have a solution (n,). Not collective."""

    @abstractmethod
    def states(self, lam: Array) -> Array | None:
        """Return the states (rows, dofs, n) that some λ (n, width) stand for, if they suffice."""

    @abstractmethod
    def project(self, snapshots: Snapshots) -> Array:
        """Return the λ (n, width) that come closest to some full solutions. Collective."""

    def whole(self, lam: Array) -> Array:
        """Return λ after the constant coefficients: (n, lead + width)."""
        return lam


class Workspace:
    """The samples and tools that a reductor and an error estimator share. Collective.

    Attributes:
        sample: The reference input, a batch of one.
        parts: The terms of the problem's forms.
        expensive: Whether full solves are worth being sparing with.
        purpose: That of the samples.
        slack: The error of u counts as this many times smaller.
    """

    parts: Sequence[IntegralTerms]
    expensive = False

    def __init__(
        self, solves: FullSolves, pools: Pools, rtol: float, sample: Batch, costs: Costs
    ) -> None:
        self.solves, self.pools, self.rtol = solves, pools, rtol
        self.sample, self.costs = sample, costs
        self.source, self.progress = pools.source, solves.progress
        self.model, self.space, self.comm = solves.model, solves.model.space, solves.model.comm
        self.purpose = self.source.purpose
        self.expensive |= self.purpose.sparing
        self.slack = max(1.0, _PROVISIONAL / rtol) if self.purpose.provisional else 1.0
        self.signs = SignCheck(self.model, sample, pools.pilot(), support(self.source))

    def coefficients(self, model: ReducedModel, batch: Batch) -> tuple[Array, Array]:
        """Return λ (n, width), zero where it is not finite, and which samples are solved (n,)."""
        count = len(batch[0])
        lam, solved = np.empty((count, model.width)), np.empty(count, dtype=bool)
        map_samples(
            self.comm,
            Given(batch),
            lambda chunk, _: model.solve(chunk),
            [lam, solved],
            ensemble_comm=self.model.ensemble_comm,
        )
        lam[~np.isfinite(lam).all(axis=1)] = 0
        self.costs.dense += count * model.seconds
        return lam, solved

    def pool_size(self, model: ReducedModel) -> int:
        """Return how many samples to solve for λ in one round of training or validation."""
        wanted = PILOT_SAMPLES if model.is_small else _POOL_SHARE * self.source.count
        return int(np.clip(wanted, _SMALLEST_POOL, PILOT_SAMPLES))

    def admissible(self, batch: Batch) -> Array:
        """Return which samples keep the sign of every leading coefficient."""
        return self.signs.screen(batch) > 0

    def training(self, model: ReducedModel, batch: Batch) -> tuple[Batch, Array]:
        """Return the samples of a batch that are fit to train on, and their λ."""
        lam, solved = self.coefficients(model, batch)
        good = self.admissible(batch)
        if np.count_nonzero(good & solved) > len(lam) // 4:
            good &= solved
        if not good.any():
            raise SolverError(
                f"A leading coefficient of F is negative somewhere in each of {len(lam)} samples "
                "tried, so the problem is not well posed. Keep it positive, as ufl.exp(g) does."
            )
        return (batch, lam) if good.all() else (select(batch, good), lam[good])
