"""The queries of a solution that give fields and point values."""

import functools
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Concatenate

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .._accuracy.faults import require_room
from .._common.arrays import Array, spans
from .._common.checks import whole_number
from .._common.real_view import real_indices, variances
from .._common.spaces import local_size, shown_parts
from .._outputs.binding import bind, needs_problem
from .._outputs.quantities import not_real
from .._outputs.times import Time, row_at
from . import export
from .data import SolutionData
from .query import Query


def _by_block[**P](
    query: Callable[Concatenate["FieldQueries", P], fem.Function],
) -> Callable[Concatenate["FieldQueries", P], fem.Function | list[fem.Function]]:
    """With a list of blocks for the unknown, give a list of Functions."""

    @functools.wraps(query)
    def each(
        self: "FieldQueries", /, *args: P.args, **kwargs: P.kwargs
    ) -> fem.Function | list[fem.Function]:
        parts = [query(self.sub(i), *args, **kwargs) for i in range(len(self._expansion.blocks))]
        return parts or query(self._part(0) if self._hides else self, *args, **kwargs)

    return each


class FieldQueries:
    """The statistics of u, or of a part of it, from the modes and coefficients. Collective."""

    def __init__(self, data: SolutionData) -> None:
        self._data, self._expansion, self._sample_set = data, data.expansion, data.sample_set

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self._data.in_time.rank

    @property
    def num_samples(self) -> int:
        """The number of samples, N."""
        return self._sample_set.count

    @property
    def times(self) -> Array | None:
        """The time points, or the values of a sweep; None for a stationary problem."""
        levels = self._expansion.levels
        return None if len(levels) == 1 else np.array([t for t in levels if t is not None])

    @property
    def coefficients(self) -> Array:
        """The λ_k(θⁿ): shape (N, rank), read-only, the same on every rank."""
        return self._data.in_time.coefficients

    def sub(self, i: int) -> "FieldQueries":
        """The statistics of block i, of part i of a mixed element, or of component i."""
        V, count = self._expansion.V, len(self._expansion.blocks)
        if self._hides and not count:
            return self._part(0).sub(i)
        if not (count or V.num_sub_spaces):
            raise ValueError("u has no parts: its space is neither mixed nor of vectors.")
        return self._part(checked_index("part", i, count or V.num_sub_spaces))

    @property
    def _hides(self) -> bool:
        """Whether the space has blocks that are not the user's."""
        return shown_parts(self._expansion.V) is not None

    def _part(self, i: int) -> "FieldQueries":
        V, count, model = self._expansion.V, len(self._expansion.blocks), self._data.model
        if model and (count or self._hides):
            space, dofs, _ = model.forms._posed.unknown.blocks[i]
        elif count == 1 and not self._hides:
            space, dofs = V, np.arange(local_size(V))
        else:
            space, dofs = V.sub(i).collapse()
        dofs, outer = real_indices(np.ravel(dofs), self._expansion.parts), self._data.dofs
        part, whole = self._expansion.part(space, dofs), dofs if outer is None else outer[dofs]
        return FieldQueries(replace(self._data, expansion=part, dofs=whole))

    def _row(self, time: Time) -> int:
        return row_at(self._expansion.levels, time)

    def _moments(self, row: int) -> tuple[Array, Array]:
        moments = self._data.in_time.moments(row)
        self._data.note_omissions()
        return moments

    @_by_block
    def mode(self, k: int, time: float | None = None) -> fem.Function:
        """d_k, counted from zero. Its mean square over time has unit L2 norm."""
        k, row = checked_index("mode", k, self.rank), self._row(time)
        weights = self._data.in_time.modes(row, k + 1)[:, k]
        return self._expansion.function(self._expansion.basis(row) @ weights, f"mode_{k}")

    @_by_block
    def realization(self, n: int, time: float | None = None) -> fem.Function:
        """Σ λ_k(θⁿ) d_k, for sample n."""
        n = checked_index("sample", n, self.num_samples)
        lam = self._data.in_time.sample(n, row := self._row(time))
        return self._expansion.function(self._expansion.basis(row) @ lam, f"sample_{n}")

    @_by_block
    def mean(self, time: float | None = None) -> fem.Function:
        """The mean over the samples."""
        row = self._row(time)
        return self._expansion.function(self._expansion.basis(row) @ self._moments(row)[0], "mean")

    @_by_block
    def variance(self, time: float | None = None) -> fem.Function:
        """The variance of each component over the samples, dividing by N: E|u - E u|²."""
        space, values = self._variance(time)
        return self._expansion.function(values, "variance", space)

    @_by_block
    def std(self, time: float | None = None) -> fem.Function:
        """The standard deviation of each component."""
        space, values = self._variance(time)
        return self._expansion.function(np.sqrt(values), "std", space)

    def _variance(self, time: Time) -> tuple[fem.FunctionSpace, Array]:
        space, modes = self._expansion.nodal(row := self._row(time))
        squares = np.einsum("ik,ik->i", modes @ self._moments(row)[1], modes)
        return space, variances(np.maximum(squares, 0), self._expansion.parts)

    @_by_block
    def quantile(self, q: float, time: float | None = None) -> fem.Function:
        """The q-quantile of each component over the samples, as `np.quantile` defines it."""
        q = checked_level(q)
        return self._by_dof(
            "quantile", time, lambda values: np.quantile(values, q, axis=1, overwrite_input=True)
        )

    @_by_block
    def exceedance(self, threshold: float, time: float | None = None) -> fem.Function:
        """The share of the samples in which each component is above the threshold."""
        threshold = one_number("threshold", threshold)
        return self._by_dof("exceedance", time, lambda values: np.mean(values > threshold, axis=1))

    def _by_dof(self, name: str, time: Time, reduce: Callable[[Array], Array]) -> fem.Function:
        """A statistic of all N values at each dof, a few dofs at a time."""
        if self._expansion.parts == 2:
            raise TypeError(f"{not_real(name, 'u')} Pass that to solution.field(...).")
        space, modes = self._expansion.nodal(row := self._row(time))
        lam = self._data.in_time.table(row)
        self._data.note_omissions()
        if len(unsolved := self._sample_set.faults.unsolved):
            require_room(self._sample_set.comm, len(lam), 2 * lam.shape[1])
            lam = np.delete(lam, unsolved, axis=0)
        values = np.empty(len(modes))
        for span in spans(len(modes), 2**22 // len(lam)):
            values[span] = reduce(modes[span] @ lam.T)
        function = self._expansion.function(values, name, space)
        function.x.scatter_forward()
        return function

    def at(self, point: npt.ArrayLike, time: Time = None) -> Array:
        """Each sample's value at a point, the same on every rank.

        Args:
            point: Coordinates, or an array of several points, one per row.
            time: One time point (the last when left out), a sequence of them, or "all".

        Returns:
            Shape (N, [times], [points], [components]); each bracket is there only if asked for.
        """
        if needs_problem(point):
            raise TypeError(
                "at takes coordinates. For a UFL expression, use evaluate(Point(expression, x)) or "
                "field(expression); for an integral, functional."
            )
        quantity = bind(
            point, self._expansion.V, None, self._expansion.levels, self._expansion.parts
        )
        return Query(self._data, quantity, time).answer()

    def export(self, path: str | os.PathLike[str], num_modes: int | None = None) -> None:
        """Write the mean, the std and the modes, at every time point, for ParaView.

        Args:
            path: A name that ends in .pvd or .xdmf.
            num_modes: How many leading modes to write; all when left out.
        """
        count = self.rank if num_modes is None else whole_number("num_modes", num_modes, least=0)
        self._data.require_unmoved()
        self._moments(self._row(None))  # warns of unsolved samples, once
        export.write(path, self._expansion, self._data.in_time, count and min(count, self.rank))


def checked_index(what: str, index: int, count: int) -> int:
    """An index from zero, which may be given from the end."""
    if not -count <= whole_number(f"The {what} index", index, least=-(2**62)) < count:
        raise IndexError(f"There is no {what} {index}: they are numbered from 0 to {count - 1}.")
    return int(index) % count


def checked_level(q: float) -> float:
    """The level of a quantile."""
    if not 0 <= one_number("q", q) <= 1:
        raise ValueError(f"q must be one number from 0 to 1, such as 0.95, not {q!r}.")
    return float(q)


def one_number(name: str, value: float) -> float:
    """Return a threshold or a level as a float. NumPy must not see UFL, whose items never end."""
    if isinstance(value, Expr | ufl.Form):
        raise TypeError(f"{name} must be a number. For a UFL expression, use field(expression).")
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if np.ndim(value) or np.isnan(value):
        raise ValueError(f"{name} must be one number, not {value!r}.")
    return float(value)
