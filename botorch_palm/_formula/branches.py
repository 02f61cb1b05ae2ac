"""The rules for kinks, comparisons and choices."""

from __future__ import annotations

from dataclasses import dataclass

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

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        return torch.maximum(x.low, -x.high).clamp_(min=0).abs_()[0], reach(x.low, x.high)[
            0
        ]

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

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        return Line(torch.zeros_like(x.low), flat(weight, own))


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

    def defined(self, x: Range) -> Tensor:
        return torch.full_like(x.low[0], ALWAYS)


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
class Where(Rule):
    """The second argument where the first is 1, and the third where it is 0.

    On a box that the condition does not decide, only the two ranges' hull is known.
    """

    def value(self, x: Tensor) -> Tensor:
        return torch.where(x[0] > 0.5, x[1], x[2])

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(x[0]), x[0] > 0.5, x[0] <= 0.5])

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        return (
            self._choose(x, x.low, x.low[1:].amin(0)),
            self._choose(x, x.high, x.high[1:].amax(0)),
        )

    def defined(self, x: Range) -> Tensor:
        either = x.defined[1].where(x.defined[1] == x.defined[2], MAYBE)
        return self._choose(x, x.defined, either)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        true, false = x.low[0] > 0.5, x.high[0] < 0.5
        slopes = torch.stack([torch.zeros_like(weight), weight * true, weight * false])
        return Line(slopes, flat(weight, own).masked_fill_(true | false, 0))

    @staticmethod
    def _choose(x: Range, values: Tensor, either: Tensor) -> Tensor:
        return values[1].where(x.low[0] > 0.5, values[2].where(x.high[0] < 0.5, either))
