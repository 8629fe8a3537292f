"""A linear problem: one inverse for each run of equal steps, and then a recurrence."""

import ctypes
import functools
from pathlib import Path

import numpy as np

from ..._common.arrays import Array
from ..._symbolic import graph
from ..._symbolic.compiler import call, compiled
from ..factors import inverses
from .forms import FormValues, products
from .schedule import Instant, Instants, KnownPaths, Signals, carried
from .sweep import solve_rows

_LANES, _ROUNDING = 8, 1e-12


@functools.cache
def _library() -> ctypes.CDLL | None:
    return compiled(Path(__file__).with_name("recurrence.c").read_text(), fused=True)


def march(values: FormValues, signals: Signals, runs: list[slice], lam: Array) -> None:
    """Solve for the free λ of every step, in place.

    Args:
        runs: The rows, cut wherever the matrices or the carry change.
        lam: Shape (rows, n, modes), with the given values and zero elsewhere.
    """
    schedule, free = signals.schedule, values.form.size
    stages = np.flatnonzero([row.kind == "stage" for row in schedule.rows])
    loads, zeros = lam[stages[0] :, :, :free], np.broadcast_to(0.0, lam.shape)
    values.add_loads(loads, stages, signals.at(stages, "stage"))
    at_rest = Instant(stages[:1], lambda _: zeros[:1], signals.at(stages[:1], "stage"))
    instants = Instants(schedule, signals.batch, KnownPaths(zeros))
    for rule, own in values.rules:
        if graph.symbols_of(own.nodes, "signal"):
            rule.add_along(loads, own, instants, stages, "stage")
        else:
            loads += rule.integral(own(at_rest))

    units, every = np.eye(schedule.slots), tuple(range(lam.shape[2]))
    ruled = [
        (k, rule.jacobian(own, at_rest, slice(None), units[k], (every, float)))
        for rule, own in values.rules
        for k in sorted({slot for _, slot in rule.partials})
    ]
    if schedule.independent and len(runs) > len(lam) / 2:
        signal = signals.at(stages, "stage")
        terms = [(term.factor(signal)[..., 0], x) for term, x in values.matrices]
        return solve_rows(terms + [(np.ones(()), x) for _, x in ruled], lam)
    state = np.zeros((schedule.slots + 1, *lam.shape[1:]), lam.dtype)
    for run in runs:
        j, carry = run.start, schedule.carry(run.start, signals)
        if schedule.rows[j].kind != "stage":
            state[-1] = lam[j]
            state[:-1] = carried(carry, state)
            continue
        signal = signals.at([j], "stage")
        slots = ruled + [
            (term.slot, _scaled(term.factor(signal).reshape(-1, 1, 1), matrices))
            for term, matrices in values.matrices
        ]
        # Most schemes carry fewer vectors than there is room for.
        live = np.flatnonzero(carry.any(axis=(0, 2)) | state[:-1].any(axis=(1, 2)))
        kept = np.append(live, schedule.slots)
        inverse, mixing, gains = _gains(slots, schedule.stage(j)[:, kept], (free, lam.shape[2]))
        if (loads := lam[run, :, :free]).any():
            loads[:] = products(inverse, loads)
        state[kept] = _recur(mixing, gains, carry[:, live[:, None], kept], state[kept], lam[run])


def _gains(
    slots: list[tuple[int, Array]], stage: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Write a step as x = [the given part of w_0, w_1, ..., w_m] gains - the free part of w_0.

    The slots' matrices mostly span only the step's own and one other, so m is small.

    Returns:
        The inverse (n, free, free) of the step's matrix, which a row's loads are multiplied by; the
        factors (1 + m, vectors) of the carried vectors and of the row in each w; and the gains.
    """
    free, numbers = shape[0], sorted({k for k, _ in slots})
    sums = [_sum([x for j, x in slots if j == k], shape) for k in numbers]
    own = _sum([_scaled(w, x) for w, x in zip(stage[numbers, -1], sums, strict=True) if w], shape)
    others, factors = _spanning(own, sums)
    mixing = factors @ stage[numbers]
    mixing[:, -1] = np.eye(len(mixing))[0]
    inverse = inverses(own[:, :, :free])
    parts = [(-block).mT @ inverse.mT for block in [own[:, :, free:], *others]]
    count = max(map(len, parts))
    gains = np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x in parts], axis=1)
    return inverse, mixing, gains


def _scaled(factor: Array, matrices: Array) -> Array:
    return matrices if np.all(factor == 1) else factor * matrices


def _sum(matrices: list[Array], shape: tuple[int, int]) -> Array:
    return sum(matrices[1:], matrices[0]) if matrices else np.zeros((1, *shape))


def _spanning(first: Array, matrices: list[Array]) -> tuple[list[Array], Array]:
    """Return the few of some matrices (n or 1, k, l) that span all with `first`, and the factors.

    The factors, (1 + those few, all), are the same for each of the n samples.
    """
    probe = np.random.default_rng(0).standard_normal(first.shape[2:])
    images = np.stack(np.broadcast_arrays(*(x @ probe for x in [first, *matrices])))
    images = images.reshape(1 + len(matrices), -1)
    sizes = np.abs(images).max(axis=1) + 1e-300
    exact = np.isrealobj(images) and np.isfinite(sizes).all()
    chosen, factors = [0], np.zeros((len(images), len(images)))
    for i in sorted(range(1, len(images)), key=lambda i: len(matrices[i - 1])):
        basis, image = images[chosen].T / sizes[chosen], images[i] / sizes[i]
        found = np.linalg.lstsq(basis, image)[0] if exact else np.zeros(len(chosen))
        if exact and np.abs(basis @ found - image).max() <= _ROUNDING:
            factors[: len(chosen), i] = found * sizes[i] / sizes[chosen]
        else:
            factors[len(chosen), i], chosen = 1, [*chosen, i]
    return [matrices[i - 1] for i in chosen[1:]], factors[: len(chosen), 1:]


def _recur(mixing: Array, gains: Array, carry: Array, state: Array, lam: Array) -> Array:
    """Take the steps of one run in place, and return the state (vectors, n, modes) after them."""
    (rows, count, modes), free = lam.shape, gains.shape[2]
    library = _library() if len(gains) > 1 and lam.dtype == float else None
    if library is None:
        for row in lam:
            state[-1] = row
            first, *others = carried(mixing[None], state)
            mixed = np.hstack([first[:, free:], *others])
            row[:, :free] = products(gains.mT, mixed) - first[:, :free]
            state[-1] = row
            state[:-1] = carried(carry, state)
        return state
    width = -(-free // _LANES) * _LANES
    padded = np.pad(gains, [(0, 0), (0, 0), (0, width - free)]) if width > free else gains
    state = np.ascontiguousarray(state.swapaxes(0, 1))
    each = np.broadcast_to(carry, (count, *carry.shape[1:]))
    sizes = rows, count, modes, free, state.shape[1], len(mixing), width
    tables = [np.ascontiguousarray(table) for table in (padded, mixing, each)]
    call(library, "march", *sizes, lam, state, *tables)
    return state.swapaxes(0, 1)
