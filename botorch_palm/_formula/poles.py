"""Sums in which one pole outgrows the others, as in `1 / a - 1 / a²` or `-log a - 1 / a`.

Intervals see infinity less infinity there. If `n` is the highest order at `u = 0`,

    Σ t = |u|^-n Σ |u|^n t

wherever `u` is not zero. The second sum has a finite range, and near that point it has the
sign of the strongest pole. The identity holds for any `n`, so no proof rests on the orders.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

from torch import Tensor

from botorch_palm._formula.branches import Decided
from botorch_palm._formula.cancellation import Canceller
from botorch_palm._formula.curves import Log, Power
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.limits import Either
from botorch_palm._formula.node import (
    Node,
    columns_read,
    in_order,
    leaves_of,
    rebuilt,
    substitute,
    weighted_sum,
)
from botorch_palm._formula.products import Monomial, factorised, summands

# A logarithm grows slower than any pole, and counts as one of this order.
_OF_LOGARITHM = Fraction(1, 16)
# Poles are looked for in a formula of so many nodes, to this depth.
_MAX_NODES, _MAX_DEPTH = 1000, 32


def with_leading_poles(outputs: Sequence[Node], box: Tensor) -> list[Node]:
    """Return equal nodes, whose ranges are of use at the poles in the `2 x d` box."""
    nodes = in_order(*outputs)
    has_divisor = any(isinstance(n.rule, Power) and not n.rule.is_rising for n in nodes)
    if not has_divisor or len(nodes) > _MAX_NODES:
        return [*outputs]
    poles, new = _Poles(nodes, box), dict[Node, Node]()
    for node in nodes:
        if isinstance(node.rule, Either | Decided):
            new[node] = node  # It has a better form already, or only its sign counts.
        elif node.weights and (form := poles.factored(node)):
            new[node] = substitute(form, new.get)
        else:
            new[node] = rebuilt(node, [new[arg] for arg in node.args])
    return [new[output] for output in outputs]


class _Poles:
    """The orders of a formula's poles, at the zeros of its parts that read only columns."""

    def __init__(self, nodes: list[Node], box: Tensor) -> None:
        self._box, self._read, self._canceller = box, columns_read(nodes), Canceller()
        self._can_vanish, self._times = cache(self._reaches_zero), cache(self._multiplied)
        self._orders: dict[Node, dict[Node, Fraction]] = defaultdict(dict)
        depths: dict[Node, int] = {}
        for node in nodes:
            depths[node] = 1 + max((depths[arg] for arg in node.args), default=0)
            if depths[node] <= _MAX_DEPTH:
                self._orders[node] = self._orders_of(node)

    def factored(self, total: Node) -> Node | None:
        """Gather a sum's terms that share a pole, and give them a second form."""
        terms = written = summands(total)
        for base in {b: None for term, _ in written for b in self._orders[term]}:
            shared = [pair for pair in terms if base in self._orders[pair[0]]]
            if len(shared) > 1 and self._can_vanish(base):
                part = weighted_sum(*zip(*shared, strict=True))
                order = max(self._orders[term][base] for term, _ in shared)
                finite = [self._times(term, base, order) for term, _ in shared]
                form = Monomial({base: -order}).times(
                    weighted_sum(finite, [weight for _, weight in shared])
                )
                terms = [pair for pair in terms if pair not in shared]
                terms.append((Node((part, form.node()), Either()), 1.0))
        return None if terms is written else weighted_sum(*zip(*terms, strict=True))

    def _orders_of(self, node: Node) -> dict[Node, Fraction]:
        orders: dict[Node, Fraction] = defaultdict(Fraction)
        if node.weights:
            for base, order in (x for arg in node.args for x in self._orders[arg].items()):
                orders[base] = max(orders[base], order)
        elif node.rule == Log():
            orders |= dict.fromkeys(factorised(node.args[0])[0].sizes, _OF_LOGARITHM)
        else:
            for factor, power in factorised(node)[0].sizes.items():
                orders[factor] -= power
                for base, order in self._orders[factor].items() if power > 0 else ():
                    orders[base] += power * order
        return {b: n for b, n in orders.items() if n > 0 and self._read.get(b)}

    def _multiplied(self, node: Node, base: Node, power: Fraction) -> Node:
        """Return `|base|^power node`, with the power taken into the sums with a pole."""
        if node.weights and base in self._orders[node]:
            terms = [self._times(arg, base, power) for arg in node.args]
            return weighted_sum(terms, node.weights)
        product = factorised(node)[0] * Monomial({base: power})
        for factor, count in product.varying(1).items():
            if factor.weights and (order := self._orders[factor].get(base)):
                finite = self._times(factor, base, order)
                signs = (factor, finite) if factor in product.signs else ()
                product *= Monomial({factor: -count, finite: count}, signs)
                product *= Monomial({base: -order * count})
        return self._canceller.reduced(product)

    def _reaches_zero(self, node: Node) -> bool:
        leaves = leaves_of(node)
        formula = Formula(node, leaves, self._box.device)
        ends = self._box[:, [leaf.source for leaf in leaves], None]
        low, high, _ = formula.range(formula.enclose(*ends))
        return bool((low <= 0) & (high >= 0))
