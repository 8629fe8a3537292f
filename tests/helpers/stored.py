"""The problem of the format-1 fixture, and a script that writes or reads files on any ranks."""

import sys
from pathlib import Path

import cases
from plain import COMM, Case, clamped, laplace, square

import numpy as np
import ufl

import dolfinx_sbsm as sbsm

FIXTURE = Path(__file__).parents[1] / "data" / "format_1.h5"
POINTS = [(0.31, 0.62), (0.77, 0.18), (0.5, 0.5)]


def stored_case(degree=1):
    """Has a term of each kind that a file stores. The fixture depends on it: do not change it."""
    domain, V = square(3, degree)
    g = sbsm.RandomField(V, [lambda x: x[0], lambda x: np.sin(3 * x[1])], cases.UNIFORM)
    z = sbsm.RandomVariable(domain)
    u, v = cases.unknown(V)
    return Case(
        u,
        lambda u, *_: (ufl.exp(g) * laplace(u, v) + ((2 + g) * u + u**2 - 9 - z) * v) * ufl.dx,
        [clamped(V)],
    )


if __name__ == "__main__":
    makers = [lambda: stored_case(3), cases.mixed_darcy]
    for i, make in enumerate(makers):
        path, problem = Path(sys.argv[2]) / f"{i}.h5", make().problem
        if sys.argv[1] == "write":
            solution = sbsm.Solver(problem, 0.5).solve(40)
            solution.save(path)
            values = solution.at(POINTS)
            if COMM.rank == 0:
                np.save(path.with_suffix(".npy"), values)
            continue
        loaded = sbsm.load(path, COMM, problem)
        for solution in (sbsm.load(path, COMM), loaded, loaded.predict(40, seed=0)):
            np.testing.assert_allclose(
                solution.at(POINTS), np.load(path.with_suffix(".npy")), rtol=0, atol=1e-12
            )
    print(f"{sys.argv[1]} {len(makers)} files")
