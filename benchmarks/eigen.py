"""The bracket's first six frequencies, beside full eigensolves.

python benchmarks/eigen.py '{"count": 100000, "checks": 30}'
"""

import json
import sys
from pathlib import Path
from typing import Any

from measure import COMM, peak_memory, timed

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from slepc4py import SLEPc

import dolfinx_sbsm as sbsm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from common import read_mesh

COUNT = 6


def plain(a: fem.Form, m: fem.Form, bcs: list, g: sbsm.RandomField, xi: np.ndarray) -> np.ndarray:
    """DOLFINx and SLEPc alone, with the matrices and the symbolic factorisation reused."""
    matrices, eps, values = [petsc.create_matrix(f) for f in (a, m)], SLEPc.EPS().create(COMM), []
    petsc.assemble_matrix(matrices[1], m, bcs, diag=0.0).assemble()
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(COUNT)
    eps.setTarget(0.0)
    eps.getST().setType("sinvert")
    pc = eps.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    for sample in xi:
        g.assign(sample)
        matrices[0].zeroEntries()
        petsc.assemble_matrix(matrices[0], a, bcs).assemble()
        eps.setOperators(*matrices)
        eps.solve()
        values.append(sorted(eps.getEigenvalue(k).real for k in range(COUNT)))
    return np.array(values)


def measure(
    count: int, checks: int, modes: int = 40, degree: int = 1, mesh_size: float = 0.0025
) -> dict[str, Any]:
    """Seconds for the solve and for one full eigensolve by either way, and the true error."""
    data = read_mesh("bracket", 3, mesh_size)
    V = fem.functionspace(data.mesh, ("Lagrange", degree, (3,)))
    wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(data.physical_groups["wall"].tag))
    bcs = [fem.dirichletbc(np.zeros(3), wall, V)]
    Q = fem.functionspace(data.mesh, ("Lagrange", 1))
    g = sbsm.KarhunenLoeveField(Q, sbsm.covariance.Matern(0.04, nu=2.5), modes)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain, nu = ufl.sym(ufl.grad(u)), 0.3
    stress = (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3)) / (1 + nu)
    a = 210e9 * ufl.exp(0.15 * g) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    m = 7850 * ufl.inner(u, v) * ufl.dx
    problem = sbsm.StochasticEigenproblem(a, m, bcs, COUNT)
    outputs = [sbsm.Eigenvalue(k) for k in range(COUNT)]
    sbsm.Solver(problem, progress=False).solve(2)  # compiles every form
    compiled = fem.form(a), fem.form(m)

    seconds, solution = timed(lambda: sbsm.Solver(problem).solve(count))
    # The last samples are none of those that the solve measured itself on.
    last = np.arange(count - checks, count)
    samples = solution.samples(last)
    own, _ = timed(lambda: sbsm.monte_carlo(problem, outputs, samples=samples, progress=False))
    slepc, truth = timed(lambda: plain(*compiled, bcs, g, samples[g]))
    own, slepc, values = own / checks, slepc / checks, solution.eigenvalues
    error = np.max(np.sqrt(np.mean((values[last] - truth) ** 2, axis=0)) / values.std(axis=0))
    return {
        "dofs": 3 * V.dofmap.index_map.size_global,
        "rank": solution.rank,
        "time": seconds,
        "monte_carlo": own,
        "plain": slepc,
        "error": float(error),
        "memory": peak_memory(),
    }


if __name__ == "__main__":
    figures = measure(**json.loads(sys.argv[1]))
    if COMM.rank == 0:
        print(json.dumps(figures))
