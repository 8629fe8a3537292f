"""Format 3 drew a von Mises angle wrapped to (-π, π), and format 4 draws it about its mean."""

from pathlib import Path

from plain import COMM, clamped, laplace

import h5py
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

DATA = Path(__file__).parents[1] / "data"


def bearing():
    """u(1/2) is the angle, and the output is its sine."""
    domain = mesh.create_unit_interval(COMM, 4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    angle = sbsm.RandomVariable(domain, scipy.stats.vonmises(6, loc=2.9))
    problem = sbsm.StochasticProblem((laplace(u, v) - 8 * angle * v) * ufl.dx, u, [clamped(V)])
    return problem, angle, sbsm.Point(ufl.sin(u), 0.5)


@pytest.mark.parallel
@pytest.mark.parametrize("version", [3, 4])
def test_a_file_keeps_the_angles_that_it_was_solved_at(version, folder):
    (problem, angle, sine), path = bearing(), DATA / f"format_{version}_angle.h5"
    with h5py.File(path, locking=False) as file:
        assert file.attrs["version"] == version
    sbsm.load(path, COMM).save(folder / "again.h5")
    for file in (path, folder / "again.h5"):
        solution = sbsm.load(file, COMM, problem)
        angles = solution.samples()[angle][:, 0]
        assert (angles.max() > np.pi) == (version == 4)
        np.testing.assert_allclose(solution.at(0.5), angles, atol=1e-10)
        np.testing.assert_allclose(solution.evaluate(sine), np.sin(angles), atol=1e-10)


if __name__ == "__main__":  # writes the file of the format that this release has
    from dolfinx_sbsm._format.codec import VERSION

    problem, _, sine = bearing()
    sbsm.Solver(problem, outputs=[sine]).solve(40).save(DATA / f"format_{VERSION}_angle.h5")
