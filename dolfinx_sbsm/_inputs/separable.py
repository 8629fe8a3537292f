"""The closed-form KL expansion of exp(-Σ |x_i - y_i| / length_i) on a box."""

import heapq
import math

import numpy as np

from .._common.arrays import Array, spans
from .._common.parallel import any_rank
from .modes import DOUBLE_ENTRIES, DenseModes, Modes, ProductModes
from .nodes import FieldNodes

_MOST_MODES = 2**18


def expand(
    nodes: FieldNodes, lengths: Array, count: int | None, fraction: float | None
) -> tuple[Array, Modes, float]:
    """The eigenvalues, the modes √μ φ and the total variance. Collective."""
    sides = nodes.high - nodes.low
    variance = float(np.prod(sides))
    size = count or _MOST_MODES
    if size > _MOST_MODES:
        raise ValueError(f"num_modes is {size}, and the limit is {_MOST_MODES}. Use fewer modes.")
    omegas = [_frequencies(side, length, size) for side, length in zip(sides, lengths, strict=True)]
    spectra = [2 * c / (1 + (c * omega) ** 2) for c, omega in zip(lengths, omegas, strict=True)]
    eigenvalues, orders = _leading_products(spectra, size, (fraction or math.inf) * variance)
    if fraction and eigenvalues.sum() < fraction * variance:
        raise ValueError(
            f"variance_fraction={fraction} needs more than {size} modes. Ask for a smaller share."
        )

    tables, positions = [], []
    for axis, (omega, order) in enumerate(zip(omegas, orders, strict=True)):
        # Equal coordinates differ by rounding from one cell to the next.
        relative = (nodes.x[:, axis] - nodes.low[axis]) / sides[axis] - 0.5
        _, first, position = np.unique(relative.round(13), return_index=True, return_inverse=True)
        tables.append((relative[first] * sides[axis], omega[: order.max() + 1], sides[axis]))
        positions.append(position)
    scale = np.sqrt(eigenvalues)
    scattered = any_rank(nodes.comm, math.prod(len(t[0]) for t in tables) > 8 * len(nodes.x) + 8)
    if not scattered and len(tables) > 1 and nodes.count * len(scale) > DOUBLE_ENTRIES // 16:
        grid = [_eigenfunctions(*table) for table in tables]
        return eigenvalues, ProductModes(grid, positions, orders, scale), variance
    modes = DenseModes(nodes.comm, len(nodes.x), nodes.count, len(scale))
    for span in spans(len(nodes.x), 2**20 // len(scale)):
        block = scale
        for (x, omega, side), position, order in zip(tables, positions, orders, strict=True):
            block = block * _eigenfunctions(x[position[span]], omega, side)[:, order]
        modes.values[span] = block
    return eigenvalues, modes, variance


def _frequencies(side: float, length: float, count: int) -> Array:
    """The roots ω_k of ω side / 2 + arctan(ω length) = (k + 1) π / 2."""
    target = (np.arange(count) + 1) * np.pi / 2
    omega = (target - np.pi / 2) * 2 / side
    for _ in range(100):  # the left side is concave, so Newton's method rises to each root
        misfit = target - omega * side / 2 - np.arctan(omega * length)
        omega += misfit / (side / 2 + length / (1 + (omega * length) ** 2))
        if np.all(np.abs(misfit) <= 1e-15 * target):
            break
    return omega


def _eigenfunctions(x: Array, omega: Array, side: float) -> Array:
    """Orthonormal on [-side / 2, side / 2]: cosines for even k and sines for odd k."""
    odd = np.arange(len(omega)) % 2
    norm = np.sqrt(side / 2 + (1 - 2 * odd) * np.sin(omega * side) / (2 * omega))
    return np.cos(np.outer(x, omega) - odd * np.pi / 2) / norm


def _leading_products(spectra: list[Array], count: int, enough: float) -> tuple[Array, list[Array]]:
    """The largest products of one eigenvalue per axis, and the order on each axis of each."""

    def entry(order: tuple[int, ...]) -> tuple[float, tuple[int, ...], float]:
        value = math.prod(float(s[k]) for s, k in zip(spectra, order, strict=True))
        return -float(f"{value:.10e}"), order, value  # ties fall to the order, not to rounding

    heap = [entry((0,) * len(spectra))]
    values: list[float] = []
    orders, held = [], 0.0
    while len(values) < count and held < enough:
        _, order, value = heapq.heappop(heap)
        values.append(min(value, values[-1]) if values else value)
        orders.append(order)
        held += value
        for axis, k in enumerate(order):  # each product is reached from exactly one other
            if k + 1 < count:
                heapq.heappush(heap, entry((*order[:axis], k + 1, *order[axis + 1 :])))
            if k:
                break
    return np.array(values), list(np.array(orders).T)
