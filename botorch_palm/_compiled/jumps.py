"""The values of single columns at which a formula jumps."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._rounding import round_up


@dataclass(frozen=True)
class Jumps:
    """Each jump lies between two neighbouring floats, so a box can keep to one side of it.

    Attributes:
        columns: The `n` jumps' columns.
        lasts: The last value before each.
    """

    columns: Tensor
    lasts: Tensor

    def split_points(self, lower: Tensor, upper: Tensor, middle: Tensor) -> Tensor:
        """Return the jump in each edge that is nearest to its middle, or else infinity."""
        columns, lasts = self.columns, self.lasts
        is_within = (lower[:, columns] <= lasts) & (lasts < upper[:, columns])
        away, none = (lasts - middle[:, columns]).abs_(), torch.full_like(lower, torch.inf)
        is_nearest = away == self._reduced(none, away, is_within, "amin")[:, columns]
        return self._reduced(none, lasts, is_within & is_nearest, "amin")

    def around(self, boxes: Boxes, x: Tensor) -> Boxes:
        """Shrink boxes to the jumps on either side of their `B x d` points."""
        is_ahead = x.clamp(boxes.lower, boxes.upper)[:, self.columns] <= self.lasts
        lower = self._reduced(boxes.lower, round_up(self.lasts) + 0.0, ~is_ahead, "amax")
        return Boxes(
            lower, self._reduced(boxes.upper, self.lasts, is_ahead, "amin"), boxes.case
        )

    def _reduced(self, start: Tensor, values: Tensor, counts: Tensor, how: str) -> Tensor:
        """Join `B x d` numbers with the values of those jumps in each column that count."""
        values = values.where(counts, start[:, self.columns])
        return start.scatter_reduce(1, self.columns.expand_as(values), values, how)
