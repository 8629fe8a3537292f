"""A steel bracket whose Young's modulus is a lognormal field, on a 3D gmsh mesh."""

import common

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

args = common.options(__doc__, modes=40, rtol=0.02, mesh_size=None, reference=200)
data = common.read_mesh("bracket", 3, args.mesh_size)
domain, groups = data.mesh, data.physical_groups
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
wall = fem.locate_dofs_topological(V, 2, data.facet_tags.find(groups["wall"].tag))
tip = ufl.Measure("ds", domain, subdomain_data=data.facet_tags)(groups["tip"].tag)

Q = fem.functionspace(domain, ("Lagrange", 1))
g = sbsm.KarhunenLoeveField(Q, sbsm.covariance.Matern(0.04, nu=2.5), args.modes)
E, nu = 210e9 * ufl.exp(0.15 * g), 0.3
u, v = fem.Function(V), ufl.TestFunction(V)
strain = ufl.sym(ufl.grad(u))
stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))
F = ufl.inner(stress, ufl.grad(v)) * ufl.dx + 2e6 * v[2] * tip  # 2 MPa, downwards

problem = sbsm.StochasticProblem(F, u, [fem.dirichletbc(np.zeros(3), wall, V)])
solution = sbsm.Solver(problem, args.rtol).solve(args.samples, seed=0)
common.report(solution)

sag = -1e3 * u[2] / (0.04 * 0.015) * tip  # the tip's mean, in mm
values = solution.functional(sag)
full = sbsm.monte_carlo(problem, [sag], args.reference, seed=0)[:, 0]
common.say(f"sag in mm: mean {values.mean():.6f}, std {values.std():.4e}")
common.say(f"full solves: mean {full.mean():.6f}, std {full.std():.4e}")

figure = plt.figure(figsize=(11, 4.5), layout="constrained")
ax = plot.field(solution.std(), figure.add_subplot(121, projection="3d"), component=2)
ax.set_title("std of the vertical displacement (m)")
plot.pdf(values, figure.add_subplot(122), reference=full).set_xlabel("sag of the tip (mm)")
common.save(figure, args.output, "bracket")
solution.export(args.output / "bracket.xdmf", num_modes=4)
