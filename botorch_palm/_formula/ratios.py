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
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_palm._formula.branches import Decided
from botorch_palm._formula.curves import Power
from botorch_palm._formula.directions import OnDirections
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import (
    Node,
    as_node,
    column,
    greater,
    in_order,
    maximum,
    readers,
    sources,
    substitute,
    where,
)
from botorch_palm._formula.replay import as_compared
from botorch_palm._formula.rule import Line, Range, Rule
from botorch_palm._formula.subdivision import bisected, box_floors
from botorch_palm._rounding import round_up

# So many denominators' columns are taken, if they are so few, in a formula of so few nodes.
_MAX_ORIGINS, _MAX_COLUMNS, _MAX_NODES = 3, 4, 400
# Each round cuts the open directions into at least so many pieces, and ends past the most.
_LEAST_PIECES, _MOST_PIECES = 512, 2**14
# The most rounds for a range, and for closing a box.
_ROUGH, _ROUNDS = 2, 40
# A piece this narrow stays open only for a tie.
_FINEST = 1e-10
# A box counts as at the origin within this share of its size, as after a split at `x > 0`.
_NEAR = 1e-6


def with_ratio_floors(output: Node, constraints: Iterable[Node], box: Tensor) -> Node:
    """Return an equal node, with a floor at each origin in the `2 x d` box.

    The floors hold only where the constraints are at most zero.
    """
    origins, result = _origins(output, box), output
    constraints = [*constraints] if origins else []
    for columns in origins:
        writer = OnDirections(columns, box)
        if on_directions := writer.of(output):
            limits = [*filter(None, map(writer.of, constraints))]
            result = _floored(result, writer, on_directions, limits)
    return result


def joint_constraints(constraints: Sequence[Node], box: Tensor) -> Iterator[Node]:
    """Yield a constraint that always holds, for each origin that several of these share.

    Its floor is infinite at that origin if no direction meets them all.
    """
    origins = Counter(own for c in constraints for own in _origins(c, box))
    for columns in [own for own, count in origins.items() if count > 1][:_MAX_ORIGINS]:
        writer = OnDirections(columns, box)
        if len(limits := [*filter(None, map(writer.of, constraints))]) > 1:
            yield _floored(as_node(-1), writer, as_node(-1), limits)


def _floored(node: Node, writer: OnDirections, form: Node, limits: list[Node]) -> Node:
    if limits:
        form = where(greater(0, maximum(limits), or_equal=True), form, math.nan)
    coefficients = _coefficients(form, writer.directions)
    leaves = {node: Node(source="coefficient") for node in coefficients}
    inputs = [*writer.directions, *leaves.values()]
    formula = Formula(substitute(form, leaves.get), inputs, writer.box.device)
    return Node(
        (node, *writer.columns, *leaves), RatioFloor(formula, writer.box[..., None])
    )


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
        floors = self._floors(x, torch.ones_like(x.low[0], dtype=torch.bool))
        least = x.low[0].fmax(floors)
        return least, x.high[0].maximum(least)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        return Line(_on_first(weight, x.low, 0), torch.zeros_like(weight))

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        """Leave no value, if a finer floor lies above all that matter."""
        is_open = (own.low <= own.high) & (own.high < x.high[0])
        floors = self._floors(x, is_open, round_up(own.high))
        floors.masked_fill_(floors <= own.high, torch.nan)
        return _on_first(floors, x.low, torch.nan), _on_first(own.high, x.low, torch.nan)

    def defined(self, x: Range) -> Tensor:
        return x.defined[0]

    def needs(self, x: Range, own: Range) -> Tensor:
        return _on_first(super().needs(x, own)[0], x.low, False)

    def direction(self, position: int) -> int:
        return int(position == 0)

    def shows_kinks(self, position: int) -> bool:
        return position == 0

    def _floors(self, x: Range, is_wanted: Tensor, cutoff: Tensor | None = None) -> Tensor:
        """Bound `g` on those of these boxes that are at the origin."""
        count, floors = self.root.shape[1], torch.full_like(x.low[0], -torch.inf)
        first = x.low[1 : count + 1].maximum(self.root[0, ..., None])
        last = x.high[1 : count + 1].minimum(self.root[1, ..., None])
        away, size = first.maximum(-last).amax(0), (last - first).amax(0)
        if (rows := is_wanted & (away < _NEAR * size)).any():
            pieces = self._pieces(
                torch.cat([first, x.low[count + 1 :]])[:, rows],
                torch.cat([last, x.high[count + 1 :]])[:, rows],
            )
            floors[rows] = self._search(*pieces, None if cutoff is None else cutoff[rows])
        return floors

    def _search(
        self, low: Tensor, high: Tensor, owner: Tensor, cutoff: Tensor | None
    ) -> Tensor:
        """Branch and bound on the directions alone, for all the pieces' owners at once.

        With a cutoff, it ends when that is reached, or a single direction falls short of
        it.
        """
        count = self.root.shape[1]
        # The least floor of a closed piece, and that of a single direction.
        floors, best = low.new_full((2, int(owner.max()) + 1), torch.inf)
        for rounds_left in reversed(range(_ROUGH if cutoff is None else _ROUNDS)):
            wanted, before = max(_LEAST_PIECES, 2 * len(owner)), len(owner)
            low, high = bisected(low, high, count, wanted)
            owner = owner.repeat(low.shape[1] // before)
            middle = torch.cat([(low[:count] + high[:count]) / 2, low[count:]])
            table = self.formula.enclose(middle, torch.cat([middle[:count], high[count:]]))
            best.scatter_reduce_(0, owner, self.formula.floor(table), "amin")
            aim = (best if cutoff is None else cutoff)[owner]
            own = box_floors(self.formula, low, high, aim)
            is_open = (own < aim) & (aim <= best[owner])
            is_open &= (high - low)[:count].amax(0) > _FINEST
            if not rounds_left or 2 * is_open.sum() > _MOST_PIECES:
                is_open.fill_(False)
            floors.scatter_reduce_(0, owner[~is_open], own[~is_open], "amin")
            if not is_open.any():
                break
            low, high, owner = low[:, is_open], high[:, is_open], owner[is_open]
        return floors

    def _pieces(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the faces of the cube that each box's directions meet, and their boxes."""
        count = self.root.shape[1]
        first, last = low[:count].sign(), high[:count].sign()
        is_origin = ((first <= 0) & (last >= 0)).all(0) & self.formula.has_jumps
        first, last = first.clamp_(max=0), last.clamp_(min=0)
        column, owner = (held := torch.cat([first, last])).nonzero().T
        is_held = torch.arange(count, device=low.device)[:, None] == column % count
        origins = is_origin.nonzero()[:, 0]
        faces = [held[column, owner].where(is_held, u[:, owner]) for u in (first, last)]
        owner = torch.cat([owner, origins])
        low, high = (
            torch.cat([pad(u, (0, len(origins))), end[count:, owner]])
            for u, end in zip(faces, (low, high), strict=True)
        )
        return low, high, owner


def _on_first(first: Tensor, like: Tensor, others: float) -> Tensor:
    return torch.cat([first[None], torch.full_like(like[1:], others, dtype=first.dtype)])


def _coefficients(output: Node, directions: list[Node]) -> list[Node]:
    """List the largest parts that do not read the direction, but for the constants."""
    reading = dict.fromkeys([*directions, *readers(output, directions)])
    args = {arg: None for node in reading for arg in node.args}
    return [arg for arg in args if arg not in reading and not arg.is_constant]


def _origins(output: Node, box: Tensor) -> list[tuple[Node, ...]]:
    """List sets of several columns that can all be zero.

    They are those of a divisor, or of two comparisons, which may tie there.
    """
    can_vanish = ((box[0] <= 0) & (box[1] >= 0)).tolist()
    nodes, counts = in_order(output), Counter[tuple[int, ...]]()
    for node in nodes if len(nodes) <= _MAX_NODES else ():
        is_divisor = isinstance(node.rule, Power) and not node.rule.is_rising
        if is_divisor or isinstance(node.rule, Decided):
            read = sorted(c for c in sources(as_compared(node)[0]) if isinstance(c, int))
            if 1 < len(read) <= _MAX_COLUMNS and all(can_vanish[c] for c in read):
                counts[tuple(read)] += 1 + is_divisor
    origins = [tuple(map(column, read)) for read, count in counts.items() if count > 1]
    return origins[:_MAX_ORIGINS]
