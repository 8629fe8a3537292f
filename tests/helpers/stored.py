"""The problems of the fixtures, and a script that writes or reads files on any ranks."""

import sys
from pathlib import Path

import cases
from plain import COMM, Case, boundary_dofs, clamped, laplace, largest, side, square

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

FIXTURE = Path(__file__).parents[1] / "data" / "format_1.h5"
POINTS = [(0.31, 0.62), (0.77, 0.18), (0.5, 0.5)]


def stored_case(degree=1):
    """Has a term of each kind that a file stores. The fixture depends on it: do not change it."""
    domain, V = square(3, degree)
    g = sbsm.RandomField(V, [lambda x: x[0], lambda x: np.sin(3 * x[1])], cases.UNIFORM)
    z = sbsm.RandomVariable(domain)
    u, v = cases.unknown(V)
    return Case(
        u,
        lambda u, *_: (ufl.exp(g) * laplace(u, v) + ((2 + g) * u + u**2 - 9 - z) * v) * ufl.dx,
        [clamped(V)],
    )


def transient_case():
    """Second order in time, with a process, and random data. A fixture depends on it."""
    domain, V = square(3)
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    k = sbsm.RandomVariable(domain, cases.UNIFORM)
    W = sbsm.BrownianMotion(domain, 0.5, 3)
    u, v = cases.unknown(V)
    return Case(
        u,
        lambda u, _, a: (a * v + (1 + 0.2 * k) * laplace(u, v) - W * v) * ufl.dx,
        [],
        [(t * k, boundary_dofs(V, side(0, 0)), V)],
        {"times": np.linspace(0, 0.5, 5), "t": t, "initial": x[0] * x[1]},
    )


def mixed_case(domain=None):
    """Dofs that depend on the orientation of edges, and a KL field. A fixture depends on it."""
    domain = domain or square(3)[0]
    elements = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    k = ufl.exp(0.5 * cases.smooth_field(domain, 3))
    tau, q = ufl.TestFunctions(W)

    def form(w, *_):
        flux, p = ufl.split(w)
        return (ufl.inner(flux, tau) / k - p * ufl.div(tau) - q * ufl.div(flux) + q) * ufl.dx

    return Case(fem.Function(W), form)


def yielding_bar():
    """Pulled beyond its yield stress, and let go. A fixture depends on it."""
    domain = mesh.create_unit_interval(COMM, 6)
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    (u, v), plastic = cases.unknown(V), fem.Function(fem.functionspace(domain, ("DG", 0)))
    limit = 1 + 0.1 * sbsm.RandomVariable(domain, cases.UNIFORM)
    slip = ufl.max_value(u.dx(0) - 1.5 * plastic - limit, 0) / 1.5
    F = ((u.dx(0) - plastic - slip) * v.dx(0) - 2 * (1 - abs(1 - t)) * v) * ufl.dx
    steps = {"times": np.linspace(0, 2, 5), "t": t, "history": {plastic: plastic + slip}}
    return sbsm.StochasticProblem(F, u, [clamped(V, side(0, 0))], **steps)


FIXTURES = {
    "transient": transient_case,
    "mixed": mixed_case,
    "greedy": stored_case,
    "checkpoint": stored_case,
}
"""`data/format_1_<name>.h5` is a solution of each, and the .npz beside it what it gave then."""


def lognormal_plate():
    """A problem whose coefficient is interpolated, and its outputs. Fixtures depend on it."""
    _, V = square(14)
    g = sbsm.RandomField(V, [lambda x: x[0], lambda x: np.sin(3 * x[1])], cases.UNIFORM)
    u, v = cases.unknown(V)
    F = (ufl.exp(g) * laplace(u, v) - v) * ufl.dx
    flux = sbsm.Point(ufl.exp(g) * u.dx(0), POINTS[1], name="flux")
    return sbsm.StochasticProblem(F, u, [clamped(V)]), [flux, u * ufl.dx]


def lognormal_drum():
    """An eigenproblem, and its outputs. A fixture depends on it."""
    _, V = square(5)
    g = sbsm.RandomField(V, [lambda x: x[0], lambda x: np.sin(3 * x[1])], cases.UNIFORM)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = ufl.exp(g) * laplace(u, v) * ufl.dx, u * v * ufl.dx
    return sbsm.StochasticEigenproblem(a, m, [clamped(V)], 2), [sbsm.Eigenvalue(k) for k in (0, 1)]


def membrane_on_a_floor():
    """Contact, which a load drives, and its outputs. A fixture depends on it."""
    domain, V = square(6)
    g = sbsm.RandomField(V, [lambda x: x[0], lambda x: np.sin(3 * x[1])], cases.UNIFORM)
    (u, v), load = cases.unknown(V), 20 + 8 * sbsm.RandomVariable(domain, cases.UNIFORM)
    contact = 200 * ufl.max_value(u - 1 - 0.05 * g, 0)
    F = (laplace(u, v) + (contact - load) * v) * ufl.dx
    return sbsm.StochasticProblem(F, u, [clamped(V)]), [contact * ufl.dx, u * ufl.dx]


LATER_FIXTURES = {
    "2_declared": (lognormal_plate, "subspace"),
    "2_full": (lognormal_plate, "full"),
    "2_eigen": (lognormal_drum, "subspace"),
    "2_history": (lambda: (yielding_bar(), [1.0]), "subspace"),
    "3_contact": (membrane_on_a_floor, "subspace"),
}
"""`data/format_<name>.h5` is a solution of each, and the .npz beside it what it gave then."""


def mean_and_std(solution):
    """Numbers of the field, or of the first eigenfunction, that need no problem."""
    view = solution.eigenfunction(0) if hasattr(solution, "eigenvalues") else solution
    return [largest(f.x.array) for f in (view.mean(), view.std())]


def answers(solution, outputs):
    """What a file of format 2 or later must go on giving."""
    new = solution.predict(5, seed=7)
    return {
        "values": [solution.evaluate(output) for output in outputs],
        "errors": [solution.error(output) for output in outputs],
        "predicted": [new.evaluate(output) for output in outputs],
        "field": mean_and_std(solution),
        "facts": [solution.rank, solution.converged, solution.error_estimate, solution.full_solves],
    }


def write_fixture(name):
    """Run once, for the release that first wrote the format."""
    (make, method), path = LATER_FIXTURES[name], FIXTURE.with_name(f"format_{name}.h5")
    problem, outputs = make()
    solution = sbsm.Solver(problem, method=method, outputs=outputs).solve(40)
    solution.save(path)
    np.savez(path.with_suffix(".npz"), **answers(solution, outputs))


def refined(domain):
    domain.topology.create_entities(1)
    return mesh.refine(domain)[0]


if __name__ == "__main__":
    makers = [lambda: stored_case(3), cases.mixed_darcy, lambda: mixed_case(refined(square(3)[0]))]
    for i, make in enumerate(makers):
        path, problem = Path(sys.argv[2]) / f"{i}.h5", make().problem
        # Refinement numbers the cells by partition, and on a facet the number picks the side.
        points = POINTS[:2] if i == 2 else POINTS
        if sys.argv[1] == "write":
            solution = sbsm.Solver(problem, 0.5).solve(40)
            solution.save(path)
            values = solution.at(points)
            if COMM.rank == 0:
                np.save(path.with_suffix(".npy"), values)
            continue
        loaded = sbsm.load(path, COMM, problem)
        for solution in (sbsm.load(path, COMM), loaded, loaded.predict(40, seed=0)):
            np.testing.assert_allclose(
                solution.at(points), np.load(path.with_suffix(".npy")), rtol=0, atol=1e-12
            )
    print(f"{sys.argv[1]} {len(makers)} files")
