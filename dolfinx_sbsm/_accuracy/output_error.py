"""The error of one output against full solutions, declared or not."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._common.parallel import allreduce
from .._common.real_view import variances
from .._common.spaces import cell_dofs, fields_of, local_size
from .._outputs.quantities import Quantity
from .._reduction.outputs import ReducedOutput
from .errors import Error, Weights

FINAL_SHARE = 0.9
"""An output must meet this share of rtol, so that a query which measures it again agrees."""
_MARGIN = 2.5
"""Standard errors between an output's error and its bound; more than for u, as its tail is long."""
_LEAST_SPREAD = 2.8
"""The least std of a scalar's squared error over its mean, as for a product of two normals."""
IN_TIME, _IN_SWEEP, _IN_COMPONENTS = 0.1, 1e-4, 0.01
"""An error is relative to at least this share of the largest std: in time, in a sweep, or among
like components."""
_NUDGE, _JITTER = 1e-8, 1e-10
"""A variation is rounding if these changes of u would cause it: to scale, and dof by dof."""
_SWAMPED = 0.2
"""Values whose std is below this share of their error may be constant, and are solved for again."""
_EXACT_SAMPLES = 4
_CONSTANT = 1e-4
"""An output is constant if exact solves agree to this share of its error."""
_NOISE = 10
"""The error of no sample is expected above this multiple of the largest that was seen."""
_STEADY_FIELD = 0.01
"""The error of a field that does not vary is relative to this share of its size."""
_VARIANCE_WORK = 2**22
"""Points × samples to spend on the surrogate's variance."""


def least_share(swept: bool) -> float:
    """Return the share of the largest std that counts for a row. A resonance dwarfs the rest."""
    return _IN_SWEEP if swept else IN_TIME


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


def pooled(quantity: Quantity, squares: Array) -> Array:
    """Return squares averaged over the numbers that share one error, as a field's. Collective."""
    if quantity.joint:
        return squares.mean(axis=-1, keepdims=True).repeat(squares.shape[-1], axis=-1)
    if quantity.nodes is None:
        parts = quantity.parts
        return squares if parts == 1 else (variances(squares, 2, -1) / 2).repeat(2, axis=-1)
    return allreduce(quantity.nodes.comm, squares @ quantity.volumes)[..., None]


def spread_of(quantity: Quantity, values: Array) -> Array:
    """What a field's errors are relative to, from its values (n, rows, width). Collective."""
    values = _finite(values)
    spread, size = (np.sqrt(pooled(quantity, x)) for x in (values.var(axis=0), values[0] ** 2))
    least = max(
        IN_TIME * spread.max(),
        _STEADY_FIELD * size.max() * (spread.max() < _CONSTANT * size.max()),
    )
    return np.maximum(spread, least or np.inf)


class OutputError:
    """Compares an output's values by the surrogate with those of full solutions. Collective.

    Args:
        reader: The output, on the modes.
        exact: Gives its values (n, rows, width) at the first n solved samples, by solves that are
            exact to rounding; None if there is no problem to solve.
        swept: Whether the rows are the values of a sweep.

    Attributes:
        constant: Which of the output's numbers do not vary.
        noise: How far each of those may seem to, by rounding and by the surrogate's error.
    """

    def __init__(
        self, reader: ReducedOutput, exact: Callable[[int], Array] | None, swept: bool = False
    ) -> None:
        self._least = least_share(swept)
        self.reader, self._quantity, self._exact = reader, reader.quantity, exact
        self.constant = np.zeros(1 if self._quantity.nodes else self._quantity.width, dtype=bool)
        self._agreement: Array | None = None
        self._level = self._snap = self.noise = np.zeros(1)

    def values(self, batch: Batch, lam: Array) -> Array:
        """The surrogate's values: (n, rows, width)."""
        return self._quantity.finished(self.reader(batch, lam))

    def _pooled(self, squares: Array) -> Array:
        return pooled(self._quantity, squares)

    def variance(self, batch: Batch, lam: Array) -> Array:
        """Return the reduced output's variance (rows, width), over as many samples as are cheap."""
        return self.moments(batch, lam)[1]

    def moments(self, batch: Batch, lam: Array) -> tuple[Array, Array]:
        """Return the square of the reduced output's mean, and its variance."""
        count = min(len(lam), max(64, _VARIANCE_WORK // max(1, self.reader.effort)))
        first = _finite(self.values(select(batch, slice(1)), lam[:1]))
        sums = np.zeros((2, *first.shape[1:]))
        for span in spans(count, max(32, 2**22 // max(1, self.reader.work))):
            values = self.values(select(batch, span), lam[span])
            change = np.where(np.isfinite(values), values - first, 0)
            sums = sums + np.array([change.sum(axis=0), (change**2).sum(axis=0)]) / count
        mean, square = sums
        return self._pooled((first[0] + mean) ** 2), self._pooled(np.maximum(square - mean**2, 0))

    def rounding(self, batch: Batch, lam: Array) -> Array:
        """Return the squared change (width,) that rounding in u could cause in the output."""
        quantity, rows = self._quantity, self.reader.rows
        x = self.reader.state(batch, lam)
        noise = np.zeros(x.shape[1])
        for field in fields_of(quantity.V):
            dofs = cell_dofs(field, len(noise) // max(1, local_size(quantity.V)) or 1)
            size = np.abs(x[:, dofs]).max(initial=0)
            noise[dofs] = _JITTER * quantity.V.mesh.comm.allreduce(size, MPI.MAX)
        noise *= np.random.default_rng(0).choice([-1, 1], len(noise))
        before = quantity.read(x, select(batch, slice(1)), rows)
        x *= 1 + _NUDGE
        x += noise[:, None]
        values = np.concatenate([before, quantity.read(x, select(batch, slice(1)), rows)])
        first, second = _finite(quantity.finished(values))
        return self._pooled((second - first) ** 2 + (_JITTER * first) ** 2).max(axis=0)

    def error(
        self, truth: Array, ours: Array, weights: Weights, variance: Array, rounding: Array
    ) -> Error:
        """Return the error, from some samples' full and reduced values (n, rows, width)."""
        same = (truth == ours) | np.isnan(truth) & np.isnan(ours)
        misfit = np.subtract(truth, ours, out=np.zeros_like(truth), where=~same)
        finite = self._pooled(1.0 * ~(np.isfinite(truth) & np.isfinite(ours))).max(axis=(0, 1)) == 0
        squares, (truth, ours) = self._pooled(misfit**2), _finite(np.array([truth, ours]))
        about, own = (
            self._pooled((x - np.tensordot(weights.shares, x, 1)) ** 2) for x in (truth, ours)
        )
        spread = np.sqrt(weights.variance(variance, own, about))
        if len(truth) == 1:  # one sample has no spread
            spread = _STEADY_FIELD * np.sqrt(self._pooled(truth[0] ** 2))
        largest = spread.max(axis=0)
        units = self._quantity.units[: len(largest)] if len(largest) > 1 else np.zeros(1, int)
        like = np.array([largest[units == unit].max() for unit in range(units.max() + 1)])[units]
        scale = np.maximum(
            spread, self._least * np.maximum(largest, _IN_COMPONENTS / IN_TIME * like)
        )

        varied, wrong = (np.max(x, axis=(0, 1)) for x in (about, squares))
        quiet = (varied <= rounding) & (wrong <= rounding)
        doubtful = ~quiet & (varied <= np.maximum(rounding, _SWAMPED**2 * wrong))
        if doubtful.any() and self._agreement is None and self._exact is not None:
            exact = self._exact(_EXACT_SAMPLES)
            self._agreement = self._pooled((exact - exact[0]) ** 2).max(axis=(0, 1))
            self._level = exact[0]
        steady = doubtful & (len(truth) > 1)
        steady &= self._agreement is not None and (
            self._agreement <= np.maximum(rounding, _CONSTANT**2 * wrong)
        )
        self.noise = _NOISE * np.sqrt(np.maximum(wrong, rounding))
        self.constant = finite & (quiet | steady) & (variance.max(axis=0) <= self.noise**2)
        self._snap = self.noise * steady
        scale = np.where(quiet | steady, np.inf, scale)
        if self._quantity.nodes is None:
            error = Error.of(squares, scale, weights, _MARGIN, _LEAST_SPREAD)
        else:
            size = _STEADY_FIELD * np.sqrt(self._pooled(truth[0] ** 2).max())
            error = Error.of(squares, np.where(steady, size, scale), weights, _MARGIN)
        return replace(error, bound=max(error.bound, 1.03 * error.value / FINAL_SHARE))

    def snapped(self, values: Array) -> Array:
        """Return reduced values, with those that are within their noise of a constant set to it."""
        if self._quantity.nodes is not None or not self._snap.any():
            return values
        return np.where(np.abs(values - self._level) < self._snap, self._level, values)
