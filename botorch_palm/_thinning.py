"""How well a few vectors stand for many, when all their entries are minimised."""

from __future__ import annotations

import torch
from torch import Tensor

_MAX_PAIRS = 2**22
_BISECTIONS = 12


def shortfall(values: Tensor, kept: Tensor, units: Tensor) -> Tensor:
    """Return `k` amounts within which each of `n x k` values has a kept one as good as it.

    Each value takes the kept one whose largest excess, in these units, is least.
    """
    worst = torch.zeros_like(units)
    for block in values.split(max(1, _MAX_PAIRS // kept.numel())) if len(values) else ():
        nearest = ((kept - block[:, None]) / units).amax(-1).argmin(-1)
        worst = worst.maximum((kept[nearest] - block).amax(0))
    return worst


def covering_subset(values: Tensor, count: int) -> Tensor:
    """Return at most `count` rows of `n x k` values, whose largest shortfall is small.

    A bisection finds the least shortfall at which a greedy cover needs no more rows. With
    two objectives that is optimal. Rows that are left over go to the values that are worst
    off.
    """
    # Of very many values, an even sample is covered.
    sample = torch.arange(0, len(values), 1 + len(values) // 2048, device=values.device)
    own = values[sample]
    excess = torch.stack([(row - own).amax(-1) for row in own])  # of a row, over a value
    low, high = 0.0, float(excess.amax(1).min())
    best = [int(excess.amax(1).argmin())]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if (rows := _greedy_cover(excess <= middle, own[:, 0], count)) is None:
            low = middle
        else:
            high, best = middle, rows
    left = excess[best].amin(0)
    while len(best) < count and left.max() > 0:
        best.append(int(left.argmax()))
        left = left.minimum(excess[best[-1]])
    return sample[best].sort().values


def _greedy_cover(covers: Tensor, order: Tensor, most: int) -> list[int] | None:
    """Cover the first value that is left, by the row that covers the most of the others."""
    is_left = torch.ones_like(covers[0])
    rows: list[int] = []
    while is_left.any():
        if len(rows) == most:
            return None
        first = order.masked_fill(~is_left, torch.inf).argmin()
        options = covers[:, first].nonzero()[:, 0]
        rows.append(int(options[(covers[options] & is_left).sum(-1).argmax()]))
        is_left &= ~covers[rows[-1]]
    return rows
