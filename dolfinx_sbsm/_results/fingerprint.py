"""Tell whether a problem is the one that a solution solves, in any units and on any partition."""

from __future__ import annotations

import itertools
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._common.arithmetic import is_complex
from .._common.arrays import Array, Batch
from .._common.cells import bounding_box, cell_nodes, owned_cells
from .._common.parallel import allreduce
from .._common.real_view import real_view
from .._common.spaces import cell_dofs
from .._discrete.model import FullModel
from .._discrete.space import Space
from .._inputs.extras import extras_of, with_extras
from .._inputs.sketch import same_sketch, sketch, spanning
from .._samples.marched.system import MarchedSurrogate
from .._samples.schemes import ByRow
from .._samples.surrogate import Surrogate
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol

SAME = 1e-7
"""Another partition of the mesh changes a fingerprint by less than this share."""
_TESTS = 8
"""The residual is tested with this many modes, to keep the fingerprint small."""
_OFF = 0.75
"""This multiple of a solution has a residual well above rounding, and is still a sane state."""
_RIPPLE = 0.05
"""The test state varies by this share in space, as any multiple of a solution may solve F = 0."""
_LEAST_DATA = 1e-4
"""Boundary values are judged on no finer a scale than this share of u: they may be rounding."""


@dataclass
class LazyRows:
    """Rows that are worked out when they are read."""

    row: Callable[[int], Array]

    def __getitem__(self, j: int) -> Array:
        return self.row(j)


def probed(modes: Array, surrogate: Surrogate | None) -> ByRow:
    """Return the space-time modes that a solution's fingerprint is taken on.

    For spatial modes that is a single one: the reference, moved by about the fluctuation.
    """
    if not isinstance(surrogate, MarchedSurrogate):
        return modes
    path = surrogate.system.reference + 1 / np.arange(1, modes.shape[2] + 1)
    return LazyRows(lambda j: modes[0] @ path[j, :, None])


@dataclass
class Fingerprint:
    """What a problem gives at a few samples and one state.

    Attributes:
        samples: Those samples.
        state: The coefficients of that state.
        inputs: A sketch of the distributions.
        residuals: Moments of each part of the residual: (parts, samples, moments).
        scales: The size on which each is judged: (parts, samples, moments).
        switches: What the branches of F hold, which no sample may reach, and a `Repeat`'s limits.
    """

    samples: Batch
    state: Array
    inputs: list[Array]
    residuals: Array
    scales: Array
    switches: Array

    @classmethod
    def of(cls, model: FullModel, modes: ByRow, sample: Batch, coefficients: Array) -> Fingerprint:
        """The fingerprint near a sample and its coefficients (the first row). Collective."""
        inputs, state = with_extras(model.forms.inputs), _OFF * np.nan_to_num(coefficients[0])
        samples = spanning(inputs, sample[: len(inputs)])
        residuals, scales = _residuals(model, modes, samples, state)
        return cls(samples, state, sketch(inputs), residuals, scales, _switches(model))

    def matches(self, model: FullModel, modes: ByRow) -> bool:
        """Whether the model gives the same fingerprint. Collective."""
        if not self.same_residuals(model, modes):
            return False
        switches = _switches(model)
        return switches.shape == self.switches.shape and np.allclose(
            switches, self.switches, rtol=SAME, atol=0, equal_nan=True
        )

    def same_residuals(self, model: FullModel, modes: ByRow) -> bool:
        """Whether it matches but for the switches, which are listed by integral. Collective."""
        if not same_sketch(self.inputs, sketch(with_extras(model.forms.inputs))):
            return False
        residuals = _residuals(model, modes, self.samples, self.state)[0]
        return residuals.shape == self.residuals.shape and bool(
            (np.abs(residuals - self.residuals) <= SAME * self.scales).all()
        )


def _ripple(mesh: Mesh) -> Array:
    """A smooth function of position with no symmetry, in (-1, 1), on each owned cell."""
    low, high = bounding_box(mesh)
    x = cell_nodes(mesh, np.s_[: owned_cells(mesh)]).mean(axis=1) - low
    x /= np.maximum(high - low, 1e-3 * (high - low).max())
    return np.sin(0.4 + x @ np.array([2.3, 1.7, 1.3])[: len(low)])


def ripple_on_dofs(space: Space) -> Array:
    """A function of position with no symmetry, in (-1, 1), on any partition. Collective."""
    V = space.V
    # A mean over cells is one factor for all dofs of an edge or face, whatever its orientation.
    dofs = cell_dofs(V, space.parts)[: owned_cells(V.mesh)]
    sums = [
        np.bincount(dofs.ravel(), np.repeat(values, dofs.shape[1]), space.size)
        for values in (_ripple(V.mesh), np.ones(len(dofs)))
    ]
    ripple, count = space.halo.gather(np.column_stack(sums).astype(float)).T
    return ripple / np.maximum(count, 1)


def _residuals(model: FullModel, modes: ByRow, samples: Batch, state: Array) -> tuple[Array, Array]:
    """Moments of the residual and their scales, for each field and each kind of equation."""
    space, count = model.space, len(samples[0])
    samples = samples + [np.zeros((count, x.dimension)) for x in extras_of(model.forms.inputs)]
    ripple, kinds = 1 + _RIPPLE * ripple_on_dofs(space), [row.kind for row in model.rows]
    x = LazyRows(lambda j: np.repeat((modes[j] @ state * ripple)[:, None], count, axis=1))
    # For each field and kind: the products of its residuals and the tests, with each other.
    products: dict[tuple[int, str], Array] = defaultdict(float)  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        for j, residual in enumerate(model.residuals(x, samples)):
            residual[~(np.abs(residual) < 1e100)] = 0  # a far sample may overflow
            both = np.hstack([residual, x[j][:, :1], modes[j][:, :_TESTS]])
            given = model.prescribed(j)
            for f in range(space.field_count):
                own = both * (space.field == f)[:, None]
                free = own[: space.owned][~given[: space.owned]]
                own[~given, :count] = 0
                products[f, "F"] += free.T @ free
                products[f, kinds[j]] += own.T @ (space.mass @ own)

    moments, scales = [], []
    for f, kind in itertools.product(range(space.field_count), ["F", *dict.fromkeys(kinds)]):
        gram = allreduce(space.comm, products[f, kind])
        tested, (size, sizes) = gram[:count, count:], np.split(np.sqrt(abs(np.diag(gram))), [count])
        if kind == "F":
            # The norm of forces depends on the orientation of edges and faces, if the dofs do.
            size = size * (not space.V.element.needs_dof_transformations)
            scale = np.linalg.norm(tested, axis=1, keepdims=True)
            scales.append(np.column_stack([scale * np.ones_like(tested), size]))
        else:
            scales.append(np.outer(size + _LEAST_DATA * sizes[0], [*sizes, 1.0]))
        moments.append(np.column_stack([tested, size]))
    return np.array(moments), np.array(scales)


def _switches(model: FullModel) -> Array:
    """The operands of each switch, its effect on F, and the data near it, at made-up values."""
    on = graph.symbol(Symbol("switch"))
    found: list[Node] = []

    def blended(node: Node, args: list[Node]) -> Node:
        if node.op in (*graph.COMPARISONS, "minimum", "maximum", "where") and node.kinds - {"data"}:
            found.extend(args)
            if node.op in graph.COMPARISONS:
                return on
            share = args[0] if node.op == "where" else on if node.op == "minimum" else on * on
            return share * args[-2] + (graph.ONE - share) * args[-1]
        return graph.apply(node.op, *args) if args else node

    def value(s: Symbol) -> float:
        name = (
            s.kind,
            s.number * (s.kind != "data"),
            s.gradients,
            s.component,
            s.side,
            *[1] * s.part,
        )
        return 0.2 + 0.6 * zlib.crc32(repr(tuple(map(str, name))).encode()) / 2**32

    numbers = [x for stage in model.forms._posed.stages for x in stage.limits or ()]
    for _, integrand in model.integrands:
        found.clear()
        roots = graph.fold(list(integrand.outputs.values()), blended)
        if found:
            numbers += graph.evaluate(found + graph.derivatives(roots, on.value), value)
            for datum in integrand.data:
                numbers += _moments(datum) if isinstance(datum, fem.Function) else []
    return np.sort(np.array(numbers, dtype=float))


def _moments(function: fem.Function) -> list[float]:
    """Sums of a Function's positive and negative dofs, weighted by position. Collective."""
    V = function.function_space
    if V.element.needs_dof_transformations:
        return []
    parts = 1 + is_complex(function)
    values = real_view(function.x.array, parts)[cell_dofs(V, parts)[: owned_cells(V.mesh)]]
    size, weights = np.abs(values), 2 + _ripple(V.mesh)
    sums = [weights @ part.sum(axis=1) for part in (size, 2 * size + values)]
    return allreduce(V.mesh.comm, np.array(sums)).tolist()
