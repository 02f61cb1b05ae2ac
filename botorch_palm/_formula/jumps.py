"""Where comparisons of columns change their outcome, to the last float."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor

from botorch_palm._formula.curves import Power
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import Node, column, greater, identity, in_order, sources
from botorch_palm._formula.replay import as_compared
from botorch_palm._preparation import is_late
from botorch_palm._rounding import round_up

# Each round cuts a range into so many parts, and keeps so many ranges at most.
_PARTS, _MAX_JUMPS = 32, 128
# No more comparisons or columns are searched, since the time grows with their square.
_MOST = 64
# The user's jump is looked for within this share of a column's range of the exact one.
_REACH = 1e-4


def find_jumps(comparisons: Sequence[Node], box: Tensor) -> list[tuple[int, float]]:
    """List columns of a `2 x d` box, each with the last value before an outcome changes.

    One column moves at a time, from the point that is nearest to zero. The search is in
    exact arithmetic first, since the user's is slow. A list that is not complete only slows
    the branch-and-bound down.
    """
    read = sources(*comparisons)
    if not read or max(len(read), len(comparisons)) > _MOST:
        return []
    exact, slacks = zip(*map(as_compared, comparisons), strict=True)
    signs = [*islice(_signs(exact), _MOST)]
    lower, upper = box[:, read, None]
    start = (0 * lower).clamp(lower, upper)
    each = torch.arange(len(read), device=box.device)
    grid = lower.lerp(upper, torch.linspace(0, 1, _PARTS + 1).to(box)).clamp_(lower, upper)
    moved, x = _narrowed([*exact, *signs], read, start, each, grid)
    # At a face, the user's arithmetic alone may have a jump.
    moved, x = torch.cat([moved, each, each]), torch.cat([x, lower, upper])
    near, far = max(slacks) / 8 * x.abs(), _REACH * (upper - lower)[moved]
    grid = (
        torch.cat([x - far, x - near, x, round_up(x), x + near, x + far], 1).sort().values
    )
    moved, x = _narrowed(
        [*comparisons, *signs], read, start, moved, grid.clamp(lower[moved], upper[moved])
    )
    pairs = zip(moved.tolist(), x.flatten().tolist(), strict=True)
    return sorted({(read[index], last) for index, last in pairs})


def _signs(comparisons: Sequence[Node]) -> Iterator[Node]:
    """Yield the signs of divisors, and of shifts `x - c` in what is compared with zero.

    Intervals decide nothing across a pole. A distance from a point is zero there alone,
    which no grid and no single move would find.
    """
    sides = [side for c in comparisons if 0 in map(identity, c.args) for side in c.args]
    shifts = [
        n for n in in_order(*sides) if n.weights and any(a.is_constant for a in n.args)
    ]
    powers = [n for n in in_order(*comparisons) if n.rule == Power(-1.0)]
    for node in (*shifts, *(power.args[0] for power in powers)):
        yield from (greater(node, 0, or_equal) for or_equal in (False, True))


def _narrowed(
    comparisons: Sequence[Node], read: list[int], start: Tensor, moved: Tensor, grid: Tensor
) -> tuple[Tensor, Tensor]:
    """Follow each change along the grid's rows, which move these columns, to one float."""
    output = Node(tuple(comparisons), weights=(1.0,) * len(comparisons))
    formula = Formula(output, [*map(column, read)], grid.device, comparisons)
    left = grid[:, :1]
    while len(moved) and not is_late():
        points = start[..., None].repeat(1, *grid.shape)
        points[moved, torch.arange(len(moved))] = grid
        outcomes = formula.values(points.flatten(1))[formula.shown].unflatten(1, grid.shape)
        rows, parts = outcomes.diff().any(0).nonzero()[:_MAX_JUMPS].T
        moved, left, right = (
            moved[rows],
            grid[rows, parts, None],
            grid[rows, parts + 1, None],
        )
        if (left.nextafter(right) == right).all():
            break
        grid = _evenly_in_rank(left, right)
    return moved, left


def _evenly_in_rank(left: Tensor, right: Tensor) -> Tensor:
    """Divide ranges into parts that hold equally many floats, so that zero is soon met."""
    first, last = _ranked(left.view(torch.int64)), _ranked(right.view(torch.int64))
    (a, b), (c, d) = ((end // _PARTS, end % _PARTS) for end in (first, last))
    steps = torch.arange(_PARTS + 1, device=left.device)
    others = _PARTS - steps  # Dividing first keeps the sums from overflowing.
    ranks = a * others + c * steps + (b * others + d * steps) // _PARTS
    return _ranked(ranks).view(torch.float64)


def _ranked(bits: Tensor) -> Tensor:
    """Map the bits of floats to consecutive integers that rise with them, or back."""
    return bits.where(bits >= 0, torch.iinfo(bits.dtype).min - bits)
