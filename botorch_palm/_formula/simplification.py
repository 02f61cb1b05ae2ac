"""A traced function, rewritten as an equal one that intervals bound better.

Intervals forget that two nodes are the same, or that two comparisons agree. Near a jump,
what they lose by that does not shrink with the box, so no search would end.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from fractions import Fraction
from typing import NamedTuple

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Greater, Maximum, Rounded, Where
from botorch_palm._formula.cancellation import Canceller
from botorch_palm._formula.common_roots import cancelled_forms
from botorch_palm._formula.curves import Exp, Power
from botorch_palm._formula.decays import decayed
from botorch_palm._formula.limits import Either
from botorch_palm._formula.node import (
    Node,
    apply,
    as_node,
    greater,
    identity,
    in_order,
    maximum,
    minimum,
    rebuilt,
    substitute,
    substitute_all,
    total,
    weighted_sum,
    where,
)

# Splitting by cases may visit so many nodes in all, and add so many to twice the formula.
_MAX_VISITS, _MAX_GROWTH = 50_000, 500
# The search for a kink opens so many sums, of so many operands each.
_MAX_SUMS, _MAX_TERMS = 12, 64
# Exponentials cancel poles in a formula of so many nodes.
_MAX_DECAYING = 1000


class _Facts(NamedTuple):
    """What a node's form shows.

    Attributes:
        depth: The length of the longest path to a leaf.
        is_whole: Whether it takes only whole values, as a count of comparisons does.
        is_finite: Whether it is a finite number at every point.
    """

    depth: int
    is_whole: bool
    is_finite: bool


class Simplifier:
    """Rewrites the outputs of one function. Equal nodes become one node on the way.

    Attributes:
        forms: What became of each node that is still read.
    """

    def __init__(self) -> None:
        self.forms: dict[Node, Node] = {}
        self._facts: dict[Node, _Facts] = {}
        self._shared: dict[Hashable, Node] = {}
        self._visits, self._canceller = 0, Canceller()

    def simplified(self, outputs: list[Node]) -> list[Node]:
        merged = self._merged(outputs)
        outputs = [self._by_cases(merged[output]) for output in outputs]
        new, forms = dict[Node, Node](), cancelled_forms(outputs)
        nodes = in_order(*outputs)
        may_decay = len(nodes) <= _MAX_DECAYING and Exp() in (node.rule for node in nodes)
        for node in nodes:
            own = rebuilt(node, [new[arg] for arg in node.args])
            if node in forms:
                form, *step = substitute_all(forms[node], new.get)
                own = Node((own, self._canceller.cancelled(form), *step), Either())
            elif own.rule == Where():
                own = self._as_kink(own)
            elif own.rule == Product():
                own = self._canceller.cancelled(own)
            if may_decay and _is_product(node) and (other := decayed(own)):
                own = Node((own, *other), Either())
            new[node] = own
        self.forms = {node: new[own] for node, own in merged.items() if own in new}
        return [new[output] for output in outputs]

    def _merged(self, outputs: list[Node]) -> dict[Node, Node]:
        new: dict[Node, Node] = {}
        for node in in_order(*outputs):
            own = self._folded(node, [new[arg] for arg in node.args])
            new[node] = (
                self._comparison(own, node)
                if _is_plain_comparison(node) and own.args
                else self._merge(own)
            )
        return new

    def _merge(self, node: Node) -> Node:
        key = node.rule, node.weights, *map(identity, node.args or [node])
        return self._shared.setdefault(key, node)

    def _comparison(self, node: Node, traced: Node) -> Node:
        """Merge comparisons of the very same values, which round alike, and opposites."""
        (a, b), or_equal = node.args, node.rule == Greater(True)
        if self._know(a).is_whole and self._know(b).is_whole:
            # Halfway between two whole numbers, no rounding can make a tie.
            return greater(a, b + (-0.5 if or_equal else 0.5))
        left, right = map(identity, traced.args)
        opposite = self._shared.get((not or_equal, right, left))
        if opposite is not None and self._know(a).is_finite and self._know(b).is_finite:
            return self._merge(where(opposite, 0, 1))
        if (key := (or_equal, left, right)) not in self._shared:
            # `b > a` rules out `a > b`, and so does `a >= b` if it fails.
            if (reverse := self._shared.get((False, right, left))) and not or_equal:
                node = where(reverse, 0, node)
            elif twin := self._shared.get((not or_equal, left, right)):
                node = where(twin, 1, node) if or_equal else where(twin, node, 0)
        return self._shared.setdefault(key, node)

    def _folded(self, node: Node, args: list[Node]) -> Node:
        """Rebuild a node. Zero times what may not be a number has to stay a product."""
        if node.rule == Where():
            condition, if_true, if_false = args
            while _is_negation(condition):
                condition, if_true, if_false = condition.args[0], if_false, if_true
            return rebuilt(node, [condition, if_true, if_false])
        if node.rule == Product() and (
            0 not in map(identity, args) or all(self._know(arg).is_finite for arg in args)
        ):
            return args[0] * args[1]
        return rebuilt(node, args)

    def _by_cases(self, output: Node) -> Node:
        """Write `F(c)` as `where(c, F(1), F(0))`, if `c` acts twice or as a factor."""
        nodes, users = in_order(output), defaultdict(list)
        for node in nodes:
            for arg in node.args:
                users[arg].append(node)
        most = 2 * len(nodes) + _MAX_GROWTH
        for comparison in (n for n in reversed(nodes) if isinstance(n.rule, Greater)):
            node = comparison
            while len(users[node]) == 1 and self._keeps_step(users[node][0]):
                node = users[node][0]
            is_factor = any(user.rule == Product() for user in users[node])
            if (len(users[node]) > 1 or is_factor) and self._visits < _MAX_VISITS:
                trial = self._split(output, comparison)
                size = len(in_order(trial))
                self._visits += size
                output = trial if size <= most else output
        return output

    @staticmethod
    def _keeps_step(node: Node) -> bool:
        return sum(not arg.is_constant for arg in node.args) == 1

    def _split(self, output: Node, comparison: Node) -> Node:
        """Split the smallest part of the formula that holds all uses of a comparison.

        A traced comparison that reads it stays whole, since that is how it is replayed.
        """
        reading = {comparison: None}
        for node in in_order(output):
            if not node.origin and any(arg in reading for arg in node.args):
                reading[node] = None
        node, part = output, None
        while len(args := [arg for arg in node.args if arg in reading]) == 1:
            node, part = args[0], node if node.rule == Product() else part
        part = node if args else part
        if part is None:
            return output
        inner, rest = part, []
        if part.weights:  # The terms that do not read it stay outside.
            pairs = list(zip(part.args, part.weights, strict=True))
            rest = [pair for pair in pairs if pair[0] not in reading]
            inner = weighted_sum(*zip(*(p for p in pairs if p[0] in reading), strict=True))
        cases = []
        for truth in (1, 0):
            new = {comparison: as_node(truth)}
            for node in [*list(reading)[1:], inner]:
                if node not in new:
                    new[node] = self._folded(node, [new.get(arg, arg) for arg in node.args])
            cases.append(new[inner])
        split = weighted_sum(*zip((where(comparison, *cases), 1.0), *rest, strict=True))
        return substitute(output, {part: split}.get)

    def _as_kink(self, choice: Node) -> Node:
        """Use a maximum or a minimum for a `where`, at the points where all is finite."""
        condition, *branches = choice.args
        if (kink := self._kink(condition, *branches)) is None:
            return choice
        doubtful = [n for n in (*condition.args, *branches) if not self._know(n).is_finite]
        size = total([apply(Abs(), node) for node in doubtful])
        return where(greater(math.inf, size), kink, choice)

    def _kink(self, condition: Node, if_true: Node, if_false: Node) -> Node | None:
        """Return a maximum or a minimum, if the branches differ by a multiple of the test.

        Both differences are multiplied out exactly, the deepest sum first, until they
        are multiples of each other.
        """
        if not _is_plain_comparison(condition):
            return None
        test, change = forms = [defaultdict[Node | None, Fraction](Fraction) for _ in "ab"]
        for form, pair in zip(forms, (condition.args, (if_true, if_false)), strict=True):
            _add(form, Fraction(1), pair, (1, -1))
        for _ in range(_MAX_SUMS):
            terms = {n: None for form in forms for n, c in form.items() if c}
            pivot = next((n for n in terms if n and test[n]), None)
            ratio = change[pivot] / test[pivot] if pivot else 0
            if pivot and all(change[n] == ratio * test[n] for n in terms if n):
                if not ratio or change[None] != ratio * test[None]:
                    return None
                return (maximum if ratio > 0 else minimum)([if_true, if_false])
            sums = [n for n in terms if n and _can_open(n)]
            if not sums:
                break
            deepest = max(sums, key=lambda node: self._know(node).depth)
            for form in forms:
                _add(form, form.pop(deepest, Fraction(0)), deepest.args, deepest.weights)
        return None

    def _know(self, output: Node) -> _Facts:
        for node in in_order(output, known=self._facts):
            self._facts[node] = _facts(node, [self._facts[arg] for arg in node.args])
        return self._facts[output]


def _is_plain_comparison(node: Node) -> bool:
    """The function's inputs may hold `Decided` ones, from a model that was traced."""
    return type(node.rule) is Greater


def _is_product(node: Node) -> bool:
    """One over a product counts too."""
    return (node.args[0] if isinstance(node.rule, Power) else node).rule == Product()


def _is_negation(node: Node) -> bool:
    return node.rule == Where() and [*map(identity, node.args[1:])] == [0, 1]


def _can_open(node: Node) -> bool:
    return 0 < len(node.weights) <= _MAX_TERMS and all(map(math.isfinite, node.weights))


def _add(
    form: dict[Node | None, Fraction],
    factor: Fraction,
    nodes: tuple[Node, ...],
    weights: tuple[float, ...],
) -> None:
    for node, weight in zip(nodes, weights, strict=True) if factor else ():
        if node.is_constant and math.isfinite(node.source):
            form[None] += factor * Fraction(weight) * Fraction(node.source)
        elif not (node.rule == Product() and 0 in map(identity, node.args)):
            form[node] += factor * Fraction(weight)


def _facts(node: Node, args: list[_Facts]) -> _Facts:
    if node.is_constant:
        is_whole = node.source.is_integer() and abs(node.source) < 2**20
        return _Facts(0, is_whole, math.isfinite(node.source))
    if not args:
        return _Facts(0, False, True)
    depth, rule = 1 + max(arg.depth for arg in args), node.rule
    if isinstance(rule, Greater):
        return _Facts(depth, True, True)
    is_natural = isinstance(rule, Power) and not rule.is_partial
    if rule is None:
        is_whole = all(w.is_integer() and abs(w) < 2**20 for w in node.weights)
        is_finite = all(map(math.isfinite, node.weights))
    else:
        is_whole = is_natural or isinstance(rule, Product | Maximum | Abs | Where | Rounded)
        is_finite = not (rule.is_partial or rule == Exp())
    return _Facts(
        depth,
        is_whole and all(arg.is_whole for arg in args),
        is_finite and all(arg.is_finite for arg in args),
    )
