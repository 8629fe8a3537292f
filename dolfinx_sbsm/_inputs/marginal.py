"""A Gaussian field turned into one with another law at every point, as plain UFL."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

import basix
import numpy as np
import scipy.special
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .._common.arithmetic import FieldFunction
from .._common.arrays import Array, spans
from .._common.errors import warn
from .._common.parallel import on_root
from .._samples.laws import Law, is_discrete
from .quantiles import WIDTH, Quantiles, fitted

if TYPE_CHECKING:
    from .inputs import RandomField

_FLOOR = 1e-14
"""This share of the largest variance is added everywhere, so that no point divides by zero."""
_MOST_ERROR = 5e-3
"""An error in z above this changes a probability of 1e-9 by over 3%."""


def with_marginal(g: RandomField, law: Law) -> Expr:
    """See `RandomField.with_marginal`. Collective."""
    if is_discrete(law):
        raise ValueError(
            "with_marginal needs a continuous distribution. For separate values, take a uniform "
            "marginal, and choose among them with ufl.conditional."
        )
    centres, deviations = _normal_parameters(g)
    variance, mean = _variance(g, deviations), FieldFunction(g.function_space, name="mean")
    mean.x.array[:] = g._modes.combine(centres[None])[:, 0]
    if g._mean is not None:
        mean.x.array[:] += g._mean.x.array
    fit = on_root(g._mesh.comm, lambda: fitted(law))
    if fit.error > _MOST_ERROR:
        warn(
            f"with_marginal follows this distribution only to {fit.error:.2g} standard deviations "
            f"of {g.name}, as its density has gaps, jumps or narrow peaks. Use a smoother one."
        )
    # UFL estimates a power's degree from its base alone, so e ** y has degree 2 for any y.
    exp = ufl.exp if g.ufl_element().embedded_superdegree == 0 else lambda y: math.e**y
    centred = g if g._mean is None and not centres.any() else g - mean
    if len(fit.roots):
        y = _curve(fit, centred / ufl.sqrt(WIDTH**2 * abs(variance) + centred * centred))
    else:
        y = fit.level + fit.slope * (centred * exp(-0.5 * ufl.ln(abs(variance))))
    return _value(fit, y, exp)


def _normal_parameters(g: RandomField) -> tuple[Array, Array]:
    """The mean and the standard deviation of each ξ."""
    z = np.array([[0.0], [1.0], [-5.0], [-2.0], [0.5], [4.0]])
    xi = g.distribution.ppf(scipy.special.ndtr(z)) * np.ones(g.dimension)
    centres, deviations = xi[0], xi[1] - xi[0]
    if not np.all(np.abs(xi - centres - z * deviations) < 1e-6 * deviations):
        raise ValueError(
            f"with_marginal needs a Gaussian field, and the ξ of {g.name} are not normal. Make the "
            "field without distribution=, and give the law of its values to with_marginal."
        )
    return centres, deviations


def _variance(g: RandomField, deviations: Array) -> fem.Function:
    """Σ (deviation_j φ_j)² in a space of twice the degree, which holds it exactly. Collective."""
    Q, element = g.function_space, g.ufl_element()
    at_points = element.is_quadrature
    plain = at_points or not (
        element.is_mixed
        or Q.element.needs_dof_transformations
        or element.map_type != basix.MapType.identity
        or element.polyset_type != basix.PolysetType.standard
    )
    if g.ufl_shape or not plain:
        raise ValueError(
            f"with_marginal needs a scalar field in a Lagrange, DG or quadrature space, and "
            f"{g.name} is not one. For a vector, make one field per component and join their "
            "expressions with ufl.as_vector."
        )
    W, dofs = Q, Q.dofmap.list
    table = np.eye(dofs.shape[1])
    if not at_points:
        family = "Lagrange" if element.sobolev_space == ufl.H1 else "DG"
        W = fem.functionspace(Q.mesh, (family, 2 * element.embedded_superdegree))
        table = element.basix_element.tabulate(0, W.element.interpolation_points)[0, :, :, 0]
    variance = FieldFunction(W, name=f"variance of {g.name}")
    for span in spans(len(dofs), max(1, 2**18 // (len(table) * g.dimension))):
        modes = g._modes.rows(dofs[span].ravel()).reshape(*dofs[span].shape, -1) * deviations
        variance.x.array[W.dofmap.list[span]] = np.sum((table @ modes) ** 2, axis=2)
    variance.x.scatter_forward()
    if not (largest := Q.mesh.comm.allreduce(variance.x.array.real.max(initial=0), MPI.MAX)):
        raise ValueError(f"{g.name} is zero everywhere, so it has no law. Check its modes.")
    variance.x.array[:] += _FLOOR * largest
    return variance


def _curve(fit: Quantiles, t: Expr) -> Expr:
    """The y of a fit that has roots."""
    factors = [
        (t - 2 * root.real) * t + abs(root) ** 2 if root.imag else t - root.real
        for root in fit.roots.tolist()
        if root.imag >= 0
    ]
    steps = (w * (t - c) / ufl.sqrt(h * h + (t - c) * (t - c)) for c, h, w in fit.steps.tolist())
    return sum(steps, fit.level + fit.slope * math.prod(factors))


def _value(fit: Quantiles, y: Expr, exp: Callable[[Expr], Expr]) -> Expr:
    """The law's value. Interval bounds prove its sign, and it is one coefficient to interpolate."""
    if fit.normal:
        return fit.median + fit.scale * y
    if np.isfinite(fit.high - fit.low):
        return fit.low + fit.scale / (1 + exp(-y))
    if np.isfinite(fit.low):
        return fit.low + fit.scale * exp(y)
    if np.isfinite(fit.high):
        return fit.high - fit.scale * exp(-y)
    return fit.median + fit.scale * ufl.sinh(ufl.ln(exp(y)))  # the logarithm keeps the degree low
