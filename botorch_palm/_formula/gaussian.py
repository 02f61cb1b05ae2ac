"""The rules for a normal distribution's tail, of which acquisition functions are made."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr, ndtri

from botorch_palm._formula.curves import Curve, Pair
from botorch_palm._formula.rule import FUNCTION_ERROR, Line, Range, Rule, flat

_LOG_SQRT_TAU = math.log(math.tau) / 2
_NEWTON_STEPS = 3
# Beyond this many standard deviations, the normal distribution's tail is below rounding.
_CERTAIN = 8.5


def _mills(z: Tensor) -> Tensor:
    """Return `Φ(z) / φ(z)`, which does not underflow for negative `z`."""
    return erfcx(z * -(0.5**0.5)).mul_((math.pi / 2) ** 0.5)


@dataclass(frozen=True)
class LogCdf(Curve):
    """`log Φ(t)`, whose second derivative lies between -1 and 0."""

    is_logarithm = True

    def at(self, t: Tensor) -> Tensor:
        return log_ndtr(t)

    def slope(self, t: Tensor) -> Tensor:
        return _mills(t).reciprocal_()

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        return torch.full_like(low, -1.0), torch.zeros_like(low)


class _LogTail(Rule):
    """`F(m, σ) = power * log σ + g(m / σ)`, for `σ > 0` and `g` concave and increasing.

    Only the points with `F >= T` matter, where `T` is the low end of the result's range.
    They are those with `m >= ψ(σ)`, and the level curve `ψ` is concave, so it lies above
    its chord. As `F` is concave in `m`,

        F <= T + κ (m - ψ(σ)) <= T + κ (m - chord(σ)),

    where `κ` is the largest `∂F/∂m` on the curve, which it takes at the least `σ`. So the
    question whether `F` can reach `T` becomes one about `m + λσ`.

    The curve's ends come from Newton's method, and are checked to lie on the safe side.
    """

    power: ClassVar[int]
    is_logarithm = True

    @abstractmethod
    def standardized(self, z: Tensor) -> Pair:
        """Return `g` and `g'`: `F` and its slope in `m`, at `σ = 1`."""

    @abstractmethod
    def guess(self, height: Tensor) -> Tensor:
        """Roughly invert `g`."""

    def value(self, x: Tensor) -> Tensor:
        return self.standardized(x[0] / x[1])[0].add_(x[1].log(), alpha=self.power)

    def gradient(self, x: Tensor, value: Tensor) -> Tensor:
        z = x[0] / x[1]
        slope = self.standardized(z)[1]
        return torch.stack([slope, self.power - slope * z]) / x[1]

    def range(self, x: Range) -> Pair:
        """Take the corners: `F` rises with `m`, and at each `m` is monotone in `σ`."""
        m, sigma = torch.stack([x.low[0], x.high[0]]), torch.stack([x.low[1], x.high[1]])
        values = self.value(torch.stack(torch.broadcast_tensors(m[:, None], sigma)))
        error = self._error(values, sigma)
        return (values - error)[0].amin(0), (values + error)[1].amax(0)

    def line(self, weight: Tensor, x: Range, own: Range, turn: Tensor) -> Line:
        sigma = torch.stack([x.low[1], x.high[1]])
        height = own.low - self.power * sigma.log()
        error = self._error(own.low, sigma)
        z = self.guess(height)
        for _ in range(_NEWTON_STEPS):
            value, slope = self.standardized(z)
            z = z.addcdiv_(height - 3 * error - value, slope)
        value, slope = self.standardized(z)
        ends = z * sigma
        rise = ((ends[1] - ends[0]) / (sigma[1] - sigma[0])).nan_to_num_(0.0, 0.0, 0.0)
        start = (ends - rise * sigma).amin(0)
        start -= FUNCTION_ERROR * (ends.abs().sum(0) + rise.abs() * sigma[1])
        steepness = weight * slope[0] / sigma[0] * (1 + 1e-6)
        slopes = torch.stack([steepness, -steepness * rise])
        shift, pull = weight * own.low, steepness * start
        constant = shift - pull - FUNCTION_ERROR * (shift.abs() + pull.abs())

        floor = flat(weight, own)
        middle = (slopes * (x.low + x.high)).sum(0) / 2 + constant
        usable = (weight < 0) & (value + error <= height).all(0) & (middle > floor)
        return Line(slopes.where(usable, 0.0), constant.where(usable, floor))

    @staticmethod
    def _error(value: Tensor, sigma: Tensor) -> Tensor:
        return FUNCTION_ERROR * (1 + value.abs() + 2 * sigma.log().abs())


@dataclass(frozen=True)
class LogImprovement(_LogTail):
    """`log E max(m + σ ξ, 0)`, with `g = log(φ(z) + z Φ(z))`.

    The expectation is convex in `(m, σ)`, which makes its level curves concave. On one,
    `∂F/∂m = Φ(z) / exp(T)`, and `z` falls as `σ` grows.
    """

    power = 1

    def standardized(self, z: Tensor) -> Pair:
        # Over the density it is `1 + z Φ/φ`, which cancels and tends to `1/z²` on the left.
        # Far to the right it is `z` itself.
        inner = z.clamp(max=_CERTAIN)
        mills, square = _mills(inner), inner.square()
        ratio = torch.where(z < -1e4, square.reciprocal(), (inner * mills).add_(1))
        ratio *= z.clamp(min=_CERTAIN).div_(_CERTAIN)
        return ratio.log().sub_(square, alpha=0.5).sub_(_LOG_SQRT_TAU), mills.div_(ratio)

    def guess(self, height: Tensor) -> Tensor:
        return torch.where(height > -1, height.exp() - 0.3, 1 - (-2 * height - 1).sqrt())

    def direction(self, position: int) -> int:
        return 1

    def is_one_sided(self, sign: int, position: int) -> bool:
        return sign < 0 and position == 0


@dataclass(frozen=True)
class LogProbability(_LogTail):
    """`log P(m + σ ξ > 0)`, with `g = log Φ`. Its level curves are straight."""

    power = 0

    def standardized(self, z: Tensor) -> Pair:
        return LogCdf().at(z), LogCdf().slope(z)

    def guess(self, height: Tensor) -> Tensor:
        direct = ndtri(height.exp().clamp(max=1 - 1e-11))
        return torch.where(height > -500, direct, -(-2 * height).sqrt())
