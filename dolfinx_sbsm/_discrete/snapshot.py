"""A problem as it was posed, and private copies of all that its user may edit later."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh
from ufl.algorithms.analysis import extract_type
from ufl.classes import ComplexValue, Expr

from .._analysis.checks import terminals
from .._analysis.measures import Tags
from .._common.arithmetic import (
    SCALAR,
    constant,
    has_imaginary_part,
    in_scalars,
    is_complex,
    marked,
)
from .._common.arrays import Array
from .._common.parallel import any_rank, collective_errors
from .._common.resources import require_memory
from .._common.spaces import local_size
from .._inputs.inputs import RandomInput
from .._inputs.series import Series
from .._samples.schemes import TimeStep, clock
from .constraints import MultiPointConstraint, entries_of
from .data import Called, Condition, Prescription, Values
from .unknown import Unknown


@dataclass(frozen=True)
class Posed:
    """A checked problem, in the user's own Functions and Constants.

    Attributes:
        form: F, with `Dt` expanded, and with the test function of `unknown.V`.
        order: The highest time derivative in F.
        conditions: Each Dirichlet condition, after the number of its block.
        starts: The initial "value" and "rate", where given.
        history: Each history variable, with what it becomes after a step.
        nullspace: For each vector of the kernel, one Function per block.
        deformation: The displacement of the domain, or None.
        terms: The residuals that F lists, as written: see `residual.Term.whole`.
        options: The PETSc options of a `Stage`, if it has any.
        shown: What an output reads in place of a history variable.
        stages: The solves that make up a step, if there are several.
        rateless: What stands for the rates that the scheme does not give.
        constraints: Each multi-point constraint, after the number of its block.
        swept: The rows are the values of a sweep, and t is its Constant.
    """

    form: ufl.Form
    unknown: Unknown
    order: int
    inputs: Sequence[Expr]
    t: fem.Constant | None
    rows: list[TimeStep]
    scheme: str | None
    conditions: list[tuple[int, Condition]]
    starts: dict[str, Expr]
    history: dict[fem.Function, Expr]
    nullspace: list[list[fem.Function]]
    deformation: Expr | None
    terms: list[ufl.Form]
    options: Mapping[str, object] | None = None
    shown: Mapping[Expr, Expr] = field(default_factory=dict)
    stages: Sequence["PosedStage"] = ()
    rateless: Sequence[Expr] = ()
    constraints: Sequence[tuple[int, MultiPointConstraint]] = ()
    swept: bool = False

    def expressions(self) -> list[Expr | ufl.Form]:
        """F, and every value that is given as UFL."""
        boundary = [bc.value for _, bc in self.conditions if isinstance(bc, Prescription)]
        moved = [] if self.deformation is None else [self.deformation]
        values = [*self.starts.values(), *self.history.values(), *self.shown.values()]
        return [self.form, *boundary, *values, *moved]


class PosedStage(NamedTuple):
    """One solve of several.

    Attributes:
        posed: On its own space. What it reads of the other stages counts as history there.
        form: F in the whole problem's unknown; None for a stage that only interpolates a start.
        blocks: The blocks of that unknown which it solves for.
        unknowns: For each, the block of the user's Function.
        group: Is equal for the stages of one `Repeat`.
        limits: That one's rtol and max_iterations, or None outside any.
    """

    posed: Posed
    form: ufl.Form | None
    blocks: list[int]
    unknowns: list[int]
    group: int
    limits: tuple[float, int] | None = None


def copy_of(terminal: Expr, mesh: dmesh.Mesh) -> Expr:
    """A private Function or Constant with the present value of one. Collective."""
    if isinstance(terminal, fem.Function):
        copy = terminal.now() if isinstance(terminal, Called) else terminal.copy()
        if copy.dtype != SCALAR:
            vector = la.vector(copy.x.index_map, copy.x.block_size, SCALAR)
            vector.array[:] = in_scalars(copy.x.array)
            copy = fem.Function(copy.function_space, vector, copy.name, SCALAR)
        if not marked(copy, has_imaginary_part(mesh, copy.x.array))._is_complex:
            copy.x.array[:] = copy.x.array.real
        return copy
    return constant(mesh, terminal.value)


def is_data(terminal: Expr) -> bool:
    """Whether a terminal is a Function or Constant with a value of its own."""
    return isinstance(terminal, fem.Function | fem.Constant) and not isinstance(
        terminal, RandomInput | Series
    )


class Snapshot:
    """The data of a problem at one moment. Collective.

    Attributes:
        copies: A copy of each Function and Constant, u and the history variables included.
        conditions: The Dirichlet conditions on the joint space, by the user's own.
        tables: For each process, its modes at each row's `time` and `level`: (2, rows, M).
        nullspace: The vectors of the kernel: (dofs, k).
        constraints: The multi-point constraints on the joint space.
        stages: A snapshot of each stage, if there are several.
        is_complex: Whether any of these values is complex, or any literal of the problem.
    """

    def __init__(self, posed: Posed) -> None:
        unknown, rows = posed.unknown, posed.rows
        self._mesh = mesh = unknown.V.mesh
        expressions = [*posed.expressions(), *unknown.functions, *posed.history]
        held = {t for e in expressions for t in terminals(e) if is_data(t) and t is not posed.t}
        # In the order of their creation, on which a compiled form's signature depends.
        ordered = sorted(held, key=lambda t: (isinstance(t, fem.Constant), t.count()))
        self.copies = {t: copy_of(t, mesh) for t in ordered}
        given = (integral.subdomain_data() for integral in posed.form.integrals())
        tags = {id(t): t for t in given if t is not None}
        self._tags = {key: (t, self._copied(t)) for key, t in tags.items()}
        self.conditions = [
            (getattr(bc, "origin", None) or bc, _on_block(unknown, bc, i))
            for i, bc in posed.conditions
        ]
        times = clock(rows)
        terms = sum(one.dimension for one in posed.inputs if one._kind == "process")
        size, mend = 24.0 * times.size * terms, "Use fewer modes or time points."
        require_memory(mesh.comm, size, "The modes of the random processes", mend)
        with collective_errors(mesh.comm):
            self.tables = {
                i: one._table(times.ravel()).reshape(2, len(rows), -1)
                for i, one in enumerate(posed.inputs)
                if one._kind == "process"
            }
        vectors = [unknown.vector(functions) for functions in posed.nullspace]
        self.nullspace = np.reshape(vectors, (len(vectors), local_size(unknown.V))).T
        self.constraints = entries_of(unknown, posed.constraints)
        self._nodes = mesh.geometry.x.copy()
        self.stages = [Snapshot(stage.posed) for stage in posed.stages]
        arrays = [
            self.nullspace,
            self.constraints.factors,
            *(bc.values for _, bc in self.conditions if isinstance(bc, Values)),
        ]
        self.is_complex: bool = (
            any(map(is_complex, self.copies.values()))
            or any(extract_type(e, ComplexValue) for e in posed.expressions())
            or any(has_imaginary_part(mesh, x) for x in arrays)
            or any(stage.is_complex for stage in self.stages)
        )

    def _copied(self, tags: Tags) -> Tags:
        if isinstance(tags, list):
            return [(number, np.array(listed)) for number, listed in tags]
        return dmesh.meshtags(self._mesh, tags.dim, tags.indices.copy(), tags.values.copy())

    def tags(self, tags: Tags) -> Tags:
        """The copy of some tags if the problem holds them; else the tags themselves."""
        return self._tags.get(id(tags), (None, tags))[1]

    def _arrays(self) -> list[Array]:
        arrays = [self._nodes, self.nullspace, *self.tables.values()]
        arrays += [stage.nullspace for stage in self.stages]
        arrays += [
            t.x.array if isinstance(t, fem.Function) else t.value for t in self.copies.values()
        ]
        arrays += [bc.values for _, bc in self.conditions if isinstance(bc, Values)]
        for _, tags in self._tags.values():
            if isinstance(tags, list):
                arrays += [np.append(np.int64(tag), entities) for tag, entities in tags]
            else:
                arrays += [tags.indices, tags.values]
        return arrays

    def equals(self, other: "Snapshot") -> bool:
        """Whether another snapshot of the same problem holds the same numbers. Collective."""
        mine, theirs = self._arrays(), other._arrays()
        same = len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))
        return not any_rank(self._mesh.comm, not same)


def _on_block(unknown: Unknown, bc: Condition, i: int) -> Prescription | Values:
    if isinstance(bc, Prescription):
        return unknown.prescription(bc, i)
    dofs, block = bc.dof_indices()[0], unknown.blocks[i]
    given = bc.g.x.array if hasattr(bc.g, "x") else bc.g.value
    values = np.zeros(max(len(block.dofs), dofs.max(initial=0) + 1), given.dtype)
    bc.set(values)
    dofs = dofs[dofs < len(block.dofs)]
    return Values(block.dofs[dofs], in_scalars(values[dofs]))
