"""Polynomials around a square root, from those around its square."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._bounding.algebra.regression import MAX_COLUMNS
from botorch_palm._rounding import ROUND_UP, gamma

# The shape `ρ` takes this share of the square roots' slope, which curvature makes too
# steep. And it stays within that share of its value at the box's centre.
_TILT = 0.85


class SquareRoot(NamedTuple):
    """A square root `σ` in `[low, high]`, with a polynomial below `σ²` or below `-σ²`."""

    square: Polynomial
    low: Tensor
    high: Tensor


def under_sqrt(sqrt: SquareRoot) -> Polynomial:
    """Return a quadratic below `σ`, which lies above its chord in `σ²`."""
    square, low, high = sqrt
    scale = (low + high).clamp_(min=1e-150).reciprocal_()
    shift = Polynomial.of_constant(low * high * scale * (1 - gamma(4)), square.dim)
    return quadratic_under(square).times(scale).plus(shift)


def minus_sqrts(
    total: Polynomial, terms: Sequence[tuple[Tensor, SquareRoot]], keeps_scale: bool = False
) -> Polynomial:
    """Return a polynomial below `ρ (total - Σ w σ)`, for weights `w >= 0` and a `ρ >= 1`.

    For any positive `r` and `ρ`,

        2 r ρ σ <= σ² + r² ρ²,

    which loses `(σ - r ρ)²`. With a constant `ρ` that is of second order, and on a flat
    ridge it outweighs every other error. So `ρ` is affine, and follows the square roots'
    slope. With `keeps_scale` it is 1, as a weighted sum of such polynomials needs.
    """
    middles = [_at_corners(sqrt) for _, sqrt in terms]
    halves = [
        weight / (2 * middle) for (weight, _), middle in zip(terms, middles, strict=True)
    ]
    height = sum(
        weight * middle for (weight, _), middle in zip(terms, middles, strict=True)
    )
    squares = reduce(
        Polynomial.plus,
        (sqrt.square.times(half) for (_, sqrt), half in zip(terms, halves, strict=True)),
    )
    if keeps_scale or total.dim > MAX_COLUMNS:
        return total.lowered(height * (ROUND_UP / 2)).plus(squares)
    tilt = (squares.linear * -_TILT / height).nan_to_num_(0.0, 0.0, 0.0)
    tilt *= (_TILT / tilt.abs().sum(0)).clamp_(max=1)
    shape = torch.cat([torch.ones_like(tilt[:1]), tilt])
    rest = total.plus(Polynomial.of(shape * (height * (-(1 + gamma(16)) / 2)), total.dim))
    scale = (1 - tilt.abs().sum(0)).reciprocal_().mul_(ROUND_UP)
    return rest.times_affine(shape * scale).plus(squares.times(scale))


def _at_corners(sqrt: SquareRoot) -> Tensor:
    """Estimate `σ` at the box's corners, where a bound is most often decided."""
    negative = sqrt.square.constant + sqrt.square.diagonal.sum(0)
    return negative.neg_().clamp_(min=0).sqrt_().clamp_(sqrt.low, sqrt.high).add_(1e-150)
