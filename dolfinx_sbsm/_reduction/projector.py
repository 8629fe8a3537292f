"""From modes and test functions to the system that the sample side solves for λ."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from .._common.arrays import Array, Batch, join, select
from .._common.resources import require_memory
from .._samples.schemes import stages
from .._samples.sources import Purpose
from .._samples.system import ReducedSystem
from .._samples.terms import Cubature, Polynomial
from .coefficients import interpolate
from .empirical_cubature import jitter
from .mean_jacobian import MeanJacobian
from .operator_compression import centre_of, compressed_terms
from .parts import integral_part, project_groups
from .prescribed import data_parts

_NEWTON, _LOOSEST = 0.02, 5e-4
"""The tolerance for λ, as a share of rtol and at most."""
_ROUNDING, _ROUNDING_STATES = 0.2, 32
"""The share of that tolerance that a rule's rounding may reach, at any of so many states."""
_SINGLE_RTOL = 1e-4
"""Below this rtol, no tensor is kept in single precision."""
_COMPRESSION = 0.3
"""The share of rtol that a matrix on fewer random factors may use up."""
_SINGLE_ENTRIES = 2**12
"""A smaller tensor gains nothing from single precision."""
_CONDITIONS = (1e4, 1e6)
"""The largest condition numbers for tensors, and for Newton's Jacobians, in single precision."""


class Projector:
    """Builds w_kᵀ R(offset × d_0 + Σ λ_i d_i; ξ) = 0. Collective.

    The deterministic terms that are affine in u are never visited point by point: they are
    whatever makes the value and Jacobian at the reference equal DOLFINx's own.

    Attributes:
        seconds: The nominal cost of the projections so far.
        quadrature_factor: Multiplies the tolerances of interpolation, compression and cubature.
    """

    def __init__(self, reference: MeanJacobian, rtol: float, purpose: Purpose) -> None:
        self.reference, self.rtol, self.seconds = reference, rtol, 0.0
        self.quadrature_factor = 1.0
        self.tolerance = min(_NEWTON * rtol, _LOOSEST)
        self.single = rtol >= _SINGLE_RTOL and not purpose.smooth
        self._compression = _COMPRESSION * min(1.0, purpose.cancellation) * rtol
        model = reference.model
        self.parts = [integral_part(model.forms, *pair) for pair in model.integrands]
        self.parts += data_parts(model.forms)

    def galerkin_tests(self, modes: Array) -> Array:
        """Return the tests w = d, weighted in time, with a penalty on random Dirichlet values."""
        reference = self.reference
        model = reference.model
        if len(model.rows) > 1:
            tests = np.zeros_like(modes)
            for j, stage in stages(model.rows, modes):
                tests[j] = model.rows[j].step * np.asarray(stage[0])
            return tests
        if not model.random_boundary:
            return modes
        boundary = modes * model.forms.fixed[:, None]
        return modes - reference.solve(boundary) + reference.solver.diagonal * boundary

    def interpolate(self, pilot: Callable[[int], Batch], tolerance: float) -> None:
        """Interpolate the coefficients that allow it, from so many pilot samples."""
        fit = partial(interpolate, self.reference.sample, pilot, tolerance)
        for part in self.parts:
            part.interpolate(fit)

    def needs_states(self, tests: int, modes: int) -> bool:
        """Whether a system of this size has a cubature rule to fit."""
        return any(part.sort(tests, modes + 1)[1] for part in self.parts)

    def system(
        self,
        modes: Array,
        tests: Array,
        reference_jacobian: Array,
        states: tuple[Batch, Array] | None,
        accuracy: float,
        offset: float = 1.0,
        spread: tuple[Batch, Array] | None = None,
    ) -> ReducedSystem:
        """Return the reduced system for the last λ, as many as there are test functions.

        Args:
            modes: The d_i without d_0, in units of the fluctuation.
            tests: The w_k.
            reference_jacobian: wᵀ A d.
            states: Typical samples and λ, if `needs_states`.
            accuracy: The error that cubature may cause in λ.
            offset: The coefficient of d_0.
            spread: Training samples and the root mean square of each λ, to compress matrices by.
        """
        reference = self.reference
        count, size = tests.shape[2], modes.shape[2]
        symmetric = tests is modes and reference.model.symmetric and reference.model.linear
        if (scale := scale_of(reference_jacobian[:, -count:])) != 1:
            tests, reference_jacobian = tests / scale, reference_jacobian / scale
        origin = np.eye(1, size + 1)
        constant = reference.space.dot(tests, reference.defect)[:, 0]
        # The column of d_0 matters only where its coefficient is not one.
        own = (
            np.zeros((count, 1))
            if offset
            else reference.space.dot(tests, reference.apply(reference.state))
        )
        matrix = np.hstack([own, reference_jacobian])

        groups, remainders = zip(*(part.sort(count, size + 1) for part in self.parts), strict=True)
        exact = [group for some in groups for group in some]
        remainders = tuple(filter(None, remainders))
        trials = reference.state
        if any(g.degree for g in exact) or remainders:
            trials = np.concatenate([trials, modes], axis=2)
        require_memory(
            reference.model.comm,
            12.0 * sum(math.prod(group.shape(count, size + 1)) for group in exact),
            f"The reduced operator of rank {size + 1}",
            "Raise rtol, lower max_rank, or use fewer random dimensions.",
        )
        # A mode that an output weighs up has little energy, which rounding would swamp.
        condition = np.linalg.cond(reference_jacobian[:, -count:])
        single, rough = (self.single and condition < limit for limit in _CONDITIONS)
        metric, polynomials = scipy.linalg.pinv(reference_jacobian[:, -count:]).T, []
        if linear := [group for group in exact if group.degree == 1]:
            batch, sizes = spread or (reference.sample, np.empty(0))
            polynomials = compressed_terms(
                linear,
                trials,
                tests,
                (reference.sample, batch),
                sizes,
                metric,
                self.quadrature_factor * self._compression,
                (single, symmetric and not remainders),
            )[0 if offset else 1 :]
        self.seconds += sum(group.seconds(count, size + 1) for group in exact)
        for term in project_groups([group for group in exact if group.degree != 1], trials, tests):
            if term.degree:
                theta = term.theta(reference.sample)
                constant -= term.value(theta, origin)[0]
                matrix -= term.degree * term.partial(theta, origin)[0]
            else:
                term.centre = centre_of(term, reference.sample)
            polynomials.append(term)
        polynomials = [_in_single(term) if single else term for term in polynomials]
        cubatures = []
        for remainder in remainders:
            assert states is not None
            lam = np.column_stack([np.full(len(states[1]), offset), states[1]])
            lam[:, -count:] += jitter(len(lam), count, accuracy)
            own_states = join([reference.sample, states[0]]), np.vstack([origin, lam])
            rule, _, jacobian, _ = remainder.reduce(
                trials, tests, own_states, metric, accuracy / math.sqrt(len(remainders))
            )
            self.seconds += remainder.seconds(len(lam), size, rule.size if rule else 0)
            if rule is not None:
                rule.single = single if rule.linear else rough
                cubatures.append(self._cheaper(rule, own_states, metric))
                matrix -= jacobian
        return ReducedSystem(
            constant + (offset - 1) * matrix[:, 0],
            np.ascontiguousarray(matrix[:, 1:]),
            polynomials,
            cubatures,
            reference_jacobian[:, -count:],
            offset,
            self.tolerance,
            reference.sample if count == size else None,
        )

    def _cheaper(self, rule: Cubature, states: tuple[Batch, Array], metric: Array) -> Cubature:
        """Return a rule in single precision, if its rounding is far below Newton's tolerance."""
        batch, lam = select(states[0], slice(_ROUNDING_STATES)), states[1][:_ROUNDING_STATES]
        with np.errstate(all="ignore"):
            cheap = rule.in_precision(np.float32)
            exact, rounded = (one.value(one.inputs(batch), lam) for one in (rule, cheap))
            errors = np.linalg.norm((exact - rounded) @ metric, axis=1)
        fine = np.all(errors[np.isfinite(exact).all(axis=1)] <= _ROUNDING * self.tolerance)
        return cheap if self.reference.model.comm.bcast(fine and self.single) else rule


def scale_of(jacobian: Array) -> float:
    """Return what a system's equations are divided by, to keep single precision in range."""
    scale = float(np.abs(jacobian).max()) or 1.0
    return 1.0 if 0.5 < scale < 2 else scale


def _in_single(term: Polynomial) -> Polynomial:
    # Terms of a higher degree cancel against the reference solution.
    if term.degree > 1 or term.tensor.size <= _SINGLE_ENTRIES:
        return term
    mixing = None if term.mixing is None else term.mixing.astype(np.float32)
    return replace(term, tensor=term.tensor.astype(np.float32, copy=False), mixing=mixing)
