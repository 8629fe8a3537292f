"""Split a graph into monomials in u and the random inputs, and a remainder."""

from dataclasses import dataclass
from typing import NamedTuple

from .._symbolic import graph
from .._symbolic.graph import ONE, ZERO, Node, Symbol

_MAX_DEGREE = 5
_MAX_MONOMIALS = 2000
_DETERMINISTIC = frozenset({"data", "time"})
_UNIFORM = frozenset({"variable", "signal"})


class Monomial(NamedTuple):
    """scalar(variables, signals) × Π factors, each a symbol of u, a field or a process."""

    scalar: Node
    factors: tuple[Symbol, ...]

    @property
    def signature(self) -> tuple[tuple[str, int], ...]:
        """Which function each factor belongs to: u first, then fields, then processes."""
        return tuple((s.kind, s.number) for s in self.factors)

    @property
    def degree(self) -> int:
        """The degree in u."""
        return sum(s.kind == "u" for s in self.factors)

    def node(self) -> Node:
        """The monomial as a graph."""
        product = self.scalar
        for factor in self.factors:
            product = product * graph.symbol(factor)
        return product


_UNIT = Monomial(ONE, ())


@dataclass
class Split:
    """Σ coefficient × monomial + rest, with deterministic coefficients."""

    terms: dict[Monomial, Node]
    rest: Node = ZERO


def split(roots: list[Node]) -> list[Split]:
    """Expand each root as far as it is a polynomial."""
    return graph.fold(roots, _visit)


def _is_scale(node: Node) -> bool:
    return node.kinds <= _DETERMINISTIC or node.kinds <= _UNIFORM


def _scale(node: Node) -> Split:
    if node is ZERO:
        return Split({})
    return Split({_UNIT: node} if node.kinds <= _DETERMINISTIC else {Monomial(node, ()): ONE})


def _visit(node: Node, parts: list[Split]) -> Split:
    multiple = node.op == "multiply" and any(a.op == "number" for a in node.args)
    if _is_scale(node) and not multiple:
        return _scale(node)
    if node.op == "symbol":
        return Split({Monomial(ONE, (node.value,)): ONE})
    first, last = node.args[0], node.args[-1]
    result: Split | None = None
    if node.op == "add":
        result = _sum(*parts)
    elif node.op == "multiply":
        result = _product(first, parts[0], last, parts[1])
    elif node.op == "divide" and _is_scale(last):
        result = _product(first, parts[0], ONE / last, _scale(ONE / last))
    elif node.op == "power" and last.op == "number" and last.value in range(2, _MAX_DEGREE + 1):
        result = parts[0]
        for _ in range(int(last.value) - 1):
            result = result and _product(node, result, first, parts[0])
    elif node.op == "where" and first.kinds <= _DETERMINISTIC:
        yes, no = parts[1:]
        terms = {
            m: graph.apply("where", first, yes.terms.get(m, ZERO), no.terms.get(m, ZERO))
            for m in {**yes.terms, **no.terms}
        }
        result = Split(terms, graph.apply("where", first, yes.rest, no.rest))
    elif node.op == "where" and "signal" in first.kinds and first.kinds <= _UNIFORM:
        result = _sum(_switched(first, parts[1], True), _switched(first, parts[2], False))
    return result or Split({}, node)


def _switched(condition: Node, branch: Split, taken: bool) -> Split:
    """One branch of a conditional that is uniform in space, with the condition in its scalars."""

    def where(node: Node) -> Node:
        return graph.apply("where", condition, *((node, ZERO) if taken else (ZERO, node)))

    terms = {m._replace(scalar=where(m.scalar)): known for m, known in branch.terms.items()}
    return Split(terms, where(branch.rest))


def _sum(a: Split, b: Split) -> Split:
    terms = dict(a.terms)
    for monomial, coefficient in b.terms.items():
        terms[monomial] = terms.get(monomial, ZERO) + coefficient
    return Split({m: c for m, c in terms.items() if c is not ZERO}, a.rest + b.rest)


def _product(left: Node, a: Split, right: Node, b: Split) -> Split | None:
    """Multiply out two splits. Return None to keep the product whole, and so its sign."""
    if (a.rest is not ZERO and not _is_scale(right)) or (
        b.rest is not ZERO and not _is_scale(left)
    ):
        return None
    if len(a.terms) * len(b.terms) > _MAX_MONOMIALS:
        return None
    terms: dict[Monomial, Node] = {}
    for m, c in a.terms.items():
        for n, d in b.terms.items():
            factors = tuple(sorted(m.factors + n.factors, key=lambda s: (s.kind != "u", s)))
            if len(factors) > _MAX_DEGREE:
                return None
            product = Monomial(m.scalar * n.scalar, factors)
            terms[product] = terms.get(product, ZERO) + c * d
    return Split(terms, a.rest * right + left * b.rest)
