"""What sixteen wells and a river gauge tell of an aquifer: its conductivity, before and after."""

import common

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

SIDE, CONDUCTIVITY, THICKNESS, NOISE = 1000.0, 10.0, 20.0, 0.1  # m, m/day, m, m

args = common.options(__doc__, samples=2000, modes=30, cells=48, rtol=None)
domain = mesh.create_rectangle(common.COMM, [(0, 0), (SIDE, SIDE)], (args.cells, args.cells))
V = fem.functionspace(domain, ("Lagrange", 1))
rivers = [
    fem.dirichletbc(level, fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)), V)
    for at, level in ((0.0, 50.0), (SIDE, 40.0))
]
g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(300.0, nu=1.5), args.modes, name="ln K")
head, v = fem.Function(V), ufl.TestFunction(V)
flux = -CONDUCTIVITY * THICKNESS * ufl.exp(g) * ufl.grad(head)
problem = sbsm.StochasticProblem(-ufl.inner(flux, ufl.grad(v)) * ufl.dx, head, rivers)

# Heads alone cannot tell a conductivity from a multiple of it. A gauge of the discharge can.
wells = SIDE / 5 * np.array([(i, j) for i in range(1, 5) for j in range(1, 5)])
gauges, unread = [wells, flux[0] / SIDE * ufl.dx], (0.5 * SIDE, 0.5 * SIDE)

# The readings come from a full solve for one drawn field, which the solver is not told.
generator = np.random.default_rng(0)
truth = generator.standard_normal((1, g.dimension))
*exact, true_head = sbsm.monte_carlo(problem, [*gauges, unread], samples={g: truth})[0]
noise = np.append(np.full(len(wells), NOISE), 0.05 * exact[-1])
readings = exact + noise * generator.standard_normal(len(noise))

solver = sbsm.Solver(problem, args.rtol)
before = solver.solve(10 * args.samples)
after = solver.posterior(gauges, readings, noise, num_samples=args.samples)
common.say(after)
for name, solution in (("before", before), ("after", after)):
    low, high = np.quantile(solution.at(unread), [0.05, 0.95])
    common.say(f"The head between the wells {name}: {low:.2f} to {high:.2f} m, in 90% of samples")
common.say(f"The true one: {true_head:.2f} m")

figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
for (mean, spread, _), name, solution in zip(
    axes, ("Before", "After"), (before, after), strict=True
):
    field = solution.field(g)
    plot.field(field.mean(), mean, vmin=-2, vmax=2, cmap="RdBu_r").set_title(
        f"{name}: mean of ln K"
    )
    plot.field(field.std(), spread, vmin=0, vmax=1).set_title(f"{name}: std of ln K")
    spread.plot(*wells.T, "w+")
g.assign(truth)
plot.field(g, axes[0, 2], vmin=-2, vmax=2, cmap="RdBu_r").set_title("The true ln K")
ax = plot.pdf(after.at(unread), axes[1, 2], prior=before.at(unread))
ax.axvline(true_head, color="C3")
ax.set(xlabel="head (m)", title="The head between the wells, and the true one")
common.save(figure, args.output, "aquifer")
