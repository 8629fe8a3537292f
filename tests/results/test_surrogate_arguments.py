"""What a surrogate makes of tables, undefined outputs and history variables."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import stored
from plain import COMM, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._surrogate.columns import column_order

pd = pytest.importorskip("pandas")
CENTRE = (0.5, 0.5)
TABLE = {"k": [1.2, 1.9], "k1": [1.7, 1.1], "g_0": [0.3, -0.5], "g_1": [-0.2, 0.4]}


@pytest.fixture(scope="module")
def case():
    """u = (k1 + g_0 + 3 g_1) / k everywhere."""
    domain, V = square(2)
    u, v, law = fem.Function(V), ufl.TestFunction(V), scipy.stats.uniform(1, 1)
    k, k1 = (sbsm.RandomVariable(domain, law, name=name) for name in ("k", "k1"))
    g = sbsm.RandomField(V, [lambda x: 1 + 0 * x[0], lambda x: 3 + 0 * x[0]], name="g")
    problem = sbsm.StochasticProblem((k * u - k1 - g) * v * ufl.dx, u)
    solution = sbsm.Solver(problem, 1e-6, "subspace", progress=False).solve(200)
    assert solution.method == "subspace"
    table = pd.DataFrame(TABLE)
    exact = ((table.k1 + table.g_0 + 3 * table.g_1) / table.k).to_numpy()
    model = pickle.loads(pickle.dumps(solution.surrogate([CENTRE])))
    return SimpleNamespace(**locals())


def test_a_table_is_read_by_the_names_of_its_columns(case):
    mixed = case.table[["g_1", "k1", "g_0", "k"]]
    for table in (case.table, mixed, pd.DataFrame(case.table.to_numpy())):
        assert case.model(table)[:, 0] == pytest.approx(case.exact)
    assert case.model(mixed.iloc[1]) == pytest.approx(case.exact[1:])
    with pytest.warns(sbsm.AccuracyWarning, match="last axis follows problem.inputs"):
        slopes = case.model.jacobian(mixed)[0, 0]
    assert slopes == pytest.approx(np.array([-case.exact[0], 1, 1, 3]) / 1.2)


def test_the_columns_of_a_field_go_by_number_or_else_by_position():
    labels = [f"g[{j}]" for j in range(1, 12)]
    assert [sorted(labels)[j] for j in column_order(sorted(labels), ["g"] * 11)] == labels
    assert column_order(["g", "load", "g"], ["load", "g", "g"]) == [1, 0, 2]


def test_labels_that_cannot_be_matched_are_told(case, folder):
    with pytest.warns(sbsm.AccuracyWarning, match="not the inputs' names, k, k1, g"):
        assert case.model(case.table.set_axis(list("abcd"), axis=1))[:, 0] == pytest.approx(
            case.exact
        )
    with pytest.raises(ValueError, match="'k1' stands in the place of the input 'k'"):
        case.model(case.table.set_axis(["k1", "K", "g_0", "g_1"], axis=1))
    case.solution.save(folder / "s.h5")
    with pytest.warns(sbsm.AccuracyWarning, match="does not know the inputs' names"):
        sbsm.load(folder / "s.h5").surrogate([CENTRE])(case.table)


def test_an_undefined_output_is_told_and_has_no_slope(case):
    model = case.solution.surrogate([sbsm.Point(ufl.ln(case.k - 0.95), CENTRE)])
    xi = [[1.45, 1.5, 0, 0], [0.9, 1.5, 0, 0]]
    with pytest.warns(sbsm.AccuracyWarning, match="NaN or infinite at some ξ"):
        assert model(xi)[:, 0] == pytest.approx([np.log(0.5), np.nan], nan_ok=True)
    with pytest.warns(sbsm.AccuracyWarning, match="NaN or infinite at some ξ"):
        assert model.jacobian(xi)[:, 0, 0] == pytest.approx([2, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    "make", [lambda: None, pytest.param(stored.yielding_bar, marks=pytest.mark.long)]
)
def test_an_old_file_with_history_variables_is_refused_with_or_without_its_problem(make):
    loaded = sbsm.load(Path(__file__).parents[1] / "data" / "format_2_history.h5", COMM, make())
    with pytest.raises(ValueError, match="history variables in a format that surrogate does not"):
        loaded.surrogate([(1.0,)])
