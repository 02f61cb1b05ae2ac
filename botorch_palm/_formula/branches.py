"""The rules for kinks, comparisons and choices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from botorch_palm._formula.rule import (
    ALWAYS,
    MAYBE,
    NEVER,
    Line,
    Range,
    Rule,
    flat,
    reach,
    sign_of,
    widened,
)
from botorch_palm._rounding import gamma


def _hinge_chord(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Return `a` and `c` with `max(t, 0) <= a t + c`: it is convex, so check both ends."""
    share = torch.where(low >= 0, 1.0, torch.where(high <= 0, 0.0, high / (high - low)))
    intercept = torch.maximum(share * -low, (1 - share) * high)
    return share, intercept.masked_fill_((low >= 0) | (high <= 0), 0)


@dataclass(frozen=True)
class Abs(Rule):
    """`|t|`. It lies above `±t`, and as `2 max(t, 0) - t` it lies below its chord."""

    def value(self, x: Tensor) -> Tensor:
        return x[0].abs()

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return x.sign()

    def directions(self, x: Range) -> Tensor:
        return sign_of(x)

    def steepness(self, x: Range) -> Tensor:
        return torch.ones_like(x.low)

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        low, high = x.low[0], x.high[0]
        return torch.maximum(low, -high).clamp_(min=0).abs_(), reach(low, high)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        side = torch.where((x.high > -x.low) == (turn == 0), 1.0, -1.0)
        share, intercept = _hinge_chord(x.low, x.high)
        intercept = 2 * intercept[0] + gamma(4) * reach(x.low, x.high)[0]
        slope = torch.where(weight > 0, side, 2 * share - 1)
        return Line(weight * slope, torch.where(weight > 0, 0.0, weight * intercept))

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        return -own.high[None], own.high[None]

    def sides(self, arity: int) -> int:
        return 2


@dataclass(frozen=True)
class Maximum(Rule):
    """The largest of `k` arguments.

    It lies above each of them, and below `x_p + Σ max(x_j - x_p, 0)` for any `p`. Each
    `max(t, 0)` in that lies below its chord, `share * t + intercept`.

    Rounding: the intercept suits whatever share was computed. It errs by three roundings
    of the size of `t`: one in the ends of `t` and two in itself. The intercepts' sum adds
    `k - 1`. The slope of `x_p` is `1 - Σ share`, and that sum errs by `k - 1` roundings of
    `|x_p| Σ share`. With two for the margin itself, `k + 4` of these sizes cover all.
    """

    def value(self, x: Tensor) -> Tensor:
        return x.amax(0)

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.zeros_like(x).scatter_(0, x.max(0, keepdim=True).indices, 1.0)

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        return x.low.amax(0), x.high.amax(0)

    def steepness(self, x: Range) -> Tensor:
        return torch.ones_like(x.low)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        order = x.low.argsort(dim=0, descending=True, stable=True)
        chosen = order.gather(0, torch.where(weight > 0, turn, 0)[None])
        low, high = x.low - x.high.gather(0, chosen), x.high - x.low.gather(0, chosen)
        shares, intercepts = (y.scatter_(0, chosen, 0.0) for y in _hinge_chord(low, high))
        shares.masked_fill_(weight > 0, 0)
        size = torch.where(shares > 0, reach(low, high), 0.0).sum(0)
        size += reach(x.low, x.high).gather(0, chosen)[0] * shares.sum(0)
        intercept = intercepts.sum(0) + gamma(len(shares) + 4) * size
        slopes = shares.scatter(0, chosen, 1 - shares.sum(0, keepdim=True))
        return Line(weight * slopes, torch.where(weight > 0, 0.0, weight * intercept))

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        """If only one argument can reach the low end, it must."""
        can = x.high >= own.low
        return own.low.where(can & (can.sum(0) == 1), torch.nan), own.high.expand_as(x.high)

    def sides(self, arity: int) -> int:
        return arity

    def direction(self, position: int) -> int:
        return 1

    def is_one_sided(self, sign: int, position: int) -> bool:
        return sign > 0


class Jump(Rule):
    """An operation that is constant between its jumps."""

    has_jumps: ClassVar[bool] = True

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        return Line(torch.zeros_like(x.low), flat(weight, own))

    def rough_range(self, x: Range, slack: float) -> tuple[Tensor, Tensor]:
        """Its results are whole numbers, which no dtype rounds."""
        return self.range(x)


@dataclass(frozen=True)
class Greater(Jump):
    """1 if `a > b`, or `a >= b`, and otherwise 0. As in torch, NaN compares as false."""

    or_equal: bool

    def _holds(self, a: Tensor, b: Tensor) -> Tensor:
        return a >= b if self.or_equal else a > b

    def value(self, x: Tensor) -> Tensor:
        return self._holds(x[0], x[1]).to(x)

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        defined = x.defined.amin(0)
        surely = self._holds(x.low[0], x.high[1]) & (defined == ALWAYS)
        perhaps = self._holds(x.high[0], x.low[1]) & (defined != NEVER)
        return surely.to(x.low), perhaps.to(x.low)

    def rough_range(self, x: Range, slack: float) -> tuple[Tensor, Tensor]:
        """A narrower dtype rounds both sides first."""
        return self.range(Range(*widened(x.low, x.high, slack), x.defined))

    def direction(self, position: int) -> int:
        return -1 if position else 1

    def directions(self, x: Range) -> Tensor:
        """It is false where a side is NaN, which is in no order."""
        return super().directions(x) * (x.defined == ALWAYS).all(0)

    def needs(self, x: Range, own: Range) -> Tensor:
        return (own.low > 0).expand_as(x.low)

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        is_above = self._is_above(x, own)
        low, high = torch.full_like(x.low, torch.nan), torch.full_like(x.low, torch.nan)
        low[:2] = x.low[:2].flip(0).where(is_above, torch.nan)
        high[:2] = x.high[:2].flip(0).where(is_above.flip(0), torch.nan)
        return low, high

    def condition(self, x: Range, own: Range) -> Tensor:
        is_above = self._is_above(x, own) & (x.low[:2] < x.high[:2].flip(0))
        slopes = torch.zeros_like(x.low)
        slopes[:2] = is_above.flip(0).to(slopes) - is_above.to(slopes)
        return slopes

    @staticmethod
    def _is_above(x: Range, own: Range) -> Tensor:
        """Say whether `own` shows that `a >= b`, and whether it shows that `b >= a`."""
        return torch.stack([own.low > 0, (own.high < 1) & (x.defined == ALWAYS).all(0)])

    def defined(self, x: Range) -> Tensor:
        return torch.full_like(x.low[0], ALWAYS)


@dataclass(frozen=True)
class Decided(Greater):
    """A comparison of the first two arguments, whose outcome is given as the third."""

    def value(self, x: Tensor) -> Tensor:
        return x[2]

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        return x.low[2].round(), x.high[2].round()

    def direction(self, position: int) -> int:
        return 0


@dataclass(frozen=True)
class Parity(Jump):
    """`(-1) ** t`, which is defined at whole numbers."""

    is_partial = True

    def value(self, x: Tensor) -> Tensor:
        return (-1.0) ** x[0]

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        first, last = x.low.ceil(), x.high.floor()
        known, value = (first == last)[0], self.value(first)
        return value.where(known, -1.0), value.where(known, 1.0)

    def defined(self, x: Range) -> Tensor:
        whole = torch.where(x.low == x.high, ALWAYS, MAYBE)
        return torch.where(x.low.ceil() > x.high, NEVER, whole).minimum(x.defined)[0]


@dataclass(frozen=True)
class Rounded(Jump):
    """The nearest number of a narrower dtype. Rounding is monotone, so the ends stay ends.

    It follows a step function, such as a number times a comparison, which torch computes
    in its default dtype whatever the model's is.
    """

    dtype: torch.dtype
    has_jumps = False

    def value(self, x: Tensor) -> Tensor:
        return x[0].to(self.dtype).to(x)

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        return self.value(x.low), self.value(x.high)

    def rough_range(self, x: Range, slack: float) -> tuple[Tensor, Tensor]:
        """A long sum or a library's function is rounded more than once."""
        return widened(*self.range(x), slack + 8 * torch.finfo(self.dtype).eps)

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        info = torch.finfo(self.dtype)
        low, high = widened(
            own.low.clamp(max=info.max), own.high.clamp(min=info.min), info.eps
        )
        return low[None] - info.tiny, high[None] + info.tiny

    def direction(self, position: int) -> int:
        return 1


@dataclass(frozen=True)
class Where(Rule):
    """The second argument where the first is 1, and the third where it is 0.

    On a box that the condition does not decide, it lies in the hull of the branches that
    are a number somewhere. A branch is still a line below it, if the other is nowhere a
    number, or if it is everywhere one and its range lies below the other's.
    """

    def value(self, x: Tensor) -> Tensor:
        return torch.where(x[0] > 0.5, x[1], x[2])

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(x[0]), x[0] > 0.5, x[0] <= 0.5])

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        is_void = x.defined[1:] == NEVER
        is_void &= ~is_void.flip(0)
        return (
            self._choose(x, x.low, x.low[1:].masked_fill(is_void, torch.inf).amin(0)),
            self._choose(x, x.high, x.high[1:].masked_fill(is_void, -torch.inf).amax(0)),
        )

    def defined(self, x: Range) -> Tensor:
        either = x.defined[1].where(x.defined[1] == x.defined[2], MAYBE)
        return self._choose(x, x.defined, either)

    def directions(self, x: Range) -> Tensor:
        """Where the condition is decided, it rises with one branch and ignores the rest."""
        true, false = x.low[0] > 0.5, x.high[0] < 0.5
        is_taken = torch.stack([torch.zeros_like(true), true, false])
        return is_taken.to(x.low).masked_fill_(is_taken.any(0) & ~is_taken, torch.nan)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        least, most = (
            torch.stack([x.low[1:], x.high[1:]]).mul_(weight.sign()).aminmax(dim=0)
        )
        is_below = (most <= least.flip(0)) & (x.defined[1:] == ALWAYS)
        is_below |= x.defined[1:].flip(0) == NEVER
        is_open = (x.low[0] <= 0.5) & (x.high[0] >= 0.5)
        true = (x.low[0] > 0.5) | is_open & is_below[0]
        false = ~true & ((x.high[0] < 0.5) | is_open & is_below[1])
        slopes = torch.stack([torch.zeros_like(weight), weight * true, weight * false])
        return Line(slopes, flat(weight, own).masked_fill_(true | false, 0))

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        """If it must be a number, a branch that gives none in `own` is not taken."""
        taken = self._taken(x, own)
        low = torch.cat([taken[:1].to(x.low), own.low.where(taken, torch.nan)])
        return low, torch.cat([(~taken[1:]).to(x.low), own.high.where(taken, torch.nan)])

    def needs(self, x: Range, own: Range) -> Tensor:
        return torch.cat(
            [torch.zeros_like(x.low[:1], dtype=torch.bool), self._taken(x, own)]
        )

    @staticmethod
    def _taken(x: Range, own: Range) -> Tensor:
        """Say of each branch whether the result must be a number, and be that branch."""
        is_out = (x.low[1:] > own.high) | (x.high[1:] < own.low) | (x.defined[1:] == NEVER)
        is_out |= torch.stack([x.high[0] < 0.5, x.low[0] > 0.5])
        return is_out.flip(0) & (own.defined == ALWAYS)

    @staticmethod
    def _choose(x: Range, values: Tensor, either: Tensor) -> Tensor:
        return values[1].where(x.low[0] > 0.5, values[2].where(x.high[0] < 0.5, either))
