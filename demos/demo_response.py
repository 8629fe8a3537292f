"""The frequency response of a damped bracket, and the chance that its peak passes a limit."""

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

POISSON, DENSITY = 0.3, 7850.0  # 1, kg/m³
LIMIT = 220.0  # µm

args = common.options(
    __doc__,
    samples=10_000,
    modes=20,
    method=None,
    rtol=None,
    mesh_size=None,
    frequencies=200,
    reference=3,
)
data = common.read_mesh("bracket", 3, args.mesh_size)
domain, is_complex = data.mesh, np.dtype(default_scalar_type).kind == "c"
wall, tip = (data.physical_groups[name].tag for name in ("wall", "tip"))
V = fem.functionspace(domain, ("Lagrange", 1, (3 if is_complex else 6,)))
clamp = fem.dirichletbc(
    fem.Function(V), fem.locate_dofs_topological(V, 2, data.facet_tags.find(wall))
)

cells = fem.functionspace(domain, ("DG", 0))
g = sbsm.KarhunenLoeveField(cells, sbsm.covariance.Matern(0.04, nu=2.5), args.modes, name="modulus")
young = 210e9 * ufl.exp(0.08 * g)  # Pa
loss = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.15, scale=0.04), name="loss factor")
hertz = fem.Constant(domain, default_scalar_type(0))

# The real build of DOLFINx holds the real and the imaginary part side by side.
u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
if is_complex:
    parts, tests, turned = [u], [v], [1j * u]
else:
    parts, tests = ([ufl.as_vector([f[k + i] for i in range(3)]) for k in (0, 3)] for f in (u, v))
    turned = [-parts[1], parts[0]]


def stress(w):
    strain = ufl.sym(ufl.grad(w))
    swelling = POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(3)
    return young / (1 + POISSON) * (strain + swelling)


shaker = ufl.as_vector([0.0, 5e4, 1.5e5])  # Pa
F = -ufl.inner(shaker, tests[0]) * ufl.ds(domain, subdomain_data=data.facet_tags)(tip)
for w, i_w, q in zip(parts, turned, tests, strict=True):
    F += ufl.inner(stress(w + loss * i_w), ufl.grad(q)) * ufl.dx
    F -= (2 * np.pi * hertz) ** 2 * DENSITY * ufl.inner(w, q) * ufl.dx

frequencies = np.linspace(100, 10_000, args.frequencies)
problem = sbsm.StochasticProblem(F, u, [clamp], sweep=(hertz, frequencies))
corner = (0.1, 0.04, 0.08)
amplitude = sbsm.Point(1e6 * ufl.sqrt(ufl.inner(u, u)), corner, name="amplitude (µm)")
peak = sbsm.Maximum(amplitude, over_time=True, name="peak (µm)")

watch = common.Stopwatch()
solver = sbsm.Solver(problem, args.rtol, args.method, outputs=[amplitude, peak])
solution = solver.solve(args.samples, seed=0)
peaks, seconds = solution.evaluate(peak), watch.lap()
common.report(solution)

full = sbsm.monte_carlo(problem, [peak], args.reference, seed=0)[:, 0]
common.compare("peak (µm)", peaks, full)
common.say_speed_up(seconds, watch.lap() / args.reference, args.samples)
chance = solution.probability(peak, LIMIT)
common.say(f"P(peak > {LIMIT:g} µm) =", chance)

figure, (band, tail) = plt.subplots(
    1, 2, figsize=(12, 4), width_ratios=[2, 1], layout="constrained"
)
plot.band(solution, amplitude, band, log=True)
band.set(xlabel="frequency (Hz)", ylabel="amplitude of the tip (µm)")
plot.pdf(peaks, tail).axvline(LIMIT, color="C3")
tail.set(xlabel="peak (µm)", title=f"P(peak > {LIMIT:g} µm) = {chance.value:.2%}")
common.save(figure, args.output, "response")
