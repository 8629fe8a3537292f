"""Hashes of a problem's structure and data that are equal in every process that holds it."""

import hashlib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._common.arrays import spans
from .._common.outline import outline
from .._inputs.inputs import RandomField, RandomInput
from .._inputs.series import Series
from .._inputs.sketch import sketch
from .._samples.laws import Law
from .._samples.sources import BLOCK, Drawn, Source
from .._symbolic import graph
from .forms import Forms

_COMMUTING = (classes.Sum, classes.Product, classes.Inner)
"""UFL orders their operands by serial numbers, which depend on what else a process has made."""


def _hash(parts: Iterable[Any]) -> bytes:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return total.digest()


class Digest:
    """Hashes values by their content, and the UFL in them by its role in one problem.

    Names, serial numbers and what an input was last assigned do not count.
    """

    def __init__(self, forms: Forms) -> None:
        self._posed = posed = forms._posed
        self._snapshot = forms.snapshot
        roles = [posed.t, *posed.inputs, *posed.history]
        roles += [f for functions in posed.unknown.orders for f in functions]
        # Each entry holds its object, so that no other can take its id.
        self._known = {
            id(x): (x, _hash(["role", str(i)])) for i, x in enumerate(roles) if x is not None
        }

    def of_problem(self, linear: bool) -> dict[str, bytes]:
        """A hash of each part of the problem, by its name in a message."""
        posed, snapshot, unknown = self._posed, self._snapshot, self._posed.unknown
        parts = {
            "mesh": unknown.V.mesh,
            "function space": [block.space for block in unknown.blocks],
            "time points or scheme": posed.rows,
            "random inputs": [[self._input(one) for one in posed.inputs], snapshot.tables],
            "form, its coefficients or its tags": self.of_form(),
            "boundary conditions": [frozen for _, frozen in snapshot.conditions],
            "multi-point constraints": list(snapshot.constraints),
            "initial values": posed.starts,
            "values that u holds": [snapshot.copies[f] for f in unknown.functions if not linear],
            "history variables": [(snapshot.copies[f], e) for f, e in posed.history.items()],
            "null space": [own.nullspace for own in (snapshot, *snapshot.stages)],
            "stages": [
                posed.options,
                *((*x[2:], x.posed.rows, x.posed.options) for x in posed.stages),
            ],
            "deformation": posed.deformation,
        }
        return {name: self.of(part) for name, part in parts.items()}

    def of_form(self) -> bytes:
        """The hash of F alone, with its data."""
        return self.of([self._posed.form, self._posed.terms])

    def of(self, value: Any) -> bytes:
        """The hash of any value that a problem or a solve is given."""
        if id(value) not in self._known:
            if isinstance(value, np.ndarray) and not value.dtype.hasobject:
                flat = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
                return _hash([str((value.dtype, value.shape)), flat])
            if isinstance(value, str | bytes | numbers.Number | None):
                return _hash([str(value)])
            if isinstance(value, list | tuple):
                return _hash(map(self.of, value))
            self._known[id(value)] = value, _hash(map(self.of, self._content(value)))
        return self._known[id(value)][1]

    def _content(self, x: Any) -> Iterable[Any]:
        match x:
            case dmesh.Mesh():
                element = x.ufl_domain().ufl_coordinate_element()
                return x.comm.size, repr(element), x.geometry.x, x.geometry.dofmaps[0]
            case fem.FunctionSpace():
                return x.mesh, repr(x.ufl_element()), x.dofmap.list
            case fem.Function():
                return x.function_space, self._snapshot.copies.get(x, x).x.array
            case Series():
                return x._content()
            case fem.Constant():
                return [self._snapshot.copies.get(x, x).value]
            case fem.DirichletBC():  # in an output; the problem's own are in the snapshot
                return [given is x for given, _ in self._snapshot.conditions]
            case dmesh.MeshTags():
                return x.dim, x.indices, x.values
            case ufl.Form():
                return sorted(map(self.of, x.integrals()))
            case classes.Integral():
                region = x.integral_type(), x.subdomain_id(), x.subdomain_data()
                return *region, x.metadata(), x.integrand()
            case classes.Expr():
                return [self._expression(x)]
            case ufl.Measure():
                return x.integral_type(), x.subdomain_id(), x.subdomain_data()
            case graph.Node():
                return graph.to_list(x)
            case Source():
                return self._samples(x)
            case Mapping():
                return sorted(map(self.of, x.items()))
            case _ if hasattr(x, "__array__"):
                return np.asarray(x).ravel().tolist()
        if callable(x):
            return [outline(x)]
        if not hasattr(x, "__dict__"):
            return [repr(x)]
        return type(x).__name__, {key: item for key, item in vars(x).items() if key != "name"}

    def _expression(self, root: classes.Expr) -> bytes:
        nodes = list(unique_post_traversal(root))
        indices = {
            i.count()
            for n in nodes
            if isinstance(n, classes.MultiIndex)
            for i in n
            if isinstance(i, classes.Index)
        }
        index = {count: f"i{k}" for k, count in enumerate(sorted(indices))}
        labels = sorted(n.count() for n in nodes if isinstance(n, classes.Label))
        found: dict[classes.Expr, bytes] = {}
        for node in nodes:
            parts: list[Any] = [found[operand] for operand in node.ufl_operands]
            if id(node) in self._known or isinstance(node, fem.Function | fem.Constant):
                parts = [self.of(node)]
            elif isinstance(node, _COMMUTING):
                parts.sort()
            elif isinstance(node, classes.Conj):  # it comes and goes with the order of an inner
                found[node] = parts[0]
                continue
            elif isinstance(node, classes.MultiIndex):
                parts = [index[i.count()] if isinstance(i, classes.Index) else str(i) for i in node]
            elif isinstance(node, classes.Label):
                parts = [str(labels.index(node.count()))]
            elif isinstance(node, classes.Argument):
                parts = [str((node.number(), node.part())), self.of(node.ufl_function_space())]
            elif isinstance(node, classes.ScalarValue):
                parts = [repr(node.value())]
            elif node._ufl_is_terminal_:
                parts = [str(node.ufl_shape)]
            found[node] = _hash([type(node).__name__, *parts])
        return found[root]

    def _input(self, one: RandomInput) -> list[object]:
        content: list[object] = [
            one._kind,
            one.dimension,
            _parameters(one.distribution) or sketch([one]),
        ]
        if isinstance(one, RandomField):
            modes = one._modes
            rows = spans(modes.shape[0], 2**18 // modes.shape[1])
            content += [one.function_space, one._mean, *(self.of(modes.rows(r)) for r in rows)]
        return content

    def _samples(self, source: Source) -> Iterable[object]:
        """All samples, but only the first where SciPy's own distributions determine the rest."""
        count = source.count
        yield count
        if isinstance(source, Drawn):
            yield source.sampler, source.seed, source.copula
            count = min(count, BLOCK) if all(map(_parameters, source.laws)) else count
        for span in spans(count, BLOCK * max(1, 2**12 // sum(source.dimensions))):
            yield source.rows(span)


def _parameters(law: Law) -> tuple[object, ...] | None:
    """All that defines one of SciPy's named distributions; None for any other."""
    name = str(getattr(getattr(law, "dist", None), "name", ""))
    if not hasattr(scipy.stats, name) or type(law.dist) is not type(getattr(scipy.stats, name)):
        return None
    return name, law.args, law.kwds
