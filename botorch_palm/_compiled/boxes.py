"""A batch of boxes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._rounding import gamma


@dataclass(frozen=True)
class Boxes:
    """`B` boxes in `d` columns.

    Bounds describe a point of a box as `center + half_width * s`, with `s` in the unit
    cube `[-1, 1]^d`.

    Attributes:
        lower: `B x d`.
        upper: `B x d`.
        case: `B` integers: which row of a mean's weights applies in each box.
    """

    lower: Tensor
    upper: Tensor
    case: Tensor

    @classmethod
    def cat(cls, batches: Sequence[Boxes]) -> Boxes:
        fields = zip(*((b.lower, b.upper, b.case) for b in batches), strict=True)
        return cls(*map(torch.cat, fields))

    def __len__(self) -> int:
        return self.lower.shape[0]

    def __getitem__(self, rows: Tensor | slice) -> Boxes:
        return Boxes(self.lower[rows], self.upper[rows], self.case[rows])

    @cached_property
    def center(self) -> Tensor:
        return torch.add(self.lower / 2, self.upper, alpha=0.5)

    @cached_property
    def half_width(self) -> Tensor:
        """Rounded up, so that the unit cube covers the box."""
        reach = torch.maximum(self.upper - self.center, self.center - self.lower)
        return reach.mul_(1 + gamma(2))

    @property
    def hull(self) -> Tensor:
        """The `2 x d` bounds of all the boxes together."""
        return torch.stack([self.lower.amin(0), self.upper.amax(0)])

    @property
    def span(self) -> Tensor:
        """The `d` edges of the hull."""
        return self.upper.amax(0) - self.lower.amin(0)

    def holding(self, others: Boxes, rows: Tensor) -> Boxes:
        """Return these boxes, with `rows[n]` grown to hold `others[n]`."""
        places = rows[:, None].expand_as(others.lower)
        return Boxes(
            self.lower.scatter_reduce(0, places, others.lower, "amin"),
            self.upper.scatter_reduce(0, places, others.upper, "amax"),
            self.case,
        )

    def point(self, s: Tensor) -> Tensor:
        """Return each box's point at unit-cube coordinates `s`."""
        return self.center.addcmul(self.half_width, s).clamp_(self.lower, self.upper)


@dataclass(frozen=True)
class Assessment:
    """What a method has learnt about `B` boxes, given a cutoff.

    Attributes:
        boxes: The boxes, perhaps trimmed. No feasible point that was trimmed away lies
            below the cutoff.
        bound: `B` lower bounds on the feasible points that remain, or `-inf`.
        points: `B x d` promising points.
        splits: How often to bisect each box that stays open, if not once.
    """

    boxes: Boxes
    bound: Tensor
    points: Tensor
    splits: Tensor | None = None
