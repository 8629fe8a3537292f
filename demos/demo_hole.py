"""The peak stress in a plate under tension, at a hole whose size and roundness are uncertain."""

import common

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

TOLERANCE, TENSION, ALLOWED = 3e-4, 100e6, 335e6  # m, Pa, Pa

args = common.options(__doc__, modes=3, rtol=0.01, mesh_size=None, reference=200)
data = common.read_mesh("plate", 2, args.mesh_size)
domain = data.mesh
facets = {name: data.facet_tags.find(group.tag) for name, group in data.physical_groups.items()}
edges = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
outer = np.setdiff1d(edges, np.concatenate([facets[name] for name in ("hole", "x=0", "y=0")]))
X = fem.functionspace(domain, domain.ufl_domain().ufl_coordinate_element())
stiffness = 1 / abs(
    ufl.JacobianDeterminant(domain)
)  # small cells are stiffer, and keep their shape


def extended(waves: int) -> fem.Function:
    """The hole's radius grows by cos(waves × angle), and one Laplace solve moves the inside."""

    def radial(x: np.ndarray) -> np.ndarray:
        return x[:2] / np.hypot(x[0], x[1]) * np.cos(waves * np.arctan2(x[1], x[0]))

    motion, trial, test = fem.Function(X), ufl.TrialFunction(X), ufl.TestFunction(X)
    motion.interpolate(radial)
    bcs = [
        fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(X, 1, outer), X),
        *symmetry(X),
        fem.dirichletbc(motion, fem.locate_dofs_topological(X, 1, facets["hole"])),
    ]
    return LinearProblem(
        stiffness * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx,
        ufl.inner(fem.Constant(domain, np.zeros(2)), test) * ufl.dx,
        bcs=bcs,
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix=f"extension_{waves}_",
    ).solve()


def symmetry(space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Nothing crosses the two planes of symmetry."""
    planes = [(space.sub(0), facets["x=0"]), (space.sub(1), facets["y=0"])]
    return [fem.dirichletbc(0.0, fem.locate_dofs_topological(S, 1, f), S) for S, f in planes]


within = scipy.stats.uniform(-TOLERANCE, 2 * TOLERANCE)
sizes = [sbsm.RandomVariable(domain, within, name=f"{2 * j} waves") for j in range(args.modes)]
w = sum(size / max(1, j) ** 2 * extended(2 * j) for j, size in enumerate(sizes))

V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, v, E, nu = fem.Function(V), ufl.TestFunction(V), 210e9, 0.3
strain = ufl.sym(ufl.grad(u))
s = E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))  # plane stress
end = ufl.Measure("ds", domain, subdomain_data=data.facet_tags)(data.physical_groups["end"].tag)
F = ufl.inner(s, ufl.grad(v)) * ufl.dx - TENSION * v[0] * end
von_mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
stress = sbsm.Field(von_mises, fem.functionspace(domain, ("DG", 1)), name="von Mises stress")
peak = sbsm.Maximum(stress)

problem = sbsm.StochasticProblem(F, u, symmetry(V), deformation=w)
solution = sbsm.Solver(problem, args.rtol, outputs=[peak]).solve(args.samples, seed=0)
common.report(solution)

values = solution.evaluate(peak) / 1e6
full = sbsm.monte_carlo(problem, [peak], args.reference, seed=0)[:, 0] / 1e6
common.say(f"peak stress in MPa: mean {values.mean():.4f}, std {values.std():.4f}")
common.say(f"full solves:        mean {full.mean():.4f}, std {full.std():.4f}")
common.say(f"P(peak stress > {ALLOWED / 1e6:g} MPa) = {solution.probability(peak, ALLOWED)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
plot.field(solution.field(stress).realization(int(np.argmax(values))), left)
left.set(title="von Mises stress (Pa) in the worst sample", xlim=(0, 0.03), ylim=(0, 0.03))
plot.pdf(values, right, reference=full).set_xlabel("peak stress (MPa)")
common.save(figure, args.output, "hole")
