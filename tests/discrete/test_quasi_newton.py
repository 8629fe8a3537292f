"""Samples that are stepped together agree with plain DOLFINx, which takes them one by one."""

import cases
from plain import Case, clamped, laplace, largest, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._discrete.stepping import full_solver
from dolfinx_sbsm._problem.statement import freeze
from dolfinx_sbsm._reduction.mean_jacobian import MeanJacobian
from dolfinx_sbsm._reduction.quasi_newton import BatchedQuasiNewton

pytestmark = pytest.mark.parallel


def solve_together(model, batch):
    """From the first sample's solution: the states (rows, dofs, n), and which have converged."""
    first = [xi[:1] for xi in batch]
    with full_solver(model, None, None, first) as full:
        reference = MeanJacobian(full, first, 0.01)
        guesses = np.repeat(reference.state, len(batch[0]), axis=2)
        x, solved = BatchedQuasiNewton(reference, 0.01)(batch, guesses)
    return x.transpose(1, 2, 0), solved


def quenched_plate():
    """In kelvins and seconds, with a conductivity that depends on the temperature."""
    domain, V = square(5)
    (T, v), g = cases.unknown(V), cases.smooth_field(domain, 4)

    def form(T, rate, _):
        k = 4e3 * ufl.exp(0.2 * g) * (1 + T / 900)
        return (3.6e6 * rate * v + k * laplace(T, v)) * ufl.dx + 5e-6 * T**4 * v * ufl.ds

    start = fem.Constant(domain, 900.0) + 30 * g
    return Case(T, form, timing={"times": np.linspace(0, 60, 9), "initial": start})


def stiffening_membrane():
    domain, V = square(4)
    (u, v), load = cases.unknown(V), sbsm.RandomVariable(domain, scipy.stats.uniform(20, 10))

    def form(u, _, a):
        return (a * v + laplace(u, v) + (u**3 - load) * v) * ufl.dx

    return Case(u, form, [clamped(V)], timing={"times": np.linspace(0, 1, 11)})


@pytest.mark.parametrize("make", [quenched_plate, stiffening_membrane])
def test_it_is_within_a_small_share_of_rtol(make):
    case = make()
    model = freeze(case.problem)
    samples = sbsm.Solver(case.problem, method="full").solve(12).samples()
    batch, truth = list(samples.values()), case.solve(samples)
    x, solved = solve_together(model, batch)
    assert solved.all()
    ours = x[[row.level is not None for row in model.rows]].transpose(2, 0, 1)
    assert largest(ours - truth) < 5e-4 * largest(truth.std(axis=0))


def test_a_sample_with_no_solution_is_left_out_alone():
    domain, V = square(2)
    (u, v), k = cases.unknown(V), sbsm.RandomVariable(domain, cases.UNIFORM)
    F = (sbsm.Dt(u) + u**2 - ufl.sqrt(1.5 + k)) * v * ufl.dx
    model = freeze(sbsm.StochasticProblem(F, u, times=np.linspace(0, 0.5, 21)))
    xi = np.append(np.linspace(-0.5, 0.5, 11), -2)[:, None]
    x, solved = solve_together(model, [xi])
    assert solved.tolist() == [True] * 11 + [False]
    root = (1.5 + xi[:11, 0]) ** 0.25
    assert largest(x[-1, :, :11] - root * np.tanh(0.5 * root)) < 1e-4
