"""Solve numbered problems of `grammar` with the package, and judge them by plain DOLFINx.

`python tests/helpers/generated.py 137` prints what problem 137 is made of, and its outcome as JSON.
"""

import json
import sys
import time
import traceback
import warnings
from functools import cache
from unittest.mock import patch

import grammar
from reference import Reference

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._driver import budget


def pose(p):
    """The problem as a user would state it, its inputs by name, and its fields."""
    inputs = {name: sbsm.RandomVariable(p.mesh, law, name=name) for name, law in p.laws.items()}
    inputs["g"] = sbsm.RandomField(p.Q, p.modes, p.laws["g"], name="g")
    blocks, mixed = "blocks" in p.variant, len(p.blocks) > 1
    if blocks:
        u = fields = [fem.Function(V) for V in p.blocks]
        tests = [ufl.TestFunction(V) for V in p.blocks]
    else:
        u, test = fem.Function(p.W), ufl.TestFunction(p.W)
        fields, tests = (ufl.split(f) if mixed else [f] for f in (u, test))
    t, memory = fem.Constant(p.mesh, 1.0), fem.Function(fem.functionspace(p.mesh, ("DG", 0)))
    evolving, rate, history = fields[p.evolving], 0, {}
    if p.by_hand:
        whole = evolving if blocks else u
        last = whole.copy()
        history[last] = whole
        rate = (
            (evolving - (ufl.split(last)[p.evolving] if mixed and not blocks else last)) * 8 / p.T
        )
    elif p.scheme:
        rate = p.T * sbsm.Dt(evolving, 2) if p.scheme == "newmark" else sbsm.Dt(evolving)
    forms = p.forms(fields, rate, tests, t, memory, **inputs)

    bcs = []
    for i, dofs, value in p.walls:
        V = p.blocks[i] if blocks or not mixed else p.W.sub(i)
        dofs = np.flatnonzero(np.isin(p.dofs[i], dofs)).astype(np.int32) if blocks else dofs
        fixed = isinstance(value := value(t, **inputs), float)
        bcs.append((fem.dirichletbc if fixed else sbsm.dirichletbc)(value, dofs, V))
    options = {} if p.times is None else {"times": p.times, "t": t, "scheme": p.scheme}
    if p.remember:
        history[memory] = p.remember(fields, memory, **inputs)
    if history:
        options["history"] = history
    if p.initial:
        first = p.initial(**inputs)
        options["initial"] = ufl.as_vector([first, 0]) if mixed else first
    if p.floating:
        options["nullspace"] = [fem.Function(p.W)]
        options["nullspace"][0].x.array[:] = 1
    if p.number % 7 == 6:
        options["correlation"] = {(inputs["z"], inputs["w"]): p.pick([-0.5, 0.8])}
    return (
        sbsm.StochasticProblem(forms if blocks else sum(forms), u, bcs, **options),
        inputs,
        fields,
    )


class Trial:
    """Problem k with its tolerance, samples and declared outputs."""

    def __init__(self, k):
        self.p = p = grammar.Problem(k)
        self.rtol = p.pick([0.1, 0.03, 0.01, 0.003])
        self.sampler = p.pick(["random", "random", "sobol", "lhs"])
        rare, frequent = p.drawn["rare by r"] or p.drawn["rare by w"], round(4 / p.chance)
        self.count = max(300, frequent) if rare else p.pick([150, 2000])
        self.problem, self.inputs, self.fields = pose(p)
        self.names = p.pick(grammar.OUTPUTS[k % 4])
        self.excess = next((name for name in self.names if name.startswith("excess")), None)
        self.count = max(
            self.count, 2000 * bool(self.excess), frequent * ("rare damage" in self.names)
        )
        self.time = None if p.times is None else "all"
        self.reference, self.near_limit = Reference(p), np.empty(0, int)
        self.exact = cache(lambda n: self.reference.solve(self.sample(n)))
        outputs = p.outputs(self.fields, **self.inputs)
        self.outputs = {name: self.as_output(outputs[name], name) for name in self.names}

    def __str__(self):
        settings = f"rtol={self.rtol}, {self.count} {self.sampler} samples, outputs {self.names}"
        return f"{self.p.number}: {self.p}; {settings}"

    def as_output(self, what, name=None):
        is_form = isinstance(what, ufl.Form)
        return what if is_form else sbsm.Point(what, self.reference.point, name=name)

    def solve(self, rtol, outputs=()):
        """The solution, and the accuracy warnings that came with it."""
        short = 0 if self.p.marched else budget._SHORT_ROWS
        with (
            warnings.catch_warnings(record=True) as caught,
            patch.object(budget, "_SHORT_ROWS", short),
        ):
            warnings.simplefilter("always", sbsm.AccuracyWarning)
            method = "subspace" if self.p.marched else None
            solver = sbsm.Solver(self.problem, rtol, method, progress=False, outputs=outputs)
            solution = solver.solve(self.count, seed=self.p.number, sampler=self.sampler)
        drawn = solution.samples()
        self.samples = {name: drawn[one] for name, one in self.inputs.items()}
        return solution, [str(w.message) for w in caught if w.category is sbsm.AccuracyWarning]

    def sample(self, n):
        return {name: xi[n] for name, xi in self.samples.items()}

    def evaluate(self, solution, output):
        return solution.evaluate(output, self.time).reshape(self.count, -1)

    def read(self, reader, chosen):
        """(n, time points), by plain solves."""
        return np.array(
            [self.reference.read(reader, self.sample(n), self.exact(n)) for n in chosen]
        )

    def highest(self, solution):
        """The 60 samples in which a solution puts the level of the excess highest."""
        level = self.p.level(self.fields)
        output = self.as_output(level) if self.excess == "excess" else sbsm.Maximum(level)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sbsm.AccuracyWarning)
            return np.argsort(-self.evaluate(solution, output).max(axis=1))[:60]

    def set_limit(self):
        """Put it where 3 to 15 samples pass it. A rough solve only says which to solve plainly.

        Rounding would decide a tie with the limit, so it lies in a gap, or else above all values.
        """
        reference, passing = self.reference, self.p.generator.integers(3, 16)
        self.near_limit = self.highest(self.solve(0.1)[0])
        make = reference.reader if self.excess == "excess" else reference.peak_reader
        peaks = self.read(make(self.p.level(reference.fields)), self.near_limit).max(axis=1)
        peaks = np.sort(np.append(peaks, peaks.max() + 0.01))[::-1][: passing + 2]
        last = np.flatnonzero(-np.diff(peaks) > 1e-9 * np.abs(peaks).max())[-1]
        self.p.limit.value = peaks[last : last + 2].mean()

    def strata(self, count, certain):
        """Some samples and how many each stands for. The rare and extreme have their own share."""
        p, samples = self.p, self.samples
        free = ~np.isin(np.arange(self.count), certain)
        rare = (samples["r"][:, 0] > 0) | (samples["w"][:, 0] > p.far)
        xi = np.hstack([samples[name] for name in "gzwb"])
        reach = np.abs((xi - xi.mean(axis=0)) / xi.std(axis=0)).max(axis=1)
        extreme = ~rare & (reach >= np.quantile(reach, 0.99))
        chosen, weights = [], []
        for members, most in [
            (~free, self.count),
            (free & rare, count // 3),
            (free & extreme, count // 6),
            (free & ~rare & ~extreme, count // 2),
        ]:
            some = p.generator.permutation(np.flatnonzero(members))[:most]
            chosen += some.tolist()
            weights += [members.sum() / max(1, len(some))] * len(some)
        return np.array(chosen), np.array(weights)

    def states(self, solution, chosen):
        p = self.p
        times = [None] if p.times is None else p.times
        modes = np.empty((solution.rank, len(times), sum(map(len, p.dofs))))
        for k, j in np.ndindex(modes.shape[:2]):
            mode = solution.mode(k, times[j])
            if "blocks" in p.variant:
                modes[k, j, np.concatenate(p.dofs)] = np.concatenate([f.x.array for f in mode])
            else:
                modes[k, j] = mode.x.array
        return np.tensordot(solution.coefficients[chosen], modes, 1)

    def errors(self, solution, count):
        """The true error over rtol, of u and of each declared output, from about `count` solves."""
        ours = {name: self.evaluate(solution, output) for name, output in self.outputs.items()}
        certain = [self.near_limit]
        if self.excess:  # every sample in which either side may find an excess
            certain += [self.highest(solution), np.flatnonzero(ours[self.excess].any(axis=1))[:200]]
        chosen, weights = self.strata(count, np.concatenate(certain))
        reference, exact = self.reference, np.array([self.exact(n) for n in chosen])
        errors = {"u": reference.error(self.states(solution, chosen), exact, weights)}
        plain = self.p.outputs(reference.fields, **reference.inputs)
        for name, values in ours.items():
            truth = self.read(reference.reader(plain[name]), chosen)
            errors[name] = output_error(values[chosen], truth, weights)
        return {name: float(error / self.rtol) for name, error in errors.items()}


def output_error(ours, truth, weights):
    """At the worst time point, over the larger of the std there and a tenth of the largest std."""

    def size(x):
        return np.sqrt(np.average(x**2, 0, weights))

    std = size(truth - np.average(truth, 0, weights))
    # An output that does not vary is held to its own size, at the accuracy of the solves.
    least = max(0.1 * std.max(), 1e-6 * size(truth).max(), 1e-300)
    return (size(ours - truth) / np.maximum(std, least)).max()


def outcome(k):
    """What problem k claims, and if it claims to have converged, its true errors over rtol."""
    trial = Trial(k)
    print(trial, flush=True)
    if trial.excess:
        trial.set_limit()
    solution, told = trial.solve(trial.rtol, list(trial.outputs.values()))
    errors = trial.errors(solution, 150) if solution.converged else {}
    if max(errors.values(), default=0) > 1.2:  # the verdict must not hang on a few samples
        errors = trial.errors(solution, 6000)
    facts = {"converged": solution.converged, "method": solution.method, "rank": solution.rank}
    facts["marched"] = "marched" in repr(solution)
    return {"k": k, "name": trial.p.name, **facts, "warnings": told, "errors": errors}


if __name__ == "__main__":
    for number in map(int, sys.argv[1:]):
        start = time.process_time()
        try:
            result = outcome(number)
        except Exception:  # the other numbers must still run
            traceback.print_exc()
            result = {"k": number, "exception": traceback.format_exc()}
        print(json.dumps(result | {"seconds": round(time.process_time() - start, 1)}), flush=True)
