"""Kernel profiles: a kernel's value `κ(d)` at squared scaled distance `d`.

Every profile has `κ(0) = 1` and is completely monotone: its derivatives in `d`
alternate in sign. The bounds rely on that, and on `|d κ'(d)| < 1`, by which a relative
error in `d` is at most the same absolute error in `κ`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

# Exponents are cut off here, which moves κ by under 1e-80 and avoids both slow
# subnormal numbers and `inf * 0`.
_MAX_DECAY = 200.0
# In torch, `exp2` is up to twice as fast as `exp`.
_LOG2_E = math.log2(math.e)


@dataclass(frozen=True)
class Profile(ABC):
    """A stationary kernel.

    Attributes:
        name: The name that users give to `KernelSum`.
        inflection: Below this, a Matérn kernel is concave in the distance `sqrt(d)`.
        remainders: Maps a degree to `(c, p)` such that the Taylor polynomial of a
            function of unit RKHS norm errs by at most `c * r**p` at distance `r`. With
            `p` whole, `c` comes from a moment of the kernel's spectral density, and
            otherwise from the power law that lies above that density.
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
        value = (sq_dist * (-_LOG2_E / 2)).clamp_(min=-_LOG2_E * _MAX_DECAY).exp2_()
        return [value] + [value * (-0.5) ** n for n in range(1, order + 1)]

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
        """Use the three-term recurrence of the Bessel functions `K`."""
        nu, ratio = self.rate**2 / 2, step / sq_dist
        value, slope, curvature = self.derivatives(sq_dist, 2)
        terms = [value, -slope * step, curvature * step**2 / 2]
        for n in range(2, degree):
            mix = (terms[-1] * (n - nu)).addcmul_(terms[-2], step, value=nu / (2 * n))
            terms.append(mix.mul_(ratio).div_(n + 1))
        return terms

    def _radius_and_decay(self, sq_dist: Tensor) -> tuple[Tensor, Tensor]:
        radius = sq_dist.sqrt().mul_(self.rate).clamp_(max=_MAX_DECAY)
        return radius, (radius * -_LOG2_E).exp2_()


class _Matern12(Matern):
    """`κ = exp(-r)`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        radius, decay = self._radius_and_decay(sq_dist)
        result = [decay]
        if order >= 1:
            result.append((decay / radius).mul_(-0.5))
        if order >= 2:
            result.append(decay * (1 + radius) / (4 * radius**3))
        return result


class _Matern32(Matern):
    """`κ = (1 + r) exp(-r)`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        radius, decay = self._radius_and_decay(sq_dist)
        result = [decay.addcmul(radius, decay)]
        if order >= 1:
            result.append(decay * -1.5)
        if order >= 2:
            result.append(2.25 * decay / radius)
        return result


class _Matern52(Matern):
    """`κ = (1 + r + r² / 3) exp(-r)`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        radius, decay = self._radius_and_decay(sq_dist)
        linear = radius * decay
        head = decay + linear
        result = [head.addcmul(radius, linear, value=1 / 3)]
        if order >= 1:
            result.append(head.mul_(-5 / 6))
        if order >= 2:
            result.append(decay.mul_(25 / 12))
        return result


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
