"""A bridge pier in a random earthquake: the band of its sway, and the chance of a large drift."""

import common

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

HEIGHT, BASE, TOP = 24.0, 3.6, 2.4  # m
DENSITY, DECK = 2500.0, 5e4  # kg/m³, and the deck's mass over the pier's top in kg/m²
DURATION, LIMIT = 12.0, 0.5  # s, and the drift that the bearings allow in % of the height

args = common.options(
    __doc__, samples=10_000, modes=240, method=None, rtol=None, cells=2, steps=600, reference=20
)
domain = mesh.create_unit_square(common.COMM, args.cells, 6 * args.cells)
across, up = domain.geometry.x[:, :2].T.copy()
domain.geometry.x[:, :2] = np.c_[(across - 0.5) * (BASE + (TOP - BASE) * up), HEIGHT * up]
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
foot, head = (
    mesh.locate_entities_boundary(domain, 1, lambda x, y=y: np.isclose(x[1], y))
    for y in (0, HEIGHT)
)
ground = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, foot), V)
top = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, head, 1))(1)

# The ground's acceleration: noise that a soil layer of 2 Hz filters, which swells and then fades.
frequencies = np.linspace(0.2, 10, max(1, args.modes // 2))  # Hz
tuning = 1j * frequencies / 2
gains = np.abs((1 + 1.2 * tuning) / (1 + 1.2 * tuning + tuning**2))
gains *= 1.2 / np.linalg.norm(gains)  # m/s², the RMS at the height of the shaking


def wave(gain, frequency, phase):
    def value(t):
        envelope = np.minimum((t / 2) ** 2, np.exp(-0.4 * np.maximum(t - 6, 0)))
        return gain * envelope * np.cos(2 * np.pi * frequency * t + phase)

    return value


waves = [
    wave(*pair, phase) for pair in zip(gains, frequencies, strict=True) for phase in (0, np.pi / 2)
]
shaking = sbsm.RandomProcess(domain, waves, name="ground motion")
P1 = fem.functionspace(domain, ("Lagrange", 1))
g = sbsm.KarhunenLoeveField(P1, sbsm.covariance.Matern(6.0, nu=2.5), 8, name="modulus")

# u is relative to the ground. Plane stress, and Rayleigh damping of about 5%.
u, v = fem.Function(V), ufl.TestFunction(V)
strain = ufl.sym(ufl.grad(u + 0.002 * sbsm.Dt(u)))
stress = 33e9 * ufl.exp(0.12 * g) / 1.2 * (strain + 0.25 * ufl.tr(strain) * ufl.Identity(2))
inertia = ufl.dot(sbsm.Dt(u, 2) + 0.6 * sbsm.Dt(u), v) + shaking * v[0]
F = (DENSITY * inertia + ufl.inner(stress, ufl.grad(v))) * ufl.dx + DECK * inertia * top
problem = sbsm.StochasticProblem(F, u, [ground], times=np.linspace(0, DURATION, args.steps + 1))

drift = sbsm.Point(100 * u[0] / HEIGHT, (0, HEIGHT), name="drift (%)")
size = sbsm.Point(abs(100 * u[0] / HEIGHT), (0, HEIGHT))
peak = sbsm.Maximum(size, over_time=True, name="peak drift (%)")
watch = common.Stopwatch()
solver = sbsm.Solver(problem, args.rtol, args.method, outputs=[drift, peak])
solution = solver.solve(args.samples, seed=0)
peaks, seconds = solution.evaluate(peak), watch.lap()
common.report(solution)

full = sbsm.monte_carlo(problem, [peak], args.reference, seed=0)[:, 0]
common.compare("peak drift (%)", peaks, full)
common.say_speed_up(seconds, watch.lap() / args.reference, args.samples)
chance = solution.probability(peak, LIMIT)
common.say(f"P(peak drift > {LIMIT:g}%) =", chance)

figure, (sway, tail) = plt.subplots(
    1, 2, figsize=(12, 4), width_ratios=[2, 1], layout="constrained"
)
plot.band(solution, drift, sway).set(xlabel="time (s)", ylabel="drift (%)")
sway.plot(problem.times, solution.evaluate(drift, "all")[0], "k", linewidth=0.6)
plot.pdf(peaks, tail).axvline(LIMIT, color="C3")
tail.set(xlabel="peak drift (%)", title=f"P(peak drift > {LIMIT:g}%) = {chance.value:.2%}")
common.save(figure, args.output, "earthquake")
