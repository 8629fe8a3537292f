"""`monte_carlo` is a plain DOLFINx solve, on drawn forms and meshes, with no quadrature degree.

On a cell that is not affine no rule is exact, so the two agree only if they take the same rule.
SBSM_SEED draws other forms and meshes.
"""

import os
import zlib

import cases
import curved
from mpi4py import MPI
from plain import COMM, NEWTON, Case, boundary_dofs, laplace, side

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, dS, ds, dx, grad, inner, jump

import dolfinx_sbsm as sbsm

SAMPLES = 3


class Drawn:
    """A mesh, a space, inputs and outputs, and forms with cell and both kinds of facet integral."""

    def __init__(self, shape, statement):
        key = zlib.crc32(f"{shape} {statement}".encode())
        generator = np.random.default_rng([int(os.environ.get("SBSM_SEED", 0)), key])

        def pick(*choices):
            return choices[generator.integers(len(choices))]

        domain = curved.straight(COMM, shape, (3, 2, 2))
        degree = 1 if domain.topology.dim == 3 else pick(1, 2)
        self.V = V = fem.functionspace(domain, ("Lagrange", degree))
        self.wall = fem.dirichletbc(0.3, boundary_dofs(V, side(0, 0)), V)
        curved.bend(domain, generator)

        Q = fem.functionspace(domain, pick(("Lagrange", 1), ("DG", 0)))
        g = sbsm.RandomField(Q, [lambda x: x[0] / 2, lambda x: np.sin(3 * x[1])], cases.UNIFORM)
        z = sbsm.RandomVariable(domain, cases.UNIFORM)
        self.samples = {x: generator.uniform(-1, 1, (SAMPLES, x.dimension)) for x in (g, z)}
        self.u, self.v = u, v = cases.unknown(V)
        x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)

        k, decay = pick(2 + z, 3 + g, ufl.exp(g / 2)), pick(0, 1, 2 + z)
        film, seam = pick(1, 2 + z, 3 + g), pick(1, 2 + z, 3 + g)
        self.a = lambda w: (
            (k * laplace(w, v) + decay * w * v) * dx
            + film * w * v * ds
            + avg(seam) * avg(w) * avg(v) * dS
        )
        self.L = (
            pick(3 + z + g, 2 + z * g, 2 + z + g * x[0]) * v * dx
            + pick(1, z, g * n[0]) * v * ds
            + pick(1, avg(z), avg(g)) * avg(v) * dS
        )
        self.nonlinear = pick(lambda w: w**3, lambda w: ufl.exp(w / 2))
        self.integrals = [
            (2 + z) * dx(domain),
            u * dx,
            pick(g * u**2, ufl.sin(u), k * laplace(u, u)) * dx,
            pick(u, g * u, k * inner(grad(u), n)) * ds,
            pick(avg(u), avg(g * u), jump(grad(u), n) ** 2) * dS,
        ]
        self.expressions = [u, k * u.dx(0)]

    def assign(self, n):
        for one, xi in self.samples.items():
            one.assign(xi[n])

    def at_a_point(self, expression):
        """Its value in the first cell of the first rank."""
        domain = self.V.mesh
        compiled = fem.Expression(expression, curved.inside(domain), COMM)
        return COMM.bcast(
            None if COMM.rank else compiled.eval(domain, np.zeros(1, np.int32)).ravel()
        )

    def outputs(self):
        point = self.at_a_point(ufl.SpatialCoordinate(self.V.mesh))
        points = [sbsm.Point(expression, point) for expression in self.expressions]
        return [*self.integrals, *points, sbsm.Maximum(self.u)]

    def plain_outputs(self):
        """The same, for what u and the inputs hold now."""
        integrals = [COMM.allreduce(fem.assemble_scalar(fem.form(J))) for J in self.integrals]
        points = [self.at_a_point(expression)[0] for expression in self.expressions]
        return [*integrals, *points, COMM.allreduce(self.u.x.array.max(), MPI.MAX)]

    def plain_reaction(self, F):
        forces = fem.assemble_vector(fem.form(F))
        forces.scatter_reverse(la.InsertMode.add)
        dofs, owned = self.wall.dof_indices()
        return COMM.allreduce(forces.array[dofs[:owned]].sum())


def assert_same(ours, plain):
    """Within 1e-8 of each output's size."""
    size = np.abs(plain).max(axis=0)
    np.testing.assert_allclose(ours / size, plain / size, rtol=0, atol=1e-8)


def shapes(names, quick=(), parallel=()):
    long, both = [pytest.mark.long], [pytest.mark.parallel]
    return [pytest.param(x, marks=long * (x not in quick) + both * (x in parallel)) for x in names]


@pytest.mark.parametrize(
    "shape", shapes(curved.SHAPES, ["distorted quadrilaterals"], ["second-order surface"])
)
def test_a_linear_equation(shape):
    p = Drawn(shape, "linear")
    a = p.a(ufl.TrialFunction(p.V))
    problem = sbsm.StochasticProblem(a == p.L, p.u, [p.wall])
    ours = sbsm.monte_carlo(problem, [*p.outputs(), sbsm.Reaction(p.wall)], samples=p.samples)

    options = {name: value for name, value in NEWTON.items() if not name.startswith("snes")}
    solver = LinearProblem(
        a, p.L, u=p.u, bcs=[p.wall], petsc_options=options, petsc_options_prefix="plain_"
    )
    plain = []
    for n in range(SAMPLES):
        p.assign(n)
        solver.solve()
        plain.append([*p.plain_outputs(), p.plain_reaction(p.a(p.u)) - p.plain_reaction(p.L)])
    assert_same(ours, np.array(plain))


@pytest.mark.parametrize("shape", shapes(curved.SHAPES, parallel=["distorted hexahedra"]))
def test_a_nonlinear_residual(shape):
    p = Drawn(shape, "nonlinear")
    case = Case(p.u, lambda u, *_: p.a(u) + p.nonlinear(u) * p.v * dx - p.L, [p.wall])
    ours = sbsm.monte_carlo(case.problem, [*p.outputs(), sbsm.Reaction(p.wall)], samples=p.samples)

    plain = []
    for n, (state,) in enumerate(case.solve(p.samples)):
        p.assign(n)
        p.u.x.array[:] = state
        plain.append([*p.plain_outputs(), p.plain_reaction(case.form(p.u))])
    assert_same(ours, np.array(plain))


@pytest.mark.parametrize("shape", shapes(["distorted quadrilaterals", "second-order surface"]))
def test_a_transient(shape):
    p = Drawn(shape, "transient")
    timing = {"times": np.array([0, 0.1, 0.3]), "initial": fem.Constant(p.V.mesh, 0.3)}
    case = Case(p.u, lambda u, rate, _: rate * p.v * dx + p.a(u) - p.L, [p.wall], [], timing)
    ours = sbsm.monte_carlo(case.problem, p.outputs(), samples=p.samples)

    plain = []
    for n, states in enumerate(case.solve(p.samples)):
        p.assign(n)
        p.u.x.array[:] = states[-1]
        plain.append(p.plain_outputs())
    assert_same(ours, np.array(plain))
