"""The paper's Burgers problem: u_t + u u_x = γ u_xx + 0.2 W(t), with W a Brownian motion."""

import common

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot


def make_problem(
    modes: int, gamma: float = 0.0, cells: int = 50, steps: int = 100
) -> sbsm.StochasticProblem:
    domain = mesh.create_interval(common.COMM, cells, [0.0, 2.0])
    V = fem.functionspace(domain, ("Lagrange", 1))
    W = sbsm.BrownianMotion(domain, t_end=1.0, num_modes=modes)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ((sbsm.Dt(u) + u * u.dx(0) - 0.2 * W) * v + gamma * u.dx(0) * v.dx(0)) * ufl.dx

    # The paper gives no initial value. This one forms no shock before t = 1.7.
    x = ufl.SpatialCoordinate(domain)[0]
    bump = 0.2 * ufl.exp(-(((x - 1) / 0.3) ** 2))
    return sbsm.StochasticProblem(F, u, times=np.linspace(0, 1, steps + 1), initial=bump)


def main() -> None:
    args = common.options(
        __doc__,
        modes=1000,
        method=None,
        rtol=None,
        gamma=0.0,
        cells=50,
        steps=100,
        reference=300,
    )
    problem = make_problem(args.modes, args.gamma, args.cells, args.steps)
    rule = {"eps_global": 1e-2} if args.method == "greedy" else {}
    solution = sbsm.Solver(problem, args.rtol, args.method, **rule).solve(args.samples, seed=0)
    common.report(solution)

    time = problem.times[args.steps // 2]
    values = solution.at(1.0, time=time)
    full = sbsm.monte_carlo(problem, [1.0], args.reference, seed=0, time=time)[:, 0]
    common.say(f"u(1, {time:g}): mean {values.mean():.6f}, std {values.std():.4e}")
    common.say(f"full solves: mean {full.mean():.6f}, std {full.std():.4e}")

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    plot.convergence(solution, axes[0])
    plot.pdf(values, axes[1], reference=full).set_xlabel(f"u(1, {time:g})")
    plot.band(solution, 1.0, axes[2]).set_ylabel("u(1, t)")
    common.save(figure, args.output, "burgers")


if __name__ == "__main__":
    main()
