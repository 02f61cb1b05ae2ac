"""The rules for smooth functions of one argument."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._formula.rule import (
    ALWAYS,
    FUNCTION_ERROR,
    MAYBE,
    NEVER,
    Line,
    Range,
    Rule,
    middle_and_radius,
    outward,
    reach,
    sign_of,
)
from botorch_palm._rounding import ROUND_UP, TINY

Pair = tuple[Tensor, Tensor]


class Curve(Rule):
    """A smooth function `φ` of one argument, with `φ''` bounded by `curvature`.

    Take `g = ±φ`, with the weight's sign, on a range of radius `r`. Taylor's theorem and
    the error of linear interpolation give

        g >= tangent at the middle + min(0, least g'') r² / 2,
        g >= chord - max(0, most g'') r² / 2.

    Of these and the constant, the one that is highest in the middle is used. Its error is
    of second order in `r`. An underflow in `g`, `g'` or `g''` is multiplied by 1, `r` or
    `r² / 2`, which matters where the argument is huge, as in `1 / (1 + exp(250))`.
    """

    @abstractmethod
    def at(self, t: Tensor) -> Tensor:
        """Return `φ`."""

    @abstractmethod
    def slope(self, t: Tensor) -> Tensor:
        """Return `φ'`, to a small relative error."""

    @abstractmethod
    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        """Bound `φ''` from both sides."""

    def extremes(self, low: Tensor, high: Tensor) -> Pair:
        """Return the least and the most of `φ`. By default it increases."""
        return self.at(low), self.at(high)

    def inverse(self, y: Tensor) -> Tensor | None:
        """Roughly invert `φ`, if it is monotone."""
        return None

    def is_monotone(self, x: Range) -> Tensor | bool:
        return True

    @property
    def is_rising(self) -> bool:
        return True

    def within_domain(self, x: Range) -> Pair:
        return x.low[0], x.high[0]

    def narrowed(self, x: Range, own: Range) -> Pair | None:
        """End a range at a point whose value is checked to lie beyond the result's."""
        ends = self.inverse(torch.stack(outward(own.low, own.high, 8 * FUNCTION_ERROR)))
        if ends is None:
            return None
        values = self.at(ends)
        least, most = outward(values, values, FUNCTION_ERROR)
        is_beyond = torch.stack([most[0] < own.low, least[1] > own.high])
        ends = ends.where(is_beyond & self.is_monotone(x), torch.nan)[:, None]
        return (ends[0], ends[1]) if self.is_rising else (ends[1], ends[0])

    def value(self, x: Tensor) -> Tensor:
        return self.at(x[0])

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return self.slope(x)

    def steepness(self, x: Range) -> Tensor:
        """If `φ''` keeps its sign, `|φ'|` is largest at an end. Otherwise follow `φ''`."""
        least, most = self.curvature(x.low, x.high)
        ends = self.slope(torch.stack([x.low, x.high])).abs_().amax(0)
        further = reach(least, most) * (x.high - x.low)
        return ends + further.masked_fill_((least >= 0) | (most <= 0), 0)

    def range(self, x: Range) -> Pair:
        least, most = self.extremes(*self.within_domain(x))
        low, high = outward(least, most, FUNCTION_ERROR)
        # At zero itself, a result of zero is no underflow.
        is_zero = (x.low[0] == 0) & (x.high[0] == 0) & (most == 0)
        return low.masked_fill_(is_zero, 0), high.masked_fill_(is_zero, 0)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        low, high = self.within_domain(x)
        middle, radius = middle_and_radius(low, high)
        values = self.at(torch.stack([low, middle, high])).mul_(weight)
        curvatures = torch.stack(self.curvature(low, high)).mul_(weight)
        sag = radius.square_().mul_(ROUND_UP / 2)
        heights = torch.stack(
            [
                values[1].addcmul(curvatures.amin(0).clamp_(max=0), sag),
                ((values[0] + values[2]) / 2).addcmul_(
                    curvatures.amax(0).clamp_(min=0), -sag
                ),
                weight * torch.where(weight > 0, own.low, own.high),
            ]
        )
        heights[:2] -= (sag + 2) * (weight.abs() + 1) * TINY
        tangent, chord = self.slope(middle) * weight, (values[2] - values[0]) / (high - low)
        slopes = torch.stack([tangent, chord, torch.zeros_like(chord)])
        usable = (heights + slopes).isfinite()
        # Beyond the domain's edge a chord rewards the wrong side, against the condition.
        usable[1] &= low == x.low[0]
        height, best = heights.masked_fill_(~usable, -torch.inf).max(0, keepdim=True)
        slope = slopes.gather(0, best)
        size = values.abs_().nan_to_num_(0.0, 0.0).amax(0)
        size = size.add_(height[0].abs()).addcmul_(slope[0].abs(), reach(low, high))
        return Line(slope, height[0] - slope[0] * middle - FUNCTION_ERROR * size)


def _convex(like: Tensor) -> Pair:
    return torch.zeros_like(like), torch.full_like(like, torch.inf)


def _concave(like: Tensor) -> Pair:
    return torch.full_like(like, -torch.inf), torch.zeros_like(like)


def _s_shaped(low: Tensor, high: Tensor, most: float) -> Pair:
    """Bound `φ''`, which is positive below zero, negative above, and at most `most`."""
    return (high > 0).to(high) * -most, (low < 0).to(low) * most


def _if_not_negative(x: Range) -> Tensor:
    """Say whether a function that no negative number has is defined."""
    domain = torch.where(x.low >= 0, ALWAYS, torch.where(x.high < 0, NEVER, MAYBE))
    return torch.minimum(x.defined, domain)[0]


def _not_negative(x: Range, own: Range) -> Tensor:
    """Return the condition of such a function, on the boxes where it must be a number."""
    return -((own.defined == ALWAYS) & (x.low < 0) & (x.high >= 0)).to(x.low)


@dataclass(frozen=True)
class Exp(Curve):
    def at(self, t: Tensor) -> Tensor:
        return t.exp()

    def slope(self, t: Tensor) -> Tensor:
        return t.exp()

    def inverse(self, y: Tensor) -> Tensor:
        return y.log()

    def directions(self, x: Range) -> Tensor:
        return torch.ones_like(x.low)

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return _convex(low)


@dataclass(frozen=True)
class Log(Curve):
    is_partial = True

    def at(self, t: Tensor) -> Tensor:
        return t.log()

    def slope(self, t: Tensor) -> Tensor:
        return 1 / t

    def inverse(self, y: Tensor) -> Tensor:
        return y.exp()

    def directions(self, x: Range) -> Tensor:
        return torch.ones_like(x.low)

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return _concave(low)

    def within_domain(self, x: Range) -> Pair:
        return x.low[0].clamp(min=0), x.high[0].clamp(min=0)

    def defined(self, x: Range) -> Tensor:
        return _if_not_negative(x)

    def condition(self, x: Range, own: Range) -> Tensor:
        return _not_negative(x, own)


@dataclass(frozen=True)
class Power(Curve):
    """`t ** p`, which is monotone on either side of zero, with `φ'' = p (p - 1) t**(p-2)`.

    | `p`             | Defined for | Curvature                                     |
    |-----------------|-------------|-----------------------------------------------|
    | Fractional, > 0 | `t >= 0`    | Concave if `p < 1`, and otherwise convex      |
    | Fractional, < 0 | `t > 0`     | Convex                                        |
    | Even, > 0       | All `t`     | Convex                                        |
    | Odd, > 1        | All `t`     | From the range of `t**(p-2)`                  |
    | Whole, < 0      | `t != 0`    | The same, but unbounded across zero           |

    The exponents 0 and 1 never get here, since `Node.__pow__` resolves them.
    """

    exponent: float

    @property
    def is_partial(self) -> bool:
        return self.is_fractional or self.exponent < 0

    @property
    def is_fractional(self) -> bool:
        return self.exponent % 1 != 0

    def at(self, t: Tensor) -> Tensor:
        return t**self.exponent

    def slope(self, t: Tensor) -> Tensor:
        return self.exponent * t ** (self.exponent - 1)

    def inverse(self, y: Tensor) -> Tensor:
        return y.where(y > 0, torch.nan) ** (1 / self.exponent)

    def is_monotone(self, x: Range) -> Tensor | bool:
        return self.is_fractional or x.low >= 0

    @property
    def is_rising(self) -> bool:
        return self.exponent > 0

    def direction(self, position: int) -> int:
        return (1 if self.is_rising else -1) if self.is_fractional else 0

    def directions(self, x: Range) -> Tensor:
        if self.is_fractional:
            return super().directions(x)
        return (1 if self.is_rising else -1) * sign_of(x) ** (self.exponent % 2 + 1)

    def extremes(self, low: Tensor, high: Tensor) -> Pair:
        # Zero, approached from each side that the range reaches into.
        left = torch.where(low < 0, torch.where(high < 0, high, -0.0), low.abs())
        right = torch.where(high > 0, torch.where(low > 0, low, 0.0), left)
        ends = torch.where(low == 0, right, low), torch.where(high == 0, left, high)
        values = self.at(torch.stack([*ends, left, right]))
        # Of two zeros, the signs tell `outward` which way an underflow may have gone.
        least, most = values.aminmax(dim=0)
        negative = values.signbit()
        least = torch.where(negative.any(0), -least.abs(), least)
        return least, torch.where(negative.all(0), most, most.abs())

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        p = self.exponent
        if p % 2 == 0 and p > 0:
            return _convex(low)
        if self.is_fractional:
            return _concave(low) if 0 < p < 1 else _convex(low)
        least, most = Power(p - 2).extremes(low, high)
        pole = (low < 0) & (high > 0) & (p < 0)
        factor = p * (p - 1)
        return (factor * least).masked_fill_(pole, -torch.inf), factor * most

    def within_domain(self, x: Range) -> Pair:
        if self.is_fractional:
            return x.low[0].clamp(min=0).abs_(), x.high[0].clamp(min=0).abs_()
        return x.low[0], x.high[0]

    def rough_range(self, x: Range, slack: float) -> Pair:
        """A zero's sign, not the side that it is approached from, picks the infinity."""
        low, high = super().rough_range(x, slack)
        if self.is_rising or self.exponent % 2 == 0:
            return low, high
        either = self._has_either_infinity(x)[0]
        return low.masked_fill_(either, -torch.inf), high.masked_fill_(either, torch.inf)

    def _has_either_infinity(self, x: Range) -> Tensor:
        return (x.low <= 0) & (x.high >= 0)

    def defined(self, x: Range) -> Tensor:
        defined = _if_not_negative(x)[None] if self.is_fractional else x.defined
        pole = (x.low <= 0) & (x.high >= 0) & (not self.is_rising)
        return torch.where(pole, defined.clamp(max=MAYBE), defined)[0]

    def condition(self, x: Range, own: Range) -> Tensor | None:
        return _not_negative(x, own) if self.is_fractional else None


@dataclass(frozen=True)
class Pole(Power):
    """A negative power of what is never `-0.0`.

    At zero it is `inf`, not NaN, and the range of a box that starts there holds that value.
    """

    def defined(self, x: Range) -> Tensor:
        return x.defined[0].where(x.low[0] >= 0, super().defined(x))

    def _has_either_infinity(self, x: Range) -> Tensor:
        return (x.low < 0) & (x.high >= 0) & (not self.is_fractional)


class Powers(Power):
    """Positive fractional powers, each with its own exponent, so that they share a step.

    Args:
        exponents: `n x 1`.
    """

    is_fractional = is_rising = is_partial = True

    def __init__(self, exponents: Tensor) -> None:
        vars(self).update(exponent=exponents)  # The base class is frozen.

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        is_concave = torch.as_tensor(self.exponent < 1)
        (a, b), (c, d) = _concave(low), _convex(low)
        return a.where(is_concave, c), b.where(is_concave, d)


@dataclass(frozen=True)
class ComplementPower(Curve):
    """`1 - (1 - t)^p` for `p > 0` and `t` in `[0, 1]`, which keeps its digits near zero.

    It rises, and `φ'' = p (1 - p) (1 - t)^(p - 2)` has the sign of `1 - p`.
    """

    exponent: float

    def at(self, t: Tensor) -> Tensor:
        return -(self.exponent * (-t).log1p()).expm1()

    def slope(self, t: Tensor) -> Tensor:
        return self.exponent * ((self.exponent - 1) * (-t).log1p()).exp()

    def inverse(self, y: Tensor) -> Tensor:
        return ComplementPower(1 / self.exponent).at(y)

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return _concave(low) if self.exponent > 1 else _convex(low)

    def within_domain(self, x: Range) -> Pair:
        return x.low[0].clamp(0, 1), x.high[0].clamp(0, 1)

    def rough_range(self, x: Range, slack: float) -> Pair:
        """BoTorch computes it as it is written, so its errors are those of `1 - t`."""
        wider = Range(x.low - slack, x.high + slack, x.defined)
        low, high = self.range(wider)
        return low - 2 * slack, high + 2 * slack


@dataclass(frozen=True)
class Wave(Curve):
    """The sine or the cosine, for which `φ'' = -φ`."""

    is_cosine: bool

    def at(self, t: Tensor) -> Tensor:
        return t.cos() if self.is_cosine else t.sin()

    def slope(self, t: Tensor) -> Tensor:
        return -t.sin() if self.is_cosine else t.cos()

    def extremes(self, low: Tensor, high: Tensor) -> Pair:
        least, most = self.at(torch.stack([low, high])).aminmax(dim=0)
        crest = 0.0 if self.is_cosine else 0.25
        doubt = FUNCTION_ERROR * (1 + reach(low, high))
        first, last = low / math.tau - doubt, high / math.tau + doubt

        def misses(phase: float) -> Tensor:
            return (first - phase).ceil() > last - phase

        return least.where(misses(crest + 0.5), -1.0), most.where(misses(crest), 1.0)

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        least, most = self.extremes(low, high)
        return -most, -least

    def defined(self, x: Range) -> Tensor:
        is_unbounded = (x.high - x.low).isinf()
        return x.defined.clamp(max=MAYBE).where(is_unbounded, x.defined)[0]


@dataclass(frozen=True)
class Tanh(Curve):
    def at(self, t: Tensor) -> Tensor:
        return t.tanh()

    def slope(self, t: Tensor) -> Tensor:
        return t.cosh() ** -2

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return _s_shaped(low, high, 0.77)  # 4 / sqrt(27)


@dataclass(frozen=True)
class Sigmoid(Curve):
    def at(self, t: Tensor) -> Tensor:
        return t.sigmoid()

    def slope(self, t: Tensor) -> Tensor:
        return t.sigmoid() * (-t).sigmoid()

    def inverse(self, y: Tensor) -> Tensor:
        return y.logit()

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return _s_shaped(low, high, 0.0963)  # 1 / sqrt(108)


@dataclass(frozen=True)
class Erf(Curve):
    """The error function, whose `φ'' = -4 t exp(-t²) / √π` is largest at `t² = 1/2`."""

    def at(self, t: Tensor) -> Tensor:
        return t.erf()

    def slope(self, t: Tensor) -> Tensor:
        return (-t.square()).exp_().mul_(2 / math.sqrt(math.pi))

    def inverse(self, y: Tensor) -> Tensor:
        return y.erfinv()

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return _s_shaped(low, high, 0.968)  # sqrt(8 / (π e))


@dataclass(frozen=True)
class ErfTail(Erf):
    """`erfc(-t) = 1 + erf(t)`, which keeps its digits far to the left."""

    def at(self, t: Tensor) -> Tensor:
        return (-t).erfc()

    def inverse(self, y: Tensor) -> Tensor:
        return torch.special.ndtri(y / 2).mul_(0.5**0.5)


def needs_sign(rule: Rule | None) -> bool:
    """Say whether it is a logarithm or a root, which has no value below zero."""
    return rule == Log() or (isinstance(rule, Power) and rule.is_fractional)
