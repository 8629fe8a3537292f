"""Which PETSc solver suits a problem, where the user names none."""

from typing import Any

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from .model import Model

_NATIVE_LU_DOFS = 20_000
_MULTIGRID_DOFS = {2: 200_000, 3: 50_000}
"""Above these, multigrid takes less memory than a factorisation and gains from more ranks."""


def direct(model: Model, definite: bool) -> dict[str, Any]:
    """A factorisation. `definite` says whether the diagonal has one sign."""
    # PETSc's own LU does not pivot, and is much the fastest on small matrices.
    safe = definite and (model.symmetric or len(model.rows) > 1)
    if model.comm.size == 1 and safe and model.space.global_size < _NATIVE_LU_DOFS:
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if model.symmetric and definite else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 40 if definite else 200,
    }


def multigrid(model: Model, matrix: Any) -> dict[str, Any] | None:
    """A Krylov method with multigrid, for a large problem with a positive diagonal; else None."""
    space = model.space
    V, dimension = space.V, space.V.mesh.topology.dim
    scalar = not V.value_shape
    if space.global_size <= _MULTIGRID_DOFS.get(dimension, np.inf) or space.field_count > 1:
        return None
    if not V.element.interpolation_ident or V.ufl_element().discontinuous:
        return None
    if dimension == 2 and not (scalar and model.symmetric and len(model.rows) == 1):
        return None
    options: dict[str, Any] = {"ksp_type": "cg" if model.symmetric else "gmres", "ksp_max_it": 500}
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


def _attach_rigid_motions(V: Any, matrix: Any) -> None:
    x = V.tabulate_dof_coordinates()
    vectors = [la.vector(V.dofmap.index_map, bs=3) for _ in range(6)]
    for axis, unit in enumerate(np.eye(3)):
        vectors[axis].array[axis::3] = 1
        vectors[3 + axis].array[:] = np.cross(unit, x).ravel()
    la.orthonormalize(vectors)
    null_space = PETSc.NullSpace().create(vectors=[v.petsc_vec for v in vectors], comm=V.mesh.comm)
    matrix.setNearNullSpace(null_space)
    null_space.destroy()
