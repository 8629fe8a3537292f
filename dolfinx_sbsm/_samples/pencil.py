"""A symmetric eigenproblem on a few modes, for many samples at once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._common.arrays import Array, Batch, select, spans
from .rates import CALL, FLOP, SMALL_FLOP
from .surrogate import Surrogate
from .terms import Cubature, Polynomial

_ENTRIES = 2**21
"""The most numbers in the matrices that are held at once."""
_BATCHED = 32
"""Up to this size, all eigenpairs of many matrices cost less than a few of each in turn."""
_STEPS = 12
"""Up to about this many corrections cost less than a dense eigensolve."""
_CLEAR = 0.8
"""A mode outside the core may have this share of the last wanted 1/λ, and be left out safely."""
_LEAST_GAP = 0.3
"""A correction divides by at least this share of 1/λ."""
_SHIFTS = (1.0, 30.0, 1e3, 1e5)
"""Multiples of m to add, in units of the first λ, where a sample's a is not definite."""
_COINCIDENT = 1e-8
"""Eigenvalues this close share an eigenspace, in which rounding picks the vectors."""
_TIE = 1e-3
"""After a crossing, a vector has no part along its reference; this much of the others signs it."""


@dataclass
class ReducedForm:
    """A bilinear form on the modes: `matrix`, plus terms that hold the inputs."""

    matrix: Array
    polynomials: list[Polynomial]
    cubatures: list[Cubature]

    def at(self, batch: Batch) -> Array:
        """Return each sample's matrix (n, modes, modes), in the precision of the terms."""
        parts = [term.partial(term.theta(batch)) for term in self.polynomials]
        for rule in self.cubatures:
            zeros = np.zeros((len(batch[0]), len(self.matrix)))
            jacobian = rule.linearize(rule.inputs(batch), zeros)[1]
            parts.append((jacobian + jacobian.mT) / 2)
        if not parts:
            return np.broadcast_to(self.matrix, (len(batch[0]), *self.matrix.shape))
        for part in [*parts[1:], self.matrix.astype(parts[0].dtype)]:
            parts[0] += part
        return parts[0]

    @property
    def seconds(self) -> float:
        """The nominal cost of one sample."""
        return sum(term.seconds for term in self.polynomials) + sum(
            rule.seconds for rule in self.cubatures
        )


@dataclass
class Pencil:
    """m y = μ (a + shift m) y, with μ = 1/(λ + shift), on modes that solve it at the reference.

    Attributes:
        count: The positive eigenvalues that are wanted.
        lower: The eigenvalues below those, at the reference.
        kernel: How many of the lower ones are zero.
        core: The leading modes, among which the wanted eigenvectors mostly lie.
        tolerance: The relative error of μ at which an iteration stops.
        after: The surrogate of the stages that come first, if a or m holds their unknowns.
        columns: For each such unknown, the coefficients that a and m take as a further input.
    """

    a: ReducedForm
    m: ReducedForm
    shift: float
    count: int
    lower: int
    kernel: int
    core: int
    tolerance: float
    after: Surrogate | None = None
    columns: Sequence[Array] = ()

    @property
    def size(self) -> int:
        """The number of modes."""
        return len(self.a.matrix)

    def seconds(self, batch: Batch) -> float:
        """The nominal cost of one sample like these."""
        size, core = self.size, self.core
        share = np.mean(self._solved(batch)[2])
        dense = 2 * CALL * (1 + size / 8) + 3 * size**3 * SMALL_FLOP
        steps = 3 * (CALL + 60 * core**3 * SMALL_FLOP + 20 * size**2 * core * FLOP)
        forms = self.a.seconds + self.m.seconds + (self.after.seconds if self.after else 0)
        return float(forms + share * dense + steps * self._iterates)

    @property
    def _iterates(self) -> bool:
        return self.size > max(_BATCHED, 2 * self.core)

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        """The wanted λ (n, count), and their m-normalised vectors (n, modes, count); or NaN."""
        values, vectors = self.lowest(batch)
        zeros = np.argsort(np.abs(values), axis=1)[:, : self.kernel]
        np.put_along_axis(values, zeros, 0.0, axis=1)
        values[~(values > 0)] = np.nan
        order = np.argsort(values, axis=1)[:, : self.core - self.lower]
        values = np.take_along_axis(values, order, axis=1)
        vectors = np.nan_to_num(np.take_along_axis(vectors, order[:, None], axis=2))
        own = slice(self.lower, self.core)
        overlaps = vectors[:, own].mT * np.sqrt(np.abs(np.diag(self.m.matrix)[own]))
        return values[:, : self.count], vectors @ orientation(values, overlaps)[:, :, : self.count]

    def lowest(self, batch: Batch) -> tuple[Array, Array]:
        """The first λ (n, core), the lower ones included, and their vectors (n, modes, core)."""
        return self._solved(batch)[:2]

    def _solved(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Return what `lowest` does, and which samples took a dense eigensolve."""
        count, batch = len(batch[0]), with_results(batch, self.after, self.columns)
        mu, vectors = np.empty((count, self.core)), np.empty((count, self.size, self.core))
        dense = np.ones(count, dtype=bool)
        with np.errstate(all="ignore"):
            for span in spans(count, _ENTRIES // self.size**2):
                k, m = (form.at(select(batch, span)) for form in (self.a, self.m))
                k = k + k.dtype.type(self.shift) * m if self.shift else k
                if self._iterates:
                    dense[span] = self._iterate(k, m, mu[span], vectors[span])
                if (left := dense[span]).any():
                    mu[span][left], vectors[span][left] = self._dense(k[left], m[left])
            return 1 / mu - self.shift, vectors / np.sqrt(np.abs(mu))[:, None], dense

    def _dense(self, k: Array, m: Array) -> tuple[Array, Array]:
        mu, vectors = ritz(k, m, self.core)
        unit = 1 / self.m.matrix[self.lower, self.lower]
        for shift in np.multiply(_SHIFTS, unit):
            if len(bad := np.flatnonzero(np.isnan(mu[:, 0]))):
                found, y = ritz(k[bad] + shift * m[bad], m[bad], self.core)
                mu[bad] = found / (1 - shift * found)
                vectors[bad] = y * np.sqrt(np.abs(mu[bad] / found))[:, None]
        return mu, vectors

    def _iterate(self, k: Array, m: Array, out: Array, vectors: Array) -> Array:
        """Rayleigh-Ritz on the core, corrected by the diagonal. Gives which samples it fails."""
        core, wanted = self.core, self.lower + self.count
        kd, md = (np.diagonal(z, 0, 1, 2)[:, core:, None].astype(float) for z in (k, m))
        x: Array = np.broadcast_to(np.eye(self.size, core), (len(k), self.size, core))
        kx, mx = k[:, :, :core].astype(float), m[:, :, :core].astype(float)
        active: Array = np.arange(len(k))
        failed, before = np.ones(len(k), dtype=bool), np.full(len(k), np.inf)
        for _ in range(_STEPS):
            mu, turn = ritz(x.mT @ kx, x.mT @ mx, core)
            x, last = x @ turn, mu[:, wanted - 1 : wanted]
            residual = mx[:, core:] @ turn - (kx[:, core:] @ turn) * mu[:, None]
            scale = np.maximum(mu, _CLEAR * last)[:, None] * kd
            step = residual / np.maximum(scale - md, _LEAST_GAP * scale)
            gain = np.sum(residual * step, axis=1)
            # One that is not wanted need only be known well enough to stay behind the others.
            allowed = np.maximum(self.tolerance * mu, (last - mu) / 8)
            error = np.max(gain / allowed, axis=1)
            sound = (last[:, 0] > 0) & np.all(md < _CLEAR * last[:, None] * kd, axis=(1, 2))
            done, going = sound & (error <= 1), sound & (error > 1) & (error < before)
            out[active[done]], vectors[active[done]] = mu[done] + gain[done], x[done]
            failed[active[done]] = False
            if not going.any():
                break
            if not going.all():
                active = active[going]
                x, k, m, kd, md = (z[going] for z in (x, k, m, kd, md))
            before = error[going]
            x[:, core:] += step[going]
            kx, mx = ((z @ x.astype(z.dtype)).astype(float) for z in (k, m))
        return failed


def with_results(batch: Batch, after: Surrogate | None, columns: Sequence[Array]) -> Batch:
    """Return a batch with some coefficients of earlier stages as further inputs, or NaN."""
    if after is None:
        return batch
    lam, solved = after.solve(batch)
    lam[~solved] = np.nan
    return [*batch, *(lam[:, own] for own in columns)]


def ritz(k: Array, m: Array, most: int) -> tuple[Array, Array]:
    """The largest μ of m y = μ k y, with yᵀ k y = 1: (n, most) and (n, size, most).

    They are NaN where k is not positive definite.
    """
    size = k.shape[1]
    if size <= _BATCHED and np.isfinite(k.sum() + m.sum()):
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(np.linalg.cholesky(k.astype(float)))
            mu, y = np.linalg.eigh(inverse @ m @ inverse.mT)
            return mu[:, ::-1][:, :most], inverse.mT @ y[:, :, ::-1][:, :, :most]
    mu, y = np.full((len(k), most), np.nan), np.full((len(k), size, most), np.nan)
    for n, pair in enumerate(zip(m, k, strict=True)):
        with suppress(np.linalg.LinAlgError, ValueError):
            values, vectors = scipy.linalg.eigh(
                *(z.astype(float) for z in pair), subset_by_index=(size - most, size - 1)
            )
            mu[n], y[n] = values[::-1], vectors[:, ::-1]
    return mu, y


def orientation(values: Array, overlaps: Array) -> Array:
    """Orthogonal matrices that sign eigenvectors like the reference's, and turn coincident ones.

    Args:
        values: Shape (n, p).
        overlaps: [n, i, j] is about the cosine between vector i and the reference's vector j.
    """
    size = values.shape[1]
    overlaps = np.nan_to_num(overlaps)
    ties = _TIE * overlaps @ 0.9 ** np.arange(overlaps.shape[2])
    own = overlaps[:, :, :size]
    turns = np.where(np.diagonal(own, 0, 1, 2) + ties < 0, -1.0, 1.0)[:, :, None] * np.eye(size)
    with np.errstate(invalid="ignore"):
        same = np.abs(values[:, :, None] - values[:, None]) <= _COINCIDENT * values[:, None]
    if len(some := np.flatnonzero(same.sum(axis=(1, 2)) > size)):
        left, _, right = np.linalg.svd(own[some] * same[some] + 1e-9 * turns[some])
        turns[some] = left @ right
    return turns


@dataclass(kw_only=True)
class Eigensurrogate(Surrogate):
    """Gives the coefficients of each eigenfunction in turn, and then the eigenvalues.

    Attributes:
        maps: For each eigenfunction, from the pencil's modes to its own: (modes, its rank).
    """

    pencil: Pencil
    maps: list[Array]

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        values, vectors = self.pencil.solve(batch)
        table = np.hstack([vectors[:, :, k] @ m for k, m in enumerate(self.maps)] + [values])
        solved = np.isfinite(table).all(axis=1)
        table[~solved] = np.nan
        return table, solved
