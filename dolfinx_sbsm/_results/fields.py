"""The queries of a solution that give fields and point values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from .._common.checks import whole_number
from .._common.errors import warn
from .._outputs.probe import Probe
from .._outputs.times import is_history, row_at, rows_at
from .._samples.arrays import Array, spans
from .ensemble import Ensemble
from .expansion import Expansion


class FieldQueries:
    """The part of `Solution` that needs the modes and coefficients alone."""

    _expansion: Expansion
    _ensemble: Ensemble

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self._ensemble.rank

    @property
    def num_samples(self) -> int:
        """N."""
        return self._ensemble.count

    @property
    def times(self) -> Array | None:
        """The time points, or None for a stationary problem."""
        levels = self._expansion.levels
        return None if len(levels) == 1 else np.array([t for t in levels if t is not None])

    @property
    def coefficients(self) -> Array:
        """The λ_k(θⁿ): shape (N, rank), read-only, the same on every rank."""
        return self._ensemble.table

    def _row(self, time: Any) -> int:
        return row_at(self._expansion.levels, time)

    def _note_omissions(self) -> None:
        if count := len(self._ensemble.faults.unsolved):
            warn(f"This statistic leaves out {count} unsolved samples of {self.num_samples}.")

    def _moments(self) -> tuple[Array, Array]:
        moments = self._ensemble.moments
        self._note_omissions()
        return moments

    def mode(self, k: int, time: float | None = None) -> fem.Function:
        """d_k, counted from zero. Its mean square over time has unit L2 norm."""
        k = _index("mode", k, self.rank)
        return self._expansion.function(self._expansion.modes[self._row(time), :, k], f"mode_{k}")

    def realization(self, n: int, time: float | None = None) -> fem.Function:
        """Σ λ_k(θⁿ) d_k, for sample n."""
        n = _index("sample", n, self.num_samples)
        lam = self._ensemble.rows(slice(n, n + 1))[0]
        return self._expansion.function(self._expansion.modes[self._row(time)] @ lam, f"sample_{n}")

    def mean(self, time: float | None = None) -> fem.Function:
        """The mean over the samples."""
        return self._expansion.function(
            self._expansion.modes[self._row(time)] @ self._moments()[0], "mean"
        )

    def variance(self, time: float | None = None) -> fem.Function:
        """The variance of each component over the samples, dividing by N."""
        space, modes = self._expansion.nodal(self._row(time))
        values = np.einsum("ik,ik->i", modes @ self._moments()[1], modes)
        return self._expansion.function(np.maximum(values, 0), "variance", space)

    def std(self, time: float | None = None) -> fem.Function:
        """The standard deviation of each component."""
        function = self.variance(time)
        function.name = "std"
        np.sqrt(function.x.array, out=function.x.array)
        return function

    def quantile(self, q: float, time: float | None = None) -> fem.Function:
        """The q-quantile of each component over the samples, as `np.quantile` defines it."""
        if not (np.ndim(q) == 0 and 0 <= q <= 1):
            raise ValueError(f"q must be one number from 0 to 1, such as 0.95, not {q!r}.")
        return self._by_dof(
            "quantile", time, lambda values: np.quantile(values, q, axis=1, overwrite_input=True)
        )

    def exceedance(self, threshold: float, time: float | None = None) -> fem.Function:
        """The share of the samples in which each component is above the threshold."""
        if np.ndim(threshold) or np.isnan(threshold):
            raise ValueError(f"threshold must be one number, not {threshold!r}.")
        return self._by_dof("exceedance", time, lambda values: np.mean(values > threshold, axis=1))

    def _by_dof(self, name: str, time: Any, reduce: Callable[[Array], Array]) -> fem.Function:
        """A statistic of all N values at each dof, a few dofs at a time."""
        space, modes = self._expansion.nodal(self._row(time))
        lam = self.coefficients
        self._note_omissions()
        if len(unsolved := self._ensemble.faults.unsolved):
            lam = np.delete(lam, unsolved, axis=0)
        values = np.empty(len(modes))
        for span in spans(len(modes), 2**22 // len(lam)):
            values[span] = reduce(modes[span] @ lam.T)
        function = self._expansion.function(values, name, space)
        function.x.scatter_forward()
        return function

    def _point_modes(self, point: Any, time: Any) -> Array:
        """The modes at points and times: (rank, [times], [points], [components])."""
        probe = Probe(self._expansion.V, point)
        values = [probe(self._expansion.modes[j]) for j in rows_at(self._expansion.levels, time)]
        return np.stack(values, axis=1) if is_history(time) else values[0]

    def at(self, point: Any, time: Any = None) -> Array:
        """Each sample's value at a point, the same on every rank.

        Args:
            point: Coordinates, or an array of several points, one per row.
            time: One time point (the last when left out), a sequence of them, or "all".

        Returns:
            Shape (N, [times], [points], [components]); each bracket is there only if asked for.
        """
        modes = self._point_modes(point, time)
        return self._ensemble.map(lambda _, lam: np.tensordot(lam, modes, 1), modes.shape[1:])


def _index(what: str, index: Any, count: int) -> int:
    if not -count <= whole_number(f"The {what} index", index, least=-(2**62)) < count:
        raise IndexError(f"There is no {what} {index}: they are numbered from 0 to {count - 1}.")
    return int(index) % count
