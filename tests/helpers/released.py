"""The problems of the files and pickles that release c5c9a45 wrote, and what it said of each.

The fixtures depend on these problems: do not change them. To write the fixtures, run this script
with that release first on PYTHONPATH. It uses the public API only.
"""

import pickle
import sys

import cases
import stored
from plain import COMM, clamped, laplace, largest, side, square

import numpy as np
import scipy.stats
import ufl
from dolfinx import mesh

import dolfinx_sbsm as sbsm

DATA, POINTS = stored.FIXTURE.parent, stored.POINTS
MODES = [lambda x: x[0], lambda x: np.sin(3 * x[1])]


def transient():
    """Second order in time, with a process and a random Dirichlet value."""
    case = stored.transient_case()
    speed = sbsm.Point(sbsm.Dt(case.u), POINTS[0])
    return case.problem, [POINTS[1], speed, sbsm.Maximum(POINTS[0], over_time=True)]


def history():
    return stored.yielding_bar(), [1.0, sbsm.Maximum(0.5, over_time=True)]


def affine():
    """Polynomial in its inputs, with an output of each kind."""
    domain, V = square(4)
    g = sbsm.RandomField(V, MODES, cases.UNIFORM, name="g")
    load = sbsm.RandomVariable(domain, scipy.stats.norm(5, 1), name="load")
    (u, v), wall = cases.unknown(V), clamped(V, side(0, 0))
    F = ((3 + g) * laplace(u, v) - load * v) * ufl.dx + u * v * ufl.ds
    flux = (3 + g) * ufl.grad(u)
    outputs = [
        POINTS,
        (g * u**2 + ufl.exp(u)) * ufl.dx,
        sbsm.Point(flux, POINTS[:2], name="flux"),
        sbsm.Maximum(ufl.sqrt(ufl.inner(flux, flux)), name="peak"),
        sbsm.Minimum(u - g),
        sbsm.Reaction(wall, name="reaction"),
        sbsm.Field(flux, name="flux field"),
    ]
    return sbsm.StochasticProblem(F, u, [wall]), outputs


def nonlinear():
    case = stored.stored_case()
    return case.problem, [POINTS[0], case.u**2 * ufl.dx, sbsm.Maximum(case.u)]


def distorted(conductivity=3):
    """No cell is a parallelogram, and F gives no quadrature degree.

    The release took a lower degree here than DOLFINx does, so the residual has changed since.
    """
    domain, V = square(4, cell_type=mesh.CellType.quadrilateral)
    x = domain.geometry.x
    x[:, 1] *= 1 + 0.6 * x[:, 0]
    x[:, 0] *= 1 + 0.2 * x[:, 1] ** 2
    g, load = sbsm.RandomField(V, MODES, cases.UNIFORM), sbsm.RandomVariable(domain)
    u, v = cases.unknown(V)
    F = ((conductivity + g) * laplace(u, v) - (5 + load) * v) * ufl.dx + u * v * ufl.ds
    outputs = [POINTS[0], sbsm.Point((3 + g) * u.dx(0), POINTS[1]), u * ufl.dx(degree=4)]
    return sbsm.StochasticProblem(F, u, [clamped(V, side(0, 0))]), outputs


FILES = {
    "transient": (transient, "subspace"),
    "history": (history, "subspace"),
    "eigen": (stored.lognormal_drum, "subspace"),
    "full": (nonlinear, "full"),
    "distorted": (distorted, "subspace"),
    "declared": (affine, "subspace"),
}
"""`data/format_3_<name>.h5` is a solution of each, and the .npz beside it what it gave then."""

SURROGATES = {
    "affine": affine,
    "nonlinear": nonlinear,
    "interpolated": stored.lognormal_plate,
    "contact": stored.membrane_on_a_floor,
    "transient": transient,
    "eigen": stored.lognormal_drum,
}
"""`data/surrogate_<name>.pickle` is a surrogate of each, and the .npz its values and Jacobian."""


def file_of(name):
    return DATA / f"format_3_{name}.h5"


def without_problem(solution):
    """The answers that need no problem."""
    eigen, time = hasattr(solution, "eigenvalues"), None if solution.times is None else "all"
    view = solution.eigenfunction(1) if eigen else solution
    view = view.sub(1) if isinstance(view.mean(), list) else view
    statistics = [view.mean(), view.std(), view.realization(3)]
    if not COMM.allreduce(int(statistics[0].x.array.imag.any())):
        statistics.insert(2, view.quantile(0.9))
    points = POINTS if statistics[0].function_space.mesh.topology.dim == 2 else [[0.4], [1.0]]
    facts = ["rank", "num_samples", "converged", "error_estimate", "full_solves"]
    return {
        "at": view.at(points, time),
        "statistics": [largest(f.x.array) for f in statistics],
        "coefficients": solution.eigenvalues if eigen else solution.coefficients,
        "times": [] if solution.times is None else solution.times,
        "facts": [getattr(solution, name) for name in facts] + [len(solution.history)],
    }


def values_of(solution, outputs):
    """(N, numbers): each output but a Field, at all time points."""
    columns = []
    for output in outputs:
        once = solution.times is None or getattr(output, "over_time", False)
        if not isinstance(output, sbsm.Field):
            columns.append(solution.evaluate(output, None if once else "all"))
    return np.hstack([values.reshape(len(values), -1) for values in columns])


def with_problem(solution, outputs):
    """The answers that need the problem, but for predictions."""
    return {
        "samples": np.hstack(list(solution.samples().values())),
        "values": values_of(solution, outputs),
        "errors": [solution.error(output) for output in outputs],
    }


def predicted(solution, outputs):
    if solution.log_evidence is not None:
        return values_of(solution.predict(samples=solution.samples(range(5))), outputs)
    return values_of(solution.predict(5, seed=7), outputs)


def write_file(name):
    make, method = FILES[name]
    problem, outputs = make()
    solution = sbsm.Solver(problem, method=method, outputs=outputs).solve(40)
    solution.save(file_of(name))
    answers = without_problem(solution) | with_problem(solution, outputs)
    np.savez(file_of(name).with_suffix(".npz"), predicted=predicted(solution, outputs), **answers)


def write_checkpoint():
    """Interrupt a solve of `nonlinear` as it is about to replace its first checkpoint."""
    path = file_of("checkpoint")
    path.unlink(missing_ok=True)

    def interrupt(event, arguments):
        if event == "os.rename" and str(arguments[1]) == str(path) and path.exists():
            raise KeyboardInterrupt

    sys.addaudithook(interrupt)
    try:
        sbsm.Solver(nonlinear()[0], 1e-5).solve(300, checkpoint=path)
    except KeyboardInterrupt:
        np.savez(path.with_suffix(".npz"), **without_problem(sbsm.load(path, COMM)))


def write_surrogate(name):
    problem, outputs = SURROGATES[name]()
    outputs = [output for output in outputs if not isinstance(output, sbsm.Field)]
    solution = sbsm.Solver(problem, method="subspace", outputs=outputs).solve(400)
    function = solution.surrogate(outputs, None if solution.times is None else solution.times[2:4])
    samples, path = solution.samples(np.arange(12)), DATA / f"surrogate_{name}.pickle"
    xi = np.hstack([samples[one] for one in problem.inputs])
    path.write_bytes(pickle.dumps(function))
    np.savez(path.with_suffix(".npz"), xi=xi, values=function(xi), jacobian=function.jacobian(xi))


if __name__ == "__main__":
    print("Writing with", sbsm.__file__)
    for name in FILES:
        write_file(name)
    for name in SURROGATES:
        write_surrogate(name)
    write_checkpoint()
