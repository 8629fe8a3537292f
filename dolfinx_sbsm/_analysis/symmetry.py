"""Whether a Jacobian is symmetric for every state and every sample.

An entry and its mirror image are compared as algebraic expressions, in which each symbol and each
function that is not algebraic (a switch, a maximum, an exponential) is a free variable. Two such
expressions that agree at random points are the same, whatever values the variables take later.
"""

import numpy as np

from .._samples import graph
from .._samples.arrays import Array
from .._samples.graph import Node
from .integrals import Integrand

_DECADES = np.repeat([0.3, 1.0, 4.0, 12.0, 24.0], 24)
"""How widely the variables range at each point, so that no choice of units hides a term."""
_ROUNDING = 1e-12
"""Entries may differ by this share of the terms that they sum, as literals are folded in turn."""


def is_symmetric(integrand: Integrand) -> bool:
    """True only if the integrand's Jacobian is symmetric. It may miss a subtle identity."""
    generator = np.random.default_rng(0)

    def visit(node: Node, args: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """A node's values, and the size of the terms that make them."""
        if node.op == "number":
            return np.complex128(node.value), np.abs(node.value)  # type: ignore[return-value]
        values, sizes = zip(*args, strict=True) if args else ((), ())
        if node.op in ("add", "multiply"):
            return graph.FUNCTIONS[node.op](*values), graph.FUNCTIONS[node.op](*sizes)
        if node.op == "divide":
            return values[0] / values[1], sizes[0] / np.abs(values[1])
        if node.op == "where":
            either = values[0] * values[1] + (1 - values[0]) * values[2]
            return either, sizes[0] * sizes[1] + (1 + sizes[0]) * sizes[2]
        if node.op == "sqrt" or (node.op == "power" and node.args[1].op == "number"):
            value = graph.FUNCTIONS[node.op](*values)
        else:
            modulus, phase = generator.uniform(-1, 1, (2, len(_DECADES)))
            value = 10 ** (_DECADES * modulus) * np.exp(1j * np.pi * phase)
        return value, np.abs(value)

    slopes = integrand.slopes
    with np.errstate(all="ignore"):
        entries = dict(zip(slopes, graph.fold(list(slopes.values()), visit), strict=True))
        for (test, s), (value, size) in entries.items():
            mirror = (s._replace(kind="test", number=0), test._replace(kind="u", number=s.number))
            other, other_size = entries.get(mirror, (0.0, 0.0))
            gap = np.abs(value - other)
            if np.any(gap > _ROUNDING * (size + other_size)) or not np.isfinite(gap).any():
                return False
    return True
