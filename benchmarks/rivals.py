"""POD-Galerkin for the paper's elliptic problem: by hand in NumPy, and with pyMOR."""

import time
from typing import Any

from problems import Setup

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

CHUNK, CHECKS = 256, 48


def floor(count: int, modes: int) -> float:
    """The time to draw the uniforms, with NumPy's fastest generator and no allocation."""
    generator, out = np.random.Generator(np.random.SFC64(0)), np.empty((CHUNK, modes))
    began = time.perf_counter()
    for _ in range(-(-count // CHUNK)):
        generator.random(out=out)
    return time.perf_counter() - began


class Discretization:
    """K(ξ) = K_0 + Σ_cells 0.3 g(ξ) area ∇·∇, as sparse matrices."""

    def __init__(self, setup: Setup) -> None:
        V, g = setup.u.function_space, setup.random
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.mass = fem.assemble_matrix(fem.form(w * v * ufl.dx)).to_scipy().copy()
        self.load = 150 * self.mass @ np.ones(self.mass.shape[0])
        cells = V.dofmap.list
        corners = V.tabulate_dof_coordinates()[cells, :2]
        edges = corners[:, 1:] - corners[:, :1]
        self.area = np.abs(np.linalg.det(edges)) / 2
        slopes = np.linalg.inv(edges) @ np.array([[-1, 1, 0], [-1, 0, 1]])
        starts = 3 * np.arange(len(cells) + 1)
        self.gradient = [
            scipy.sparse.csr_matrix((slopes[:, i].ravel(), cells.ravel(), starts)) for i in (0, 1)
        ]
        self.average = scipy.sparse.csr_matrix((np.full(cells.size, 1 / 3), cells.ravel(), starts))
        self.mean = self.stiffness(np.full(len(cells), 50.0)) + 8 * self.mass
        self.modes = np.empty((len(g.x.array), g.dimension))
        for j in range(g.dimension):
            g.assign(np.eye(1, g.dimension, j))
            self.modes[:, j] = 0.3 * g.x.array

    def stiffness(self, conductivity: Any) -> Any:
        weights = scipy.sparse.diags(conductivity * self.area)
        return sum(G.T @ weights @ G for G in self.gradient)

    def error(self, truth: Any, approximation: Any) -> float:
        def squares(x: Any) -> float:
            return float(np.sum((self.mass @ x.T) * x.T))

        return float(np.sqrt(squares(truth - approximation) / squares(truth - truth.mean(axis=0))))


class ByHand:
    """What an expert would write: symmetric packing, single precision, cache-sized chunks."""

    def __init__(self, d: Discretization, snapshots: Any, rank: int) -> None:
        mean = snapshots.mean(axis=0)
        apart = snapshots - mean
        values, vectors = np.linalg.eigh(apart @ (d.mass @ apart.T))
        self.basis = np.column_stack(
            [mean, apart.T @ (vectors[:, -rank:] / np.sqrt(values[-rank:]))]
        )
        upper = np.triu_indices(rank + 1)
        slopes = [G @ self.basis for G in d.gradient]
        pairs = sum(s[:, upper[0]] * s[:, upper[1]] for s in slopes) * d.area[:, None]
        self.tensor = (d.modes.T @ (d.average.T @ pairs)).astype(np.float32)
        self.unpack = np.empty((rank + 1, rank + 1), dtype=int)
        self.unpack[upper] = self.unpack[upper[::-1]] = np.arange(len(upper[0]))
        self.matrix, self.load = self.basis.T @ (d.mean @ self.basis), self.basis.T @ d.load

    def coefficients(self, xi: Any) -> Any:
        matrices = (xi.astype(np.float32, copy=False) @ self.tensor)[:, self.unpack] + self.matrix
        return np.linalg.solve(matrices, self.load)


def best_settings(d: Discretization, solve: Any, error: float) -> list[tuple[int, int]]:
    """For a few numbers of snapshots, the least rank that reaches the error. Not timed."""
    xi = np.random.default_rng(1).random((900, d.modes.shape[1])) - 0.5
    solutions = np.vstack([solve(sample) for sample in xi])
    settings = []
    for count in (30, 45, 60, 90, 140, 200, 300, 500):
        for rank in range(6, count - 1):
            model = ByHand(d, solutions[:count], rank)
            if d.error(solutions[500:], model.coefficients(xi[500:]) @ model.basis.T) <= error:
                settings.append((count, rank))
                break
            if rank > 80 or (rank == 6 and _hopeless(d, solutions, count, error)):
                break
    return settings


def _hopeless(d: Discretization, solutions: Any, count: int, error: float) -> bool:
    basis = np.linalg.qr(solutions[:count].T)[0]
    return d.error(solutions[500:], solutions[500:] @ basis @ basis.T) > error


def by_hand(d: Discretization, solve: Any, snapshots: int, rank: int, count: int) -> float:
    """The time for snapshots, a check of the error, all samples, the std and one point."""
    began = time.perf_counter()
    generator = np.random.Generator(np.random.SFC64(1))
    xi = generator.random((snapshots + CHECKS, d.modes.shape[1])) - 0.5
    solutions = np.vstack([solve(sample) for sample in xi])
    model = ByHand(d, solutions[:snapshots], rank)
    d.error(solutions[snapshots:], model.coefficients(xi[snapshots:]) @ model.basis.T)
    lam, chunk = np.empty((count, rank + 1)), np.empty((CHUNK, xi.shape[1]))
    for start in range(0, count, CHUNK):
        generator.random(out=chunk)
        chunk -= 0.5
        lam[start : start + CHUNK] = model.coefficients(chunk[: count - start])
    np.sqrt(np.abs(np.sum(model.basis @ np.cov(lam.T) * model.basis, axis=1)))
    lam @ model.basis[len(model.basis) // 2]
    return time.perf_counter() - began


def with_pymor(d: Discretization, solve: Any, snapshots: int, rank: int, count: int) -> float:
    """The same with pyMOR, extrapolated from 200 samples. Its snapshots come from DOLFINx."""
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator, VectorOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from pymor.reductors.basic import StationaryRBReductor

    set_log_levels({"pymor": "ERROR"})
    size = d.modes.shape[1]
    matrices = [d.mean] + [d.stiffness(d.average @ mode) for mode in d.modes.T]
    began = time.perf_counter()
    weights = [1.0] + [ProjectionParameterFunctional("xi", size, j) for j in range(size)]
    operator = LincombOperator([NumpyMatrixOperator(matrix) for matrix in matrices], weights)
    model = StationaryModel(operator, VectorOperator(operator.range.from_numpy(d.load)))
    xi = np.random.default_rng(1).random((snapshots + CHECKS + 200, size)) - 0.5
    solutions = np.vstack([solve(sample) for sample in xi[:-200]])[:snapshots]
    product = NumpyMatrixOperator(d.mass)
    basis, _ = pod(operator.source.from_numpy(solutions.T), product=product, modes=rank + 1, rtol=0)
    reduced = StationaryRBReductor(
        model, basis, product=product, check_orthonormality=False
    ).reduce()
    offline = time.perf_counter() - began
    for sample in xi[-200:]:
        reduced.solve({"xi": sample})
    return offline + (time.perf_counter() - began - offline) * count / 200
