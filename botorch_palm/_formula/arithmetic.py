"""The rules for sums and products."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._formula.rule import (
    INFINITE,
    MAYBE,
    NEVER,
    Line,
    Range,
    Rule,
    middle_and_radius,
    outward,
    reach,
    sign_of,
    widened,
)
from botorch_palm._rounding import gamma

# A term's inner end is cut back to this, so that a sum of infinite ones does not overflow.
_HUGE = 1e303


class Linear(Rule):
    """`sum_k weights[k] * x[k]`, which is its own line.

    Each term is least at one end of its range. A power of two weighs exactly, and the last
    addition errs only in proportion to its result. So `1 - x` keeps its sign on `[0, 1]`,
    on which a division by it depends.

    Args:
        weights: `k x n x 1`, none of them zero.
    """

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self._rising, self._exact = weights > 0, weights.frexp().mantissa.abs() == 0.5

    def value(self, x: Tensor) -> Tensor:
        return (x * self.weights).sum(0)

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return self.weights

    def steepness(self, x: Range) -> Tensor:
        return self.weights.abs()

    def directions(self, x: Range) -> Tensor:
        return self.weights.sign()

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        ends = x.low.where(self._rising, x.high), x.high.where(self._rising, x.low)
        low = (ends[0] * self.weights).clamp_(max=_HUGE)
        high = (ends[1] * self.weights).clamp_(min=-_HUGE)
        wider = outward(low, high, gamma(2))
        low = low.where(self._exact | (ends[0] == 0), wider[0])
        high = high.where(self._exact | (ends[1] == 0), wider[1])
        least, most = low.sum(0), high.sum(0)
        if len(low) > 2:
            least -= low.abs_().sum(0).mul_(gamma(len(low)))
            most += high.abs_().sum(0).mul_(gamma(len(low)))
        # A sum cannot underflow.
        return least - gamma(2) * least.abs(), most + gamma(2) * most.abs()

    def rough_range(self, x: Range, slack: float) -> tuple[Tensor, Tensor]:
        """A sum errs in proportion to its terms."""
        return self.range(Range(*widened(x.low, x.high, slack), x.defined))

    def defined(self, x: Range) -> Tensor:
        """Infinities of both signs add up to no number."""
        ends, defined = torch.stack([x.low, x.high]).mul_(self.weights), x.defined.amin(0)
        may_cancel = ends.sum((0, 1)).isnan() & (ends.isinf().any(0).sum(0) > 1)
        return defined.clamp(max=MAYBE).where(may_cancel, defined)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        return Line(self.weights * weight, torch.zeros_like(weight))

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        """Bound each term by the room that the others leave at their best."""
        low, high = torch.stack([x.low, x.high]).mul_(self.weights).aminmax(dim=0)
        ends = []
        for limit, terms, sign in ((own.low, high, -1), (own.high, low, 1)):
            size = terms.abs().sum(0).add_(limit.abs())
            room = (limit - terms.sum(0)).add_(size, alpha=sign * gamma(len(terms) + 6))
            ends.append(terms.add_(room).div_(self.weights))
        return ends[0].where(self._rising, ends[1]), ends[1].where(self._rising, ends[0])


@dataclass(frozen=True)
class Product(Rule):
    """`a b`, whose extremes lie at the corners.

    With middles `m` and radii `r`, `a b - (m_b a + m_a b - m_a m_b) = (a - m_a)(b - m_b)`,
    which is at most `r_a r_b` in size.
    """

    def value(self, x: Tensor) -> Tensor:
        return x[0] * x[1]

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        return x.flip(0)

    def steepness(self, x: Range) -> Tensor:
        return reach(x.low, x.high).flip(0)

    def directions(self, x: Range) -> Tensor:
        return sign_of(x).flip(0)

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        ends = torch.stack([x.low, x.high])
        # An infinite end is never reached, so zero times it is zero.
        corners = (ends[:, None, 0] * ends[:, 1]).nan_to_num_(0.0, torch.inf, -torch.inf)
        low, high = outward(corners, corners, gamma(2))
        is_zero = (ends[:, None, 0] == 0) | (ends[:, 1] == 0)
        low, high = low.masked_fill_(is_zero, 0), high.masked_fill_(is_zero, 0)
        return low.amin((0, 1)), high.amax((0, 1))

    def defined(self, x: Range) -> Tensor:
        """Zero times infinity is no number."""
        is_zero = (x.low == 0) & (x.high == 0)
        is_infinite = (x.low >= INFINITE) | (x.high <= -INFINITE)
        may_meet = (x.low <= 0) & (x.high >= 0) & (x.high - x.low).isinf().flip(0)
        defined = x.defined.clamp(max=MAYBE).where(may_meet, x.defined)
        return defined.masked_fill_(is_zero & is_infinite.flip(0), NEVER).amin(0)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        middle, radius = middle_and_radius(x.low, x.high)
        error = radius.prod(0).add_(reach(x.low, x.high).prod(0), alpha=gamma(8))
        return Line(
            weight * middle.flip(0), -weight * middle.prod(0) - weight.abs() * error
        )

    def narrowed(self, x: Range, own: Range) -> tuple[Tensor, Tensor]:
        """Divide by the other factor, where neither is negative."""
        applies = (x.low >= 0).all(0)
        low, high = outward(
            own.low / x.high.flip(0), own.high / x.low.flip(0).abs(), gamma(2)
        )
        return low.where(applies, torch.nan), high.where(
            applies & (x.low.flip(0) > 0), torch.nan
        )
