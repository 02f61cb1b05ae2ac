"""Kernel profiles: a kernel's value `κ(d)` at squared scaled distance `d`.

Every profile has `κ(0) = 1` and is completely monotone: its derivatives in `d`
alternate in sign. The bounds rely on that, and on `|d κ'(d)| < 1`, by which a relative
error in `d` is at most the same absolute error in `κ`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

# Exponents are cut off here, which moves κ by under 1e-80 and avoids both slow
# subnormal numbers and `inf * 0`.
_MAX_DECAY = 200.0
# Past the cut-off a derivative is below this, and counts as zero. Times any distance up
# to a few times `d`, that too errs by under 1e-80, which a constant slope would not.
_FLAT = 1e-84
# In torch, `exp2` is up to twice as fast as `exp`.
_LOG2_E = math.log2(math.e)


def decay(x: Tensor, rate: float) -> Tensor:
    """Return `exp(-rate x)`, with the exponent cut off."""
    return (x * (-_LOG2_E * rate)).clamp_(min=-_LOG2_E * _MAX_DECAY).exp2_()


@dataclass(frozen=True)
class Profile(ABC):
    """A stationary kernel.

    Attributes:
        name: The name that users give to `KernelSum`.
        inflection: Below this, a Matérn kernel is concave in the distance `sqrt(d)`.
        remainders: Maps a degree `n` to `(c, p)` such that the Taylor polynomial of a
            function of unit RKHS norm errs by at most `c * r**p` at distance `r`.

    The square of that error is at most `E |exp(iωr) - its Taylor polynomial|²`, for `ω`
    drawn from the kernel's spectral density along a line. This is at most
    `E[ω^(2n+2)] r^(2n+2) / (n+1)!²`, where `E ω⁴` and `E ω⁶` are 3 and 15 for RBF, and
    `E ω⁴` is 25 for Matérn 5/2. Where the moment is infinite, the density lies below its
    tail `A |ω|^-(2ν+1)`, whose integral is twice the first odd term of `κ` in `r`, times
    the sum of `(-1)^j C(2ν, j)` over `j <= n` in size: `2 √3 · 2 = √48` for Matérn 3/2 at
    degree 1, and `2 (25 √5 / 45) · 6 = √(2000/9)` for Matérn 5/2 at degree 2.
    """

    name: str
    inflection: float
    remainders: dict[int, tuple[float, float]] = field(compare=False, repr=False)

    @abstractmethod
    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        """Return `κ` and its first `order <= 2` derivatives in `d`."""

    @abstractmethod
    def taylor_terms(self, sq_dist: Tensor, step: Tensor, degree: int) -> list[Tensor]:
        """Return the terms of `κ(d - step)`'s series about `d`, which are positive."""

    def __call__(self, sq_dist: Tensor) -> Tensor:
        return self.derivatives(sq_dist, 0)[0]


class _Rbf(Profile):
    """`κ = exp(-d / 2)`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        value = decay(sq_dist, 0.5)
        return [value] + [
            hardshrink(value, _FLAT).mul_((-0.5) ** n) for n in range(1, order + 1)
        ]

    def taylor_terms(self, sq_dist: Tensor, step: Tensor, degree: int) -> list[Tensor]:
        terms = [self(sq_dist)]
        for n in range(1, degree + 1):
            terms.append((terms[-1] * step).div_(2 * n))
        return terms


@dataclass(frozen=True)
class Matern(Profile):
    """A polynomial in `r = rate * sqrt(d)`, times `exp(-r)`."""

    rate: float

    def taylor_terms(self, sq_dist: Tensor, step: Tensor, degree: int) -> list[Tensor]:
        """Use the three-term recurrence of the Bessel functions `K`.

        The size of the `n`-th derivative is `D_n = C ν^n r^(ν-n) K_(n-ν)(r)`, where
        `r² = 2 ν d`. From `K_(m+1) = K_(m-1) + 2m K_m / r` at `m = n - ν`,

            d D_(n+1) = (n - ν) D_n + (ν / 2) D_(n-1).

        Multiplying by `step^(n+1) / (n+1)!` gives the same for the terms.
        """
        nu, ratio = self.rate**2 / 2, step / sq_dist
        value, slope, curvature = self.derivatives(sq_dist, 2)
        terms = [value, -slope * step, curvature * step**2 / 2]
        for n in range(2, degree):
            mix = (terms[-1] * (n - nu)).addcmul_(terms[-2], step, value=nu / (2 * n))
            terms.append(mix.mul_(ratio).div_(n + 1))
        return terms

    def _radius_and_fall(self, sq_dist: Tensor) -> tuple[Tensor, Tensor]:
        # In torch, `rsqrt` is up to three times as fast as `sqrt`.
        radius = sq_dist.rsqrt().reciprocal_().mul_(self.rate).clamp_(max=_MAX_DECAY)
        return radius, (radius * -_LOG2_E).exp2_()


class _Matern12(Matern):
    """`κ = exp(-r)`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        radius, fall = self._radius_and_fall(sq_dist)
        result = [fall]
        if order >= 1:
            result.append(hardshrink(fall, _FLAT).div_(radius).mul_(-0.5))
        if order >= 2:
            result.append(result[1] * (1 + radius) / (-2 * radius**2))
        return result


class _Matern32(Matern):
    """`κ = (1 + r) exp(-r)`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        radius, fall = self._radius_and_fall(sq_dist)
        result = [fall.addcmul(radius, fall)]
        if order >= 1:
            result.append(hardshrink(fall, _FLAT).mul_(-1.5))
        if order >= 2:
            result.append(-1.5 * result[1] / radius)
        return result


class _Matern52(Matern):
    """`κ = (1 + r + r² / 3) exp(-r)`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        radius, fall = self._radius_and_fall(sq_dist)
        linear = radius * fall
        head = fall + linear
        result = [head.addcmul(radius, linear, value=1 / 3)]
        if order >= 1:
            result.append(hardshrink(head, _FLAT).mul_(-5 / 6))
        if order >= 2:
            result.append(hardshrink(fall, _FLAT).mul_(25 / 12))
        return result


@dataclass(frozen=True)
class RationalQuadratic(Profile):
    """`κ = (1 + d / 2α)^-α`: the average of `exp(-τ d / 2)` over `τ ~ Gamma(α, rate α)`."""

    alpha: float

    @classmethod
    def of(cls, alpha: float) -> "RationalQuadratic":
        """The spectral moments are the RBF kernel's, times those of `τ`."""
        second = 1 + 1 / alpha
        moments = {1: second, 2: second * (1 + 2 / alpha)}
        remainders = {n: (c * moments[n] ** 0.5, p) for n, (c, p) in RBF.remainders.items()}
        return cls("rq", 0.0, remainders, alpha)

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        # The tail is too heavy to count as zero where the distance overflows.
        ratio = (sq_dist / (2 * self.alpha)).nan_to_num_(torch.nan, torch.nan)
        value = ratio.log1p().mul_(-self.alpha).clamp_(min=-_MAX_DECAY).exp_()
        result = [value]
        for n in range(order):
            last = result[-1] if n else hardshrink(value, _FLAT)
            result.append((last / (1 + ratio)).mul_(-(1 + n / self.alpha) / 2))
        return result

    def taylor_terms(self, sq_dist: Tensor, step: Tensor, degree: int) -> list[Tensor]:
        terms, ratio = [self(sq_dist)], step / (2 * self.alpha + sq_dist)
        for n in range(degree):
            terms.append((terms[-1] * ratio).mul_((self.alpha + n) / (n + 1)))
        return terms


RBF = _Rbf("rbf", 0.0, {1: (3**0.5 / 2, 2.0), 2: (15**0.5 / 6, 3.0)})
MATERN12 = _Matern12("matern12", 0.0, {}, rate=1.0)
MATERN32 = _Matern32("matern32", 3**-0.5, {1: (48**0.25, 1.5)}, rate=3**0.5)
MATERN52 = _Matern52(
    "matern52",
    0.5 + 20**-0.5,
    {1: (2.5, 2.0), 2: ((2000 / 9) ** 0.25, 2.5)},
    rate=5**0.5,
)
PROFILES = {p.name: p for p in (RBF, MATERN12, MATERN32, MATERN52)}
