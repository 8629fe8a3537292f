"""Will the chip overheat, or even burn out? How likely it is, how it would happen, and why."""

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

args = common.options(__doc__, modes=200, rtol=0.02, cells=40, reference=1000)
domain = mesh.create_unit_square(common.COMM, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 1))

kernel = sbsm.covariance.Matern(0.3, nu=1.5)
g = sbsm.KarhunenLoeveField(V, kernel, args.modes, name="conductivity")
power = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.08), name="power")
cooling = sbsm.RandomVariable(domain, scipy.stats.uniform(6, 8), name="cooling")

x, y = ufl.SpatialCoordinate(domain)
chip, LIMIT, BURNOUT = (0.6, 0.55), 100.0, 130.0
source = 2500 * power * ufl.exp(-((x - chip[0]) ** 2 + (y - chip[1]) ** 2) / 0.12**2)
T, v = fem.Function(V), ufl.TestFunction(V)
F = (ufl.exp(0.2 * g) * ufl.inner(ufl.grad(T), ufl.grad(v)) - source * v) * ufl.dx
F += cooling * (T - 40) * v * ufl.ds

problem = sbsm.StochasticProblem(F, T)
solver = sbsm.Solver(problem, args.rtol)
solution = solver.solve(args.samples, seed=0)
common.report(solution)

values = solution.at(chip)
indices = solution.sobol_indices(chip, num_samples=min(args.samples, 20_000))
failure = solution.probability(chip, LIMIT, full_solves=40)
common.say(f"T at the chip: mean {values.mean():.6f}, std {values.std():.4e}")
common.say("Unbiased mean:", solution.expectation(chip, full_solves=40))
common.say(f"P(T > {LIMIT:g}):", failure)
common.say(indices)

# No sample comes near this limit.
burnout = solver.rare_event(chip, BURNOUT)
common.say(f"P(T > {BURNOUT:g}):", burnout)
for one, share in burnout.importance.items():
    common.say(f"  {one.name}: {share:.0%} of the cause")
g.assign(burnout.design_point[g])
conductivity = fem.Function(V, name="conductivity")
conductivity.x.array[:] = np.exp(0.2 * g.x.array)

full = sbsm.monte_carlo(problem, [chip], args.reference, seed=0)[:, 0]
figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
(likely, where), (why, how) = axes
plot.pdf(values, likely, reference=full).axvline(LIMIT, ymax=0.8, color="C3")
likely.set(xlabel="T at the chip (°C)", yscale="log", ylim=(1e-5, 0.3))
likely.set_title(f"How likely: {failure.value:.3%} ({failure.low:.3%} to {failure.high:.3%})")
risk = solution.exceedance(LIMIT)
plot.field(risk, where, cmap="Reds").set_title(f"Where: P(T > {LIMIT:g} °C)")
plot.sobol(indices, why).set_title("Why: Sobol indices")
plot.field(conductivity, how).plot(*chip, "w+")
how.set_title(f"The likeliest conductivity at {BURNOUT:g} °C (P = {burnout.value:.1e})")
common.save(figure, args.output, "reliability")
