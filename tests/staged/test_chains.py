"""Problems of several solves, in full and reduced, against their plain DOLFINx loops."""

import chains

import pytest

import dolfinx_sbsm as sbsm
from benchmarks import scripts

COUNT = 400


def check(script):
    """Full solves are the loop, and the reduced model is within rtol of it."""
    problem, outputs = script.problem, script.outputs
    exact = sbsm.Solver(problem, 1e-7, "full", outputs=outputs).solve(4)
    assert chains.errors(script, exact, 4).max() < 1e-6
    solution = sbsm.Solver(problem, method="subspace", outputs=outputs).solve(COUNT)
    assert solution.converged and solution.full_solves < COUNT / 2
    assert chains.errors(script, solution, 16).max() < 0.0125


# One test for each kind, as two ranks run only the first case of a test.
@pytest.mark.parallel
def test_heat_and_then_stress():
    check(scripts.heat_then_stress(5, 6))


@pytest.mark.parallel
def test_a_steady_flow_and_then_transport():
    check(scripts.flow_then_transport(4, 4, 10))


@pytest.mark.long
@pytest.mark.parallel
def test_pressure_correction_with_two_solves_of_one_function():
    check(scripts.pressure_correction(2, 12))


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["midpoint", "backward-euler"])
def test_a_stage_without_dt_that_feeds_back_into_one_with_it(scheme):
    check(chains.thermal_cycle(scheme))


@pytest.mark.long
@pytest.mark.parallel
def test_newmark_from_a_static_state():
    check(chains.released_weight())


@pytest.mark.parallel
def test_a_steady_state_and_then_a_transient_in_one_function():
    check(chains.steady_then_quenched())


@pytest.mark.long
@pytest.mark.parallel
def test_a_stationary_repeat():
    check(chains.joule_heating())


@pytest.mark.long
@pytest.mark.parallel
def test_a_repeat_that_holds_dt_of_the_other_unknown():
    check(chains.consolidation())


@pytest.mark.parallel
def test_a_random_start_of_a_history_variable():
    check(chains.random_start())


@pytest.mark.long
@pytest.mark.parallel
def test_a_crack_by_repeat_is_the_plain_loop_in_every_sample():
    script = scripts.crack()
    solution = sbsm.Solver(script.problem, 1e-7, "full", outputs=script.outputs).solve(4)
    forces = solution.evaluate(script.outputs[0], "all")
    assert (forces[:, -1] < forces.max(axis=1) / 2).all()  # each has cracked
    assert chains.errors(script, solution, 4).max() < 1e-6
