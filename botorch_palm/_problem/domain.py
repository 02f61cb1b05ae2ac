"""The region that a search covers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.linear import LinearConstraints


@dataclass(frozen=True)
class Domain:
    """The points of any root box that are on the levels and obey the constraints.

    Attributes:
        roots: One box for each case, in the order of the cases.
        levels: The sorted allowed values of each discrete column.
        linear: The linear constraints, if there are any.
    """

    roots: Boxes
    levels: dict[int, Tensor]
    linear: LinearConstraints | None

    @cached_property
    def discrete(self) -> Tensor:
        """A mask over the columns."""
        mask = torch.zeros_like(self.roots.lower[0], dtype=torch.bool)
        mask[list(self.levels)] = True
        return mask

    def tighten(self, boxes: Boxes) -> tuple[Boxes, Tensor]:
        """Trim boxes to the constraints and levels; also say which are not empty."""
        alive = (boxes.lower <= boxes.upper).all(-1)
        if self.linear is not None:
            boxes = self.linear.tighten(boxes)
        if self.levels:
            lower, upper = boxes.lower.clone(), boxes.upper.clone()
            for column, levels in self.levels.items():
                first = torch.searchsorted(levels, lower[:, column].contiguous())
                stop = torch.searchsorted(levels, upper[:, column].contiguous(), right=True)
                alive &= first < stop
                lower[:, column] = levels[first.clamp_(max=len(levels) - 1)]
                upper[:, column] = levels[stop - 1]
            boxes = Boxes(lower, upper, boxes.case)
        return boxes, alive & (boxes.lower <= boxes.upper).all(-1)

    def snap(self, x: Tensor) -> Tensor:
        """Move the discrete columns of `n x d` points to their nearest levels."""
        if not self.levels:
            return x
        x = x.clone()
        for column, levels in self.levels.items():
            x[:, column] = levels[nearest_level(levels, x[:, column])]
        return x


def nearest_level(levels: Tensor, values: Tensor) -> Tensor:
    """Return the index of the sorted level that is nearest to each value."""
    above = torch.searchsorted(levels, values.contiguous()).clamp_(max=len(levels) - 1)
    below = (above - 1).clamp_(min=0)
    return torch.where(values - levels[below] < levels[above] - values, below, above)
