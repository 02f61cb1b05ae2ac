"""What a formula needs to know about one operation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from botorch_palm._rounding import TINY, gamma

# Covers a library function's few units in the last place, also after a rounded exponent.
FUNCTION_ERROR = gamma(1024)
_UNDERFLOW = 1e-300
# The inner end of the range of a result that is infinite.
INFINITE = 1e308
# So a formula beyond this, in units of its scale, has no value: sums end at 1e303.
NO_VALUE = 1e280
NEVER, MAYBE, ALWAYS = 0.0, 0.5, 1.0


class Range(NamedTuple):
    """Where a quantity lies on each box, at the points where it is defined.

    Attributes:
        low: It may be `-inf`.
        high: It may be `inf`.
        defined: Whether it is other than NaN on the box: `NEVER`, `MAYBE` or `ALWAYS`.
    """

    low: Tensor
    high: Tensor
    defined: Tensor


class Line(NamedTuple):
    """`constant + sum_k slopes[k] * argument[k]`. One that is not finite is discarded."""

    slopes: Tensor
    constant: Tensor


class Rule(ABC):
    """An operation of `k` arguments, applied `n` times on each of `B` boxes.

    Arguments are `k x n x B`, and results `n x B`.

    Attributes:
        is_logarithm: Whether a library's error in it is absolute near zero.
        has_jumps: Whether a tiny change of an argument can change it much.
    """

    is_logarithm: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False

    @property
    def is_partial(self) -> bool:
        """Whether some arguments give no number."""
        return False

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """Evaluate the operation."""

    @abstractmethod
    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        """Return the derivative in each argument, or any subgradient at a kink."""

    @abstractmethod
    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        """Bound the result from both sides, rounding included. NaN bounds nothing."""

    def rough_range(self, x: Range, slack: float) -> tuple[Tensor, Tensor]:
        """Bound the result, if it is computed with a further relative error of `slack`."""
        low, high = widened(*self.range(x), slack)
        return low - slack * self.is_logarithm, high + slack * self.is_logarithm

    @abstractmethod
    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        """Return a line below `weight * result` wherever both ranges are kept.

        The caller covers a relative error of a few roundings in each coefficient.

        Args:
            weight: Of either sign.
            x: The arguments' ranges.
            own: The part of the result's range that matters.
            turn: Which side of a kink to take: 0 for the likeliest, then the next.
        """

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor] | None:
        """Bound the arguments, given that the result is in `own`. NaN bounds nothing.

        With the result's whole range this must rule out no point, even one at which it is
        not defined, because `where` may not choose it there.
        """
        return None

    def defined(self, x: Range) -> Tensor:
        return x.defined.amin(0)

    def needs(self, x: Range, own: Range) -> Tensor:
        """Say which arguments must be numbers, given what `own` says of the result."""
        return (own.defined == ALWAYS).expand_as(x.defined)

    def condition(self, x: Range, own: Range) -> Tensor | None:
        """Return slopes with `Σ slopes[k] * argument[k] <= 0`, given the result's `own`.

        They are zero where that says nothing that the arguments' ranges do not.
        """
        return None

    def steepness(self, x: Range) -> Tensor:
        """Bound the size of the derivative in each argument, on the ranges."""
        return torch.full_like(x.low, torch.inf)

    def sides(self, arity: int) -> int:
        """Return how many lines meet at the operation's kink, if it is convex there."""
        return 1

    def direction(self, position: int) -> int:
        """Return 1 or -1 if the result only rises or falls with an argument, or else 0."""
        return 0

    def directions(self, x: Range) -> Tensor:
        """Return the same for all arguments on these ranges, if it survives rounding.

        NaN marks an argument that has no effect there.
        Torch's `sigmoid`, for one, reverses the order of some neighbouring floats.
        """
        return x.low.new_tensor([*map(self.direction, range(len(x.low)))])[:, None, None]

    def shows_kinks(self, position: int) -> bool:
        """Say whether the kinks within an argument are worth planes of their own."""
        return True

    def is_one_sided(self, sign: int, position: int) -> bool:
        """Say whether one end of an argument's range will do for a weight of this sign."""
        return False


def outward(low: Tensor, high: Tensor, error: Tensor | float) -> tuple[Tensor, Tensor]:
    """Widen by a relative error. An underflow keeps its sign, which shows the way.

    A subnormal number has no such error, so it becomes a zero of its sign.
    """
    low = torch.where(low.signbit(), low * (1 + error) - _UNDERFLOW, low * (1 - error))
    high = torch.where(high.signbit(), high * (1 - error), high * (1 + error) + _UNDERFLOW)
    return hardshrink(low, TINY), hardshrink(high.neg_(), TINY).neg_()


def widened(low: Tensor, high: Tensor, error: float) -> tuple[Tensor, Tensor]:
    """Widen by a relative error alone, so that zero stays zero."""
    return low * (1 - error * low.sign()), high * (1 + error * high.sign())


def middle_and_radius(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    middle = torch.add(low / 2, high, alpha=0.5)
    return middle, torch.maximum(high - middle, middle - low)


def reach(low: Tensor, high: Tensor) -> Tensor:
    """Return the largest size in a range."""
    return torch.maximum(-low, high)


def sign_of(x: Range) -> Tensor:
    """Return 1 where no value is negative, -1 where none is positive, or else 0."""
    return torch.where(x.low >= 0, 1.0, torch.where(x.high <= 0, -1.0, 0.0))


def flat(weight: Tensor, own: Range) -> Tensor:
    """Return the constant below `weight * result`."""
    return weight * torch.where(weight > 0, own.low, own.high)
