"""Products in which a zero cancels a pole, rewritten so that their ranges are finite.

A product is held as a number times powers of sizes `|b|` and signs. These identities then
take a singular factor out of it, wherever the product is a number:

    |t|^m |t + r|^-m = Share(t, r)^m,
    t / max(t, c) = min(t / c, 1), if c > 0,
    |u|^m log u = -Entropy(|u|^m) / m,
    f(u) = u Secant(u), if f(0) = 0,

and a sum or a logarithm of a product is multiplied out to reach them. Numbers stay nodes,
and exponents stay fractions, so that nothing is rounded outside a rule.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Maximum
from botorch_palm._formula.curves import Exp, Log, Power, Tanh, Wave
from botorch_palm._formula.limits import Either, Entropy, PowerSecant, Secant, Share, Sign
from botorch_palm._formula.node import Node, apply, as_node, minimum, weighted_sum

# A product is read to so many nodes, a sum is multiplied out up to so many terms, and the
# identities are tried so many times for one product and for one formula.
_MAX_FACTORS, _MAX_TERMS, _MAX_TRIES, _MAX_TOTAL_TRIES = 24, 24, 64, 2000
_ONE = Fraction(1)
# A constant below this keeps a divisor off zero.
_TINY = 1e-3
# A power's secant is accurate enough up to this exponent.
_MAX_EXPONENT = 400


@dataclass(frozen=True)
class _Monomial:
    """`Π |b| ** sizes[b]`, times the signs of `signs`, times the nodes in `rest`."""

    sizes: dict[Node, Fraction] = field(default_factory=dict)
    signs: tuple[Node, ...] = ()
    rest: tuple[Node, ...] = ()

    def __mul__(self, other: _Monomial) -> _Monomial:
        sizes = dict(self.sizes)
        for base, exponent in other.sizes.items():
            sizes[base] = sizes.get(base, 0) + exponent
        signs = [b for b in self.signs if b not in other.signs]
        signs += [b for b in other.signs if b not in self.signs]
        sizes = {base: exponent for base, exponent in sizes.items() if exponent}
        return _Monomial(sizes, tuple(signs), self.rest + other.rest)

    def size(self, power: Fraction) -> _Monomial:
        """Return a power of the first of the three parts."""
        return _Monomial({base: power * p for base, p in self.sizes.items()})

    def over(self, base: Node) -> _Monomial:
        return self * _Monomial({base: -_ONE}, (base,))

    def times(self, *nodes: Node) -> _Monomial:
        return self * _Monomial(rest=nodes)

    def varying(self, sign: int) -> dict[Node, Fraction]:
        """Return the numerator's factors or the denominator's, but for the constants."""
        return {b: p for b, p in self.sizes.items() if sign * p > 0 and not b.is_constant}

    def multiples_of(self, other: _Monomial) -> Fraction:
        """Return the largest power of `other` that is a factor of this, or 0."""
        factors = other.varying(1) | other.varying(-1)
        shares = (self.sizes.get(base, 0) / p for base, p in factors.items())
        return max(min(shares, default=Fraction(0)), Fraction(0))

    def node(self) -> Node:
        factors = [_raised(Node((base,), Abs()), p) for base, p in self.sizes.items()]
        factors += [*(apply(Sign(), base) for base in self.signs), *self.rest]
        return reduce(lambda a, b: Node((a, b), Product()), factors or [as_node(1)])


class Canceller:
    """Finds finite ranges for the products of one formula, with a limit on its work."""

    def __init__(self) -> None:
        self._left, self._tries = _MAX_TOTAL_TRIES, 0

    def cancelled(self, product: Node) -> Node:
        """Return the product, with an equal form beside it if a singular factor cancels."""
        if self._left <= 0:
            return product
        self._tries = 0
        factors, met = _factors(product)
        if _is_regular(factors) and not any(node.rule == Power(-1.0) for node in met):
            return product
        other = self._reduced(factors)
        if other is None and any(
            node.rule == Power(-1.0)
            and not _factors(node)[0].varying(-1).keys() <= factors.varying(-1).keys()
            for node in met
        ):
            other = factors.node()  # A factor of the denominator has cancelled outright.
        self._left -= self._tries
        return product if other is None else Node((product, other), Either())

    def _reduced(self, product: _Monomial) -> Node | None:
        """Return the product with fewer singular factors, if an identity applies."""
        if _is_regular(product) or self._tries >= _MAX_TRIES:
            return None
        self._tries += 1
        for simpler in (*_shares(product), *_clamps(product), *_entropies(product)):
            return self._reduced(simpler) or simpler.node()
        for base, power in product.varying(1).items():
            if (found := self._expanded(product, base, power)) is not None:
                return found
        for base, power in product.varying(-1).items():
            if (found := self._divided(product, base, power)) is not None:
                return found
        return None

    def _divided(self, product: _Monomial, base: Node, power: Fraction) -> Node | None:
        """Write a divisor as a multiple of `u`, if that cancels."""
        if len(terms := _increments(base)) != 1:
            return None
        (term,), others = terms, product * _Monomial({base: -power})
        whole, rest = others * term.size(power), _Monomial(rest=term.rest).node()
        whole = whole.times(_raised(Node((rest,), Abs()), power))
        if base in others.signs:
            whole *= _Monomial(signs=(base,)) * _Monomial(signs=(*term.signs, rest))
        if term.varying(1).keys() <= whole.varying(-1).keys():
            return self._reduced(whole)
        return self._reduced(whole) or whole.node()

    def _expanded(self, product: _Monomial, base: Node, power: Fraction) -> Node | None:
        """Write one factor as a sum, each of whose terms cancels the singular ones."""
        terms = _terms(base)
        if not 0 < len(terms) <= _MAX_TERMS:
            return None
        # |base|^p R = |base R^(1/p)|^p.
        others = product * _Monomial({base: -power})
        inner, parts, has_cancelled = others.size(1 / power), [], False
        if is_plain := power == 1 and base in others.signs:  # The signs may cancel too.
            inner *= _Monomial(signs=tuple(b for b in others.signs if b is not base))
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
            return _Monomial(rest=(total, *others.rest)).node()
        # The sum has the sign of `base`, and its range shows that sign better.
        signs = tuple(total if b is base else b for b in others.signs)
        return _Monomial({total: power}, signs, others.rest).node()


def as_multiple(node: Node) -> Node | None:
    """Write a function that is zero at `u = 0` with multiples of `u`, or of `u²`."""
    terms = [term.node() for term in _increments(node)]
    return weighted_sum(terms, [1] * len(terms)) if terms else None


def _is_regular(product: _Monomial) -> bool:
    return not product.varying(-1) and all(b.rule != Log() for b in product.varying(1))


def _raised(size: Node, power: Fraction) -> Node:
    return size if power == 1 else Node((size,), Power(float(power)))


def _factors(node: Node, is_thorough: bool = False) -> tuple[_Monomial, list[Node]]:
    """Read a node as a monomial. Also return the nodes that were taken apart."""
    met: list[Node] = []
    product, stack = _Monomial(), [(node, _ONE, True)]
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
            product *= _Monomial({node: power}, (node,) if has_sign else ())
    return product, met


def _shares(product: _Monomial) -> Iterator[_Monomial]:
    """Cancel a sum in the denominator against one of its own terms."""
    for base, power in product.varying(-1).items():
        summands = _summands(base)
        constants = (abs(n.source * weight) for n, weight in summands if n.is_constant)
        if len(summands) > _MAX_TERMS or max(constants, default=0) > _TINY:
            continue
        for index, (node, weight) in enumerate(summands if len(summands) > 1 else ()):
            term = Node((node,), weights=(weight,))
            factors = _factors(term)[0]
            if count := min(product.multiples_of(factors), -power):
                args, weights = zip(*summands[:index], *summands[index + 1 :], strict=True)
                share = Node((term, Node(args, weights=weights)), Share())
                simpler = product * factors.size(-count) * _Monomial({base: count})
                yield simpler.times(_raised(share, count))


def _clamps(product: _Monomial) -> Iterator[_Monomial]:
    """Cancel a divisor that is clamped against what it clamps."""
    for base, power in product.varying(-1).items():
        if base.rule == Maximum() and len(base.args) == 2:
            term, least = sorted(base.args, key=lambda arg: arg.is_constant)
            factors = _factors(term)[0]
            count = min(product.multiples_of(factors), -power)
            if count and least.is_constant and 0 < least.source <= _TINY:
                share = minimum([Node((term, Node((least,), Power(-1.0))), Product()), 1])
                simpler = product * factors.size(-count) * _Monomial({base: count})
                yield simpler.times(_raised(Node((share,), Abs()), count))


def _entropies(product: _Monomial) -> Iterator[_Monomial]:
    """Cancel a logarithm against a power of its argument."""
    for base, power in product.varying(1).items():
        if base.rule == Log() and power >= 1:
            factors = _factors(base.args[0])[0]
            if count := product.multiples_of(factors) / power:
                entropy = Node((_raised(base.args[0], count),), Entropy())
                simpler = product.over(base) * factors.size(-count)
                yield simpler.times(Node((entropy,), weights=(float(-1 / count),)))


def _summands(node: Node) -> list[tuple[Node, float]]:
    """Open a sum, and the plain sums in it, as `a + b + c` has."""
    found: list[tuple[Node, float]] = []
    stack = [(node, 1.0)]
    while stack:
        part, weight = stack.pop()
        if part.weights and abs(weight) == 1 and len(found) + len(stack) < _MAX_TERMS:
            stack += [(a, weight * w) for a, w in zip(part.args, part.weights, strict=True)]
        else:
            found.append((part, weight))
    return found


def _terms(node: Node) -> list[_Monomial]:
    """Write a node as a sum of monomials, other than itself, if that is of any use."""
    if increments := _increments(node):
        return increments
    if node.rule == Log():
        sizes = _factors(node.args[0], is_thorough=True)[0].sizes
        logs = {Node((Node((base,), Abs()),), Log()): p for base, p in sizes.items()}
        terms = [_factors(log)[0].times(as_node(float(p))) for log, p in logs.items()]
        return terms if len(terms) > 1 else []
    summands = _summands(node) if 0 < len(node.weights) <= _MAX_TERMS else []
    return [_factors(part)[0].times(as_node(weight)) for part, weight in summands]


def _increments(node: Node) -> list[_Monomial]:
    """Write a node as a sum of multiples of `u`, if it is zero where all these `u` are."""
    rule = node.rule
    if rule in (Wave(is_cosine=False), Tanh()):
        return [_secant(Secant("tanh" if rule == Tanh() else "sin"), node.args[0])]
    if rule == Log():
        return [_secant(Secant("log1p"), u)] if (u := _less_one(node.args[0])) else []
    terms, at_zero = [], Fraction(0)
    for part, weight in _summands(node) if 0 < len(node.weights) <= _MAX_TERMS else ():
        value = part.source if part.is_constant else 1.0
        if not math.isfinite(value * weight):
            return []
        at_zero += Fraction(value) * Fraction(weight)
        if not part.is_constant:
            if (term := _above_one(part)) is None:
                return []
            terms.append(term.times(as_node(weight)))
    return terms if at_zero == 0 else []


def _above_one(node: Node) -> _Monomial | None:
    """Write `f(u) - 1` as a multiple of `u`, or of `u²`, if `f(0) = 1`."""
    if node.rule == Exp():
        return _secant(Secant("expm1"), node.args[0])
    if node.rule == Wave(is_cosine=True):
        sine = _secant(Secant("sin"), node.args[0] / 2)  # cos u - 1 = -2 sin²(u / 2)
        return (sine * sine).times(as_node(-2))
    if isinstance(node.rule, Power) and abs(node.rule.exponent) <= _MAX_EXPONENT:
        u = _less_one(node.args[0])
        return _secant(PowerSecant("power", node.rule.exponent), u) if u else None
    return None


def _less_one(node: Node) -> Node | None:
    """Return `u`, if the node is `1 + u`."""
    pairs = sorted(_summands(node), key=lambda pair: pair[0].is_constant)
    if len(pairs) != 2 or not pairs[1][0].is_constant or abs(pairs[1][1]) != 1:
        return None
    (part, weight), (constant, sign) = pairs
    return Node((part,), weights=(weight,)) if constant.source * sign == 1 else None


def _secant(rule: Secant, argument: Node) -> _Monomial:
    return _factors(argument)[0].times(Node((argument,), rule))
