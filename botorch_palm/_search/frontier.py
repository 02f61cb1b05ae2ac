"""The open boxes, held in one growing tensor."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes

# Beyond this many numbers the search turns depth-first, which stops the growth.
_MAX_ENTRIES = 12_000_000


class Frontier:
    """Boxes, each with a lower bound and the number of times that it should be bisected."""

    def __init__(self, like: Boxes) -> None:
        self._dim = like.lower.shape[1]
        self._rows = like.lower.new_empty(0, 2 * self._dim + 2)
        self._bounds = like.lower.new_empty(0)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def bounds(self) -> Tensor:
        """A view, through which bounds can be raised."""
        return self._bounds[: self._count]

    @property
    def boxes(self) -> Boxes:
        return self._unpack(self._rows[: self._count])[0]

    @property
    def splits(self) -> Tensor:
        return self._rows[: self._count, -1].long()

    def lowest(self) -> float:
        return float(self.bounds.min()) if self._count else math.inf

    def push(self, boxes: Boxes, bounds: Tensor, splits: Tensor | int = 1) -> None:
        end = self._count + len(boxes)
        if end > len(self._bounds):
            self._rows = _grown(self._rows[: self._count], end * 3 // 2)
            self._bounds = _grown(self.bounds, end * 3 // 2)
        columns = [boxes.lower, boxes.upper, boxes.case[:, None].double()]
        self._rows[self._count : end, :-1] = torch.cat(columns, -1)
        self._rows[self._count : end, -1] = splits
        self._bounds[self._count : end] = bounds
        self._count = end

    def pop(self, count: int, newest: bool = False) -> tuple[Boxes, Tensor, Tensor]:
        """Remove up to `count` boxes: those of least bound, or else the newest.

        Returns:
            The boxes, their splits and their bounds.
        """
        if self._count * self._rows.shape[1] > _MAX_ENTRIES:
            count, newest = max(1, count // 4), True
        if newest or count >= self._count:
            rows = slice(max(0, self._count - count), self._count)
            self._count = rows.start
            return *self._unpack(self._rows[rows].clone()), self._bounds[rows].clone()
        chosen = self.bounds.topk(count, largest=False).indices
        taken = *self._unpack(self._rows[chosen]), self._bounds[chosen]
        # Fill the holes from the end, so that the cost does not grow with the frontier.
        self._count -= count
        staying = torch.ones_like(chosen, dtype=torch.bool)
        staying[chosen[chosen >= self._count] - self._count] = False
        holes, movers = chosen[chosen < self._count], staying.nonzero()[:, 0] + self._count
        self._rows[holes], self._bounds[holes] = self._rows[movers], self._bounds[movers]
        return taken

    def _unpack(self, rows: Tensor) -> tuple[Boxes, Tensor]:
        lower, upper, numbers = rows.split([self._dim, self._dim, 2], -1)
        case, splits = numbers.T.long()
        return Boxes(lower, upper, case), splits


def _grown(used: Tensor, capacity: int) -> Tensor:
    grown = used.new_empty(capacity, *used.shape[1:])
    grown[: len(used)] = used
    return grown
