"""The damped bracket's response at 200 frequencies, beside plain sweeps. Needs the complex build.

python benchmarks/sweep.py '{"count": 10000, "checks": 10}'
"""

import json
import sys
from pathlib import Path
from typing import Any

from measure import peak_memory, timed

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_sbsm as sbsm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from common import read_mesh

HERTZ = np.linspace(100, 10_000, 200)
CORNER = np.array([0.1, 0.04, 0.08])


def measure(count: int, checks: int, size: float = 0.0025) -> dict[str, Any]:
    data = read_mesh("bracket", 3, size)
    domain = data.mesh
    wall, tip = (data.physical_groups[name].tag for name in ("wall", "tip"))
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    held = fem.locate_dofs_topological(V, 2, data.facet_tags.find(wall))
    bcs = [fem.dirichletbc(fem.Function(V), held)]
    cells = fem.functionspace(domain, ("DG", 0))
    g = sbsm.KarhunenLoeveField(cells, sbsm.covariance.Matern(0.04, nu=2.5), 20)
    young, strain = 210e9 * (1 + 0.04j) * ufl.exp(0.08 * g), ufl.sym(ufl.grad(w))
    stress = young / 1.3 * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(3))
    k, m = ufl.inner(stress, ufl.grad(v)) * ufl.dx, 7850 * ufl.inner(w, v) * ufl.dx
    ds = ufl.ds(domain, subdomain_data=data.facet_tags)
    L = ufl.inner(ufl.as_vector([0.0, 5e4, 1.5e5]), v) * ds(tip)
    hertz = fem.Constant(domain, 0j)
    equation = k - (2 * np.pi * hertz) ** 2 * m == L
    problem = sbsm.StochasticProblem(equation, u, bcs, sweep=(hertz, HERTZ))
    amplitude = sbsm.Point(ufl.sqrt(ufl.inner(u, u)), CORNER)
    peak = sbsm.Maximum(amplitude, over_time=True)

    def product() -> tuple[sbsm.Solution, np.ndarray, np.ndarray]:
        solution = sbsm.Solver(problem, outputs=[amplitude, peak], progress=False).solve(count)
        return solution, solution.evaluate(amplitude, "all"), solution.evaluate(peak)

    seconds, (solution, curves, peaks) = timed(product)
    memory = peak_memory()

    stiffness, mass, load = fem.form([k, m, L])
    K, A = petsc.create_matrix(stiffness), petsc.create_matrix(stiffness)
    M, b = petsc.assemble_matrix(mass, bcs, diag=0.0), petsc.assemble_vector(load)
    M.assemble()
    petsc.assemble_matrix(A, stiffness, bcs).assemble()
    ksp = PETSc.KSP().create(domain.comm)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")  # LDLᵀ: the matrix is complex symmetric
    ksp.getPC().setFactorSolverType("mumps")
    tree = geometry.bb_tree(domain, 3, padding=1e-9)
    cell = geometry.compute_colliding_cells(
        domain, geometry.compute_collisions_points(tree, CORNER), CORNER
    ).array[:1]

    def plain(xi: np.ndarray) -> list[float]:
        """One sweep: K is assembled once, and MUMPS keeps its analysis."""
        g.assign(xi)
        K.zeroEntries()
        petsc.assemble_matrix(K, stiffness, bcs).assemble()
        found = []
        for f in HERTZ:
            K.copy(A, A.Structure.SAME)
            A.axpy(-((2 * np.pi * f) ** 2), M, A.Structure.SAME)
            ksp.setOperators(A)
            ksp.solve(b, u.x.petsc_vec)
            found.append(float(np.linalg.norm(u.eval(CORNER, cell))))
        return found

    sweeps, truth = timed(lambda: np.array(list(map(plain, solution.samples(slice(checks))[g]))))
    errors = [
        np.sqrt(np.mean((ours[:checks] - exact) ** 2, axis=0)) / ours.std(axis=0)
        for ours, exact in ((curves, truth), (peaks, truth.max(axis=1)))
    ]
    rises = np.diff(truth[0]) > 0
    return {
        "dofs": 3 * V.dofmap.index_map.size_global,
        "resonances": int(np.sum(rises[:-1] & ~rises[1:])),
        "converged": solution.converged,
        "method": solution.method,
        "full solves": solution.full_solves,
        "time": seconds,
        "memory": memory,
        "plain": sweeps / checks,
        "error": float(max(map(np.max, errors))),
    }


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
