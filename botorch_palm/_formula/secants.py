"""The rules for `f(t) / t`, and for what is left of it after its first few terms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import torch
from torch import Tensor

from botorch_palm._formula.curves import Pair
from botorch_palm._formula.limits import Chorded
from botorch_palm._formula.rule import middle_and_radius
from botorch_palm._rounding import ROUND_UP

# A power's secant is accurate enough up to this exponent.
MAX_EXPONENT = 400
# So many terms of a series are summed.
_TERMS = 40
# Below this size a secant has its value at zero, and its quotient might underflow.
_ZERO = 1e-100
# The largest sizes of these functions' third derivatives.
_THIRD_DERIVATIVES = {"sin": 1.0, "tanh": 2.0, "erf": 2.26}


@dataclass(frozen=True)
class Secant(Chorded):
    """`g(t) = f(t) / t`, where `f` is torch's `sin`, `tanh`, `erf`, `expm1` or `log1p`.

    As `g(t)` is the integral of `f'(s t)` over `s` in `[0, 1]`, `|g''|` is at most a third
    of the largest `|f'''|` between 0 and `t`. On a range of radius `r`, `g` stays within
    that times `r² / 2` of its chord.
    """

    name: str

    @property
    def at_zero(self) -> float:
        """`f'(0)`."""
        return 2 / math.sqrt(math.pi) if self.name == "erf" else 1.0

    def at(self, t: Tensor) -> Tensor:
        return torch.where(t.abs() < _ZERO, self.at_zero, getattr(torch, self.name)(t) / t)

    def extremes(self, low: Tensor, high: Tensor) -> Pair:
        if self.name in _THIRD_DERIVATIVES:  # These are steepest at zero.
            (least, most), top = _near_chord(self, low, high), low.new_tensor(self.at_zero)
            return least.fmax(-top), most.fmin(top)
        # The others are monotone, as their slopes are.
        least, most = self.at(torch.stack([low, high])).aminmax(dim=0)
        return least, most

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        if self.name == "expm1":
            return torch.zeros_like(low), high.clamp(min=0).exp_() / 3
        if self.name == "log1p":
            return torch.zeros_like(low), 2 / 3 / (1 + low.clamp(-1, 0)) ** 3
        most = torch.full_like(low, _THIRD_DERIVATIVES[self.name] / 3)
        return -most, most


@dataclass(frozen=True)
class PowerSecant(Secant):
    """The same for `f(t) = (1 + t)^p - 1`, where `t >= -1`.

    It is monotone, as `f'` is, and `|f'''| = |p (p - 1) (p - 2)| (1 + t)^(p - 3)` is too.
    """

    exponent: float

    @property
    def at_zero(self) -> float:
        return self.exponent

    def at(self, t: Tensor) -> Tensor:
        p = self.exponent
        # Far from zero, the logarithm's rounding would be magnified.
        exponent = p * t.log1p()
        rise = exponent.expm1().where(~(exponent > 1), (1 + t) ** p - 1)
        return torch.where(t.abs() < _ZERO, p, rise / t)

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        p, ends = self.exponent, torch.stack([low.clamp(max=0), high.clamp(min=0)])
        most = abs(p * (p - 1) * (p - 2)) / 2 * ((1 + ends) ** (p - 3)).amax(0)
        most.masked_fill_(low < -1, torch.inf)
        return -most, most


@dataclass(frozen=True)
class Remainder(Chorded):
    """A secant `Σ c_j t^j`, less its terms below `j = order`, over `t^order`.

    That difference cancels, so the series is summed instead, within a radius at which each
    term that is not zero is at most a third of the last such term. Beyond it the result is
    not known. Within it, the terms' sizes add up to at most three times the sum's, so the
    sum errs by a few hundred roundings, and what is left out is far less. The same series
    of sizes, at the radius, bounds the second derivative.
    """

    secant: Secant
    order: int

    @property
    def _radius(self) -> float:
        """`|c_(j+1) / c_j|` is at most 1, or for a power `|p - j - 1| / (j + 2)`."""
        return 1 / 3 / max(1.0, abs(self.secant.at_zero))

    def at(self, t: Tensor) -> Tensor:
        powers = t[..., None] ** torch.arange(_TERMS).to(t)
        total = powers @ t.new_tensor(_series(self.secant, self.order))
        return total.where(t.abs() <= self._radius, torch.nan)

    def extremes(self, low: Tensor, high: Tensor) -> Pair:
        return _near_chord(self, low, high)

    def curvature(self, low: Tensor, high: Tensor) -> Pair:
        terms = enumerate(_series(self.secant, self.order))
        size = sum(j * (j - 1) * abs(c) * self._radius ** (j - 2) for j, c in terms)
        most = torch.full_like(low, ROUND_UP * size)
        return -most, most


def _near_chord(curve: Chorded, low: Tensor, high: Tensor) -> Pair:
    """Bound a curve by its ends, given that its curvature has the same bound both ways."""
    least, most = curve.at(torch.stack([low, high])).aminmax(dim=0)
    sag = middle_and_radius(low, high)[1].square_() * curve.curvature(low, high)[1]
    sag *= ROUND_UP / 2
    return least - sag, most + sag


@cache
def _series(secant: Secant, order: int) -> list[float]:
    """Return the coefficients from `c_order` on. Those of `f` follow from `f'`."""
    f = [Fraction(0), Fraction(secant.at_zero)]
    for n in range(1, order + _TERMS):
        match secant.name:
            case "expm1":  # f' = 1 + f
                slope = f[n]
            case "sin":  # f'' = -f
                slope = -f[n - 1] / n
            case "tanh":  # f' = 1 - f²
                slope = -sum((f[j] * f[n - j] for j in range(n)), f[0])
            case "erf":  # f'' = -2 t f'
                slope = -2 * (n - 1) * f[n - 1] / n
            case "log1p":  # (1 + t) f' = 1
                slope = -n * f[n]
            case _:  # (1 + t) f' = p (1 + f)
                slope = (f[1] - n) * f[n]
        f.append(slope / (n + 1))
    return [float(c) for c in f[order + 1 :]]
