"""The reduced model of F(u) = 0, and the workspace that it is built in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common.arrays import Array, Batch, lincomb, select
from .._common.errors import SolverError
from .._common.resources import require_memory
from .._discrete.space import Space
from .._inputs.sampling import typical
from .._outputs.full_solves import EquationSolves, Snapshots
from .._samples.sources import Source
from .._samples.system import ReducedSystem, solve_chain
from .costs import Costs
from .mean_jacobian import MeanJacobian
from .pools import Pools
from .projector import Projector
from .quasi_newton import BatchedQuasiNewton, gains
from .reader import ReducedOutput
from .workspace import ReducedModel, Workspace

_WORKING_VECTORS = 128
"""The space-time vectors that the first block of modes and its measurement hold."""
_STABILITY_SAMPLES = 32
_SMALL_SIZE = 64
_EXPENSIVE_ENTRIES, _EXPENSIVE_ROWS = 2**16, 50
_FEWEST_SAMPLES = 4
"""So few samples may have no fluctuation, and their error must then be known exactly."""


@dataclass
class Approximation(ReducedModel):
    """u ≈ offset × origin + Σ λ_k modes[:, :, k], with the λ that `systems` give in turn.

    Attributes:
        origin: d_0, of shape (rows, dofs, 1).
        inner: The inner product in which states are projected on the modes.
    """

    space: Space
    origin: Array
    modes: Array
    systems: list[ReducedSystem]
    inner: Callable[[Array, Array], Array]
    offset: float = 1.0
    lead = 1

    @property
    def size(self) -> int:
        return self.modes.shape[2]

    @property
    def seconds(self) -> float:
        return sum(system.seconds for system in self.systems)

    @property
    def is_small(self) -> bool:
        return self.size <= _SMALL_SIZE and all(system.linear for system in self.systems)

    @cached_property
    def grams(self) -> Array:
        """The modes' L2 inner products in each field: (fields, modes, modes)."""
        return self.space.grams(self.modes)

    @cached_property
    def trials(self) -> Array:
        """d_0, then the modes."""
        return np.concatenate([self.origin, self.modes], axis=2)

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        return solve_chain(self.systems, batch)

    def whole(self, lam: Array) -> Array:
        """Return the coefficients of `trials`, from the λ of all the modes or of the first."""
        padded = np.zeros((len(lam), 1 + self.size))
        padded[:, 0], padded[:, 1 : 1 + lam.shape[1]] = self.offset, lam
        return padded

    def states(self, lam: Array) -> Array:
        x = lincomb(self.modes, lam.T)
        x += self.offset * self.origin
        return x

    def project(self, snapshots: Snapshots) -> Array:
        if not (len(snapshots) and self.size):
            return np.zeros((len(snapshots), self.size))
        moments = self.inner(self.modes, snapshots.states - self.offset * self.origin)
        return np.linalg.lstsq(self.inner(self.modes, self.modes), moments)[0].T

    def leading(self, size: int) -> "Approximation":
        """Return the approximation on the first modes alone, as a view of these modes."""
        if size == self.size:
            return self
        systems = [self.systems[0].leading(size)] if size else []
        fewer = replace(self, modes=self.modes[:, :, :size], systems=systems)
        fewer.grams = self.grams[:, :size, :size]
        return fewer


class EquationWorkspace(Workspace):
    """The workspace of F(u) = 0, which holds the solution d_0 at the mean input. Collective.

    Attributes:
        outputs: The declared outputs.
    """

    def __init__(
        self, solves: EquationSolves, source: Source, rtol: float, outputs: Sequence[ReducedOutput]
    ) -> None:
        self.full, self.outputs, model = solves.full, outputs, solves.model
        require_memory(
            model.comm,
            8.0 * _WORKING_VECTORS * model.space.entries,
            "Working with this many dofs and time points",
            "Use fewer of them, or more machines.",
        )
        solves.progress.phase("solving at the mean input")
        pools = Pools(source)
        self.full.check_stability(select(pools.pilot(), slice(_STABILITY_SAMPLES)))
        try:
            self.reference = MeanJacobian(self.full, typical(source), rtol)
        except SolverError:
            if not model.random_operator:
                raise
            # A coefficient such as ξ² vanishes at the mean alone.
            self.reference = MeanJacobian(self.full, select(pools.pilot(), slice(1)), rtol)
        solves.count += 1
        direct, rows = self.reference.solver.direct, len(model.rows)
        costs = Costs(solves, direct)
        batched = source.count > _FEWEST_SAMPLES and gains(model, direct, costs)
        solves.corrector = BatchedQuasiNewton(self.reference, rtol) if batched else None
        self.projector = Projector(self.reference, rtol, source.purpose)
        self.parts = self.projector.parts
        self.expensive = (
            rows * model.space.global_size > _EXPENSIVE_ENTRIES or rows > _EXPENSIVE_ROWS
        )
        super().__init__(solves, pools, rtol, self.reference.sample, costs)

    def weights(self, fluctuation: Array) -> Array:
        """Return the weight of each field in a norm that is relative to the fluctuation."""
        units = self.reference.units(fluctuation)
        return 1 / np.where(units > 0, units, units.max() or 1.0) ** 2
