"""Scripts of several solves, each as a staged problem and as the plain DOLFINx loop it replaces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from slepc4py import SLEPc
from ufl import div, dot, dx, grad, inner

import dolfinx_sbsm as sbsm

COMM = MPI.COMM_WORLD


class Linear:
    """a == L as a tuned script solves it: one matrix, factorised again only when it has changed."""

    def __init__(self, equation: Any, u: fem.Function, bcs: Any = ()) -> None:
        self.a, self.L, self.u, self.bcs = fem.form(equation.lhs), fem.form(equation.rhs), u, [*bcs]
        self.A, self.b = petsc.create_matrix(self.a), fem.Function(u.function_space)
        self.ksp = PETSc.KSP().create(u.function_space.mesh.comm)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("lu")
        self.ksp.getPC().setFactorSolverType("petsc" if self.ksp.comm.size == 1 else "mumps")

    def assemble(self) -> "Linear":
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
        self.A.assemble()
        self.ksp.setOperators(self.A)
        return self

    def solve(self) -> None:
        b = self.b.x.petsc_vec
        self.b.x.array[:] = 0
        petsc.assemble_vector(b, self.L)
        petsc.apply_lifting(b, [self.a], [self.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, self.bcs)
        self.ksp.solve(b, self.u.x.petsc_vec)
        self.u.x.scatter_forward()


@dataclass
class Script:
    """A problem, and a loop that yields at each time point while the unknowns hold its solution.

    That of an eigenproblem yields the eigenvalues.
    """

    problem: Any
    unknowns: list[fem.Function]
    outputs: list[Any]
    loop: Callable[[], Iterator[Any]]
    xi: dict[Any, np.ndarray] = field(default_factory=dict)

    def plain(self, samples: dict[Any, np.ndarray], n: int) -> Iterator[Any]:
        self.xi = {one: xi[n] for one, xi in samples.items()}
        for one, xi in self.xi.items():
            one.assign(xi)
        return self.loop()


def rectangle(width: float, height: float, nx: int, ny: int) -> mesh.Mesh:
    return mesh.create_rectangle(COMM, [(0, 0), (width, height)], (nx, ny))


def space(domain: mesh.Mesh, degree: int = 1, vector: bool = False) -> fem.FunctionSpace:
    return fem.functionspace(domain, ("Lagrange", degree, (domain.geometry.dim,) * vector))


def arguments(V: fem.FunctionSpace) -> tuple[Any, Any]:
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def dofs(V: fem.FunctionSpace, axis: int, *values: float) -> np.ndarray:
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(
        V.mesh, dim, lambda x: np.isclose(x[axis, :, None], values).any(axis=1)
    )
    return fem.locate_dofs_topological(V, dim, facets)


def held(V: fem.FunctionSpace, axis: int, *values: float, at: float = 0.0) -> fem.DirichletBC:
    return fem.dirichletbc(np.full(V.value_shape, at), dofs(V, axis, *values), V)


def lognormal(domain: mesh.Mesh, length: float, modes: int, sigma: float) -> Any:
    kernel = sbsm.covariance.Matern(length, 2.5)
    return ufl.exp(sigma * sbsm.KarhunenLoeveField(space(domain), kernel, modes))


def hooke(strain: Any, E: Any, nu: float = 0.3) -> Any:
    """Plane stress."""
    return E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


def heat_then_stress(cells: int = 40, modes: int = 20) -> Script:
    """A steel strip between a hot gas and a cooled face. It softens where it is hot."""
    domain = rectangle(0.2, 0.1, 2 * cells, cells)
    Q, V = space(domain), space(domain, vector=True)
    T, u = fem.Function(Q, name="T"), fem.Function(V, name="u")
    (s, q), (w, v) = arguments(Q), arguments(V)
    k, gas = 40 * lognormal(domain, 0.08, modes, 0.15), 600 + 30 * sbsm.RandomVariable(domain)
    film, ds = 900 * ufl.SpatialCoordinate(domain)[0] / 0.2, ufl.ds
    heat = k * dot(grad(s), grad(q)) * dx(degree=2) + film * s * q * ds == film * gas * q * ds
    E, free = 210e9 * (1 - 4e-4 * (T - 20)), 12e-6 * (T - 20) * ufl.Identity(2)
    a, L = (inner(hooke(e, E), grad(v)) * dx for e in (ufl.sym(grad(w)), free))
    cooled, clamped = [held(Q, 1, 0.0, at=20.0)], [held(V, 0, 0.0, 0.2)]
    solves = Linear(heat, T, cooled), Linear(a == L, u, clamped)

    def loop() -> Iterator[None]:
        for one in solves:
            one.assemble().solve()
        yield

    problem = sbsm.StochasticProblem([sbsm.Stage(heat, T, cooled), sbsm.Stage(a == L, u, clamped)])
    return Script(problem, [T, u], [hooke(ufl.sym(grad(u)) - free, E)[0, 0] / 0.02 * dx], loop)


def preloaded(cells: int = 6, modes: int = 12, buckling: bool = False) -> Script:
    """A steel strut under a random compression: its frequencies, or its buckling loads."""
    domain = rectangle(1.0, 0.05, 12 * cells, cells)
    V, x = space(domain, 2, vector=True), ufl.SpatialCoordinate(domain)
    u, (w, v), measure = fem.Function(V, name="u"), arguments(V), dx(domain, degree=3)
    E, force = 210e9 * lognormal(domain, 0.3, modes, 0.1), 1 + 0.1 * sbsm.RandomVariable(domain)
    stiffness = inner(hooke(ufl.sym(grad(w)), E), grad(v)) * measure
    geometric = inner(grad(w) * hooke(ufl.sym(grad(u)), E), grad(v)) * measure
    static = stiffness == -4e7 * force * ufl.conditional(x[0] > 1 - 1e-9, v[0], 0) * ufl.ds
    a, m = (stiffness, -geometric) if buckling else (stiffness + geometric, 7850 * dot(w, v) * dx)
    bcs, forms = [held(V, 0, 0.0)], [fem.form(a), fem.form(m)]
    preload, matrices = Linear(static, u, bcs), list(map(petsc.create_matrix, forms))
    eps = SLEPc.EPS().create(domain.comm)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setDimensions(2)
    eps.setTolerances(1e-10)
    eps.getST().getKSP().getPC().setType("cholesky")
    eps.getST().getKSP().getPC().setFactorSolverType("mumps")

    def loop() -> Iterator[list[float]]:
        preload.assemble().solve()
        for matrix, form, diagonal in zip(matrices, forms, (1.0, 0.0), strict=True):
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, bcs=bcs, diag=diagonal)
            matrix.assemble()
        eps.setOperators(*matrices[::-1])
        eps.solve()
        yield [1 / eps.getEigenvalue(k).real for k in range(2)]

    problem = sbsm.StochasticEigenproblem(a, m, bcs, 2, after=[sbsm.Stage(static, u, bcs)])
    return Script(problem, [], [sbsm.Eigenvalue(0), sbsm.Eigenvalue(1)], loop)


def flow_then_transport(cells: int = 24, modes: int = 10, steps: int = 50) -> Script:
    """A solute enters an aquifer, whose steady head is solved first."""
    domain = rectangle(100.0, 50.0, 2 * cells, cells)
    Q, step = space(domain), 2e7 / steps
    p, c, last, (s, q) = *(fem.Function(Q, name=n) for n in ("p", "c", "last")), arguments(Q)
    K, measure = 1e-4 * lognormal(domain, 40.0, modes, 0.3), dx(domain, degree=2)
    flow = K * dot(grad(s), grad(q)) * measure == fem.Constant(domain, 0.0) * q * measure
    carried = (-dot(K * grad(p), grad(s)) * q + 5e-6 * dot(grad(s), grad(q))) * measure
    transport = 0.3 * s * q / step * measure + carried == 0.3 * last * q / step * measure
    heads, inlet = [held(Q, 0, 0.0, at=1.0), held(Q, 0, 100.0)], [held(Q, 0, 0.0, at=1.0)]
    first, second = Linear(flow, p, heads), Linear(transport, c, inlet)

    def loop() -> Iterator[None]:
        last.x.array[:] = 0
        first.assemble().solve()
        second.assemble()
        for _ in range(steps):
            second.solve()
            last.x.array[:] = c.x.array
            yield
        last.x.array[:] = 0

    stages = [sbsm.Stage(flow, p, heads, once=True), sbsm.Stage(transport, c, inlet)]
    times = step * np.arange(1, steps + 1)
    problem = sbsm.StochasticProblem(stages, times=times, history={last: c})
    return Script(problem, [p, c], [c / 5000 * dx], loop)


def pressure_correction(cells: int = 8, steps: int = 40) -> Script:
    """Oil starts to flow in a channel. The first and the third solve share their Function."""
    domain, step = rectangle(0.04, 0.01, 3 * cells, cells), 0.1 / steps
    V, Q = space(domain, 2, vector=True), space(domain)
    u, u_n, p, p_n = (fem.Function(W, name=n) for W, n in zip((V, V, Q, Q), "uvpq", strict=True))
    (w, v), (s, q) = arguments(V), arguments(Q)
    mu, speed, skew = (sbsm.RandomVariable(domain) for _ in range(3))
    y, mu, rho = ufl.SpatialCoordinate(domain)[1] / 0.01, 0.01 * ufl.exp(0.2 * mu), 900.0
    profile = 0.2 * (1 + 0.1 * speed) * y * (1 - y) * (1 + 0.2 * skew * (2 * y - 1))
    inflow, entering = ufl.as_vector([profile, 0]), fem.Function(V)
    inertia = rho * ((w - u_n) / step + grad(u_n) * u_n) + grad(p_n)
    F = (dot(inertia, v) + mu * inner(grad(w + u_n) / 2, grad(v))) * dx
    equations = [
        ufl.lhs(F) == ufl.rhs(F),
        dot(grad(s), grad(q)) * dx == (dot(grad(p_n), grad(q)) - rho / step * div(u) * q) * dx,
        dot(w, v) * dx == dot(u - step / rho * grad(p - p_n), v) * dx,
    ]
    walls, outlet, inlet = held(V, 1, 0.0, 0.01), held(Q, 0, 0.04), dofs(V, 0, 0.0)
    plain = [[fem.dirichletbc(entering, inlet), walls], [outlet], []]
    solves = list(map(Linear, equations, (u, p, u), plain))
    expression = fem.Expression(inflow, V.element.interpolation_points)
    for one in solves[1:]:
        one.assemble()

    def loop() -> Iterator[None]:
        entering.interpolate(expression)
        solves[0].assemble()
        u_n.x.array[:] = p_n.x.array[:] = 0
        for _ in range(steps):
            for one in solves:
                one.solve()
            u_n.x.array[:], p_n.x.array[:] = u.x.array, p.x.array
            yield
        u_n.x.array[:] = p_n.x.array[:] = 0

    bcs = [[sbsm.dirichletbc(inflow, inlet, V), walls], [outlet], []]
    stages, times = list(map(sbsm.Stage, equations, (u, p, u), bcs)), step * np.arange(1, steps + 1)
    problem = sbsm.StochasticProblem(stages, times=times, history={u_n: u, p_n: p})
    return Script(problem, [u, p], [p / 4e-4 * dx, dot(u, u) / 4e-4 * dx], loop)


def crack(cells: int = 10, steps: int = 10) -> Script:
    """A notched plate is pulled apart. Displacement and damage are solved in turn in each step."""
    domain, width, rtol = rectangle(0.1, 0.05, 2 * cells, cells), 0.1 / cells, 1e-5
    V, D, cell = space(domain, vector=True), space(domain), fem.functionspace(domain, ("DG", 0))
    u, d, peak = fem.Function(V, name="u"), fem.Function(D, name="d"), fem.Function(cell)
    (w, v), (s, q), t = arguments(V), arguments(D), fem.Constant(domain, 0.0)
    toughness, measure = 100 * lognormal(domain, 0.03, 6, 0.15), dx(domain, degree=2)
    strain, intact = ufl.sym(grad(u)), (1 - d) ** 2 + 1e-6
    drive = ufl.max_value(peak, inner(hooke(strain, 30e9), strain) / 2)
    surface = toughness * (s * q / width + width * dot(grad(s), grad(q)))
    nothing = dot(fem.Constant(domain, (0.0, 0.0)), v) * measure
    equations = [
        intact * inner(hooke(ufl.sym(grad(w)), 30e9), grad(v)) * measure == nothing,
        (surface + 2 * drive * s * q) * measure == 2 * drive * q * measure,
    ]
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: (x[1] < 1e-9) & (x[0] > 0.0299))
    ligament = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, facets), V.sub(1))
    supports, top = [ligament, held(V.sub(0), 0, 0.1)], dofs(V.sub(1), 1, 0.05)
    plain = [[fem.dirichletbc(t, top, V.sub(1)), *supports], []]
    solves, times = (
        list(map(Linear, equations, (u, d), plain)),
        np.arange(1, steps + 1) * 2e-5 / steps,
    )
    update = fem.Expression(drive, cell.element.interpolation_points)

    def loop() -> Iterator[None]:
        u.x.array[:] = d.x.array[:] = peak.x.array[:] = 0
        for t.value in times:
            settled = False
            while not settled:
                before = [f.x.array.copy() for f in (u, d)]
                for one in solves:
                    one.assemble().solve()
                sizes = [
                    np.abs([f.x.array - x, f.x.array]).max(axis=1)
                    for f, x in zip((u, d), before, strict=True)
                ]
                change, size = np.max(domain.comm.allgather(sizes), axis=0).T
                settled = np.all(change <= rtol * size)
            peak.interpolate(update)
            yield
        u.x.array[:] = d.x.array[:] = peak.x.array[:] = 0

    bcs = [[sbsm.dirichletbc(t, top, V.sub(1)), *supports], []]
    both = sbsm.Repeat(list(map(sbsm.Stage, equations, (u, d), bcs)), rtol, 2000)
    problem = sbsm.StochasticProblem([both], times=times, t=t, history={peak: drive})
    return Script(problem, [u, d], [intact * hooke(strain, 30e9)[1, 1] / 0.05 * measure], loop)
