"""Limits on how many columns are in use."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._rounding import round_down


@dataclass(frozen=True)
class CompiledCardinality:
    """At most `at_most` of the member columns are not zero, and `at_least` are large.

    A box that holds zero in a column is split into zero itself and the rest, which starts
    at the next float. So the boxes alone say what has been decided.

    Attributes:
        members: A mask over the `d` columns.
        zero: `d` coordinates at which the user's value is zero.
        below: `d`. A column is large at this coordinate and below it...
        above: ...and from this one up.
    """

    members: Tensor
    at_most: int
    at_least: int
    zero: Tensor
    below: Tensor
    above: Tensor

    def violation(self, x: Tensor) -> Tensor:
        """Count the columns too many and too few, for `n x d` points."""
        used = (self.members & (x != self.zero)).sum(-1)
        large = self._can_be_large(x, x).sum(-1)
        return (used - self.at_most).clamp_(min=0) + (self.at_least - large).clamp_(min=0)

    def tighten(self, boxes: Boxes) -> tuple[Boxes, Tensor]:
        """Decide the columns that have no choice; also say which boxes are not empty."""
        lower, upper = boxes.lower, boxes.upper
        alive = torch.ones_like(boxes.case, dtype=torch.bool)
        if self.at_least:
            can = self._can_be_large(lower, upper)
            alive = can.sum(-1) >= self.at_least
            lower, upper = self._made_large(
                lower, upper, can & (can.sum(-1, keepdim=True) == self.at_least)
            )
        used = self._is_used(lower, upper)
        count = used.sum(-1, keepdim=True)
        unused = self.members & ~used & (count == self.at_most)
        lower, upper = self.zero.where(unused, lower), self.zero.where(unused, upper)
        return Boxes(lower, upper, boxes.case), alive & (count[:, 0] <= self.at_most)

    def split_points(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Return the left child's last value, for each undecided edge, and else NaN."""
        points = torch.full_like(lower, torch.nan)
        if self.at_least:
            is_large = self.members & ((lower >= self.above) | (upper <= self.below))
            is_open = self.members & (is_large.sum(-1, keepdim=True) < self.at_least)
            for last in (self.below, round_down(self.above)):
                points = last.where(is_open & (lower <= last) & (last < upper), points)
        may = self.members & ((lower != self.zero) | (upper != self.zero))
        is_open = may & (may.sum(-1, keepdim=True) > self.at_most)
        last = torch.where(lower < self.zero, round_down(self.zero), self.zero)
        return last.where(is_open & ~self._is_used(lower, upper), points)

    def decided(self, boxes: Boxes, x: Tensor) -> Boxes:
        """Shrink boxes to the choice of columns that suits their `B x d` points best.

        A point that obeys the constraint stays in its box.
        """
        lower, upper = boxes.lower, boxes.upper
        size = ((x - self.zero).abs() / (upper - lower)).nan_to_num_(0.0)
        size = size.masked_fill(self._is_used(lower, upper), torch.inf)
        rank = size.masked_fill_(~self.members, -1).argsort(descending=True).argsort()
        unused = self.members & (rank >= self.at_most)
        lower, upper = self.zero.where(unused, lower), self.zero.where(unused, upper)
        large = self._can_be_large(lower, upper)
        short = torch.minimum(self.above - x, x - self.below).clamp_(min=0)
        short = (short / (upper - lower)).nan_to_num_(0.0).masked_fill_(~large, torch.inf)
        large &= short.argsort().argsort() < self.at_least
        rising = (upper >= self.above) & ((x >= self.zero) | (lower > self.below))
        lower = lower.maximum(self.above).where(large & rising, lower)
        upper = upper.minimum(self.below).where(large & ~rising, upper)
        return Boxes(
            lower.clamp(boxes.lower, boxes.upper),
            upper.clamp(boxes.lower, boxes.upper),
            boxes.case,
        )

    def _is_used(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.members & ((lower > self.zero) | (upper < self.zero))

    def _can_be_large(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.members & ((lower <= self.below) | (upper >= self.above))

    def _made_large(
        self, lower: Tensor, upper: Tensor, must: Tensor
    ) -> tuple[Tensor, Tensor]:
        return (
            lower.maximum(self.above).where(must & (lower > self.below), lower),
            upper.minimum(self.below).where(must & (upper < self.above), upper),
        )
