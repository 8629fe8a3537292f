"""Files for ParaView, through DOLFINx's own writers."""

import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from .._common.arithmetic import SCALAR
from .._common.arrays import Array
from .._common.jit import compile_expression
from .._common.parallel import collective_errors, deferred_interrupts, on_root, poll
from .._common.real_view import real_view, scalars, variances
from .._common.spaces import fields_of, shown_fields
from .drafts import folder_draft, publish, reserve
from .expansion import Expansion
from .in_time import Moments, SharedCoefficients
from .storage import check_writable, checked_path, holds_export, is_hdf5

_MOST_FUNCTIONS = 500
"""Each Function holds two MPI communicators, of which MPICH has 2048."""
_HDF5_HEADERS = {"file": 8192, "group": 2048, "dataset": 1024}
"""About twice the bytes that HDF5 needs to describe one dataset."""

type Frame = Iterable[tuple[str, fem.Function]]
"""The named Functions of one time point."""
type _Write = Callable[[list[fem.Function], float], None]


def write_functions(
    path: str | os.PathLike[str],
    V: fem.FunctionSpace,
    frames: Iterable[tuple[float, Frame]],
    parts: int = 1,
) -> None:
    """Write Functions to a .pvd or .xdmf file. Collective.

    Args:
        path: The file.
        V: The file's nodes are chosen to show this space. The Functions are on its mesh.
        frames: Each time with its Functions. A Function is copied before the next is asked for,
            so a generator may refill one. Field i of a mixed one is named `<name>_field_i`.
        parts: 2 if the values are complex. Real ones are written alike on either build.
    """
    nodes = _Nodes(checked_path(path), V)
    written: dict[str, fem.Function] = {}
    work: dict[tuple[int, ...], fem.Function] = {}
    kind = SCALAR if parts == 2 else np.dtype(float)
    with _writer(Path(path), V.mesh) as write_frame:
        for time, frame in frames:
            functions = []
            for label, function in frame:
                for suffix, field in _fields(function):
                    name = label.replace("/", "_") + suffix  # HDF5 reads a slash as a group
                    if name not in written:
                        written[name] = fem.Function(nodes.space(field), name=name, dtype=kind)
                    if field.ufl_shape not in work:
                        work[field.ufl_shape] = fem.Function(nodes.space(field))
                    values = _interpolate(work[field.ufl_shape], field).x.array
                    written[name].x.array[:] = values if parts == 2 else values.real
                    functions.append(written[name])
            write_frame(functions, time)
            poll(V.mesh.comm)


def write(
    path: str | os.PathLike[str], expansion: Expansion, in_time: SharedCoefficients, count: int
) -> None:
    """Write the mean, the std and `count` modes at each time point. Collective."""
    statistics = _Statistics(checked_path(path), expansion.V, count, expansion.parts)
    names = ["mean", "std", *(f"mode_{k}" for k in range(count))]

    def frame(j: int) -> Frame:
        return statistics.frame(
            expansion.basis(j), in_time.moments(j), names, in_time.modes(j, count)
        )

    frames = ((t, frame(j)) for j, t in enumerate(expansion.levels) if t is not None)
    write_functions(path, expansion.V, frames, expansion.parts)


def write_several(path: str | os.PathLike[str], fields: list[tuple[Expansion, Moments]]) -> None:
    """Write `mean_k` and `std_k` for each of some stationary fields on one space. Collective."""
    V = fields[0][0].V
    statistics = _Statistics(checked_path(path), V, 2 * len(fields))
    frame = (
        named
        for k, (expansion, moments) in enumerate(fields)
        for named in statistics.frame(expansion.modes[0], moments, [f"mean_{k}", f"std_{k}"])
    )
    write_functions(path, V, [(0.0, frame)])


class _Statistics:
    """Takes statistics at the written nodes, as a std does not interpolate. Collective."""

    def __init__(self, path: Path, V: fem.FunctionSpace, count: int, parts: int = 1) -> None:
        self._view = parts
        nodes, self._source = _Nodes(path, V), fem.Function(V)
        self._parts = [(end, f, fem.Function(nodes.space(f))) for end, f in _fields(self._source)]
        if V.mesh.comm.size > 1 and count > (most := _MOST_FUNCTIONS // len(self._parts)):
            raise ValueError(f"A parallel export holds up to {most} modes. Pass num_modes.")

    def frame(
        self, modes: Array, moments: Moments, names: list[str], shown: Array | None = None
    ) -> Frame:
        """The mean, the std, and for each further name a combination of the modes to be shown."""
        mean, covariance = moments
        for suffix, field, work in self._parts:
            nodal = np.empty((self._view * len(work.x.array), modes.shape[1]))
            for k in range(modes.shape[1]):
                self._source.x.array[:] = scalars(modes[:, k], self._view)
                nodal[:, k] = real_view(_interpolate(work, field).x.array, self._view)
            squares = np.maximum(np.einsum("ik,ik->i", nodal @ covariance, nodal), 0)
            std, nodal = np.sqrt(variances(squares, self._view)), scalars(nodal, self._view)
            more = () if shown is None else shown.T @ nodal.T
            for name, values in zip(names, [nodal @ mean, std, *more], strict=True):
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
    fields = shown_fields(V := function.function_space)
    if len(fields) == 1:
        return [("", function if fields[0] is V else fem.Function(fields[0], function.x))]
    return [(f"_field_{i}", fem.Function(field, function.x)) for i, field in enumerate(fields)]


def _interpolate(target: fem.Function, field: fem.Function) -> fem.Function:
    if field.ufl_element().is_symmetric:  # DOLFINx interpolates it only into its like
        points = target.function_space.element.interpolation_points
        target.interpolate(compile_expression(field, points, target.function_space.mesh.comm, True))
    else:
        target.interpolate(field)
    target.x.scatter_forward()
    return target


@contextmanager
def _writer(path: Path, mesh: Mesh) -> Iterator[_Write]:
    """Writes to a draft folder, whose files take their places once all are whole. Collective."""
    comm = mesh.comm
    check_writable(comm, path)
    name = on_root(comm, lambda: _safe_name(path))
    with deferred_interrupts(comm), folder_draft(comm, path) as folder:
        index = folder / name
        with (_pvd if path.suffix == ".pvd" else _xdmf)(index, mesh) as (write, own):
            yield write
        with collective_errors(comm):
            for file in [*own, index] if comm.rank == 0 else own:
                _require_whole(file)
        with collective_errors(comm):
            for file in own:
                publish(file, path.with_name(file.name))
        on_root(comm, lambda: publish(index, path))


def _safe_name(path: Path) -> str:
    """A name for DOLFINx to write under, whose data files overwrite none but an export's."""
    if is_hdf5(path):
        raise FileExistsError(f"{path} is a saved solution or other data. Export to another name.")
    # DOLFINx cuts the names of .pvd pieces at a dot, and a colon ends a name inside an .xdmf.
    unsafe = r"\." if path.suffix == ".pvd" else ":"
    stem = re.sub(unsafe, lambda found: f"-{ord(found[0]):x}-", path.stem)
    while path.suffix == ".xdmf" and (data := path.with_name(f"{stem}.h5")).exists():
        if os.access(data, os.W_OK) and holds_export(data):
            break
        stem += "-xdmf"
    return stem + path.suffix


def _require_whole(file: Path) -> None:
    """Raise if an XML file is cut short: DOLFINx does not notice when it fails to write one."""
    if file.suffix == ".h5":
        return
    with suppress(FileNotFoundError), file.open("rb") as text:
        text.seek(max(0, file.stat().st_size - 16))
        if text.read().rstrip().endswith((b"</VTKFile>", b"</Xdmf>")):
            return
    raise OSError(f"{file.name} was cut off")


@contextmanager
def _pvd(index: Path, mesh: Mesh) -> Iterator[tuple[_Write, list[Path]]]:
    """Open a .pvd writer, with the list of the data files that this rank has written."""
    own: list[Path] = []
    endings = [f"_p{mesh.comm.rank}_{{:06}}.vtu", *["{:06}.pvtu"] * (mesh.comm.rank == 0)]
    steps = itertools.count()

    def write(functions: list[fem.Function], time: float) -> None:
        held[0].write_function(functions, time)
        step = next(steps)
        own.extend(index.with_name(index.stem + ending.format(step)) for ending in endings)

    # Its destructor writes the index, so it must run now. `close` would raise on one rank alone.
    held = [io.VTKFile(mesh.comm, index, "w")]
    try:
        yield write, own
    finally:
        held.clear()


@contextmanager
def _xdmf(index: Path, mesh: Mesh) -> Iterator[tuple[_Write, list[Path]]]:
    """Open an XDMF writer. A failed HDF5 write aborts the process, so room is reserved first."""
    comm, data, geometry = mesh.comm, index.with_suffix(".h5"), mesh.geometry
    nodes = geometry.index_map().size_global
    cells = mesh.topology.index_map(mesh.topology.dim).size_global

    size, groups = _HDF5_HEADERS["file"], set()

    def make_room(numbers: int, group: str) -> None:
        nonlocal size
        size += (
            8 * numbers + _HDF5_HEADERS["dataset"] + _HDF5_HEADERS["group"] * (group not in groups)
        )
        groups.add(group)
        on_root(comm, lambda: reserve(data, size))

    def write(functions: list[fem.Function], time: float) -> None:
        for function in functions:
            shape = function.ufl_shape  # vectors and tensors are padded to three dimensions
            for part in ("real_", "imag_") if function.dtype == complex else ("",):
                make_room(nodes * max(3 ** len(shape), math.prod(shape)), part + function.name)
            file.write_function(function, time)

    make_room(0, "/Mesh")  # for the header; opening the file empties it
    with io.XDMFFile(comm, index, "w") as file:
        make_room(nodes * max(geometry.dim, 2) + cells * geometry.dofmaps[0].shape[1], "/Mesh")
        file.write_mesh(mesh)
        yield write, [data] * (comm.rank == 0)
