"""Files and pickled surrogates of formats 4 and later.

`python tests/results/test_later_formats.py` writes those of the current format, with
`tests/helpers` on PYTHONPATH.
"""

import pickle
import pickletools

import cases
import released
from harmonic import COMPLEX
from plain import COMM, boundary_dofs, clamped, laplace, side, square

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
import dolfinx_sbsm_surrogate
from dolfinx_sbsm._format.codec import VERSION

FIXTURES = [(4, "declared"), *((5, name) for name in ("declared", "history", "eigen", "full"))]
FIXTURES += [(6, name) for name in ("history", "by_hand")]
FIXTURES += [(7, name) for name in ("chain", "fixed", "stepping", "after")]
FIXTURES += [(8, "swept"), *[(8, "damped")] * COMPLEX]
FIXTURES += [(9, "posterior")]
"""Those of format 8 were written on the complex build, and the others on the real one."""


def by_hand():
    """A linear loop with a process and a random Dirichlet value. A fixture depends on it."""
    domain, V = square(3)
    (u, v), last = cases.unknown(V), fem.Function(V)
    last.x.array[:] = 1
    g, W = sbsm.RandomField(V, released.MODES, cases.UNIFORM), sbsm.BrownianMotion(domain, 1.0, 3)
    F = ((4 * (u - last) - W) * v + (3 + g) * laplace(u, v)) * ufl.dx
    wall = sbsm.dirichletbc(g, boundary_dofs(V, side(0, 0)), V)
    problem = sbsm.StochasticProblem(F, u, [wall], [0.25, 0.5, 0.75, 1], history={last: u})
    return problem, [(0.3, 0.6), ufl.exp(u) * g * ufl.dx, sbsm.Maximum(u.dx(0), over_time=True)]


def preload():
    """The stage, its input and its unknown, of the three problems below."""
    domain, V = square(3)
    g, (T, v) = sbsm.RandomField(V, released.MODES, cases.UNIFORM), cases.unknown(V)
    F = ((3 + g) * laplace(T, v) - 5 * v) * ufl.dx
    return (F, T, [clamped(V, side(0, 0))]), g, domain


def chain():
    """Two stationary solves, with a derived output and an extra input. A fixture depends on it."""
    (F, T, wall), g, domain = preload()
    (u, v), strength = cases.unknown(T.function_space), sbsm.RandomVariable(domain, name="strength")
    second = sbsm.Stage(((1 + T) * laplace(u, v) - (3 + g) * v) * ufl.dx, u, wall)
    peak = sbsm.Maximum(u.dx(0), where=ufl.ds(domain))
    outputs = [peak, sbsm.Point(9 + strength, (0.5, 0.5)) - abs(peak)]
    return sbsm.StochasticProblem([sbsm.Stage(F, T, wall), second]), outputs


def stepping():
    """A steady start, then two solves of one Function under a record. A fixture depends on it."""
    (F, T, wall), g, domain = preload()
    (u, v), last = cases.unknown(T.function_space), fem.Function(T.function_space)
    record = sbsm.TimeSeries(domain, [0, 0.4, 1], [0, 3, -1])
    diffusion = ((4 * (u - last) - record) * v + (3 + g) * laplace(u, v)) * ufl.dx
    decay = (u - last + T * last**2) * v * ufl.dx
    stages = [sbsm.Stage(F, T, wall, once=True), sbsm.Stage(decay, u)]
    stages.append(sbsm.Stage(diffusion + 4 * T * last**2 * v * ufl.dx, u, wall))
    timing = {"times": [0.25, 0.5, 0.75, 1], "history": {last: u}, "initial": {last: T}}
    probe = sbsm.Point(u, (0.3, 0.6))
    return sbsm.StochasticProblem(stages, **timing), [probe, sbsm.TimeIntegral(probe * probe)]


def after():
    """An eigenproblem after a solve. A fixture depends on it."""
    (F, T, wall), _, _ = preload()
    w, v = ufl.TrialFunction(T.function_space), ufl.TestFunction(T.function_space)
    forms = (1 + T) * laplace(w, v) * ufl.dx, w * v * ufl.dx
    problem = sbsm.StochasticEigenproblem(*forms, wall, 2, after=[sbsm.Stage(F, T, wall)])
    return problem, [sbsm.Eigenvalue(0), sbsm.Eigenvalue(1)]


def swept():
    """A sweep whose values are out of order. A fixture depends on it."""
    (F, T, wall), _, domain = preload()
    k, probe = fem.Constant(domain, 0.0), sbsm.Point(T, (0.3, 0.6))
    F -= k * T * F.arguments()[0] * ufl.dx
    problem = sbsm.StochasticProblem(F, T, wall, sweep=(k, [1.0, 3.0, 2.0]))
    return problem, [probe, sbsm.Maximum(abs(probe), over_time=True)]


def damped():
    """A complex sweep. A fixture depends on it."""
    domain, V = square(3)
    g, (u, v) = sbsm.RandomField(V, released.MODES, cases.UNIFORM), cases.unknown(V)
    k, probe = fem.Constant(domain, 0j), sbsm.Point(u, (0.3, 0.6))
    F = ((3 + g) * laplace(u, v) - ufl.inner((1 + 0.2j) * k * u + 5, v)) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, [clamped(V, side(0, 0))], sweep=(k, [3.0, 6.0, 9.0]))
    return problem, [probe, probe * probe, sbsm.Maximum(abs(probe), over_time=True)]


MAKERS = released.FILES | {
    f.__name__: (f, "subspace") for f in (by_hand, chain, stepping, after, swept, damped)
}
MAKERS["fixed"] = MAKERS["posterior"] = MAKERS["declared"]


def path_of(version, name, suffix):
    return released.DATA / f"format_{version}_{name}{suffix}"


def scalars(outputs):
    return [output for output in outputs if not isinstance(output, sbsm.Field)]


@pytest.mark.parallel
@pytest.mark.parametrize(("version", "name"), FIXTURES)
def test_a_file_gives_what_it_gave(version, name):
    path, then = path_of(version, name, ".h5"), np.load(path_of(version, name, ".npz"))
    with h5py.File(path, locking=False) as file:
        assert file.attrs["version"] == version
    for key, values in released.without_problem(sbsm.load(path, COMM)).items():
        if key == "coefficients":  # a POD's signs depend on the LAPACK
            values = values * np.where(np.sum(values * then[key], axis=0) < 0, -1, 1)
        np.testing.assert_allclose(values, then[key], rtol=1e-8, atol=1e-12, err_msg=key)


@pytest.mark.long
@pytest.mark.parametrize(("version", "name"), FIXTURES)
def test_a_file_predicts_what_it_did(version, name):
    (make, method), then = MAKERS[name], np.load(path_of(version, name, ".npz"))
    problem, outputs = make()
    solution = sbsm.load(path_of(version, name, ".h5"), COMM, problem)
    np.testing.assert_allclose(released.values_of(solution, outputs), then["values"], rtol=1e-8)
    slack = (0.05 if method == "full" else 1e-3) * then["values"].std(axis=0) + 1e-12
    assert np.all(np.abs(released.predicted(solution, outputs) - then["predicted"]) < slack)


@pytest.mark.parametrize(
    ("version", "name"),
    [f for f in FIXTURES if f not in [(5, "history"), (5, "full")]],
)
def test_a_pickle_gives_the_values_of_its_solution(version, name):
    function = pickle.loads(path_of(version, name, ".pickle").read_bytes())
    then = np.load(path_of(version, name, ".npz"))
    assert np.all(abs(function(then["samples"]) - then["values"]) <= 5e-3 * then["values"].std(0))


def test_a_posterior_keeps_its_figures():
    solution = sbsm.load(path_of(9, "posterior", ".h5"), COMM)
    figures = solution.effective_samples, solution.log_evidence, solution.likelihood_error
    assert figures == pytest.approx((98.235294, 4.8648837, 0.0018866165))
    assert sbsm.load(path_of(8, "swept", ".h5"), COMM).log_evidence is None


@pytest.mark.skipif(COMPLEX, reason="needs the real build of DOLFINx")
def test_the_real_build_refuses_a_complex_file_and_runs_its_surrogate():
    with pytest.raises(ValueError, match="needs the complex build"):
        sbsm.load(path_of(8, "damped", ".h5"), COMM)
    test_a_pickle_gives_the_values_of_its_solution(8, "damped")


def test_a_new_pickle_names_no_private_module():
    function = pickle.loads((released.DATA / "surrogate_interpolated.pickle").read_bytes())
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(function))]
    assert [t for t in texts if isinstance(t, str) and "dolfinx" in t] == ["dolfinx_sbsm_surrogate"]


def test_a_pickle_of_a_later_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade dolfinx_sbsm"):
        dolfinx_sbsm_surrogate.rebuild(VERSION + 1, "null", [])


def write(version, name):
    make, method = MAKERS[name]
    problem, outputs = make()
    solution = sbsm.Solver(problem, method=method, outputs=outputs).solve(40)
    if name == "fixed":
        solution = solution.predict(40, fixed={problem.inputs[1]: 6.0})
    if name == "posterior":
        reading = np.median(solution.evaluate(outputs[0]), axis=0)
        solver = sbsm.Solver(problem, method=method, outputs=outputs)
        solution = solver.posterior(outputs[:1], reading, 0.1 * abs(reading).max(), num_samples=100)
    solution.save(path_of(version, name, ".h5"))
    answers = released.without_problem(solution) | released.with_problem(solution, outputs)
    predicted = released.predicted(solution, outputs)
    np.savez(path_of(version, name, ".npz"), predicted=predicted, **answers)
    if method == "subspace":
        function = solution.surrogate(scalars(outputs), None if solution.times is None else "all")
        path_of(version, name, ".pickle").write_bytes(pickle.dumps(function))


if __name__ == "__main__":
    for version, name in FIXTURES:
        if version == VERSION:
            write(version, name)
