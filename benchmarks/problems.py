"""The benchmark problems, each with a plain DOLFINx solver tuned for many samples."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_sbsm as sbsm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))

COMM = MPI.COMM_WORLD
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg",
}


@dataclass
class Setup:
    """A problem up to, but not including, the call of `StochasticProblem`.

    Attributes:
        plain: Makes a solver that maps one sample to its solution (time points, dofs).
    """

    F: Any
    u: fem.Function
    random: Any
    point: Any
    plain: Any
    options: dict[str, Any] = field(default_factory=dict)

    def problem(self) -> sbsm.StochasticProblem:
        return sbsm.StochasticProblem(self.F, self.u, **self.options)


class Reused:
    """One matrix, vector and KSP, kept from solve to solve."""

    def __init__(self, a: Any, L: Any, bcs: list[Any], options: dict[str, Any]) -> None:
        self.a, self.L, self.bcs = fem.form(a), fem.form(L), bcs
        self.A, self.x = (
            petsc.create_matrix(self.a),
            fem.Function(L.arguments()[0].ufl_function_space()),
        )
        self.b = self.x.copy()
        self.ksp = PETSc.KSP().create(COMM)
        self.ksp.setOptionsPrefix(f"plain{id(self)}_")
        for name, value in options.items():
            PETSc.Options(self.ksp.getOptionsPrefix())[name] = value
        self.ksp.setOperators(self.A)
        self.ksp.setFromOptions()
        self.ksp.setErrorIfNotConverged(True)

    def matrix(self) -> None:
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
        self.A.assemble()

    def vector(self) -> None:
        self.b.x.array[:] = 0
        fem.assemble_vector(self.b.x.array, self.L)
        self.b.x.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        for bc in self.bcs:
            bc.set(self.b.x.array)

    def solve(self) -> Any:
        self.ksp.solve(self.b.x.petsc_vec, self.x.x.petsc_vec)
        self.x.x.scatter_forward()
        return self.x.x.array


def _stored_mesh(name: str) -> Any:
    import common  # it loads matplotlib, which the large cases' memory should not count

    return common.read_mesh(name, 2).mesh


def _clamped(V: Any) -> Any:
    dimension = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dimension, lambda x: np.full(x.shape[1], True))
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dimension, facets), V)


def _diffusion(V: Any, g: Any, conductivity: Any, reaction: float, load: float) -> Setup:
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (conductivity * ufl.inner(ufl.grad(w), ufl.grad(v)) + reaction * w * v) * ufl.dx
    L, bcs = load * v * ufl.dx, [_clamped(V)]
    small = V.dofmap.index_map.size_global < 20_000 and COMM.size == 1

    def plain() -> Any:
        solver = Reused(
            a, L, bcs, DIRECT if small else MUMPS if V.mesh.topology.dim == 2 else MULTIGRID
        )
        solver.vector()

        def solve(xi: Any) -> Any:
            g.assign(xi)
            solver.matrix()
            return solver.solve()[None].copy()

        return solve

    return Setup(ufl.action(a, u) - L, u, g, [0.5] * V.mesh.topology.dim, plain, {"bcs": bcs})


def elliptic(
    modes: int = 1000, cells: int | None = None, dimension: int = 2, amplitude: float = 0.3
) -> Setup:
    if cells is None:
        domain = _stored_mesh("square")
    else:
        domain = (mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube)(
            COMM, *[cells] * dimension
        )
    V = fem.functionspace(domain, ("Lagrange", 1))
    kernel = sbsm.covariance.Exponential(1.0, separable=True)
    g = sbsm.KarhunenLoeveField(V, kernel, modes, distribution=scipy.stats.uniform(-0.5, 1))
    return _diffusion(V, g, 50 + amplitude * g, 8, 150)


def darcy(cells: int, modes: int = 300) -> Setup:
    V = fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))
    g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.3, 1.5), modes)
    return _diffusion(V, g, ufl.exp(g), 0, 1)


def burgers(modes: int = 1000) -> Setup:
    domain = mesh.create_interval(COMM, 50, [0.0, 2.0])
    V = fem.functionspace(domain, ("Lagrange", 1))
    W, times = sbsm.BrownianMotion(domain, 1.0, modes), np.linspace(0, 1, 101)
    u, old, start = (fem.Function(V) for _ in range(3))
    v = ufl.TestFunction(V)
    start.interpolate(lambda x: 0.2 * np.exp(-(((x[0] - 1) / 0.3) ** 2)))

    def plain() -> Any:
        force, middle = fem.Constant(domain, 0.0), (u + old) / 2
        F = ((u - old) / 0.01 + middle * middle.dx(0) - 0.2 * force) * v * ufl.dx
        solver = Reused(ufl.derivative(F, u), F, [], {"ksp_type": "preonly", "pc_type": "lu"})
        omega = (np.arange(modes) + 0.5) * np.pi
        table = np.sqrt(2) * np.sin(np.outer(times[1:] - 0.005, omega)) / omega

        def solve(xi: Any) -> Any:
            u.x.array[:] = start.x.array
            levels = [start.x.array]
            for force.value in table @ xi:
                old.x.array[:] = u.x.array
                for _ in range(2):  # two Newton steps reach 1e-10 here
                    solver.matrix()
                    solver.vector()
                    u.x.array[:] -= solver.solve()
                levels.append(u.x.array.copy())
            return np.array(levels)

        return solve

    F = (sbsm.Dt(u) + u * u.dx(0) - 0.2 * W) * v * ufl.dx
    return Setup(F, u, W, 1.0, plain, {"times": times, "initial": start})


def wave(modes: int = 1000) -> Setup:
    V = fem.functionspace(_stored_mesh("disc"), ("Lagrange", 1))
    g = sbsm.RandomField(
        V,
        [
            lambda x, j=j: np.sqrt(2) * np.sin(j * np.pi * np.hypot(x[0], x[1]))
            for j in range(1, modes + 1)
        ],
    )
    u, v, bcs = fem.Function(V), ufl.TestFunction(V), [_clamped(V)]
    stiffness, times = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, np.linspace(0, 2, 201)

    def plain() -> Any:
        solver = Reused(ufl.TrialFunction(V) * v * ufl.dx, stiffness, bcs, DIRECT)
        solver.matrix()

        def solve(xi: Any) -> Any:
            g.assign(xi)
            levels = [g.x.array.copy()]
            for n in range(200):
                u.x.array[:] = levels[-1]
                solver.vector()
                change = -1e-4 * solver.solve()
                levels.append(2 * levels[-1] - levels[-2] + change if n else levels[0] + change / 2)
            return np.array(levels)

        return solve

    F = sbsm.Dt(u, 2) * v * ufl.dx + stiffness
    return Setup(
        F, u, g, (0, 0), plain, {"bcs": bcs, "times": times, "initial": g, "scheme": "central"}
    )
