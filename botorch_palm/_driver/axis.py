"""One column's map from the user's units to the search's coordinate, and back."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._formula.formula import Formula
from botorch_palm._formula.rule import FUNCTION_ERROR, Line, Range, Rule, flat
from botorch_palm._problem.warping import Warping


class Axis:
    """A warping that is exact at its landmarks, such as bounds and levels.

    The same power or logarithm can differ in its last bit from one call to the next. So
    each landmark is warped once, and looked up from then on.

    Args:
        warping: The monotone map.
        landmarks: Values in the user's units, which include the least and the greatest.
    """

    def __init__(self, warping: Warping, landmarks: Tensor) -> None:
        self.warping, self._values = warping, landmarks.unique()
        images = warping.forward(self._values)
        self._sign = -1.0 if images[-1] < images[0] else 1.0
        self._rising = (self._sign * images).cummax(0).values

    @property
    def keeps_landmarks_apart(self) -> bool:
        """A `Warp` that saturates may give many levels the same float."""
        return bool((self._rising.diff() > 0).all())

    def encode(self, x: Tensor) -> Tensor:
        """Map landmarks. A value beyond them all goes to infinity."""
        index = torch.searchsorted(self._values, x.contiguous()).clamp_(
            max=len(self._values) - 1
        )
        rising = self._rising[index].masked_fill(x < self._values[0], -torch.inf)
        return self._sign * rising.masked_fill_(x > self._values[-1], torch.inf)

    def decode(self, z: Tensor) -> Tensor:
        """Map any coordinates, and keep them between the same landmarks."""
        return self.confined(self.warping.inverse(z), z)

    def confined(self, x: Tensor, z: Tensor) -> Tensor:
        """Return the landmark at `z`, or else keep `x` strictly between those around it."""
        rising, last = (self._sign * z).contiguous(), len(self._values) - 1
        values, images = self._values.to(z.device), self._rising.to(z.device)
        above = torch.searchsorted(images, rising).clamp_(max=last)
        lower, upper = values[(above - 1).clamp(min=0)], values[above]
        x = x.clamp(lower.nextafter(upper), upper.nextafter(lower))
        return upper.where(images[above] <= rising, x)


@dataclass(frozen=True)
class Decoded(Rule):
    """`Axis.decode` of the first argument, given the warping's inverse as the second.

    It is what a formula reads of a warped column. The inverse alone misses a face or a
    level by a rounding, which may decide a comparison. `Axis.confined` is monotone in both
    arguments, so its extremes lie at corners, and at a landmark they are that landmark.

    It differs from the exact inverse only by the rounding of each step: of the inverse, or
    of the warping at a landmark. So the second argument, less those errors, is its line.

    Attributes:
        inverse: The second argument as a formula of the first, which it shows.
    """

    axis: Axis
    inverse: Formula

    def value(self, x: Tensor) -> Tensor:
        return self.axis.decode(x[0])

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(value), torch.ones_like(value)])

    def shows_kinks(self, position: int) -> bool:
        return False  # Those of the inverse lie at the very ends of the column.

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        z = torch.stack([x.low[0], x.high[0]])
        low, high = (self.axis.confined(end[1], z) for end in (x.low, x.high))
        return low.amin(0), high.amax(0)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        table = self.inverse.enclose(x.low[0].reshape(1, -1), x.high[0].reshape(1, -1))
        error = self.inverse.errors(table, FUNCTION_ERROR)[self.inverse.shown[0]]
        error = error.view_as(weight)
        is_useful = error < own.high - own.low  # At a level, the constant is exact.
        slopes = torch.stack([torch.zeros_like(weight), weight * is_useful])
        return Line(slopes, (-weight.abs() * error).where(is_useful, flat(weight, own)))
