"""What the modes are built and measured with, during one solve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._common.progress import Progress
from .._common.resources import require_memory
from .._discrete.full import FullSolver
from .._common.arrays import lincomb
from .._discrete.space import Space
from .._inputs.sampling import PILOT_SAMPLES, support, typical
from .._reduction.mean_jacobian import MeanJacobian
from .._reduction.projector import Projector
from .._reduction.sample_map import map_samples
from .._reduction.signs import SignCheck
from .._samples.sources import Given, Source
from .._samples.system import ReducedSystem, solve_chain
from .costs import Costs
from .pools import Pools

_WORKING_VECTORS = 128
"""The space-time vectors that the first block of modes and its measurement hold."""
_STABILITY_SAMPLES = 32
_POOL_SECONDS, _POOL_SHARE = 0.1, 0.1
"""A pool is cheap if it takes this long, or this share of what is spent, or is its square of N."""


@dataclass
class Approximation:
    """u ≈ offset × origin + Σ λ_k modes[:, :, k], with the λ that `systems` give.

    Attributes:
        origin: d_0, of shape (rows, dofs, 1).
    """

    space: Space
    origin: Array
    modes: Array
    systems: list[ReducedSystem]
    offset: float = 1.0

    @property
    def size(self) -> int:
        """The number of modes, d_0 aside."""
        return self.modes.shape[2]

    @cached_property
    def grams(self) -> Array:
        """The modes' inner products in each field: (fields, modes, modes)."""
        return self.space.grams(self.modes)

    @cached_property
    def trials(self) -> Array:
        """d_0, then the modes."""
        return np.concatenate([self.origin, self.modes], axis=2)

    def whole(self, lam: Array) -> Array:
        """The coefficients of `trials`, for λ of all the modes or of the first."""
        padded = np.zeros((len(lam), 1 + self.size))
        padded[:, 0], padded[:, 1 : 1 + lam.shape[1]] = self.offset, lam
        return padded

    def states(self, lam: Array) -> Array:
        """Space-time vectors, one for each row of λ."""
        x = lincomb(self.modes, lam.T)
        x += self.offset * self.origin
        return x


class Workspace:
    """The samples, the reference solution and the tools made from them. Collective."""

    def __init__(self, full: FullSolver, source: Source, rtol: float, progress: Progress) -> None:
        self.full, self.source, self.rtol, self.progress = full, source, rtol, progress
        self.model, self.space, self.comm = full.model, full.model.space, full.model.comm
        require_memory(
            self.comm,
            8.0 * _WORKING_VECTORS * self.space.entries,
            "Working with this many dofs and time points",
            "Use fewer of them, or more machines.",
        )
        progress.phase("solving at the mean input")
        self.pools = Pools(source)
        pilot = self.pools.pilot()
        full.check_stability(select(pilot, slice(_STABILITY_SAMPLES)))
        try:
            self.reference = MeanJacobian(full, typical(source), rtol)
        except SolverError:
            if not self.model.random_operator:
                raise
            # A coefficient such as ξ² vanishes at the mean alone.
            self.reference = MeanJacobian(full, select(pilot, slice(1)), rtol)
        self.costs = Costs(self.model, full.solver.direct)
        self.projector = Projector(self.reference, rtol)
        self.signs = SignCheck(self.model, self.reference.sample, pilot, support(source))

    def approximation(
        self, modes: Array, systems: list[ReducedSystem], offset: float = 1
    ) -> Approximation:
        """Some modes about the reference solution."""
        return Approximation(self.space, self.reference.state, modes, systems, offset)

    def weights(self, fluctuation: Array) -> Array:
        """The weight of each field in a norm that is relative to the fluctuation."""
        units = self.reference.units(fluctuation)
        return 1 / np.where(units > 0, units, units.max() or 1.0) ** 2

    def coefficients(self, systems: list[ReducedSystem], batch: Batch) -> tuple[Array, Array]:
        """λ (n, modes), which is finite, and which samples have a solution (n,)."""
        count = len(batch[0])
        lam = np.empty((count, sum(system.size for system in systems)))
        solved = np.empty(count, dtype=bool)
        map_samples(
            self.comm,
            Given(batch),
            lambda chunk, _: solve_chain(systems, chunk),
            [lam, solved],
            ensemble_comm=self.model.ensemble_comm,
        )
        lam[~np.isfinite(lam).all(axis=1)] = 0
        self.costs.dense += count * sum(system.seconds for system in systems)
        return lam, solved

    def pool_size(self, systems: list[ReducedSystem], least: int) -> int:
        """How many samples to solve for λ in one round: many, while that is cheap."""
        seconds = sum(system.seconds for system in systems) + 1e-9
        cheap = max(_POOL_SECONDS, _POOL_SHARE * self.costs.spent) / seconds
        cheap = max(cheap, _POOL_SHARE**2 * self.source.count)
        return int(max(least, min(cheap, PILOT_SAMPLES)))

    def admissible(self, batch: Batch) -> Array:
        """Which samples keep the sign of every leading coefficient, at the screened points."""
        return self.signs.screen(batch) > 0

    def training(self, systems: list[ReducedSystem], batch: Batch) -> tuple[Batch, Array]:
        """The samples of a batch that are fit to learn from, and their λ."""
        lam, solved = self.coefficients(systems, batch)
        good = self.admissible(batch)
        if np.count_nonzero(good & solved) > len(lam) // 4:
            good &= solved
        if not good.any():
            raise SolverError(
                f"A leading coefficient of F is negative somewhere in each of {len(lam)} samples "
                "tried, so the problem is not well posed. Keep it positive, as ufl.exp(g) does."
            )
        return (batch, lam) if good.all() else (select(batch, good), lam[good])
