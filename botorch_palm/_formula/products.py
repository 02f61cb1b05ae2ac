"""Nodes read as products of powers, and as sums of such products.

Numbers stay nodes, and exponents stay fractions, so that nothing is rounded outside a rule.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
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

    def inverse(self) -> Monomial:
        """Return the reciprocal of the first two of the three parts."""
        return self.size(-_ONE) * Monomial(signs=self.signs)

    def without_numbers(self) -> tuple[Fraction, Monomial]:
        """Take out the whole powers of constants, and return their exact product."""
        number, others = _ONE, self
        for base, power in self.sizes.items():
            is_number = base.is_constant and 0 < abs(base.source) < math.inf
            if is_number and power in range(-9, 10):
                is_negative = base in self.signs and base.source < 0
                number *= (-1) ** is_negative * Fraction(abs(base.source)) ** int(power)
                others = others.substituted(base, Monomial())
        return number, others

    def over(self, base: Node) -> Monomial:
        return self * Monomial({base: -_ONE}, (base,))

    def substituted(self, base: Node, equal: Monomial) -> Monomial:
        """Replace a base by an equal monomial that has no `rest`."""
        power = self.sizes[base]
        signs = Monomial(signs=(base,)) * Monomial(signs=equal.signs)
        product = self * Monomial({base: -power}) * equal.size(power)
        return product * signs if base in self.signs else product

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


class FactoredSum:
    """A sum, as what its terms share times an exact combination of what is left of them."""

    def __init__(self, node: Node) -> None:
        terms = _terms(node)
        bases = [base for term in terms for base in term.sizes if not base.is_constant]
        least = {base: min(t.sizes.get(base, Fraction(0)) for t in terms) for base in bases}
        self._shared = Monomial(
            {base: power for base, power in least.items() if power},
            tuple(base for base, power in least.items() if power % 2 == 1),
        )
        self._weights = _combined([term * self._shared.inverse() for term in terms])

    def over(self, other: FactoredSum) -> Monomial | None:
        """Return the quotient, if it is a monomial wherever `other` is not zero."""
        if self._weights.keys() != other._weights.keys():
            return None
        ratios = {weight / other._weights[key] for key, weight in self._weights.items()}
        whole = ratios.pop().as_integer_ratio() if len(ratios) == 1 else ()
        if not whole or any(n.bit_length() > 1000 or n != float(n) for n in whole):
            return None
        numerator, denominator = (factorised(as_node(n))[0] for n in whole)
        return numerator * self._shared * (denominator * other._shared).inverse()


def _combined(terms: list[Monomial]) -> dict[Hashable, Fraction]:
    """Add up the weights of like terms, with inner sums opened. Too many give none."""
    weights: dict[Hashable, Fraction] = defaultdict(Fraction)
    stack = [(term, _ONE) for term in terms]
    for _ in range(2 * MAX_TERMS):
        term, weight = stack.pop()
        number, term = term.without_numbers()
        match term.signs:
            case (base,) if 0 < len(base.weights) <= MAX_TERMS and term.sizes == {base: 1}:
                stack += [(own, weight * number) for own in _terms(base)]
            case signs:
                weights[frozenset(term.sizes.items()), frozenset(signs)] += weight * number
        if not stack:
            return {key: weight for key, weight in weights.items() if weight}
    return {}


def _terms(node: Node) -> list[Monomial]:
    return [
        factorised(Node((arg,), weights=(weight,)), is_thorough=True)[0]
        for arg, weight in zip(node.args, node.weights, strict=True)
    ]
