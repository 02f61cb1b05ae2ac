"""Polynomials around a square root, from those around its square."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._rounding import ROUND_UP, gamma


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


def under_minus_sqrt(sqrt: SquareRoot) -> Polynomial:
    """Return a polynomial below `-σ`.

    For any `r > 0`, `2 r σ <= σ² + r²`, which loses `(σ - r)²`.
    """
    middle = _at_corners(sqrt)
    return sqrt.square.times(1 / (2 * middle)).lowered(middle * (ROUND_UP / 2))


def _at_corners(sqrt: SquareRoot) -> Tensor:
    """Estimate `σ` at the box's corners, where a bound is most often decided."""
    negative = sqrt.square.constant + sqrt.square.diagonal.sum(0)
    return negative.neg_().clamp_(min=0).sqrt_().clamp_(sqrt.low, sqrt.high).add_(1e-150)
