"""The outputs of an eigenproblem: its eigenvalues, and formulas of those."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from .._common.arrays import Array, Batch
from .._outputs.composite import Composite
from .._outputs.kinds import Derived, Eigenvalue, Output
from .._outputs.quantities import Quantity
from .._reduction.composite import ReducedComposite
from .._reduction.reader import ReducedOutput
from .._surrogate.outputs import Linear


def bind_eigen(output: Output, V: fem.FunctionSpace, count: int) -> Quantity:
    """Return an output of a problem with `count` eigenvalues, for `of_eigenvalues`. Collective."""
    if isinstance(output, Derived):
        return Composite(output, [bind_eigen(one, V, count) for one in output.outputs], [0.0])
    if not isinstance(output, Eigenvalue):
        raise TypeError(
            "The outputs of an eigenproblem are its eigenvalues: Eigenvalue(k). For the values of "
            "an eigenfunction, use solution.eigenfunction(k).at(point)."
        )
    if output.k >= count:
        raise IndexError(
            f"There is no Eigenvalue({output.k}): they are numbered from 0, and count={count}. "
            "Raise the problem's count."
        )
    return Ordinal(V, output, count)


def of_eigenvalues(quantity: Quantity, table: Array) -> Array:
    """Return an output (n, 1, width) from rows that end with the eigenvalues. Collective."""
    return quantity.read(table.T[None], [], [0])


class Ordinal(Quantity):
    """Eigenvalue k. The state that it is read from ends with the `count` eigenvalues."""

    def __init__(self, V: fem.FunctionSpace, output: Eigenvalue, count: int) -> None:
        self.V, self.k, self.count, self.shape = V, output.k, count, ()
        self.label = output.name or f"eigenvalue {output.k}"

    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        return x[0, self.k - self.count, :, None, None].copy()


def on_eigenvalues(quantity: Quantity, rows: list[int]) -> ReducedOutput:
    """Return an output as a function of coefficients that are the eigenvalues."""
    if isinstance(quantity, Composite):
        return ReducedComposite(quantity, rows, on_eigenvalues)
    return _ReducedOrdinal(quantity, rows)


class _ReducedOrdinal(ReducedOutput):
    quantity: Ordinal

    def __call__(self, batch: Batch, lam: Array) -> Array:
        return of_eigenvalues(self.quantity, lam)

    def arrays(self) -> Linear:
        return Linear.of(np.eye(self.quantity.count)[None, [self.quantity.k]], 0)
