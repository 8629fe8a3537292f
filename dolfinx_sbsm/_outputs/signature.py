"""Tell whether two outputs of a problem are the same, by their structure and their data."""

import hashlib
from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .._analysis.checks import terminals
from .._analysis.measures import entities
from .._analysis.scalars import Scalarizer
from .._common.arrays import Array
from .._common.cells import cell_keys, owned_cells
from .._common.spaces import cell_dofs
from .._discrete.forms import Forms
from .._symbolic import graph
from .nodes import Nodes
from .quantities import Integrals, PointValues, Pointwise, Quantity, UflQuantity

_COMMUTATIVE = ("add", "multiply")


def signature(quantity: Quantity) -> str:
    """Return a hash that two outputs of a problem share only if they are the same. Collective.

    It does not depend on the process or the partition, unless the output's own data do.
    """
    if isinstance(quantity, Integrals):
        forms = quantity.model.forms
        own: object = [sorted(_integral(i, forms) for i in f.integrals()) for f in quantity.forms]
    elif isinstance(quantity, Pointwise):
        expression = _expression(quantity.expression, quantity.model.forms)
        own = expression, quantity.sign, _nodes(quantity.where)
    else:  # u at points holds no input and no data
        return released_signature(quantity)
    return _digest(quantity.shape, quantity.over_time, quantity.staged, own)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _nodes(nodes: Nodes) -> object:
    if nodes.space is None:
        return np.asarray(nodes.x).tolist()
    return nodes.space.ufl_element().discontinuous, nodes.reference.round(12).tolist()


def _integral(integral: ufl.Integral, forms: Forms) -> str:
    mesh, kind, tag = forms.space.V.mesh, integral.integral_type(), integral.subdomain_id()
    region = 0
    if tag != "everywhere":  # a tag's number says nothing of what it marks
        listed = entities(mesh, kind, integral.subdomain_data(), tag)
        listed = listed.reshape(-1, {"cell": 1, "interior_facet": 4}.get(kind, 2))
        keys = [cell_keys(mesh, cells) for cells in listed.T[::2]]
        region = _unordered(mesh, np.hstack([*keys, listed[:, 1::2]]))
    rule = sorted((key, np.asarray(value).tolist()) for key, value in integral.metadata().items())
    return _digest(kind, region, rule, _expression(integral.integrand(), forms))


def _expression(expression: Expr, forms: Forms) -> list[str]:
    """A digest of each component's graph, in which inputs have their numbers."""
    scalarizer = Scalarizer(forms.roles)
    roots = [scalarizer(expression, at) for at in np.ndindex(expression.ufl_shape)]
    data = [_datum(datum, forms) for datum in scalarizer.data]

    def visit(node: graph.Node, operands: list[str]) -> str:
        value = node.value
        if node.op == "symbol":
            kind, number, *rest = value
            value = kind, data[number] if kind == "data" else int(number), [int(n) for n in rest]
        return _digest(node.op, value, sorted(operands) if node.op in _COMMUTATIVE else operands)

    return graph.fold(roots, visit)


def _datum(datum: Expr, forms: Forms) -> object:
    """A Function of the problem by its number, and any other by its values."""
    if datum.ufl_operands:
        return "grad", _datum(datum.ufl_operands[0], forms)
    if not isinstance(datum, fem.Function):
        return type(datum).__name__
    for number, own in enumerate([*forms.snapshot.copies.values(), *terminals(forms.form)]):
        if own is datum:
            return number
    V = datum.function_space
    cells = np.arange(owned_cells(V.mesh))
    rows = np.hstack([cell_keys(V.mesh, cells), datum.x.array[cell_dofs(V)[cells]]])
    return repr(V.ufl_element()), _unordered(V.mesh, rows)


def _unordered(mesh: Mesh, rows: Array) -> int:
    """A digest of the rows of all ranks, in any order. Collective."""
    digests = (hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in rows + 0.0)
    return int(mesh.comm.allreduce(sum(map(int.from_bytes, digests))))


def released_signature(quantity: Quantity) -> str:
    """Return the signature of formats 2 and 3, which ignores inputs, Functions and regions."""
    expressions: Iterable[Expr] = []
    roles: Iterable[Expr] = []
    place: object = None
    if isinstance(quantity, UflQuantity):
        expressions, roles = quantity.expressions(), quantity.model.forms.roles
    if isinstance(quantity, PointValues):
        place = quantity.probe.x.tolist()
    elif isinstance(quantity, Pointwise):
        place = quantity.sign, None if quantity.where.x is None else quantity.where.x.tolist()
    elif isinstance(quantity, Integrals):
        integrals = [i for form in quantity.forms for i in form.integrals()]
        place = sorted({str((i.integral_type(), i.subdomain_id())) for i in integrals})
    nodes = [node for e in expressions for node in unique_pre_traversal(e)]
    numbers = [float(node) for node in nodes if isinstance(node, ufl.classes.RealValue)]
    constants = [node for node in nodes if isinstance(node, fem.Constant) and node not in roles]
    numbers += [float(x) for constant in constants for x in np.ravel(constant.value)]
    indices = [i for node in nodes if isinstance(node, ufl.classes.MultiIndex) for i in node]
    numbers += [float(int(i)) for i in indices if isinstance(i, ufl.classes.FixedIndex)]
    kinds = {type(node).__name__ for node in nodes if not node._ufl_is_terminal_}
    parts = quantity.shape, quantity.over_time, place, sorted(kinds), sorted(set(numbers))
    # The class names are those of the release that wrote the files.
    name = "Unknown" if isinstance(quantity, PointValues) else type(quantity).__name__
    return _digest(name, *parts)
