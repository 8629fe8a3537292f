"""λ as a smooth function of ξ: solved to rounding in double precision, and differentiated."""

from dataclasses import replace

import numpy as np

from .arrays import Array, Batch
from .factors import solve_linear
from .gradients import Gradient, Term
from .pencil import Eigensurrogate, Operator, Pencil
from .surrogate import Surrogate
from .system import System
from .terms import Polynomial

_MOST_STEPS = 8
_SETTLED = 1e-8
"""After a Newton step this short, in units of the fluctuation, the next would be rounding."""


def _remade[T: (System, Operator)](owner: T, double: bool) -> T:
    """A copy without the products that its terms have cached, perhaps in double precision."""

    def widened(x: Array) -> Array:
        return x.astype(float, copy=False) if double else x

    polynomials = [
        replace(p, tensor=widened(p.tensor), mixing=None if p.mixing is None else widened(p.mixing))
        for p in owner.polynomials
    ]
    cubatures = [replace(rule, single=rule.single and not double) for rule in owner.cubatures]
    return replace(owner, polynomials=polynomials, cubatures=cubatures)


def remade(surrogate: Surrogate, double: bool = False) -> Surrogate:
    """A copy that holds nothing cached, perhaps in double precision."""
    if isinstance(surrogate, Eigensurrogate):
        a, m = (_remade(form, double) for form in (surrogate.pencil.a, surrogate.pencil.m))
        return replace(surrogate, pencil=replace(surrogate.pencil, a=a, m=m), maps=[])
    return replace(surrogate, systems=[_remade(system, double) for system in surrogate.systems])


def smooth_model(surrogate: Surrogate) -> "SmoothSystems | SmoothPencil":
    """The surrogate with none of the noise of a loose solve. Its `width` is as in `width_of`."""
    double = remade(surrogate, double=True)
    return (
        SmoothPencil(double.pencil) if isinstance(double, Eigensurrogate) else SmoothSystems(double)
    )


class SmoothPencil:
    """Its coefficients are the eigenvalues."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = replace(pencil, tolerance=_SETTLED**2)
        self.width = max([pencil.size**2, *map(width_of, _terms(pencil.a) + _terms(pencil.m))])

    def coefficients(self, batch: Batch) -> Array:
        """Shape (n, count), and NaN for a sample that has too few."""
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
    """Its coefficients are those of a solution's modes."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._systems = surrogate, surrogate.systems
        widths = [system.matrix.size for system in self._systems]
        widths += [width_of(term) for system in self._systems for term in _terms(system)]
        self.width = max(widths, default=1)

    def coefficients(self, batch: Batch) -> Array:
        """Shape (n, rank), and NaN for a sample with no solution."""
        lam = np.empty((len(batch[0]), 0))
        for system in self._systems:
            lam = _extended(system, batch, lam)
        return self._surrogate.scaled(lam)

    def pull(self, gradient: Gradient, coefficients: Array, weights: Array) -> None:
        """Add the derivative of weights · coefficients, where dλ = -(∂R/∂λ)⁻¹ ∂R/∂ξ dξ."""
        first, scales = len(self._surrogate.leading), self._surrogate.scales
        lam, weights = coefficients[:, first:] / scales, weights[:, :, first:] * scales
        for system in reversed(self._systems):
            known = lam.shape[1] - len(system.constant)
            jacobian = _linearized(system, gradient.batch, lam)[1]
            own = np.swapaxes(jacobian[..., known:], -1, -2)
            adjoint = -np.stack([_solved(own, w) for w in weights.swapaxes(0, 1)[..., known:]], 1)
            for term in _terms(system):
                gradient.add(term, _seen(system, term, lam), adjoint)
            lam, weights = lam[:, :known], weights[:, :, :known] + adjoint @ jacobian[..., :known]


def width_of(term: Term) -> int:
    """About how many numbers a term holds for one sample, on the way to its derivative."""
    if isinstance(term, Polynomial):
        shape = term.tensor.shape
        return int(shape[0] * max(shape[1], np.prod(shape[3:])) + np.prod(shape[2:]))
    return term.size * (len(term.tables) + len(term.outputs))


def _terms(system: System | Operator) -> list[Term]:
    return [*system.polynomials, *system.cubatures]


def _seen(system: System, term: Term, lam: Array) -> Array:
    if isinstance(term, Polynomial) and term.degree < 2:
        return lam
    return np.hstack([np.full((len(lam), 1), system.offset), lam])


def _linearized(system: System, batch: Batch, lam: Array) -> tuple[Array, Array]:
    """The residual, and its derivative in all λ so far: ([n], equations, modes)."""
    residual, jacobian = system.constant + lam @ system.matrix.T, system.matrix
    for term in _terms(system):
        seen = _seen(system, term, lam)
        if not isinstance(term, Polynomial):
            value, slope = term.linearize(term.inputs(batch), seen)
        elif term.degree:
            partial = term.partial(term.theta(batch), seen)
            value, slope = (partial @ seen[:, :, None])[:, :, 0], term.degree * partial
        else:
            value, slope = term.partial(term.theta(batch)), 0.0
        residual = residual + value
        if np.ndim(slope):
            jacobian = jacobian + slope[:, :, -lam.shape[1] :]
    return residual, jacobian


def _solved(matrices: Array, loads: Array) -> Array:
    if matrices.ndim == 2:  # one for all samples
        return np.linalg.solve(matrices, loads.T).T
    return solve_linear(matrices, loads)


def _extended(system: System, batch: Batch, known: Array) -> Array:
    """The known λ, then those of this system. Its own solver chooses the branch."""
    new = np.zeros((len(known), len(system.constant)))
    if not system.linear:
        new, solved = system.solve(batch, known)
        new[~solved] = np.nan
    lam = np.hstack([known, new])
    for _ in range(1 if system.linear else _MOST_STEPS):
        residual, jacobian = _linearized(system, batch, lam)
        step = _solved(jacobian[..., known.shape[1] :], residual)
        lam[:, known.shape[1] :] -= step
        if not np.any(np.abs(step) > _SETTLED):
            break
    return lam
