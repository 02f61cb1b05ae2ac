"""A formula as a function of some columns' direction, and of coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import mul
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Greater, Jump, Maximum, Where
from botorch_palm._formula.curves import Log, Power
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.increments import as_multiple
from botorch_palm._formula.limits import Either, IfDefined, Sign
from botorch_palm._formula.node import (
    Node,
    apply,
    identity,
    in_order,
    leaves_of,
    maximum,
    rebuilt,
    sources,
)
from botorch_palm._formula.replay import as_compared
from botorch_palm._formula.rule import ALWAYS, Range, widened
from botorch_palm._formula.secants import Secant

# A constant below this share of the terms beside it is there to keep a divisor off zero.
_TINY = 1e-4


class _Form(NamedTuple):
    """A node as `t^degree` times this one, where the columns are `t u`, and `t > 0`."""

    node: Node
    degree: Fraction


class OnDirections:
    """Writes nodes in terms of some columns' direction `u`, and of nodes that lack it.

    Args:
        columns: The columns.
        box: The `2 x d` bounds of all columns.

    Attributes:
        directions: A leaf for each of the columns.
        box: Their own bounds.
    """

    def __init__(self, columns: Sequence[Node], box: Tensor) -> None:
        self.directions = [Node(source="direction") for _ in columns]
        pairs = zip(columns, self.directions, strict=True)
        self._forms = {column: _Form(leaf, Fraction(1)) for column, leaf in pairs}
        self._visited = set(columns)
        self._differences: set[Node] = set()
        self._size = maximum([apply(Abs(), column) for column in columns])
        self.columns, self.box = columns, box[:, [column.source for column in columns]]

    def of(self, output: Node) -> Node | None:
        """Return a form of degree zero, unless it would not read the direction."""
        node = self._of_degree_zero(output) if self._visit(output) else output
        return node if "direction" in sources(node) else None

    def _visit(self, output: Node) -> _Form | None:
        for node in in_order(output, known=self._visited):
            if node.args and (form := self._form(node) or self._as_multiple(node)):
                self._forms[node] = form
            self._visited.add(node)
        return self._forms.get(output)

    def _form(self, node: Node) -> _Form | None:
        """Products, powers, sums and extremes pass degrees on. All else needs degree 0."""
        rule, forms = node.rule, [self._forms.get(arg) for arg in node.args]
        if isinstance(rule, Greater):
            return self._comparison(node)
        if not any(forms):
            return self._of_logarithms(node)
        args = [f.node if f else arg for arg, f in zip(node.args, forms, strict=True)]
        degrees = [form.degree if form else Fraction(0) for form in forms]
        if rule == Product():
            degree = degrees[0] + degrees[1]
        elif isinstance(rule, Power) and math.isfinite(rule.exponent):
            degree = degrees[0] * Fraction(rule.exponent)
        elif rule == Sign():
            degree = Fraction(0)
        elif rule == IfDefined():
            degree = degrees[0]
        elif rule == Either():
            if not forms[0] or degrees[0] != degrees[1]:
                return forms[0]
            degree = degrees[0]
        elif rule == Where() and forms[0] and (shared := self._shared(node.args[1:], True)):
            args[1:], degree = shared
        elif (rule is None or rule in (Abs(), Maximum())) and (
            shared := self._shared(node.args)
        ):
            args, degree = shared
        elif any(map(self._needs_direction, node.args)):
            args, degree = [*map(self._of_degree_zero, node.args)], Fraction(0)
        else:
            return None
        return _Form(rebuilt(node, args), degree)

    def _shared(
        self, terms: Sequence[Node], is_choice: bool = False
    ) -> tuple[list[Node], Fraction] | None:
        """Take the lowest power of `t` out of all terms, unless the others would swamp it.

        The branches of a choice cannot swamp each other.
        """
        degrees = {form.degree for term in terms if (form := self._forms.get(term))}
        if not degrees:
            return None
        degree = Fraction(0) if 0 in degrees else min(degrees)
        if degree == 0:
            return [*map(self._of_degree_zero, terms)], degree
        tiny = _TINY * float(self.box.abs().max().pow(float(degree)))
        if degree > 0 and not is_choice:
            rest = [term for term in terms if term not in self._forms]
            if not all(term.is_constant and abs(term.source) <= tiny for term in rest):
                return None
        forms = [self._forms.get(term, _Form(term, Fraction(0))) for term in terms]
        return [
            node if identity(node) == 0 else node * self._size ** float(own - degree)
            for node, own in forms
        ], degree

    def _of_logarithms(self, node: Node) -> _Form | None:
        """In `log a - log b`, the terms in `log t` cancel."""
        logs = [
            arg for arg in node.args if arg.rule == Log() and arg.args[0] in self._forms
        ]
        if node.rule is not None or len(logs) < len(node.args):
            return None
        inner, degrees = zip(*(self._forms[log.args[0]] for log in logs), strict=True)
        if sum(map(mul, degrees, map(Fraction, node.weights))):
            return None
        difference = rebuilt(node, [arg.log() for arg in inner])
        self._differences.add(difference)
        return _Form(difference, Fraction(0))

    def _as_multiple(self, node: Node) -> _Form | None:
        """A function that is zero at zero has the degree of its first term."""
        multiple = as_multiple(node)
        return None if multiple is None else self._visit(multiple)

    def _comparison(self, node: Node) -> _Form | None:
        """A positive factor on both sides changes no outcome."""
        comparison, slack = as_compared(node)
        for side in comparison.args:
            self._visit(side)
        if not (shared := self._shared(comparison.args)):
            return None
        output = Node(tuple(shared[0]), comparison.rule)
        # The user's `exp(x) - 1` and `log a - log b` round ever worse toward the origin.
        if slack and any(
            isinstance(own.rule, Secant) or own in self._differences
            for own in in_order(output)
        ):
            return None
        leaves = leaves_of(output)
        rule = Outcome(Formula(output, leaves, self.box.device), slack)
        return _Form(Node((node, *leaves), rule), Fraction(0))

    def _of_degree_zero(self, node: Node) -> Node:
        if not self._needs_direction(node):
            return node
        form = self._forms[node]
        return form.node * self._size ** float(form.degree)

    def _needs_direction(self, node: Node) -> bool:
        """A ratio does. So does what goes to zero with `t`, if intervals cannot show it."""
        form = self._forms.get(node)
        if form is None or form.degree <= 0:
            return form is not None and form.degree == 0
        others = [n for n in leaves_of(node) if n not in self.columns]
        formula = Formula(node, [*self.columns, *others], self.box.device)
        ends = pad(self.box, (0, len(others)), value=1.0)[..., None]
        low, high, _ = formula.range(formula.enclose(*ends))
        return bool((high - low).isinf())


@dataclass(frozen=True, eq=False)
class Outcome(Jump):
    """A comparison, given as the first argument and as a formula of the others.

    The user's own rounding may decide it. Relative errors do not depend on `t`, so
    intervals that allow for them in each step cover that, as they do in `Replay`, short of
    underflow.
    """

    formula: Formula
    slack: float

    def value(self, x: Tensor) -> Tensor:
        return x[0]

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        ends = widened(x.low[1:].flatten(1), x.high[1:].flatten(1), self.slack)
        low, high, _ = self.formula.range(self.formula.enclose(*ends, self.slack))
        low, high = (end.view_as(x.low[0]).round() for end in (low, high))
        return low.clamp(x.low[0], x.high[0]), high.clamp(x.low[0], x.high[0])

    def defined(self, x: Range) -> Tensor:
        return torch.full_like(x.low[0], ALWAYS)
