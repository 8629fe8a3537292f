"""What both methods work with during one solve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common.errors import SolverError
from .._common.progress import Progress, Step
from .._common.resources import require_memory
from .._discrete.full import FullSolver
from .._discrete.space import Space, times
from .._inputs.sampling import support, typical
from .._modes.pools import Pools
from .._reduction.projector import Projector
from .._reduction.reference import Reference
from .._reduction.signs import SignCheck
from .._reduction.sweep import sweep
from .._samples.arrays import Array, Batch, select
from .._samples.sources import Given, Source
from .._samples.system import System, solve_chain

_WORKING_VECTORS = 128
_SWEEPS = 10
_SETTLED = 0.01
"""An iterated full solve stops when its last correction is this share of all its corrections."""


@dataclass
class Approximation:
    """u ≈ offset × d_0 + Σ λ_k modes[:, :, k], with the λ that `systems` give."""

    space: Space
    modes: Array
    systems: list[System]
    offset: float = 1.0

    @property
    def size(self) -> int:
        """The number of modes, d_0 aside."""
        return self.modes.shape[2]

    @cached_property
    def grams(self) -> Array:
        """The modes' inner products in each field: (fields, modes, modes)."""
        return self.space.grams(self.modes)


class Run:
    """The samples, the reference solution and the tools made from them. Collective.

    Attributes:
        costly: Whether full solves are dear enough to be sparing with.
    """

    def __init__(self, full: FullSolver, source: Source, rtol: float, progress: Progress) -> None:
        self.full, self.source, self.rtol, self.progress = full, source, rtol, progress
        self.model, self.space, self.comm = full.model, full.model.space, full.model.comm
        require_memory(
            self.comm,
            8.0 * _WORKING_VECTORS * self.space.entries,
            "Working with this many dofs and time points",
            "Use fewer of them, or more machines.",
        )
        self.pools = Pools(source)
        self.history: list[Step] = []
        pilot = self.pools.pilot()
        full.check_stability(select(pilot, slice(32)))
        try:
            self.reference = Reference(full, typical(source), rtol)
        except SolverError:
            if not self.model.random_operator:
                raise
            # A coefficient such as ξ² vanishes at the mean alone.
            self.reference = Reference(full, select(pilot, slice(1)), rtol)
        self.projector = Projector(self.reference, rtol)
        self.signs = SignCheck(self.model, self.reference.sample, pilot, support(source))
        # Very few samples may have no fluctuation, and their error must then be known exactly.
        self._iterate, self._contraction = source.count > 4, np.nan
        self.costly = (
            len(self.model.rows) * self.space.global_size > 2**17 or len(self.model.rows) > 50
        )

    def weights(self, fluctuation: Array) -> Array:
        """The weight of each field in a norm that is relative to the fluctuation."""
        units = self.reference.units(fluctuation)
        return 1 / np.where(units > 0, units, units.max() or 1.0) ** 2

    def rank(self, approximation: Approximation) -> int:
        """The rank that the user will see."""
        return max(1, approximation.size + self.leads(approximation.offset))

    def leads(self, offset: float) -> bool:
        """Whether d_0 is a mode."""
        return bool(offset and self.reference.noise.any())

    def record(
        self, approximation: Approximation, eps_global: float, error: float, iterations: int
    ) -> None:
        """Add a step to the history."""
        step = Step(
            self.rank(approximation), float(eps_global), error, iterations, self.progress.seconds
        )
        self.history.append(step)
        measured = "" if np.isnan(error) else f", measured error {error:.2e}"
        self.progress.say(f"rank {step.rank}: eps_global {eps_global:.2e}{measured}")

    def coefficients(self, systems: list[System], batch: Batch) -> tuple[Array, Array]:
        """λ (n, modes), which is finite, and which samples have a solution (n,)."""
        count = len(batch[0])
        lam = np.empty((count, sum(len(system.constant) for system in systems)))
        solved = np.empty(count, dtype=bool)
        sweep(self.comm, Given(batch), lambda chunk, _: solve_chain(systems, chunk), [lam, solved])
        lam[~np.isfinite(lam).all(axis=1)] = 0
        return lam, solved

    def admissible(self, batch: Batch) -> Array:
        """Which samples keep the sign of every leading coefficient, at the screened points."""
        return self.signs.screen(batch) > 0

    def training(self, approximation: Approximation, batch: Batch) -> tuple[Batch, Array]:
        """The samples of a batch that are fit to learn from, and their λ."""
        lam, solved = self.coefficients(approximation.systems, batch)
        good = self.admissible(batch)
        if np.count_nonzero(good & solved) > len(lam) // 4:
            good &= solved
        if not good.any():
            raise SolverError(
                f"A leading coefficient of F is negative somewhere in each of {len(lam)} samples "
                "tried, so the problem is not well posed. Keep it positive, as ufl.exp(g) does."
            )
        return (batch, lam) if good.all() else (select(batch, good), lam[good])

    def states(self, approximation: Approximation, lam: Array) -> Array:
        """The approximation as space-time vectors, one for each row of λ."""
        x = times(approximation.modes, lam.T)
        x += approximation.offset * self.reference.state
        return x

    def solve_in_full(self, batch: Batch, guesses: Array, weights: Array) -> Array:
        """Overwrite guesses with the solutions of the full problem. Returns which have one."""
        count = guesses.shape[2]
        found = np.zeros(count, dtype=bool)
        for span in self.space.batches(count):
            if self._iterate:
                found[span] = self._iterated(select(batch, span), guesses[:, :, span], weights)
                self._iterate = bool(found[span].mean() >= 0.5)
        for n in np.flatnonzero(~found).tolist():
            equation = self.full.equation(select(batch, slice(n, n + 1)))
            for guess in [None] if self.model.linear else [self.reference.state[0, :, 0], None]:
                try:
                    guesses[:, :, n], found[n] = self.full.solve(equation, guess), True
                    break
                except SolverError:
                    if self.model.linear and not self.model.random_operator:
                        raise
            self.progress.count("full solves", n + 1, count)
        return found

    def _iterated(self, batch: Batch, x: Array, weights: Array) -> Array:
        """x ← x - A⁻¹ R(x) on all samples at once, for as long as that contracts quickly."""
        reference, count = self.reference, x.shape[2]
        settled, active = np.zeros(count, dtype=bool), np.arange(count)
        first = before = np.empty(0)
        for sweeps in range(_SWEEPS):
            residual = reference.residual(x[:, :, active].copy(), select(batch, active))
            finite = self.space.finite(residual)
            residual[:, :, ~finite] = 0
            step = reference.solve(residual)
            x[:, :, active] -= step
            size = np.sqrt(weights @ self.space.squares(step))
            if not sweeps:
                first = size
            done = size <= 30 * np.sqrt(weights @ reference.noise**2)
            going = finite.copy()
            if self.model.linear and not self.model.random_operator:  # A is the operator itself
                done |= True
            elif not sweeps:  # earlier samples have shown what a second sweep would find
                done |= (self._contraction < 2 * _SETTLED) & (size < 2 * self.rtol)
            else:
                self._contraction = np.fmax(self._contraction, np.max(size / before))
                going &= size < 0.6 * before
                done |= going & (size <= _SETTLED * first)
            settled[active[done & finite]] = True
            going &= ~done
            active, first, before = active[going], first[going], size[going]
            if not len(active):
                break
        return settled
