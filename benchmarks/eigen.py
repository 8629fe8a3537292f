"""The bracket's first six frequencies: the solve's time, in full eigensolves."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from slepc4py import SLEPc

import dolfinx_sbsm as sbsm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from common import read_mesh, say

COMM, COUNT = MPI.COMM_WORLD, 6


def timed[T](work: Callable[[], T]) -> tuple[float, T]:
    COMM.barrier()
    began = time.perf_counter()
    result = work()
    return COMM.allreduce(time.perf_counter() - began, MPI.MAX), result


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-N", "--samples", type=int, default=100_000)
    parser.add_argument("-M", "--modes", type=int, default=40)
    parser.add_argument("--degree", type=int, default=1)
    parser.add_argument("--mesh-size", type=float, default=0.0025)
    parser.add_argument(
        "--reference", type=int, default=30, help="full eigensolves to compare with"
    )
    args = parser.parse_args()

    data = read_mesh("bracket", 3, args.mesh_size)
    V = fem.functionspace(data.mesh, ("Lagrange", args.degree, (3,)))
    wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(data.physical_groups["wall"].tag))
    bcs = [fem.dirichletbc(np.zeros(3), wall, V)]
    Q = fem.functionspace(data.mesh, ("Lagrange", 1))
    g = sbsm.KarhunenLoeveField(Q, sbsm.covariance.Matern(0.04, nu=2.5), args.modes)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain, nu = ufl.sym(ufl.grad(u)), 0.3
    stress = (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3)) / (1 + nu)
    a = 210e9 * ufl.exp(0.15 * g) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    m = 7850 * ufl.inner(u, v) * ufl.dx
    problem = sbsm.StochasticEigenproblem(a, m, bcs, COUNT)
    outputs = [sbsm.Eigenvalue(k) for k in range(COUNT)]
    sbsm.Solver(problem, progress=False).solve(2)  # compiles every form
    compiled = fem.form(a), fem.form(m)

    seconds, solution = timed(lambda: sbsm.Solver(problem).solve(args.samples))
    # The last samples are none of those that the solve measured itself on.
    last = np.arange(args.samples - args.reference, args.samples)
    samples = solution.samples(last)
    own, _ = timed(lambda: sbsm.monte_carlo(problem, outputs, samples=samples, progress=False))
    slepc, truth = timed(lambda: plain(*compiled, bcs, g, samples[g]))
    own, slepc, values = own / args.reference, slepc / args.reference, solution.eigenvalues
    error = np.max(np.sqrt(np.mean((values[last] - truth) ** 2, axis=0)) / values.std(axis=0))
    row = {
        "dofs": f"{3 * V.dofmap.index_map.size_global:,}",
        "N": f"{args.samples:,}",
        "rank": solution.rank,
        "full solves": solution.full_solves,
        "measured error": f"{solution.error_estimate:.2%}",
        "true error": f"{error:.2%}",
        "solve": f"{seconds:.1f} s",
        "one by `monte_carlo`": f"{own:.2f} s",
        "ratio": f"{seconds / own:.0f}",
        "one by plain SLEPc": f"{slepc:.2f} s",
        "ratio to that": f"{seconds / slepc:.0f}",
    }
    for cells in (row, ["---"] * len(row), row.values()):
        say(f"| {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
