"""The conditionals and kinks in an expression graph."""

from collections.abc import Sequence

from . import graph
from .graph import Node

JUMPS = tuple(op for op in graph.STEPS if op != "equal")
"""A small error in its operands can change the value of one of these."""
THRESHOLDS = (*graph.STEPS, "minimum", "maximum")
"""Beyond one of these, an expression may be quite unlike what it is in most samples."""
SWITCHES = (*THRESHOLDS, "abs")


def has_threshold(roots: Sequence[Node]) -> bool:
    """Whether a sample may take a branch that none of some other samples took."""
    nodes = graph.ordered(roots)
    return any(node.op in THRESHOLDS and node.kinds - {"data", "time"} for node in nodes)


def margins(roots: Sequence[Node], switches: tuple[str, ...]) -> list[Node]:
    """For each switch that varies with the point and the sample, what changes sign at it."""
    found = [
        node.args[0] - node.args[1] if len(node.args) > 1 else node.args[0]
        for node in graph.ordered(roots)
        if node.op in switches and node.kinds - {"variable"} and node.kinds - {"data", "time"}
    ]
    return list(dict.fromkeys(found))
