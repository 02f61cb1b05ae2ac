"""The bound on a posterior variance that takes each training point's term by itself."""

from __future__ import annotations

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
from botorch_palm._bounding.algebra.summation import Sum, summed
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.variance import Variance
from botorch_palm._rounding import ROUND_UP, gamma


class TermwiseKriging:
    """Polynomials below a variance and below its negative, for a sum of smooth kernels.

    In the notation of `Regression`, term `i` has the weight `(1, s)·W_i`, where each row of
    `W` is damped by a constant. As in `Hermite`, write its kernel about `d0` as
    `κ0 + κ1 Δ + β(d) Δ²`. Here `β` is decreasing and convex, and starts as `κ2 + κ3 Δ`. So
    it lies above that line, by most at an end of the box's range.

    The line, raised by half of that distance, gives a cubic in `Δ` for `summed`. With the
    weights that is a quartic in `s`, and its error is at most `Σ μ_i Δ_i²`. The error is of
    third order, and small wherever the data are farther off than the box is wide.
    """

    def __init__(self, variance: Variance) -> None:
        self._variance, self._slopes = variance, prior_slopes(variance)
        self._tables = [MomentTable(part.factors[0], 3) for part in variance.parts]

    @staticmethod
    def suits(variance: Variance) -> bool:
        return (
            bool(variance.parts)
            and variance.dim <= MAX_COLUMNS
            and all(
                len(part.factors) == 1 and 1 in part.factors[0].profile.remainders
                for part in variance.parts
            )
        )

    def __call__(self, boxes: Boxes) -> tuple[Polynomial, Polynomial]:
        variance, dim = self._variance, self._variance.dim
        fit = Regression(variance, boxes, self._slopes)
        geometries = [Geometry(part.factors[0], boxes) for part in variance.parts]
        damping, rest = self._damping(fit, geometries, boxes)
        weights = fit.weights.mul_(damping[..., None])

        form = fit.gram.mul_(damping).mul_(damping[:, None])
        form[0, 0] += fit.sq_levers[0]
        if variance.priors[-1].any():
            form[0] -= 2 * (weights * variance.flat[variance.rows[boxes.case]]).sum(-1)
        basis = monomials(dim, 4, form.device)
        middle = form.new_zeros(count(dim, 4), len(boxes))
        middle[: dim + 1] = form[:, 0]
        middle.index_add_(0, basis.raised(dim + 1), form[:, 1:].flatten(0, 1))
        error = form.new_zeros(count(dim, 2), len(boxes))
        for part, table, geometry in zip(
            variance.parts, self._tables, geometries, strict=True
        ):
            own = _kernel_sum(table, geometry, weights * part.weights_of(boxes.case))
            middle.sub_(own.middle.coefficients, alpha=2)
            error[: len(own.error.coefficients)].add_(own.error.coefficients, alpha=2)

        # Times their powers of `Δ`, a term's coefficients sum to under 64 weights.
        error[0] += fit.margin * (1 + 128 * len(geometries) / fit.size)
        excess = (rest + fit.missed).square_().mul_(ROUND_UP)
        error[0] += gamma(3) * (middle.abs().sum(0) + error.abs().sum(0) + excess)
        below, above = middle, -middle
        below[0] -= excess
        for side in (below, above):
            side[: len(error)] -= error
        return Polynomial(below, dim), Polynomial(above, dim)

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


def _kernel_sum(table: MomentTable, geometry: Geometry, weights: Tensor) -> Sum:
    """Enclose one kernel's `Σ (1, s)·W_i κ(d_i)`."""
    profile, d0 = geometry.factor.profile, geometry.midway_sq_dist
    k0, k1, k2, k3 = profile.taylor_terms(d0, d0.new_full((), -1.0), 3)
    ends = torch.stack(geometry.steps())
    bends = profile(d0 + ends).sub_(k0).div_(ends).sub_(k1).div_(ends).sub_(k2)
    half_gap = bends.addcmul_(ends, k3, value=-1).amax(0).clamp_(min=0).mul_(0.5)
    middle, error = summed(table, geometry, [k1, k2.add_(half_gap), k3], weights)
    middle.coefficients[: len(weights)] += (weights * k0).sum(-1)

    # `Σ μ (τ - 2 y·δ)²`, with `|τ| <= t0`.
    mu, t0 = half_gap.mul_(weights.abs().sum(0)), geometry.radius_sq / 2
    blocks = table.monomials.blocks
    square = table(geometry, mu, 2)
    square *= table.monomials.at(2 * geometry.half_width)[: len(square)]
    margin = 2 * geometry.moment_error * square[0] * geometry.span.square()
    square[0].mul_(t0).add_(square[blocks[1]].abs().sum(0), alpha=2).mul_(t0).add_(margin)
    square[blocks[1]] = 0
    square[blocks[2]] *= 2
    total = Polynomial(square, len(geometry.half_width))
    total = total.embedded(geometry.factor.columns, middle.dim)
    total.coefficients[: len(error.coefficients)] += error.coefficients
    return Sum(middle, total)
