"""What `Solution.surrogate` gives. Nothing that it imports may need MPI or DOLFINx."""

import math
import pickle
from collections.abc import Callable, Sequence

import numpy as np
import numpy.typing as npt

from dolfinx_sbsm_surrogate import restore

from .._common.arrays import Array, Batch, spans
from .._common.errors import warn
from .._samples.surrogate import Surrogate
from .columns import column_order, labels_of
from .gradients import Gradient
from .outputs import ArrayOutput
from .smooth import remade, smooth_model

_ENTRIES = 2**21
"""The numbers that a chunk of samples may hold in one array."""


class SurrogateFunction:
    """Outputs as a function of ξ, by the reduced model. It can be pickled, and is not collective.

    Attributes:
        dimension: The number of ξ: those of `problem.inputs`, in order.
        size: The number of values that it gives for each sample.
    """

    def __init__(
        self, surrogate: Surrogate, readings: list[ArrayOutput], names: Sequence[str] = ()
    ) -> None:
        """`names` has the name of each ξ's input, or is empty where the problem is not known."""
        self._surrogate, self._readings, self._names = remade(surrogate), readings, list(names)
        self._model = smooth_model(surrogate)
        ends = np.cumsum([xi.shape[1] for xi in surrogate.reference]).tolist()
        self._columns = list(map(slice, [0, *ends], ends))
        self.dimension, self.size = ends[-1], sum(reading.size for reading in readings)
        self._width = max(self.dimension, self._model.width, *(r.width for r in readings))

    def __call__(self, xi: npt.ArrayLike) -> Array:
        """(n, dimension) -> (n, size), or (dimension,) -> (size,). A table is read by name."""
        return self._map(self._values, self._checked(xi)[0], (self.size,))

    def jacobian(self, xi: npt.ArrayLike) -> Array:
        """The exact derivative of the function: (n, dimension) -> (n, size, dimension)."""
        given, reordered = self._checked(xi)
        if reordered:
            warn(
                "The Jacobian's last axis follows problem.inputs, and the table's columns are in "
                "another order. Put them in the same order."
            )
        return self._map(self._jacobian, given, (self.size, self.dimension))

    def _values(self, batch: Batch, lam: Array) -> Array:
        return np.concatenate([reading.values(batch, lam) for reading in self._readings], axis=1)

    def _jacobian(self, batch: Batch, lam: Array) -> Array:
        direct, by_lam = zip(*(r.gradient(batch, lam) for r in self._readings), strict=True)
        by_input = zip(*(gradient.xi for gradient in direct), strict=True)
        gradient = Gradient(batch, [np.concatenate(parts, axis=1) for parts in by_input])
        self._model.pull(gradient, lam, np.concatenate(by_lam, axis=1))
        partials = np.concatenate(gradient.xi, axis=2)
        partials[~np.isfinite(self._values(batch, lam))] = np.nan  # no value, so no slope
        return partials

    def _map(
        self, work: Callable[[Batch, Array], Array], given: Array, shape: tuple[int, ...]
    ) -> Array:
        rows = given.reshape(-1, self.dimension)
        result = np.empty((len(rows), *shape))
        outside = unsolved = undefined = False
        with np.errstate(all="ignore"):
            for span in spans(len(rows), _ENTRIES // (self._width * self.size ** (len(shape) - 1))):
                batch = [rows[span, columns] for columns in self._columns]
                lam = self._model.coefficients(batch)
                result[span] = work(batch, lam)
                if not math.isfinite(lam.sum() + result[span].sum()):
                    solved = np.isfinite(lam).all(axis=1)
                    result[span][~solved] = np.nan
                    unsolved |= not solved.all()
                    undefined |= not np.isfinite(result[span][solved]).all()
                outside |= self._far_outside(rows[span])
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
        return result.reshape(*given.shape[:-1], *shape)

    def _far_outside(self, rows: Array) -> bool:
        """Samples within the envelope's own ball need no closer look."""
        envelope = self._surrogate.envelope
        z = (rows - envelope.centre) / envelope.spread
        white = z if envelope.decorrelation is None else z @ envelope.decorrelation
        ball, box = envelope.limits
        near = np.vdot(white, white) <= ball**2 and np.abs(z).max() <= box
        return not near and bool(envelope.far_outside([rows]).any())

    def _checked(self, xi: npt.ArrayLike) -> tuple[Array, bool]:
        """ξ in the order of the inputs, and whether a table's columns were in another."""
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

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        arguments = self._surrogate, self._readings, self._names
        return restore, (pickle.dumps((type(self), arguments)),)

    def __repr__(self) -> str:
        return f"<surrogate from {self.dimension} ξ to {self.size} values>"
