"""Which PETSc solver suits a problem, where the user names none."""

import re
from collections.abc import Mapping
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from .._common.arithmetic import SCALAR
from .._common.cells import bounding_box
from .._common.parallel import allreduce
from .._common.spaces import cell_dofs
from .model import FullModel
from .space import Space

_NATIVE_LU_DOFS = 20_000
"""Below this many dofs, PETSc's own LU is faster than MUMPS."""
_MULTIGRID_DOFS = {2: 200_000, 3: 50_000}
"""Above these dofs in 2D and 3D, multigrid takes less memory than a factorisation."""
_SERIAL_DOFS = 400_000
"""In 2D on one rank, the many solves repay a factorisation up to these dofs."""
_FRONT = 0.07
"""A solid is factorised while a cut through it has below this share of `_MULTIGRID_DOFS`.

Multigrid takes hundreds of steps for one that bends, and the modes take hundreds of solves."""
_MOST_LAYERS = 120
"""The factors of a solid, however slender, may hold about this many of its cross-sections."""
PACKAGE = "pc_factor_mat_solver_type"
_PIVOTING = ("mumps", "superlu_dist", "superlu")
"""The packages that a default factorisation may use, the best first."""
_UNAVAILABLE = (56, 86, 92)
"""PETSc's codes for an unsupported operation, an unknown type and a missing factorisation."""


def given(options: Mapping[str, object] | None, model: FullModel) -> dict[str, object]:
    """The options of the user's `Stage`, or else these.

    A split may go by its index, or by its Function's name as in DOLFINx.
    """
    named, own = {}, model.forms._posed.options
    for name, value in ((options or {}) if own is None else own).items():
        name = name.lstrip("-")
        for i, block in enumerate(model.forms.blocks or ()):
            name = re.sub(rf"^fieldsplit_{re.escape(block.name)}_({i}_)?", f"fieldsplit_{i}_", name)
        if name == "snes_type" and str(value).startswith("vi"):
            raise NotImplementedError(
                f"snes_type {value} is for bounds on u, which are not supported. Leave it out, and "
                "add a penalty to F, such as stiffness * ufl.max_value(u - bound, 0) * v * dx."
            )
        if not name.endswith("error_if_not_converged"):  # a failure is retried, and then raised
            named[name] = value
    return named


def check_available(error: PETSc.Error) -> None:
    """Raise `ValueError` if a solve failed because PETSc lacks the solver, whatever the matrix."""
    if error.args[0] not in _UNAVAILABLE:
        return
    named = re.search(r"solver type (\w+) for factorization type (\w+)", str(error))
    what = "the {1} factorisation of {0}".format(*named.groups()) if named else "this solver"
    found = ["petsc (on one rank)", *filter(PETSc.Sys.hasExternalPackage, _PIVOTING)]
    raise ValueError(
        f"This PETSc does not provide {what} for this matrix. Choose another pc_type or {PACKAGE} "
        f"in petsc_options: its packages include {', '.join(found)}.\n{error}"
    ) from None


def split_fields(space: Space, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
    """Name the parts of a mixed space "0", "1", ... for PCFIELDSPLIT."""
    V, first = space.V, matrix.getOwnershipRange()[0]
    for i in range(V.num_sub_spaces if V.ufl_element().is_mixed else 0):
        dofs = np.unique(cell_dofs(V.sub(i)))
        rows = (first + dofs[dofs < space.owned // space.parts]).astype(PETSc.IntType)
        part = PETSc.IS().createGeneral(rows, comm=space.comm)
        pc.setFieldSplitIS((str(i), part))
        part.destroy()


def direct(model: FullModel, definite: bool, package: object = None) -> dict[str, object]:
    """Return the options of a factorisation. `definite` says whether the diagonal has one sign.

    `package` is the one that the user names, if any.
    """
    branches = model.steady_state and not model.linear
    # PETSc's own LU does not pivot, and is much the fastest on small matrices.
    steps = not model.steady_state or (model.linear and model.has_history and len(model.rows) > 1)
    safe = definite and (model.symmetric or steps)
    if model.comm.size == 1 and safe and model.space.global_size < _NATIVE_LU_DOFS:
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
    package = package or next(filter(PETSc.Sys.hasExternalPackage, _PIVOTING), "petsc")
    if package != "mumps":  # most others have no L D Lᵀ
        return {"ksp_type": "preonly", "pc_type": "lu", PACKAGE: package}
    options: dict[str, object] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky"
        if model.equals_transpose and (definite or branches or model.space.parts == 2)
        else "lu",
        PACKAGE: "mumps",
        "mat_mumps_icntl_14": 40 if definite else 200,
    }
    # To tell branches apart, MUMPS must count every negative pivot and give the determinant.
    return options | ({"mat_mumps_icntl_13": 1, "mat_mumps_icntl_33": 1} if branches else {})


def multigrid(model: FullModel, matrix: PETSc.Mat) -> dict[str, object] | None:
    """A Krylov method with multigrid, for a large problem with a positive diagonal; else None."""
    space = model.space
    V, dimension = space.V, space.V.mesh.topology.dim
    scalar = not V.value_shape
    if space.global_size <= _MULTIGRID_DOFS.get(dimension, np.inf) or space.field_count > 1:
        return None
    if dimension == 2 and model.comm.size == 1 and space.global_size <= _SERIAL_DOFS:
        return None
    if space.parts == 2 and not model.symmetric:  # waves, which multigrid does not precondition
        return None
    if not V.element.interpolation_ident or V.ufl_element().discontinuous:
        return None
    if dimension == 2 and not (scalar and model.symmetric and model.steady_state):
        return None
    if not scalar and _front(space) < _FRONT * _MULTIGRID_DOFS[3]:
        return None
    options: dict[str, object] = {
        "ksp_type": "cg" if model.symmetric else "gmres",
        "ksp_max_it": 500,
    }
    if not scalar:
        if tuple(V.value_shape) == (3,):
            _attach_rigid_motions(V, matrix)
        return options | {"pc_type": "gamg"}
    if PETSc.Sys.hasExternalPackage("hypre"):
        threshold = 0.25 if dimension == 2 else 0.7
        return options | {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": threshold}
    smoother = {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "sor",
        "mg_levels_ksp_max_it": 1,
    }
    return (
        options
        | smoother
        | {"pc_type": "gamg", "pc_gamg_threshold": 0.02 if dimension == 2 else -1}
    )


def _front(space: Space) -> float:
    """About how many dofs a cut across the mesh's longest side has. Collective."""
    x, nodes = space.V.mesh.geometry.x, space.V.dofmap.index_map.size_global
    ends = [x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)]
    sides = allreduce(space.comm, np.array(ends), MPI.MAX).sum(axis=0)
    layers = sides.max() / (sides.prod() / nodes) ** (1 / 3)
    return float(space.global_size / min(layers, _MOST_LAYERS))


def _attach_rigid_motions(V: fem.FunctionSpace, matrix: PETSc.Mat) -> None:
    low, high = bounding_box(V.mesh)
    # About a far origin, or in small units, the rotations would be lost in rounding.
    x = (V.tabulate_dof_coordinates() - (low + high) / 2) / (high - low).max()
    vectors = [la.vector(V.dofmap.index_map, bs=3, dtype=SCALAR) for _ in range(6)]
    for axis, unit in enumerate(np.eye(3)):
        vectors[axis].array[axis::3] = 1
        vectors[3 + axis].array[:] = np.cross(unit, x).ravel()
    la.orthonormalize(vectors)
    null_space = PETSc.NullSpace().create(vectors=[v.petsc_vec for v in vectors], comm=V.mesh.comm)
    matrix.setNearNullSpace(null_space)
    null_space.destroy()


def set_options(prefix: str, options: Mapping[str, object], stack: ExitStack) -> None:
    """Put options in PETSc's database, which is restored when the stack closes."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        if database.hasName(name):
            stack.callback(database.setValue, name, database.getString(name, "") or None)
        stack.callback(database.delValue, name)
        database.setValue(name, value)
