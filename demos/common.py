"""What the demos share: options, gmsh meshes, printing and saving."""

import argparse
import contextlib
import hashlib
import re
import time
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import matplotlib
import numpy as np
from dolfinx.io import gmsh as gmshio

matplotlib.use("Agg")
COMM = MPI.COMM_WORLD
MESHES = Path(__file__).resolve().parents[1] / "meshes"
GROUPS = {
    "square": ["boundary"],
    "disc": ["boundary"],
    "bracket": ["wall", "tip"],
    "plate": ["hole", "end", "x=0", "y=0"],
}
"""The physical groups of facets that the demos look up in each mesh."""


def options(doc: str | None, **defaults: Any) -> argparse.Namespace:
    """Parse -N, --output, and those of the other options that are given a default."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("-N", "--samples", type=int, default=defaults.pop("samples", 100_000))
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    known: dict[str, tuple[list[str], dict[str, Any]]] = {
        "modes": (["-M"], {"type": int, "help": "random dimensions"}),
        "method": ([], {"choices": ["subspace", "greedy", "full"]}),
        "rtol": ([], {"type": float}),
        "mesh_size": ([], {"type": float, "help": "mesh anew with this cell size"}),
        "cells": ([], {"type": int, "help": "cells along each side"}),
        "steps": ([], {"type": int, "help": "time steps"}),
        "frequencies": ([], {"type": int, "help": "values of the sweep"}),
        "gamma": ([], {"type": float, "help": "viscosity"}),
        "reference": ([], {"type": int, "help": "full solves to compare with"}),
    }
    for name, default in defaults.items():
        short, settings = known[name]
        parser.add_argument(*short, "--" + name.replace("_", "-"), default=default, **settings)
    return parser.parse_args()


def read_mesh(name: str, dimension: int, size: float | None = None) -> gmshio.MeshData:
    """A mesh of meshes/, with its physical groups.

    The .geo source is meshed anew if a cell size is given, or if it was edited.
    """
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise SystemExit(
            f"This demo needs gmsh ({error}). Run `pip install gmsh`; on Debian or Ubuntu also "
            "`apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1`."
        ) from None
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        stored, source = MESHES / f"{name}.msh", MESHES / f"{name}.geo"
        path = source if size is not None or _is_outdated(stored, source) else stored
        if size is None and path == source:
            say(f"{source} was edited since {stored.name} was made, so it is meshed anew.")
        fault, ignored = None, False
        if COMM.rank == 0:
            try:
                coarser = None
                if size is not None:
                    with contextlib.suppress(Exception):  # it may be too coarse to be meshed
                        coarser = _load(gmsh, path, dimension, 2 * size)
                ignored = np.array_equal(_load(gmsh, path, dimension, size), coarser)
                fault = _missing_groups(gmsh.model, dimension, GROUPS.get(name, []))
                fault = fault or _unsuitable_cells(gmsh.model, dimension)
            except Exception as error:  # gmsh raises no narrower kind
                fault = f"cannot be read: {error}"
        if fault := COMM.bcast(fault):
            raise SystemExit(f"{path} {fault}")
        if ignored:
            warnings.warn(
                f"--mesh-size {size:g} has no effect: {path} gives the same mesh at twice that. "
                "Ask for smaller cells, or make that file use `DefineConstant[size = ...];`.",
                stacklevel=2,
            )
        return gmshio.model_to_mesh(gmsh.model, COMM, 0, gdim=dimension)
    finally:
        gmsh.finalize()


def _is_outdated(stored: Path, source: Path) -> bool:
    """The .msh files end with the checksum of their source; one made by the user has none."""
    if not (stored.is_file() and source.is_file()):
        return False
    recorded = re.search(rb"sha256 of the source: (\w+)", stored.read_bytes())
    checksum = hashlib.sha256(source.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    return recorded is not None and recorded[1].decode() != checksum


def _load(gmsh: Any, path: Path, dimension: int, size: float | None) -> np.ndarray:
    """Make a file the model of gmsh, and mesh it if it is a .geo. Gives the nodes."""
    gmsh.clear()
    if size is not None:
        gmsh.parser.setNumber("size", [size])
    gmsh.merge(str(path.resolve(strict=True)))
    if path.suffix == ".geo":
        gmsh.model.mesh.generate(dimension)
    return gmsh.model.mesh.getNodes()[1]


def _unsuitable_cells(model: Any, dimension: int) -> str | None:
    kinds = model.mesh.getElementTypes(dimension)
    names = [model.mesh.getElementProperties(kind)[0] for kind in kinds]
    if len(kinds) != 1:
        return f"must have one kind of cell, and has {names}. Recombine all of them, or none."
    try:
        gmshio.ufl_mesh(kinds[0], dimension, np.float64)
    except KeyError:
        return (
            f"has cells that DOLFINx cannot read, {names[0]}. Use complete cells of order 1 to 3."
        )
    x = model.mesh.getNodesByElementType(kinds[0])[1].reshape(-1, 3)
    extent = np.ptp(x, axis=0)
    if dimension == 2 and extent[2] > 1e-9 * extent.max():
        return "is not parallel to the plane z = 0, and this demo is in 2D. Draw it in that plane."
    return None


def _missing_groups(model: Any, dimension: int, names: list[str]) -> str | None:
    kinds = ["Point", "Curve", "Surface", "Volume"]
    facets = [model.getPhysicalName(*group) for group in model.getPhysicalGroups(dimension - 1)]
    lines = [f'Physical {kinds[dimension - 1]}("{n}")' for n in names if n not in facets]
    if not model.getPhysicalGroups(dimension):
        lines.insert(0, f'Physical {kinds[dimension]}("domain")')
    mend = f"Add {' and '.join(lines)} to its .geo file, and mesh it again."
    return f"lacks physical groups that this demo needs. {mend}" if lines else None


def say(*items: object) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(*items, flush=True)


def report(solution: Any) -> None:
    """Print the convergence table and the summary."""
    say(f"{'rank':>5} {'eps_global':>11} {'error':>9} {'seconds':>8}")
    for step in solution.history:
        error = f"{step.error_estimate:.2e}" if step.error_estimate >= 0 else "-"
        say(f"{step.rank:5} {step.eps_global:11.2e} {error:>9} {step.seconds:8.2f}")
    say(solution)


def compare(label: str, values: np.ndarray, full: np.ndarray) -> None:
    """Print an output's statistics, and its error against full solves of the first samples."""
    count = min(len(values), len(full))
    error = np.sqrt(np.mean((values[:count] - full[:count]) ** 2)) / full.std()
    say(f"{label}: mean {values.mean():.6g}, std {values.std():.4g}")
    say(f"  full solves: mean {full.mean():.6g}, std {full.std():.4g} (error {error:.2%} of that)")


class Stopwatch:
    """Wall time."""

    def __init__(self) -> None:
        self._last = time.perf_counter()

    def lap(self) -> float:
        """The seconds since the last lap, or since the start."""
        before, self._last = self._last, time.perf_counter()
        return self._last - before


def say_speed_up(seconds: float, one_solve: float, samples: int) -> None:
    """Print how long the answer took, beside full solves of all the samples."""
    whole = one_solve * samples
    say(
        f"Took {seconds:.1f} s. Monte Carlo would take {whole:.0f} s: {whole / seconds:.1f} × that."
    )


def save(figure: Any, folder: Path, name: str) -> None:
    """Write a picture on rank 0."""
    if COMM.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=100)
    COMM.barrier()
    say(f"Saved {folder / name}.png")
