"""Time one script of several solves beside its plain loop, and print the figures as JSON."""

import json
import sys
from typing import Any

import scripts
from measure import peak_memory, timed

import numpy as np
from dolfinx import fem

import dolfinx_sbsm as sbsm


def measure(name: str, count: int, checks: int, arguments: dict[str, Any]) -> dict[str, Any]:
    script = getattr(scripts, name)(**arguments)
    problem, outputs = script.problem, script.outputs
    when = {} if problem.times is None else {"time": "all"}
    generator, forms = np.random.default_rng(0), [fem.form(J) for J in outputs if script.unknowns]
    figures: dict[str, Any] = {}
    samples = {one: generator.normal(size=(checks, one.dimension)) for one in problem.inputs}
    if count:
        solver = sbsm.Solver(problem, outputs=outputs, progress=False)
        solver.solve(100)  # compiles the forms
        figures["time"], solution = timed(lambda: solver.solve(count))
        figures |= {"converged": solution.converged, "method": solution.method}
        figures |= {"full solves": solution.full_solves, "memory": peak_memory()}
        samples = solution.samples(slice(checks))

    def plain() -> np.ndarray:
        each = (script.plain(samples, n) for n in range(checks))
        return np.array([[own or list(map(fem.assemble_scalar, forms)) for own in x] for x in each])

    def full() -> tuple[float, np.ndarray]:
        sbsm.monte_carlo(problem, outputs, 1, progress=False)  # the loop has changed the data
        return timed(
            lambda: sbsm.monte_carlo(problem, outputs, samples=samples, progress=False, **when)
        )

    pairs = [(timed(plain), full()) for _ in range(3)]
    figures["plain"], figures["full"] = np.min([[a[0], b[0]] for a, b in pairs], axis=0) / checks
    truth, ours = pairs[0][0][1], pairs[0][1][1]
    if count:
        ours = np.stack([solution.evaluate(output, **when)[:checks] for output in outputs], axis=-1)
    spread = np.maximum(truth.std(axis=0), truth.std(axis=0).max(axis=0) / 10)
    errors = np.sqrt(np.mean((ours.reshape(truth.shape) - truth) ** 2, axis=0)) / spread
    return figures | {"error": float(errors.max())}


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
