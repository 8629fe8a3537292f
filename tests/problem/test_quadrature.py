"""With no degree given, each form is integrated at the points that DOLFINx would choose."""

from plain import COMM, NEWTON, integral, laplace, newton

import basix.ufl
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import ds, dx

import dolfinx_sbsm as sbsm

pytestmark = pytest.mark.parallel
LU = {name: value for name, value in NEWTON.items() if not name.startswith("snes")}


def trapezoid(cell=mesh.CellType.quadrilateral):
    """0 < x < 1 and 0 < y < 1 - 0.8 x."""
    domain = mesh.create_unit_square(COMM, 2, 3, cell)
    domain.geometry.x[:, 1] *= 1 - 0.8 * domain.geometry.x[:, 0]
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))
    k.assign([1.7])
    return domain, ufl.SpatialCoordinate(domain), k


def solve_plainly(a, L, u):
    LinearProblem(a, L, u=u, petsc_options=LU, petsc_options_prefix="plain_").solve()


def assert_same(problem, outputs, k):
    """The Functions hold a plain solution at k = 1.7."""
    ours = sbsm.monte_carlo(problem, outputs, samples={k: [1.7]})[0]
    assert ours == pytest.approx([integral(output) for output in outputs], rel=1e-10)


def test_the_area_of_a_trapezoid_is_exact_and_a_residual_is_that_of_dolfinx():
    domain, x, k = trapezoid()
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = k * laplace(u, v) * dx + (u - x[0]) * v * ds
    problem = sbsm.StochasticProblem(F, u)
    newton(F, u, []).solve()
    assert_same(problem, [u * dx, x[1] * dx], k)
    moment = sbsm.monte_carlo(problem, [x[1] * dx], samples={k: [1.0]})
    assert moment == pytest.approx(1.24 / 6, rel=1e-12)


@pytest.mark.parametrize(
    "cell",
    [mesh.CellType.triangle, pytest.param(mesh.CellType.quadrilateral, marks=pytest.mark.long)],
)
def test_the_sides_of_an_equation_have_their_own_degrees(cell):
    domain, x, k = trapezoid(cell)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.exp(3 * k * x[0]) * laplace(w, v) * dx + w * v * ds
    L = ufl.sin(9 * x[0]) * ufl.cos(5 * x[1]) * v * dx
    problem = sbsm.StochasticProblem(a == L, u)
    solve_plainly(a, L, u)
    assert_same(problem, [u * u * dx], k)


@pytest.mark.long
def test_a_quadrature_element_sets_the_rule_of_its_own_side_alone():
    domain, x, k = trapezoid(mesh.CellType.triangle)
    V = fem.functionspace(domain, ("Lagrange", 1))
    c = fem.Function(fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2)))
    c.x.array[:] = 2
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = c * k * (laplace(w, v) + w * v) * dx, ufl.sin(9 * x[0]) * v * dx
    problem = sbsm.StochasticProblem(a == L, u)
    solve_plainly(a, L, u)
    assert_same(problem, [u * u * dx], k)


@pytest.mark.long
@pytest.mark.parametrize("stated", ["equation", "residual", "energy"])
def test_each_block_of_a_mixed_function_space_has_its_own_degree(stated):
    domain, x, k = trapezoid(mesh.CellType.triangle)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(domain, ("Lagrange", p)) for p in (2, 1)))
    (u, p), (v, q) = map(fem.Function, W.ufl_sub_spaces()), ufl.TestFunctions(W)

    def bilinear(u, p):
        coupled = ufl.sin(7 * x[1]) * (p * v - u * q) + ufl.exp(4 * x[0]) * p * q
        return (k * laplace(u, v) + u * v + coupled) * dx

    L = (v + ufl.cos(9 * x[0]) * q) * dx
    if stated == "equation":
        a = bilinear(*ufl.TrialFunctions(W))
        problem = sbsm.StochasticProblem(a == L, [u, p])
        solve_plainly(ufl.extract_blocks(a), ufl.extract_blocks(L), [u, p])
    else:
        energy = (k * laplace(u, u) + u**2 + p**2 + ufl.sin(7 * x[1]) * u * p) * dx
        F = bilinear(u, p) if stated == "residual" else ufl.derivative(energy, [u, p], [v, q])
        problem = sbsm.StochasticProblem(F - L, [u, p])
        newton(list(ufl.extract_blocks(F - L)), [u, p], []).solve()
    assert_same(problem, [u * dx, ufl.sin(9 * x[0]) * p * dx], k)


@pytest.mark.long
def test_blocks_with_a_time_derivative_or_a_load_on_the_left():
    """u' + k u = 0 from u = 1, and p = 2 u + 1."""
    domain, _, k = trapezoid(mesh.CellType.triangle)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(domain, ("Lagrange", 1)) for _ in range(2)))
    (w, r), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    u, p = map(fem.Function, W.ufl_sub_spaces())
    a, L = ((sbsm.Dt(w) + k * w) * v + (r - 2 * w) * q) * dx, q * dx
    for equation in (a == L, a - L == 0):
        problem = sbsm.StochasticProblem(
            equation, [u, p], times=[0, 1], initial=[1.0, 3.0], scheme="backward-euler"
        )
        values = sbsm.monte_carlo(problem, [(0.2, 0.2)], samples={k: [3.0]})
        assert values[0] == pytest.approx([0.25, 1.5])


def test_a_product_of_two_blocks_test_functions_is_refused():
    domain, _, k = trapezoid()
    W = ufl.MixedFunctionSpace(*(fem.functionspace(domain, ("Lagrange", 1)) for _ in range(2)))
    (u, p), (v, q) = map(fem.Function, W.ufl_sub_spaces()), ufl.TestFunctions(W)
    with pytest.raises(ValueError, match="linear in the test function"):
        sbsm.StochasticProblem(((u - k) * v + p * q + v * q) * dx, [u, p])


@pytest.mark.long
def test_the_forms_of_an_eigenproblem():
    domain, _, k = trapezoid()
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = k * laplace(w, v) * dx + w * v * ds, w * v * dx
    problem = sbsm.StochasticEigenproblem(a, m)
    solution = sbsm.Solver(problem, method="full").solve(samples={k: [1.7, 1.2]})
    shape = solution.eigenfunction(0).realization(0)
    energies = [integral(ufl.replace(form, {w: shape, v: shape})) for form in (a, m)]
    assert solution.eigenvalues[0, 0] == pytest.approx(energies[0] / energies[1], rel=1e-7)
