"""Load and unload a steel plate with a hole, in J2 plasticity with a random yield-stress field."""

import common

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

SHEAR, BULK, HARDENING, TENSION = 80.8e9, 175e9, 10e9, 240e6  # Pa
RADIUS, SIDE = 0.02, 0.1  # m
PICTURED = 1000
"""Samples for the picture, which reads every quadrature point of each."""

args = common.options(
    __doc__, samples=10_000, modes=8, method=None, rtol=0.03, cells=6, steps=3, reference=100
)

# A quarter of the plate, in plane strain: a square of cells is bent round the hole.
domain = mesh.create_unit_square(common.COMM, args.cells, 2 * ((args.cells + 1) // 2))
s, angle = domain.geometry.x[:, 0].copy(), domain.geometry.x[:, 1] * np.pi / 2
radius = RADIUS * (SIDE / RADIUS / np.maximum(np.cos(angle), np.sin(angle))) ** s
domain.geometry.x[:, :2] = (radius * [np.cos(angle), np.sin(angle)]).T
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))


def edge(axis, value):
    return mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], value))


def at_quadrature_points(*shape):
    element = basix.ufl.quadrature_element(domain.basix_cell(), shape, degree=2)
    return fem.Function(fem.functionspace(domain, element))


def strain(w):
    """xx, yy, zz and √2 xy, so that a dot product is that of the tensors."""
    return ufl.as_vector([w[0].dx(0), w[1].dx(1), 0, (w[0].dx(1) + w[1].dx(0)) / np.sqrt(2)])


symmetry = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, edge(i, 0)), V.sub(i))
    for i in range(2)
]
top = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, edge(1, SIDE), 1))(1)
P1, kernel = fem.functionspace(domain, ("Lagrange", 1)), sbsm.covariance.Matern(0.05, nu=2.5)
g = sbsm.KarhunenLoeveField(P1, kernel, args.modes, name="yield stress")

# The radial return, with linear isotropic hardening.
u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
plastic, hardened, unit = (
    at_quadrature_points(4),
    at_quadrature_points(),
    ufl.as_vector([1, 1, 1, 0]),
)
elastic = strain(u) - plastic
trial = 2 * SHEAR * (elastic - ufl.dot(elastic, unit) / 3 * unit)
size = ufl.sqrt(1.5 * ufl.dot(trial, trial) + 1.0)  # 1 Pa², so that it has a slope at rest
limit = 355e6 * ufl.exp(0.06 * g) + HARDENING * hardened
slip = ufl.max_value(size - limit, 0) / (3 * SHEAR + HARDENING)
flow = 1.5 * slip * trial / size
stress = BULK * ufl.dot(elastic, unit) * unit + trial - 2 * SHEAR * flow
F = ufl.dot(stress, strain(v)) * ufl.dx(degree=2) - TENSION * (1 - abs(1 - t)) * v[1] * top

times = np.append(np.linspace(0, 1, args.steps + 1)[1:], [1.5, 2])  # up in steps, and down in two
history = {plastic: plastic + flow, hardened: hardened + slip}
problem = sbsm.StochasticProblem(F, u, symmetry, times=times, t=t, history=history)

outputs = [
    sbsm.Point(1e6 * u[1], (0, SIDE), name="displacement (µm)"),
    sbsm.Maximum(100 * hardened, over_time=True, name="plastic strain (%)"),
]
watch = common.Stopwatch()
solution = sbsm.Solver(problem, args.rtol, args.method, outputs=outputs).solve(args.samples, seed=0)
values = [solution.evaluate(output) for output in outputs]
seconds = watch.lap()
common.report(solution)

full = sbsm.monte_carlo(problem, outputs, args.reference, seed=0).T
labels = ["permanent displacement (µm)", "largest plastic strain (%)"]
for triple in zip(labels, values, full, strict=True):
    common.compare(*triple)
common.say_speed_up(seconds, watch.lap() / args.reference, args.samples)

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
for ax, label, ours, reference in zip(axes[0], labels, values, full, strict=True):
    plot.pdf(ours, ax, reference=reference).set_xlabel(label)
cheap = args.samples <= PICTURED or solution.method == "full"
few = solution if cheap else solution.predict(PICTURED, seed=0)
plot.band(few, outputs[0], axes[1, 0]).set_ylabel("displacement of the top (µm)")
plot.field(few.field(100 * hardened).mean(), axes[1, 1]).set_title("mean plastic strain (%)")
common.save(figure, args.output, "plasticity")
