"""The files and pickled surrogates that release c5c9a45 wrote still give what they gave."""

import pickle

import launch
import released
import stored
from plain import COMM

import numpy as np
import pytest
import scipy.integrate

import dolfinx_sbsm as sbsm


def correct_speeds(then):
    """The release gave Newmark's own Dt(u), which alternates beside this support that moves.

    The right one is the slope of the polynomial through the nearest u, which follow from it.
    """
    times = then["times"]
    for key in ("values", "predicted"):
        speed = then[key][:, 5:10]
        u = scipy.integrate.cumulative_trapezoid(speed, times, initial=0)
        slopes = np.gradient(u, times, axis=1)
        slopes[:, -1] = np.polyfit(times - times[-1], u.T, 4)[-2]
        speed[:, 1:] = slopes[:, 1:]


def assert_as_recorded(answers, name):
    then = dict(np.load(released.file_of(name).with_suffix(".npz")))
    if name == "transient" and "errors" in answers:
        correct_speeds(then)
        assert answers["errors"].pop(1) < 0.01
        then["errors"] = np.delete(then["errors"], 1)
    for key, values in answers.items():
        np.testing.assert_allclose(values, then[key], rtol=1e-8, atol=1e-12, err_msg=key)
    return then


@pytest.mark.parallel
@pytest.mark.parametrize("name", [*released.FILES, "checkpoint"])
def test_a_file_loads_without_its_problem(name, folder):
    solution = sbsm.load(released.file_of(name), COMM)
    solution.save(folder / "again.h5")
    for loaded in (solution, sbsm.load(folder / "again.h5", COMM)):
        assert loaded.method == ("full" if name == "full" else "subspace")
        assert_as_recorded(released.without_problem(loaded), name)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("name", released.FILES)
def test_a_file_loads_with_its_problem(name, folder):
    (make, method), path = released.FILES[name], released.file_of(name)
    problem, outputs = make()
    sbsm.load(path, COMM).save(folder / "alone.h5")
    sbsm.load(path, COMM, problem).save(folder / "whole.h5")
    for file in (path, folder / "alone.h5", folder / "whole.h5"):
        solution = sbsm.load(file, COMM, problem)
        assert solution.method == method
        answers = released.without_problem(solution) | released.with_problem(solution, outputs)
        then = assert_as_recorded(answers, name)
        # A prediction is solved anew: well within rtol by a surrogate, and else compressed to it.
        slack = (0.05 if method == "full" else 1e-3) * then["values"].std(axis=0) + 1e-12
        assert np.all(np.abs(released.predicted(solution, outputs) - then["predicted"]) < slack)


@pytest.mark.long
def test_a_file_of_a_distorted_mesh_refuses_another_problem():
    other, _ = released.distorted(conductivity=3.01)
    with pytest.raises(ValueError, match="different problem"):
        sbsm.load(released.file_of("distorted"), COMM, other)


@pytest.mark.long
def test_a_solve_goes_on_from_an_unfinished_checkpoint():
    case, path = stored.stored_case(), released.file_of("checkpoint")
    unfinished = sbsm.load(path, COMM, case.problem)
    assert_as_recorded(released.without_problem(unfinished), "checkpoint")
    assert not unfinished.converged
    solution = sbsm.Solver(case.problem, 1e-4).solve(300, start=path)
    assert solution.converged and solution.method == "subspace"
    assert solution.history[1].rank >= unfinished.rank
    assert case.true_error(solution, 30) < 1.5e-4


def assert_surrogate_as_recorded(name, values, jacobian):
    """Within a millionth of each output's spread, for a change in ξ of its own spread."""
    then = np.load(released.DATA / f"surrogate_{name}.npz")
    spread = then["values"].std(axis=0)
    assert values.shape == then["values"].shape and jacobian.shape == then["jacobian"].shape
    assert np.all(np.abs(values - then["values"]) < 1e-6 * spread)
    change = np.abs(jacobian - then["jacobian"]) * then["xi"].std(axis=0)
    assert np.all(change < 1e-6 * spread[:, None])


@pytest.mark.parametrize("name", released.SURROGATES)
def test_a_pickled_surrogate_gives_its_values_and_jacobian(name):
    path = released.DATA / f"surrogate_{name}.pickle"
    first, xi = pickle.loads(path.read_bytes()), np.load(path.with_suffix(".npz"))["xi"]
    for function in (first, pickle.loads(pickle.dumps(first))):
        assert (function.dimension, function.size) == (xi.shape[1], function(xi).shape[1])
        assert_surrogate_as_recorded(name, function(xi), function.jacobian(xi))


@pytest.mark.launches
def test_the_pickled_surrogates_load_without_dolfinx_and_mpi(tmp_path):
    script = """
import pathlib, pickle, sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "ufl", "basix", "h5py"]))
import numpy as np
for path in pathlib.Path(sys.argv[1]).glob("surrogate_*.pickle"):
    function, xi = pickle.loads(path.read_bytes()), np.load(path.with_suffix(".npz"))["xi"]
    np.savez(path.stem, values=function(xi), jacobian=function.jacobian(xi))
"""
    launch.run("-c", script, released.DATA, cwd=tmp_path)
    for name in released.SURROGATES:
        assert_surrogate_as_recorded(name, **np.load(tmp_path / f"surrogate_{name}.npz"))
