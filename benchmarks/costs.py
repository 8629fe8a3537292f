"""The counts and unit costs of the cost model in docs/performance.md, for one elliptic case.

[mpirun -n 2] python benchmarks/costs.py --cells 500 [--dimension 2] [--modes 1000]
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import measure
import problems

from petsc4py import PETSc

from dolfinx_sbsm._accuracy import estimator
from dolfinx_sbsm._common import parallel
from dolfinx_sbsm._discrete.linear_solver import LinearSolver
from dolfinx_sbsm._discrete.model import FullModel
from dolfinx_sbsm._reduction.projector import Projector

seconds: Counter[str] = Counter()
work: Counter[str] = Counter()


def watch(owner: Any, name: str, label: str, amount: Callable[..., int]) -> None:
    original = getattr(owner, name)

    def watched(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        result = original(*arguments, **options)
        seconds[label] += time.perf_counter() - began
        work[label] += amount(*arguments)
        return result

    setattr(owner, name, watched)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"cells": 500, "dimension": 2, "modes": 1000, "samples": 100_000}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    measure.product(problems.elliptic(4, 4, asked.dimension), 100, rtol=0.05)
    idle = measure.peak_memory()
    setup = problems.elliptic(asked.modes, asked.cells, asked.dimension)

    watch(FullModel, "residual", "assemblies", lambda _, x, *rest: x.shape[2])
    watch(LinearSolver, "solve", "solves", lambda _, loads: loads.shape[1])
    watch(Projector, "system", "projection", lambda _, modes, *rest: modes.shape[2] ** 2)
    watch(estimator, "solve_samples", "pass", lambda _, source, *rest: source.count)
    watch(parallel.Halo, "_exchange", "halo", lambda _, x, send, receive: len(send))
    PETSc.Log.begin()
    total, solution = measure.timed(lambda: measure.product(setup, asked.samples, rtol=0.05))

    ranks, memory = measure.COMM.size, measure.peak_memory()
    local = setup.u.function_space.dofmap.index_map.size_global / ranks
    sent = PETSc.Log.Event("KSPSolve").getPerfInfo()["numMessages"]
    if measure.COMM.rank == 0:
        print(f"{local:.0f} dofs on each of {ranks} ranks, rank {solution.rank}, {total:.3g} s")
        for label, size in {
            "assemblies": local,
            "solves": local,
            "projection": local,
            "pass": 1 / ranks,
        }.items():
            unit = 1e9 * seconds[label] / (work[label] * size)
            print(f"  {label}: {work[label]}, {seconds[label]:.3g} s, {unit:.3g} ns per unit")
        print(f"  {memory:.3g} GiB, {(memory - idle) * 2**27 / local:.0f} doubles per dof")
        print(f"  rank 0 sends {work['halo']} blocks of ghosts, and its KSP {sent:.0f} messages")
