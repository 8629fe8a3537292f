"""Whether a Jacobian is symmetric for every state and every sample.

An entry and its mirror image are compared as algebraic expressions, in which each symbol and each
function that is not algebraic (a switch, a maximum, an exponential) is a free variable. So is a sum
without u that stands in a denominator or under a root: 1 / (1 + (k - 10⁹)²) is below rounding at
any trial value of k. If F is linear in u, what remains is a sum of products of powers. Two of those
that agree at random points are the same, whatever values the variables take later.

A sum that holds u is kept, as hyperelastic laws are symmetric only through identities of det F.
Newton's method then judges each solution by F itself.
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Array
from .._symbolic import graph
from .._symbolic.complex_pairs import vanishes
from .._symbolic.graph import Node
from .integrals import Integrand

_DECADES = np.repeat([0.3, 1.0, 4.0, 12.0, 24.0], 24)
"""How widely the variables range at each point, so that no choice of units hides a term."""
_ROUNDING = 1e-12
"""Entries may differ by this share of the terms that they sum, as literals are folded in turn."""


class _Trial(NamedTuple):
    """The value of an expression node at some random points.

    Attributes:
        value: Its values.
        size: That of the terms that make them.
        factor: Its values in a denominator or under a root.
    """

    value: Array
    size: Array
    factor: Array


def is_symmetric(integrand: Integrand, conjugate: bool = True) -> bool:
    """Return True only if the integrand's Jacobian is symmetric. It may miss a subtle identity.

    Args:
        conjugate: Of a complex one, ask whether it is Hermitian, and not equal to its transpose.
    """
    generator = np.random.default_rng(0)

    def free() -> Array:
        modulus, phase = generator.uniform(-1, 1, (2, len(_DECADES)))
        return 10 ** (_DECADES * modulus) * np.exp(1j * np.pi * phase)

    def visit(node: Node, args: list[_Trial]) -> _Trial:
        values, sizes, factors = zip(*args, strict=True) if args else ((), (), ())
        exponent = node.args[1].value if node.op == "power" else None
        if node.op == "add":
            value, size = values[0] + values[1], sizes[0] + sizes[1]
        elif node.op == "where":
            value = values[0] * values[1] + (1 - values[0]) * values[2]
            size = sizes[0] * sizes[1] + (1 + sizes[0]) * sizes[2]
        elif node.op == "multiply":
            return _Trial(values[0] * values[1], sizes[0] * sizes[1], factors[0] * factors[1])
        elif node.op == "divide":
            below = factors[1]
            return _Trial(values[0] / below, sizes[0] / np.abs(below), factors[0] / below)
        elif node.op == "sqrt" or isinstance(exponent, float):
            factor = graph.FUNCTIONS[node.op](*factors)
            whole = exponent is not None and exponent > 0 and exponent.is_integer()
            value = values[0] ** exponent if whole else factor
            return _Trial(value, np.abs(value), factor)
        else:
            value = np.array(node.value, dtype=complex) if node.op == "number" else free()
            return _Trial(value, np.abs(value), value)
        return _Trial(value, size, value if "u" in node.kinds else free())

    partials = integrand.partials
    with np.errstate(all="ignore"):
        entries = dict(zip(partials, graph.fold(list(partials.values()), visit), strict=True))
        for (test, s), (value, size, _) in entries.items():
            mirror = (s._replace(kind="test", number=0), test._replace(kind="u", number=s.number))
            other, other_size, _ = entries.get(mirror, (0.0, 0.0, 0.0))
            gap = np.abs(value - other if conjugate or s.part == test.part else value + other)
            if np.any(gap > _ROUNDING * (size + other_size)) or not np.isfinite(gap).any():
                return False
    return True


def is_holomorphic(integrand: Integrand) -> bool:
    """Return True only if a complex integrand meets the Cauchy-Riemann equations in u."""
    partials = integrand.partials
    for (test, s), node in partials.items():
        other = partials.get((test._replace(part=1 - test.part), s._replace(part=1 - s.part)))
        if other is None or not vanishes(node - other if test.part == s.part else node + other):
            return False
    return True
