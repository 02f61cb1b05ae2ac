"""Products in which a zero cancels a pole, rewritten so that their ranges are finite.

A product is held as a number times powers of sizes `|b|` and signs. These identities then
take a singular factor out of it, wherever the product is a number:

    |t|^m |t + r|^-m = Share(t, r)^m,
    t / max(t, c) = min(t / c, 1), if c > 0,
    |u|^m log v = -|u / v|^m Entropy(v^m) / m, if v is u or guards it,
    f(u) = u Secant(u), if f(0) = 0,

and a sum or a logarithm of a product is multiplied out to reach them.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from botorch_palm._formula.branches import Abs, Maximum
from botorch_palm._formula.curves import Exp, Log, Power
from botorch_palm._formula.increments import increments
from botorch_palm._formula.limits import GUARD, Either, Entropy, Share
from botorch_palm._formula.node import Node, as_node, weighted_sum
from botorch_palm._formula.orders import guarded, guarded_share
from botorch_palm._formula.products import (
    MAX_TERMS,
    Monomial,
    factorised,
    raised,
    summands,
)

# The identities are tried so many times for one product, and for one formula.
_MAX_TRIES, _MAX_TOTAL_TRIES = 64, 2000


class Canceller:
    """Finds finite ranges for the products of one formula, with a limit on its work."""

    def __init__(self) -> None:
        self._left, self._tries = _MAX_TOTAL_TRIES, 0

    def cancelled(self, product: Node) -> Node:
        """Return the product, with an equal form beside it if a singular factor cancels."""
        if self._left <= 0:
            return product
        self._tries = 0
        factors, met = factorised(product)
        if _is_regular(factors) and not any(node.rule == Power(-1.0) for node in met):
            return product
        other = self._reduced(factors)
        if other is None and any(
            node.rule == Power(-1.0)
            and not factorised(node)[0].varying(-1).keys() <= factors.varying(-1).keys()
            for node in met
        ):
            other = factors.node()  # A factor of the denominator has cancelled outright.
        self._left -= self._tries
        return product if other is None else Node((product, other), Either())

    def _reduced(self, product: Monomial) -> Node | None:
        """Return the product with fewer singular factors, if an identity applies."""
        if _is_regular(product) or self._tries >= _MAX_TRIES:
            return None
        self._tries += 1
        for identity in (_entropies, _shares, _clamps):
            for simpler in identity(product):
                return self._reduced(simpler) or simpler.node()
        for base, power in product.varying(1).items():
            if (found := self._expanded(product, base, power)) is not None:
                return found
        for base, power in product.varying(-1).items():
            if (found := self._divided(product, base, power)) is not None:
                return found
        return None

    def _divided(self, product: Monomial, base: Node, power: Fraction) -> Node | None:
        """Write a divisor as a multiple of `u`, if that cancels."""
        if len(terms := increments(base)) != 1:
            return None
        (term,), others = terms, product * Monomial({base: -power})
        whole, rest = others * term.size(power), Monomial(rest=term.rest).node()
        whole = whole.times(raised(Node((rest,), Abs()), power))
        if base in others.signs:
            whole *= Monomial(signs=(base,)) * Monomial(signs=(*term.signs, rest))
        if term.varying(1).keys() <= whole.varying(-1).keys():
            return self._reduced(whole)
        return self._reduced(whole) or whole.node()

    def _expanded(self, product: Monomial, base: Node, power: Fraction) -> Node | None:
        """Write one factor as a sum, each of whose terms cancels the singular ones."""
        terms = _terms(base)
        if not 0 < len(terms) <= MAX_TERMS:
            return None
        # |base|^p R = |base R^(1/p)|^p.
        others = product * Monomial({base: -power})
        inner, parts, has_cancelled = others.size(1 / power), [], False
        if is_plain := power == 1 and base in others.signs:  # The signs may cancel too.
            inner *= Monomial(signs=tuple(b for b in others.signs if b is not base))
        for term in terms:
            whole = term * inner
            part = self._reduced(whole)
            is_simpler = part is not None or not (
                inner.varying(-1).keys() <= whole.varying(-1).keys()
            )
            if not is_simpler and base.rule != Log():
                return None
            has_cancelled |= is_simpler
            parts.append(part or whole.node())
        if not has_cancelled:
            return None
        total = weighted_sum(parts, [1] * len(parts))
        if is_plain:
            return Monomial(rest=(total, *others.rest)).node()
        # The sum has the sign of `base`, and its range shows that sign better.
        signs = tuple(total if b is base else b for b in others.signs)
        return Monomial({total: power}, signs, others.rest).node()


def _is_regular(product: Monomial) -> bool:
    return not product.varying(-1) and all(b.rule != Log() for b in product.varying(1))


def _shares(product: Monomial) -> Iterator[Monomial]:
    """Cancel a sum in the denominator against one of its own terms.

    Terms of low degree come first. They decide near the origin, where a share is only known
    to be between 0 and 1, and the factors that they leave over take the product to zero.
    Beside a larger constant there is no pole, and only an exponential's range needs this.
    """
    for base, power in product.varying(-1).items():
        parts = summands(base)
        if not 1 < len(parts) <= MAX_TERMS:
            continue
        has_pole = all(abs(n.source * w) <= GUARD for n, w in parts if n.is_constant)
        for index in sorted(range(len(parts)), key=lambda n: _degree(parts[n][0])):
            node, weight = parts[index]
            if not has_pole and node.rule != Exp():
                continue
            term = Node((node,), weights=(weight,))
            factors = factorised(term)[0]
            if count := min(product.multiples_of(factors), -power):
                args, weights = zip(*parts[:index], *parts[index + 1 :], strict=True)
                share = Node((term, Node(args, weights=weights)), Share())
                simpler = product * factors.size(-count) * Monomial({base: count})
                yield simpler.times(raised(share, count))


def _degree(node: Node) -> float:
    return float(sum(factorised(node)[0].varying(1).values()))


def _clamps(product: Monomial) -> Iterator[Monomial]:
    """Cancel a divisor that is clamped against what it clamps."""
    for base, power in product.varying(-1).items():
        if base.rule == Maximum() and (pair := guarded(base)):
            factors = factorised(pair[0])[0]
            if count := min(product.multiples_of(factors), -power):
                share = guarded_share(*pair, base.rule)
                simpler = product * factors.size(-count) * Monomial({base: count})
                yield simpler.times(raised(Node((share,), Abs()), count))


def _entropies(product: Monomial) -> Iterator[Monomial]:
    """Cancel a logarithm against a power of its argument, or of what that guards."""
    for base, power in product.varying(1).items():
        if base.rule == Log() and power >= 1:
            (arg,), pair = base.args, guarded(base.args[0])
            factors = factorised(pair[0] if pair else arg)[0]
            if count := product.multiples_of(factors) / power:
                entropy = Node((raised(arg, count),), Entropy())
                simpler = product.over(base) * factors.size(-count)
                if pair:
                    share = Node((guarded_share(*pair, arg.rule),), Abs())
                    simpler = simpler.times(raised(share, count))
                elif {*factors.signs} <= {*simpler.signs}:  # The argument is not negative.
                    simpler *= Monomial(signs=factors.signs)
                yield simpler.times(Node((entropy,), weights=(float(-1 / count),)))


def _terms(node: Node) -> list[Monomial]:
    """Write a node as a sum of monomials, other than itself, if that is of any use."""
    if terms := increments(node):
        return terms
    if node.rule == Log():
        sizes = factorised(node.args[0], is_thorough=True)[0].sizes
        logs = {Node((Node((base,), Abs()),), Log()): p for base, p in sizes.items()}
        terms = [factorised(log)[0].times(as_node(float(p))) for log, p in logs.items()]
        return terms if len(terms) > 1 else []
    parts = summands(node) if 0 < len(node.weights) <= MAX_TERMS else []
    return [factorised(part)[0].times(as_node(weight)) for part, weight in parts]
