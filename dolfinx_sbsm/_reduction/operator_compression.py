"""Project a random matrix for only those combinations of its many factors θ that move λ.

The load Σ θ_a wᵀ A_a d_0 causes the fluctuation, and needs every θ_a. The matrix Σ θ_a wᵀ A_a d
acts on the fluctuation alone, so it needs fewer, and none if the operator hardly varies.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from .._common.arrays import Array, Batch, lincomb
from .._common.parallel import on_root
from .._samples.terms import Feature, Polynomial
from .parts import project_groups
from .tensors import PolynomialTerm

_FEWEST_FACTORS, _FEWEST_MODES = 24, 8
_PROBES, _MANY_MODES = (4, 8), 128
"""The random λ that the matrices are applied to: below so many modes, and from there on."""
_HELD_OUT = 8
"""One in so many samples only measures the error."""
_WORTH = 0.6
"""More combinations than this share of the factors, or of the samples, are not worth having."""


def compressed_terms(
    groups: Sequence[PolynomialTerm],
    trials: Array,
    tests: Array,
    samples: tuple[Batch, Batch],
    sizes: Array,
    metric: Array,
    tolerance: float,
    precision: tuple[bool, bool],
) -> list[Polynomial]:
    """Return terms of degree one as a load and a matrix, each zero at the reference. Collective.

    Args:
        trials: d_0, then the modes.
        samples: The reference input, and training samples.
        sizes: The root mean square of each λ; empty to keep the matrix exact.
        metric: Maps a row of residuals to the error in λ that it causes.
        tolerance: The root-mean-square error that the matrix may cause.
        precision: `single` and `symmetric`, as `project_groups` takes them.
    """
    mixings, whole, comm = dict[Feature, Array](), None, groups[0].domain.points.mesh.comm
    many = {g.feature for g in groups if len(g.extents) == 1 and g.extents[0] >= _FEWEST_FACTORS}
    if many and len(sizes) >= _FEWEST_MODES:
        probes = lincomb(trials, scipy.linalg.block_diag(1.0, _probes(sizes)))
        (whole,) = project_groups(groups, probes, tests, precision[0])
        start = 0
        for feature in whole.features:
            centre = feature.evaluate(samples[0])
            own, start = whole.tensor[start:][: centre.size, :, 1:], start + centre.size
            if feature not in many:
                continue
            aim = tolerance / np.sqrt(len(many)), float(np.linalg.norm(sizes))
            if found := on_root(comm, partial(_fewest, feature, samples, own, metric, *aim)):
                mixings[feature] = found[0]
                groups = [g.combined(found[1]) if g.feature == feature else g for g in groups]
        groups = [group for group in groups if all(group.extents)]
    terms = project_groups(groups, trials, tests, *precision)
    load = whole or terms[0]
    load = replace(load, tensor=load.tensor[:, :, 0].copy(), centre=centre_of(load, samples[0]))
    for i, term in enumerate(terms):
        sizes_of = [feature.evaluate(samples[0]).size for feature in term.features]
        blocks = [
            mixings[f] if f in mixings else np.eye(size)
            for f, size in zip(term.features, sizes_of, strict=True)
        ]
        mixed = mixings.keys() & set(term.features)
        terms[i] = Polynomial(
            term.features,
            np.ascontiguousarray(term.tensor[:, :, 1:]),
            centre_of(term, samples[0]),
            scipy.linalg.block_diag(*blocks).astype(term.tensor.dtype) if mixed else None,
        )
    return [load, *terms]


def centre_of(term: Polynomial, reference: Batch) -> Array:
    """Return a term's factors θ at the reference input."""
    return np.hstack([feature.evaluate(reference) for feature in term.features])[0]


def _probes(sizes: Array) -> Array:
    """Return λ (modes, n) of these sizes and random signs. The last only measures the error.

    The others are orthogonal in the first modes, which would else often cancel in all of them.
    """
    count = _PROBES[len(sizes) >= _MANY_MODES]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(sizes), count + 1))
    signs[np.argsort(-sizes, kind="stable")[:count], :count] = scipy.linalg.hadamard(count)
    return sizes[:, None] * signs


def _fewest(
    feature: Feature,
    samples: tuple[Batch, Batch],
    products: Array,
    metric: Array,
    tolerance: float,
    size: float,
) -> tuple[Array, Array] | None:
    """Return P and Q, (factors, k), with the least k for which θ P Qᵀ can stand for θ.

    θ P holds the principal components of the probes' responses, and Q regresses θ on them.

    Args:
        products: Each factor's matrix times the probes: (factors, equations, probes).
        size: The norm of a probe.
    """
    theta = feature.evaluate(samples[1]) - feature.evaluate(samples[0])
    if not (np.isfinite(theta).all() and theta.any(axis=0).all()):  # a rare factor is not seen
        return None
    scale, count = np.abs(theta).max(), max(1, len(theta) // _HELD_OUT)
    theta = (theta / scale).astype(products.dtype)
    responses = lincomb(products.mT, (scale * metric).astype(products.dtype))
    held, theta = theta[:count], theta[count:]
    checked = responses.reshape(len(responses), -1)
    misfit = held @ checked

    def error(misfit: Array) -> float:
        squares = np.sum(misfit.reshape(count, -1, len(metric)) ** 2, axis=(0, 2)) / count
        return float(np.sqrt(max(squares[-1], squares.mean())))

    # A perturbation of the relative size ρ amplifies any error by up to 1 / (1 - ρ).
    allowed = tolerance * (1 - error(misfit) / (size or 1.0))
    if error(misfit) <= allowed:
        return np.empty((len(checked), 0)), np.empty((len(checked), 0))
    most = int(_WORTH * min(theta.shape))
    if not (allowed > 0 and most):
        return None
    responses = responses[:, :-1].reshape(len(responses), -1)
    random = np.random.default_rng(0).standard_normal((responses.shape[1], most + 16))
    responses = responses @ random.astype(theta.dtype) if most + 16 < len(random) else responses
    seen = (theta @ responses).astype(float)
    energies, axes = np.linalg.eigh(seen.T @ seen)
    kept = np.flatnonzero(energies > 1e-11 * energies[-1])[::-1][:most]
    axes = axes[:, kept] / np.sqrt(energies[kept])
    mixing, combinations = responses @ axes, theta.T @ (seen @ axes).astype(theta.dtype)
    components, shapes = held @ mixing, combinations.T @ checked
    for k in range(1, len(kept) + 1):
        misfit -= np.outer(components[:, k - 1], shapes[k - 1])
        if error(misfit) <= allowed:
            units = np.linalg.norm(combinations[:, :k], axis=0)
            return mixing[:, :k] * units, combinations[:, :k] / units
    return None
