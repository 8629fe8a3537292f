"""Tell whether two outputs of a problem are the same, by their structure and their data."""

import hashlib

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .._analysis.checks import terminals
from .._analysis.measures import entities
from .._analysis.scalars import Scalarizer
from .._common.arithmetic import is_complex
from .._common.arrays import Array
from .._common.cells import cell_keys, owned_cells
from .._common.real_view import real_view
from .._common.spaces import cell_dofs
from .._discrete.forms import Forms
from .._inputs.extras import labels_of, with_extras
from .._inputs.sketch import sketch
from .._symbolic import graph
from .composite import Composite
from .nodes import Nodes
from .quantities import Integrals, PointValues, Pointwise, Quantity

_COMMUTATIVE = ("add", "multiply")


def signature(quantity: Quantity) -> str:
    """Return a hash that two outputs of a problem share only if they are the same. Collective.

    It does not depend on the process or the partition, unless the output's own data do. Of a
    Python function it holds only an outline, which two different ones may share.
    """
    if isinstance(quantity, Composite):
        parts = [signature(part) for part in quantity.operands]
        return digest(quantity.shape, quantity.over_time, quantity.outline, parts)
    if isinstance(quantity, Integrals):
        forms = quantity.model.forms
        own: object = [sorted(_integral(i, forms) for i in f.integrals()) for f in quantity.forms]
    elif isinstance(quantity, Pointwise):
        expression = _expression(quantity.expression, quantity.model.forms)
        own = expression, quantity.sign, _nodes(quantity.where)
    else:  # u at points holds no input and no data
        assert isinstance(quantity, PointValues)
        return digest(quantity.shape, quantity.over_time, quantity.probe.x.tolist())
    return digest(quantity.shape, quantity.over_time, quantity.staged, own)


def digest(*parts: object) -> str:
    """Return a hash of some plain values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _nodes(nodes: Nodes) -> object:
    if nodes.space is None:
        return np.asarray(nodes.x).tolist()
    own = nodes.space.ufl_element().discontinuous, nodes.reference.round(12).tolist()
    if nodes.region is None:
        return own
    cells, facets = nodes.region.T
    return own, _unordered(nodes.mesh, np.column_stack([cell_keys(nodes.mesh, cells), facets]))


def _integral(integral: ufl.Integral, forms: Forms) -> str:
    mesh, kind, tag = forms.space.V.mesh, integral.integral_type(), integral.subdomain_id()
    region = 0
    if tag != "everywhere":  # a tag's number says nothing of what it marks
        listed = entities(mesh, kind, integral.subdomain_data(), tag)
        listed = listed.reshape(-1, {"cell": 1, "interior_facet": 4}.get(kind, 2))
        keys = [cell_keys(mesh, cells) for cells in listed.T[::2]]
        region = _unordered(mesh, np.hstack([*keys, listed[:, 1::2]]))
    rule = sorted((key, np.asarray(value).tolist()) for key, value in integral.metadata().items())
    return digest(kind, region, rule, _expression(integral.integrand(), forms))


def _expression(expression: Expr, forms: Forms) -> list[str]:
    """A digest of each component's graph, in which inputs have their numbers."""
    scalarizer = Scalarizer(forms.roles)
    roots = [scalarizer(expression, at) for at in np.ndindex(expression.ufl_shape)]
    data = [_datum(datum, forms) for datum in scalarizer.data]
    held = {s.number for s in graph.symbols_of(roots, *graph.INPUT_KINDS)}
    labelled = enumerate(labels_of(forms.inputs), len(with_extras(forms.inputs)))
    extras = {i: (label, _extra(i, forms)) for i, label in labelled if i in held}

    def visit(node: graph.Node, operands: list[str]) -> str:
        value = node.value
        if node.op == "symbol":
            kind, number, *rest = value if value.part else value[:-1]
            if kind in graph.INPUT_KINDS and number in extras:
                return digest(kind, extras[number], [int(n) for n in rest])
            if kind == "time" and number:  # a series has its number from the order of the queries
                return digest(kind, forms.series[number].tolist())
            value = kind, data[number] if kind == "data" else int(number), [int(n) for n in rest]
        return digest(node.op, value, sorted(operands) if node.op in _COMMUTATIVE else operands)

    return graph.fold(roots, visit)


def _extra(i: int, forms: Forms) -> object:
    """The law and the modes of an input that only outputs hold: no fingerprint covers them."""
    one, modes = forms.inputs[i], forms.tables[i].tolist() if i in forms.tables else None
    if one._kind == "field":
        function = fem.Function(one.function_space)
        function.x.array[:] = one._modes.combine(np.cos(np.arange(one.dimension))[None])[:, 0]
        modes = _datum(function, forms)
    return [x.tolist() for x in sketch([one])], modes


def _datum(datum: Expr, forms: Forms) -> object:
    """A Function of the problem by its number, and any other by its values."""
    if datum.ufl_operands:
        return "grad", _datum(datum.ufl_operands[0], forms)
    if not isinstance(datum, fem.Function):
        return type(datum).__name__
    for number, own in enumerate([*forms.snapshot.copies.values(), *terminals(forms.form)]):
        if own is datum:
            return number
    V, parts = datum.function_space, 1 + is_complex(datum)
    cells = np.arange(owned_cells(V.mesh))
    rows = np.hstack(
        [cell_keys(V.mesh, cells), real_view(datum.x.array, parts)[cell_dofs(V, parts)[cells]]]
    )
    return repr(V.ufl_element()), _unordered(V.mesh, rows)


def _unordered(mesh: Mesh, rows: Array) -> int:
    """A digest of the rows of all ranks, in any order. Collective."""
    hashes = (hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in rows + 0.0)
    return int(mesh.comm.allreduce(sum(map(int.from_bytes, hashes))))
