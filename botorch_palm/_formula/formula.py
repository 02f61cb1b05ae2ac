"""An expression compiled for batches: its values, its gradient, and bounds on boxes."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_palm._formula.arithmetic import Linear, Product
from botorch_palm._formula.branches import Abs, Greater
from botorch_palm._formula.curves import Pole, Power, Powers
from botorch_palm._formula.node import Node, in_order, leaves_of
from botorch_palm._formula.rule import (
    ALWAYS,
    INFINITE,
    NEVER,
    Line,
    Range,
    Rule,
    flat,
    reach,
)
from botorch_palm._preparation import check_time
from botorch_palm._rounding import TINY, gamma

# The most planes that one box gets, each with one kink turned another way.
_MAX_PLANES = 8
# A large formula gets fewer, so that it has at most this many slots for all of them.
_MAX_SLOTS = 4096
# The most conditions that one box gets a plane for.
_MAX_CONDITIONS = 3


@dataclass(frozen=True)
class _Step:
    """One rule, applied to the `k x n` slots in `args`, fills `n` further slots."""

    rule: Rule
    args: Tensor
    slots: slice


class Formula:
    """A graph of nodes, compiled to steps that fill a table.

    The table has a slot for each input, each constant, and each step's results.
    Operations of the same kind and depth share a step, so a sum over twenty columns costs
    no more tensor operations than one over two. All tensors here are `slots x B`.

    Args:
        output: The node whose value is the formula's.
        inputs: Its leaves but for the constants, in the order in which they are given.
        device: Where to compute.
        shown: Nodes in it whose slots are wanted.

    Attributes:
        shown: Their slots.
        has_jumps: Whether it holds a comparison or another step.
        has_conditions: Whether it has jumps, or points at which it is no number.
        ends: For each input, which ends of its range matter to a lower bound: 1 for the
            low one and -1 for the high one.
        falls: For each input, whether raising it is sure to lower the formula or keep it.
    """

    def __init__(
        self,
        output: Node,
        inputs: Sequence[Node],
        device: torch.device,
        shown: Sequence[Node] = (),
    ) -> None:
        check_time()
        nodes = in_order(output)
        constants = [node for node in nodes if node.is_constant]
        slot = {node: index for index, node in enumerate([*inputs, *constants])}
        self._count, self._steps = len(inputs), []
        like = torch.zeros((), dtype=torch.float64, device=device)
        self._constants = like.new_tensor([node.source for node in constants])[:, None]
        for kind, group in _groups(nodes):
            start = len(slot)
            slot |= {node: start + index for index, node in enumerate(group)}
            args = torch.tensor([[slot[a] for a in n.args] for n in group], device=device)
            rule = _shared_rule(kind, group, like)
            self._steps.append(_Step(rule, args.T.contiguous(), slice(start, len(slot))))
        self._size, self._output = len(slot), slot[output]
        self.shown = [slot[node] for node in shown]
        # Fixing a column can leave a constant that is not a number.
        self._undefined = [slot[node] for node in constants if math.isnan(node.source)]
        self._is_partial = bool(self._undefined) or any(
            s.rule.is_partial for s in self._steps
        )
        self.has_jumps = any(step.rule.has_jumps for step in self._steps)
        self.has_conditions = self.has_jumps or self._is_partial
        self._operands = sum(len(node.args) for node in nodes)

        signs, ends = _signs_and_ends(nodes)
        self.ends = [ends[node] for node in inputs]
        self.falls = [signs[node] == {-1} and not self._is_partial for node in inputs]
        kinks = [
            (slot[node], side)
            for node in reversed(nodes)
            if node.rule is not None and 1 in signs[node]
            for side in range(1, node.rule.sides(len(node.args)))
        ][: min(_MAX_PLANES, max(1, _MAX_SLOTS // len(slot))) - 1]
        self._turns = torch.zeros(
            len(slot), len(kinks) + 1, dtype=torch.long, device=device
        )
        for plane, (index, side) in enumerate(kinks, 1):
            self._turns[index, plane] = side

    def __len__(self) -> int:
        return self._size

    def value(self, inputs: Tensor) -> Tensor:
        return self.values(inputs)[self._output]

    def value_and_gradient(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return both. What is not a number counts as zero in the gradient."""
        table = self.values(inputs)
        weights = torch.zeros_like(table)
        weights[self._output] = 1
        return table[self._output], self._gradient(table, weights)

    def meets_infinity(self, inputs: Tensor) -> Tensor:
        """Say at which points some step's result is infinite."""
        return self.values(inputs)[self._count + len(self._constants) :].isinf().any(0)

    def _gradient(self, table: Tensor, weights: Tensor) -> Tensor:
        """Carry the slots' weights back to the inputs, given the table of `values`."""
        for step in reversed(self._steps):
            gradient = step.rule.gradient(table[step.args], table[step.slots])
            slopes = (gradient * weights[step.slots]).nan_to_num_(0.0, 0.0, 0.0)
            weights.index_add_(0, step.args.flatten(), slopes.flatten(0, 1))
        return weights[: self._count]

    def enclose(
        self, low: Tensor, high: Tensor, slack: float = 0.0, at: Tensor | None = None
    ) -> Tensor:
        """Return every slot's `Range`, stacked, by interval arithmetic.

        `slack` is a further relative error in each step, as in a narrower dtype. If the
        inputs `at` are given, each jump stays on the side that it takes there.
        """
        sides = None if at is None else self.values(at)
        table = self._leaf_ranges(low, high)
        for step in self._steps:
            self._enclose_step(step, table, slack, sides)
        return table

    def _leaf_ranges(self, low: Tensor, high: Tensor) -> Tensor:
        table = low.new_full((3, self._size, low.shape[1]), ALWAYS)
        table[0, : self._count], table[1, : self._count] = low, high
        constants = table[:2, self._count : self._count + len(self._constants)]
        constants[0] = self._constants.nan_to_num(0.0, INFINITE, -torch.inf)
        constants[1] = self._constants.nan_to_num(0.0, torch.inf, -INFINITE)
        for index in self._undefined:
            table[0, index], table[1, index], table[2, index] = -torch.inf, torch.inf, NEVER
        return table

    def _enclose_step(
        self, step: _Step, table: Tensor, slack: float = 0.0, sides: Tensor | None = None
    ) -> Range:
        """Fill in a step's ranges, and return those of its arguments."""
        x = Range(*table[:, step.args])
        least, most = step.rule.rough_range(x, slack) if slack else step.rule.range(x)
        if sides is not None and step.rule.has_jumps:
            least, most = sides[step.slots].clone(), sides[step.slots].clone()
        # An overflow on the inner side still shows that the result is huge.
        table[0, step.slots] = least.nan_to_num_(-torch.inf, INFINITE, -torch.inf)
        table[1, step.slots] = most.nan_to_num_(torch.inf, torch.inf, -INFINITE)
        if self._is_partial:
            table[2, step.slots] = step.rule.defined(x)
        return x

    def errors(self, table: Tensor, slack: float) -> Tensor:
        """Bound how far that slack moves each slot, at any point, given `enclose`'s table.

        Each argument's error, and its own rounding, passes through the rule's steepness.
        """
        sizes = reach(table[0], table[1]).mul_(slack)
        errors = sizes.clone()
        for step in self._steps:
            steepness = step.rule.steepness(Range(*table[:, step.args]))
            moved = (steepness * errors[step.args].where(steepness != 0, 0.0)).sum(0)
            errors[step.slots] += moved + slack * step.rule.is_logarithm
        return errors

    def trends(self, table: Tensor) -> Tensor:
        """Say if each slot can rise, and if it can fall, with each input on each box.

        That is `2 x inputs x slots x B`, given `enclose`'s table. A jump that keeps to one
        side does neither.
        """
        can = table.new_zeros(2, self._count, *table.shape[1:], dtype=torch.bool)
        can[0].diagonal().fill_(True)
        for step in self._steps:
            way, own = (
                step.rule.directions(Range(*table[:, step.args])),
                can[:, :, step.args],
            )
            can[:, :, step.slots] = (own & (way >= 0) | own.flip(0) & (way <= 0)).any(2)
            if step.rule.has_jumps:
                low, high, defined = table[:, step.slots]
                can[:, :, step.slots] &= (low != high) | (defined != ALWAYS)
        return can

    def range(self, table: Tensor) -> Range:
        return Range(*table[:, self._output])

    def floor(self, table: Tensor) -> Tensor:
        """Bound the formula from below. It is infinite where it is nowhere defined."""
        low, _, defined = self.range(table)
        return low.masked_fill(defined == NEVER, torch.inf)

    def planes(self, table: Tensor, cutoff: Tensor | float) -> tuple[Line, Line]:
        """Return planes below the formula, and below zero, where it is at most `cutoff`.

        Start from `formula >= 1 * output`. Going backwards, swap each weighted slot for its
        rule's line in the arguments, which keeps the inequality. What remains is affine in
        the inputs, with an error of second order in their ranges. On the way, the cutoff
        narrows those ranges, which makes the lines tighter.

        Rounding: `size` adds up every shift, and every slope times its slot's size. A
        slope is added into its slot's weight, once for each use of that slot. If the slot
        is a constant, one product and the sum over the constants follow. A shift is added
        to the other operations' shifts. So no term passes through more than `operands + 1`
        roundings, and seven more cover those in the rule's own coefficients. A slope that
        underflows errs as if it were `TINY`.

        If narrowing empties a range, no point of the box is at most `cutoff`, so any plane
        is valid there. A constant above the cutoff is returned, which prunes the box.

        At an optimum on a kink no single side will do, so there is a plane for each side.
        Beside a jump, or the edge of a root's domain, the points that matter meet a
        condition `g <= 0`. A plane below zero starts from that, and serves as a constraint.
        The slopes are `inputs x planes x B`, and the constants `planes x B`.
        """
        count, own_planes = table.shape[-1], self._turns.shape[1]
        whole, table = table, self._narrowed(table, cutoff)
        is_empty = (table[0] > table[1]).any(0)
        conditions = self._conditions(whole, table)
        planes = own_planes + len(conditions)
        turns = pad(self._turns, (0, len(conditions))).repeat_interleave(count, 1)
        weights = table.new_zeros(self._size, own_planes * count)
        weights[self._output] = 1
        weights = torch.cat([weights, *conditions], 1)
        table = table.repeat(1, 1, planes)
        sizes = reach(table[0], table[1])
        size = TINY * sizes.nan_to_num(0.0, 0.0).amax(0).clamp_(min=1)
        constant = torch.zeros_like(size)
        if conditions:
            first = slice(own_planes * count, None)
            terms = weights[:, first].abs() * sizes[:, first]
            size[first] += terms.where(weights[:, first] != 0, 0.0).sum(0)
        for step in reversed(self._steps):
            weight, x = weights[step.slots], Range(*table[:, step.args])
            own = Range(*table[:, step.slots])
            slopes, shift = step.rule.line(weight, x, own, turns[step.slots])
            pull = torch.where(slopes == 0, 0.0, slopes.abs() * sizes[step.args]).sum(0)
            usable = (shift + pull).isfinite()
            slopes = slopes.where(usable, 0.0)
            shift = shift.where(usable, flat(weight, own)).masked_fill_(weight == 0, 0)
            weights.index_add_(0, step.args.flatten(), slopes.flatten(0, 1))
            constant += shift.sum(0)
            size += shift.abs_().add_(pull.where(usable, 0.0)).sum(0)
        fixed = weights[self._count : self._count + len(self._constants)]
        fixed = torch.where(fixed == 0, 0.0, fixed * self._constants)
        constant += fixed.sum(0) - gamma(self._operands + 8) * size
        slopes = weights[: self._count].view(-1, planes, count)
        above = torch.as_tensor(cutoff, dtype=size.dtype).clamp(max=1e300) + 1
        constant = constant.view(planes, count).where(~is_empty, above)
        slopes.masked_fill_(is_empty, 0)
        return (
            Line(slopes[:, :own_planes], constant[:own_planes]),
            Line(slopes[:, own_planes:], constant[own_planes:].masked_fill_(is_empty, 0)),
        )

    def _conditions(self, whole: Tensor, narrowed: Tensor) -> list[Tensor]:
        """Return the slots' weights in each box's first condition, second, and so on.

        Each is scaled to vary by about 1 across its box.
        """
        if not self.has_conditions:
            return []
        most = min(_MAX_CONDITIONS, max(1, _MAX_SLOTS // self._size))
        conditions: list[Tensor] = []
        found = torch.zeros_like(whole[0, 0])
        for step in reversed(self._steps):
            x = Range(*whole[:, step.args])
            slopes = step.rule.condition(x, Range(*narrowed[:, step.slots]))
            if slopes is None or not slopes.any():
                continue
            scale = 1 / (slopes.abs() * (x.high - x.low)).sum(0)
            is_active = (scale > 0) & (scale < 1e100)
            order = found + is_active.cumsum(0) - 1
            found = order[-1] + 1
            for index in range(min(most, int(found.max()))):
                if index == len(conditions):
                    conditions.append(torch.zeros_like(whole[0]))
                own = slopes * scale.where(is_active & (order == index), 0.0)
                conditions[index].index_add_(0, step.args.flatten(), own.flatten(0, 1))
        return conditions

    def _narrowed(self, table: Tensor, cutoff: Tensor | float) -> Tensor:
        """Return the ranges at the points where the formula is a number up to `cutoff`."""
        table = table.clone()
        table[2, self._output] = ALWAYS
        table[1, self._output].clamp_(max=cutoff)
        for step in reversed(self._steps):
            x, own = Range(*table[:, step.args]), Range(*table[:, step.slots])
            slots = step.args.reshape(-1, 1).expand(-1, table.shape[-1])
            if isinstance(step.rule, Greater):  # It is 0 or 1, and `own` is a view.
                own.low.ceil_()
                own.high.floor_()
            if self._is_partial:
                needed = step.rule.needs(x, own).flatten(0, 1) * ALWAYS
                table[2].scatter_reduce_(0, slots, needed.to(table), "amax")
            if (ends := step.rule.narrowed(x, own)) is not None:
                table[0].scatter_reduce_(
                    0, slots, x.low.fmax(ends[0]).flatten(0, 1), "amax"
                )
                table[1].scatter_reduce_(
                    0, slots, x.high.fmin(ends[1]).flatten(0, 1), "amin"
                )
        return table

    def values(self, inputs: Tensor) -> Tensor:
        """Return every slot's value."""
        table = inputs.new_empty(self._size, inputs.shape[1])
        table[: self._count] = inputs
        table[self._count : self._count + len(self._constants)] = self._constants
        for step in self._steps:
            table[step.slots] = step.rule.value(table[step.args])
        return table


def range_on(node: Node, box: Tensor, slack: float = 0.0) -> Range:
    """Enclose a node that reads only columns, on their `2 x d` bounds."""
    leaves = leaves_of(node)
    formula = Formula(node, leaves, box.device)
    low, high = box[:, [leaf.source for leaf in leaves], None]
    return formula.range(formula.enclose(low, high, slack))


def _groups(nodes: list[Node]) -> list[tuple[Any, list[Node]]]:
    """Gather the operations of each kind and depth, in an order that can be computed."""
    depth: dict[Node, int] = {}
    groups: dict[tuple[int, Any, int], list[Node]] = defaultdict(list)
    signed_zeros = _signed_zeros(nodes)
    for node in nodes:
        depth[node] = 1 + max((depth[arg] for arg in node.args), default=-1)
        kind: Any = node.rule
        if isinstance(kind, Power) and kind.is_rising:
            kind = Powers if kind.is_fractional else kind
        elif isinstance(kind, Power) and node.args[0] not in signed_zeros:
            kind = Pole(kind.exponent)
        if node.args:
            groups[depth[node], kind, len(node.args)].append(node)
    return [(key[1], groups[key]) for key in sorted(groups, key=lambda key: key[0])]


def _signed_zeros(nodes: list[Node]) -> set[Node]:
    """Return the nodes that might be `-0.0`, which only a product or a negation makes."""
    found: set[Node] = set()
    for node in nodes:
        is_made = isinstance(node.rule, Product) or min(node.weights, default=1) < 0
        if is_made or not (isinstance(node.rule, Abs) or found.isdisjoint(node.args)):
            found.add(node)
    return found


def _shared_rule(kind: Any, group: list[Node], like: Tensor) -> Rule:
    rules: list[Any] = [node.rule for node in group]
    if kind is None:
        return Linear(like.new_tensor([node.weights for node in group]).T[..., None])
    if kind is not Powers:
        return kind
    if all(rule == rules[0] for rule in rules):
        return rules[0]
    return Powers(like.new_tensor([[rule.exponent] for rule in rules]))


def _signs_and_ends(nodes: list[Node]) -> tuple[dict[Node, set[int]], ...]:
    """Return, for each node, the signs that its weight can have, and the ends in need."""
    signs: dict[Node, set[int]] = defaultdict(set, {nodes[-1]: {1}})
    ends: dict[Node, set[int]] = defaultdict(set, {nodes[-1]: {1}})
    for node in reversed(nodes):
        both = {1, -1} if signs[node] else set()
        for position, arg in enumerate(node.args):
            rule, way = node.rule, node.direction(position)
            if rule is None or rule.shows_kinks(position):
                signs[arg] |= {way * sign for sign in signs[node]} if way else both
            for end in ends[node]:
                is_one_sided = rule is None or rule.is_one_sided(end, position)
                ends[arg] |= {way * end} if is_one_sided else {1, -1}
    return signs, ends
