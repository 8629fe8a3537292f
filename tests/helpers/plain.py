"""Plain DOLFINx solves, which share no code with the package but `input.assign`."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_sbsm as sbsm

COMM = MPI.COMM_WORLD
NEWTON = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "snes_rtol": 1e-11,
    "snes_stol": 1e-11,
    "snes_linesearch_type": "none",
    "snes_error_if_not_converged": True,
}


def square(n=12, degree=1, **kwargs):
    domain = mesh.create_unit_square(COMM, n, n, **kwargs)
    return domain, fem.functionspace(domain, ("Lagrange", degree))


def facets(domain, where=None):
    where = where or (lambda x: np.ones(x.shape[1], dtype=bool))
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def boundary_dofs(V, where=None):
    domain = (V[0] if isinstance(V, tuple) else V).mesh
    return fem.locate_dofs_topological(V, domain.topology.dim - 1, facets(domain, where))


def clamped(V, where=None):
    return fem.dirichletbc(np.zeros(V.value_shape), boundary_dofs(V, where), V)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def laplace(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def interpolator(target, expression):
    if target.function_space.ufl_element().is_mixed:  # which only a Function of its own can fill
        return lambda: np.copyto(target.x.array, expression.x.array)
    points = target.function_space.element.interpolation_points
    compiled = fem.Expression(expression, points, COMM)

    def update():
        target.interpolate(compiled)
        target.x.scatter_forward()

    return update


@dataclass
class Case:
    """A problem that can be handed to the package, or solved plainly.

    `form(u, rate, acceleration)` gives the residual. `moving` holds the (value, dofs, space) of
    Dirichlet values that are random or vary in time.
    """

    u: fem.Function
    form: object
    bcs: list = field(default_factory=list)
    moving: list = field(default_factory=list)
    timing: dict = field(default_factory=dict)

    def __post_init__(self):
        F = self.form(self.u, sbsm.Dt(self.u), sbsm.Dt(self.u, 2))
        bcs = self.bcs + [sbsm.dirichletbc(*condition) for condition in self.moving]
        self.problem = sbsm.StochasticProblem(F, self.u, bcs, **self.timing)
        self.V = self.u.function_space

    def solve(self, samples):
        """The solutions (N, time points, dofs) at {input: array}."""
        V, times = self.V, self.timing.get("times")
        bcs, updates = list(self.bcs), []
        for value, dofs, space in self.moving:
            g = fem.Function(space.collapse()[0] if len(space.component()) else space)
            updates.append(interpolator(g, value))
            bcs.append(fem.dirichletbc(g, dofs, space if len(space.component()) else None))

        def load(n, time, boundary_time):
            for moment in (boundary_time, time):
                if "t" in self.timing:
                    self.timing["t"].value = moment
                for one, xi in samples.items():
                    one.assign(xi[n], *[moment] * isinstance(one, sbsm.RandomProcess))
                if moment is boundary_time:
                    for update in updates:
                        update()

        history = self.timing.get("history", {})
        first_values, nexts = [f.x.array.copy() for f in history], [f.copy() for f in history]
        interpolators = list(map(interpolator, nexts, history.values()))

        def remember(values):
            for f, x in zip(history, values, strict=True):
                f.x.array[:] = x

        def advance():
            for update in interpolators:
                update()
            remember([f.x.array for f in nexts])

        count, guess = len(next(iter(samples.values()))), self.u.x.array.copy()
        if self.problem.scheme is None:
            solver = newton(self.form(self.u, None, None), self.u, bcs)
            moments = [0.0] if times is None else times
            solutions = np.empty((count, len(moments), len(guess)))
            for n in range(count):
                for k, time in enumerate(moments):
                    load(n, time, time)
                    solver.solve()
                    solutions[n, k] = self.u.x.array
                    advance()
                self.u.x.array[:] = guess
                remember(first_values)
            return solutions

        new, old, rate, acceleration = (fem.Function(V) for _ in range(4))
        starts = [(old, "initial"), (rate, "initial_rate")]
        starts = [interpolator(f, self.timing[name]) for f, name in starts if name in self.timing]
        dt, before = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0)
        scheme = self.problem.scheme
        if scheme == "backward-euler":
            stage = (new, (new - old) / dt, None)
        elif scheme == "midpoint":
            stage = ((new + old) / 2, (new - old) / dt, None)
        elif scheme == "newmark":
            a = (new - old - dt * rate) / (dt**2 / 4) - acceleration
            stage = (new, rate + dt / 2 * (acceleration + a), a)
            still = [
                fem.dirichletbc(fem.Function(V), [bc.dof_indices()[0].copy()] * 2, V) for bc in bcs
            ]
            first = newton(self.form(old, rate, acceleration), acceleration, still)
        else:
            a = ((new - old) / dt - rate) / ((dt + before) / 2)
            stage = (old, rate + before / 2 * a, a)
        solver = newton(self.form(*stage), new, bcs)
        offset = {"midpoint": 0.5, "central": 0.0}.get(scheme, 1.0)
        solutions = np.empty((count, len(times), len(new.x.array)))
        for n in range(count):
            load(n, times[0], times[0])
            old.x.array[:] = rate.x.array[:] = acceleration.x.array[:] = before.value = 0
            for start in starts:
                start()
            if scheme == "newmark":
                first.solve()
            solutions[n, 0] = new.x.array[:] = old.x.array
            for k, step in enumerate(np.diff(times)):
                dt.value = step
                load(n, times[k] + offset * step, times[k + 1])
                solver.solve()
                slope = (new.x.array - old.x.array) / step
                if scheme == "newmark":
                    acceleration.x.array[:] = (
                        4 * (slope - rate.x.array) / step - acceleration.x.array
                    )
                    slope = 2 * slope - rate.x.array
                rate.x.array[:], before.value = slope, step
                solutions[n, k + 1] = old.x.array[:] = self.u.x.array[:] = new.x.array
                if history:
                    load(n, times[k + 1], times[k + 1])
                    advance()
            remember(first_values)
        self.u.x.array[:] = guess
        return solutions

    def true_error(self, solution, count=100, truth=None):
        """The RMS L2 error over space and time, relative to the fluctuation, in the worst field."""
        count = min(count, solution.num_samples)
        truth = self.solve(solution.samples(np.arange(count))) if truth is None else truth
        times = self.timing.get("times")
        weights = [1.0] if times is None else np.convolve(np.diff(times), [0.5, 0.5])
        work = fem.Function(self.V)
        parts = ufl.split(work) if self.V.ufl_element().is_mixed else [work]
        forms = [fem.form(ufl.inner(part, part) * ufl.dx) for part in parts]

        def squares(values):
            work.x.array[:] = values
            return np.array([fem.assemble_scalar(form) for form in forms])

        error = spread = 0
        for k, (time, weight) in enumerate(
            zip([None] if times is None else times, weights, strict=True)
        ):
            mean = truth[:, k].mean(axis=0)
            for n, exact in enumerate(truth[:, k]):
                error += weight * squares(exact - solution.realization(n, time).x.array)
                spread += weight * squares(exact - mean)
        return float(np.sqrt(COMM.allreduce(error) / COMM.allreduce(spread)).max())


def newton(F, u, bcs):
    return NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="plain_", petsc_options=NEWTON)
