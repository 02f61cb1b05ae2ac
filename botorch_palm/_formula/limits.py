"""The rules for `0 / 0` and `0 log 0`, near which plain intervals are unbounded."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._formula.branches import Jump
from botorch_palm._formula.curves import Curve, Pair
from botorch_palm._formula.rule import (
    ALWAYS,
    NEVER,
    Line,
    Range,
    Rule,
    flat,
    middle_and_radius,
    outward,
    widened,
)
from botorch_palm._rounding import ROUND_UP, gamma

# A constant below this is there to keep a divisor off zero.
GUARD = 1e-3
# The second of two equal forms gives the line if its range is so many times narrower.
_NARROWER = 2.0
# Their values count as the same within this share.
_SAME = 1e-12


@dataclass(frozen=True)
class Either(Rule):
    """The first argument, which equals the second wherever the first is a number.

    So it lies in both ranges, and either argument is its line. Beside a `0 / 0` only the
    second keeps its digits, so that gives the value where they differ. If there is a third
    argument, the first is no number where that is zero and the second is finite.
    """

    is_partial = True

    def value(self, x: Tensor) -> Tensor:
        error = (x[0] - x[1]).abs_()
        return x[1].where(error.isfinite() & (error > _SAME * x[1].abs()), x[0])

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        gradient = torch.zeros_like(x)
        gradient[0] = 1
        return gradient

    def steepness(self, x: Range) -> Tensor:
        return self.gradient(x.low, x.low[0])

    def range(self, x: Range) -> Pair:
        low, high = x.low[:2].amax(0), x.high[:2].amin(0)
        # The ranges need not meet where it is no number, and `where` may not choose it.
        return low.where(low <= high, x.low[0]), high.where(low <= high, x.high[0])

    def rough_range(self, x: Range, slack: float) -> Pair:
        """Rounding can carry the first argument out of the second one's range."""
        return widened(x.low[0], x.high[0], slack)

    def defined(self, x: Range) -> Tensor:
        is_zero = ((x.low[2:] == 0) & (x.high[2:] == 0)).any(0)
        is_finite = (x.defined[1] == ALWAYS) & (x.high[1] - x.low[1]).isfinite()
        return x.defined[0].masked_fill(is_zero & is_finite, NEVER)

    def needs(self, x: Range, own: Range) -> Tensor:
        needed = super().needs(x, own).clone()
        needed[1:] = False
        return needed

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        is_second, slopes = self._prefers_second(x), torch.zeros_like(x.low)
        slopes[:2] = weight * torch.stack([~is_second, is_second])
        return Line(slopes, torch.zeros_like(weight))

    def narrowed(self, x: Range, own: Range) -> Pair:
        """A first argument that is too wide stays so, or `line` would take it."""
        is_kept = self.needs(x, own) & ~self._prefers_second(x)
        return own.low.where(is_kept, torch.nan), own.high.where(is_kept, torch.nan)

    def shows_kinks(self, position: int) -> bool:
        return position == 0

    @staticmethod
    def _prefers_second(x: Range) -> Tensor:
        first, second = (x.high - x.low)[:2]
        return _NARROWER * second < first


@dataclass(frozen=True)
class IfDefined(Rule):
    """Its argument where that is a number, and elsewhere some number that is not known."""

    def value(self, x: Tensor) -> Tensor:
        return x[0]

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.ones_like(x)

    def range(self, x: Range) -> Pair:
        is_known = x.defined[0] == ALWAYS
        return x.low[0].where(is_known, -torch.inf), x.high[0].where(is_known, torch.inf)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        is_known = (own.high - own.low).isfinite()
        return Line(weight[None], torch.zeros_like(weight).where(is_known, torch.nan))


@dataclass(frozen=True)
class Share(Rule):
    """`|a / (a + b)|`. It may have a pole, unless `a` and `b` have one sign.

    Then it rises with `|a|` and falls with `|b|`, from 0 to 1, which stand in at `0 / 0`.
    With `s = a + b`, each second derivative is at most `2 / s²` in size, so the tangent at
    the middle errs by at most `((r_a + r_b) / least |s|)²`, for the radii `r`. The
    tangent's value and its two terms there are at most 1, and take eight roundings each.
    """

    def value(self, x: Tensor) -> Tensor:
        return (x[0] / x.sum(0)).abs_()

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.stack([x[1], -x[0]]) / x.sum(0) / x.sum(0)

    def range(self, x: Range) -> Pair:
        least, most, is_alike = self._sizes(x)
        low, high = 1 / (1 + most[1] / least[0]), 1 / (1 + least[1] / most[0])
        low, high = outward(low.nan_to_num_(0.0), high.nan_to_num_(1.0), gamma(4))
        return low.where(is_alike, 0.0), high.where(is_alike, torch.inf)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        least, _, is_alike = self._sizes(x)
        middle, radius = middle_and_radius(x.low, x.high)
        error = (radius.sum(0) / least.sum(0)).square_().mul_(ROUND_UP).add_(gamma(32))
        # The function is constant along rays, so the tangent's terms cancel at the middle.
        value, floor = self.value(middle), flat(weight, own)
        height = weight * value - weight.abs() * error
        is_useful = is_alike & (height > floor)
        slopes = (weight * self.gradient(middle, value)).where(is_useful, 0.0)
        return Line(slopes, height.where(is_useful, floor))

    @staticmethod
    def _sizes(x: Range) -> tuple[Tensor, Tensor, Tensor]:
        least, most = torch.stack([x.low, x.high]).abs_().aminmax(dim=0)
        return least, most, (x.low >= 0).all(0) | (x.high <= 0).all(0)


@dataclass(frozen=True)
class Sign(Jump):
    """1 or -1. It multiplies the argument's size, so at zero either will do."""

    has_jumps = False

    def value(self, x: Tensor) -> Tensor:
        return 1 - 2 * (x[0] < 0).to(x)

    def range(self, x: Range) -> Pair:
        is_positive, one = x.low[0] >= 0, torch.ones_like(x.low[0])
        return one.where(is_positive, -one), one.where(is_positive | (x.high[0] > 0), -one)


class Chorded(Curve):
    """A curve whose slope cancels too much to be computed, so that it has no tangent."""

    def slope(self, t: Tensor) -> Tensor:
        return torch.full_like(t, torch.nan)


@dataclass(frozen=True)
class Entropy(Chorded):
    """`-t log t` for `t >= 0`, with `φ'' = -1 / t`. It is highest at `1 / e`."""

    def at(self, t: Tensor) -> Tensor:
        return torch.special.entr(t)

    def within_domain(self, x: Range) -> Pair:
        return x.low[0].clamp(min=0).abs_(), x.high[0].clamp(min=0).abs_()

    def extremes(self, low: Tensor, high: Tensor) -> Pair:
        crest = torch.full_like(low, 1 / math.e).clamp_(low, high)
        least, most = self.at(torch.stack([low, high, crest])).aminmax(dim=0)
        return least, most

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return -1 / low, torch.zeros_like(low)


@dataclass(frozen=True)
class Decay(Chorded):
    """`t e^t`. It is least at -1, and `φ'' = (t + 2) e^t` is at least `-e^-3` below -2."""

    def at(self, t: Tensor) -> Tensor:
        return t.clamp(min=-1e3) * t.exp()

    def extremes(self, low: Tensor, high: Tensor) -> Pair:
        trough = torch.full_like(low, -1).clamp_(low, high)
        least, most = self.at(torch.stack([low, high, trough])).aminmax(dim=0)
        # An underflow is a negative zero, which `aminmax` may not keep.
        return least.copysign(low), most

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return (low < -2).to(low) * -0.05, torch.full_like(low, torch.inf)
