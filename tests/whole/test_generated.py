"""Problems from a grammar: the result meets rtol, or says that it does not.

SBSM_EXAMPLES sets how many run. One of them alone, with what it is made of:
SBSM_EXAMPLES=200 pytest -s "tests/whole/test_generated.py::test_converged_means_accurate[137]"
"""

import os
import warnings

import grammar
import numpy as np
import pytest
import ufl
from dolfinx import fem
from reference import Reference

import dolfinx_sbsm as sbsm

EXAMPLES = int(os.environ.get("SBSM_EXAMPLES", 8))
ON_AN_EDGE = 25
"""Its form jumps with u, and one sample in a hundred lies within rtol of the jump."""


def pose(p):
    """The problem as a user would state it, and its inputs by name."""
    inputs = {name: sbsm.RandomVariable(p.mesh, law, name=name) for name, law in p.laws.items()}
    inputs["g"] = sbsm.RandomField(p.Q, p.modes, p.laws["g"], name="g")
    blocks, mixed = p.variant == "blocks", len(p.blocks) > 1
    if blocks:
        u = fields = [fem.Function(V) for V in p.blocks]
        tests = [ufl.TestFunction(V) for V in p.blocks]
    else:
        u, test = fem.Function(p.W), ufl.TestFunction(p.W)
        fields, tests = (ufl.split(f) if mixed else [f] for f in (u, test))
    t, memory = fem.Constant(p.mesh, 1.0), fem.Function(fem.functionspace(p.mesh, ("DG", 0)))
    forms = p.forms(fields, sbsm.Dt(u) if p.scheme else 0, tests, t, memory, **inputs)

    bcs = []
    for i, dofs, value in p.walls:
        V = p.blocks[i] if blocks or not mixed else p.W.sub(i)
        dofs = np.flatnonzero(np.isin(p.dofs[i], dofs)).astype(np.int32) if blocks else dofs
        fixed = isinstance(value := value(t, **inputs), float)
        bcs.append((fem.dirichletbc if fixed else sbsm.dirichletbc)(value, dofs, V))
    options = {} if p.times is None else {"times": p.times, "t": t, "scheme": p.scheme}
    if p.remember:
        options["history"] = {memory: p.remember(fields, memory, **inputs)}
    if p.floating:
        options["nullspace"] = [fem.Function(p.W)]
        options["nullspace"][0].x.array[:] = 1
    if p.number % 7 == 6:
        options["correlation"] = {(inputs["z"], inputs["w"]): p.pick([-0.5, 0.8])}
    return sbsm.StochasticProblem(forms if blocks else sum(forms), u, bcs, **options), inputs


def strata(p, samples, count):
    """Some samples and how many each stands for. The rare and the extreme have their own share."""
    rare = (samples["r"][:, 0] > 0) | (samples["w"][:, 0] > p.far)
    xi = np.hstack([samples[name] for name in "gzwb"])
    reach = np.abs((xi - xi.mean(axis=0)) / xi.std(axis=0)).max(axis=1)
    extreme = ~rare & (reach >= np.quantile(reach, 0.99))
    chosen, weights = [], []
    for members, most in [
        (rare, count // 3),
        (extreme, count // 6),
        (~rare & ~extreme, count // 2),
    ]:
        some = p.generator.permutation(np.flatnonzero(members))[:most]
        chosen += some.tolist()
        weights += [members.sum() / max(1, len(some))] * len(some)
    return np.array(chosen), np.array(weights)


def true_error(p, solution, inputs, count):
    samples = solution.samples()
    samples = {name: samples[one] for name, one in inputs.items()}
    times = [None] if p.times is None else p.times
    modes = np.empty((solution.rank, len(times), sum(map(len, p.dofs))))
    for k, j in np.ndindex(modes.shape[:2]):
        mode = solution.mode(k, times[j])
        if p.variant == "blocks":
            modes[k, j, np.concatenate(p.dofs)] = np.concatenate([f.x.array for f in mode])
        else:
            modes[k, j] = mode.x.array
    chosen, weights = strata(p, samples, count)
    states = np.tensordot(solution.coefficients[chosen], modes, 1)
    return Reference(p).error({name: xi[chosen] for name, xi in samples.items()}, states, weights)


@pytest.fixture(scope="module")
def outcomes():
    """For each problem, its error over rtol, or why it did not converge. Printed at the end."""
    found = {}
    yield found
    reasons = {k: text for k, text in found.items() if isinstance(text, str)}
    ratios = [found[k] for k in found if k not in reasons]
    print(f"\n{len(ratios)} converged; the largest error is {max(ratios, default=0):.2f} × rtol")
    print(f"{len(reasons)} did not converge", *(f"{k}: {r}" for k, r in reasons.items()), sep="\n")


@pytest.mark.parametrize(
    "k",
    [
        *range(EXAMPLES),
        *[pytest.param(ON_AN_EDGE, marks=pytest.mark.long)] * (EXAMPLES <= ON_AN_EDGE),
    ],
)
def test_converged_means_accurate(k, outcomes):
    p = grammar.Problem(k)
    rtol, sampler = p.pick([0.1, 0.03, 0.01, 0.003]), p.pick(["random", "random", "sobol", "lhs"])
    rare = p.drawn["rare by r"] or p.drawn["rare by w"]
    count = max(300, round(4 / p.chance)) if rare else p.pick([150, 2000])
    print(f"\n{k}: {p}; rtol={rtol}, {count} {sampler} samples")
    problem, inputs = pose(p)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sbsm.AccuracyWarning)
        solution = sbsm.Solver(problem, rtol, progress=False).solve(count, seed=k, sampler=sampler)
    told = [str(w.message) for w in caught if w.category is sbsm.AccuracyWarning]
    assert solution.converged != bool(told)
    if not solution.converged:
        outcomes[k] = f"{p.name}: {' '.join(told)}"
        return
    ratio = true_error(p, solution, inputs, 150) / rtol
    if ratio > 1.2 and count > 75:  # near the limit, the verdict must not hang on a few samples
        ratio = true_error(p, solution, inputs, 6000) / rtol
    print(f"rank {solution.rank}, error {ratio:.2f} × rtol")
    outcomes[k] = ratio
    assert ratio <= 1.5
