"""Ranges for ratios of columns that can all be zero, such as a weighted average.

A ratio here is a function with `r(t x) = r(x)` for all `t > 0`. It takes all its values in
every box around the origin, so splitting never brings its intervals closer to them. But
each of those values is also taken on the surface of the unit cube, where splitting does.
So its range is bounded there once, and holds on every box. At the origin it is no number.
"""

from __future__ import annotations

import math
from fractions import Fraction

import torch
from torch import Tensor

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Maximum
from botorch_palm._formula.cancellation import grouped
from botorch_palm._formula.curves import Power
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.limits import Either, Sign
from botorch_palm._formula.node import Node, column, identity, in_order, rebuilt, sources
from botorch_palm._formula.subdivision import subdivided_floor

# So many ratios get a range, if they have at most so many columns and nodes.
_MAX_RATIOS, _MAX_COLUMNS, _MAX_NODES = 8, 6, 400


class Ratios:
    """Bounds the ratios in the formulas of one problem.

    Args:
        box: `2 x d` bounds, which say what signs each column can take.
    """

    def __init__(self, box: Tensor) -> None:
        self._signs, self._left = box.sign(), _MAX_RATIOS
        self._known: dict[Node, Node] = {}

    def bounded(self, output: Node) -> Node:
        """Return an equal node, in which each of the largest ratios has its range."""
        nodes = in_order(output)
        if not any(isinstance(n.rule, Power) and not n.rule.is_rising for n in nodes):
            return output
        degrees, outer = _degrees(nodes), {output}
        for node in reversed(nodes):
            if node in outer and degrees.get(node) != 0:
                outer.update(node.args[:1] if node.rule == Either() else node.args)
        new: dict[Node, Node] = {}
        for node in nodes:
            own = rebuilt(node, [new[arg] for arg in node.args])
            if node in outer and node not in self._known:
                self._known[node] = self._with_range(node, degrees)
            other = self._known.get(node, node)
            new[node] = own if other is node else Node((own, other), Either())
        return new[output]

    def _with_range(self, node: Node, degrees: dict[Node, Fraction]) -> Node:
        """Clamp a ratio to its range, or else the factors of a product that make one."""
        if degrees.get(node) == 0:
            return self._clamped(node) or node
        if node.rule == Product() and all(degrees.get(arg) != 0 for arg in node.args):
            ratio, rest = grouped(node, degrees)
            if _degrees(in_order(ratio)).get(ratio) == 0 and (own := self._clamped(ratio)):
                return own * rest
        return node

    def _clamped(self, ratio: Node) -> Node | None:
        """Return it between its extremes, unless it stays clear of the origin."""
        columns = sources(ratio)
        lower, upper = self._signs[:, columns]
        if (
            not self._left
            or not 0 < len(columns) <= _MAX_COLUMNS
            or ((lower > 0) | (upper < 0)).any()
            or (lower == upper).all()
            or len(in_order(ratio)) > _MAX_NODES
        ):
            return None
        self._left -= 1
        faces, inputs = _faces(lower, upper), [*map(column, columns)]
        low, high = (
            sign * subdivided_floor(Formula(sign * ratio, inputs, lower.device), *faces)
            for sign in (1, -1)
        )
        return ratio.clamp(*(end if math.isfinite(end) else None for end in (low, high)))


def _faces(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends, `k x faces`, of those faces of a box that miss the origin."""
    is_held = torch.eye(len(lower), dtype=torch.bool, device=lower.device).repeat(1, 2)
    held = torch.cat([lower, upper])
    low, high = (held.where(is_held, end[:, None])[:, held != 0] for end in (lower, upper))
    return low, high


def _degrees(nodes: list[Node]) -> dict[Node, Fraction]:
    """Return `p` for each node of the columns whose form shows `f(t x) = t^p f(x)`."""
    degrees: dict[Node, Fraction] = {}
    for node in nodes:
        if not node.args and isinstance(node.source, int | float):
            degrees[node] = Fraction(not node.is_constant)
        elif node.args and (degree := _degree(node, degrees)) is not None:
            degrees[node] = degree
    return degrees


def _degree(node: Node, degrees: dict[Node, Fraction]) -> Fraction | None:
    rule = node.rule
    if not all(arg in degrees for arg in node.args[: 1 if rule == Either() else None]):
        return None
    first = degrees[node.args[0]]
    if rule == Either():
        return first
    if rule == Product():
        return first + degrees[node.args[1]]
    if isinstance(rule, Power) and math.isfinite(rule.exponent):
        return first * Fraction(rule.exponent)
    if rule == Sign():
        return Fraction(0)
    if rule is not None and rule.has_jumps:  # It may be a number at the origin itself.
        return None
    own = {degrees[arg] for arg in node.args if identity(arg) != 0}
    keeps_degree = rule is None or isinstance(rule, Abs | Maximum)
    return own.pop() if own == {0} or (keeps_degree and len(own) == 1) else None
