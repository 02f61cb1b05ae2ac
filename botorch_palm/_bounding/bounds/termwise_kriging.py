"""The bound on a posterior variance that takes each training point's term by itself."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.quadratic import Quadratic
from botorch_palm._bounding.algebra.regression import (
    MAX_COLUMNS,
    Regression,
    as_quadratic,
    both_sides,
    cubic_majorant,
    prior_slopes,
    steepness,
)
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.variance import Variance
from botorch_palm._rounding import ROUND_UP, gamma

# The weights are damped as is best at this share of a box's squared radius.
_AIM = 0.75


class TermwiseKriging:
    """Quadratics below a variance and below its negative, for a sum of smooth kernels.

    In the notation of `Regression`, term `i` has the weight `a_i + b_i·s`, where `a` and
    `b` are the rows of `W`, each damped by a constant. As in `Hermite`, write its kernel
    about `d0` as `κ0 + κ1 Δ + β(d) Δ²`, with `Δ = τ - 2 y·δ`. Here `β` is decreasing and
    convex, and starts as `κ2 + κ3 Δ`. So its distances from `κ2` and from that line are
    largest at the ends of the box's range.

    With `a_i` take the line, and with `b_i·s` only `κ2`. That leaves a cubic in `s` at the
    corners, where `τ = t0`, and an error of at most `Σ μ_i Δ_i²`. Inside the box the
    polynomial moves by `τ - t0` times its slope in `τ`, of which the middle and the radius
    are known. The error is of third order, and small wherever the data are farther off than
    the box is wide.
    """

    def __init__(self, variance: Variance) -> None:
        self._variance, self._slopes = variance, prior_slopes(variance)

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

    def __call__(self, boxes: Boxes) -> tuple[Quadratic, Quadratic]:
        variance = self._variance
        fit = Regression(variance, boxes, self._slopes)
        geometries = [Geometry(part.factors[0], boxes) for part in variance.parts]
        damping, rest = self._damping(fit, geometries, boxes)
        weights = fit.weights.mul_(damping[..., None])

        form = fit.gram * (damping[:, :, None] * damping[:, None])
        form[:, 0, 0] += fit.sq_levers[:, 0]
        if variance.priors[-1].any():
            flat = variance.flat[variance.rows[boxes.case]]
            form[:, :, 0] -= 2 * (weights @ flat[..., None])[..., 0]
        sums = (
            _Sum.of(weights * part.weights_of(boxes.case)[:, None], geometry, boxes)
            for part, geometry in zip(variance.parts, geometries, strict=True)
        )
        total = _Sum(*(2 * reduce(torch.add, field) for field in zip(*sums, strict=True)))
        middle = replace(as_quadratic(form - total.form), diagonal=-total.diagonal)
        # Times their powers of `Δ`, a term's coefficients sum to under 64 weights.
        margin = fit.margin * (1 + 128 * len(geometries) / fit.size)
        matrix = total.error_matrix + cubic_majorant(total.cubic)
        error = Quadratic(
            total.error * ROUND_UP + margin, middle.linear, total.error_diagonal, matrix
        )
        return both_sides(middle, error, (rest + fit.missed).square_().mul_(ROUND_UP))

    def _damping(
        self, fit: Regression, geometries: list[Geometry], boxes: Boxes
    ) -> tuple[Tensor, Tensor]:
        """Return `B x (d + 1)` factors of at most 1, and a bound on `|f(x) - q·u|`.

        The tangent plane leaves `Profile.remainders`, and the damping a share of `u`.
        """
        lost, sq_rest = torch.zeros_like(fit.sq_levers), torch.zeros_like(fit.margin)
        for geometry, prior, slopes in zip(
            geometries, fit.priors, self._slopes, strict=False
        ):
            profile, t = geometry.factor.profile, geometry.radius_sq
            value, slope = profile.derivatives(_AIM * t, 1)
            lost[:, 0] += prior * (1 - value)
            fall = prior * (1 + 2 * slope / steepness(profile))
            lost[:, 1:] += fall[:, None] * slopes * boxes.half_width.square()
            size, power = profile.remainders[1]
            sq_rest += prior * size**2 * t**power
        shares = (lost / fit.sq_levers).nan_to_num_(0.0).clamp_(0, 1)
        dropped = ((shares + gamma(2)).square() * fit.sq_levers).sum(-1)
        return 1 - shares, sq_rest.sqrt_().add_(dropped.sqrt_())


class _Sum(NamedTuple):
    """One kernel's `Σ (a_i + b_i·s) κ(d_i)`, as a cubic and its error.

    It is `(1, s)' form (1, s) + diagonal·s² + cubic[s, s, s]`, to within
    `error + error_diagonal·s² + s' error_matrix s`.
    """

    form: Tensor
    diagonal: Tensor
    cubic: Tensor
    error: Tensor
    error_diagonal: Tensor
    error_matrix: Tensor

    @classmethod
    def of(cls, weights: Tensor, geometry: Geometry, boxes: Boxes) -> _Sum:
        factor = geometry.factor
        t0 = geometry.radius_sq[:, None] / 2
        dim = len(boxes.lower.T)
        per_area = boxes.lower.new_zeros(dim)
        per_area[list(factor.columns)] = factor.lengthscale**-2
        z = boxes.lower.new_zeros(len(boxes), dim, weights.shape[-1])  # `Δ = τ + z·s`
        z[:, list(factor.columns)] = (
            factor.select(boxes.center)[..., None] - factor.centers.T
        )
        z *= (2 * per_area * boxes.half_width)[..., None]
        a, b = weights[:, 0], weights[:, 1:]
        k0, k1, k2, k3, from_line, from_constant, step = _expansion(geometry)
        a1, a2, a3, b2 = a * k1, a * (k2 + from_line), a * k3, b * k2[:, None]
        mu = (a.abs() * from_line).addcmul_(b.abs().sum(1), from_constant)

        # At the corners, by powers of `z·s`.
        kernels = torch.stack([k0 + t0 * (k1 + t0 * k2), k1, k2], -1)
        b0, b1, b_bend = (b @ kernels).unbind(-1)
        a_slope = a1 + t0 * (2 * a2 + 3 * t0 * a3)
        z1, z2, z_error = (z @ torch.stack([a_slope, a2, mu], -1)).unbind(-1)
        rows = (b * (k1 + 2 * t0 * k2)[:, None]).addcmul_(z, (a2 + 3 * t0 * a3)[:, None])
        square, error_matrix, mixed = (
            torch.cat([rows, z * mu[:, None], b2], 1) @ z.mT
        ).split(dim, 1)
        cubic = b2.addcmul_(z, a3[:, None]) @ (z[:, :, None] * z[:, None]).flatten(1, 2).mT
        constant = (a * k0 + t0 * (a1 + t0 * (a2 + t0 * a3))).sum(-1)

        # The slope in `τ`, averaged from any `τ` up to `t0`, which is `radius_sq - t` away.
        radius = (b1.abs() + 2 * z2.abs() + 2 * t0 * b_bend.abs()).sum(-1)
        t0, bend = t0[:, 0], a2.sum(-1)
        radius += (
            t0 * bend.abs()
            + 2 * mixed.abs().sum((1, 2))
            + 3 * (a3.abs() * step.square()).sum(-1)
        )
        slope, area = a1.sum(-1) + t0 * bend, per_area * boxes.half_width.square()

        form = z.new_zeros(len(z), dim + 1, dim + 1)
        form[:, 0, 0] = constant - 2 * t0 * slope
        form[:, 1:, 0], form[:, 1:, 1:] = b0 + z1, square
        return cls(
            form=form,
            diagonal=slope[:, None] * area,
            cubic=cubic.view(-1, dim, dim, dim),
            error=t0 * (t0 * mu.sum(-1) + 2 * z_error.abs().sum(-1) + 2 * radius),
            error_diagonal=-radius[:, None] * area,
            error_matrix=(error_matrix + error_matrix.mT) / 2,
        )


def _expansion(geometry: Geometry) -> tuple[Tensor, ...]:
    """Return `κ0` to `κ3`, and three bounds, each `B x N`.

    They bound half of how far `β` is above its line, how far it is from `κ2`, and `|Δ|`.
    """
    profile = geometry.factor.profile
    d0 = geometry.midway_sq_dist
    k0, k1, k2, k3 = profile.taylor_terms(d0, d0.new_full((), -1.0), 3)
    down, up = geometry.steps()
    ends = torch.stack([down, up])
    bends = profile(d0 + ends).sub_(k0).div_(ends).sub_(k1).div_(ends).sub_(k2)
    from_line = bends.addcmul(ends, k3, value=-1).amax(0).clamp_(min=0).mul_(0.5)
    return k0, k1, k2, k3, from_line, bends.abs_().amax(0), up.maximum(-down)
