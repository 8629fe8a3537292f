"""The natural frequencies of a cast bracket, and the chance that one lies in a forbidden band."""

import common

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

COUNT, BAND = 6, (1500.0, 1600.0)  # Hz: where a machine excites the bracket

args = common.options(__doc__, modes=40, method=None, rtol=0.01, mesh_size=None, reference=20)
data = common.read_mesh("bracket", 3, args.mesh_size)
domain = data.mesh
V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(data.physical_groups["wall"].tag))

Q = fem.functionspace(domain, ("Lagrange", 1))
g = sbsm.KarhunenLoeveField(Q, sbsm.covariance.Matern(0.04, nu=2.5), args.modes)
E, nu, density = 210e9 * ufl.exp(0.15 * g), 0.3, 7850.0
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
strain = ufl.sym(ufl.grad(u))
stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))
degree = 2 if domain.ufl_cell().is_simplex else 4  # with fewer points, hexahedra have false modes
a = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=degree)
m = density * ufl.inner(u, v) * ufl.dx

problem = sbsm.StochasticEigenproblem(a, m, [fem.dirichletbc(np.zeros(3), wall, V)], COUNT)
solution = sbsm.Solver(problem, args.rtol, args.method).solve(args.samples, seed=0)
common.say(solution)

hertz = np.sqrt(solution.eigenvalues) / (2 * np.pi)
full = sbsm.monte_carlo(problem, [sbsm.Eigenvalue(0)], args.reference, seed=0)[:, 0]
full = np.sqrt(full) / (2 * np.pi)
common.say(f"first frequency in Hz: mean {hertz[:, 0].mean():.3f}, std {hertz[:, 0].std():.3f}")
common.say(f"full eigensolves:      mean {full.mean():.3f}, std {full.std():.3f}")
inside = np.any((hertz > BAND[0]) & (hertz < BAND[1]), axis=1)
common.say(f"P(a frequency lies between {BAND[0]:g} and {BAND[1]:g} Hz) = {inside.mean():.4f}")
low = solution.probability(sbsm.Eigenvalue(0), (2 * np.pi * BAND[0]) ** 2, below=True)
common.say(f"P(the first lies below the band) = {low}")

figure = plt.figure(figsize=(11, 4.5), layout="constrained")
ax = plot.field(solution.eigenfunction(0).mean(), figure.add_subplot(121, projection="3d"))
ax.set_title("the first mode's mean shape")
ax = figure.add_subplot(122)
for k in range(COUNT):
    plot.pdf(hertz[:, k], ax, label=f"mode {k}")
ax.axvspan(*BAND, color="red", alpha=0.2, label="forbidden")
ax.set(xlabel="frequency (Hz)", xscale="log")
ax.legend()
common.save(figure, args.output, "frequencies")
solution.export(args.output / "frequencies.xdmf")
