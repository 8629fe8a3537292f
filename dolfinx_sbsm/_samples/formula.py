"""How the values of several outputs make those of a derived one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol


def part(number: int) -> Symbol:
    """Return the symbol that stands for one of the outputs in a formula's graph."""
    return Symbol("part", number)


@dataclass(eq=False)
class Formula:
    """A function of some outputs' tables (n, rows or 1, width), sample by sample.

    Attributes:
        function: A graph that acts on each number, or a callable of the tables. Only a graph can
            be stored, and it also takes complex steps. A tuple of graphs is for complex scalars:
            it gives the real part and any imaginary part, from a symbol for each part.
        weights: If given, the result is summed over the rows with these.
    """

    function: Node | tuple[Node, ...] | Callable[[Sequence[Array]], Array]
    weights: Array | None = None

    def __call__(self, tables: Sequence[Array]) -> Array:
        """Return the derived table (n, rows or 1, width)."""
        if isinstance(self.function, tuple):
            found = graph.evaluate(self.function, lambda s: tables[s.number][..., s.part])
            with np.errstate(all="ignore"):
                return np.stack([x + 0 * sum(t[..., 0] for t in tables) for x in found], axis=2)
        if not isinstance(self.function, Node):
            return self.function(tables)
        (values,) = graph.evaluate([self.function], lambda s: tables[s.number])
        with np.errstate(all="ignore"):
            if len(self.function.symbols) < len(tables):  # 0 * a has the shape of a, and its NaN
                values = values + 0 * sum(tables)
            return values if self.weights is None else (self.weights @ values)[:, None]
