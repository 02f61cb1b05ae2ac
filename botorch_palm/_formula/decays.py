"""Products in which an exponential falls faster than a pole rises, as `exp(-1 / a) / a`.

Intervals see zero times infinity there. These identities move the pole into a function of
the exponent, whose range is finite:

    1 / (w e^g + r) = e^-g / (w + r e^-g),
    |g|^n e^(p g) = |n / p Decay(p g / n)|^n, where Decay(t) = t e^t,
    u^-n e^(p g) = e^h, where h = p g - n log u = h(c) + (log u - c) S.

In the last, `g` is a polynomial in `log u`, as in a log-normal density, and `S` is the
slope of `h` from `log u = c`.
"""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs
from botorch_palm._formula.curves import Exp, Log, Power
from botorch_palm._formula.limits import Decay, IfDefined
from botorch_palm._formula.node import Node, in_order, readers
from botorch_palm._formula.products import MAX_TERMS, Monomial, factorised, raised, summands
from botorch_palm._formula.residues import Residues
from botorch_palm._formula.slopes import ONE, Root, power_of, product_of, sum_of

# The rules of a polynomial. A sum has none.
_POLYNOMIAL = None, Product(), Power(2.0)


class Decayed(NamedTuple):
    """An equal form of a product, and the divisor that has cancelled in it."""

    form: Node
    divisor: Node


def decayed(node: Node) -> Decayed | None:
    """Rewrite a product, if one of its exponentials cancels a pole."""
    product = _factors(node)
    return _of_product(product) or _of_sum(product)


def _of_sum(product: Monomial) -> Decayed | None:
    """Multiply out a factor, if an exponential cancels the pole in each of its terms."""
    for base, power in product.varying(1).items():
        if power == 1 and base in product.signs and 1 < len(base.weights) <= MAX_TERMS:
            terms, weights = zip(*summands(base), strict=True)
            found = [_of_product(product.over(base) * _factors(term)) for term in terms]
            if len(parts := [*filter(None, found)]) == len(terms):
                forms, divisors = zip(*parts, strict=True)
                return Decayed(sum_of(zip(forms, weights, strict=True)), divisors[0])
    return None


def _of_product(product: Monomial) -> Decayed | None:
    for base, power in product.varying(-1).items():
        product *= _divided_through(base, power, product)
    for base, power in product.sizes.items():
        if base.rule == Exp():
            parts = base.args[0], power, product * Monomial({base: -power})
            if found := _of_logarithm(*parts) or _of_pole(*parts):
                return found
    return None


def _factors(node: Node) -> Monomial:
    return factorised(node, is_thorough=True)[0]


def _poles(exponent: Node, product: Monomial) -> dict[Node, Fraction]:
    """Return the divisors that the two share, with the exponent's powers."""
    divisors = _factors(exponent).varying(-1)
    return {b: p for b, p in divisors.items() if b in product.varying(-1)}


def _divided_through(base: Node, power: Fraction, product: Monomial) -> Monomial:
    """Return a factor that takes such an exponential out of a sum. The sign stays."""
    terms = summands(base)
    for term, _ in terms if len(terms) > 1 else ():
        if term.rule == Exp() and _poles(term.args[0], product):
            inverse = power_of(term, -1)
            rest = [(ONE if t is term else product_of(t, inverse), w) for t, w in terms]
            return Monomial({base: -power, term: power, sum_of(rest): power})
    return Monomial()


def _of_pole(exponent: Node, power: Fraction, others: Monomial) -> Decayed | None:
    """With `n >= 1` the new form underflows no sooner than the exponential does."""
    if not (poles := _poles(exponent, others)):
        return None
    count = max(Fraction(1), *(others.sizes[b] / p for b, p in poles.items()))
    factors, divisor = _factors(exponent), Monomial(poles).size(Fraction(-1))
    decay = Node((sum_of([(factors.node(), float(power / count))]),), Decay())
    size = Node((sum_of([(decay, float(count / power))]),), Abs())
    # Where the exponent is zero, this divides by zero.
    bounded = (factors * divisor).size(-count).times(raised(size, count)).node()
    form = (others * divisor.size(count)).times(Node((bounded,), IfDefined()))
    return Decayed(form.node(), divisor.node())


def _of_logarithm(exponent: Node, power: Fraction, others: Monomial) -> Decayed | None:
    """`c` is where the first sum that has the logarithm is zero: the density's median."""
    nodes = in_order(exponent)
    for log in (node for node in nodes if node.rule == Log()):
        factors = _factors(log.args[0])
        count = others.multiples_of(factors.size(Fraction(-1)))
        if not count or any(n.rule not in _POLYNOMIAL for n in readers(exponent, [log])):
            continue
        sums = (n for n in nodes if n.weights and n.args.count(log) == 1)
        terms = next(([*zip(n.args, n.weights, strict=True)] for n in sums), [(log, 1.0)])
        root = Root(log, terms, Residues())
        whole = sum_of([(exponent, float(power)), (log, float(-count))])
        if slope := root.slope(whole):
            total = sum_of([(root.at(whole), 1.0), (product_of(root.step, slope), 1.0)])
            form = (others * factors.size(count)).times(Node((total,), Exp()))
            return Decayed(form.node(), log.args[0])
    return None
