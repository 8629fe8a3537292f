"""Time one problem of engineering.py with the default options, beside `monte_carlo`.

[mpirun -n 2] python benchmarks/everyday.py '{"name": "beam", "count": 100000, "checks": 100}'

Under mpirun the ranks form an ensemble.
"""

import json
import sys
from typing import Any

from measure import COMM, peak_memory, timed

import engineering
import numpy as np

import dolfinx_sbsm as sbsm


def measure(
    name: str, count: int, checks: int, declare: bool = True, **arguments: Any
) -> dict[str, Any]:
    """Seconds for the solve and the output's samples, for one full solve, and the true error."""
    problem, output = getattr(engineering, name)(**arguments)
    sbsm.monte_carlo(problem, [output], 1)  # compiles the form
    solver = sbsm.Solver(problem, outputs=[output] * declare, ensemble=COMM)
    seconds, solution = timed(lambda: solver.solve(count))
    query, values = timed(lambda: solution.evaluate(output))
    memory = peak_memory()
    once, _ = timed(lambda: sbsm.monte_carlo(problem, [output], 1))
    many, exact = timed(lambda: sbsm.monte_carlo(problem, [output], checks, progress=False))
    return {
        "method": solution.method,
        "converged": solution.converged,
        "rank": solution.history[-1].rank if "marched" in repr(solution) else solution.rank,
        "solves": solution.full_solves,
        "time": seconds + query,
        "query": query,
        "monte_carlo": (many - once) / (checks - 1),
        "error": float(np.sqrt(np.mean((values[:checks] - exact[:, 0]) ** 2)) / values.std()),
        "memory": memory,
    }


if __name__ == "__main__":
    figures = measure(**json.loads(sys.argv[1]))
    if COMM.rank == 0:
        print(json.dumps(figures))
