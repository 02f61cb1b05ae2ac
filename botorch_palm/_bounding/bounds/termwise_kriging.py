"""The bound on a posterior variance that takes each training point's term by itself."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import MomentTable
from botorch_palm._bounding.algebra.monomials import count, monomials
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.regression import (
    MAX_COLUMNS,
    Regression,
    prior_slopes,
    steepness,
)
from botorch_palm._bounding.algebra.summation import summed
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._rounding import ROUND_UP, gamma

# Bounds the sizes that a term's cubic sums, for a weight of 1, and so scales its rounding.
# The Taylor terms of `κ(d0 - d0)` are positive and sum to 1, and `|Δ| <= 2 d0` on the box,
# so `Σ |κ_m Δ^m| <= 2³`. The gap is `κ` less that cubic, over `Δ²`, at an end of the range.
# That sums at most 1 + 8 at the upper end. At the lower end it sums at most 1 + 1, and is
# used up to twice as far out, which makes 8. The total is 17, and the rest is to spare.
_CUBIC_SIZE = 20


class TermwiseKriging:
    """Polynomials below a variance or below its negative, for a sum of smooth kernels.

    In the notation of `Regression`, term `i` has the weight `(1, s)·W_i`, where each row of
    `W` is damped by a constant. `_Cubics` bounds the kernel sum that this leaves, by a
    quartic in `s`. The error is of fourth order, but of third from below for Matérn 3/2.
    It is small wherever the data are farther off than the box is wide.
    """

    def __init__(self, variance: CompiledVariance) -> None:
        self._variance, self._slopes = variance, prior_slopes(variance)
        self._tables = [
            MomentTable(component.factors[0], 3) for component in variance.components
        ]

    @staticmethod
    def suits(variance: CompiledVariance) -> bool:
        return (
            bool(variance.components)
            and variance.dim <= MAX_COLUMNS
            and all(
                len(component.factors) == 1 and 1 in component.factors[0].profile.remainders
                for component in variance.components
            )
        )

    def __call__(self, boxes: Boxes, signs: Sequence[int]) -> list[Polynomial]:
        """Return a polynomial below each sign times the variance."""
        variance, dim = self._variance, self._variance.dim
        fit = Regression(variance, boxes, self._slopes)
        geometries = [
            Geometry(component.factors[0], boxes) for component in variance.components
        ]
        damping, rest = self._damping(fit, geometries, boxes)
        weights = fit.weights.mul_(damping[..., None])

        form = fit.gram.mul_(damping).mul_(damping[:, None])
        form[0, 0] += fit.sq_levers[0]
        if variance.priors[-1].any():
            form[0] -= 2 * (weights * variance.constant[variance.rows[boxes.case]]).sum(-1)
        basis = monomials(dim, 2, form.device)
        quadratic = form.new_zeros(count(dim, 2), len(boxes))
        quadratic[: dim + 1] = form[:, 0]
        quadratic.index_add_(0, basis.raised(dim + 1), form[:, 1:].flatten(0, 1))
        # Each component adds the rounding of its cubics, whose weights are `2 a` times its
        # own.
        scales = [component.weights_of(boxes.case) for component in variance.components]
        sizes = (weights.abs().sum(0) * sum(own.abs() for own in scales)).sum(-1)
        margin = fit.margin + 2 * _CUBIC_SIZE * variance.rounding / variance.largest * sizes
        excess = (rest + fit.missed).square_().mul_(ROUND_UP)
        sides = [
            Polynomial(quadratic * sign, dim).lowered(margin + excess * (sign > 0))
            for sign in signs
        ]
        for table, geometry, own in zip(self._tables, geometries, scales, strict=True):
            cubics = _Cubics(table, geometry)
            sides = [
                side.plus(cubics.under(weights * (-2 * sign * own)))
                for sign, side in zip(signs, sides, strict=True)
            ]
        return sides

    def _damping(
        self, fit: Regression, geometries: list[Geometry], boxes: Boxes
    ) -> tuple[Tensor, Tensor]:
        """Return `(d + 1) x B` factors of at most 1, and a bound on `|f(x) - q·u|`.

        The factors are the best at the corners. The tangent plane leaves
        `Profile.remainders`, and the damping a share of `u`.
        """
        lost, sq_rest = torch.zeros_like(fit.sq_levers), torch.zeros_like(fit.margin)
        for geometry, prior, slopes in zip(
            geometries, fit.priors, self._slopes, strict=False
        ):
            profile, t = geometry.factor.profile, geometry.radius_sq
            value, slope = profile.derivatives(t, 1)
            lost[0] += prior * (1 - value)
            fall = prior * (1 + 2 * slope / steepness(profile))
            lost[1:] += (fall[:, None] * slopes * boxes.half_width.square()).T
            size, power = profile.remainders[1]
            sq_rest += prior * size**2 * t**power
        shares = (lost / fit.sq_levers).nan_to_num_(0.0).clamp_(0, 1)
        dropped = ((shares + gamma(2)).square() * fit.sq_levers).sum(0)
        return 1 - shares, sq_rest.sqrt_().add_(dropped.sqrt_())


class _Cubics:
    """Polynomials below one kernel's `Σ w_i(s) κ(d_i)`, for affine weights.

    As in `Hermite`, write the kernel about `d0` as `κ0 + κ1 Δ + β(d) Δ²`. Here `β` is
    decreasing and convex, and starts as `κ2 + κ3 Δ`. So it lies above that line by at most
    a `gap`, which it reaches at an end of the box's range. Then

        w β >= w (κ2 + κ3 Δ) + gap min(w, 0),

    and `min(w, 0)` lies above its chord `share * w - drop` over the range of `w`. A weight
    that keeps its sign loses nothing by that. What is left is a cubic in `Δ` for `summed`.
    """

    def __init__(self, table: MomentTable, geometry: Geometry) -> None:
        self._table, self._geometry = table, geometry
        profile, d0 = geometry.factor.profile, geometry.midway_sq_dist
        self._taylor = k0, k1, k2, k3 = profile.taylor_terms(d0, d0.new_full((), -1.0), 3)
        ends = torch.stack(geometry.steps())
        bends = profile(d0 + ends).sub_(k0).div_(ends).sub_(k1).div_(ends).sub_(k2)
        self._gap = bends.addcmul_(ends, k3, value=-1).amax(0).clamp_(min=0)

    def under(self, weights: Tensor) -> Polynomial:
        """Take `(d + 1) x B x N` weights, which multiply `(1, s)`."""
        k0, k1, k2, k3 = self._taylor
        swing = weights[1:].abs().sum(0)
        below, above = swing - weights[0], swing + weights[0]
        share = (below / swing).nan_to_num_(0.0).mul_(0.5).clamp_(0, 1)
        drop = torch.maximum(above.mul_(share), below.mul_(1 - share))
        cubic = [k1, k2.addcmul(share, self._gap), k3]
        total = summed(self._table, self._geometry, cubic, weights, drop.mul_(self._gap))
        total.coefficients[: len(weights)] += (weights * k0).sum(-1)
        return total
