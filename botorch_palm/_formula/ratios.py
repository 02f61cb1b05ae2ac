"""A floor for formulas with ratios of columns, on boxes where those can all be zero.

A ratio, such as a weighted average, takes all its values in every box around the origin. So
splitting such a box never brings its intervals closer to them. But the formula can be
written as `g(x, u)` at `u = x`, where `g(x, t u) = g(x, u)` for all `t > 0`: the ratios
read the direction `u`, and all else is a coefficient. Every direction meets the surface of
the unit cube, where splitting does help. So, on a box `B` that holds the origin,

    formula >= min of g(x, u) over x in B, and u on that surface.

At the origin itself a ratio is no number. If the formula is one, it reads no ratio there,
and any `u` gives its value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._formula.curves import Power
from botorch_palm._formula.directions import OnDirections
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import (
    Node,
    greater,
    in_order,
    maximum,
    where,
)
from botorch_palm._formula.rule import Line, Range, Rule
from botorch_palm._formula.subdivision import bisected, box_floors

# So many denominators' columns are taken, if they are so few, in a formula of so few nodes.
_MAX_ORIGINS, _MAX_COLUMNS, _MAX_NODES = 3, 4, 400
# Each round cuts the open directions into at least so many pieces, and ends past the most.
_LEAST_PIECES, _MOST_PIECES, _ROUNDS = 256, 4096, 10
# A piece is fine enough when its floor is short by this share of the width that its box
# leaves to a single direction, or by that share of its value.
_OF_WIDTH, _OF_VALUE = 0.25, 1e-7


def with_ratio_floors(output: Node, constraints: Sequence[Node], box: Tensor) -> Node:
    """Return an equal node, with a floor at each origin in the `2 x d` box.

    The floors hold only where the constraints are at most zero.
    """
    nodes, result = in_order(output), output
    for columns in _origins(nodes, box)[:_MAX_ORIGINS] if len(nodes) <= _MAX_NODES else ():
        writer = OnDirections(columns)
        if (on_directions := writer.of(output)) is None:
            continue
        if limits := [*filter(None, map(writer.of, constraints))]:
            is_met = greater(0, maximum(limits), or_equal=True)
            on_directions = where(is_met, on_directions, math.nan)
        read = set(in_order(on_directions))
        leaves = {node: leaf for node, leaf in writer.coefficients.items() if leaf in read}
        formula = Formula(on_directions, [*writer.directions, *leaves.values()], box.device)
        rule = RatioFloor(formula, box[:, [node.source for node in columns], None])
        result = Node((result, *columns, *leaves), rule)
    return result


@dataclass(frozen=True, eq=False)
class RatioFloor(Rule):
    """Its first argument, with the floor above. The others are `u` and the coefficients.

    Attributes:
        formula: `g`, of those others.
        root: The `2 x k x 1` bounds of the columns.
    """

    formula: Formula
    root: Tensor

    def value(self, x: Tensor) -> Tensor:
        return x[0]

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return _on_first(torch.ones_like(value), x, 0)

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        low, high, count = x.low[1:].flatten(1), x.high[1:].flatten(1), self.root.shape[1]
        first, last = low[:count].maximum(self.root[0]), high[:count].minimum(self.root[1])
        least = x.low[0].clone()
        if (rows := ((first <= 0) & (last >= 0)).all(0) & (first < last).any(0)).any():
            floors = self._floors(low[:, rows], high[:, rows])
            least.view(-1)[rows] = least.view(-1)[rows].fmax(floors)
        return least, x.high[0].maximum(least)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        return Line(_on_first(weight, x.low, 0), torch.zeros_like(weight))

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        return torch.full_like(x.low, torch.nan), _on_first(own.high, x.low, torch.nan)

    def defined(self, x: Range) -> Tensor:
        return x.defined[0]

    def needs(self, x: Range, own: Range) -> Tensor:
        return _on_first(super().needs(x, own)[0], x.low, False)

    def direction(self, position: int) -> int:
        return int(position == 0)

    def shows_kinks(self, position: int) -> bool:
        return position == 0

    def _floors(self, low: Tensor, high: Tensor) -> Tensor:
        """Bound `g` on each of `B` boxes, by a branch-and-bound on the directions alone."""
        count, floors = self.root.shape[1], torch.full_like(low[0], torch.inf)
        best = floors.clone()  # The least floor of a single direction.
        size = (high - low)[:count].sum(0) / self.root.diff(dim=0).sum()
        low, high, owner = self._pieces(low, high)
        for rounds_left in reversed(range(_ROUNDS)):
            middle = (low[:count] + high[:count]) / 2
            a, b = (torch.cat([e, torch.cat([middle, e[count:]])], 1) for e in (low, high))
            both, table = box_floors(self.formula, a, b, math.inf)
            own, at_middle = both.chunk(2)
            least, most, _ = self.formula.range(table[..., len(own) :])
            best.scatter_reduce_(0, owner, at_middle, "amin")
            width = (most - least).minimum(size[owner] * at_middle.abs())
            slack = _OF_WIDTH * width + _OF_VALUE * at_middle.abs()
            is_open = own + slack.nan_to_num(0.0, 0.0) < best[owner]
            is_open &= (low[:count] < high[:count]).any(0)
            if not rounds_left or 2 * is_open.sum() > _MOST_PIECES:
                is_open.fill_(False)
            floors.scatter_reduce_(0, owner[~is_open], own[~is_open], "amin")
            if not is_open.any():
                break
            wanted = max(_LEAST_PIECES, 2 * int(is_open.sum()))
            low, high = bisected(low[:, is_open], high[:, is_open], count, wanted)
            owner = owner[is_open].repeat(low.shape[1] // int(is_open.sum()))
        return floors

    def _pieces(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the faces of the cube that each box's directions meet, and their boxes."""
        count = self.root.shape[1]
        first = low[:count].sign().maximum(self.root[0].sign())
        last = high[:count].sign().minimum(self.root[1].sign())
        column, owner = (held := torch.cat([first, last])).nonzero().T
        is_held = torch.arange(count, device=low.device)[:, None] == column % count
        low, high = (
            torch.cat([held[column, owner].where(is_held, u[:, owner]), end[count:, owner]])
            for u, end in ((first, low), (last, high))
        )
        return low, high, owner


def _on_first(first: Tensor, like: Tensor, others: float) -> Tensor:
    return torch.cat([first[None], torch.full_like(like[1:], others, dtype=first.dtype)])


def _origins(nodes: list[Node], box: Tensor) -> list[list[Node]]:
    """List the columns of each denominator that reads several, which can all be zero."""
    can_vanish = ((box[0] <= 0) & (box[1] >= 0)).tolist()
    found: dict[frozenset[Node], list[Node]] = {}
    for node in nodes:
        if isinstance(node.rule, Power) and not node.rule.is_rising:
            read = [n for n in in_order(node) if isinstance(n.source, int)]
            if 1 < len(read) <= _MAX_COLUMNS and all(can_vanish[n.source] for n in read):
                found.setdefault(frozenset(read), read)
    return list(found.values())
