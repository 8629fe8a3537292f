"""Outputs of a solution: values at points, and functionals."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry

from .._analysis import checks
from .._analysis.integrals import integrand_of, pin_quadrature
from .._analysis.time_derivative import Marker
from .._modes.forms import Forms
from .._modes.space import cell_dofs, fields_of
from .._parallel import together, total
from .._reduction.parts import integral_part, project_groups
from .._samples import graph
from .._samples.arrays import Array, Batch, select, spans
from .._samples.terms import Cubature

_EXACT_WORK = 3e8
"""Up to this many points × samples, a non-polynomial functional is summed over every point."""


class Probe:
    """Evaluates dof vectors of V at some points. Collective.

    Attributes:
        shape: That of one vector's values: ([points], [components]).
    """

    def __init__(self, V: Any, points: Any) -> None:
        mesh, self._comm = V.mesh, V.mesh.comm
        with together(self._comm):
            x, several = _as_points(points, mesh.geometry.dim)
        width = math.prod(V.value_shape)
        self.shape = (len(x),) * several + (width,) * bool(V.value_shape)
        self._flat = (len(x), width)

        dimension = mesh.topology.dim
        owned = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        cells = np.full(len(x), -1, dtype=np.int32)
        if len(owned):
            padding = 1e-9 * np.ptp(mesh.geometry.x, axis=0).max()
            tree = geometry.bb_tree(mesh, dimension, padding=padding, entities=owned)
            candidates = geometry.compute_collisions_points(tree, x)
            for i, point in enumerate(x):
                near = candidates.links(i)
                distances = geometry.squared_distance(
                    mesh, dimension, near, np.tile(point, (len(near), 1))
                )
                near = near[distances <= padding**2]
                if len(near):  # on a facet, the same cell whatever the partition
                    cells[i] = near[np.argmin(mesh.topology.original_cell_index[near])]
        labels = np.full(len(x), np.iinfo(np.int64).max)
        labels[cells >= 0] = mesh.topology.original_cell_index[cells[cells >= 0]]
        lowest = total(self._comm, labels.copy(), MPI.MIN)
        outside = np.flatnonzero(lowest == np.iinfo(np.int64).max)
        if len(outside):
            first = tuple(x[outside[0], : mesh.geometry.dim].tolist())
            raise ValueError(
                f"The point {first} is outside the mesh. "
                "Choose a point inside it; a curved boundary is meshed as a polygon."
            )
        self._mine = np.flatnonzero(labels == lowest)
        self._dofs = cell_dofs(V)[cells[self._mine]]

        unit = fem.Function(V)
        fields = [fem.Function(field, unit.x) for field in fields_of(V)]
        self._basis = np.empty((len(self._mine), width, self._dofs.shape[1]))
        for basis, i, dofs in zip(self._basis, self._mine.tolist(), self._dofs, strict=True):
            for k, dof in enumerate(dofs):
                unit.x.array[dof] = 1
                basis[:, k] = np.concatenate(
                    [np.ravel(f.eval(x[i : i + 1], cells[i : i + 1])) for f in fields]
                )
                unit.x.array[dof] = 0

    def __call__(self, vectors: Array) -> Array:
        """(dofs, n) -> (n, *shape), on every rank."""
        values = np.zeros((*self._flat, vectors.shape[1]))
        values[self._mine] = self._basis @ vectors[self._dofs]
        return np.moveaxis(total(self._comm, values), 2, 0).reshape(-1, *self.shape)


def _as_points(points: Any, dimension: int) -> tuple[Array, bool]:
    """(n, 3) coordinates, and whether several points were asked for."""
    try:
        x = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"Expected a point or an array of points, not {points!r}.") from None
    if dimension == 1 and x.ndim == 1 and len(x) > 1 and not (len(x) == 3 and not x[1:].any()):
        x = x[:, None]
    several, x = x.ndim == 2, np.atleast_2d(x)
    if x.ndim > 2 or not x.size or x.shape[1] not in (dimension, 3) or not np.isfinite(x).all():
        raise ValueError(
            f"A point on this mesh is {dimension} finite coordinates, and several points are an "
            f"array of shape (n, {dimension}). Got {points!r}."
        )
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))), several


def functional_form(forms: Forms, J: Any) -> ufl.Form:
    """A checked 0-form in the stand-ins. Collective."""
    if not isinstance(J, ufl.Form) or ufl.algorithms.extract_arguments(J):
        raise TypeError(
            "A functional must be a UFL 0-form: a scalar integrand times a measure, such as "
            "u * ufl.dx, with no test or trial function."
        )
    if any(isinstance(terminal, Marker) for terminal in checks.terminals(J)):
        raise NotImplementedError("A functional cannot hold Dt. Take differences of its history.")
    inputs = checks.random_inputs([J])
    for one in inputs:
        if one not in forms.stand_ins:
            raise ValueError(
                f"The functional holds the random input {one.name}, which is not in the problem, "
                "so it has no samples. Use only problem.inputs."
            )
    checks.check_terminals(J, forms.u, inputs, "The functional")
    return pin_quadrature(ufl.replace(J, forms.stand_ins))


class Functional:
    """A 0-form at one time point, as a function of samples and coefficients. Collective.

    Args:
        states: Gives some typical samples and their coefficients.
        count: The number of samples that it will be evaluated at.
        accuracy: The error allowed to cubature, relative to the standard deviation.

    Attributes:
        random: Whether it holds a random input itself.
    """

    def __init__(
        self,
        forms: Forms,
        J: Any,
        modes: Array,
        row: int,
        states: Callable[[], tuple[Batch, Array]],
        count: int,
        accuracy: float,
    ) -> None:
        self._comm, self._modes = forms.space.comm, modes
        self._ones = np.ones((len(modes), 1, 1))
        self._rules: list[Cubature] = []
        groups, self._exact, self.random = [], [], False
        for integral in functional_form(forms, J).integrals():
            integrand = integrand_of(integral.integrand(), forms.roles)
            self.random |= bool(graph.symbols_of(integrand.outputs.values(), *graph.INPUT_KINDS))
            some, remainder = integral_part(forms, integral, integrand, row).sort(1, modes.shape[2])
            groups += some
            if remainder and not (
                remainder.domain.count * count > _EXACT_WORK
                and self._fit(remainder, *states(), accuracy)
            ):
                self._exact.append(remainder)
        self._polynomials = project_groups(groups, modes, self._ones)

    def _fit(self, remainder: Any, batch: Batch, lam: Array, accuracy: float) -> bool:
        """Replace a sum over all points by a cubature rule, if one is found that is accurate."""
        first = total(
            self._comm,
            remainder.integrate(self._modes, self._ones, select(batch, slice(64)), lam[:64]),
        )
        if not first.std() > 0:
            return False
        rule, _, error = remainder.reduce(
            self._modes, self._ones, (batch, lam), np.array([[1 / first.std()]]), accuracy
        )
        if rule is None or not error <= accuracy:
            return False
        rule.shift = rule.shift - first[0]
        self._rules.append(rule)
        return True

    def __call__(self, batch: Batch, lam: Array) -> Array:
        """Shape (n,)."""
        values = np.zeros((len(lam), 1))
        for remainder in self._exact:
            values += total(self._comm, remainder.integrate(self._modes, self._ones, batch, lam))
        widest = max(
            [
                1,
                *(p.tensor.size // lam.shape[1] for p in self._polynomials),
                *(r.size for r in self._rules),
            ]
        )
        for span in spans(len(lam), 2**19 // widest):
            chunk = select(batch, span)
            for term in self._polynomials:
                values[span] += term.value(term.theta(chunk), lam[span])
            for rule in self._rules:
                values[span] += rule.value(rule.inputs(chunk), lam[span])
        return values[:, 0]
