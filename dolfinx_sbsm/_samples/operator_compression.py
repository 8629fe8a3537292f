"""Make a system cheaper per sample, as far as a measured error budget allows."""

from dataclasses import replace

import numpy as np

from .._common.arrays import Array, Batch, spans
from .system import ReducedSystem, solve_chain
from .terms import Cubature, Polynomial

_IN_RANGE = (1e-15, 1e15)


def cheapest(system: ReducedSystem, batch: Batch, exact: Array, budget: float) -> ReducedSystem:
    """The system with its random matrix compressed and in single precision, where that passes.

    Args:
        system: The exact system.
        batch: Samples to check on.
        exact: Their λ by the exact system.
        budget: The root-mean-square change in λ that is allowed.
    """

    def passes(candidate: ReducedSystem) -> bool:
        lam, solved = solve_chain([candidate], batch)
        return bool(solved.all() and np.sum((lam - exact) ** 2) <= len(lam) * budget**2)

    for term in [p for p in system.polynomials if p.degree == 1]:
        others = [p for p in system.polynomials if p is not term]
        for size in (0, 8, 32, 128):
            if size and 3 * size > min(len(term.tensor), term.tensor[0].size):
                break
            kept = [_compressed(term, size, batch, exact, system.preconditioner)] if size else []
            candidate = replace(system, polynomials=others + kept)
            if passes(candidate):
                system = candidate
                break
    with np.errstate(all="ignore"):
        single = replace(
            system,
            polynomials=[_single(p) if p.tensor.size > 2**12 else p for p in system.polynomials],
            cubatures=[_single_rule(c) for c in system.cubatures],
        )
    return single if budget > 1e-4 and passes(single) else system


def _single(term: Polynomial) -> Polynomial:
    if term.degree > 1:  # these cancel against the reference solution
        return term
    mixing = None if term.mixing is None else term.mixing.astype(np.float32)
    return replace(term, tensor=term.tensor.astype(np.float32, copy=False), mixing=mixing)


def _single_rule(rule: Cubature) -> Cubature:
    fields = {
        s: table.astype(np.float32)
        for s, table in rule.tables.items()
        if s.kind == "field" and _IN_RANGE[0] < np.abs(table).max() < _IN_RANGE[1]
    }
    return replace(rule, single=True, tables=rule.tables | fields)


def _compressed(
    term: Polynomial, size: int, batch: Batch, lam: Array, preconditioner: Array
) -> Polynomial:
    """Keep the `size` combinations of θ that move λ most, found by a randomised range finder."""
    tensor = term.tensor
    spread = np.sqrt(np.mean(term.theta(batch) ** 2, axis=0)).astype(float)
    spread[spread == 0] = spread.max() or 1.0
    generator = np.random.default_rng(0)
    probes = 4 * size
    left = generator.standard_normal((probes, tensor.shape[1])) @ preconditioner.T
    right = generator.standard_normal((probes, tensor.shape[2])) * np.sqrt(np.mean(lam**2, axis=0))
    flat = tensor.reshape(len(tensor), -1)
    sketch = np.empty((len(tensor), probes))
    for span in spans(probes, 64):
        pairs = (left[span, :, None] * right[span, None, :]).reshape(-1, flat.shape[1])
        sketch[:, span] = flat @ pairs.T.astype(flat.dtype)
    basis = np.linalg.svd(spread[:, None] * sketch, full_matrices=False)[0][:, :size]
    reduced = (basis.T * spread).astype(flat.dtype) @ flat
    mixing = (basis / spread[:, None]).astype(flat.dtype)
    return replace(term, tensor=reduced.reshape(size, *tensor.shape[1:]), mixing=mixing)
