"""A system at a batch of samples, with all that does not depend on the unknowns done."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._common.arrays import Array, Batch
from .factors import Factors, solve_linear
from .terms import Feature

if TYPE_CHECKING:
    from .system import ReducedSystem

type Index = Array | slice

FEW_FEATURES = 16
"""Up to this many features, a product with the tensor costs less than forming each matrix."""


class Equations:
    """A reduced system at a batch. `index` says which samples the rows of `lam` belong to."""

    def __init__(self, system: ReducedSystem, batch: Batch, known: Array) -> None:
        self._system, first = system, known.shape[1]
        self._head = np.hstack([np.full((len(known), 1), system.offset), known])
        self._load = system.constant + known @ system.matrix[:, :first].T
        self._matrix = system.matrix[:, first:]
        self._change: Array | None = None
        self._powers, self._unformed = [], []
        features: dict[Feature, Array] = {}
        for term in system.polynomials:
            theta = term.theta(batch, features)
            if term.degree == 0:
                self._load += term.partial(theta)
            elif term.degree > 1:
                self._powers.append((term, theta))
            elif first:
                change = term.partial(theta)
                self._load += (change[:, :, :first] @ known[:, :, None])[:, :, 0]
                self._change = change[:, :, first:]
            elif theta.shape[1] <= FEW_FEATURES:
                self._unformed.append((term, theta))
            else:
                self._change = term.matrices(theta)
        self._rules = [(rule, rule.inputs(batch)) for rule in system.cubatures]

    def linear_solution(self) -> Array:
        """Return λ (n, equations), for a system in which one Newton step is exact."""
        zero, every = np.zeros_like(self._load), slice(None)
        if self._system.uniform:
            return -self.residual(zero, every) @ self._system.preconditioner
        load, matrices = self.linearize(zero, every)
        # A second step shows where rounding, or the lack of pivoting, has spoilt the first.
        factors, index = Factors(matrices), np.arange(len(load))
        lam = -factors.solve(load, index)
        step = factors.solve(load + _products(matrices, lam), index)
        poor = ~(np.abs(step).max(axis=1) <= self._system.tolerance)
        lam -= step
        lam[poor] = -solve_linear(matrices[poor].astype(float), load[poor])
        return lam

    def _affine(self, lam: Array, index: Index) -> Array:
        if not lam.any():
            return self._load[index].copy()
        residual = self._load[index] + lam @ self._matrix.T
        if self._change is not None:
            residual += self._changed(self._change, lam, index)
        for term, theta in self._unformed:
            residual += term.product(theta[index], lam)
        return residual

    @staticmethod
    def _changed(change: Array, lam: Array, index: Index) -> Array:
        if isinstance(index, slice) or 3 * len(index) < len(change):
            return _products(change[index], lam)
        whole = np.zeros((len(change), lam.shape[1]))  # idle products cost less than a copy
        whole[index] = lam
        return _products(change, whole)[index]

    def residual(self, lam: Array, index: Index) -> Array:
        """Return the residuals (n, equations)."""
        residual = self._affine(lam, index)
        if self._powers or self._rules:
            whole = np.hstack([self._head[index], lam])
        for term, theta in self._powers:
            residual += term.value(theta[index], whole)
        for rule, inputs in self._rules:
            residual += rule.value({s: v[index] for s, v in inputs.items()}, whole)
        return residual

    def linearize(self, lam: Array, index: Index) -> tuple[Array, Array]:
        """The residual, and its Jacobian (n, equations, equations), in the terms' precision."""
        residual, first = self._affine(lam, index), self._head.shape[1]
        whole = np.hstack([self._head[index], lam])
        parts = [term.matrices(theta[index]) for term, theta in self._unformed]
        for term, theta in self._powers:
            partial = term.partial(theta[index], whole)
            residual += _products(partial, whole)
            parts.append(term.degree * partial[:, :, first:])
        for rule, inputs in self._rules:
            value, derivative = rule.linearize(
                {s: v[index] for s, v in inputs.items()}, whole, first
            )
            residual += value
            parts += [derivative] if rule.partials else []
        if self._change is not None:
            parts.append(self._change[index].copy())
        if not parts:
            return residual, np.broadcast_to(self._matrix, (len(lam), *self._matrix.shape))
        for part in [*parts[1:], self._matrix.astype(parts[0].dtype)]:
            parts[0] += part
        return residual, parts[0]


def _products(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors.astype(matrices.dtype)[:, :, None])[:, :, 0]
