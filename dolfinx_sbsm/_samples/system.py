"""The reduced equations that give λ for each sample: the update of λ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from .._common.arrays import Array, Batch, select, spans
from . import newton
from .equations import FEW_FEATURES, Equations
from .rates import ENTRY, FLOP, SMALL_FLOP
from .terms import Cubature, Polynomial

_SECANT_STEPS, _JACOBIANS = 12, 0.7
"""The residuals and Jacobians that an iterated system is assumed to take for one sample."""
_FEWEST_STEPS, _FEWEST_STEPS_IF_FEW = 10, 5
"""A linear system is iterated only if its factors cost more than this many residuals. The second
holds with few features, as a system that is near its reference is compressed to."""


@dataclass
class ReducedSystem:
    """constant + matrix λ + Σ polynomials + Σ cubatures = 0, for the last λ of each sample.

    There are as many unknowns as equations; earlier λ are known. λ is in units of the
    fluctuation. Terms of degree two and more, and cubatures, see (offset, λ), where `offset`
    multiplies the reference solution.

    Attributes:
        constant: Shape (equations,).
        matrix: Shape (equations, modes).
        reference: The Jacobian in the unknowns at the reference solution, or a mean of Jacobians
            with the same inertia.
        tolerance: Newton's method stops at a correction of this size.
        centre: The reference input. Where Newton's method fails or leaves the reference's branch,
            the root is followed from there by continuation.
    """

    constant: Array
    matrix: Array
    polynomials: list[Polynomial]
    cubatures: list[Cubature]
    reference: Array
    offset: float
    tolerance: float
    centre: Batch | None = None

    @property
    def size(self) -> int:
        """The number of λ that it gives."""
        return len(self.constant)

    @cached_property
    def linear(self) -> bool:
        """Whether one Newton step is exact."""
        return all(p.degree < 2 for p in self.polynomials) and all(c.linear for c in self.cubatures)

    @cached_property
    def uniform(self) -> bool:
        """Whether all samples share one matrix."""
        return all(p.degree == 0 for p in self.polynomials) and not any(
            c.partials for c in self.cubatures
        )

    @cached_property
    def preconditioner(self) -> Array:
        """The inverse of `reference`, transposed to act on rows."""
        return scipy.linalg.pinv(self.reference).T

    def solve(self, batch: Batch, known: Array, start: Array | None = None) -> tuple[Array, Array]:
        """The unknown λ (n, equations), and which samples have a solution (n,).

        Args:
            known: The λ of the earlier modes, (n, modes - equations).
            start: First guesses, where the reference solution is not the best one.
        """
        lam = np.empty((len(known), len(self.constant)))
        solved = np.empty(len(known), dtype=bool)
        with np.errstate(all="ignore"):
            for span in spans(len(known), self._batch_size):
                own = None if start is None else start[span]
                lam[span], solved[span] = self._solve(select(batch, span), known[span], own)
            lost = np.flatnonzero(~solved) if self.centre and not self.linear else np.empty(0, int)
            for span in spans(len(lost), self._batch_size):
                found, good = self._continuation(select(batch, lost[span]))
                lam[lost[span][good]], solved[lost[span][good]] = found[good], True
        return lam, solved

    def _solve(self, batch: Batch, known: Array, start: Array | None) -> tuple[Array, Array]:
        equations = Equations(self, batch, known)
        if self.linear and not self._iterates:
            lam = equations.linear_solution()
            return lam, np.isfinite(lam.sum(axis=1))
        branch = self._branch if self.centre and not self.linear else None
        _, residual, jacobian = self._costs
        return newton.solve(
            equations,
            np.zeros((len(known), self.size)) if start is None else start,
            self.preconditioner,
            self.tolerance,
            jacobian / residual,
            branch,
        )

    def first_step(self, batch: Batch) -> Array:
        """Return the λ of one step from the reference, for a system with no known λ."""
        zero = np.zeros((len(batch[0]), self.size))
        with np.errstate(all="ignore"):
            residual = Equations(self, batch, zero[:, :0]).residual(zero, slice(None))
        return -residual @ self.preconditioner

    def jacobians(self, batch: Batch, lam: Array) -> Array:
        """Return the Jacobians (n, equations, equations), for a system with no known λ."""
        return Equations(self, batch, lam[:, :0]).linearize(lam, slice(None))[1]

    def averaged(self, batch: Batch, lam: Array) -> Array:
        """Return the mean of some Jacobians and `reference`, or that if the branch would change."""
        with np.errstate(all="ignore"):
            mean = (self.jacobians(batch, lam).sum(axis=0) + self.reference) / (1 + len(lam))
        same = np.isfinite(mean).all() and newton.Branch(mean) == self._branch
        return mean if same else self.reference

    @cached_property
    def _branch(self) -> newton.Branch:
        return newton.Branch(self.reference)

    def _continuation(self, batch: Batch) -> tuple[Array, Array]:
        """Follow λ along ξ(s) = centre + s (ξ - centre)."""

        def solve(index: Array, s: Array, start: Array) -> tuple[Array, Array]:
            assert self.centre is not None
            pairs = zip(self.centre, select(batch, index), strict=False)  # extras are not read
            part = [xi - (1 - s[:, None]) * (xi - centre) for centre, xi in pairs]
            return self._solve(part, np.empty((len(s), 0)), start)

        return newton.continuation(solve, len(batch[0]), len(self.constant))

    @cached_property
    def _costs(self) -> tuple[float, float, float]:
        """The nominal seconds for a sample: once, for a residual, and for a factored Jacobian."""
        size = len(self.constant)
        once = 2 * self.matrix.size * FLOP
        residual = size * (4 * size * FLOP + 20 * ENTRY)
        jacobian = size**2 * (size * SMALL_FLOP / 4 + 3 * ENTRY) + 500 * ENTRY
        for term in self.polynomials:
            if term.degree > 1 or (term.degree and len(term.tensor) <= FEW_FEATURES):
                residual, jacobian = residual + term.seconds, jacobian + term.seconds
            else:
                once += term.seconds
                residual += term.degree * size**2 * ENTRY * 0.75
        costs = np.sum([(once, residual, jacobian), *(c.costs for c in self.cubatures)], axis=0)
        return costs[0], costs[1], costs[2]

    @cached_property
    def seconds(self) -> float:
        """The nominal cost of one sample."""
        once, residual, jacobian = self._costs
        if self.uniform and self.linear:
            return once + residual * bool(self.cubatures)
        if self.linear:
            return once + (_FEWEST_STEPS * residual if self._iterates else residual + jacobian)
        return once + _SECANT_STEPS * residual + _JACOBIANS * jacobian

    @cached_property
    def _iterates(self) -> bool:
        """Whether a few products with each sample's matrix may beat its factorisation."""
        _, residual, jacobian = self._costs
        few = any(p.degree and len(p.tensor) <= FEW_FEATURES for p in self.polynomials)
        steps = _FEWEST_STEPS_IF_FEW if few else _FEWEST_STEPS
        return not self.uniform and jacobian > steps * residual

    @cached_property
    def _batch_size(self) -> int:
        widths = [self.matrix.shape[1] if self.uniform else self.matrix.size, 1]
        widths += [c.size * (1 + len(c.partials)) // 2 for c in self.cubatures]
        widths += [p.tensor.size // max(1, self.matrix.size) for p in self.polynomials]
        return int(np.clip(2**21 // max(widths) * (1 if self.linear else 4), 96, 4096))

    def leading(self, size: int) -> ReducedSystem:
        """The system on the first modes alone, for a system with no known λ."""
        first = slice(size)
        return replace(
            self,
            constant=self.constant[first],
            matrix=self.matrix[first, first].copy(),
            polynomials=[p.leading(size) for p in self.polynomials],
            cubatures=[c.leading(size) for c in self.cubatures],
            reference=self.reference[first, first].copy(),
        )

    def rotated(self, change: Array) -> ReducedSystem:
        """The system on the modes `modes @ change`, for a system with no known λ."""
        with_offset = scipy.linalg.block_diag(1.0, change)
        return replace(
            self,
            constant=self.constant @ change,
            matrix=change.T @ self.matrix @ change,
            polynomials=[
                p.rotated(change, change if p.degree < 2 else with_offset) for p in self.polynomials
            ],
            cubatures=[c.rotated(change, with_offset) for c in self.cubatures],
            reference=change.T @ self.reference @ change,
        )


def solve_chain(systems: list[ReducedSystem], batch: Batch) -> tuple[Array, Array]:
    """Solve systems in turn, each given the λ of those before it.

    Returns:
        λ (n, modes), and which samples solve every system (n,).
    """
    lam = np.empty((len(batch[0]), 0))
    solved = np.ones(len(lam), dtype=bool)
    for system in systems:
        new, good = system.solve(batch, lam)
        lam = np.hstack([lam, new]) if lam.size else new
        solved &= good
    return lam, solved
