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

_LANES, _ROUNDING = 8, 1e-14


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
            (term.slot, term.factor(signal).reshape(-1, 1, 1) * matrices)
            for term, matrices in values.matrices
        ]
        # Most schemes carry fewer vectors than there is room for.
        live = np.flatnonzero(carry.any(axis=(0, 2)) | state[:-1].any(axis=(1, 2)))
        kept = np.append(live, schedule.slots)
        gains = _gains(slots, schedule.stage(j)[:, kept], (free, lam.shape[2]))
        state[kept] = _recur(gains, carry[:, live[:, None], kept], state[kept], lam[run])


def _gains(slots: list[tuple[int, Array]], stage: Array, shape: tuple[int, int]) -> Array:
    """Return the map to a step's free λ from the carried vectors, its loads and its given λ."""
    blocks = [
        sum((weights[k] * matrices for k, matrices in slots if weights[k]), np.zeros((1, *shape)))
        for weights in stage.T
    ]
    free, own = shape[0], blocks.pop()
    inverse = -inverses(own[:, :, :free])
    parts = [*(inverse @ block for block in blocks), inverse, inverse @ own[:, :, free:]]
    count = max(map(len, parts))
    return np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x in parts], axis=2)


def _fewest(blocks: Array) -> tuple[Array, Array]:
    """Write blocks (n, free, k, modes) as combinations of the identity and of few others.

    Returns:
        The factors (1 + m, k) of the identity and of those others, and those (m, n, free, modes).
    """
    blocks, identity = blocks.transpose(2, 0, 1, 3), np.eye(*blocks.shape[1::2])
    if blocks.shape[1] > 1 or np.iscomplexobj(blocks) or not np.isfinite(blocks).all():
        return np.eye(len(blocks) + 1, len(blocks), -1), blocks
    traces = np.einsum("kii->k", blocks[:, 0, :, : len(identity)]) / len(identity)
    sizes = np.abs(blocks).max(axis=(1, 2, 3)) + 1e-300
    rests = (blocks[:, 0] - traces[:, None, None] * identity).reshape(len(blocks), -1)
    factors, values, others = np.linalg.svd(rests / sizes[:, None], full_matrices=False)
    kept = values > _ROUNDING * len(identity)
    mixing = np.vstack([traces, (factors * values).T[kept] * sizes])
    return mixing, others[kept].reshape(-1, 1, *identity.shape)


def _recur(gains: Array, carry: Array, state: Array, lam: Array) -> Array:
    """Take the steps of one run in place, and return the state (vectors, n, modes) after them."""
    (rows, count, modes), free = lam.shape, gains.shape[1]
    library = _library() if len(gains) > 1 and lam.dtype == float else None
    if library is None:
        used = len(state) - (not lam.any())
        blocks = gains.reshape(len(gains), free, -1, modes)[:, :, :used]
        mixing, blocks = _fewest(blocks)
        for row in lam:
            state[-1] = row
            own, *others = carried(mixing[None], state[:used])
            row[:, :free] = sum(map(products, blocks, others), own[:, :free])
            state[-1] = row
            state[:-1] = carried(carry, state)
        return state
    width = -(-free // _LANES) * _LANES
    padded = np.zeros((count, gains.shape[2], width))
    padded[:, :, :free] = gains.mT
    state = np.ascontiguousarray(state.swapaxes(0, 1))
    each = np.ascontiguousarray(np.broadcast_to(carry, (count, *carry.shape[1:])))
    call(
        library, "march", rows, count, modes, free, state.shape[1], width, lam, state, padded, each
    )
    return state.swapaxes(0, 1)
