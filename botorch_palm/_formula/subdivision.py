"""A close lower bound on a formula of very few inputs, by a small branch-and-bound."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_palm._formula.formula import Formula
from botorch_palm._formula.rule import Line
from botorch_palm._rounding import gamma

# Each round cuts the open boxes into about so many, unless more than a half are open.
_BOXES, _ROUNDS = 512, 16
# The gap at which it stops, in the formula's units.
_GAP = 1e-7


def subdivided_floor(formula: Formula, low: Tensor, high: Tensor) -> float:
    """Bound a formula from below on one box, whose ends are `inputs x 1`.

    A formula of one mean that peaks at a target is at its best on a whole level set of
    that mean. Boxes of points would have to cover all of it, but one number bounds it.
    """
    best, floor = math.inf, -math.inf
    for _ in range(_ROUNDS):
        points = torch.cat([low, high, low / 2 + high / 2], 1)
        best = min(best, float(formula.value(points).nan_to_num(math.inf, math.inf).min()))
        cutoff = best - _GAP
        bounds = box_floors(formula, low, high, cutoff)
        floor = max(floor, min(cutoff, float(bounds.min())))
        low, high = low[:, bounds < cutoff], high[:, bounds < cutoff]
        if not 0 < 2 * low.shape[1] <= _BOXES:
            break
        low, high = bisected(low, high, len(low), _BOXES)
    return floor


def box_floors(
    formula: Formula, low: Tensor, high: Tensor, cutoff: Tensor | float
) -> Tensor:
    """Bound a formula on each box. Only its intervals can give more than `cutoff`."""
    table = formula.enclose(low, high)
    planes, conditions = formula.planes(table, cutoff)
    floors = _highest_minimum(planes, low, high)
    if len(conditions.constant):
        floors[_highest_minimum(conditions, low, high) > 0] = math.inf
    return formula.floor(table).fmax(floors.clamp_(max=cutoff))


def _highest_minimum(planes: Line, low: Tensor, high: Tensor) -> Tensor:
    slopes, constant = planes
    terms = torch.minimum(slopes * low[:, None], slopes * high[:, None])
    terms.masked_fill_(slopes == 0, 0)  # An input's range may be infinite.
    size = terms.abs().sum(0) + constant.abs()
    minima = constant + terms.sum(0) - gamma(len(low) + 2) * size
    return minima.nan_to_num(*[-math.inf] * 3).amax(0)


def bisected(low: Tensor, high: Tensor, count: int, most: int) -> tuple[Tensor, Tensor]:
    """Bisect all boxes along the longest of their first `count` edges, up to `most` boxes.

    The children repeat their parents' order.
    """
    while 2 * low.shape[1] <= most:
        is_longest = torch.zeros_like(low, dtype=torch.bool)
        is_longest.scatter_(0, (high - low)[:count].argmax(0, keepdim=True), True)
        middle = (low / 2 + high / 2).clamp_(low, high)
        low = torch.cat([low, middle.where(is_longest, low)], 1)
        high = torch.cat([middle.where(is_longest, high), high], 1)
    return low, high
