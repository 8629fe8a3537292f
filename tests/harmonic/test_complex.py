"""Complex forms, against closed forms and plain DOLFINx solves."""

from harmonic import (
    LIMIT,
    agrees,
    complex_build,
    constant,
    each_sample,
    error,
    field,
    held,
    linear,
    rod,
    uniform,
)
from plain import COMM, boundary_dofs, integral, laplace, newton, side, square

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

pytestmark = [complex_build, pytest.mark.parallel]


def arguments(V):
    return fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)


def once(*problems):
    def solve():
        yield [problem.solve() for problem in problems]

    return solve


def test_the_closed_form_through_two_resonances():
    problem, u, exact = rod()
    tip, modulus = sbsm.Point(u, (1.0,)), sbsm.Point(abs(u), (1.0,))
    peak = sbsm.Maximum(modulus, over_time=True)
    solution = sbsm.Solver(problem, outputs=[tip, modulus, peak]).solve(3000)
    assert solution.converged and solution.method == "subspace"
    truth = exact(solution.samples())
    assert error(solution.evaluate(tip, "all"), truth) < LIMIT
    assert error(solution.evaluate(modulus, "all"), abs(truth)) < LIMIT
    assert error(solution.evaluate(peak), abs(truth).max(axis=1)) < LIMIT


def test_a_scatterer_with_an_absorbing_boundary():
    domain, V = square(14, degree=2)
    (u, w, v), x, k = arguments(V), ufl.SpatialCoordinate(domain), 9.0
    inside = ufl.real((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) < 0.07
    speed = ufl.conditional(inside, 0.7 * ufl.exp(0.06 * field(domain)), 1)
    wave, n = ufl.exp(1j * k * x[0]), ufl.FacetNormal(domain)
    a = (laplace(w, v) - ufl.inner((k / speed) ** 2 * w, v)) * ufl.dx
    a -= 1j * k * ufl.inner(w, v) * ufl.ds
    L = ufl.inner(ufl.dot(ufl.grad(wave), n) - 1j * k * wave, v) * ufl.ds
    outputs = [(u - wave) * ufl.conj(wave) * ufl.ds, ufl.inner(u - wave, u - wave) * ufl.ds]
    solution = agrees(sbsm.StochasticProblem(a == L, u), outputs, once(linear(a, L, u)))
    assert [solution.evaluate(J).dtype for J in outputs] == [complex, float]


def eddy_currents():
    """A conducting block of steel in a coil's field at 50 Hz, in SI units."""
    domain = mesh.create_box(COMM, [[0, 0, 0], [0.1, 0.1, 0.1]], [4, 4, 4])
    V, x = fem.functionspace(domain, ("N1curl", 1)), ufl.SpatialCoordinate(domain)
    (A, w, v), omega = arguments(V), 2 * np.pi * 50
    sigma = (
        5e6 * ufl.exp(0.3 * field(domain, 0.05)) * ufl.conditional(ufl.real(x[2]) < 0.05, 1, 1e-3)
    )
    reluctivity = 1 / (4e-7 * np.pi * uniform(domain, 2, 3))
    a = reluctivity * ufl.inner(ufl.curl(w), ufl.curl(v)) + 1j * omega * sigma * ufl.inner(w, v)
    current = 1e7 * ufl.as_vector([0.05 - x[1], x[0] - 0.05, 0])
    loss = 0.5 * sigma * omega**2 * ufl.inner(A, A)
    return a * ufl.dx, ufl.inner(current, v) * ufl.dx, A, [held(V)], current, loss


def test_eddy_currents_in_nedelec_elements():
    a, L, A, bcs, current, loss = eddy_currents()
    outputs = [ufl.dot(current, A) * ufl.dx, loss * ufl.dx]
    problem = sbsm.StochasticProblem(a == L, A, bcs)
    solution = agrees(problem, outputs, once(linear(a, L, A, bcs)))
    assert [solution.evaluate(J).dtype for J in outputs] == [complex, float]
    values = solution.at(point := (0.02, 0.03, 0.04))
    assert np.allclose(solution.field(A).at(point), values)


def test_eddy_currents_heat_a_later_stage():
    a, L, A, bcs, _, loss = eddy_currents()
    Q = fem.functionspace(A.function_space.mesh, ("Lagrange", 1))
    (T, s, q), cooled = arguments(Q), [held(Q, side(2, 0.0), 20.0)]
    heat = 40 * laplace(s, q) * ufl.dx, ufl.inner(loss, q) * ufl.dx
    stages = [sbsm.Stage(a == L, A, bcs), sbsm.Stage(heat[0] == heat[1], T, cooled)]
    plain = once(linear(a, L, A, bcs), linear(*heat, T, cooled))
    agrees(sbsm.StochasticProblem(stages), [ufl.real(T) * ufl.dx], plain)


@pytest.mark.parametrize("by_hand", [True, False])
def test_schroedingers_equation(by_hand, marching):
    domain = mesh.create_unit_interval(COMM, 30)
    V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)[0]
    (u, w, v), old, bcs = arguments(V), fem.Function(V), [held(V)]
    potential, times = 30 * field(domain, modes=4), np.linspace(0, 0.04, 21)
    old.interpolate(lambda x: np.sin(np.pi * x[0]) ** 2 * np.exp(6j * x[0]))
    start = old.x.array.copy()

    def form(rate, value):
        return (ufl.inner(-1j * rate + potential * value, v) + laplace(value, v)) * ufl.dx

    a, L = ufl.system(form((w - old) / 0.002, (w + old) / 2))
    plain = linear(a, L, u, bcs)

    def loop():
        for _ in times[1:]:
            old.x.array[:] = plain.solve().x.array
            yield
        old.x.array[:] = start

    problem = (
        sbsm.StochasticProblem(a == L, u, bcs, times[1:], history={old: u})
        if by_hand
        else sbsm.StochasticProblem(form(sbsm.Dt(u), u), u, bcs, times, initial=old)
    )
    agrees(problem, [x * abs(u) ** 2 * ufl.dx, u * ufl.dx], loop)


def test_a_history_variable_with_a_nonlinear_update():
    domain, V = square(5)
    (u, w, v), memory = arguments(V), fem.Function(fem.functionspace(domain, ("DG", 0)))
    a = (ufl.exp(0.3 * field(domain, modes=3)) * laplace(w, v) + 2j * ufl.inner(w, v)) * ufl.dx
    L, bcs = ufl.inner(3 + memory, v) * ufl.dx, [held(V, side(0, 0))]
    update, plain = 0.5j * memory + u * u, linear(a, L, u, bcs)
    compiled = fem.Expression(update, memory.function_space.element.interpolation_points)

    def loop():
        for _ in range(4):
            yield plain.solve()
            memory.interpolate(compiled)
        memory.x.array[:] = 0

    problem = sbsm.StochasticProblem(a == L, u, bcs, [1, 2, 3, 4], history={memory: update})
    agrees(problem, [u * ufl.dx], loop, time="all")


@pytest.mark.parametrize("method", ["subspace", "greedy"])
def test_a_nonlinear_form_with_a_random_complex_boundary_value(method):
    domain, V = square(6)
    (u, _, v), phase, g = arguments(V), uniform(domain, 0, 0.6), fem.Function(V)
    F = (
        (1 + 0.3j) * ufl.exp(0.2 * field(domain, modes=3)) * laplace(u, v)
        + ufl.inner(ufl.sinh(u), v)
    ) * ufl.dx
    dofs, J = boundary_dofs(V, side(0, 0)), ufl.sqrt(u) * ufl.dx
    u.x.array[:], bc = 1, sbsm.dirichletbc(ufl.exp(1j * phase), dofs, V)
    problem = sbsm.StochasticProblem(F, u, [bc])
    options = {"eps_global": 1e-8} if method == "greedy" else {}
    outputs = [J, sbsm.Reaction(bc)]
    solution = sbsm.Solver(problem, method=method, outputs=outputs, **options).solve(500)
    assert solution.method == method
    plain, unit = newton(F, u, [fem.dirichletbc(g, dofs)]), fem.Function(V)
    unit.x.array[dofs] = 1

    def solve():
        g.x.array[:] = np.exp(1j * phase.value)
        plain.solve()
        return integral(J), integral(ufl.action(F, unit))

    ours = np.column_stack([solution.evaluate(J), solution.evaluate(sbsm.Reaction(bc))])
    assert error(ours, each_sample(solution, 20, solve)) < LIMIT


def test_a_kerr_term_lags_in_a_repeat():
    domain, V = square(5)
    (u, w, v), k, bcs = arguments(V), uniform(domain, 1, 2), [held(V, side(0, 0), 1.0)]
    a = (laplace(w, v) - (k + 0.03 * abs(u) ** 2 + 1j) * ufl.inner(w, v)) * ufl.dx(degree=4)
    L = ufl.inner(constant(domain, 0.1), v) * ufl.dx
    plain = linear(a, L, fem.Function(V), bcs)

    def picard():
        for _ in range(40):
            u.x.array[:] = plain.solve().x.array
        yield
        u.x.array[:] = 0

    problem = sbsm.StochasticProblem([sbsm.Repeat([sbsm.Stage(a == L, u, bcs)], rtol=1e-10)])
    agrees(problem, [u * ufl.dx], picard, count=8)


def test_a_complex_operator_with_a_null_space():
    domain, V = square(6)
    (u, w, v), x, one = arguments(V), ufl.SpatialCoordinate(domain), fem.Function(V)
    a = (ufl.exp(0.4 * field(domain)) + 0.5j * x[1]) * laplace(w, v) * ufl.dx
    L, one.x.array[:] = ufl.inner(x[0] - 0.5, v) * ufl.dx, 1
    pin = fem.dirichletbc(0j, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V)
    problem = sbsm.StochasticProblem(a == L, u, nullspace=[one])
    solution = agrees(problem, [u.dx(0) * ufl.dx], once(linear(a, L, u, [pin])))
    assert abs(integral(solution.realization(0) * ufl.dx)) < 1e-12


def test_a_sweep_with_a_matched_layer_and_a_root_that_turns_imaginary():
    domain = mesh.create_interval(COMM, 50, [0, 1.25])
    V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)[0]
    (u, w, v), k, values = arguments(V), constant(domain, 1), np.linspace(4.1, 9.1, 11)
    stretch = 1 + 300j / k * ufl.max_value(ufl.real(x) - 1, 0) ** 2
    beta, index = ufl.sqrt(k * k - 30), 1 + 0.05 * field(domain, modes=4)
    a = (laplace(w, v) / stretch - (k * k * index - 30) * stretch * ufl.inner(w, v)) * ufl.dx
    L = (
        ufl.inner(1j * beta * ufl.conditional(ufl.real(x) < 0.1, 1, 0) * uniform(domain, 1, 2), v)
        * ufl.ds
    )
    plain = linear(a, L, u)

    def sweep():
        for k.value in values:
            yield plain.solve()

    problem = sbsm.StochasticProblem(a == L, u, sweep=(k, values))
    agrees(problem, [u * ufl.dx], sweep, time="all")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, v: u * v, "conjugate of the test function"),
        (lambda u, v: ufl.inner(ufl.conj(u), v), "no complex Jacobian"),
        (lambda u, v: ufl.inner(ufl.max_value(u, 0), v), "ufl.real"),
    ],
)
def test_a_form_that_dolfinx_refuses_is_explained(term, message):
    domain, V = square(2)
    u, _, v = arguments(V)
    F = (1j * uniform(domain, 1, 2) * laplace(u, v) + term(u, v) + ufl.conj(v)) * ufl.dx
    with pytest.raises((ValueError, NotImplementedError), match=message):
        sbsm.monte_carlo(sbsm.StochasticProblem(F, u), [(0.5, 0.5)], 1)


def test_complex_inputs_and_eigenproblems_are_refused():
    domain, V = square(2)
    mode, w, v = arguments(V)
    mode.x.array[:] = 1j
    with pytest.raises(ValueError, match="inputs are real"):
        sbsm.RandomField(V, [mode])
    a = (1j + uniform(domain, 1, 2)) * laplace(w, v) * ufl.dx
    with pytest.raises(NotImplementedError, match="holds complex values"):
        sbsm.StochasticEigenproblem(a, ufl.inner(w, v) * ufl.dx)
