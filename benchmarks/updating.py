"""What `posterior` takes for an aquifer with sixteen wells, and whether its intervals hold.

`speed` sets it against the same sampler on full solves. That would take hours, so it is the
number of samples tried times the time of one, by `monte_carlo`. `coverage` draws true fields from
the prior, and counts how often the 90% interval of a head that was not read holds the true one.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._driver.response import ReducedResponse

WELLS = np.array([(i / 5, j / 5) for i in range(1, 5) for j in range(1, 5)])
UNREAD = (0.5, 0.5)
TIMED = 200


def aquifer(cells: int) -> sbsm.StochasticProblem:
    """A lognormal conductivity in 30 terms, between heads of one and zero."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    sides = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    bcs = [fem.dirichletbc(1.0 - at, dofs, V) for at, dofs in enumerate(sides)]
    g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.3, 1.5), 30)
    h, v = fem.Function(V), ufl.TestFunction(V)
    return sbsm.StochasticProblem(ufl.exp(g) * ufl.dot(ufl.grad(h), ufl.grad(v)) * ufl.dx, h, bcs)


def trial(problem: sbsm.StochasticProblem, noise: float, seed: int) -> tuple[bool, int, float]:
    """Print one posterior. Return whether its interval holds, the samples tried, and the time."""
    *heads, truth = sbsm.monte_carlo(problem, [WELLS, UNREAD], 1, 1000 + seed, progress=False)[0]
    readings = heads + noise * np.random.default_rng(seed).standard_normal(len(heads))
    sizes, cheap, began = [], ReducedResponse.cheap, time.perf_counter()

    def counted(response: ReducedResponse, batch: list[np.ndarray]) -> np.ndarray:
        sizes.append(len(batch[0]))
        return cheap(response, batch)

    ReducedResponse.cheap = counted
    found = sbsm.Solver(problem, progress=False).posterior([WELLS], readings, noise, seed=seed)
    ReducedResponse.cheap = cheap
    seconds, (low, high) = time.perf_counter() - began, np.quantile(found.at(UNREAD), [0.05, 0.95])
    print(
        f"{seed}: converged {found.converged}, {found.full_solves} full solves, "
        f"{found.effective_samples:.0f} effective, error {found.likelihood_error:.3f}, "
        f"{sum(sizes):,} tried, {seconds:.1f} s, holds {low <= truth <= high}",
        flush=True,
    )
    return bool(low <= truth <= high), sum(sizes), seconds


def main() -> None:
    """Run one of the two."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "coverage"])
    parser.add_argument("--cells", type=int, help="128 for speed, and 48 for coverage")
    parser.add_argument("--noise", type=float, default=0.01)
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first truth")
    args = parser.parse_args()
    problem = aquifer(args.cells or (128 if args.what == "speed" else 48))
    if args.what == "coverage":
        held = sum(
            trial(problem, args.noise, seed)[0]
            for seed in range(args.first, args.first + args.truths)
        )
        print(f"The 90% interval holds {held} of {args.truths}.")
        return
    _, tried, seconds = trial(problem, args.noise, 0)
    began = time.perf_counter()
    sbsm.monte_carlo(problem, [WELLS], TIMED, progress=False)
    each = (time.perf_counter() - began) / TIMED
    print(f"A full solve takes {1e3 * each:.1f} ms: {tried * each / seconds:.0f} × as long in all.")


if __name__ == "__main__":
    main()
