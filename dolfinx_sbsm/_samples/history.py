"""History variables at some nodes, worked out from λ by stepping through their updates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch
from .._symbolic import graph, kernel
from .._symbolic.graph import Node, Symbol


@dataclass
class InternalVariables:
    """The updates of all history variables, one for each component.

    Attributes:
        updates: The next value of each "history" symbol.
        shared: The tables that all nodes share: time (steps,), and each process (steps, M).
        steps: How many updates there are.
    """

    updates: dict[Symbol, Node]
    shared: dict[Symbol, Array]
    steps: int

    def states(
        self, tables: Mapping[Symbol, Array], batch: Batch, lam: Array
    ) -> Iterator[dict[Symbol, Array]]:
        """The variables (nodes, n) before the first update, and after each.

        Args:
            tables: For u, (nodes, steps, modes); for a field, (nodes, M); for a datum or a
                variable's starting value, (nodes,).
            lam: Shape (n, modes). It is read at each step, so the caller may change it in between.
        """
        roots = list(self.updates.values())
        fields = {s: tables[s] @ batch[s.number].T for s in graph.symbols_of(roots, "field")}
        state = {s: tables[s][:, None] for s in self.updates}
        shape = (len(next(iter(state.values()))), len(lam))

        def value(s: Symbol) -> Array:
            match s.kind:
                case "u":
                    return tables[s][:, step] @ lam.T
                case "history":
                    return state[s]
                case "field":
                    return fields[s]
                case "data":
                    return tables[s][:, None]
                case "variable":
                    return batch[s.number][:, 0]
                case "process":
                    return batch[s.number] @ self.shared[s][step]
            return self.shared[s][step]

        for step in range(self.steps):  # noqa: B007
            yield state
            values = (np.broadcast_to(f, shape) for f in kernel.evaluate(roots, value))
            state = dict(zip(self.updates, values, strict=True))
        yield state
