"""Sums in which one pole outgrows the others, as in `1 / a - 1 / a²` or `-log a - 1 / a`.

Intervals see infinity less infinity there. Near `u = 0`, each term is a finite part times

    |u|^-n L^k, where L = max(1, -log|u|).

Taking the fastest growing of these out of the sum leaves a sum with a finite range, which
has the sign of the strongest pole. These identities give the parts, where `u` is not zero:

    log(|u|^-n f) = L (log(f) / L - n max(log|u|, -1)),
    |u|^q L = max(|u|^q, Entropy(|u|^q) / q).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from operator import mul
from typing import NamedTuple

from torch import Tensor

from botorch_palm._formula.branches import Abs, Decided
from botorch_palm._formula.curves import Log, Power
from botorch_palm._formula.formula import range_on
from botorch_palm._formula.increments import increments
from botorch_palm._formula.limits import Either, Entropy
from botorch_palm._formula.node import (
    Node,
    apply,
    columns_read,
    in_order,
    maximum,
    rebuilt,
    substitute,
)
from botorch_palm._formula.products import Monomial, factorised, summands
from botorch_palm._formula.rule import NEVER, NO_VALUE, Range
from botorch_palm._formula.slopes import sum_of

# So many divisors are tried, in a formula of so many nodes, and to this depth.
_MAX_DIVISORS, _MAX_NODES, _MAX_DEPTH = 16, 1000, 32


def with_leading_poles(outputs: Sequence[Node], box: Tensor) -> list[Node]:
    """Return equal nodes, whose ranges are of use at the poles in the `2 x d` box."""
    for base in _bases(outputs)[:_MAX_DIVISORS]:
        low, high, _ = range_on(base, box)
        if low <= 0 <= high:
            outputs = _NearZero(base).rewritten(outputs)
    return [*outputs]


@dataclass(frozen=True)
class SumOfPoles(Either):
    """`Either`, whose further arguments are `u` and the sum's terms.

    Where `u` is zero those are infinite, and add up to no number if their signs differ.
    """

    def defined(self, x: Range) -> Tensor:
        is_zero = (x.low[2] == 0) & (x.high[2] == 0)
        differ = (x.low[3:] > NO_VALUE).any(0) & (x.high[3:] < -NO_VALUE).any(0)
        return x.defined[0].masked_fill(is_zero & differ, NEVER)


class _Growth(NamedTuple):
    """The powers `n` and `k`. The greater of two such tuples grows the faster."""

    order: Fraction = Fraction(0)
    of_logarithm: Fraction = Fraction(0)


_NONE = _Growth()


class _Form(NamedTuple):
    """A node as `|u|^-n L^k` times a finite part."""

    growth: _Growth
    finite: Monomial


class _NearZero:
    """Finds the forms of nodes near the zeros of one, which is `u`."""

    def __init__(self, base: Node) -> None:
        self._base, self._log = base, apply(Abs(), base).log()
        self._log_size = maximum([1, -self._log])
        self._forms = {base: _Form(_Growth(Fraction(-1)), Monomial(signs=(base,)))}

    def rewritten(self, outputs: Sequence[Node]) -> list[Node]:
        new, depths = dict[Node, Node](), {self._base: 0}
        for node in _plain_nodes(outputs):
            if not (read := [depths[arg] for arg in node.args if arg in depths]):
                continue
            depths[node] = 1 + max(read)
            if depths[node] <= _MAX_DEPTH and (form := self._form(node)).growth != _NONE:
                self._forms[node] = form
            if node.weights and (gathered := self._gathered(node)):
                new[node] = substitute(gathered, new.get)
            else:
                new[node] = rebuilt(node, [new.get(arg, arg) for arg in node.args])
        return [new.get(output, output) for output in outputs]

    def _gathered(self, total: Node) -> Node | None:
        """Give a second form to the terms of a sum that have a pole, if several do."""
        terms = summands(total)
        poles = [(term, weight) for term, weight in terms if self._of(term).growth > _NONE]
        if len(poles) < 2:
            return None
        (n, k), finite = self._sum([(self._of(term), weight) for term, weight in poles])
        form = finite * Monomial({self._base: -n, self._log_size: k})
        weighted = [weight * term for term, weight in poles]
        both = Node((sum_of(poles), form.node(), self._base, *weighted), SumOfPoles())
        return sum_of([(both, 1.0), *(pair for pair in terms if pair not in poles)])

    def _of(self, node: Node) -> _Form:
        return self._forms.get(node) or _Form(_NONE, _whole(node))

    def _form(self, node: Node) -> _Form:
        multiples = [(self._product(term), 1.0) for term in increments(node)]
        if multiples and (form := self._sum(multiples)).growth < _NONE:
            return form
        if len(node.weights) > 1:
            return self._sum([*zip(map(self._of, node.args), node.weights, strict=True)])
        (n, k), finite = self._of(node.args[0])
        if node.rule == Log() and n and not k:
            rest = finite.size(Fraction(1)).node().log() / self._log_size
            ratio = sum_of([(rest, 1.0), (maximum([self._log, -1]), float(-n))])
            return _Form(_Growth(of_logarithm=Fraction(1)), _whole(ratio))
        return self._product(factorised(node)[0])

    def _product(self, product: Monomial) -> _Form:
        product = reduce(mul, map(_whole, product.rest), replace(product, rest=()))
        n, k, finite = Fraction(0), Fraction(0), Monomial()
        for factor, power in product.sizes.items():
            growth, own = self._of(factor)
            n, k = n + power * growth.order, k + power * growth.of_logarithm
            finite *= own.size(power)
        for factor in product.signs:
            finite *= Monomial(signs=self._of(factor).finite.signs)
        return _Form(_Growth(n, k), finite)

    def _sum(self, terms: list[tuple[_Form, float]]) -> _Form:
        if len(terms) == 1 and terms[0][1] == 1:
            return terms[0][0]
        top = max(form.growth for form, _ in terms)
        parts = [((own * self._ratio(growth, top)).node(), w) for (growth, own), w in terms]
        return _Form(top, _whole(sum_of(parts)))

    def _ratio(self, slower: _Growth, faster: _Growth) -> Monomial:
        """Return `|u|^m L^j`, their ratio, in a form whose range is finite."""
        m, j = faster.order - slower.order, slower.of_logarithm - faster.of_logarithm
        if j <= 0:
            return Monomial({self._base: m, self._log_size: j})
        small = Monomial({self._base: m / j}).node()
        return Monomial({maximum([small, apply(Entropy(), small) * float(j / m)]): j})


def _whole(node: Node) -> Monomial:
    return Monomial({node: Fraction(1)}, (node,))


def _plain_nodes(outputs: Sequence[Node]) -> list[Node]:
    """Leave out what has a better form already, and what counts only by its sign."""
    done = {n for n in in_order(*outputs) if isinstance(n.rule, Either | Decided)}
    return in_order(*outputs, known=done)


def _bases(outputs: Sequence[Node]) -> list[Node]:
    """List the factors of divisors and of logarithms' arguments that read only columns."""
    nodes = _plain_nodes(outputs)
    factors = {
        factor
        for node in (nodes if len(nodes) <= _MAX_NODES else ())
        if node.rule == Log() or (isinstance(node.rule, Power) and not node.rule.is_rising)
        for factor in factorised(node.args[0])[0].sizes
    }
    read = columns_read(nodes) if factors else {}
    return [node for node in read if read[node] and node in factors]
