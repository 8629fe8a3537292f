"""The paper's elliptic problem: -∇·(c ∇u) + 8 u = 150 on the unit square, with a random c."""

import common

import matplotlib.pyplot as plt
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

CENTRE = (0.5, 0.5)


def make_problem(modes: int, mesh_size: float | None = None) -> sbsm.StochasticProblem:
    data = common.read_mesh("square", 2, mesh_size)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    boundary = data.facet_tags.find(data.physical_groups["boundary"].tag)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary), V)

    kernel = sbsm.covariance.Exponential(1.0, separable=True)
    g = sbsm.KarhunenLoeveField(V, kernel, modes, distribution=scipy.stats.uniform(-0.5, 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ((50 + 0.3 * g) * ufl.inner(ufl.grad(u), ufl.grad(v)) + 8 * u * v - 150 * v) * ufl.dx
    return sbsm.StochasticProblem(F, u, bcs=[bc])


def main() -> None:
    args = common.options(
        __doc__, modes=1000, method=None, rtol=None, mesh_size=None, reference=2000
    )
    problem = make_problem(args.modes, args.mesh_size)
    solution = sbsm.Solver(problem, args.rtol, args.method).solve(args.samples, seed=0)
    common.report(solution)

    values = solution.at(CENTRE)
    full = sbsm.monte_carlo(problem, [CENTRE], args.reference, seed=0)[:, 0]
    common.say(f"u(0.5, 0.5): mean {values.mean():.6f}, std {values.std():.4e}")
    common.say(f"full solves: mean {full.mean():.6f}, std {full.std():.4e}")

    figure = plt.figure(figsize=(13, 9), layout="constrained")
    shown = min(4, solution.rank)
    grid = figure.add_gridspec(shown, 3, width_ratios=[1, 1, 2])
    for k in range(shown):
        plot.field(solution.mode(k), figure.add_subplot(grid[k, 0])).set_title(f"$d_{k}$")
        plot.pdf(solution.coefficients[:, k], figure.add_subplot(grid[k, 1])).set_xlabel(
            rf"$\lambda_{k}$"
        )
    plot.pdf(values, figure.add_subplot(grid[:, 2]), reference=full).set_xlabel("u(0.5, 0.5)")
    common.save(figure, args.output, "elliptic")


if __name__ == "__main__":
    main()
