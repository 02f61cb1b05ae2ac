"""An expression compiled for batches: its values, its gradient, and bounds on boxes."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_palm._formula.arithmetic import Linear
from botorch_palm._formula.branches import Jump
from botorch_palm._formula.node import Node, in_order
from botorch_palm._formula.rule import ALWAYS, NEVER, Line, Range, Rule, flat, reach
from botorch_palm._rounding import gamma

# The most planes that one box gets, each with one kink turned another way.
_MAX_PLANES = 8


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

    Attributes:
        ends: For each input, which ends of its range matter to a lower bound: 1 for the
            low one and -1 for the high one.
        falls: For each input, whether raising it is sure to lower the formula or keep it.
    """

    def __init__(self, output: Node, inputs: Sequence[Node], device: torch.device) -> None:
        nodes = in_order(output)
        constants = [node for node in nodes if node.is_constant]
        slot = {node: index for index, node in enumerate([*inputs, *constants])}
        self._count, self._steps = len(inputs), []
        like = torch.zeros((), dtype=torch.float64, device=device)
        self._constants = like.new_tensor([node.source for node in constants])[:, None]
        for group in _groups(nodes):
            start = len(slot)
            slot |= {node: start + index for index, node in enumerate(group)}
            args = torch.tensor([[slot[a] for a in n.args] for n in group], device=device)
            weights = like.new_tensor([node.weights for node in group]).T[..., None]
            rule = group[0].rule or Linear(weights)
            self._steps.append(_Step(rule, args.T.contiguous(), slice(start, len(slot))))
        self._size, self._output = len(slot), slot[output]
        # Fixing a column can leave a constant that is not a number.
        self._undefined = [slot[node] for node in constants if math.isnan(node.source)]
        self._is_partial = bool(self._undefined) or any(
            s.rule.is_partial for s in self._steps
        )
        self.has_jumps = any(isinstance(step.rule, Jump) for step in self._steps)
        self._operands = sum(len(node.args) for node in nodes)

        signs, ends = _signs_and_ends(nodes)
        self.ends = [ends[node] for node in inputs]
        self.falls = [signs[node] == {-1} and not self._is_partial for node in inputs]
        kinks = [
            (slot[node], side)
            for node in reversed(nodes)
            if node.rule is not None and 1 in signs[node]
            for side in range(1, node.rule.sides(len(node.args)))
        ][: _MAX_PLANES - 1]
        self._turns = torch.zeros(
            len(slot), len(kinks) + 1, dtype=torch.long, device=device
        )
        for plane, (index, side) in enumerate(kinks, 1):
            self._turns[index, plane] = side

    def __len__(self) -> int:
        return self._size

    def value(self, inputs: Tensor) -> Tensor:
        return self._values(inputs)[self._output]

    def value_and_gradient(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return both. What is not a number counts as zero in the gradient."""
        table = self._values(inputs)
        weights = torch.zeros_like(table)
        weights[self._output] = 1
        for step in reversed(self._steps):
            gradient = step.rule.gradient(table[step.args], table[step.slots])
            slopes = (gradient * weights[step.slots]).nan_to_num_(0.0, 0.0, 0.0)
            weights.index_add_(0, step.args.flatten(), slopes.flatten(0, 1))
        return table[self._output], weights[: self._count]

    def enclose(
        self, low: Tensor, high: Tensor, slack: float = 0.0, at: Tensor | None = None
    ) -> Tensor:
        """Return every slot's `Range`, stacked, by interval arithmetic.

        `slack` is a further relative error in each step, as in a narrower dtype. If the
        inputs `at` are given, each jump stays on the side that it takes there.
        """
        sides = None if at is None else self._values(at)
        table = low.new_full((3, self._size, low.shape[1]), ALWAYS)
        table[0, : self._count], table[1, : self._count] = low, high
        table[:2, self._count : self._count + len(self._constants)] = self._constants
        for index in self._undefined:
            table[0, index], table[1, index], table[2, index] = -torch.inf, torch.inf, NEVER
        for step in self._steps:
            x = Range(*table[:, step.args])
            least, most = step.rule.range(x)
            if slack:
                margin = slack * (reach(least, most) + step.rule.is_logarithm)
                if isinstance(step.rule, Linear):
                    margin = slack * (reach(x.low, x.high) * step.rule.weights.abs()).sum(0)
                least, most = least - margin, most + margin
            if sides is not None and isinstance(step.rule, Jump):
                least, most = sides[step.slots].clone(), sides[step.slots].clone()
            # An overflow on the inner side still shows that the result is huge.
            table[0, step.slots] = least.nan_to_num_(-torch.inf, 1e308, -torch.inf)
            table[1, step.slots] = most.nan_to_num_(torch.inf, torch.inf, -1e308)
            if self._is_partial:
                table[2, step.slots] = step.rule.defined(x)
        return table

    def range(self, table: Tensor) -> Range:
        return Range(*table[:, self._output])

    def floor(self, table: Tensor) -> Tensor:
        """Bound the formula from below. It is infinite where it is nowhere defined."""
        low, _, defined = self.range(table)
        return low.masked_fill(defined == NEVER, torch.inf)

    def planes(self, table: Tensor, cutoff: float) -> Line:
        """Return planes that lie below the formula wherever it is at most `cutoff`.

        Start from `formula >= 1 * output`. Going backwards, swap each weighted slot for its
        rule's line in the arguments, which keeps the inequality. What remains is affine in
        the inputs, with an error of second order in their ranges. On the way, the cutoff
        narrows those ranges, which makes the lines tighter.

        Rounding: `size` adds up every shift, and every slope times its slot's size. A
        slope is added into its slot's weight, once for each use of that slot. If the slot
        is a constant, one product and the sum over the constants follow. A shift is added
        to the other operations' shifts. So no term passes through more than `operands + 1`
        roundings, and seven more cover those in the rule's own coefficients.

        If narrowing empties a range, no point of the box is at most `cutoff`, so any plane
        is valid there. A constant above the cutoff is returned, which prunes the box.

        At an optimum on a kink no single side will do, so there is a plane for each side.
        The slopes are `inputs x planes x B`, and the constants `planes x B`.
        """
        count, planes = table.shape[-1], self._turns.shape[1]
        table = self._narrowed(table, cutoff)
        is_empty = (table[0] > table[1]).any(0)
        table = table.repeat(1, 1, planes)
        turns = self._turns.repeat_interleave(count, 1)
        sizes = reach(table[0], table[1])
        weights = torch.zeros_like(sizes)
        weights[self._output] = 1
        constant, size = torch.zeros_like(weights[:2])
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
        constant = constant.view(planes, count).masked_fill_(
            is_empty, min(cutoff, 1e300) + 1
        )
        return Line(slopes.masked_fill_(is_empty, 0), constant)

    def _narrowed(self, table: Tensor, cutoff: float) -> Tensor:
        """Return the ranges at the points where the formula is at most `cutoff`."""
        table = table.clone()
        table[1, self._output].clamp_(max=cutoff)
        for step in reversed(self._steps):
            x, own = Range(*table[:, step.args]), Range(*table[:, step.slots])
            if (ends := step.rule.narrowed(x, own)) is not None:
                slots = step.args.reshape(-1, 1).expand(-1, table.shape[-1])
                table[0].scatter_reduce_(
                    0, slots, x.low.fmax(ends[0]).flatten(0, 1), "amax"
                )
                table[1].scatter_reduce_(
                    0, slots, x.high.fmin(ends[1]).flatten(0, 1), "amin"
                )
        return table

    def _values(self, inputs: Tensor) -> Tensor:
        table = inputs.new_empty(self._size, inputs.shape[1])
        table[: self._count] = inputs
        table[self._count : self._count + len(self._constants)] = self._constants
        for step in self._steps:
            table[step.slots] = step.rule.value(table[step.args])
        return table


def _groups(nodes: list[Node]) -> list[list[Node]]:
    """Gather the operations that can share a step, in an order that can be computed."""
    depth: dict[Node, int] = {}
    groups: dict[tuple[int, Any, int], list[Node]] = defaultdict(list)
    for node in nodes:
        depth[node] = 1 + max((depth[arg] for arg in node.args), default=-1)
        if node.args:
            groups[depth[node], node.rule, len(node.args)].append(node)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _signs_and_ends(nodes: list[Node]) -> tuple[dict[Node, set[int]], ...]:
    """Return, for each node, the signs that its weight can have, and the ends in need."""
    signs: dict[Node, set[int]] = defaultdict(set, {nodes[-1]: {1}})
    ends: dict[Node, set[int]] = defaultdict(set, {nodes[-1]: {1}})
    for node in reversed(nodes):
        for position, arg in enumerate(node.args):
            rule = node.rule
            if rule is None:
                way = 1 if node.weights[position] > 0 else -1
            else:
                way = rule.direction(position)
            signs[arg] |= {way * sign for sign in signs[node]} if way else {1, -1}
            for end in ends[node]:
                is_one_sided = rule is None or rule.is_one_sided(end, position)
                ends[arg] |= {way * end} if is_one_sided else {1, -1}
    return signs, ends
