"""Bounds on a posterior variance, from the weights that predict a box's centre."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.bounds.tangent import TangentChord
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._problem.profiles import MATERN12
from botorch_palm._rounding import ROUND_UP, gamma


class PointKriging:
    """Quadratics below a variance or below its negative, for any kernel.

    With any weights `a`, the squared error of the prediction `a·y` is

        U(x) = k(x, x) - 2 a·k(x) + a'K̃a >= σ²(x),

    a kernel sum, which the tangent and chord bound takes from either side. The excess is
    what the data explain of that error. If `a` solves for the centre `c` but for `ξ`, as
    `CompiledVariance.regress` bounds it, that is at most `(D + ξ)²`, where
    `D² = 2 k(c, c) - 2 k(x, c)` is the prior variance of `f(x) - f(c)`.

    It needs no derivative at `c`, so it suits rough kernels. The error is of second order,
    but of first from below for Matérn 1/2 on a box that is about as wide as the data are
    near: see `_explained`.
    """

    def __init__(self, variance: CompiledVariance) -> None:
        self._variance = variance

    @staticmethod
    def suits(variance: CompiledVariance) -> bool:
        return True

    def __call__(self, boxes: Boxes, signs: Sequence[int]) -> list[Polynomial]:
        """Return a quadratic below each sign times the variance."""
        variance, rows = self._variance, self._variance.rows[boxes.case]
        covariances = variance.covariances(boxes.center, boxes.case, False)[0]
        weights, residuals, sizes, missed = variance.regress(covariances)
        varying = residuals + covariances - 2 * variance.constant[rows]
        constant = variance.prior(boxes.case) + (weights * varying).sum(-1)
        margin = variance.rounding * (1 + sizes).square() * 2

        excess = (self._explained(boxes) + missed).square_().mul_(ROUND_UP)
        constants = {1: constant - margin - excess, -1: -constant - margin}
        return [self._under(-2 * sign * weights, constants[sign], boxes) for sign in signs]

    def _explained(self, boxes: Boxes) -> Tensor:
        """Bound `|k(x) - k(c)|` in the norm of `K̃⁻¹`: what data explain of `f(x) - f(c)`.

        That is at most `D`, whose square is of first order for Matérn 1/2. So write that
        factor as a sum of two kernels, as `_smooth_share` does. The smooth one's `D` bounds
        its own share, since its Gram matrix lies below `K̃`. The rough one hardly reaches
        the data, and counts through `CompiledVariance.precision`.
        """
        variance = self._variance
        priors = variance.priors[:, variance.rows[boxes.case]]
        sq_change, leak = torch.zeros_like(priors[0]), torch.zeros_like(priors[0])
        gain = variance.largest * variance.precision
        for component, prior in zip(variance.components, priors, strict=False):
            corners = []
            for factor in component.factors:
                geometry = Geometry(factor, boxes)
                corner = factor.profile(geometry.radius_sq)
                if factor.profile == MATERN12:
                    fall, rough = _smooth_share(geometry, gain / variance.largest**0.5)
                    is_better = 1 - fall > corner
                    corner = torch.where(is_better, 1 - fall, corner)
                    leak += torch.where(is_better, gain * rough, 0.0)
                corners.append(corner)
            sq_change += (
                2 * prior * (1 - reduce(torch.mul, corners) + gamma(16 * len(corners)))
            )
        return sq_change.sqrt_().add_(leak)

    def _under(self, weights: Tensor, constant: Tensor, boxes: Boxes) -> Polynomial:
        """Bound `constant + weights·k(x)`, by making each box a case of its own."""
        total = Polynomial.of_constant(constant, self._variance.dim)
        own = replace(boxes, case=torch.arange(len(boxes), device=boxes.case.device))
        for component in self._variance.components:
            factors = tuple(
                f if f.rows is None else replace(f, rows=f.rows[boxes.case])
                for f in component.factors
            )
            scaled = (weights * component.weights_of(boxes.case)).nan_to_num(0.0, 0.0, 0.0)
            if scaled.any():
                total = total.plus(
                    TangentChord(
                        CompiledComponent.build(factors, scaled, self._variance.dim)
                    )(own)
                )
        return total


def _smooth_share(geometry: Geometry, gain: float) -> tuple[Tensor, Tensor]:
    """Split Matérn 1/2 into a smooth and a rough kernel, on each box.

    It is a mixture of Gaussians, `exp(-sqrt(d)) = ∫ exp(-τ d) p(τ) dτ`, whose density is
    `p(τ) = exp(-1 / 4τ) / sqrt(4π τ³)`. Those with `τ <= T` are the smooth kernel, which
    falls by at most `d ∫ τ p(τ) dτ <= d sqrt(T / π)`. The others add up to at most
    `exp(-T d)`. Any `T` is valid. This one makes the rough kernel, times `gain`, about as
    small as the box's radius.

    Returns:
        The smooth kernel's largest fall within each box, and the rough one's largest value
        between the box and a centre.
    """
    radius_sq, nearest = geometry.radius_sq, geometry.nearest_sq_dist().amin(-1)
    exponent = (gain * radius_sq.rsqrt()).log1p_().clamp_(max=100)  # `T * nearest`
    fall = radius_sq * (exponent / (math.pi * nearest)).sqrt_()
    return fall.mul_(ROUND_UP), exponent.neg_().exp_().mul_(ROUND_UP)
