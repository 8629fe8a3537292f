"""Newton's method on a tiny problem, with DOLFINx's assembly and NumPy. It imports no more."""

import curved

import basix
import numpy as np
import ufl
from dolfinx import fem


class Reference:
    """Solves a `grammar.Problem` for one sample at a time, with its own Constants and Functions."""

    def __init__(self, problem):
        self.problem, W, domain = problem, problem.W, problem.W.mesh
        self.inputs = {name: fem.Constant(domain, 0.0) for name in problem.laws}
        self.inputs["g"], self.modes = fem.Function(problem.Q), []
        for mode in problem.modes:
            self.inputs["g"].interpolate(mode)
            self.modes.append(self.inputs["g"].x.array.copy())
        self.new, self.old = fem.Function(W), fem.Function(W)
        self.t, self.theta, self.pace = (fem.Constant(domain, 1.0) for _ in range(3))
        self.memory = fem.Function(fem.functionspace(domain, ("DG", 0)))

        def parts(f):
            return ufl.split(f) if W.ufl_element().is_mixed else [f]

        pairs = list(zip(parts(self.new), parts(self.old), strict=True))
        stage = [self.theta * new + (1 - self.theta) * old for new, old in pairs]
        rate = self.pace * (pairs[problem.evolving][0] - pairs[problem.evolving][1])
        tests = parts(ufl.TestFunction(W))
        F = sum(problem.forms(stage, rate, tests, self.t, self.memory, **self.inputs))
        self.residual, self.jacobian = fem.form(F), fem.form(ufl.derivative(F, self.new))
        self.matrix = fem.create_matrix(self.jacobian)
        self.update = problem.remember and fem.Expression(
            problem.remember(parts(self.new), self.memory, **self.inputs),
            self.memory.function_space.element.interpolation_points,
        )
        mass = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
        self.mass = fem.assemble_matrix(fem.form(mass)).to_dense()
        self.units = np.empty(len(self.mass))
        for dofs, unit in zip(problem.dofs, problem.units, strict=True):
            self.units[dofs] = unit
        self.held = np.concatenate([np.empty(0, int), *(dofs for _, dofs, _ in problem.walls)])

        self.fields = parts(self.new)
        self.cells = np.arange(len(self.memory.x.array), dtype=np.int32)
        inside = fem.Expression(ufl.SpatialCoordinate(domain), curved.inside(domain))
        points = inside.eval(domain, self.cells).reshape(len(self.cells), -1)
        chosen = np.argsort(points[:, 0], kind="stable")[2 * len(points) // 3]
        self.cell, self.point = self.cells[[chosen]], points[chosen]

    def reader(self, output):
        """Gives a 0-form's value, or an expression's at `point`."""
        domain = self.problem.mesh
        if isinstance(output, ufl.Form):
            form = fem.form(output)
            return lambda: fem.assemble_scalar(form)
        compiled = fem.Expression(output, curved.inside(domain))
        return lambda: compiled.eval(domain, self.cell).item()

    def peak_reader(self, expression):
        """Gives the largest value at the points of the rule of degree 2."""
        domain = self.problem.mesh
        compiled = fem.Expression(expression, basix.make_quadrature(domain.basix_cell(), 2)[0])
        return lambda: compiled.eval(domain, self.cells).max()

    def read(self, reader, sample, states):
        """A reader's values (time points,) at one sample and its solution."""
        self._assign(sample)
        return np.array([reader() for self.new.x.array[:] in states])

    def _assign(self, sample):
        numbers = {name: xi[0] for name, xi in sample.items() if name != "g"}
        for name, value in numbers.items():
            self.inputs[name].value = value
        self.inputs["g"].x.array[:] = sample["g"] @ self.modes
        return numbers

    def solve(self, sample):
        """The solution (time points, dofs) at {name: ξ}."""
        problem, x, numbers = self.problem, self.new.x.array, self._assign(sample)
        x[:] = self.memory.x.array[:] = self.pace.value = 0
        times, states = [1.0] if problem.times is None else problem.times, []
        x[problem.dofs[0]] = float(problem.initial(**numbers)) if problem.initial else 0
        speed, duration, newmark = np.zeros_like(x), float(problem.T), problem.scheme == "newmark"
        for n, time in enumerate(times):
            self.t.value, self.old.x.array[:] = time, x
            if problem.scheme and n == 0:
                states.append(x.copy())
                if newmark:  # F at the old u gives the first acceleration
                    self.theta.value, self.pace.value = 0, 1 / duration
                    self._newton(x)
                    acceleration, x[:] = (x - states[0]) / duration**2, states[0]
                continue
            if problem.scheme or problem.by_hand:
                step = time - (times[n - 1] if n else 0)
                self.theta.value = theta = 0.5 if problem.scheme == "midpoint" else 1.0
                self.t.value, self.pace.value = time - (1 - theta) * step, 1 / step
            if newmark:
                self.old.x.array[:] += step * speed + step**2 / 4 * acceleration
                self.pace.value = 4 * duration / step**2
            for _, dofs, value in problem.walls:
                x[dofs] = float(value(float(time), **numbers))
            self._newton(x)
            if newmark:
                before, acceleration = acceleration, 4 * (x - self.old.x.array) / step**2
                speed += step / 2 * (before + acceleration)
            if self.update:
                self.memory.x.array[:] = self.update.eval(problem.mesh, self.cells).ravel()
            states.append(x.copy())
        return np.array(states)

    def _defect(self):
        defect = fem.assemble_vector(self.residual).array
        defect[self.held] = 0
        return defect

    def _newton(self, x):
        defect = self._defect()
        for _ in range(200):
            self.matrix.data[:] = 0
            A = fem.assemble_matrix(self.matrix, self.jacobian).to_dense() * self.units
            A[self.held] = np.eye(len(A))[self.held]
            rows = 1 / np.abs(A).max(axis=1)
            A *= rows[:, None]
            if self.problem.floating:  # of all the steps, the one that keeps the mean at zero
                A += self.mass.sum(axis=0) / self.mass.sum()
            step, start = np.linalg.solve(A, rows * defect), x.copy()
            before = np.linalg.norm(rows * defect)
            for length in 0.5 ** np.arange(8):
                x[:] = start - length * self.units * step
                defect = self._defect()
                if np.abs(step).max() < 1e-8 or np.linalg.norm(rows * defect) < before:
                    break
            if np.linalg.norm(rows * defect) <= 1e-12 * np.linalg.norm(x / self.units):
                return
        raise AssertionError("the reference's Newton method did not converge")

    def error(self, states, exact, weights):
        """The worst field's RMS L2 error over space and time, relative to its fluctuation.

        Both are (n, time points, dofs), and sample n stands for `weights[n]` samples.
        """
        times = self.problem.times
        widths = [1.0] if times is None else np.convolve(np.diff(times), [0.5, 0.5])

        def size(x, dofs):
            x = x[:, :, dofs]
            return np.sqrt(weights @ np.sum(x @ self.mass[np.ix_(dofs, dofs)] * x, axis=2) @ widths)

        spread = exact - np.average(exact, 0, weights)
        # A field that does not vary is held to its own size, at the accuracy of the solves.
        return max(
            size(states - exact, dofs) / max(size(spread, dofs), 1e-6 * size(exact, dofs))
            for dofs in self.problem.dofs
        )
