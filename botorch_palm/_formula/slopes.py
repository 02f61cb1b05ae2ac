"""Nodes near a point at which one of their parts, `v`, has the value `r`.

The slope `S` of a node `F` is the divided difference `(F(v) - F(r)) / (v - r)`, written
without that division. It follows the chain rule. With `g = f(r)` and `d = f - g`:

| `F`                           | `S / S(f)`                          |
|-------------------------------|-------------------------------------|
| `exp f`                       | `Secant(d) exp g`                   |
| `log f`                       | `Secant(f / g - 1) / g`             |
| `f^p`                         | `Secant(f / g - 1) g^(p - 1)`       |
| `f²`                          | `f + g`                             |
| `abs f`                       | `(f + g) / (abs f + abs g)`         |
| `sin f`                       | `Secant(d / 2) cos((f + g) / 2)`    |
| `cos f`                       | `-Secant(d / 2) sin((f + g) / 2)`   |
| `tanh f`                      | `Secant(d) (1 - tanh f tanh g)`     |
| `sigmoid f`                   | `Secant(-d) sigmoid f sigmoid(-g)`  |
| `erf f`, at `0`               | `Secant(f)`                         |
| A secant or remainder, at `0` | The next `Remainder(f)`             |

A product has `S(f h) = S(f) h + g S(h)`, and a `where` has the slope of its branch, if that
is the same at `r`. No constants are combined, since that would round them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Where
from botorch_palm._formula.curves import Erf, Exp, Log, Power, Sigmoid, Tanh, Wave
from botorch_palm._formula.node import Node, as_node, identity, in_order, where
from botorch_palm._formula.residues import Residues
from botorch_palm._formula.secants import MAX_EXPONENT, PowerSecant, Remainder, Secant

ZERO, ONE, NAN = map(as_node, (0, 1, math.nan))

Terms = list[tuple[Node, float]]


class Root:
    """The value `r` of a node `v`, at which other nodes may be zero.

    Args:
        part: `v`.
        terms: The terms and weights of a sum that has `v`, and is zero at `r`.
        residues: Tells what is zero.

    Attributes:
        step: `v - r`.
        variables: `v`, and its square if it is a square root.
    """

    def __init__(self, part: Node, terms: Terms, residues: Residues) -> None:
        weight = next(weight for term, weight in terms if term is part)
        others = sum_of((term, -weight) for term, weight in terms if term is not part)
        inverse = power_of(as_node(weight), -1)
        self._residues, value = residues, _folded(product_of(others, inverse), residues)
        self._there, self._slopes = {part: value}, dict[Node, Node | None]({part: ONE})
        self.step = product_of(sum_of(terms), inverse)
        if part.rule == Power(0.5):  # Its argument is `v²`.
            self._there[part.args[0]] = product_of(value, value)
            self._slopes[part.args[0]] = sum_of([(part, 1.0), (value, 1.0)])
        self.variables = {*self._there}

    def is_zero(self, node: Node) -> bool:
        return self._residues(self.at(node)) == 0

    def at(self, output: Node) -> Node:
        """Return a node at `v = r`, which is that very node if it does not read `v`."""
        for node in in_order(output, known=self._there):
            args = tuple(self._there[arg] for arg in node.args)
            own = Node(args, node.rule, node.weights)
            self._there[node] = node if args == node.args else _folded(own, self._residues)
        return self._there[output]

    def slope(self, output: Node) -> Node | None:
        """Return a node's slope, unless some rule in it has no formula."""
        for node in in_order(output, known=self._slopes):
            self._slopes[node] = ZERO if self.at(node) is node else self._by_rule(node)
        return self._slopes[output]

    def _by_rule(self, node: Node) -> Node | None:
        if node.rule == Where():
            now, then = node.args[0], self.at(node.args[0])
            first, second = (self._slopes[arg] or NAN for arg in node.args[1:])
            if then is not now:
                first, second = where(then, first, NAN), where(then, NAN, second)
            return where(now, first, second)
        slopes = [*filter(None, map(self._slopes.get, node.args))]
        if len(slopes) < len(node.args):
            return None
        if node.rule is None:
            return sum_of(zip(slopes, node.weights, strict=True))
        f, g = node.args[0], self.at(node.args[0])
        if node.rule == Product():
            terms = product_of(slopes[0], node.args[1]), product_of(g, slopes[1])
            return sum_of((term, 1.0) for term in terms)
        factors = _secant_factors(node, self.at(node), f, g)
        return product_of(*slopes, *factors) if factors else None


def _folded(node: Node, residues: Residues) -> Node:
    """The table's quotients by `g` rely on a zero being written as such."""
    residue = residues(node)
    return ZERO if residue == 0 else ONE if residue == 1 else node


def _secant_factors(new: Node, old: Node, f: Node, g: Node) -> list[Node]:
    """Return the factors of `(new - old) / (f - g)`, or none if there is no formula."""
    rule, (difference, both) = new.rule, (sum_of([(f, 1.0), (g, w)]) for w in (-1.0, 1.0))
    if rule == Exp():
        return [Node((difference,), Secant("expm1")), old]
    if rule == Tanh():
        bend = sum_of([(ONE, 1.0), (product_of(new, old), -1.0)])
        return [Node((difference,), Secant("tanh")), bend]
    if rule == Sigmoid():
        fall, mirrored = (sum_of([(node, -1.0)]) for node in (difference, g))
        return [Node((fall,), Secant("expm1")), new, Node((mirrored,), rule)]
    if isinstance(rule, Wave):
        half, middle = (sum_of([(node, 0.5)]) for node in (difference, both))
        sign, other = as_node(1 - 2 * rule.is_cosine), Wave(not rule.is_cosine)
        return [Node((half,), Secant("sin")), Node((middle,), other), sign]
    if rule == Power(2.0):
        return [both]
    if identity(g) == 0:
        if isinstance(rule, Erf):
            return [Node((f,), Secant("erf"))]
        if isinstance(rule, Remainder):
            return [Node((f,), Remainder(rule.secant, rule.order + 1))]
        return [Node((f,), Remainder(rule, 1))] if isinstance(rule, Secant) else []
    if rule == Abs():
        return [both, power_of(sum_of([(new, 1.0), (old, 1.0)]), -1)]
    inverse = power_of(g, -1)
    growth = sum_of([(product_of(f, inverse), 1.0), (ONE, -1.0)])
    if rule == Log():
        return [Node((growth,), Secant("log1p")), inverse]
    if isinstance(rule, Power) and abs(rule.exponent) <= MAX_EXPONENT:
        return [Node((growth,), PowerSecant("power", rule.exponent)), old, inverse]
    return []


def power_of(node: Node, exponent: float) -> Node:
    return ONE if identity(node) == 1 else Node((node,), Power(float(exponent)))


def sum_of(terms: Iterable[tuple[Node, float]]) -> Node:
    kept = [(node, weight) for node, weight in terms if identity(node) != 0]
    if not kept or (len(kept) == 1 and kept[0][1] == 1):
        return kept[0][0] if kept else ZERO
    args, weights = zip(*kept, strict=True)
    return Node(args, weights=weights)


def product_of(*factors: Node) -> Node:
    if 0 in map(identity, factors):
        return ZERO
    kept = [node for node in factors if identity(node) != 1]
    return reduce(lambda a, b: Node((a, b), Product()), kept or [ONE])
