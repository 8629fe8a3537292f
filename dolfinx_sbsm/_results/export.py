"""Files for ParaView, through DOLFINx's own writers."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from .._common.jit import compile_expression
from .._common.parallel import on_root
from .._common.spaces import fields_of
from .._samples.arrays import Array
from .expansion import Expansion
from .storage import check_writable, holds_solution

_MOST_FUNCTIONS = 500
"""Each Function holds two MPI communicators, of which MPICH has 2048."""

type Frame = Iterable[tuple[str, fem.Function]]
"""The named Functions of one time point."""
type Moments = tuple[Array, Array]
"""The mean and the covariance of the coefficients."""


def write_functions(
    path: str | os.PathLike[str], V: fem.FunctionSpace, frames: Iterable[tuple[float, Frame]]
) -> None:
    """Write Functions to a .pvd or .xdmf file. Collective.

    Args:
        path: The file.
        V: The file's nodes are chosen to show this space. The Functions are on its mesh.
        frames: Each time with its Functions. A Function is copied before the next is asked for,
            so a generator may refill one. Field i of a mixed one is named `<name>_field_i`.
    """
    nodes = _Nodes(Path(path), V)
    written: dict[str, fem.Function] = {}
    with _writer(Path(path), V.mesh) as file:
        for time, frame in frames:
            functions = []
            for label, function in frame:
                for suffix, field in _fields(function):
                    name = label.replace("/", "_") + suffix  # HDF5 reads a slash as a group
                    if name not in written:
                        written[name] = fem.Function(nodes.space(field), name=name)
                    functions.append(_interpolate(written[name], field))
            for item in [functions] if isinstance(file, io.VTKFile) else functions:
                file.write_function(item, time)


def write(path: str | os.PathLike[str], expansion: Expansion, moments: Moments, count: int) -> None:
    """Write the mean, the std and `count` modes at each time point. Collective."""
    statistics = _Statistics(Path(path), expansion.V, count)
    names = ["mean", "std", *(f"mode_{k}" for k in range(count))]
    rows = zip(expansion.levels, expansion.modes, strict=True)
    frames = ((t, statistics.frame(modes, moments, names)) for t, modes in rows if t is not None)
    write_functions(path, expansion.V, frames)


def write_several(path: str | os.PathLike[str], fields: list[tuple[Expansion, Moments]]) -> None:
    """Write `mean_k` and `std_k` for each of some stationary fields on one space. Collective."""
    V = fields[0][0].V
    statistics = _Statistics(Path(path), V, 2 * len(fields))
    frame = (
        named
        for k, (expansion, moments) in enumerate(fields)
        for named in statistics.frame(expansion.modes[0], moments, [f"mean_{k}", f"std_{k}"])
    )
    write_functions(path, V, [(0.0, frame)])


class _Statistics:
    """Takes statistics at the written nodes, as a std does not interpolate. Collective."""

    def __init__(self, path: Path, V: fem.FunctionSpace, count: int) -> None:
        nodes, self._source = _Nodes(path, V), fem.Function(V)
        self._parts = [(end, f, fem.Function(nodes.space(f))) for end, f in _fields(self._source)]
        if V.mesh.comm.size > 1 and count > (most := _MOST_FUNCTIONS // len(self._parts)):
            raise ValueError(f"A parallel export holds up to {most} modes. Pass num_modes.")

    def frame(self, modes: Array, moments: Moments, names: list[str]) -> Frame:
        """The mean, the std, and a mode for each further name."""
        mean, covariance = moments
        for suffix, field, work in self._parts:
            nodal = np.empty((len(work.x.array), modes.shape[1]))
            for k in range(modes.shape[1]):
                self._source.x.array[:] = modes[:, k]
                nodal[:, k] = _interpolate(work, field).x.array
            std = np.sqrt(np.maximum(np.einsum("ik,ik->i", nodal @ covariance, nodal), 0))
            for name, values in zip(names, [nodal @ mean, std, *nodal.T], strict=False):
                work.x.array[:] = values
                yield name + suffix, work


class _Nodes:
    """The Lagrange spaces in which a file of this kind shows V."""

    def __init__(self, path: Path, V: fem.FunctionSpace) -> None:
        if path.suffix not in (".pvd", ".xdmf"):
            raise ValueError(
                f"export writes .pvd or .xdmf files. Give {path.name} one of those endings."
            )
        fields = fields_of(V)
        degree = max(1, *(field.ufl_element().embedded_superdegree for field in fields))
        continuous = all(
            f.element.interpolation_ident and not f.ufl_element().discontinuous for f in fields
        )
        if path.suffix == ".xdmf":  # it holds values at the mesh's own nodes only
            degree, continuous = V.mesh.ufl_domain().ufl_coordinate_element().degree, True
        self._mesh, self._element = V.mesh, ("Lagrange" if continuous else "DG", degree)
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}

    def space(self, field: fem.Function) -> fem.FunctionSpace:
        """The space for a Function of one field. Collective."""
        shape = tuple(field.ufl_shape)
        if shape not in self._spaces:
            self._spaces[shape] = fem.functionspace(self._mesh, (*self._element, shape))
        return self._spaces[shape]


def _fields(function: fem.Function) -> list[tuple[str, fem.Function]]:
    """A view of each field, with the ending of its name."""
    fields = fields_of(function.function_space)
    if len(fields) == 1:
        return [("", function)]
    return [(f"_field_{i}", fem.Function(field, function.x)) for i, field in enumerate(fields)]


def _interpolate(target: fem.Function, field: fem.Function) -> fem.Function:
    if field.ufl_element().is_symmetric:  # DOLFINx interpolates it only into its like
        points = target.function_space.element.interpolation_points
        target.interpolate(compile_expression(field, points, target.function_space.mesh.comm))
    else:
        target.interpolate(field)
    target.x.scatter_forward()
    return target


@contextmanager
def _writer(path: Path, mesh: Mesh) -> Iterator[io.VTKFile | io.XDMFFile]:
    """A writer whose index file ends up at the path, and whose data files overwrite no other's."""

    def safe_name() -> Path:
        if holds_solution(path):
            raise FileExistsError(f"{path} is a saved solution. Export to another name.")
        # DOLFINx cuts the names of .pvd pieces at a dot, and a colon ends a name inside an .xdmf.
        unsafe = r"\." if path.suffix == ".pvd" else ":"
        stem = re.sub(unsafe, lambda found: f"-{ord(found[0]):x}-", path.stem)
        while path.suffix == ".xdmf" and holds_solution(path.with_name(f"{stem}.h5")):
            stem += "-xdmf"
        return path.with_name(stem + path.suffix)

    check_writable(mesh.comm, path)
    name = on_root(mesh.comm, safe_name)
    with (io.VTKFile if path.suffix == ".pvd" else io.XDMFFile)(mesh.comm, name, "w") as file:
        if isinstance(file, io.XDMFFile):
            file.write_mesh(mesh)
        yield file
    on_root(mesh.comm, lambda: name.replace(path))
