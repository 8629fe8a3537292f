"""λ as a smooth function of ξ: solved to rounding in double precision, and differentiated."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._common.arrays import Array, Batch, select
from .._samples.factors import solve_linear
from .._samples.pencil import Eigensurrogate, Pencil, ReducedForm
from .._samples.surrogate import Surrogate
from .._samples.system import ReducedSystem
from .._samples.terms import Polynomial
from .gradients import Gradient, Term

_MOST_STEPS = 8
_QUICK = 0.3
"""Whole Newton steps are trusted while each is at most this share of the last."""
_POLISH = 0.02
"""The most that polishing may move λ, in units of the fluctuation."""
_SETTLED = 1e-7
"""After a Newton step this short, in units of the fluctuation, the next would be rounding."""


def _remade[T: (ReducedSystem, ReducedForm)](owner: T, double: bool) -> T:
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
        self._leading = surrogate.leading[None]
        widths = [system.matrix.size for system in self._systems]
        widths += [width_of(term) for system in self._systems for term in _terms(system)]
        self.width = max(widths, default=1)

    def coefficients(self, batch: Batch) -> Array:
        """Shape (n, rank), and NaN for a sample with no solution."""
        lam = np.empty((len(batch[0]), 0))
        for system in self._systems:
            lam = _extended(system, batch, lam)
        return np.concatenate([self._leading.repeat(len(lam), 0), lam * self._surrogate.scales], 1)

    def pull(self, gradient: Gradient, coefficients: Array, weights: Array) -> None:
        """Add the derivative of weights · coefficients, where dλ = -(∂R/∂λ)⁻¹ ∂R/∂ξ dξ."""
        first, scales = len(self._surrogate.leading), self._surrogate.scales
        lam, weights = coefficients[:, first:] / scales, weights[:, :, first:] * scales
        for system in reversed(self._systems):
            known = lam.shape[1] - len(system.constant)
            jacobian = _Local(system, gradient.batch).linearized(lam)[1]
            own = np.swapaxes(jacobian[..., known:], -1, -2)
            adjoint = -np.stack([_solved(own, w) for w in weights.swapaxes(0, 1)[..., known:]], 1)
            for term in _terms(system):
                affine = isinstance(term, Polynomial) and term.degree < 2
                gradient.add(term, lam if affine else _with_offset(system, lam), adjoint)
            lam, weights = lam[:, :known], weights[:, :, :known] + adjoint @ jacobian[..., :known]


def width_of(term: Term) -> int:
    """About how many numbers a term holds for one sample, on the way to its derivative."""
    if isinstance(term, Polynomial):
        shape = term.tensor.shape
        return int(shape[0] * max(shape[1], np.prod(shape[3:])) + np.prod(shape[2:]))
    return term.size * (len(term.tables) + len(term.outputs))


def _terms(system: ReducedSystem | ReducedForm) -> list[Term]:
    return [*system.polynomials, *system.cubatures]


def _with_offset(system: ReducedSystem, lam: Array) -> Array:
    return np.concatenate([np.full((len(lam), 1), system.offset), lam], axis=1)


class _Local:
    """A system at some samples, with all that does not depend on λ done."""

    def __init__(self, system: ReducedSystem, batch: Batch) -> None:
        self._system, self._load, self._matrix = system, system.constant, system.matrix
        self._powers = []
        for term in system.polynomials:
            theta = term.theta(batch)
            if term.degree == 0:
                self._load = self._load + term.partial(theta)
            elif term.degree == 1:
                self._matrix = self._matrix + term.partial(theta)
            else:
                self._powers.append((term, theta))
        self._rules = [(rule, rule.inputs(batch)) for rule in system.cubatures]

    def linearized(self, lam: Array) -> tuple[Array, Array]:
        """The residual, and its derivative in all λ so far: ([n], equations, modes)."""
        jacobian = self._matrix
        affine = lam @ jacobian.T if jacobian.ndim == 2 else (jacobian @ lam[:, :, None])[:, :, 0]
        residual = self._load + affine
        if not (self._powers or self._rules):
            return residual, jacobian
        whole = _with_offset(self._system, lam)
        for term, theta in self._powers:
            partial = term.partial(theta, whole)
            residual += (partial @ whole[:, :, None])[:, :, 0]
            jacobian = jacobian + term.degree * partial[:, :, 1:]
        for rule, inputs in self._rules:
            value, derivative = rule.linearize(inputs, whole, 1)
            residual += value
            jacobian = jacobian + derivative if rule.partials else jacobian
        return residual, jacobian


def _solved(matrices: Array, loads: Array) -> Array:
    if len(loads) == 1:  # LAPACK itself, at a third of NumPy's overhead
        *_, x, singular = scipy.linalg.lapack.dgesv(matrices.reshape(loads.size, -1), loads[0])
        return np.full_like(loads, np.nan) if singular else x[None]
    if matrices.ndim == 2:  # one for all samples
        return np.linalg.solve(matrices, loads.T).T
    return solve_linear(matrices, loads)


def _newton(
    system: ReducedSystem, batch: Batch, known: Array, new: Array
) -> tuple[Array, Array | None]:
    """All λ after whole Newton steps from `new`, and the samples that they did not serve well."""
    local, first = _Local(system, batch), known.shape[1]
    lam = np.concatenate([known, new], axis=1)
    slow, before = np.zeros(len(lam), dtype=bool), np.full(len(lam), np.inf)
    for _ in range(_MOST_STEPS):
        residual, jacobian = local.linearized(lam)
        step = _solved(jacobian[..., first:], residual)
        lam[:, first:] -= step
        if system.linear:
            return lam, None
        size = np.abs(step).max(axis=1)
        slow |= ~(size <= np.maximum(_QUICK * before, _SETTLED))
        if np.all(slow | (size <= _SETTLED)):
            break
        before = size
    slow |= size > _SETTLED
    return lam, slow if slow.any() else None


def _extended(system: ReducedSystem, batch: Batch, known: Array) -> Array:
    """The known λ, then those of this system.

    Steps that contract quickly from the start stay on the reference's branch. For any other
    sample the system's own solver chooses the branch, and they only polish its root.
    """
    lam, slow = _newton(system, batch, known, np.zeros((len(known), len(system.constant))))
    if slow is not None:
        batch, known = select(batch, slow), known[slow]
        new, solved = system.solve(batch, known)
        polished = _newton(system, batch, known, new)[0]
        # At a jump, Newton's method may leave a root that it had.
        kept = np.abs(polished[:, known.shape[1] :] - new).max(axis=1) <= _POLISH
        lam[slow] = np.where(kept[:, None], polished, np.hstack([known, new]))
        lam[np.flatnonzero(slow)[~solved]] = np.nan
    return lam
