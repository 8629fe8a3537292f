"""Blocks, null spaces and histories through `Solver`, with declared outputs, files and exports."""

import cases
from plain import COMM, Case, boundary_dofs, clamped, side

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from judge import at, error
from test_blocks import POINT, SCHUR, cavity, filled, neumann, one
from test_history import bar
from ufl import dx, grad, inner

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import StochasticProblem

ALLOWED = 0.0125
long, parallel = pytest.mark.long, pytest.mark.parallel


def descendants(solution, problem, folder):
    """The solution, and what a file and a prediction make of it."""
    solution.export(folder / "u.pvd", num_modes=1)
    solution.save(folder / "u.h5")
    loaded = sbsm.load(folder / "u.h5", COMM, problem)
    predictor = solution if solution.method == "full" else loaded
    return solution, loaded, predictor.predict(solution.num_samples, seed=0)


def mixed_cavity(s, samples):
    """The dofs (n, dofs) on a mixed element, with the pressure's mean taken out, and its space."""
    W = fem.functionspace(s.domain, basix.ufl.mixed_element([s.V.ufl_element(), s.Q.ufl_element()]))
    w, (V, Q) = fem.Function(W), [(W.sub(i), W.sub(i).collapse()[0]) for i in range(2)]
    corner = fem.locate_dofs_geometrical(Q, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    bcs = [
        fem.dirichletbc(fem.Function(V[1]), boundary_dofs(V), V[0]),
        fem.dirichletbc(fem.Function(Q[1]), corner, Q[0]),
    ]
    lid = (s.lid, boundary_dofs(V, side(1, 1)), V[0])
    case = Case(w, lambda w, *_: sum(s.forms(*ufl.split(w), *ufl.TestFunctions(W))), bcs, [lid])
    level, blocks = fem.form(w[2] * dx), [fem.Function(s.V), fem.Function(s.Q)]
    dofs = [], []
    for (w.x.array[:],) in case.solve(samples):
        for i, block in enumerate(blocks):
            block.interpolate(w.sub(i))
            dofs[i].append(block.x.array - i * COMM.allreduce(fem.assemble_scalar(level)))
    return list(map(np.array, dofs))


@pytest.mark.parametrize(
    ("inertia", "options", "method"),
    [
        (0.0, None, None),
        pytest.param(0.0, SCHUR, "full", marks=[long, parallel]),
        pytest.param(0.0, SCHUR, None, marks=long),
        pytest.param(2e8, None, None, marks=long),
        pytest.param(2e8, SCHUR, None, marks=long),
    ],
)
def test_each_block_of_an_enclosed_flow(inertia, options, method, folder):
    s = cavity(inertia)
    problem = StochasticProblem(s.F, [s.u, s.p], s.bcs, nullspace=s.null)
    outputs = [sbsm.Point(s.u, POINT), sbsm.Point(s.p, POINT)]
    solver = sbsm.Solver(problem, method=method, petsc_options=options, outputs=outputs)
    solution, count = solver.solve(60 if method else 500), 60
    assert solution.converged
    assert solution.method == (method or "subspace")
    truths = mixed_cavity(s, solution.samples(np.arange(count)))
    for found in descendants(solution, problem, folder):
        means = found.mean()
        for i, (space, truth) in enumerate(zip((s.V, s.Q), truths, strict=True)):
            ours = np.array([found.sub(i).realization(n).x.array for n in range(count)])
            squares = np.array([np.sum((x - truth) ** 2) for x in (ours, truth.mean(axis=0))])
            assert np.sqrt(np.divide(*COMM.allreduce(squares))) < 2 * ALLOWED  # by dofs, not in L2
            exact = at(space, truth, POINT).squeeze()
            assert error(found.evaluate(outputs[i]), exact) < ALLOWED
            assert means[i].function_space is space
            mean = at(space, means[i].x.array, POINT).squeeze()
            assert mean == pytest.approx(found.sub(i).at(POINT).mean(axis=0))
    alone = sbsm.load(folder / "u.h5", COMM)
    assert [f.ufl_shape for f in alone.std()] == [(2,), ()]
    assert alone.sub(1).at(POINT) == pytest.approx(solution.sub(1).at(POINT))
    assert solution.sub(0).sub(1).at(POINT) == pytest.approx(solution.at(POINT)[:, 1])
    solution.sub(1).export(folder / "p.xdmf")


@long
@pytest.mark.parametrize("method", [None, "full"])
def test_a_flux_in_a_pure_neumann_problem(method, folder):
    s = neumann()
    problem = StochasticProblem(s.F, s.u, nullspace=[filled(s.V, one)])
    outputs = [sbsm.Maximum(s.u), -s.k * s.u.dx(0) * dx]
    solution = sbsm.Solver(problem, method=method, outputs=outputs).solve(300)
    k, z = (xi[:, 0] for xi in solution.samples().values())
    assert solution.converged
    assert solution.method == (method or "subspace")
    for found in descendants(solution, problem, folder):
        assert error(found.evaluate(outputs[0]), abs(z) / (k * np.pi**2)) < ALLOWED
        assert error(found.evaluate(outputs[1]), 2 * z / np.pi**2) < ALLOWED


@long
@parallel
@pytest.mark.parametrize("method", [None, "full"])
def test_the_stress_in_a_free_body(method, folder):
    """Against the same plate, held just enough to stop its rigid motions."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [0.4, 0.1]], (12, 4))
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    (u, v), g = cases.unknown(V), cases.smooth_field(domain, 6, 0.2)
    stress, n = 2e11 * ufl.exp(0.3 * g) * ufl.sym(grad(u)), ufl.FacetNormal(domain)
    F = inner(stress, grad(v)) * dx - 1e8 * n[0] * v[0] * ufl.ds
    motions = [filled(V, lambda x, e=e: np.outer(e, one(x))) for e in np.eye(2)]
    problem = StochasticProblem(F, u, nullspace=[*motions, filled(V, lambda x: [-x[1], x[0]])])
    output = sbsm.Maximum(stress[0, 0])
    solution = sbsm.Solver(problem, method=method, outputs=[output]).solve(300)
    domain.topology.create_connectivity(0, 2)
    pins = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 0, corner), V.sub(i))
        for i, a in ((0, 0), (1, 0), (1, 0.4))
        for corner in [mesh.locate_entities(domain, 0, lambda x, a=a: abs(x[0] - a) + x[1] < 1e-9)]
    ]
    truth = sbsm.monte_carlo(StochasticProblem(F, u, pins), [output], 300)[:, 0]
    assert solution.converged
    assert solution.method == (method or "subspace")
    for found in descendants(solution, problem, folder):
        assert error(found.evaluate(output), truth) < ALLOWED


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("quadrature", None),
        pytest.param("DG", None, marks=long),
        pytest.param("unlike", None, marks=[long, parallel]),
        pytest.param("quadrature", "full", marks=long),
    ],
)
@pytest.mark.long
def test_the_residual_stress_of_a_bar_that_yields(family, method, folder):
    E, H, peak = 200e9, 20e9, 2e-3
    s = bar(lambda t: peak * (1 - abs(1 - t)))
    element = basix.ufl.quadrature_element("interval", degree=2) if family[0] == "q" else ("DG", 0)
    Q, measure = fem.functionspace(s.domain, element), dx(degree=2)
    plastic, hardened = fem.Function(Q), fem.Function(Q)
    limit = sbsm.RandomVariable(s.domain, scipy.stats.uniform(250e6, 100e6))
    trial = E * (s.u.dx(0) - plastic)
    slip = ufl.max_value(abs(trial) - limit - H * hardened, 0) / (E + H)
    F = (trial - E * slip * ufl.sign(trial)) * s.v.dx(0) * measure
    history = {plastic: plastic + slip * ufl.sign(trial), hardened: hardened + slip}
    if family == "unlike":  # variables at different nodes
        history[fem.Function(s.V)] = s.u
    problem = StochasticProblem(F, s.u, s.bcs, times=np.linspace(0, 2, 7), t=s.t, history=history)
    outputs = [
        trial * measure,
        sbsm.Maximum(trial),
        sbsm.Reaction(s.bcs[1]),
        sbsm.Point(trial, 0.3),
    ]
    outputs.append(sbsm.Field(hardened))
    count = 20 if method else 500
    solution = sbsm.Solver(problem, method=method, outputs=outputs).solve(count)
    truth = -E * (E * peak - solution.samples()[limit][:, 0]) / (E + H)
    assert solution.converged
    assert solution.method == (method or "subspace")
    for found in descendants(solution, problem, folder):
        for output in outputs[:-1]:
            assert error(found.evaluate(output), truth) < ALLOWED
    view = solution.field(hardened)
    assert view.mean().x.array == pytest.approx(-truth.mean() / E, rel=1e-3)
    assert view.quantile(1.0).x.array == pytest.approx(-truth.min() / E, rel=1e-3)
    assert error(view.at(0.3), -truth / E) < ALLOWED
    view.export(folder / "plastic.pvd")


@long
@pytest.mark.parametrize("method", [None, "full"])
def test_a_viscoelastic_bar_relaxes_in_every_sample(method, folder):
    s = bar(lambda t: 0.01 + 0 * t)
    Q = fem.functionspace(s.domain, ("DG", 0))
    viscous, before = fem.Function(Q), fem.Function(Q)
    tau = sbsm.RandomVariable(s.domain, scipy.stats.uniform(1, 1))
    elastic = ufl.exp(-(s.t - before) / tau) * (s.u.dx(0) - viscous)
    history, times = {viscous: s.u.dx(0) - elastic, before: s.t}, np.array([0, 0.5, 1, 3])
    F = 1e9 * elastic * s.v.dx(0) * dx
    problem = StochasticProblem(F, s.u, s.bcs, times=times, t=s.t, history=history)
    outputs = [sbsm.Point(1e9 * (s.u.dx(0) - viscous), 0.4), sbsm.Reaction(s.bcs[1])]
    solution = sbsm.Solver(problem, method=method, outputs=outputs).solve(40 if method else 2000)
    truth = 1e7 * np.exp(-times / solution.samples()[tau])
    assert solution.converged
    assert solution.method == (method or "subspace")
    for found in descendants(solution, problem, folder):
        for output in outputs:
            assert error(found.evaluate(output, times[1:]), truth[:, 1:]) < ALLOWED


@long
@parallel
def test_a_bar_whose_cells_yield_apart(folder):
    """Under a given force each cell has its closed form, and the displacement is their sum."""
    s, E, H, force = bar(lambda t: t), 200e9, 20e9, 300e6
    Q = fem.functionspace(s.domain, ("DG", 0))
    g = sbsm.KarhunenLoeveField(Q, sbsm.covariance.Matern(0.4), 4)
    plastic, limit = fem.Function(Q), 280e6 * ufl.exp(0.08 * g)
    slip = ufl.max_value(E * (s.u.dx(0) - plastic) - limit - H * plastic, 0) / (E + H)
    F = (
        E * (s.u.dx(0) - plastic - slip) * s.v.dx(0) * dx
        - force * (1 - abs(1 - s.t)) * s.v * ufl.ds
    )
    steps = {"times": [0.5, 1, 2], "t": s.t, "history": {plastic: plastic + slip}}
    problem = StochasticProblem(F, s.u, [clamped(s.V, side(0, 0))], **steps)
    outputs = [1.0, sbsm.Maximum(plastic, over_time=True)]
    solution, strains = sbsm.Solver(problem, outputs=outputs).solve(5000), []
    for xi in solution.samples(np.arange(300))[g]:
        g.assign(xi)
        own = g.x.array[: Q.dofmap.index_map.size_local]
        strains.append(np.maximum(force - 280e6 * np.exp(0.08 * own), 0) / H)
    strains = np.hstack(COMM.allgather(np.array(strains)))
    assert solution.converged and solution.method == "subspace"
    for found in descendants(solution, problem, folder):
        assert error(found.evaluate(outputs[0]), strains.mean(axis=1)) < ALLOWED
        assert error(found.evaluate(outputs[1]), strains.max(axis=1)) < ALLOWED
