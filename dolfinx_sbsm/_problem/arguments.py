"""The arguments of a problem, each checked on its own."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any, cast

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from petsc4py import PETSc
from ufl.classes import Expr

from .._common.arrays import Array
from .._common.checks import real_array
from .._common.errors import warn
from .._common.parallel import any_rank
from .._common.spaces import same_dofs
from .._discrete.constraints import MultiPointConstraint
from .._discrete.data import Condition, Prescription, as_expression
from .._discrete.unknown import Unknown
from .._inputs.inputs import RandomInput, is_random
from .._inputs.series import Series, is_series

type Kernel = Sequence[fem.Function | Sequence[fem.Function | None]] | PETSc.NullSpace


def is_plain_scalar(given: object) -> bool:
    """Whether this is a scalar Constant that neither is random nor follows time."""
    plain = isinstance(given, fem.Constant) and not isinstance(given, RandomInput | Series)
    return plain and not cast(fem.Constant, given).ufl_shape


def sweep(given: object, **unused: object) -> tuple[fem.Constant, npt.ArrayLike]:
    """The Constant of a sweep and its values. `unused` are the arguments that it rules out."""
    if not (isinstance(given, list | tuple) and len(given) == 2 and is_plain_scalar(given[0])):
        raise TypeError(
            "sweep must be a pair (constant, values): a scalar fem.Constant of F that is not "
            "random, and the numbers that it takes."
        )
    if names := [name for name, value in unused.items() if value is not None]:
        raise ValueError(
            f"A sweep makes stationary solves, so it takes no {' and no '.join(names)}. For steps "
            "that depend on each other, pass times and t in place of sweep."
        )
    return given[0], np.asarray(given[1])


def time_points(times: npt.ArrayLike, swept: bool) -> Array:
    """The time points as an array, or the values of a sweep, which may be in any order."""
    points = real_array("The values of sweep" if swept else "times", times).copy()
    if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all():
        raise ValueError(
            "sweep needs two or more finite values. For one, set the Constant and leave sweep out."
            if swept
            else "times must be two or more finite time points, such as np.linspace(0, 1, 101)."
        )
    if swept and not np.diff(ordered := np.sort(points)).all():
        raise ValueError(
            f"sweep has the value {ordered[np.argmin(np.diff(ordered))]:g} twice, so time= could "
            "not tell its solves apart. Drop repeats, as np.unique does."
        )
    if not swept and (np.diff(points) <= 0).any():
        n = int(np.argmax(np.diff(points) <= 0))
        raise ValueError(
            f"times must increase strictly, and times[{n + 1}] = {points[n + 1]:g} follows "
            f"{points[n]:g}. Sort them and drop repeats, as np.unique does."
        )
    return points


def conditions(
    bcs: object,
    unknown: Unknown,
    t: fem.Constant | None,
    solved: Sequence[fem.Function],
    tied: Collection[int],
) -> list[tuple[int, Condition]]:
    """The Dirichlet conditions, each with its block. Other stages solve for `solved`."""
    placed = []
    for place, bc in _places(bcs, len(unknown.blocks)):
        if not isinstance(bc, Prescription | fem.DirichletBC):
            raise TypeError(f"bcs must hold conditions made by a dirichletbc function, not {bc!r}.")
        blocks = [i for i in unknown.constrained(bc, tied) if place in (None, i)]
        if not blocks:
            name = "u" if place is None else f"u[{place}]"
            raise ValueError(
                f"A Dirichlet condition is on another space than {name}. Pass the space of {name}, "
                "or a subspace of it, as the third argument of dirichletbc."
            )
        if isinstance(bc, fem.DirichletBC) and (
            is_random(bc.g) or is_series(bc.g) or (t is not None and bc.g is t._cpp_object)
        ):
            raise ValueError(
                "A random input, a TimeSeries or t was handed to fem.dirichletbc, which would keep "
                "it fixed. Use dolfinx_sbsm.dirichletbc(value, dofs, V) instead."
            )
        others = [f._cpp_object for i, f in enumerate(unknown.functions) if i not in blocks]
        if isinstance(bc, fem.DirichletBC) and any(bc.g is f for f in others):
            warn(
                "The value of a Dirichlet condition is another block of u. It is fixed at what "
                "that Function holds now, and does not follow the solution. Impose it weakly, in F."
            )
        for f in solved:
            if isinstance(bc, fem.DirichletBC) and bc.g is f._cpp_object:
                bc = following(bc, f, unknown.blocks[blocks[0]].space)
            elif isinstance(bc, fem.DirichletBC) and _is_view(bc.g, f):
                raise ValueError(
                    f"A Dirichlet value comes from .sub() of {f.name}, which another stage solves "
                    f"for, so it would stay fixed. Pass ufl.split({f.name})[i] to "
                    "dolfinx_sbsm.dirichletbc."
                )
        if len(blocks) > 1:
            warn(
                f"The blocks {blocks} of u share a space, so a Dirichlet condition on it is "
                "applied to all of them. Give each block a list of its own: bcs=[[...], [...]]."
            )
        placed += [(i, bc) for i in blocks]
    return placed


def constraints(given: Any, u: Sequence[fem.Function]) -> dict[int, MultiPointConstraint]:
    """The multi-point constraint of each block that has one. Collective."""
    listed = isinstance(given, list | tuple)
    if listed and len(given) != len(u):
        raise ValueError(
            f"mpc lists {len(given)} constraints, and u has {len(u)} block(s). Give one for each "
            "block, or None. One MultiPointConstraint can hold all constraints of its space."
        )
    found = {}
    for place, mpc in enumerate(given if listed else [given]):
        if mpc is None:
            continue
        if not all(hasattr(type(mpc), name) for name in ("finalize", "masters", "slaves")):
            raise TypeError(
                f"mpc must be a dolfinx_mpc.MultiPointConstraint, not a {type(mpc).__name__}."
            )
        if any_rank(u[0].function_space.mesh.comm, not mpc.finalized):
            raise ValueError("mpc is not finalised. Call mpc.finalize() first, on every rank.")
        spaces = {i: u[i].function_space for i in ([place] if listed else range(len(u)))}
        blocks = [i for i, V in spaces.items() if V is mpc.function_space] or [
            i
            for i, V in spaces.items()
            if not any_rank(V.mesh.comm, not same_dofs(mpc.function_space, V))
        ]
        if not blocks:
            raise ValueError(
                "mpc is of another space than u. Make the MultiPointConstraint with the space of "
                "u, and for a part of that pass its subspace to the create_... method."
            )
        if len(blocks) > 1:
            raise ValueError(
                f"mpc fits the blocks {blocks} of u. Pass a list with a constraint, or None, for "
                "each block."
            )
        found[blocks[0]] = mpc
    return found


def _is_view(g: Any, f: fem.Function) -> bool:
    return hasattr(g, "x") and bool(np.may_share_memory(g.x.array, f.x.array))


def following(bc: fem.DirichletBC, f: Expr, V: fem.FunctionSpace) -> Prescription:
    """A condition whose value f is to vary, as another stage's unknown does, made to follow."""
    space = reduce(lambda W, k: W.sub(k), bc.function_space.component(), V)
    return Prescription(f, bc.dof_indices()[0].copy(), space, bc)


def _places(bcs: object, count: int) -> list[tuple[int | None, object]]:
    """Each condition with the number of the list that it is in; None in a flat list."""

    def listed(given: object) -> list[object]:
        return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]

    items = listed(bcs)
    if not any(isinstance(item, list | tuple) for item in items):
        return [(None, bc) for bc in items]
    if len(items) != count or not all(isinstance(item, list | tuple | None) for item in items):
        raise ValueError(
            f"bcs must be a flat list of conditions, or {count} list(s) of them: one for each "
            "block of u. Write [] for a block that has none."
        )
    return [(i, bc) for i, item in enumerate(items) for bc in listed(item)]


def starts(
    given: Mapping[str, object],
    functions: list[fem.Function],
    listed: bool,
    history: Mapping[fem.Function, Expr],
) -> dict[str, dict[fem.Function, Expr]]:
    """The initial "value" and "rate" of each Function that is given one. Collective."""
    found = {}
    for (kind, value), name in zip(given.items(), ("initial", "initial_rate"), strict=True):
        if isinstance(value, Mapping):
            if not all(any(f is own for own in [*functions, *history]) for f in value):
                raise ValueError(
                    f"A key of {name} is neither an unknown nor a history variable. Any other "
                    "Function keeps what it holds."
                )
            named = [(f, part, f"{name}[{f.name}]") for f, part in value.items()]
        elif not listed or value is None:
            named = [(functions[0], value, name)]
        elif isinstance(value, list | tuple) and len(value) == len(functions):
            named = [(f, value[i], f"{name}[{i}]") for i, f in enumerate(functions)]
        else:
            raise ValueError(
                f"{name} must be a list of {len(functions)} values, one for each block of u, or a "
                "dict {Function: value}. Write None for one that is zero."
            )
        found[kind] = {
            f: as_expression(part, f.function_space, label)
            for f, part, label in named
            if part is not None
        }
    if isinstance(given["value"], Mapping):  # u_old starts where u does
        own = found["value"]
        found["value"] = {
            f: own[u] for f, u in history.items() if u in functions and u in own
        } | own
    return found


def history(given: object, functions: list[fem.Function]) -> dict[fem.Function, Expr]:
    """Each history variable with its update. Collective."""
    if not isinstance(given, Mapping):
        raise TypeError("history must be a dict {Function: its value after a step}.")
    for f, update in given.items():
        if (
            not isinstance(f, fem.Function)
            or isinstance(f, RandomInput)
            or any(f is u for u in functions)
            or len(f.function_space.component())
            or f.function_space.mesh is not functions[0].function_space.mesh
        ):
            raise TypeError(
                f"The key {f} of history must be a fem.Function of its own on the mesh of u: not "
                "u, a random input, or a part of another Function."
            )
        if isinstance(update, fem.Expression):
            raise TypeError(
                f"The update of {f} in history is compiled. Pass the UFL expression itself."
            )
    return {
        f: as_expression(update, f.function_space, f"The update of {f} in history")
        for f, update in given.items()
    }


def kernel(given: object, unknown: Unknown) -> list[list[fem.Function]]:
    """The vectors of a null space, each as one Function for each block. Collective."""
    if isinstance(given, PETSc.NullSpace):
        arrays = [_owned(vector) for vector in given.getVecs()]
        return [_unpacked(array, unknown) for array in arrays + [None] * given.hasConstant()]
    vectors = []
    for item in given if isinstance(given, list | tuple) else [given]:
        parts = list(item) if isinstance(item, list | tuple) else [item]
        if len(parts) != len(unknown.blocks) or not all(
            f is None or (isinstance(f, fem.Function) and same_dofs(f.function_space, block.space))
            for f, block in zip(parts, unknown.blocks, strict=True)
        ):
            raise TypeError(
                "nullspace must be a PETSc.NullSpace, or a list of Functions in the space of u. "
                "For blocks, each item is a list of one Function (or None) for each block."
            )
        vectors.append(
            [
                fem.Function(block.space) if f is None else f
                for f, block in zip(parts, unknown.blocks, strict=True)
            ]
        )
    return vectors


def _owned(vector: PETSc.Vec) -> Array:
    parts = vector.getNestSubVecs() if vector.getType() == "nest" else [vector]
    return np.concatenate([part.array_r for part in parts])


def _unpacked(array: Array | None, unknown: Unknown) -> list[fem.Function]:
    """A PETSc vector, which holds this rank's dofs block after block; None is all ones."""
    functions = [fem.Function(block.space) for block in unknown.blocks]
    sizes = [f.x.index_map.size_local * f.x.block_size for f in functions]
    values = np.ones(sum(sizes)) if array is None else array
    if any(unknown.V.mesh.comm.allgather(len(values) != sum(sizes))):
        raise ValueError("The vectors of nullspace do not have the size of u.")
    for f, part in zip(functions, np.split(values, np.cumsum(sizes)[:-1]), strict=True):
        f.x.array[: len(part)] = part
        f.x.scatter_forward()
    return functions
