"""The cookies benchmark of UM-Bridge: eight discs of random conductivity around a heater.

The published E ∫_F u is 0.0642024, on 400 × 400 cells.
"""

import itertools

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

args = common.options(__doc__, samples=2**16, rtol=0.01, cells=100)
domain = mesh.create_unit_square(common.COMM, args.cells, args.cells, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
edges = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, edges), V)

x, y = ufl.SpatialCoordinate(domain)
a = 1
for cx, cy in itertools.product((0.2, 0.5, 0.8), repeat=2):
    if (cx, cy) != (0.5, 0.5):
        cookie = sbsm.RandomVariable(domain, scipy.stats.uniform(-0.99, 0.79), name=f"{cx}\n{cy}")
        a += cookie * ufl.conditional((x - cx) ** 2 + (y - cy) ** 2 < 0.13**2, 1, 0)
heater = ufl.conditional(ufl.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.1, 1, 0)

u, v = fem.Function(V), ufl.TestFunction(V)
dx = ufl.dx(degree=8)
F = (a * ufl.inner(ufl.grad(u), ufl.grad(v)) - 100 * heater * v) * dx
problem = sbsm.StochasticProblem(F, u, [bc])
solution = sbsm.Solver(problem, args.rtol).solve(args.samples, sampler="sobol")
common.report(solution)

heat = heater * u * dx
values = solution.functional(heat)
common.say(f"∫_F u: mean {values.mean():.7f}, std {values.std():.4e}")

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plot.field(solution.mean(), axes[0])
plot.field(solution.std(), axes[1])
plot.sobol(solution.sobol_indices(heat, num_samples=args.samples), axes[2]).set_xlabel(
    "centre of the disc"
)
common.save(figure, args.output, "cookies")
