"""Heat flow into a plate of random conductivity: u_t = ∇·(k ∇u), with one edge warming up."""

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

args = common.options(__doc__, modes=30, method=None, rtol=0.02, cells=24, steps=30, reference=200)
domain = mesh.create_unit_square(common.COMM, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 1))

kernel = sbsm.covariance.SquaredExponential(0.3)
g = sbsm.KarhunenLoeveField(V, kernel, args.modes, distribution=scipy.stats.uniform(-1, 2))
t = fem.Constant(domain, 0.0)
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bc = sbsm.dirichletbc(1 - ufl.exp(-20 * t), edge, V)

u, v = fem.Function(V), ufl.TestFunction(V)
F = (sbsm.Dt(u) * v + (1 + 0.25 * g) * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
problem = sbsm.StochasticProblem(F, u, [bc], times=np.linspace(0, 0.3, args.steps + 1), t=t)
solution = sbsm.Solver(problem, args.rtol, args.method).solve(args.samples, seed=0)
common.report(solution)

sensor = (0.5, 0.5)
values = solution.at(sensor)
full = sbsm.monte_carlo(problem, [sensor], args.reference, seed=0)[:, 0]
common.say(f"u(0.5, 0.5, 0.3): mean {values.mean():.6f}, std {values.std():.4e}")
common.say(f"full solves: mean {full.mean():.6f}, std {full.std():.4e}")

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
plot.convergence(solution, axes[0, 0])
plot.pdf(values, axes[0, 1], reference=full).set_xlabel("u(0.5, 0.5, 0.3)")
plot.band(solution, sensor, axes[1, 0]).set_ylabel("u(0.5, 0.5, t)")
plot.field(solution.std(), axes[1, 1]).set_title("std at t = 0.3")
common.save(figure, args.output, "heat")
