"""The compiled kernel is held to NumPy."""

import numpy as np
import pytest

from dolfinx_sbsm._symbolic import compiler, graph, kernel
from dolfinx_sbsm._symbolic.graph import Symbol

SYMBOLS = Symbol("u"), Symbol("field"), Symbol("variable")


def wide_graph(operation):
    u, g, z = map(graph.symbol, SYMBOLS)
    arguments = [u * g + z, g - u * u * z, u / g][: kernel._CODE[operation].count("{}") or 2]
    node = graph.apply(operation, *arguments[: 1 if operation == "sign" else None])
    return [node * (u + g * g) - u * u * u * g, z]


def values():
    random = np.random.default_rng(0)
    arrays = [random.normal(size=shape) for shape in ((200, 100), (200, 100), (1, 100))]
    arrays[0][0, :3] = np.nan, np.inf, 0
    return dict(zip(SYMBOLS, arrays, strict=True)).__getitem__


@pytest.mark.parametrize("operation", kernel._CODE)
def test_each_operation_gives_what_numpy_gives(operation):
    roots = wide_graph(operation)
    with np.errstate(all="ignore"):
        pairs = zip(kernel.evaluate(roots, values()), graph.evaluate(roots, values()), strict=True)
    for compiled, reference in pairs:
        assert compiled.shape == (200, 100)  # NumPy would leave the second root as one row
        assert np.allclose(compiled, reference, rtol=1e-9, atol=1e-12, equal_nan=True)


def test_without_a_compiler_numpy_does_the_work(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    roots = [graph.apply("cos", graph.apply("sin", wide_graph("exp")[0]))]
    assert compiler.compiled("int missing;") is None
    with np.errstate(all="ignore"):
        found, expected = (f(roots, values())[0] for f in (kernel.evaluate, graph.evaluate))
    assert np.array_equal(found, expected, equal_nan=True)
