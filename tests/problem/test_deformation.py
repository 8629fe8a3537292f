"""Random domains, against plain DOLFINx on meshes whose nodes are really moved."""

import cases
from plain import COMM, Case, boundary_dofs, clamped, integral, laplace, largest, side, square

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import StochasticProblem


def bulge(domain, field=True):
    """A stretch, a wave and a rough side."""
    x = ufl.SpatialCoordinate(domain)
    a, b = (sbsm.RandomVariable(domain, cases.UNIFORM) for _ in range(2))
    rough = 0.1 * cases.smooth_field(domain, 2) * x[0] ** 2 if field else 0
    return ufl.as_vector(
        [0.2 * a * x[0] + rough, 0.1 * b * ufl.sin(3 * x[0]) * x[1], 0.2 * a * x[0] * x[1]][
            : len(x)
        ]
    )


def robin(cell=mesh.CellType.triangle):
    domain, V = square(4, cell_type=cell)
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)
    w = bulge(domain, field=cell == mesh.CellType.triangle)
    z = sbsm.RandomVariable(domain)

    def form(u, *_):
        return (laplace(u, v) - (3 + z) * x[0] * v) * dx(degree=2) + 2 * u * v * ds

    return Case(u, form), w, inner(grad(u), ufl.FacetNormal(domain)) * x[1] * ds


def quadrilaterals():
    return robin(mesh.CellType.quadrilateral)


def pressure():
    domain = square(3)[0]
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    (u, v), n = cases.unknown(V), ufl.FacetNormal(domain)
    p = sbsm.RandomVariable(domain, scipy.stats.uniform(1e6, 1e5))

    def form(u, *_):
        return (
            1e11 * (inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v)) * dx + p * inner(n, v) * ds
        )

    return Case(u, form, [clamped(V, side(0, 0))]), bulge(domain), 1e6 * div(u) * dx


def darcy():
    domain = square(3)[0]
    elements = [basix.ufl.element(*e) for e in (("RT", "triangle", 1), ("DG", "triangle", 0))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (tau, q), x, w = ufl.TestFunctions(W), ufl.SpatialCoordinate(domain), fem.Function(W)
    z, n = sbsm.RandomVariable(domain), ufl.FacetNormal(domain)

    def form(w, *_):
        s, p = ufl.split(w)
        return (inner(s, tau) + p * div(tau) + (div(s) + 3 + z) * q) * dx - x[0] * inner(
            tau, n
        ) * ds

    inflow = (x, boundary_dofs((W.sub(0), W.sub(0).collapse()[0]), side(0, 1)), W.sub(0))
    return Case(w, form, [], [inflow]), bulge(domain), w[0] * dx


def curl():
    V = fem.functionspace(square(3)[0], ("N1curl", 1))
    (u, v), z = cases.unknown(V), sbsm.RandomVariable(V.mesh)
    x = ufl.SpatialCoordinate(V.mesh)
    case = Case(
        u, lambda u, *_: (ufl.curl(u) * ufl.curl(v) + inner(u, v) - (3 + z) * x[1] * v[0]) * dx
    )
    return case, bulge(V.mesh), u[1] ** 2 * dx


def interior_penalty():
    V = fem.functionspace(square(3)[0], ("DG", 1))
    (u, v), z, x = cases.unknown(V), sbsm.RandomVariable(V.mesh), ufl.SpatialCoordinate(V.mesh)
    n, h = ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh)

    def form(u, rate, _):
        inside = 9 / avg(h) * jump(u) * jump(v) - inner(avg(grad(u)), jump(v, n))
        return (rate * v + laplace(u, v) - z * v) * dx + (inside - x[0] * avg(v)) * dS

    return Case(u, form, timing={"times": [0, 0.1, 0.2], "initial": x[0]}), bulge(V.mesh), u * dx


def shell():
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    top = mesh.locate_entities_boundary(cube, 2, side(2, 1))
    V = fem.functionspace(mesh.create_submesh(cube, 2, top)[0], ("Lagrange", 1))
    (u, v), z = cases.unknown(V), sbsm.RandomVariable(V.mesh)
    case = Case(u, lambda u, *_: (laplace(u, v) - (3 + z) * v) * dx + u * v * ds)
    return case, bulge(V.mesh, field=False), u.dx(2) * dx


def moved(case, w, output, samples):
    """The solutions and the output, with the mesh's nodes at x + w."""
    domain = case.V.mesh
    nodes, cells = domain.geometry.x.copy(), domain.geometry.dofmaps[0]
    expression = fem.Expression(w, basix.cell.geometry(domain.basix_cell()))
    solutions, values = [], []
    for n in range(len(next(iter(samples.values())))):
        for one, xi in samples.items():
            one.assign(xi[n])
        shift = expression.eval(domain, np.arange(len(cells), dtype=np.int32))
        domain.geometry.x[cells, : len(w)] = nodes[cells, : len(w)] + shift
        solutions.append(case.solve({one: xi[n : n + 1] for one, xi in samples.items()})[0])
        case.u.x.array[:] = solutions[-1][-1]
        values.append(integral(output))
        domain.geometry.x[:], case.u.x.array[:] = nodes, 0
    return np.array(solutions), np.array(values)


@pytest.mark.long
@pytest.mark.parametrize(
    "build", [robin, quadrilaterals, pressure, darcy, curl, interior_penalty, shell]
)
def test_a_deformation_is_a_moved_mesh(build):
    case, w, output = build()
    F = case.form(case.u, sbsm.Dt(case.u), None)
    bcs = case.bcs + [sbsm.dirichletbc(*condition) for condition in case.moving]
    problem = StochasticProblem(F, case.u, bcs, deformation=w, **case.timing)
    solution = sbsm.Solver(problem).solve(200)
    samples = solution.samples(np.arange(30))
    truth, values = moved(case, w, output, samples)
    assert sbsm.monte_carlo(problem, [output], samples=samples)[:, 0] == pytest.approx(
        values, rel=1e-8
    )
    assert solution.converged
    assert solution.method == "subspace"
    assert case.true_error(solution, 30, truth) < 0.0125
    assert np.std(solution.functional(output)[:30] - values) < 0.1 * values.std()
    assert largest(case.u.x.array) == 0


@pytest.mark.long
@pytest.mark.parallel
def test_cells_that_turn_inside_out_are_counted():
    domain = mesh.create_unit_interval(COMM, 8)
    (u, v), a = (
        cases.unknown(fem.functionspace(domain, ("Lagrange", 1))),
        sbsm.RandomVariable(domain),
    )
    x = ufl.SpatialCoordinate(domain)
    problem = StochasticProblem((u - x[0]) * v * dx, u, deformation=0.2 * a * x[0] * x)
    with pytest.warns(sbsm.AccuracyWarning, match=r"\d+ of 5000 samples"):
        solution = sbsm.Solver(problem).solve(5000)
    inverted = np.flatnonzero(1 + 0.2 * solution.samples()[a][:, 0] * 15 / 8 <= 0)
    assert solution.ill_posed_samples.tolist() == inverted.tolist() != []


def test_deformations_that_are_refused():
    case, w, _ = robin()
    torn = fem.Function(fem.functionspace(case.V.mesh, ("DG", 0)))
    for message, wrong in {
        r"must have shape \(2,\)": w[0],
        "holds u": case.u * w,
        "tear the mesh": torn * w,
        "must be a UFL vector": lambda x: x,
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            StochasticProblem(case.form(case.u), case.u, deformation=wrong)
