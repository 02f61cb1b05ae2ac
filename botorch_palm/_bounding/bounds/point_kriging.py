"""Bounds on a posterior variance, from the weights that predict a box's centre."""

from __future__ import annotations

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
    but of first from below for Matérn 1/2.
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

        sq_change = torch.zeros_like(constant)
        for component, prior in zip(
            variance.components, variance.priors[:, rows], strict=False
        ):
            corners = (f.profile(Geometry(f, boxes).radius_sq) for f in component.factors)
            sq_change += (
                2
                * prior
                * (1 - reduce(torch.mul, corners) + gamma(16 * len(component.factors)))
            )
        excess = (sq_change.sqrt_() + missed).square_().mul_(ROUND_UP)
        constants = {1: constant - margin - excess, -1: -constant - margin}
        return [self._under(-2 * sign * weights, constants[sign], boxes) for sign in signs]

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
