"""An output that is a formula of other outputs, bound to a problem."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._common.arrays import Array, Batch
from .._common.checks import real_array
from .._common.outline import outline
from .._common.parallel import collective_errors
from .._common.real_view import real_view
from .._samples.formula import Formula
from .._symbolic import complex_pairs, graph
from .._symbolic.complex_pairs import Pair
from .._symbolic.graph import Node
from .kinds import Derived
from .quantities import Quantity
from .times import rows_for

_LONGEST_LABEL = 70
_TRIALS, _AGAIN = 7, 2
"""A function is tried on so many made-up samples, and then on so many of them alone."""


class Composite(Quantity):
    """A `Derived` with its outputs bound.

    Attributes:
        collapsed: Its formula gives one row for all times, so that `read` does too.
        outline: What the formula is, for a signature.
        functions: For each Python function in it or in its parts: the user's output, and what the
            function gave for the made-up samples.
    """

    def __init__(
        self, output: Derived, parts: list[Quantity], levels: Sequence[float | None]
    ) -> None:
        self.V, self.operands, self._every = parts[0].V, parts, rows_for(levels, None, True)
        self.collapsed = output.over_time or all(part.over_time for part in parts)
        self.over_time, self.tests = int(self.collapsed), [w for p in parts for w in p.tests]
        self.functions: tuple[object, ...] = tuple(
            one for part in parts if isinstance(part, Composite) for one in part.functions
        )
        self.joint = output._joint
        function, labels = output.function, [part.label for part in parts]
        if not isinstance(function, Node):
            word = str(getattr(function, "__name__", "")).replace("<lambda>", "") or "function"
            self.label = output.name or _short(f"{word} of {' and '.join(labels)}")
            self.outline: object = outline(function), output.over_time
            called = _Called(function, parts, output.over_time, self.label)
            with collective_errors(self.V.mesh.comm):
                self.functions += ((output, called.tried(len(self._every))),)
            self.formula, self.parts = Formula(called), called.parts
            self.shape = (*(called.shape or ()), *[2] * (self.parts - 1))
            return
        self.outline = graph.to_list(function), output.over_time
        if output.over_time:
            self.label, self.shape = output.name or f"time integral of {labels[0]}", parts[0].shape
            self.parts = parts[0].parts
            self.formula = Formula(function, _trapezoid(parts[0], [levels[j] for j in self._every]))
            return
        for part in parts:
            if part.width != part.parts:
                raise ValueError(
                    f"Arithmetic takes scalar outputs, and the {part.label} has shape "
                    f"{part.value_shape}. Take one component, as in Point(u[0], x), or use Derived."
                )
        self.label = output.name or _text(function, labels)
        self.formula, self.shape = Formula(function), ()
        if any(part.parts == 2 for part in parts):
            self.formula = Formula(found := _of_complex(function, parts))
            self.parts, self.shape = len(found), (2,) * (len(found) - 1)

    @property
    def units(self) -> Array:
        return (
            np.arange(self.width) // self.parts
            if self.formula.weights is None
            else self.operands[0].units
        )

    def rows_of(self, part: Quantity, rows: Sequence[int]) -> list[int]:
        """Return the rows at which a part is read, for some rows of this output."""
        return self._every if part.over_time else list(rows)

    def combined(self, tables: Sequence[Array]) -> Array:
        """Return the values (n, rows or 1, width), from those that the parts `read`."""
        with collective_errors(self.V.mesh.comm):
            return self.formula([p.finished(x) for p, x in zip(self.operands, tables, strict=True)])

    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        return self.combined(
            [part.read(x, batch, self.rows_of(part, rows)) for part in self.operands]
        )


def _of_complex(function: Node, operands: list[Quantity]) -> tuple[Node, ...]:
    """Return the real part of a formula of some complex scalars, and any imaginary part."""

    def visit(node: Node, args: list[Pair]) -> Pair:
        if args:
            return complex_pairs.apply(node.op, *args)
        both = node.op == "symbol" and operands[node.value.number].parts == 2
        return node, graph.symbol(node.value._replace(part=1)) if both else graph.ZERO

    real, imaginary = graph.fold([function], visit)[0]
    return (real,) if imaginary is graph.ZERO else (real, imaginary)


def _trapezoid(part: Quantity, times: Sequence[float | None]) -> Array:
    if len(times) == 1:
        raise ValueError(
            "TimeIntegral needs time points, and the problem is stationary. Use the output itself."
        )
    if part.over_time:
        raise ValueError(
            f"TimeIntegral takes a value for each time point, and the {part.label} has one for "
            "all times. Integrate the output that it is made from."
        )
    return np.convolve(np.diff(np.array(times, dtype=float)), [0.5, 0.5])


def _short(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[:_LONGEST_LABEL]}..."


def _text(root: Node, labels: list[str]) -> str:
    def visit(node: Node, texts: list[str]) -> str:
        if not texts:
            return labels[node.value.number] if node.op == "symbol" else f"{node.value:g}"
        if node.op == "abs":
            return f"|{texts[0]}|"
        if node.op == "add":
            return _short(" + ".join(texts).replace("+ -", "- "))
        bracketed = ("add",), ("add", "multiply", "divide")
        a, b = (
            f"({text})" if operand.op in ops else text
            for operand, text, ops in zip(node.args, texts, bracketed, strict=True)
        )
        sign = "/" if node.op == "divide" else "*"
        return _short(f"-{b}" if (a, sign) == ("-1", "*") else f"{a} {sign} {b}")

    return graph.fold([root], visit)[0]


class _Called:
    """A user's function as a function of tables, with its results checked. Not collective.

    Attributes:
        shape: That of one value; None if no trial has shown it, and it must then be a scalar.
        parts: 2 if the trial gave complex numbers, as a function of complex outputs may.
    """

    def __init__(
        self, function: Callable[..., object], parts: list[Quantity], over_time: bool, label: str
    ) -> None:
        self._function, self._parts, self._over_time = function, parts, over_time
        self._subject = f"The function of the Derived '{label}'"
        self.shape: tuple[int, ...] | None = None
        self.parts = max(part.parts for part in parts)

    def tried(self, times: int) -> bytes:
        """Find the shape from made-up values, and return the results at those."""
        generator, times = np.random.default_rng(0), times if self._over_time else 1
        tables = [
            generator.uniform(0.5, 1.5, (_TRIALS, 1 if part.over_time else times, part.width))
            for part in self._parts
        ]
        with warnings.catch_warnings(action="ignore"):
            try:
                first = self._called(tables)
            except ValueError:  # a table may not reach these values; a real fault will show again
                with suppress(ValueError):
                    self.shape = (first := self._called([x[:0] for x in tables])).shape[1:]
                    self.parts = 1 + np.iscomplexobj(first)
                return b""
            self.shape, self.parts = (
                first.shape[1:] if first.size else (),
                1 + np.iscomplexobj(first),
            )
            self._checked(first, _TRIALS)
            again = self._checked(self._called([x[:_AGAIN] for x in tables]), _AGAIN)
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        if not np.allclose(again.ravel(), first[:_AGAIN].ravel(), 1e-4, 1e-6 * size, True):
            raise ValueError(
                f"{self._subject} gives a sample a value that depends on the other samples, or on "
                "chance. It must treat each row alone: reduce over axis=1, not over axis 0."
            )
        return first.tobytes()

    def _called(self, tables: Sequence[Array]) -> Array:
        arguments = []
        for part, x in zip(self._parts, tables, strict=True):
            x = part.numbers(x if self._over_time and not part.over_time else x[:, 0])
            arguments.append(x.copy())  # it may write to them
        try:
            with np.errstate(all="ignore"):
                result: Any = self._function(*arguments)
            if result is None:
                raise TypeError("it returned None")
            if self.parts == 2 and np.iscomplexobj(result):
                return np.asarray(result, dtype=complex)
            return real_array("Its results", result)
        except Exception as error:
            shapes = ", ".join(str(x.shape) for x in arguments)
            cause = f"{type(error).__name__}: {error}".rstrip(".")
            raise ValueError(
                f"{self._subject} failed on arrays of shape {shapes}, with {cause}. It must take "
                "one array for each output, samples first, and return real numbers."
            ) from error

    def _checked(self, result: Array, count: int) -> Array:
        shape = self.shape or ()
        squeezed = count == 1 and result.size == math.prod(shape)
        if result.shape != (count, *shape) and not squeezed:
            raise ValueError(
                f"{self._subject} returned shape {result.shape} for {count} samples. It must "
                "return one row for each sample, (n,) or (n, components), with the same components "
                "in every call. Reduce over axis=1, and join with np.stack(..., axis=1)."
                + " As it failed on made-up values near 1, it must return (n,)."
                * (self.shape is None)
            )
        return result.reshape(count, -1)

    def __call__(self, tables: Sequence[Array]) -> Array:
        count, width = len(tables[0]), math.prod(self.shape or ()) * self.parts
        rows = 1 if self._over_time else max(x.shape[1] for x in tables)
        if not self._over_time:  # each time point is a sample of its own
            tables = [np.broadcast_to(x, (count, rows, x.shape[2])) for x in tables]
            tables = [x.reshape(count * rows, 1, x.shape[2]) for x in tables]
        # A function might raise at an unsolved sample, or turn its NaN into a number.
        known = ~np.any([np.isnan(x).all(axis=(1, 2)) for x in tables], axis=0)
        values = np.full((count * rows, width), np.nan)
        if known.any():
            tables = tables if known.all() else [x[known] for x in tables]
            found = self._checked(self._called(tables), len(tables[0]))
            values[known] = real_view(found, self.parts, -1)
        return values.reshape(count, rows, width)
