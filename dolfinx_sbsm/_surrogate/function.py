"""What `Solution.surrogate` gives. Nothing that it imports may need MPI or DOLFINx."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_sbsm_surrogate import rebuild

from .._common.arrays import Array, Batch, spans
from .._common.errors import warn
from .._common.real_view import scalars
from .._format.codec import VERSION, decode, encode
from .._samples.marched.outputs import PathProbe
from .._samples.marched.system import MarchedSurrogate
from .._samples.pencil import Eigensurrogate
from .._samples.surrogate import Surrogate
from .columns import column_order, labels_of
from .gradients import Gradient
from .marched import MarchedOutputs
from .outputs import ArrayOutput, Linear
from .schema import RECORDS
from .smooth import smooth_model

_ENTRIES = 2**21
"""The numbers that a chunk of samples may hold in one array."""


class _Outputs:
    """Outputs on modes whose coefficients are the same at every time."""

    def __init__(self, surrogate: Surrogate, outputs: list[ArrayOutput]) -> None:
        self._model, self._outputs = smooth_model(surrogate), outputs
        dimension = sum(xi.shape[1] for xi in surrogate.reference)
        self._width = max(dimension, self._model.width, *(output.width for output in outputs))

    def batch_size(self, derivatives: int) -> int:
        """Return how many samples to take at once, for so many derivatives of each number."""
        return _ENTRIES // (self._width * derivatives)

    def _read(self, batch: Batch, lam: Array) -> Array:
        return np.concatenate([output.values(batch, lam) for output in self._outputs], axis=1)

    def values(self, batch: Batch) -> tuple[Array, Array]:
        """Return the values (n, size), and which samples have a solution."""
        lam = self._model.coefficients(batch)
        return self._read(batch, lam), np.isfinite(lam).all(axis=1)

    def jacobian(self, batch: Batch) -> tuple[Array, Array]:
        """Return the derivatives (n, size, dimension), and which samples have a solution."""
        lam = self._model.coefficients(batch)
        direct, by_lam = zip(*(r.gradient(batch, lam) for r in self._outputs), strict=True)
        by_input = zip(*(gradient.xi for gradient in direct), strict=True)
        gradient = Gradient(batch, [np.concatenate(parts, axis=1) for parts in by_input])
        self._model.pull(gradient, lam, np.concatenate(by_lam, axis=1))
        partials = np.concatenate(gradient.xi, axis=2)
        partials[~np.isfinite(self._read(batch, lam))] = np.nan  # no value, so no derivative
        return partials, np.isfinite(lam).all(axis=1)


class _After:
    """Outputs of an eigenproblem whose forms take the coefficients of earlier stages as inputs."""

    def __init__(self, surrogate: Eigensurrogate, after: Surrogate, outputs: list[Any]) -> None:
        self._columns = surrogate.pencil.columns
        picks = np.eye(len(after.leading) + len(after.scales))[np.concatenate(self._columns)]
        self._first = _model_of(
            after,
            [PathProbe(np.zeros(1, dtype=int), len(picks), 0, picks)]
            if isinstance(after, MarchedSurrogate)
            else [Linear.of(picks[None], 0)],
        )
        alone = replace(surrogate, pencil=replace(surrogate.pencil, after=None))
        self._second = _Outputs(alone, outputs)

    def batch_size(self, derivatives: int) -> int:
        """Return how many samples to take at once, for so many derivatives of each number."""
        more = sum(map(len, self._columns)) if derivatives > 1 else 1
        return min(self._first.batch_size(more), self._second.batch_size(derivatives))

    def _extended(self, batch: Batch) -> Batch:
        lam, solved = self._first.values(batch)
        lam[~solved] = np.nan
        return [*batch, *np.split(lam, np.cumsum([len(c) for c in self._columns])[:-1], axis=1)]

    def values(self, batch: Batch) -> tuple[Array, Array]:
        """Return the values (n, size), and which samples have a solution."""
        return self._second.values(self._extended(batch))

    def jacobian(self, batch: Batch) -> tuple[Array, Array]:
        """Return the derivatives (n, size, dimension), and which samples have a solution."""
        inner = self._first.jacobian(batch)[0]
        outer, solved = self._second.jacobian(self._extended(batch))
        direct, by_lam = np.split(outer, [inner.shape[2]], axis=2)
        return direct + by_lam @ inner, solved


def _model_of(surrogate: Surrogate, outputs: list[Any]) -> "_Outputs | MarchedOutputs | _After":
    if isinstance(surrogate, MarchedSurrogate):
        return MarchedOutputs(surrogate.system, outputs)
    if isinstance(surrogate, Eigensurrogate) and surrogate.pencil.after:
        return _After(surrogate, surrogate.pencil.after, outputs)
    return _Outputs(surrogate, outputs)


class SurrogateFunction:
    """Outputs as a function of ξ, by the reduced model. It can be pickled, and is not collective.

    Attributes:
        dimension: The number of ξ: those of `problem.inputs`, in order.
        size: The number of values that it gives for each sample.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        outputs: list[Any],
        names: Sequence[str] = (),
        parts: Sequence[int] = (),
    ) -> None:
        """`names` are those of each ξ's input, if known, and `parts` is 2 for a complex output."""
        self._parts = list(parts) or [1] * len(outputs)
        self._surrogate, self._outputs, self._names = surrogate, outputs, list(names)
        self._model = _model_of(surrogate, outputs)
        ends = np.cumsum([xi.shape[1] for xi in surrogate.reference]).tolist()
        self._columns = list(map(slice, [0, *ends], ends))
        self._ends = np.cumsum([output.size for output in outputs])
        sizes = (output.size // n for output, n in zip(outputs, self._parts, strict=True))
        self.dimension, self.size = ends[-1], sum(sizes)

    def __call__(self, xi: npt.ArrayLike) -> Array:
        """(n, dimension) -> (n, size), or (dimension,) -> (size,). A table is read by name."""
        return self._map(self._model.values, self._checked(xi)[0], (self._ends[-1],))

    def jacobian(self, xi: npt.ArrayLike) -> Array:
        """The exact derivative of the function: (n, dimension) -> (n, size, dimension)."""
        given, reordered = self._checked(xi)
        if reordered:
            warn(
                "The Jacobian's last axis follows problem.inputs, and the table's columns are in "
                "another order. Put them in the same order."
            )
        return self._map(self._model.jacobian, given, (self._ends[-1], self.dimension))

    def _map(
        self, work: Callable[[Batch], tuple[Array, Array]], given: Array, shape: tuple[int, ...]
    ) -> Array:
        rows = given.reshape(-1, self.dimension)
        result = np.empty((len(rows), *shape))
        outside = unsolved = undefined = False
        with np.errstate(all="ignore"):
            for span in spans(len(rows), self._model.batch_size(shape[0] ** (len(shape) - 1))):
                result[span], solved = work([rows[span, columns] for columns in self._columns])
                if not (solved.all() and math.isfinite(result[span].sum())):
                    result[span][~solved] = np.nan
                    unsolved |= not solved.all()
                    undefined |= not np.isfinite(result[span][solved]).all()
                outside |= bool(self._surrogate.envelope.far_outside([rows[span]]).any())
        # The messages hold no count, so that a loop of calls shows each once.
        if outside:
            warn(
                "Some ξ lie far outside the samples that built the surrogate, where its error is "
                "unknown. Bound them, or solve with wider distributions."
            )
        if unsolved:
            warn("The reduced equations did not converge at some ξ, which give NaN.")
        if undefined:
            warn(
                "An output is NaN or infinite at some ξ. Look in it for a division by zero, or a "
                "root or logarithm of a negative number."
            )
        if 2 in self._parts:
            pieces = zip(np.split(result, self._ends[:-1], axis=1), self._parts, strict=True)
            result = np.concatenate([scalars(x, parts, 1) for x, parts in pieces], axis=1)
        return result.reshape(*given.shape[:-1], *result.shape[1:])

    def _checked(self, xi: npt.ArrayLike) -> tuple[Array, bool]:
        """ξ as an array in the order of the inputs, and whether a table had to be reordered."""
        given = np.asanyarray(xi)
        if given.dtype.kind not in "biuf":
            raise TypeError(
                f"The surrogate takes an array of real ξ, of shape (n, {self.dimension}). From "
                "{input: ξ}, make it with np.hstack([samples[one] for one in problem.inputs])."
            )
        if given.ndim not in (1, 2) or given.shape[-1] != self.dimension:
            raise ValueError(
                f"ξ has shape {given.shape}. It must have shape (n, {self.dimension}): a row for "
                "each sample, with the columns of problem.inputs in order."
            )
        if np.ma.is_masked(given) or not np.isfinite(given).all():
            raise ValueError("ξ holds NaN, infinity or masked values. Drop or fill those rows.")
        given, labels = np.asarray(given, dtype=float), labels_of(xi)
        order = None if labels is None else column_order(labels, self._names)
        if labels is not None and order is None:
            why = (
                f"their labels are not the inputs' names, {', '.join(dict.fromkeys(self._names))}"
                if self._names
                else "this surrogate does not know the inputs' names"
            )
            warn(
                f"The table's columns are read in the order of problem.inputs, since {why}. Check "
                "their order, and pass an array."
            )
        return (given, False) if order is None else (given[..., order], order != sorted(order))

    def __reduce__(self) -> tuple[Callable[..., object], tuple[int, str, list[Array]]]:
        own = self._surrogate, self._outputs, self._names, self._parts
        return rebuild, (VERSION, *encode(own, RECORDS))

    def __repr__(self) -> str:
        return f"<surrogate from {self.dimension} ξ to {self.size} values>"


def unpickled(version: int, text: str, arrays: list[Array]) -> SurrogateFunction:
    """The inverse of `SurrogateFunction.__reduce__`."""
    if version > VERSION:
        raise ValueError(
            f"This pickled surrogate has format version {version}, which is newer than the version "
            f"{VERSION} that this release reads. Upgrade dolfinx_sbsm."
        )
    return SurrogateFunction(*decode(text, arrays.__getitem__, RECORDS))
