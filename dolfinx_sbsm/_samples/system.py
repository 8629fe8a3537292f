"""The algebraic equations that give λ for each sample, and the surrogate made of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from . import newton
from .arrays import Array, Batch, select, spans
from .factors import solve_linear
from .rates import ENTRY, FLOP, SMALL_FLOP
from .terms import Cubature, Polynomial

_NEWTON_STEPS = 3
"""Assumed in the cost of a nonlinear system."""


@dataclass
class System:
    """constant + matrix λ + Σ polynomials + Σ cubatures = 0, for the last λ of each sample.

    There are as many unknowns as equations; earlier λ are known. λ is in units of the
    fluctuation. Terms of degree two and more, and cubatures, see (offset, λ), where `offset`
    multiplies the reference solution.

    Attributes:
        constant: Shape (equations,).
        matrix: Shape (equations, modes).
        reference: The Jacobian in the unknowns at the reference solution.
        tolerance: Newton's method stops at a correction of this size.
        centre: The reference input, from which Newton's method walks where it fails or strays.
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
            c.slopes for c in self.cubatures
        )

    @cached_property
    def preconditioner(self) -> Array:
        """The inverse of `reference`, transposed to act on rows."""
        return scipy.linalg.pinv(self.reference).T

    def solve(self, batch: Batch, known: Array, start: Array | None = None) -> tuple[Array, Array]:
        """The unknown λ (n, equations), and which samples have a solution (n,)."""
        lam = np.empty((len(known), len(self.constant)))
        solved = np.empty(len(known), dtype=bool)
        with np.errstate(all="ignore"):
            for span in spans(len(known), self._batch_size):
                equations = _Equations(self, select(batch, span), known[span])
                if self.linear and not self._iterates:
                    lam[span] = equations.linear_solution()
                    solved[span] = np.isfinite(lam[span].sum(axis=1))
                else:
                    lam[span], solved[span] = self._newton(
                        equations, None if start is None else start[span]
                    )
            lost = np.flatnonzero(~solved) if self.centre and not self.linear else np.empty(0, int)
            for span in spans(len(lost), self._batch_size):
                found, good = self._walk(select(batch, lost[span]))
                lam[lost[span][good]], solved[lost[span][good]] = found[good], True
        return lam, solved

    def _newton(self, equations: _Equations, start: Array | None) -> tuple[Array, Array]:
        branch = self._branch if self.centre and not self.linear else None
        count, preconditioner = len(equations.load), self.preconditioner
        plain = self.centre is None and start is None
        return newton.solve(equations, count, preconditioner, self.tolerance, start, branch, plain)

    @cached_property
    def _branch(self) -> newton.Branch:
        return newton.Branch(self.reference)

    def _walk(self, batch: Batch) -> tuple[Array, Array]:
        """Follow λ along ξ(s) = centre + s (ξ - centre)."""

        def solve(index: Array, s: Array, start: Array) -> tuple[Array, Array]:
            assert self.centre is not None
            pairs = zip(self.centre, select(batch, index), strict=True)
            part = [xi - (1 - s[:, None]) * (xi - centre) for centre, xi in pairs]
            return self._newton(_Equations(self, part, np.empty((len(s), 0))), start)

        return newton.walk(solve, len(batch[0]), len(self.constant))

    @cached_property
    def seconds(self) -> float:
        """The nominal cost of one sample."""
        size, pairs = len(self.constant), self.matrix.size
        once = sum(p.seconds for p in self.polynomials if p.degree < 2) + 2 * pairs * FLOP
        step = sum(p.seconds for p in self.polynomials if p.degree > 1)
        step += sum(rule.seconds for rule in self.cubatures)
        if not self.uniform:
            step += size**2 * (size * SMALL_FLOP + 4 * ENTRY) + 1000 * ENTRY
        return once + step * (1 if self.linear else _NEWTON_STEPS)

    @cached_property
    def _iterates(self) -> bool:
        """Whether a few products with each sample's matrix may beat its factorisation."""
        return len(self.constant) > 20 and not self.uniform and not self.cubatures

    @cached_property
    def _batch_size(self) -> int:
        widths = [self.matrix.shape[1] if self.uniform else self.matrix.size, 1]
        widths += [2 * c.size * (len(c.tables) + len(c.slopes)) for c in self.cubatures]
        widths += [p.tensor.size // max(1, self.matrix.size) for p in self.polynomials]
        return int(np.clip(2**21 // max(widths), 32, 4096))

    def leading(self, size: int) -> System:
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

    def rotated(self, change: Array) -> System:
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


class _Equations:
    """A system at a batch of samples, with all that does not depend on the unknowns done."""

    def __init__(self, system: System, batch: Batch, known: Array) -> None:
        self.system = system
        self.head = np.hstack([np.full((len(known), 1), system.offset), known])
        load = np.tile(system.constant, (len(known), 1))
        matrix, change = system.matrix, None
        self.powers = []
        for term in system.polynomials:
            theta = term.theta(batch)
            if term.degree == 0:
                load += term.partial(theta)
            elif term.degree == 1:
                change = term.partial(theta)
            else:
                self.powers.append((term, theta))
        if known.size:
            load += known @ matrix[:, : known.shape[1]].T
            if change is not None:
                load += (change[:, :, : known.shape[1]] @ known[:, :, None])[:, :, 0]
        self.load, self.matrix = load, matrix[:, known.shape[1] :]
        self.change = None if change is None else change[:, :, known.shape[1] :]
        self.inputs = [rule.inputs(batch) for rule in system.cubatures]

    def linear_solution(self) -> Array:
        zero, every = np.zeros_like(self.load), slice(None)
        if self.system.uniform:
            load = self.residual(zero, every) if self.inputs else self.load
            return -load @ self.system.preconditioner
        load, matrix = (
            self.linearize(zero, every) if self.inputs else (self.load, self._matrices(every))
        )
        return -solve_linear(matrix, load)

    def _matrices(self, index: Array | slice) -> Array:
        return self.matrix if self.change is None else self.matrix + self.change[index]

    def _affine(self, lam: Array, index: Array | slice) -> Array:
        residual = self.load[index] + lam @ self.matrix.T
        if self.change is not None and lam.any():
            residual += (self.change[index] @ lam.astype(self.change.dtype)[:, :, None])[:, :, 0]
        return residual

    def residual(self, lam: Array, index: Array | slice) -> Array:
        """Shape (n, equations), for the samples `index`."""
        residual = self._affine(lam, index)
        whole = np.hstack([self.head[index], lam])
        for term, theta in self.powers:
            residual += term.value(theta[index], whole)
        for rule, inputs in zip(self.system.cubatures, self.inputs, strict=True):
            residual += rule.value({s: v[index] for s, v in inputs.items()}, whole)
        return residual

    def linearize(self, lam: Array, index: Array | slice) -> tuple[Array, Array]:
        """The residual, and its Jacobian (n, equations, equations)."""
        residual, jacobian = self._affine(lam, index), self._matrices(index)
        whole = np.hstack([self.head[index], lam])
        unknown = slice(self.head.shape[1], None)
        for term, theta in self.powers:
            partial = term.partial(theta[index], whole)
            residual += (partial @ whole[:, :, None])[:, :, 0]
            jacobian = jacobian + term.degree * partial[:, :, unknown]
        for rule, inputs in zip(self.system.cubatures, self.inputs, strict=True):
            value, slope = rule.linearize({s: v[index] for s, v in inputs.items()}, whole)
            residual += value
            if rule.slopes:
                jacobian = np.add(jacobian, slope[:, :, unknown], dtype=slope.dtype)
        return residual, jacobian


def solve_chain(systems: list[System], batch: Batch) -> tuple[Array, Array]:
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
