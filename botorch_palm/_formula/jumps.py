"""Where comparisons of columns change their outcome, to the last float."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import Node, column, sources

# Each round cuts a range into so many parts, and keeps so many ranges at most.
_PARTS, _MAX_JUMPS = 32, 256


def find_jumps(comparisons: Sequence[Node], box: Tensor) -> list[tuple[int, float]]:
    """List columns of a `2 x d` box, each with the last value before an outcome changes.

    One column moves at a time, from the point that is nearest to zero. A list that is not
    complete only slows a search down.
    """
    if not (read := sources(*comparisons)):
        return []
    output = Node(tuple(comparisons), weights=(1.0,) * len(comparisons))
    formula = Formula(output, [*map(column, read)], box.device, comparisons)
    lower, upper = box[:, read, None]
    start, steps = (0 * lower).clamp(lower, upper), torch.arange(_PARTS + 1).to(box.device)
    moved = torch.arange(len(read), device=box.device)
    grid = lower.lerp(upper, steps.to(box) / _PARTS).clamp_(lower, upper)
    while True:
        points = start[..., None].repeat(1, *grid.shape)
        points[moved, torch.arange(len(moved))] = grid
        outcomes = formula.values(points.flatten(1))[formula.shown].unflatten(1, grid.shape)
        rows, parts = outcomes.diff().any(0).nonzero()[:_MAX_JUMPS].T
        moved, left, right = moved[rows], grid[rows, parts], grid[rows, parts + 1]
        if (left.nextafter(right) == right).all():
            return [
                (read[i], x) for i, x in zip(moved.tolist(), left.tolist(), strict=True)
            ]
        grid = _evenly_in_rank(left[:, None], right[:, None], steps)


def _evenly_in_rank(left: Tensor, right: Tensor, steps: Tensor) -> Tensor:
    """Divide ranges into parts that hold equally many floats, so that zero is soon met."""
    first, last = _ranked(left.view(torch.int64)), _ranked(right.view(torch.int64))
    (a, b), (c, d) = ((end // _PARTS, end % _PARTS) for end in (first, last))
    others = _PARTS - steps  # Dividing first keeps the sums from overflowing.
    ranks = a * others + c * steps + (b * others + d * steps) // _PARTS
    return _ranked(ranks).view(torch.float64)


def _ranked(bits: Tensor) -> Tensor:
    """Map the bits of floats to consecutive integers that rise with them, or back."""
    return bits.where(bits >= 0, torch.iinfo(bits.dtype).min - bits)
