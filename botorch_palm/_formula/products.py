"""Nodes read as products of powers.

Numbers stay nodes, and exponents stay fractions, so that nothing is rounded outside a rule.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs
from botorch_palm._formula.curves import Power
from botorch_palm._formula.limits import Either, Sign
from botorch_palm._formula.node import Node, apply, as_node

# A product is read to so many nodes, and a sum is opened up to so many terms.
_MAX_FACTORS, MAX_TERMS = 24, 24
_ONE = Fraction(1)


@dataclass(frozen=True)
class Monomial:
    """`Π |b| ** sizes[b]`, times the signs of `signs`, times the nodes in `rest`."""

    sizes: dict[Node, Fraction] = field(default_factory=dict)
    signs: tuple[Node, ...] = ()
    rest: tuple[Node, ...] = ()

    def __mul__(self, other: Monomial) -> Monomial:
        sizes = dict(self.sizes)
        for base, exponent in other.sizes.items():
            sizes[base] = sizes.get(base, 0) + exponent
        signs = [b for b in self.signs if b not in other.signs]
        signs += [b for b in other.signs if b not in self.signs]
        sizes = {base: exponent for base, exponent in sizes.items() if exponent}
        return Monomial(sizes, tuple(signs), self.rest + other.rest)

    def size(self, power: Fraction) -> Monomial:
        """Return a power of the first of the three parts."""
        return Monomial({base: power * p for base, p in self.sizes.items()})

    def over(self, base: Node) -> Monomial:
        return self * Monomial({base: -_ONE}, (base,))

    def times(self, *nodes: Node) -> Monomial:
        return self * Monomial(rest=nodes)

    def varying(self, sign: int) -> dict[Node, Fraction]:
        """Return the numerator's factors or the denominator's, but for the constants."""
        return {b: p for b, p in self.sizes.items() if sign * p > 0 and not b.is_constant}

    def multiples_of(self, other: Monomial) -> Fraction:
        """Return the largest power of `other` that is a factor of this, or 0."""
        factors = other.varying(1) | other.varying(-1)
        shares = (self.sizes.get(base, 0) / p for base, p in factors.items())
        return max(min(shares, default=Fraction(0)), Fraction(0))

    def node(self) -> Node:
        factors = [raised(Node((base,), Abs()), p) for base, p in self.sizes.items()]
        factors += [*(apply(Sign(), base) for base in self.signs), *self.rest]
        return reduce(lambda a, b: Node((a, b), Product()), factors or [as_node(1)])


def raised(size: Node, power: Fraction) -> Node:
    return size if power == 1 else Node((size,), Power(float(power)))


def factorised(node: Node, is_thorough: bool = False) -> tuple[Monomial, list[Node]]:
    """Read a node as a monomial. Also return the nodes that were taken apart."""
    met: list[Node] = []
    product, stack = Monomial(), [(node, _ONE, True)]
    while stack:
        node, power, has_sign = stack.pop()
        rule, parts = node.rule, []
        if isinstance(rule, Product) or (is_thorough and isinstance(rule, Either)):
            args = node.args if isinstance(rule, Product) else node.args[:1]
            parts = [(arg, power, has_sign) for arg in args]
        elif len(node.weights) == 1:
            parts = [(b, power, has_sign) for b in (*node.args, as_node(node.weights[0]))]
        elif isinstance(rule, Power) and abs(rule.exponent) < 1e3:
            is_odd = has_sign and rule.exponent % 2 == 1
            parts = [(node.args[0], power * Fraction(rule.exponent), is_odd)]
        elif isinstance(rule, Abs):
            parts = [(node.args[0], power, False)]
        if parts and len(met) < _MAX_FACTORS:
            met.append(node)
            stack += parts
        else:
            product *= Monomial({node: power}, (node,) if has_sign else ())
    return product, met


def summands(node: Node) -> list[tuple[Node, float]]:
    """Open a sum, and the plain sums in it, as `a + b + c` has."""
    found: list[tuple[Node, float]] = []
    stack = [(node, 1.0)]
    while stack:
        part, weight = stack.pop()
        if part.weights and abs(weight) == 1 and len(found) + len(stack) < MAX_TERMS:
            stack += [(a, weight * w) for a, w in zip(part.args, part.weights, strict=True)]
        else:
            found.append((part, weight))
    return found
