"""The sample module, which knows nothing of finite elements."""

import ast
import sys

from launch import ROOT

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_sbsm._samples import newton
from dolfinx_sbsm._samples.sources import SOURCES, Drawn
from dolfinx_sbsm._symbolic import graph, intervals

LAWS = [
    scipy.stats.uniform(-0.5, 1),
    scipy.stats.norm(2, 3),
    scipy.stats.gamma(2),
    scipy.stats.uniform(3, 2),
]
DIMENSIONS = [70, 3, 2, 1]
X = graph.Symbol("u")
QUICK = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def test_it_imports_numpy_and_scipy_only():
    folders = ["_samples", "_statistics", "_surrogate", "_symbolic"]
    files = [file for name in folders for file in (ROOT / "dolfinx_sbsm" / name).rglob("*.py")]
    common = ["arrays", "errors", "real_view"]
    files += [ROOT / "dolfinx_sbsm" / "_common" / f"{name}.py" for name in common]
    imported = set()
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text()))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("_common"):
            assert node.module.removeprefix("_common.") in common
    assert imported - sys.stdlib_module_names - {"dolfinx_sbsm_surrogate"} == {"numpy", "scipy"}


@QUICK
@given(st.integers(0, 700), st.integers(1, 300), st.sampled_from(["random", "sobol"]))
def test_a_sample_does_not_depend_on_the_chunk_or_on_n(start, count, sampler):
    whole = np.hstack(SOURCES[sampler](LAWS, DIMENSIONS, 1000, 5).rows(slice(0, 1000)))
    source = SOURCES[sampler](LAWS, DIMENSIONS, start + count, 5)
    assert np.array_equal(
        np.hstack(source.rows(slice(start, start + count))), whole[start : start + count]
    )
    indices = np.array([start + count - 1, 0, start])
    assert np.array_equal(np.hstack(source.take(indices)), whole[indices])


@pytest.mark.parametrize("sampler", SOURCES)
def test_samples_follow_their_distributions(sampler):
    batch = SOURCES[sampler](LAWS, DIMENSIONS, 4096, 0).rows(slice(0, 4096))
    for law, xi in zip(LAWS, batch, strict=True):
        assert scipy.stats.kstest(xi.ravel(), law.cdf).pvalue > 1e-3
    correlations = np.corrcoef(np.hstack(batch).T) - np.eye(sum(DIMENSIONS))
    assert np.abs(correlations).max() < 0.08


def test_single_precision_normals_have_normal_tails_and_are_independent():
    source = Drawn([scipy.stats.norm(0.5, 2)], [201], 50_000, 0)
    (xi,) = source.compact_rows(slice(0, 50_000))
    assert xi.dtype == np.float32
    assert np.array_equal(source.rows(slice(300, 777))[0], xi[300:777])
    xi = (xi - 0.5) / 2
    assert scipy.stats.kstest(xi[:2000].ravel(), "norm").pvalue > 1e-3
    for level in (1, 2, 3, 4):
        expected = xi.size * scipy.stats.norm.sf(level)
        for side in (xi, -xi):
            assert abs(np.count_nonzero(side > level) - expected) < 4 * np.sqrt(expected)
    # Two values share each radius. At no lag may their squares show it.
    squares = xi.ravel()[: 2**21].astype(float) ** 2 - 1
    lagged = np.fft.irfft(np.abs(np.fft.rfft(squares)) ** 2)
    assert np.abs(lagged[1:]).max() < 6 * lagged[0] / np.sqrt(len(squares))


def test_seeds_and_streams_differ():
    source = Drawn(LAWS, DIMENSIONS, 1, 0)
    others = [Drawn(LAWS, DIMENSIONS, 1, 1), source.independent(1, 1)]
    for other in others:
        assert not np.any(np.hstack(source.rows(slice(0, 1))) == np.hstack(other.rows(slice(0, 1))))


UNARY = [
    "sqrt",
    "exp",
    "log",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "arcsin",
    "arccos",
    "arctan",
    "erf",
    "abs",
]
BINARY = ["add", "multiply", "divide", "power", "minimum", "maximum", "arctan2"]


@pytest.mark.parametrize("op", [*UNARY, *BINARY, "jv", "yv", "iv", "kv"])
def test_derivatives_and_bounds_hold(op):
    x = graph.symbol(X)
    root = graph.apply(
        op, *([x] if op in UNARY else [x, x * x * 2.0] if op in BINARY else [1.0, x])
    )
    points = np.array([0.2, 0.4, 0.7])

    def at(node, values):
        return graph.evaluate([node], lambda _: values)[0]

    derivative = (at(root, points + 1e-6) - at(root, points - 1e-6)) / 2e-6
    assert at(graph.derivatives([root], X)[0], points) == pytest.approx(derivative, rel=1e-6)
    low, high = intervals.bounds(root, lambda _: (0.2, 0.7))
    assert np.all((low <= at(root, points)) & (at(root, points) <= high))
    assert graph.from_list(graph.to_list(root)) is root


def test_newton_flags_quadratics_without_a_root():
    a, c = np.array([0.0, 1.0, 1.0, -3.0]), np.array([-2.0, -2.0, 1.0, 4.0])

    class Quadratics:
        def residual(self, lam, index):
            return a[index, None] * lam**2 + lam + c[index, None]

        def linearize(self, lam, index):
            return self.residual(lam, index), (2 * a[index, None] * lam + 1)[:, :, None]

    with np.errstate(all="ignore"):
        lam, solved = newton.solve(Quadratics(), np.zeros((4, 1)), np.eye(1), 1e-12, 3)
    assert solved.tolist() == [True, True, False, True]
    assert lam[solved, 0] == pytest.approx([2, 1, -1])  # the roots that survive a → 0
