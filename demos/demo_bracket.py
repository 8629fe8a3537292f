"""Will a steel bracket yield, and where? Its modulus is a lognormal field; its load is random."""

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

YIELD = 235e6  # Pa
PICTURED = 2000
"""Samples for the picture, which reads every cell of each."""

args = common.options(__doc__, modes=40, method=None, rtol=None, mesh_size=None, reference=200)
data = common.read_mesh("bracket", 3, args.mesh_size)
domain, groups = data.mesh, data.physical_groups
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(groups["wall"].tag))
tip = ufl.Measure("ds", domain, subdomain_data=data.facet_tags)(groups["tip"].tag)

cells = fem.functionspace(domain, ("DG", 0))
g = sbsm.KarhunenLoeveField(cells, sbsm.covariance.Matern(0.04, nu=2.5), args.modes, name="modulus")
traction = sbsm.RandomVariable(domain, scipy.stats.norm(6.5e6, 0.5e6), name="traction")  # Pa
E, nu = 210e9 * ufl.exp(0.15 * g), 0.3
u, v = fem.Function(V), ufl.TestFunction(V)
strain = ufl.sym(ufl.grad(u))
stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))
F = ufl.inner(stress, ufl.grad(v)) * ufl.dx + traction * v[2] * tip
problem = sbsm.StochasticProblem(F, u, [fem.dirichletbc(np.zeros(3), wall, V)])

von_mises = ufl.sqrt(1.5 * ufl.inner(ufl.dev(stress), ufl.dev(stress)))
peak = sbsm.Maximum(von_mises, name="peak stress")
watch = common.Stopwatch()
solution = sbsm.Solver(problem, args.rtol, args.method, outputs=[peak]).solve(args.samples, seed=0)
values, failure = solution.evaluate(peak) / 1e6, solution.probability(peak, YIELD)
seconds = watch.lap()
common.report(solution)

full = sbsm.monte_carlo(problem, [peak], args.reference, seed=0)[:, 0] / 1e6
common.compare("largest von Mises stress in MPa", values, full)
common.say_speed_up(seconds, watch.lap() / args.reference, args.samples)
common.say(f"Probability of passing {YIELD / 1e6:g} MPa: {failure}")

few = solution.predict(PICTURED, seed=0) if args.samples > PICTURED else solution
where = few.field(von_mises / 1e6)
figure = plt.figure(figsize=(11, 4.5), layout="constrained")
ax = plot.field(where.quantile(0.99), figure.add_subplot(121, projection="3d"))
ax.set_title("99% quantile of the von Mises stress (MPa)")
ax.view_init(-15, -50)  # from below, to show the inner corner
ax = plot.pdf(values, figure.add_subplot(122), reference=full)
ax.axvline(YIELD / 1e6, color="C3")
ax.set(xlabel="largest von Mises stress (MPa)", title=f"P(yield) = {failure.value:.2g}")
common.save(figure, args.output, "bracket")
solution.export(args.output / "bracket.xdmf", num_modes=4)
where.export(args.output / "bracket_stress.pvd")
