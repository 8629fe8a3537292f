"""A linear sweep from solves at a few of its values, and rational interpolation between them.

The solution is a rational function of the swept value, with a pole for each resonance, or is very
near one. Every interpolated row is checked against the user's own F, and solved if it fails.
"""

import numpy as np

from .._common.arrays import Array, spans
from .._common.parallel import poll
from .._common.real_view import real_view, scalars
from .linear_solver import LinearSolver
from .marching import Start, solve_row
from .model import FullModel
from .row_equation import Equation, RowEquation

ERROR = 1e-7
"""The error that an interpolated row may have, as a share of each field."""
_FIRST = 7
"""The rows that are solved before the first interpolation, evenly spread."""
_TESTS = 3
"""Every third solved row fits the weights of the interpolant, and the others are its nodes."""
_ABOVE_NOISE = 30
"""Where rounding leaves more than `ERROR` in a solve, this multiple of it is allowed."""
_BLOCK = 32


def suits(model: FullModel) -> bool:
    """Whether the rows are independent linear solves, enough of them, each with its own matrix."""
    independent = model.steady_state and model.linear and not model.has_history
    many = len(model.rows) >= 4 * _FIRST and not model.steady_operator
    return independent and many and not (model.forms.stages or model.moving["process"])


def fast_sweep(model: FullModel, solver: LinearSolver, equation: Equation) -> tuple[Array, int]:
    """Return the state (rows, dofs), and how many of its rows were solved. Collective."""
    sweep = _Sweep(model, solver, equation)
    order, count = np.argsort(sweep.values), len(sweep.values)
    for j in order[np.linspace(0, count - 1, _FIRST).round().astype(int)]:
        sweep.solve(j)
    unchecked, before = np.setdiff1d(order, sweep.solved), np.zeros((count, 0))
    while len(unchecked) and 2 * len(sweep.solved) < count:
        weights, coordinates = sweep.interpolant()
        change = weights - np.pad(before, ((0, 0), (0, len(coordinates) - before.shape[1])))
        change, size = (
            np.linalg.norm(w[unchecked] @ coordinates, axis=1) for w in (change, weights)
        )
        errors, before = change / np.where(size > 0, size, np.inf), weights
        if errors.max() <= sweep.tolerance:
            errors = sweep.fill(unchecked, weights[unchecked])
            failed = ~(errors <= sweep.tolerance)
            unchecked, errors = unchecked[failed], errors[failed]
        if len(unchecked):
            sweep.solve(unchecked[worst := np.argmax(errors)])
            unchecked = np.delete(unchecked, worst)
    for j in unchecked:
        sweep.solve(j)
    return sweep.x, len(sweep.solved)


class _Sweep:
    """The rows of one sample.

    Attributes:
        solved: Those that were solved, in that order.
    """

    def __init__(self, model: FullModel, solver: LinearSolver, equation: Equation) -> None:
        self._model, self._solver, self._equation = model, solver, equation
        self.values = np.array([row.time for row in model.rows])
        self.x, self.solved = np.zeros((len(self.values), model.space.size)), list[int]()
        self.tolerance = ERROR

    def _row(self, j: int) -> RowEquation:
        poll(self._model.comm)
        return RowEquation.after(self._model, self._solver, self._equation, j, [None] * 3)

    def solve(self, j: int) -> None:
        """Solve one row."""
        self.x[j] = solve_row(self._row(j), Start(0 * self.x[j]), checked=not self.solved).x
        self.solved.append(int(j))
        if len(self.solved) <= _FIRST:
            noise = _ABOVE_NOISE * self._errors(np.array([j]))[0]
            self.tolerance = float(np.clip(noise, self.tolerance, 100 * ERROR))

    def interpolant(self) -> tuple[Array, Array]:
        """Return each row as a combination of the solved ones, and coordinates of those."""
        space, x = self._model.space, self.x[self.solved]
        units = self._solver.scaling.sizes(*x).max(axis=0)
        x = scalars(
            (x / np.where(units > 0, units, 1)[space.field])[:, : space.owned], space.parts, 1
        )
        factors = space.comm.allgather(np.linalg.qr(x.T, mode="r"))
        coordinates = np.linalg.qr(np.vstack(factors), mode="r").T
        return space.comm.bcast((_barycentric(self.values, self.solved, coordinates), coordinates))

    def fill(self, rows: Array, weights: Array) -> Array:
        """Interpolate some rows, and return their errors."""
        parts = self._model.space.parts
        known, errors = scalars(self.x[self.solved], parts, 1), np.empty(len(rows))
        for span in spans(len(rows), _BLOCK):
            self.x[rows[span]] = real_view(weights[span] @ known, parts, 1)
            errors[span] = self._errors(rows[span])
        return errors

    def _errors(self, rows: Array) -> Array:
        """The corrections that the last factorisation gives for F at some rows, over each field."""
        residuals = np.empty((self._model.space.size, len(rows)))
        for n, j in enumerate(rows):
            row = self._row(j)
            self.x[j] = row.constrained(self.x[j])
            residuals[:, n] = row.residual(self.x[j])
        finite = self._model.space.finite(residuals[None])
        steps = self._solver.solve_held(np.where(finite, residuals, 0))
        moved, sizes = (self._solver.scaling.sizes(*z) for z in (steps.T, self.x[rows]))
        shares = np.divide(moved, sizes, out=np.where(moved > 0, np.inf, 0), where=sizes > 0)
        return np.where(finite, shares.max(axis=1), np.inf)


def _barycentric(values: Array, solved: list[int], data: Array) -> Array:
    """Return the weights (values, solved) of a rational function through some data (solved, k).

    Its weights minimise the linearised misfit at the data that are not its nodes, as in AAA
    (Nakatsukasa, Sète and Trefethen, 2018).
    """
    z, places = values[solved], np.argsort(values[solved])
    tests = places[1:-1][::_TESTS]
    nodes, sizes = np.setdiff1d(places, tests), np.linalg.norm(data, axis=1)
    loewner = (data[tests, None] - data[nodes]) / (z[tests, None] - z[nodes])[:, :, None]
    loewner /= np.where(sizes > 0, sizes, 1)[tests, None, None]
    loewner = loewner.transpose(0, 2, 1).reshape(-1, len(nodes))
    scales = np.linalg.norm(loewner, axis=0) + np.finfo(float).tiny
    own = np.linalg.svd(loewner / scales, full_matrices=len(loewner) < len(nodes))[2][-1].conj()
    weights = np.zeros((len(values), len(solved)), data.dtype)
    with np.errstate(all="ignore"):
        terms = own * (scales.min() / scales) / (values[:, None] - z[nodes])
        weights[:, nodes] = np.nan_to_num(terms / terms.sum(axis=1, keepdims=True))
    weights[solved] = np.eye(len(solved))
    return weights
