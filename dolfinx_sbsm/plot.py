"""Pictures of solutions, drawn with matplotlib (the extra `plot`).

Each function draws on `ax`, or on new axes, and returns the axes. Under MPI call them on every
rank, and save the figure on rank 0.
"""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
import scipy.ndimage
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

from ._common.arithmetic import has_imaginary_part
from ._common.arrays import Array
from ._common.checks import flag
from ._common.jit import compile_expression
from ._inputs.inputs import RandomInput
from ._outputs.kinds import Output
from ._outputs.nodes import drawable
from ._results.sensitivity import SobolIndices
from ._results.solution import Solution, data_of

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
    from mpl_toolkits.mplot3d.axes3d import Axes3D
except ImportError as error:
    raise ImportError("dolfinx_sbsm.plot needs matplotlib: `pip install matplotlib`.") from error

__all__ = ["band", "convergence", "field", "pdf", "sobol"]


def _axes(ax: Axes | None, projection: str | None = None) -> Axes:
    return plt.figure(layout="constrained").add_subplot(projection=projection) if ax is None else ax


def _solid(ax: Axes) -> Axes3D:
    if not isinstance(ax, Axes3D):
        raise ValueError('A 3D mesh needs 3D axes. Make ax with projection="3d", or leave it out.')
    return ax


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """|ε_global| and the measured error against the rank, with the solution that was kept."""
    ax, history = _axes(ax), solution.history
    for name, label, style in (
        ("eps_global", "|ε_global|", "s--"),
        ("error_estimate", "measured error", "o-"),
    ):
        points = [(step.rank, abs(step[name])) for step in history if abs(step[name]) > 0]
        if points:
            ax.semilogy(*zip(*points, strict=True), style, markersize=4, label=label)
    if solution.error_estimate > 0:
        ax.semilogy(solution.rank, solution.error_estimate, "k*", markersize=11, label="modes kept")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("rank")
    ax.legend()
    return ax


def pdf(
    values: npt.ArrayLike,
    ax: Axes | None = None,
    *,
    reference: npt.ArrayLike | None = None,
    label: str | None = None,
    prior: npt.ArrayLike | None = None,
) -> Axes:
    """A density estimate of samples (N,), over a histogram of `reference` samples if given.

    For a posterior's samples, `prior` takes those before the readings, to draw beside them.
    """
    ax, values = _axes(ax), np.asarray(values)
    if prior is not None:
        pdf(prior, ax, label="prior")
        label = label or "posterior"
    if np.iscomplexobj(values):
        raise TypeError("pdf takes real numbers. Pass abs(values), values.real or values.imag.")
    values = values.astype(float)
    if values.ndim != 1:
        raise ValueError(
            f"pdf takes one number per sample, and got shape {values.shape}. Pick a column."
        )
    values = values[np.isfinite(values)]
    if not len(values):
        raise ValueError("pdf got no finite value. See solution.unsolved_samples.")
    if reference is not None:
        reference = np.ravel(reference)
        ax.hist(
            reference[np.isfinite(reference)],
            "auto",
            density=True,
            color="0.82",
            label=f"{len(reference):,} full solves",
        )
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        label = label or f"constant: {values[0]:.4g}"
        ax.vlines(values[0], 0, 1, label=label)
        ax.set_yticks([])
    else:
        low, first, third, high = np.quantile(values, [1e-4, 0.25, 0.75, 1 - 1e-4])
        spread = min(values.std(), (third - first) / 1.34 or np.inf)
        width = 0.9 * spread * len(values) ** -0.2  # Silverman's rule
        counts, edges = np.histogram(values, 512, (low - 3 * width, high + 3 * width))
        step = edges[1] - edges[0]
        density = scipy.ndimage.gaussian_filter1d(counts / (len(values) * step), width / step)
        ax.plot(
            edges[:-1] + step / 2,
            density,
            label=label or (None if reference is None else f"{len(values):,} samples"),
        )
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.set_ylabel("density")
    if label or reference is not None:
        ax.legend(fontsize="small")
    return ax


def field(
    function: fem.Function, ax: Axes | None = None, *, component: int | None = None, **style: Any
) -> Axes:
    """A Function in 1D or 2D, or on the surface of a 3D mesh (which needs 3D axes).

    A vector shows its magnitude, or one `component`; a complex value shows its modulus.
    `style` goes to matplotlib.
    """
    mesh = function.function_space.mesh
    solid = mesh.geometry.dim == 3
    ax = _axes(ax, "3d" if solid else None)
    x, values = _corners(drawable(function), component)
    if mesh.topology.dim == 1:
        order = np.argsort(x[:, :, 0].mean(axis=1))
        inner = np.argsort(x[order, :, 0], axis=1)
        ax.plot(
            *(np.take_along_axis(a[order], inner, 1).ravel() for a in (x[:, :, 0], values)), **style
        )
    else:
        if x.shape[1] == 4:
            x, values = (np.concatenate([a[:, [0, 1, 2]], a[:, [1, 3, 2]]]) for a in (x, values))
        if solid:
            shown = _solid(ax).add_collection3d(
                Poly3DCollection(x, array=values.mean(axis=1), **({"antialiased": False} | style))
            )
            low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
            _solid(ax).auto_scale_xyz(*zip(low, high, strict=True))
            _solid(ax).set_box_aspect(np.maximum(high - low, 1e-3 * np.max(high - low)))
            ax.set_axis_off()
        else:
            triangles = np.arange(values.size).reshape(-1, 3)
            cells = Triangulation(x[:, :, 0].ravel(), x[:, :, 1].ravel(), triangles)
            style.setdefault("shading", "gouraud")
            shown = ax.tripcolor(cells, values.ravel(), **style)
            ax.set_aspect("equal")
        ax.figure.colorbar(shown, ax=ax, shrink=0.8)
    ax.set_title(function.name)
    return ax


def _corners(function: fem.Function, component: int | None) -> tuple[Array, Array]:
    """The corners of each cell (in 3D, each surface facet) on all ranks, and the values there."""
    mesh = function.function_space.mesh
    if function.ufl_element().is_mixed and component is None:
        raise ValueError(
            "The Function is in a mixed space. Pass component=, or one field: f.sub(0).collapse()."
        )
    value: Expr = function
    if function.ufl_shape:
        value = (
            ufl.sqrt(ufl.inner(value, value))
            if component is None
            else value[tuple(map(int, np.unravel_index(component, value.ufl_shape)))]
        )
    topology, cell = mesh.topology, mesh.basix_cell()
    cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    if topology.dim == 3:
        topology.create_connectivity(2, 3)
        cells = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, topology, dmesh.exterior_facet_indices(topology)
        ).reshape(-1, 2)
        cell = basix.cell.subentity_types(cell)[2][0]
    x = ufl.SpatialCoordinate(mesh)
    both = ufl.as_vector([*(x[i] for i in range(mesh.geometry.dim)), value])
    table = np.concatenate(
        mesh.comm.allgather(
            compile_expression(both, basix.geometry(cell), mesh.comm, True).eval(mesh, cells)
        )
    )
    is_complex = has_imaginary_part(mesh, function.x.array)
    return table[:, :, :-1].real, (np.abs if is_complex else np.real)(table[:, :, -1])


def band(
    solution: Solution,
    output: Output,
    ax: Axes | None = None,
    *,
    levels: tuple[float, ...] = (0.9, 0.5),
    component: int | None = None,
    log: bool = False,
    prior: Solution | None = None,
) -> Axes:
    """The median of an output over time or a sweep, in bands that hold `levels` of the samples.

    A complex output shows its modulus. `log` draws the values on a logarithmic scale. For a
    posterior, `prior` takes the solution before the readings, whose widest band is drawn behind.
    """

    def course(own: Solution) -> tuple[Array, Array]:
        if own.times is None:
            raise ValueError(
                "band needs a time-dependent solution, or a sweep. For a stationary one, use pdf."
            )
        values = own.evaluate(output, time=(times := np.sort(own.times)))
        values = np.abs(values) if np.iscomplexobj(values) else values
        if values.ndim > 2:
            if component is None:
                raise ValueError("The output is a vector. Pass component=.")
            values = values[:, :, component]
        if flag("log", log) and np.any(values < 0):
            raise ValueError("The output has negative values, and log=True. Pass its abs.")
        return times, values

    (times, values), ax = course(solution), _axes(ax)
    if log:
        ax.set_yscale("log")
    if prior is not None:
        if not isinstance(prior, Solution):
            raise TypeError("The prior of band must be a Solution, such as solver.solve() gives.")
        (own, before), level = course(prior), max(levels, default=0.9)
        low, high = np.nanquantile(before, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        ax.fill_between(own, low, high, color="0.85", label=f"{100 * level:g}% of the prior")
    for level in levels:
        low, high = np.nanquantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        ax.fill_between(
            times,
            low,
            high,
            color="C0",
            alpha=0.55 - 0.4 * level,
            linewidth=0,
            label=f"{100 * level:g}% of samples",
        )
    ax.plot(times, np.nanmedian(values, axis=0), color="C0", label="median")
    ax.set_xlabel("swept value" if data_of(solution).expansion.swept else "t")
    ax.legend(fontsize="small")
    return ax


def sobol(indices: SobolIndices, ax: Axes | None = None) -> Axes:
    """Bars of each input's first-order and total index, with their confidence intervals."""
    ax, places = _axes(ax), np.arange(len(indices.total))

    def bars(
        values: Mapping[RandomInput, float],
        intervals: Mapping[RandomInput, tuple[float, float]],
        shift: float,
        label: str,
    ) -> None:
        heights = np.array(list(values.values()))
        errors = np.abs(np.array(list(intervals.values())).T - heights)
        ax.bar(places + shift, heights, 0.4, yerr=errors, capsize=3, label=label)

    bars(indices.first_order, indices.first_order_interval, -0.2, "first order")
    bars(indices.total, indices.total_interval, 0.2, "total")
    ax.set_xticks(places, [one.name for one in indices.total])
    ax.set_ylabel("share of the variance")
    ax.margins(y=0.15)  # room for the legend
    ax.legend(fontsize="small", loc="upper right", ncols=2)
    return ax
