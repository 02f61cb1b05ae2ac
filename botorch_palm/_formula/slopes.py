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
from functools import cache, reduce
from typing import NamedTuple

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Where
from botorch_palm._formula.curves import Erf, Exp, Log, Power, Sigmoid, Tanh, Wave
from botorch_palm._formula.limits import IfDefined
from botorch_palm._formula.node import Node, as_node, identity, in_order, where
from botorch_palm._formula.residues import Residues
from botorch_palm._formula.secants import MAX_EXPONENT, PowerSecant, Remainder, Secant

_ZERO, _ONE, _NAN = map(as_node, (0, 1, math.nan))
# No more factors than this are taken out of one sum, and no larger slope is used.
_MAX_ORDER, _MAX_NODES = 4, 250


class Factored(NamedTuple):
    """A node as `(v - r)^order` times `rest`, and whether any part of it has a pole."""

    order: int
    rest: Node
    has_pole: bool = False


class Root:
    """The value `r` of a node `v`, at which other nodes may be zero.

    Args:
        part: `v`.
        value: `r`.
        residues: Tells what is zero.
        forms: Equal forms of some nodes, which are factored in their place.
    """

    def __init__(
        self, part: Node, value: Node, residues: Residues, forms: dict[Node, Node]
    ) -> None:
        self._part, self._residues, self._forms = part, residues, forms
        self._there = {part: self._folded(value)}
        self._step = _sum([(part, 1.0), (self._there[part], -1.0)])
        self._factored, self._slope = cache(self._find_factors), cache(self._find_slope)

    def is_zero(self, node: Node) -> bool:
        return self._residues(self._at(node)) == 0

    def cancelled(self, node: Node) -> Node | None:
        """Return an equal form, if the node has poles here and zeros cancel them all."""
        order, rest, has_pole = self._factored(node)
        return _product(rest, *[self._step] * order) if has_pole and order >= 0 else None

    def _at(self, output: Node) -> Node:
        """Return a node at `v = r`, which is that very node if it does not read `v`."""
        for node in in_order(output, known=self._there):
            args = tuple(self._there[arg] for arg in node.args)
            own = Node(args, node.rule, node.weights)
            self._there[node] = node if args == node.args else self._folded(own)
        return self._there[output]

    def _folded(self, node: Node) -> Node:
        """The table's quotients by `g` rely on a zero being written as such."""
        residue = self._residues(node)
        return _ZERO if residue == 0 else _ONE if residue == 1 else node

    def _find_factors(self, node: Node, depth: int = 0) -> Factored:
        """Orders add in a product. What is left of a sum may be zero again."""
        rule = node.rule
        if self._at(node) is node:
            return Factored(0, node)
        is_whole = isinstance(rule, Power) and rule.exponent in range(-9, 10)
        if node is self._part or not (is_whole or rule in (None, Product(), IfDefined())):
            return self._deflated(Factored(0, node), depth)
        parts = [self._factored(self._forms.get(arg, arg), depth) for arg in node.args]
        orders, rests, poles = zip(*parts, strict=True)
        if rule is None:
            order, rest = min(orders), node
            if order or rests != node.args:
                terms = (_product(r, *[self._step] * (k - order)) for k, r, _ in parts)
                rest = _sum(zip(terms, node.weights, strict=True))
            return self._deflated(Factored(order, rest, order < 0), depth)
        if rests == node.args and not any(orders) and not any(poles):
            return Factored(0, node)
        if rule == Product():
            return Factored(sum(orders), _product(*rests), any(poles))
        order = orders[0] * (int(rule.exponent) if isinstance(rule, Power) else 1)
        return Factored(order, Node(rests, rule), poles[0] or order < 0)

    def _deflated(self, own: Factored, depth: int) -> Factored:
        """If the rest is zero at `r`, it is `v - r` times its slope."""
        if depth == _MAX_ORDER or not self.is_zero(own.rest):
            return own
        nodes = in_order(own.rest)
        *_, slope = map(self._slope, nodes)  # In this order, it does not recurse deeply.
        if slope is None or len(in_order(slope)) > _MAX_NODES:
            return own
        added = in_order(slope, known={*nodes})
        if any(node is _NAN or (node.rule and node.rule.is_partial) for node in added):
            slope = Node((slope,), IfDefined())
        order, rest, _ = self._factored(slope, depth + 1)
        return Factored(own.order + 1 + order, rest, own.has_pole)

    def _find_slope(self, node: Node) -> Node | None:
        if node is self._part or self._at(node) is node:
            return _ONE if node is self._part else _ZERO
        if node.rule == Where():
            now, then = node.args[0], self._at(node.args[0])
            first, second = (self._slope(arg) or _NAN for arg in node.args[1:])
            if then is not now:
                first, second = where(then, first, _NAN), where(then, _NAN, second)
            return where(now, first, second)
        slopes = [*filter(None, map(self._slope, node.args))]
        if len(slopes) < len(node.args):
            return None
        if node.rule is None:
            return _sum(zip(slopes, node.weights, strict=True))
        f, g = node.args[0], self._at(node.args[0])
        if node.rule == Product():
            terms = _product(slopes[0], node.args[1]), _product(g, slopes[1])
            return _sum((term, 1.0) for term in terms)
        factors = _secant_factors(node, self._at(node), f, g)
        return _product(*slopes, *factors) if factors else None


def _secant_factors(new: Node, old: Node, f: Node, g: Node) -> list[Node]:
    """Return the factors of `(new - old) / (f - g)`, or none if there is no formula."""
    rule, (difference, both) = new.rule, (_sum([(f, 1.0), (g, w)]) for w in (-1.0, 1.0))
    if rule == Exp():
        return [Node((difference,), Secant("expm1")), old]
    if rule == Tanh():
        bend = _sum([(_ONE, 1.0), (_product(new, old), -1.0)])
        return [Node((difference,), Secant("tanh")), bend]
    if rule == Sigmoid():
        fall, mirrored = (_sum([(node, -1.0)]) for node in (difference, g))
        return [Node((fall,), Secant("expm1")), new, Node((mirrored,), rule)]
    if isinstance(rule, Wave):
        half, middle = (_sum([(node, 0.5)]) for node in (difference, both))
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
        return [both, _raised(_sum([(new, 1.0), (old, 1.0)]), -1)]
    inverse = _raised(g, -1)
    growth = _sum([(_product(f, inverse), 1.0), (_ONE, -1.0)])
    if rule == Log():
        return [Node((growth,), Secant("log1p")), inverse]
    if isinstance(rule, Power) and abs(rule.exponent) <= MAX_EXPONENT:
        return [Node((growth,), PowerSecant("power", rule.exponent)), old, inverse]
    return []


def _raised(node: Node, exponent: float) -> Node:
    return _ONE if identity(node) == 1 else Node((node,), Power(float(exponent)))


def _sum(terms: Iterable[tuple[Node, float]]) -> Node:
    kept = [(node, weight) for node, weight in terms if identity(node) != 0]
    if not kept or (len(kept) == 1 and kept[0][1] == 1):
        return kept[0][0] if kept else _ZERO
    args, weights = zip(*kept, strict=True)
    return Node(args, weights=weights)


def _product(*factors: Node) -> Node:
    if 0 in map(identity, factors):
        return _ZERO
    kept = [node for node in factors if identity(node) != 1]
    return reduce(lambda a, b: Node((a, b), Product()), kept or [_ONE])
