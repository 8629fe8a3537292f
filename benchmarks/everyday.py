"""Time one problem of engineering.py with the default options, beside its full solves.

[mpirun -n 2] python benchmarks/everyday.py '{"name": "beam", "count": 100000, "checks": 100}'

Under mpirun the ranks form an ensemble.
"""

import json
import sys
import warnings
from typing import Any

import tuned
from measure import COMM, peak_memory, timed

import engineering
import numpy as np

import dolfinx_sbsm as sbsm


def measure(
    name: str, count: int, checks: int, declare: bool = True, **arguments: Any
) -> dict[str, Any]:
    """Seconds for the solve and the output's samples, for one full solve, and the true error."""
    problem, output, loop = getattr(engineering, name)(**arguments)
    solver = sbsm.Solver(problem, outputs=[output] * declare, ensemble=COMM, progress=False)
    with warnings.catch_warnings(action="ignore"):  # this compiles the forms
        sbsm.Solver(problem, 0.3, "subspace", 8, outputs=[output], progress=False).solve(200)
    seconds, solution = timed(lambda: solver.solve(count))
    query, values = timed(lambda: solution.evaluate(output))
    memory = peak_memory()
    once, _ = timed(lambda: sbsm.monte_carlo(problem, [output], 1))
    many, exact = timed(lambda: sbsm.monte_carlo(problem, [output], checks, progress=False))
    figures, exact = {}, exact[:, 0]
    if loop:
        samples = solution.samples(slice(checks))
        solve = tuned.fastest(loop, samples)
        each = ({one: xi[n] for one, xi in samples.items()} for n in range(checks))
        figures["plain"], exact = timed(lambda: list(map(solve, each)))
        figures["plain"] /= checks
    return figures | {
        "method": solution.method,
        "converged": solution.converged,
        "rank": solution.history[-1].rank if "marched" in repr(solution) else solution.rank,
        "solves": solution.full_solves,
        "time": seconds + query,
        "query": query,
        "monte_carlo": (many - once) / (checks - 1),
        "error": float(np.sqrt(np.mean((values[:checks] - exact) ** 2)) / values.std()),
        "memory": memory,
    }


if __name__ == "__main__":
    figures = measure(**json.loads(sys.argv[1]))
    if COMM.rank == 0:
        print(json.dumps(figures))
