"""The lightest steel bracket whose chance of yielding is at most one in a million.

Its depth is chosen at four stations. Its load is random, and rolling has left its thickness uneven.
"""

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

LENGTH, DEPTH, THICKNESS, YIELD, CHANCE = 0.4, 0.1, 0.008, 235e6, 1e-6  # m, m, m, Pa

args = common.options(__doc__, samples=20_000, modes=12, cells=6, rtol=None)
domain = mesh.create_rectangle(
    common.COMM, [(0, -DEPTH), (LENGTH, 0)], (3 * args.cells, args.cells * 2 // 3)
)
x, y = ufl.SpatialCoordinate(domain)

# The top stays level, and the lower edge runs straight from station to station.
depths = [fem.Constant(domain, DEPTH) for _ in range(4)]
hats = [ufl.max_value(0, 1 - abs(3 * x / LENGTH - k)) for k in range(4)]
depth = sum(h * hat for h, hat in zip(depths, hats, strict=True))
shape = ufl.as_vector([0, y * (depth / DEPTH - 1)])

nodes = fem.functionspace(domain, ("Lagrange", 1))
g = sbsm.KarhunenLoeveField(nodes, sbsm.covariance.Matern(0.15, 2.5), args.modes, name="thickness")
load = sbsm.RandomVariable(domain, scipy.stats.gumbel_r(3000, 200), name="load")  # N
thickness = THICKNESS * (1 + 0.04 * g)

V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], LENGTH))
tip = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(end), 1))(1)
u, v, E, nu = fem.Function(V), ufl.TestFunction(V), 210e9, 0.3
strain = ufl.sym(ufl.grad(u))
s = E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))  # plane stress
F = thickness * ufl.inner(s, ufl.grad(v)) * ufl.dx + load / depths[-1] * v[1] * tip
problem = sbsm.StochasticProblem(F, u, [fem.dirichletbc(np.zeros(2), wall, V)], deformation=shape)

von_mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
stress = sbsm.Field(von_mises / 1e6, fem.functionspace(domain, ("DG", 1)))
peak = sbsm.Maximum(stress, name="peak stress (MPa)")
mass = 7850 * THICKNESS * ufl.dx(domain)
solver = sbsm.Solver(problem, args.rtol, outputs=[peak])

watch = common.Stopwatch()
design = solver.minimize(
    sbsm.Mean(mass),
    dict.fromkeys(depths, (0.02, 0.2)),
    [sbsm.Probability(peak, YIELD / 1e6) <= CHANCE],
)
common.say(design)
common.say(f"It weighs {design.objective:.3f} kg, and took {watch.lap():.0f} s to find.")

for constant, value in design.values.items():
    constant.value = value
solution = solver.solve(args.samples, seed=0)
common.report(solution)

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.5), layout="constrained")
plot.pdf(solution.evaluate(peak), right).axvline(YIELD / 1e6, color="C3")
right.set(xlabel="peak stress (MPa)", title=f"P(yield) = {design.constraints[0].value:.2g}")
usual = solution.field(stress).mean()
points, chosen = domain.geometry.x, list(design.values.values())
points[:, 1] *= np.interp(points[:, 0], np.linspace(0, LENGTH, 4), chosen) / DEPTH  # to draw it
plot.field(usual, left).set_title(f"Mean von Mises stress (MPa); {design.objective:.2f} kg")
common.save(figure, args.output, "lightest")
