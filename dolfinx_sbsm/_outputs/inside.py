"""Read an expression just inside the cell, at nodes where only its limit from there has meaning.

F is integrated inside the cells, so it sees neither which material a conditional gives to the
interface itself, nor the 0 / 0 of a hoop strain on the axis. Nodes lie on both.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr

from .._analysis.checks import terminals
from .._analysis.scalars import Scalarizer
from .._common.arithmetic import constant
from .._common.arrays import Array
from .._common.cells import cell_nodes
from .._common.errors import warn
from .._common.parallel import allreduce, any_rank, collective_errors
from .._discrete.forms import Forms
from .._symbolic import graph
from .._symbolic.graph import Node
from .nodes import Nodes, is_continuous, rule_of

_STEP = 1e-4
"""A node moves this share of the way to its cell's centre. FFCx would round much less away."""
_COMPARISONS = ("less", "less_equal", "equal")
_SETTLED = 0.05
"""Near a limit, a tenfold step changes a value by under this share of its change over the cell."""


def from_inside(nodes: Nodes, expression: Expr, forms: Forms, peak: str | None) -> Nodes:
    """The nodes, with those on an interface or a removable singularity moved inward. Collective.

    Args:
        nodes: Where the expression is asked for.
        expression: Lowered, and in the placeholders.
        forms: The problem.
        peak: The output's label, if it is an extremum over the nodes.
    """
    if rule_of(expression):  # quadrature points are inside already
        return nodes
    scalarizer = Scalarizer(forms.roles)
    with collective_errors(nodes.comm):
        roots = _graphs(scalarizer, expression)
    moved = np.zeros(len(nodes.kept), dtype=bool)
    if any(node.op == "where" for node in graph.ordered(roots)):
        moved |= _on_interfaces(nodes, expression, forms, peak)
    if _poles(roots, scalarizer.data):
        moved |= _removable(nodes, expression, forms)
    return nodes.stepped([0, _STEP], moved) if any_rank(nodes.comm, moved.any()) else nodes


def _graphs(scalarizer: Scalarizer, expression: Expr) -> list[Node]:
    return [scalarizer(expression, at) for at in np.ndindex(expression.ufl_shape)]


def _at_steps(nodes: Nodes, roots: list[Node], data: list[Expr], steps: list[float]) -> Array:
    """Return the roots' values as the nodes step into their cells: (steps, nodes, roots)."""
    values = nodes.stepped(steps).graph_evaluator(roots, data)()
    return values.reshape(len(nodes.kept), len(steps), len(roots)).transpose(1, 0, 2)


def _holds(node: Node, data: Sequence[Expr], wanted: Callable[[Expr], bool]) -> bool:
    return any(wanted(data[s.number]) for s in graph.symbols_of([node], "data"))


def _conditions(roots: list[Node], data: Sequence[Expr]) -> list[Node]:
    """The conditions that depend on the position alone."""
    found, pending = [], [node.args[0] for node in graph.ordered(roots) if node.op == "where"]
    while pending:
        condition = pending.pop()
        if condition.kinds <= {"data"}:
            found.append(condition)
        elif condition.op not in _COMPARISONS:
            pending += condition.args
    varying = (c for c in found if _holds(c, data, lambda e: not is_cellwise_constant(e)))
    return list(dict.fromkeys(varying))


def _on_interfaces(nodes: Nodes, expression: Expr, forms: Forms, peak: str | None) -> Array:
    """Which nodes lie where a condition changes from one region to another."""
    # On a deformed domain the position holds inputs, and an interface may stay put all the same.
    inputs = [t for t, (kind, _) in forms.roles.items() if kind in graph.INPUT_KINDS]
    mapping = _generic(inputs, forms) if forms.deformation else {}
    scalarizer = Scalarizer(forms.roles)
    roots = _graphs(scalarizer, ufl.replace(expression, mapping))
    data, symbols = scalarizer.data, graph.symbols_of(roots)
    conditions = _conditions(roots, data)
    if not conditions or not _is_read_by_cell(nodes, symbols, data, forms):
        return np.zeros(len(nodes.kept), dtype=bool)
    centres = Nodes.at_centres(nodes.mesh).graph_evaluator(conditions, data)() != 0
    seen = allreduce(nodes.comm, np.array([centres.sum(axis=0), (~centres).sum(axis=0)]))
    outer, own, inner, centre = _at_steps(nodes, conditions, data, [-_STEP, 0, _STEP, 1]) != 0
    changes, regional = (outer != inner) | (own != inner), seen.all(axis=0)
    integrands = [ufl.replace(i.integrand(), mapping) for i in forms.form.integrals_by_type("cell")]
    in_form = _conditions(list(map(scalarizer, integrands)), data)
    materials = np.array([condition in in_form for condition in conditions])
    # An output's own condition that holds on a line alone is meant for the nodes on that line.
    moved = (changes & regional).any(axis=1) & ~(changes & ~regional & ~materials).any(axis=1)
    if peak and any(s.kind == "u" and s.gradients for s in symbols):
        cut = (np.where(moved[:, None], inner, own) != centre) & regional & materials
        if any_rank(nodes.comm, cut.any()):
            warn(
                f"The {peak} holds a conditional of F that switches inside some cells. There it "
                "pairs one side's value with a gradient of u that belongs to both, which can give "
                "a false extremum. Fit the mesh to the interface, or put the coefficient in a DG 0 "
                "Function."
            )
    return moved


def _is_read_by_cell(
    nodes: Nodes, symbols: list[graph.Symbol], data: Sequence[Expr], forms: Forms
) -> bool:
    """Whether the value belongs to one cell. If not, a condition has its own value at the node."""
    if nodes.space is not None and nodes.space.ufl_element().discontinuous:
        return True
    by_role = {role: terminal for terminal, role in forms.roles.items()}
    held = (data[s.number] if s.kind == "data" else by_role[s.kind, s.number] for s in symbols)
    return any(s.gradients for s in symbols) or not all(map(is_continuous, held))


def _poles(roots: list[Node], data: Sequence[Expr]) -> list[Node]:
    """The denominators and the arguments of logarithms that hold the position."""
    found = []
    for node in graph.ordered(roots):
        inverse = node.op == "power" and node.args[1].op == "number" and node.args[1].value < 0
        if inverse or node.op in ("divide", "log"):
            found.append(node.args[node.op == "divide"])
    return [n for n in found if _holds(n, data, lambda e: isinstance(e, ufl.SpatialCoordinate))]


def _removable(nodes: Nodes, expression: Expr, forms: Forms) -> Array:
    """Which nodes lie on a pole, if the expression has a finite limit at all of those.

    That depends on the Dirichlet conditions: u / r has one where u is held at zero. Where there is
    none, the nodes stay, and queries report their values as not finite.
    """
    scalarizer, held = Scalarizer({}), [t for t in terminals(expression) if t in forms.roles]
    roots = _graphs(scalarizer, ufl.replace(expression, _generic(held, forms)))
    poles = _poles(roots, scalarizer.data)
    values = _at_steps(nodes, roots + poles, scalarizer.data, [0, _STEP, 10 * _STEP, 1])
    values, (at_node, beside, _, _) = np.split(values, [len(roots)], axis=2)
    vanish = np.abs(at_node) < _STEP * np.abs(beside)
    # On an axis at r = 1e-17 the value is finite, and wrong. One at r = 0 has a guard of its own.
    lost = ~np.isfinite(values[0]).all(axis=1, keepdims=True) | (at_node != 0)
    moved = (vanish & lost).any(axis=1)
    _, near, farther, centre = values[:, moved]
    if any_rank(nodes.comm, not np.isfinite([near, farther, centre]).all()):
        return np.zeros_like(moved)
    sizes = np.abs([near - farther, near - centre, near]).max(axis=1, initial=0)
    change, whole, size = allreduce(nodes.comm, sizes, MPI.MAX)
    return moved & np.all(change <= _SETTLED * whole + _STEP * size)


def _generic(placeholders: Sequence[Expr], forms: Forms) -> dict[Expr, Expr]:
    """Arbitrary values for some placeholders: small gradients, and zero where u is held at zero."""
    space, generator = forms.space, np.random.default_rng(0)
    widths = np.ptp(cell_nodes(space.V.mesh), axis=1).max(axis=1)
    size = 1e-3 * space.comm.allreduce(widths.min(initial=np.inf), MPI.MIN)
    given = np.ones(space.size)
    for condition in forms.conditions:
        if condition.random or condition.timed:
            given[condition.dofs] = 1
        else:
            condition.set(given)
    free = space.halo.gather(1.0 * (given == 0)) == 0
    mapping = {}
    for terminal in placeholders:
        if isinstance(terminal, fem.Constant):
            mapping[terminal] = constant(space.V.mesh, generator.uniform(0.3, 0.4))
            continue
        mapping[terminal] = function = fem.Function(terminal.function_space)
        function.x.array[:] = size * np.random.default_rng(1).uniform(1, 2, len(function.x.array))
        if forms.roles[terminal][0] == "u":
            function.x.array[:] *= free.reshape(-1, space.parts).any(axis=1)
    return mapping
