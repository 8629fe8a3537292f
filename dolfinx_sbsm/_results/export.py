"""Files for ParaView, through DOLFINx's own writers."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, io

from .._common.spaces import fields_of
from .._samples.arrays import Array
from .expansion import Expansion
from .storage import check_writable

_MOST_FUNCTIONS = 500
"""Each Function holds two MPI communicators, of which MPICH has 2048."""


def write(
    path: str | os.PathLike[str], expansion: Expansion, moments: tuple[Array, Array], count: int
) -> None:
    """Write the mean, the std and `count` modes at each time point. Collective."""
    path, mesh, fields = Path(path), expansion.V.mesh, fields_of(expansion.V)
    if path.suffix not in (".pvd", ".xdmf"):
        raise ValueError(
            f"export writes .pvd or .xdmf files. Give {path.name} one of those endings."
        )
    if mesh.comm.size > 1 and count * len(fields) > _MOST_FUNCTIONS:
        raise ValueError(
            f"A parallel export holds up to {_MOST_FUNCTIONS // len(fields)} modes. Pass num_modes."
        )
    check_writable(mesh.comm, path)
    degree = max(1, *(field.ufl_element().embedded_superdegree for field in fields))
    continuous = all(
        f.element.interpolation_ident and not f.ufl_element().discontinuous for f in fields
    )
    if path.suffix == ".xdmf":  # it holds values at the mesh's own nodes only
        degree, continuous = mesh.ufl_domain().ufl_coordinate_element().degree, True
    source = fem.Function(expansion.V)
    names = ["mean", "std", *(f"mode_{k}" for k in range(count))]
    groups = []
    for i, field in enumerate(fields):
        space = fem.functionspace(
            mesh, ("Lagrange" if continuous else "DG", degree, tuple(field.value_shape))
        )
        suffix = f"_field_{i}" if len(fields) > 1 else ""
        groups.append(
            (
                fem.Function(field, source.x),
                [fem.Function(space, name=name + suffix) for name in names],
            )
        )

    writer: Any = io.VTKFile if path.suffix == ".pvd" else io.XDMFFile
    with writer(mesh.comm, path, "w") as file:
        if path.suffix == ".xdmf":
            file.write_mesh(mesh)
        for modes, time in zip(expansion.modes, expansion.levels, strict=True):
            if time is None:
                continue
            for field, functions in groups:
                _fill(functions, field, modes, moments)
            every = [function for _, functions in groups for function in functions]
            for item in [every] if path.suffix == ".pvd" else every:
                file.write_function(item, time)


def _fill(
    functions: list[fem.Function], field: fem.Function, modes: Array, moments: tuple[Array, Array]
) -> None:
    """Take the statistics at the written nodes: a std does not interpolate."""
    work = functions[0]
    nodal = np.empty((len(work.x.array), modes.shape[1]))
    for k in range(modes.shape[1]):
        field.x.array[:] = modes[:, k]
        work.interpolate(field)
        work.x.scatter_forward()
        nodal[:, k] = work.x.array
    mean, covariance = moments
    std = np.sqrt(np.maximum(np.einsum("ik,ik->i", nodal @ covariance, nodal), 0))
    for function, values in zip(functions, [nodal @ mean, std, *nodal.T], strict=False):
        function.x.array[:] = values
