"""Will the chip overheat? How likely it is, where, because of which input, and how sure that is."""

import common

import matplotlib.pyplot as plt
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
chip, LIMIT = (0.6, 0.55), 100.0
source = 2500 * power * ufl.exp(-((x - chip[0]) ** 2 + (y - chip[1]) ** 2) / 0.12**2)
T, v = fem.Function(V), ufl.TestFunction(V)
F = (ufl.exp(0.2 * g) * ufl.inner(ufl.grad(T), ufl.grad(v)) - source * v) * ufl.dx
F += cooling * (T - 40) * v * ufl.ds

problem = sbsm.StochasticProblem(F, T)
solution = sbsm.Solver(problem, args.rtol).solve(args.samples, seed=0)
common.report(solution)

values = solution.at(chip)
indices = solution.sobol_indices(chip, num_samples=min(args.samples, 20_000))
failure = solution.probability(chip, LIMIT, full_solves=40)
common.say(f"T at the chip: mean {values.mean():.6f}, std {values.std():.4e}")
common.say("Unbiased mean:", solution.expectation(chip, full_solves=40))
common.say(f"P(T > {LIMIT:g}):", failure)
common.say(indices)

full = sbsm.monte_carlo(problem, [chip], args.reference, seed=0)[:, 0]
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plot.pdf(values, axes[0], reference=full).axvline(LIMIT, ymax=0.8, color="C3")
axes[0].set(xlabel="T at the chip (°C)", yscale="log", ylim=(1e-5, 0.3))
axes[0].set_title(f"How likely: {failure.value:.3%} ({failure.low:.3%} to {failure.high:.3%})")
risk = solution.exceedance(LIMIT)
plot.field(risk, axes[1], cmap="Reds").set_title(f"Where: P(T > {LIMIT:g} °C)")
plot.sobol(indices, axes[2]).set_title("Why: Sobol indices")
common.save(figure, args.output, "reliability")
