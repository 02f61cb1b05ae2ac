"""The mixture bound, which applies the RBF series' tail bound to the Matérn 5/2 kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import affordable_degree
from botorch_palm._bounding.algebra.norm import rkhs_norm
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.tail import Tail, exponential_tail, localising_pays
from botorch_palm._bounding.bounds.hermite import Hermite
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._problem.profiles import MATERN52, Profile, decay
from botorch_palm._rounding import ROUND_UP

# `{rate: amplitude}`, chosen by linear programming to take the most of `κ''''` at
# distances of about 0.4 to 2 lengthscales, and nowhere more than all of it. The tests
# prove the latter in ball arithmetic.
GAUSSIANS = {1.0: 0.568, 2.6: 0.251, 7.4: 0.0386, 23.0: 0.00304}
_THETA = 0.5
# A Gaussian is left out on a box whose squared radius is this many times its own.
_MAX_SPREAD = 8.0
_MAX_TERMS = 1024
# The bound costs twice Hermite's. It is tighter by about the ratio of the weights' sizes
# to their RKHS norm, which saves more boxes the more columns there are.
_MIN_COLUMNS, _MIN_RATIO_TIMES_COLUMNS = 6, 150


@dataclass(frozen=True)
class _Gaussian:
    """`amplitude * exp(-rate d / 2)`, whose `B x 1` amplitudes depend on the box.

    Attributes:
        sqrt_shape: The square root of its shape at the box's centre, `B x N`.
    """

    rate: float
    amplitude: Tensor
    sqrt_shape: Tensor


@dataclass(frozen=True)
class _Residual:
    """A profile less some Gaussians."""

    profile: Profile
    gaussians: list[_Gaussian]

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]:
        result = self.profile.derivatives(sq_dist, order)
        for own in self.gaussians:
            shape = decay(sq_dist, own.rate / 2)
            for n, derivative in enumerate(result):
                derivative.addcmul_(shape, own.amplitude, value=-((-own.rate / 2) ** n))
        return result

    def __call__(self, sq_dist: Tensor) -> Tensor:
        return self.derivatives(sq_dist, 0)[0]


class Mixture(Hermite):
    """Hermite's cubics under what is left of the kernel once Gaussians are taken out.

    The cubics need only a positive fourth derivative, and each loses in proportion to it.
    Write `κ = residual + sum a exp(-rate d / 2)`, with Gaussians that take nearly all of
    `κ''''` and never more. The residual gets its cubics, and each Gaussian its Taylor
    cubic at `d0`. A Gaussian's remainders are then bounded together, so that weights
    cancel in them. In the notation of `Tail`, they add up to

        sum_m c_m rate^m M_m[δ^m] / m!,    at most    sum_m |c_m| sqrt(E_m x^m / m!),

    where `x = rate t` and `c_m = exp(-x/2)` above degree 3. Below, `c_m` is
    `exp(-rate t0 / 2)` times what is left of `exp(-rate τ / 2)` after degree `3 - m`.
    Cauchy-Schwarz does the rest. The error is of fourth order in the box's width.
    """

    useful_radii = (0.0, 6.0)

    def __init__(self, component: CompiledComponent) -> None:
        super().__init__(component)
        self._tails = {rate: Tail(component, _THETA, rate) for rate in GAUSSIANS}

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        factor = component.factors[0]
        return (
            component.is_one_kernel
            and factor.profile == MATERN52
            and affordable_degree(factor) == 3
            and len(factor.columns) >= _MIN_COLUMNS
            and len(component) <= _MAX_TERMS
            and localising_pays(component)
            and component.size * len(factor.columns)
            > _MIN_RATIO_TIMES_COLUMNS * float(rkhs_norm(component).max())
        )

    def __call__(self, boxes: Boxes) -> Polynomial:
        geometry = Geometry(self.factor, boxes)
        radius_sq, d0 = geometry.radius_sq, geometry.midway_sq_dist
        gaussians = self._gaussians(geometry)
        tangent, shapes = self.factor.profile.derivatives(d0, 1), []
        value, fall = (derivative.clone() for derivative in tangent)
        for own in gaussians:
            height = decay(radius_sq[:, None], own.rate / 4).mul_(own.amplitude)
            shapes.append(own.sqrt_shape.square().mul_(height))
            value.sub_(shapes[-1])
            fall.add_(shapes[-1], alpha=own.rate / 2)
        residual = _Residual(self.factor.profile, gaussians)
        bends = self._bends(residual, value, fall, geometry)
        for own, shape in zip(gaussians, shapes, strict=True):
            for n, bend in enumerate(bends, 2):
                bend.add_(shape, alpha=(-own.rate / 2) ** n / math.factorial(n))
        total = self._summed([*tangent, *bends], geometry, boxes.case)

        at_center, at_corner = self._remainders(gaussians, geometry, boxes.case)
        # The Gaussians triple the cubics' noise, and their exponents are cut off.
        margin = (
            geometry.span.pow(3).mul_(1e-60 * self.component.size).add_(3 * self._noise)
        )
        slope = (at_corner - at_center).div_(radius_sq.clamp(min=1e-300))
        remainder = Polynomial.separable(
            constant=-at_center - margin,
            linear=torch.zeros_like(total.linear),
            diagonal=geometry.sq_half_width * -slope,
        )
        return self._embedded(total.plus(remainder), boxes)

    def _gaussians(self, geometry: Geometry) -> list[_Gaussian]:
        fits = {
            rate: geometry.radius_sq[:, None] <= _MAX_SPREAD / rate for rate in GAUSSIANS
        }
        return [
            _Gaussian(
                rate, fits[rate].double() * amplitude, decay(geometry.sq_dist, rate / 4)
            )
            for n, (rate, amplitude) in enumerate(GAUSSIANS.items())
            if n == 0 or fits[rate].any()
        ]

    def _remainders(
        self, gaussians: list[_Gaussian], geometry: Geometry, case: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the two ends of a line in `t` above all the Gaussians' remainders.

        Let `X = rate radius_sq` be the largest `x`. By Cauchy-Schwarz, any set of degrees
        adds up to at most `sqrt(sum θ^m E_m) sqrt(sum c_m² (x/θ)^m / m!)`. `Tail` gives the
        first factor: `kept` for degrees 0 to 2, and `dropped` for the others.

        Up to degree 3, let `n = 4 - m`. As `|rate τ / 2| <= X/4`, Lagrange's remainder
        gives `|c_m| <= (X/4)^n / n!`. Either `τ >= 0`, and `c_m²` gains the factor
        `fading = exp(-X/2)`; or `x <= X/2`, and `x^m` gains `2^-m`. That makes `low[m]`.

        With `θ = 1/2`, the degrees above 3 give `high(x) = exp(-x) R(2x)`, for `R` the tail
        of the exponential series. The mean power `p` in `R(2x)` is at least 4 and at least
        `2x`, so `x high'/high = p - x >= 2`, and `high(x) <= high(X) (x/X)²`. The square
        root of `low[3]` plus that is convex in `x`, so it lies below its chord.
        """
        weights, norms = self.component.weights_of(case), []
        for own in gaussians:
            faded = own.sqrt_shape * weights  # As `θ = 1/2`.
            series = self._table(geometry, faded * own.sqrt_shape, 2)
            pair = self._tails[own.rate](geometry, case, series, 2, faded)
            norms.append(torch.stack(pair).mul_(own.amplitude.T))
        kept, dropped = torch.stack(norms, 1)  # each is Gaussians x B

        x = torch.stack([geometry.radius_sq * own.rate for own in gaussians])
        x.clamp_(max=_MAX_SPREAD * ROUND_UP)
        fading = (x / -2).exp_()
        # Bounds on `c_m² (x/θ)^m / m!`: for each low degree, then for all the others.
        low = [
            (x / 4) ** (8 - 2 * m)
            * (x / _THETA) ** m
            * fading.clamp(min=0.5**m)
            / (math.factorial(4 - m) ** 2 * math.factorial(m))
            for m in range(4)
        ]
        high = exponential_tail(x / _THETA, 3).mul_(fading.square())
        head = kept * (low[0] + low[1] + low[2]).sqrt_()
        at_center = head.addcmul(dropped, low[3].sqrt()).sum(0)
        at_corner = head.addcmul(dropped, (low[3] + high).sqrt_()).sum(0)
        return at_center.mul_(ROUND_UP), at_corner.mul_(ROUND_UP)
