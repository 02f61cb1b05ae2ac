"""Functions written as multiples of what is zero where they are: `f(u) = u Secant(u)`."""

from __future__ import annotations

import math
from fractions import Fraction

from botorch_palm._formula.curves import Exp, Log, Power, Tanh, Wave
from botorch_palm._formula.node import Node, as_node, total
from botorch_palm._formula.products import MAX_TERMS, Monomial, factorised, summands
from botorch_palm._formula.secants import MAX_EXPONENT, PowerSecant, Secant


def as_multiple(node: Node) -> Node | None:
    """Write a function that is zero at `u = 0` with multiples of `u`, or of `u²`."""
    terms = [term.node() for term in increments(node)]
    return total(terms) if terms else None


def increments(node: Node) -> list[Monomial]:
    """Write a node as a sum of multiples of `u`, if it is zero where all these `u` are."""
    rule = node.rule
    if rule in (Wave(is_cosine=False), Tanh()):
        return [_secant(Secant("tanh" if rule == Tanh() else "sin"), node.args[0])]
    if rule == Log():
        return [_secant(Secant("log1p"), u)] if (u := _less_one(node.args[0])) else []
    terms, at_zero = [], Fraction(0)
    for part, weight in summands(node) if 0 < len(node.weights) <= MAX_TERMS else ():
        value = part.source if part.is_constant else 1.0
        if not math.isfinite(value * weight):
            return []
        at_zero += Fraction(value) * Fraction(weight)
        if not part.is_constant:
            if (term := _above_one(part)) is None:
                return []
            terms.append(term.times(as_node(weight)))
    return terms if at_zero == 0 else []


def _above_one(node: Node) -> Monomial | None:
    """Write `f(u) - 1` as a multiple of `u`, or of `u²`, if `f(0) = 1`."""
    if node.rule == Exp():
        return _secant(Secant("expm1"), node.args[0])
    if node.rule == Wave(is_cosine=True):
        sine = _secant(Secant("sin"), node.args[0] / 2)  # cos u - 1 = -2 sin²(u / 2)
        return (sine * sine).times(as_node(-2))
    if isinstance(node.rule, Power) and abs(node.rule.exponent) <= MAX_EXPONENT:
        u = _less_one(node.args[0])
        return _secant(PowerSecant("power", node.rule.exponent), u) if u else None
    return None


def _less_one(node: Node) -> Node | None:
    """Return `u`, if the node is `1 + u`."""
    pairs = sorted(summands(node), key=lambda pair: pair[0].is_constant)
    if len(pairs) != 2 or not pairs[1][0].is_constant or abs(pairs[1][1]) != 1:
        return None
    (part, weight), (constant, sign) = pairs
    return Node((part,), weights=(weight,)) if constant.source * sign == 1 else None


def _secant(rule: Secant, argument: Node) -> Monomial:
    return factorised(argument)[0].times(Node((argument,), rule))
