"""Build and solve many problems in one process, and print what has grown."""

import gc
import json
import os
import sys

import cases
from plain import COMM, clamped, laplace

import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm


def solve(seed):
    domain = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(domain, ("Lagrange", 1))
    g = sbsm.RandomField(V, [lambda x: x[0]], cases.UNIFORM)
    u, v = cases.unknown(V)
    F = ((2 + g) * laplace(u, v) + (seed % 2) * u**3 * v - v) * ufl.dx
    solution = sbsm.Solver(sbsm.StochasticProblem(F, u, [clamped(V)]), 0.1).solve(40, seed)
    return solution.std(), solution.at(0.5), solution.functional(u * ufl.dx)


def free_communicators():
    """How many more can be made, up to MPICH's limit."""
    made = []
    try:
        while len(made) < 2048:
            made.append(COMM.Dup())
    except Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


def resident_mib():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


if __name__ == "__main__":
    for seed in range(10):
        solve(seed)
    gc.collect()
    before = free_communicators(), len(gc.get_objects()), resident_mib()
    for seed in range(int(sys.argv[1])):
        solve(seed)
    gc.collect()
    after = free_communicators(), len(gc.get_objects()), resident_mib()
    if COMM.rank == 0:
        lost, objects, mib = before[0] - after[0], after[1] - before[1], after[2] - before[2]
        print(json.dumps({"communicators": lost, "objects": objects, "MiB": mib}))
