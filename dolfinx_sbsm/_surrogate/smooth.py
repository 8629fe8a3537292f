"""λ as a smooth function of ξ: solved to rounding in double precision, and differentiated."""

from dataclasses import replace

import numpy as np

from .._common.arrays import Array, Batch, select
from .._samples.equations import Equations
from .._samples.factors import solve_linear
from .._samples.pencil import Eigensurrogate, Pencil, ReducedForm
from .._samples.surrogate import Surrogate
from .._samples.system import ReducedSystem
from .._samples.terms import Polynomial
from .gradients import Gradient, Term

_TOLERANCE = 1e-10
"""Newton's method stops at a correction of this size, in units of the fluctuation."""


def smooth_model(surrogate: Surrogate) -> "SmoothSystems | SmoothPencil":
    """The surrogate without the noise of a loose solve. Its `width` is as in `width_of`."""
    if isinstance(surrogate, Eigensurrogate):
        return SmoothPencil(surrogate.pencil)
    return SmoothSystems(surrogate)


def _in_double[T: (ReducedSystem, ReducedForm)](owner: T) -> T:
    """A copy whose terms are evaluated in double precision."""

    def widened(x: Array) -> Array:
        return x.astype(float, copy=False)

    polynomials = [
        replace(p, tensor=widened(p.tensor), mixing=None if p.mixing is None else widened(p.mixing))
        for p in owner.polynomials
    ]
    cubatures = [replace(rule.in_precision(float), single=False) for rule in owner.cubatures]
    return replace(owner, polynomials=polynomials, cubatures=cubatures)


class SmoothPencil:
    """A reduced eigenproblem, solved tightly, whose coefficients are its eigenvalues."""

    def __init__(self, pencil: Pencil) -> None:
        a, m = _in_double(pencil.a), _in_double(pencil.m)
        self._pencil = replace(pencil, a=a, m=m, tolerance=1e-14)
        self.width = max([pencil.size**2, *map(width_of, _terms(a) + _terms(m))])

    def coefficients(self, batch: Batch) -> Array:
        """Return the eigenvalues (n, count), with NaN for a sample that has too few."""
        return self._pencil.solve(batch)[0]

    def pull(self, gradient: Gradient, coefficients: Array, weights: Array) -> None:
        """Add the derivative of weights · eigenvalues, where dλ = yᵀ (da - λ dm) y."""
        vectors = self._pencil.solve(gradient.batch)[1]
        for k in np.flatnonzero(weights.any(axis=(0, 1))):
            y = vectors[:, :, k]
            own = weights[:, :, k, None] * y[:, None]
            for term in _terms(self._pencil.a):
                gradient.add(term, y, own)
            for term in _terms(self._pencil.m):
                gradient.add(term, y, -coefficients[:, k, None, None] * own)


class SmoothSystems:
    """Reduced systems, solved tightly, that give the coefficients of a solution's modes."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._systems = [replace(_in_double(s), tolerance=_TOLERANCE) for s in surrogate.systems]
        widths = [system.matrix.size for system in self._systems]
        widths += [width_of(term) for system in self._systems for term in _terms(system)]
        self.width = max(widths, default=1)

    def coefficients(self, batch: Batch) -> Array:
        """Return the coefficients (n, rank), with NaN for a sample that has no solution."""
        lam = np.empty((len(batch[0]), 0))
        for tight, loose in zip(self._systems, self._surrogate.systems, strict=True):
            new, solved = tight.solve(batch, lam)
            if not solved.all():  # at a jump in F, a root may hold to the loose tolerance alone
                roots, found = loose.solve(select(batch, ~solved), lam[~solved])
                new[~solved] = np.where(found[:, None], roots, np.nan)
            lam = np.hstack([lam, new])
        return self._surrogate.scaled(lam)

    def pull(self, gradient: Gradient, coefficients: Array, weights: Array) -> None:
        """Add the derivative of weights · coefficients, where dλ = -(∂R/∂λ)⁻¹ ∂R/∂ξ dξ."""
        first, scales = len(self._surrogate.leading), self._surrogate.scales
        lam, weights = coefficients[:, first:] / scales, weights[:, :, first:] * scales
        for system in reversed(self._systems):
            known = lam.shape[1] - system.size
            equations = Equations(system, gradient.batch, lam[:, :known])
            transposed = equations.linearize(lam[:, known:], slice(None))[1].mT
            loads = weights.swapaxes(0, 1)[..., known:]
            adjoint = -np.stack([solve_linear(transposed, load) for load in loads], 1)
            # The derivative in (offset, λ), of which earlier systems need that in their own λ.
            whole = np.column_stack([np.full(len(lam), system.offset), lam])
            by_lam = np.concatenate([adjoint[:, :, :1] * 0, adjoint @ system.matrix], axis=2)
            for term in _terms(system):
                seen = slice(int(isinstance(term, Polynomial) and term.degree < 2), None)
                gradient.add(term, whole[:, seen], adjoint, by_lam[:, :, seen] if known else None)
            lam, weights = lam[:, :known], weights[:, :, :known] + by_lam[:, :, 1 : 1 + known]


def width_of(term: Term) -> int:
    """About how many numbers a term holds for one sample, on the way to its derivative."""
    if isinstance(term, Polynomial):
        shape = term.tensor.shape
        return int(shape[0] * max(shape[1], np.prod(shape[3:])) + np.prod(shape[2:]))
    return term.size * (len(term.tables) + len(term.outputs))


def _terms(system: ReducedSystem | ReducedForm) -> list[Term]:
    return [*system.polynomials, *system.cubatures]
