"""An incremental POD of solutions that stream by, with an exact account of what is left out."""

import numpy as np

from .._common.arrays import Array, lincomb, spans
from .._common.resources import require_memory
from .._discrete.space import Space
from .._reduction.output_jacobian import OutputJacobian
from .norm import Norm

_IN_BLOCKS, _RECOMPRESSED, _FINAL = 0.55, 0.7, 0.9
"""The shares of the tolerance left out: as blocks arrive, after a recompression, and at the end."""
STILL = 1e-7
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
        self._limit = 2**60 if max_rank is None else max_rank - 1
        self._origin = first.mean(axis=2, keepdims=True)
        sizes = space.squares(first).mean(axis=1)
        self._floors = STILL**2 * np.where(sizes > 0, sizes, sizes.max() or 1.0)
        variances = np.maximum(space.squares(first - self._origin).mean(axis=1), self._floors)
        self._norm = Norm(space, 1 / variances, None, output_jacobians)
        self._basis, self._sum, self._compact = self._norm.basis(space.zeros(0)), space.zeros(1), 0
        self._blocks: list[Array] = []
        self._count, self._lost = 0, 0.0
        self._squares, self._lost_by_field = np.zeros((2, space.field_count))

    @property
    def _scatter(self) -> Array:
        """Σ ‖u_n - mean‖² in each field. It only grows, so a share of it is safe to leave out."""
        scatter = self._squares - self._space.squares(self._sum)[:, 0] / self._count
        return np.maximum(scatter, self._count * self._floors)

    def _discard(self, share: float) -> float:
        """The energy that may still be left out, within a share of the tolerance."""
        scatter = np.min(self._norm.weights * self._scatter)
        scatter = min(scatter, self._count) if self._norm.output_jacobians else scatter
        return (share * self._tolerance) ** 2 * scatter - self._lost

    def add(self, states: Array, share: float = _IN_BLOCKS) -> None:
        """Take more solutions (rows, dofs, n), leaving out up to a share of the tolerance."""
        space, basis, x = self._space, self._basis, states - self._origin
        self._count += x.shape[2]
        self._sum += x.sum(axis=2, keepdims=True)
        self._squares += space.squares(x).sum(axis=1)
        require_memory(
            space.comm,
            8.0 * basis.size * (3 * space.entries + 2 * self._count),
            f"Keeping {basis.size} modes",
            "Raise rtol, give a max_rank, or use monte_carlo, which keeps outputs alone.",
        )
        x, known = basis.remainder(x)
        new = self._norm.basis(basis.complement(x, discard=self._discard(share), known=known)[0])
        x, more = new.remainder(x)
        basis.vectors = np.concatenate([basis.vectors, new.vectors], axis=2)
        self._blocks.append(np.hstack([known, more]))
        self._lost += float(np.sum(self._norm.sizes(x) ** 2))
        self._lost_by_field += space.squares(x).sum(axis=1)
        if basis.size > 2 * self._compact + _SLACK:
            self._truncate(_RECOMPRESSED, 2 * self._limit + _SLACK)

    def restore(self, modes: Array, coefficients: Array, error: float) -> None:
        """Take solutions that an earlier compression kept with this error, before any others."""
        for span in spans(len(coefficients), max(8, min(256, 2**22 // self._space.entries))):
            self.add(lincomb(modes, coefficients[span].T), _IN_BLOCKS / 10)
        lost = error**2 * self._scatter
        self._lost_by_field += lost
        self._lost += float(np.max(self._norm.weights * lost))

    def _coefficients(self) -> Array:
        size = self._basis.size
        return np.vstack([np.pad(b, ((0, 0), (0, size - b.shape[1]))) for b in self._blocks])

    def _truncate(self, share: float, most: int) -> None:
        modes, lam = self._basis.vectors, self._coefficients()
        energies, axes = self._basis.truncate(lam, self._discard(share), most)
        self._compact = kept = self._basis.size
        self._lost += energies[kept:].sum()
        self._lost_by_field += self._space.squares(lincomb(modes, axes[:, kept:])) @ energies[kept:]
        self._blocks = [lam @ axes[:, :kept]]

    def expansion(self, final: bool = True) -> tuple[Array, Array, float]:
        """Return the modes of unit L2 norm, the origin first, their coefficients, and the error.

        Args:
            final: Whether to use up the tolerance, after which no more solutions can be added.
        """
        if final:
            self._truncate(_FINAL, self._limit)
        modes = np.concatenate([self._origin, self._basis.vectors], axis=2)
        norms = np.sqrt(self._space.squares(modes).sum(axis=0))
        table = np.column_stack([np.ones(self._count), self._coefficients()]) * norms
        error = float(np.sqrt(np.max(self._lost_by_field / self._scatter)))
        return modes / np.where(norms > 0, norms, 1.0), table, error
