"""A steam pipe is quenched by a spray: heat, then stress, and the chance of too high a stress."""

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

BORE, WALL = 0.15, 0.06  # m: the inner radius, and the thickness
YOUNG, POISSON, EXPANSION = 180e3, 0.3, 12.5e-6  # MPa, 1, 1/K
CAPACITY, DURATION = 5e6, 1200.0  # J/(m³ K), s

args = common.options(
    __doc__, samples=10_000, method=None, rtol=None, cells=6, steps=80, reference=20
)
# A quarter of the cross-section, with finer cells at the bore.
domain = mesh.create_unit_square(common.COMM, args.cells, 3 * args.cells)
inside, *cuts = (
    mesh.locate_entities_boundary(domain, 1, lambda x, i=i, end=end: np.isclose(x[i], end))
    for i, end in [(0, 0), (1, 1), (1, 0)]
)
depth, turn = domain.geometry.x[:, :2].T.copy()
radius, angle = BORE + WALL * depth**1.5, np.pi / 2 * turn
domain.geometry.x[:, :2] = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
bore = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, inside, 1))(1)
Q = fem.functionspace(domain, ("Lagrange", 1))
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
symmetry = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, cut), V.sub(i))
    for i, cut in enumerate(cuts)
]

# A synthetic record, in place of a plant's log: a reading every 15 s, as a spray valve opens twice.
clock = np.linspace(0, DURATION, 81)
sprays = 85 * np.exp(-(((clock - 300) / 110) ** 4)) + 55 * np.exp(-(((clock - 750) / 70) ** 2))
logged = 540 - sprays + np.random.default_rng(0).normal(0, 1, len(clock))  # °C
steam = sbsm.TimeSeries(domain, clock, logged)
pressure = sbsm.TimeSeries(domain, clock, 17 - 0.01 * sprays)  # MPa

k = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.08, scale=28), name="k")  # W/(m K)
film = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.25, scale=4000), name="film")  # W/(m² K)
gain = sbsm.RandomVariable(domain, scipy.stats.norm(1, 0.05), name="thermocouple")
strength = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.07, scale=250), name="strength")  # MPa

# T is the change from the steady 540 °C before the spray. The outside is insulated.
T, q = fem.Function(Q, name="T"), ufl.TestFunction(Q)
heat = (CAPACITY * sbsm.Dt(T) * q + k * ufl.dot(ufl.grad(T), ufl.grad(q))) * ufl.dx
heat += film * (T - gain * (steam - 540)) * q * bore

# Plane strain, in which the hoop stress is that of a long pipe with free ends.
u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
strain, x = ufl.sym(ufl.grad(u)), ufl.SpatialCoordinate(domain)
swelling = (POISSON * ufl.tr(strain) - (1 + POISSON) * EXPANSION * T) / (1 - 2 * POISSON)
stress = YOUNG / (1 + POISSON) * (strain + swelling * ufl.Identity(2))
balance = ufl.inner(stress, ufl.grad(v)) * ufl.dx
balance += pressure * ufl.dot(ufl.FacetNormal(domain), v) * bore

# Steps much longer than the record's 15 s overstate the peak stress.
stages = [sbsm.Stage(heat, T), sbsm.Stage(balance, u, symmetry)]
problem = sbsm.StochasticProblem(stages, times=np.linspace(0, DURATION, args.steps + 1))

around = ufl.perp(x) / ufl.sqrt(ufl.dot(x, x))
hoop = ufl.dot(around, stress * around)
worst = sbsm.Maximum(hoop, where=bore, name="hoop stress (MPa)")
margin = sbsm.Minimum(strength - hoop, over_time=True, where=bore, name="least margin (MPa)")
watch = common.Stopwatch()
solver = sbsm.Solver(problem, args.rtol, args.method, outputs=[worst, margin])
solution = solver.solve(args.samples, seed=0)
margins, seconds = solution.evaluate(margin), watch.lap()
common.report(solution)

full = sbsm.monte_carlo(problem, [margin], args.reference, seed=0)[:, 0]
common.compare("least margin (MPa)", margins, full)
common.say_speed_up(seconds, watch.lap() / args.reference, args.samples)
stresses = solution.evaluate(worst, "all")
usual, peaks = np.median(stresses, axis=0), stresses.max(axis=1)
common.say(
    f"Hoop stress at the bore: {usual[0]:.1f} MPa before the spray, and a median of "
    f"{usual.max():.0f} MPa at {problem.times[usual.argmax()]:.0f} s."
)
common.say(f"Its peak is below {np.quantile(peaks, 0.99):.0f} MPa in 99% of the samples.")
chance = solution.probability(margin, 0, below=True)
common.say("P(least margin < 0) =", chance)

figure, (record, band, tail) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
record.plot(clock, logged, ".-")
record.set(xlabel="time (s)", ylabel="steam (°C)", title="The record (synthetic)")
plot.band(solution, worst, band).set(xlabel="time (s)", ylabel="hoop stress at the bore (MPa)")
plot.pdf(margins, tail).axvline(0, color="C3")
tail.set(xlabel="least margin (MPa)", title=f"P(least margin < 0) = {chance.value:.2%}")
common.save(figure, args.output, "pipe")
