"""Modes for solutions that stream by, with an exact account of what is left out."""

import numpy as np

from .._common.arrays import Array
from .._common.resources import require_memory
from .._common.arrays import lincomb
from .._discrete.space import Space
from .._reduction.output_jacobian import OutputJacobian
from .basis import tails
from .norm import Norm

_SHARES = (0.55, 0.7, 0.9)
"""Of the tolerance: left out of each block, after a recompression, and at the end."""
_STILL = 1e-7
"""A field whose fluctuation is below this share of its size does not vary."""
_SLACK = 64
"""The modes are recompressed when there are this many more than twice those of the last time."""


class Compression:
    """u_n ≈ origin + Σ_k λ_nk d_k, within a tolerance of each field's fluctuation. Collective.

    Args:
        first: Some of the solutions, which set the origin and the norm.
        max_rank: The most modes, the origin included.
    """

    def __init__(
        self,
        space: Space,
        first: Array,
        output_jacobians: list[tuple[OutputJacobian, Array]],
        tolerance: float,
        max_rank: int | None,
    ) -> None:
        self._space, self._tolerance = space, tolerance
        self._limit = 2**62 if max_rank is None else max_rank - 1
        self._origin = first.mean(axis=2, keepdims=True)
        sizes = space.squares(first).mean(axis=1)
        self._floors = _STILL**2 * np.where(sizes > 0, sizes, sizes.max() or 1.0)
        variances = np.maximum(space.squares(first - self._origin).mean(axis=1), self._floors)
        self._norm = Norm(space, 1 / variances, None, output_jacobians)
        self._modes, self._sum, self._compact = space.zeros(0), space.zeros(1), 0
        self._blocks: list[Array] = []
        self._count, self._lost = 0, 0.0
        self._squares, self._lost_by_field = np.zeros((2, space.field_count))

    @property
    def _scatter(self) -> Array:
        """Σ ‖u_n - mean‖² in each field. It only grows, so a share of it is safe to leave out."""
        scatter = self._squares - self._space.squares(self._sum)[:, 0] / self._count
        return np.maximum(scatter, self._count * self._floors)

    def _needed(self, energies: Array, share: float) -> int:
        """How many leading directions keep what is lost within a share of the tolerance."""
        scatter = np.min(self._norm.weights * self._scatter)
        scatter = min(scatter, self._count) if self._norm.output_jacobians else scatter
        return int(
            np.count_nonzero(
                tails(energies) > (share * self._tolerance) ** 2 * scatter - self._lost
            )
        )

    def add(self, states: Array) -> None:
        """Take more solutions (rows, dofs, n)."""
        space, norm, x = self._space, self._norm, states - self._origin
        self._count += x.shape[2]
        self._sum += x.sum(axis=2, keepdims=True)
        self._squares += space.squares(x).sum(axis=1)
        lam = norm.inner(self._modes, x)
        x -= lincomb(self._modes, lam)
        energies = space.comm.bcast(np.linalg.eigvalsh(norm.inner(x, x)))[::-1].clip(0)
        if count := self._needed(energies, _SHARES[0]):
            size = self._modes.shape[2] + count
            require_memory(
                space.comm,
                8.0 * size * (3 * space.entries + 2 * self._count),
                f"Keeping {size} modes",
                "Raise rtol, give a max_rank, or use monte_carlo, which keeps outputs alone.",
            )
            new = norm.complement(self._modes, x, 0.0, count)[0]
            more = norm.inner(new, x)
            x -= lincomb(new, more)
            self._modes, lam = np.concatenate([self._modes, new], axis=2), np.vstack([lam, more])
        self._blocks.append(lam.T)
        self._lost += float(np.sum(norm.sizes(x) ** 2))
        self._lost_by_field += space.squares(x).sum(axis=1)
        if self._modes.shape[2] > 2 * self._compact + _SLACK:
            self._truncate(_SHARES[1], 2 * self._limit + _SLACK)

    def _truncate(self, share: float, most: int) -> None:
        """Rotate to the principal axes of λ, and drop the last."""
        size = self._modes.shape[2]
        gram = np.zeros((size, size))
        for block in self._blocks:
            gram[: block.shape[1], : block.shape[1]] += block.T @ block
        energies, axes = self._space.comm.bcast(np.linalg.eigh(gram))
        energies, axes = energies[::-1].clip(0), axes[:, ::-1]
        self._compact = kept = min(self._needed(energies, share), most)
        modes = lincomb(self._modes, axes)
        self._lost += energies[kept:].sum()
        self._lost_by_field += self._space.squares(modes[:, :, kept:]) @ energies[kept:]
        self._modes = modes[:, :, :kept].copy()
        self._blocks = [block @ axes[: block.shape[1], :kept] for block in self._blocks]

    def finish(self) -> tuple[Array, Array, float]:
        """The modes of unit L2 norm, the origin first, their coefficients, and the error."""
        self._truncate(_SHARES[2], self._limit)
        modes = np.concatenate([self._origin, self._modes], axis=2)
        norms = np.sqrt(self._space.squares(modes).sum(axis=0))
        table = np.column_stack([np.ones(self._count), np.vstack(self._blocks)]) * norms
        error = float(np.sqrt(np.max(self._lost_by_field / self._scatter)))
        return modes / np.where(norms > 0, norms, 1.0), table, error
