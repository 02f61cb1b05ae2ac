"""A formula as a function of some columns' direction, and of coefficients."""

from __future__ import annotations

import math
from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Greater, Maximum
from botorch_palm._formula.curves import Power
from botorch_palm._formula.limits import Either
from botorch_palm._formula.node import (
    Node,
    identity,
    in_order,
    rebuilt,
    sources,
)


class _Form(NamedTuple):
    """A node as `f(x, u)` at `u = x`, where `f(x, t u) = t^degree f(x, u)`."""

    node: Node
    degree: Fraction


class OnDirections:
    """Writes nodes in terms of some columns' direction, and of coefficients.

    Attributes:
        directions: A leaf for each of the columns.
        coefficients: A leaf for each node that is taken as it is.
    """

    def __init__(self, columns: Collection[Node]) -> None:
        self.directions = [Node(source="direction") for _ in columns]
        self.coefficients: dict[Node, Node] = {}
        pairs = zip(columns, self.directions, strict=True)
        self._forms = {column: _Form(leaf, Fraction(1)) for column, leaf in pairs}

    def of(self, output: Node) -> Node | None:
        """Return a form of degree zero, unless all of it is one coefficient."""
        for node in in_order(output, known=self._forms):
            if any(arg in self._forms for arg in node.args) and (form := self._form(node)):
                self._forms[node] = form
        node = self._of_degree_zero(output)
        return node if "direction" in sources(node) else None

    def _form(self, node: Node) -> _Form | None:
        """Products, powers, sums and extremes pass degrees on. All else needs degree 0."""
        rule, forms = node.rule, [self._forms.get(arg) for arg in node.args]
        degrees = [form.degree if form else Fraction(0) for form in forms]
        own = {p for arg, p in zip(node.args, degrees, strict=True) if identity(arg) != 0}
        if isinstance(rule, Greater):  # The user's own rounding decides some of these.
            return None
        if rule == Either() and len(own) > 1:
            return forms[0]
        if rule == Product():
            degree = degrees[0] + degrees[1]
        elif isinstance(rule, Power) and math.isfinite(rule.exponent):
            degree = degrees[0] * Fraction(rule.exponent)
        elif (rule is None or isinstance(rule, Abs | Maximum | Either)) and len(own) == 1:
            degree = own.pop()
        elif any(form and form.degree == 0 for form in forms):
            args = [*map(self._of_degree_zero, node.args)]
            return _Form(rebuilt(node, args), Fraction(0))
        else:
            return None
        pairs = zip(node.args, forms, strict=True)
        args = [form.node if form else self._of_degree_zero(arg) for arg, form in pairs]
        return _Form(rebuilt(node, args), degree)

    def _of_degree_zero(self, node: Node) -> Node:
        """Return a node's form if its degree is zero, and otherwise a coefficient."""
        if (form := self._forms.get(node)) and form.degree == 0:
            return form.node
        if node.is_constant:
            return node
        return self.coefficients.setdefault(node, Node(source="coefficient"))
