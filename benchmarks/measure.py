"""Measure one case in this process, and print its figures as JSON. `run.py` calls it."""

import gc
import json
import resource
import sys
import time
import warnings
from typing import Any

import problems
import rivals
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm

COMM = MPI.COMM_WORLD


def timed(work: Any) -> tuple[float, Any]:
    gc.collect()
    COMM.barrier()
    began = time.perf_counter()
    result = work()
    COMM.barrier()
    return time.perf_counter() - began, result


def peak_memory() -> float:
    """GiB, on the largest rank."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX) / 2**20


def product(setup: problems.Setup, count: int, **options: Any) -> sbsm.Solution:
    """All that is timed: from the problem to the std field and the point samples."""
    solution = sbsm.Solver(setup.problem(), progress=False, **options).solve(count, seed=0)
    solution.std()
    solution.at(setup.point)
    return solution


def true_error(setup: problems.Setup, solution: sbsm.Solution, truth: list[Any]) -> float:
    """Against plain solves, relative to the fluctuation of all N samples."""
    V = setup.u.function_space
    work = fem.Function(V)
    norm = fem.form(work * work * ufl.dx)

    def square(values: Any) -> float:
        work.x.array[:] = values
        return COMM.allreduce(fem.assemble_scalar(norm))

    times = [None] if solution.times is None else solution.times
    error = spread = 0.0
    for k in range(0, len(times), 10):
        error += np.mean(
            [square(x[k] - solution.realization(n, times[k]).x.array) for n, x in enumerate(truth)]
        )
        spread += square(solution.std(times[k]).x.array)
    return float(np.sqrt(error / spread))


def measure(
    name: str,
    arguments: dict[str, Any],
    rtol: float,
    count: int,
    checks: int,
    repeats: int,
    extras: list[str],
) -> dict[str, Any]:
    build = getattr(problems, name)
    # The forms do not depend on the mesh, so a tiny one compiles them.
    tiny = arguments | {"modes": 4} | ({"cells": 4} if "cells" in arguments else {})
    figures = {"compile": timed(lambda: product(build(**tiny), 100, rtol=rtol))[0]}
    figures["idle memory"] = peak_memory()
    figures["inputs"], setup = timed(lambda: build(**arguments))
    figures["dofs"] = setup.u.function_space.dofmap.index_map.size_global
    runs = []
    for _ in range(repeats):
        solution = None
        seconds, solution = timed(lambda: product(setup, count, rtol=rtol))
        runs.append(seconds)
    figures |= {"time": min(runs), "memory": peak_memory(), "rank": solution.rank}
    figures["estimate"] = solution.error_estimate

    (xi,) = solution.samples(np.arange(checks)).values()
    setup.plain()  # compiles its forms
    figures["one solve"], solve = timed(setup.plain)
    figures["one solve"] += timed(lambda: solve(xi[0]))[0]
    seconds, truth = timed(lambda: [solve(sample) for sample in xi])
    figures["plain"] = seconds / checks
    figures["error"] = true_error(setup, solution, truth)
    if "monte_carlo" in extras:
        problem = setup.problem()
        first = timed(lambda: sbsm.monte_carlo(problem, [setup.point], 1, progress=False))[0]
        more = timed(lambda: sbsm.monte_carlo(problem, [setup.point], 1 + checks, progress=False))[
            0
        ]
        figures["monte_carlo"] = (more - first) / checks
    if "rivals" in extras:
        d = rivals.Discretization(setup)
        settings = rivals.best_settings(d, solve, figures["error"])
        best = min(
            settings, key=lambda s: min(rivals.by_hand(d, solve, *s, count) for _ in range(2))
        )
        rounds = [  # in turns, so that a slow spell of the machine hits all three
            (
                timed(lambda: product(setup, count, rtol=rtol))[0],
                rivals.by_hand(d, solve, *best, count),
                rivals.floor(count, xi.shape[1]),
            )
            for _ in range(repeats)
        ]
        figures["time"], figures["numpy"], figures["floor"] = np.min(rounds, axis=0).tolist()
        figures["numpy settings"] = best
        if "pymor" in extras:
            figures["pymor"] = rivals.with_pymor(d, solve, *settings[-1], count)
    if "greedy" in extras:
        # Its own rule stops far too early: give it the least rank that reaches the same error.
        warnings.simplefilter("ignore", sbsm.AccuracyWarning)
        for rank in range(solution.rank - 1, 4 * solution.rank, 2):
            figures["greedy"], other = timed(
                lambda rank=rank: product(
                    setup, count, method="greedy", eps_global=1e-30, max_rank=rank
                )
            )
            if other.error_estimate <= rtol:
                break
        figures["greedy rank"] = other.rank
    return figures


def expansion(cells: int, modes: int) -> dict[str, Any]:
    """Building Matérn modes, against one deterministic solve."""
    problems.darcy(4, 4).plain()
    seconds, setup = timed(lambda: problems.darcy(cells, modes))
    figures = {"time": seconds, "memory": peak_memory()}
    solve = setup.plain()
    figures["one solve"] = timed(lambda: solve(np.zeros(modes)))[0]
    figures["plain"] = timed(lambda: solve(np.zeros(modes)))[0]
    return figures


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    result = measure(**request) if "name" in request else expansion(**request)
    if COMM.rank == 0:
        print(json.dumps(result))
