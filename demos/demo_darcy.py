"""Darcy flow through a lognormal medium: ∇·(exp(g) ∇p) = 0, with p = 1 on the left, 0 right."""

import common

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

args = common.options(__doc__, modes=300, rtol=0.05, cells=40, reference=1000)
domain = mesh.create_unit_square(common.COMM, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 1))
bcs = [
    fem.dirichletbc(
        1.0 - side, fem.locate_dofs_geometrical(V, lambda x, side=side: np.isclose(x[0], side)), V
    )
    for side in (0.0, 1.0)
]

g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.3, nu=1.5), args.modes)
p, q = fem.Function(V), ufl.TestFunction(V)
flux = -ufl.exp(g) * ufl.grad(p)
problem = sbsm.StochasticProblem(-ufl.inner(flux, ufl.grad(q)) * ufl.dx, p, bcs)
solution = sbsm.Solver(problem, args.rtol).solve(args.samples, seed=0)
common.say(f"The modes of g hold {g.variance_fraction:.2%} of its variance.")
common.report(solution)

discharge = flux[0] * ufl.dx
values = solution.functional(discharge)
full = sbsm.monte_carlo(problem, [discharge], args.reference, seed=0)[:, 0]
common.say(f"discharge: mean {values.mean():.6f}, std {values.std():.4e}")
common.say(f"full solves: mean {full.mean():.6f}, std {full.std():.4e}")

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plot.field(solution.realization(0), axes[0]).set_title("pressure, one sample")
plot.field(solution.std(), axes[1]).set_title("std of the pressure")
plot.pdf(np.log10(values), axes[2], reference=np.log10(full)).set_xlabel("log10 of the discharge")
common.save(figure, args.output, "darcy")
