"""The paper's wave problem: u_tt = Δu on the unit disc, with u(0) = √2 Σ ξ_j sin(j π r).

The initial value is white noise in r, so this solution is not of low rank.
"""

import common

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

CENTRE = (0.0, 0.0)


def make_problem(
    modes: int, mesh_size: float | None = None, steps: int = 200
) -> sbsm.StochasticProblem:
    data = common.read_mesh("disc", 2, mesh_size)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    boundary = data.facet_tags.find(data.physical_groups["boundary"].tag)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary), V)

    rings = [
        lambda x, j=j: np.sqrt(2) * np.sin(j * np.pi * np.hypot(x[0], x[1]))
        for j in range(1, modes + 1)
    ]
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (sbsm.Dt(u, 2) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    times = np.linspace(0, 2, steps + 1)
    return sbsm.StochasticProblem(
        F, u, [bc], times=times, initial=sbsm.RandomField(V, rings), scheme="central"
    )


def main() -> None:
    args = common.options(
        __doc__, modes=1000, method=None, rtol=None, mesh_size=None, steps=200, reference=500
    )
    problem = make_problem(args.modes, args.mesh_size, args.steps)
    rule = {"eps_global": 1e-2} if args.method == "greedy" else {}
    solution = sbsm.Solver(problem, args.rtol, args.method, **rule).solve(args.samples, seed=0)
    common.report(solution)

    time = problem.times[args.steps // 2]
    values = solution.at(CENTRE, time=time)
    full = sbsm.monte_carlo(problem, [CENTRE], args.reference, seed=0, time=time)[:, 0]
    common.say(f"u(0, 0, {time:g}): mean {values.mean():.6f}, std {values.std():.4e}")
    common.say(f"full solves: mean {full.mean():.6f}, std {full.std():.4e}")

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    plot.convergence(solution, axes[0])
    plot.pdf(values, axes[1], reference=full).set_xlabel(f"u(0, 0, {time:g})")
    plot.field(solution.std(time), axes[2]).set_title(f"std at t = {time:g}")
    common.save(figure, args.output, "wave")


if __name__ == "__main__":
    main()
