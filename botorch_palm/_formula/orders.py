"""The order of a node's zero or pole at a root, and what is left once that is taken out."""

from __future__ import annotations

from enum import Flag
from functools import cache, reduce
from operator import or_
from typing import NamedTuple

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Maximum
from botorch_palm._formula.curves import Power
from botorch_palm._formula.limits import GUARD, IfDefined, Share, Sign
from botorch_palm._formula.node import Node, in_order, minimum
from botorch_palm._formula.rule import Rule
from botorch_palm._formula.slopes import NAN, ONE, ZERO, Root, power_of, product_of, sum_of

# No more factors than this are taken out of a sum, and no larger slope or form is used.
_MAX_ORDER, _MAX_NODES = 4, 250


class Trait(Flag):
    """What some part of a node has, at the root.

    Attributes:
        POLE: A division by zero, but for any guard.
        GUARD: A guard, which keeps that quotient finite, or a form that may hide one.
        INDEFINITE: A `0 / 0` or an `inf - inf`, but for any guard.
        CONJUGATE: A zero that is one only where the conjugate is not zero too.
    """

    NONE, POLE, GUARD, INDEFINITE, CONJUGATE = 0, 1, 2, 4, 8


class Factored(NamedTuple):
    """A node as `(v - r)^order` times `rest`."""

    order: int
    rest: Node
    traits: Trait = Trait.NONE


class Orders:
    """Factors nodes at one root.

    A guarded quotient `1 / (u + c)` is `1 / u` times the share `u / (u + c)`. That fails at
    `u = 0`, but its product with a zero is zero there in both forms.

    Args:
        root: The root.
        forms: Equal forms of some nodes, which are factored in their place.
    """

    def __init__(self, root: Root, forms: dict[Node, Node]) -> None:
        self._root, self._forms, self._factored = root, forms, cache(self._find_factors)

    def cancelled(self, node: Node) -> tuple[Node, Node | None] | None:
        """If a node has poles here and zeros cancel them all, return an equal form.

        Also return `v - r`, if the node is no number where that is zero.
        """
        order, _, traits = factored = self._factored(node)
        if Trait.POLE not in traits or order < 0:
            return None
        form = self._whole(factored)
        if len(in_order(form)) > _MAX_NODES:
            return None
        if traits & (Trait.GUARD | Trait.CONJUGATE):  # These fail at other zeros too.
            form = Node((form,), IfDefined())
        is_indefinite = Trait.INDEFINITE in traits and Trait.GUARD not in traits
        return form, self._root.step if is_indefinite else None

    def _whole(self, factored: Factored) -> Node:
        step, order = self._root.step, factored.order
        factor = step if order > 0 else power_of(step, -1)
        return product_of(factored.rest, *[factor] * abs(order))

    def _find_factors(self, node: Node, depth: int = 0) -> Factored:
        """Orders add in a product. What is left of a sum may be zero again."""
        rule, root = node.rule, self._root
        if root.at(node) is node:
            return Factored(0, node)
        is_whole = isinstance(rule, Power) and rule.exponent in range(-9, 10)
        if node in root.variables or not (
            is_whole or rule in (None, Product(), IfDefined())
        ):
            return self._deflated(Factored(0, node), depth)
        exponent = int(rule.exponent) if isinstance(rule, Power) else 1
        args, shares = node.args, []
        if exponent < 0 and (pair := guarded(args[0])) and root.is_zero(pair[0]):
            # Once `u` is factored, its range has the right sign beside the root.
            u = self._whole(self._factored(self._forms.get(pair[0], pair[0]), depth))
            args, shares = pair[:1], [guarded_share(u, pair[1], args[0].rule)] * -exponent
        parts = [self._factored(self._forms.get(arg, arg), depth) for arg in args]
        if rule is None:
            return self._of_sum(node, parts, depth)

        orders, rests, inherited = zip(*parts, strict=True)
        order, traits = sum(orders) * exponent, reduce(or_, inherited)
        is_same = rests == args and not any(orders) and Trait.POLE not in traits
        if is_same or (exponent < 0 and Trait.GUARD in traits):
            return Factored(0, node)
        traits |= _if(order < 0, Trait.POLE)
        traits |= _if(bool(shares) or rule == IfDefined(), Trait.GUARD)
        traits |= _if(min(orders) < 0 < max(orders), Trait.INDEFINITE)
        factors = rests if rule == Product() else [Node(rests, rule)]
        return Factored(order, product_of(*factors, *shares), traits)

    def _of_sum(self, node: Node, parts: list[Factored], depth: int) -> Factored:
        orders, _, inherited = zip(*parts, strict=True)
        least, rest, traits = min(orders), node, reduce(or_, inherited)
        # A term that is merely zero at the root stays as it is, beside one that is not.
        pairs = zip(parts, node.args, strict=True)
        if least or traits or any(k == 0 and r is not arg for (k, r, _), arg in pairs):
            terms = (product_of(r, *[self._root.step] * (k - least)) for k, r, _ in parts)
            rest = sum_of(zip(terms, node.weights, strict=True))
        traits = traits & ~Trait.POLE | _if(least < 0, Trait.POLE)
        order, rest, traits = self._deflated(Factored(least, rest, traits), depth)
        return Factored(order, rest, traits | _if(least < 0 <= order, Trait.INDEFINITE))

    def _deflated(self, own: Factored, depth: int) -> Factored:
        """If the rest is zero at `r`, it is `v - r` times its slope."""
        root, (order, rest, traits) = self._root, own
        if depth < _MAX_ORDER and root.is_zero(rest):
            order, equal = order + 1, root.slope(rest)
        elif depth == 0 and (pair := _conjugated(rest)) and root.is_zero(pair[0]):
            traits, equal = traits | Trait.CONJUGATE, product_of(*pair)
        else:
            return own
        # A product would drop the factors beside a plain zero, though they may be infinite.
        if equal is None or equal is ZERO or len(in_order(equal)) > _MAX_NODES:
            return own
        added = in_order(equal, known={*in_order(rest)})
        if any(node is NAN or (node.rule and node.rule.is_partial) for node in added):
            equal = Node((equal,), IfDefined())
        inner = self._factored(equal, depth + 1)
        return Factored(
            order + inner.order, inner.rest, traits | inner.traits & Trait.GUARD
        )


def _if(is_true: bool, trait: Trait) -> Trait:
    return trait if is_true else Trait.NONE


def guarded(divisor: Node) -> tuple[Node, Node] | None:
    """Return `u` and `c`, given `u + c` or `max(u, c)` with a tiny `c`."""
    if len(divisor.args) != 2 or divisor.rule not in (None, Maximum()):
        return None
    pairs = zip(divisor.args, divisor.weights or (1.0, 1.0), strict=True)
    term, guard = sorted(pairs, key=lambda pair: pair[0].is_constant)
    if not (guard[0].is_constant and 0 < guard[0].source * guard[1] <= GUARD):
        return None
    return sum_of([term]), sum_of([guard])


def guarded_share(u: Node, c: Node, rule: Rule | None) -> Node:
    """Return `u` over the guarded divisor that has this rule."""
    if rule == Maximum():
        return minimum([product_of(u, power_of(c, -1)), ONE])
    signs = (Node((node,), Sign()) for node in (u, sum_of([(u, 1.0), (c, 1.0)])))
    return product_of(Node((u, c), Share()), *signs)


def _conjugated(node: Node) -> tuple[Node, Node] | None:
    """Write `p + w sqrt(q)` as the product of `p² - w² q` and `1 / (p - w sqrt(q))`.

    The first may be zero at the root whatever the sign of `p`, which residues do not know.
    """
    terms = [*zip(node.args, node.weights, strict=True)] if node.weights else []
    roots = [term for term in terms if term[0].rule == Power(0.5)]
    if len(roots) != 1 or len(terms) < 2:
        return None
    ((root, weight),), p = roots, sum_of(term for term in terms if term not in roots)
    square = sum_of([(sum_of([(root.args[0], weight)]), weight)])
    difference = sum_of([(Node((p,), Power(2.0)), 1.0), (square, -1.0)])
    return difference, power_of(sum_of([(p, 1.0), (root, -weight)]), -1)
