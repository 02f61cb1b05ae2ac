"""Bounds on a posterior variance, from that of the value and the gradient at a box's centre."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.quadratic import Quadratic
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.profiles import Profile
from botorch_palm._problem.variance import Variance
from botorch_palm._rounding import ROUND_UP, gamma


class GradientKriging:
    """Quadratics below a variance and below its negative.

    Let `u` hold the GP's value and gradient at the centre, scaled to prior variance 1, and
    write `f(x) = q·u + R`. Predict `u` from the data with any weights `W`, which leaves the
    errors `e`, of covariance `V`. The weights `W q` then predict `f(x)`, so

        σ² <= E (q·e + R)² <= q'Vq + |R|² + 2 ν |R|,

    where `|R|` is the prior standard deviation of `R`, and `ν² = q'Nq` is the variance of
    the part of `q·e` with which `R` can correlate. If the solve missed by `ξ`, as
    `Variance.regress` bounds it, then in the same way

        σ² >= q'Vq - ξ² - 2 (ν + ξ) |R|.

    For any `ε > 0`, `2 ν |R| <= ε ν² + |R|² / ε`, which leaves a quadratic form in `q`.

    With one kernel, `q·u` is the best prediction of `f(x)` from `u`, which has
    `q = (κ, γ δ)` with `γ = κ'(t) / κ'(0)`. Then `R` is independent of `u` and of the
    noise, so their shares are taken out of `N`. That makes `ν` small far from the data too.
    With several kernels, `q·u` is the tangent plane and `N = V`. The error is of the order
    of `|R|`: second, or 1.5 for Matérn 3/2.
    """

    def __init__(self, variance: Variance) -> None:
        self._variance, parts = variance, variance.parts
        self._is_single = (
            len(parts) == len(parts[0].factors) == 1 and not variance.priors[-1].any()
        )
        # Each part's prior variance of the derivative in each column, over its own.
        self._steepness = variance.flat.new_zeros(len(parts), variance.dim)
        for row, part in zip(self._steepness, parts, strict=True):
            for factor in part.factors:
                row[list(factor.columns)] += (
                    _steepness(factor.profile) / factor.lengthscale**2
                )

    @staticmethod
    def suits(variance: Variance) -> bool:
        profiles = [factor.profile for part in variance.parts for factor in part.factors]
        return bool(profiles) and all(1 in profile.remainders for profile in profiles)

    def __call__(self, boxes: Boxes) -> tuple[Quadratic, Quadratic]:
        variance, case = self._variance, boxes.case
        priors = variance.priors[:, variance.rows[case]]
        deviations = torch.cat(
            [priors.sum(0)[:, None], priors[:-1].T @ self._steepness], -1
        ).sqrt_()
        # Scaled so, no covariance is larger than `variance.largest`.
        scale = torch.where(deviations > 0, variance.largest**0.5 / deviations, 0.0)
        covariances = variance.covariances(boxes.center, case, True).mul_(scale[..., None])
        weights, residuals, sizes, missed = variance.regress(covariances)

        explained = weights @ covariances.mT
        identity = torch.eye(variance.dim + 1, dtype=scale.dtype, device=scale.device)
        shared = identity * variance.largest - explained  # The covariance of `e` with `u`.
        errors = (weights @ residuals.mT).add_(shared)
        errors = errors.add_(errors.mT.clone()).mul_(0.5)
        levers = deviations / variance.largest**0.5
        levers[:, 1:] *= boxes.half_width
        margin = ((1 + sizes) * levers).sum(-1).square_().mul_(variance.rounding)
        missed = (missed * levers).sum(-1).mul_(ROUND_UP)

        open_, open_margin = errors, margin
        if self._is_single:
            noise = (weights * variance.observations.noise) @ weights.mT
            open_ = (errors - noise).baddbmm_(
                shared, shared.mT, alpha=-1 / variance.largest
            )
            # `shared` errs like `errors`, and its rows have norm at most that of `e`.
            open_margin = margin * (2 * variance.dim + 6)
        outer = levers[:, :, None] * levers[:, None]
        errors, open_ = errors * outer, open_ * outer

        rest, fading = self._remainder(boxes, priors)
        typical = (
            open_[:, 0, 0] * fading[0] + open_.diagonal(0, 1, 2)[:, 1:].sum(-1) * fading[2]
        )
        balance = (rest + 1e-100) / (typical.clamp(min=0) + open_margin).sqrt_()  # ε
        margin = margin + balance * open_margin + rest.square() / balance
        open_ = open_ * balance[:, None, None]
        below = self._form(errors - open_, fading, boxes)
        above = self._form(-errors - open_, fading, boxes)
        return (
            below.lowered((margin + missed * (missed + 2 * rest)) * ROUND_UP),
            above.lowered((margin + rest.square()) * ROUND_UP),
        )

    def _remainder(self, boxes: Boxes, priors: Tensor) -> tuple[Tensor, Tensor]:
        """Bound `|R|` on each box, and return `κ²`, `κγ` and `γ²` at its corners.

        The tangent plane leaves at most `Profile.remainders` of one kernel. A product of
        two leaves theirs, and the product of their changes `sqrt(2 - 2κ) <= ρ r`.

        The best prediction leaves no more, and exactly `|R|² = 1 - κ² - γ² ρ² t`, with
        `ρ² = -2κ'(0)`. Its derivative is `ρ² γ (κ - γ - 2 t γ')`, which is positive as `κ`
        is log-convex, so it is largest at the corners.
        """
        total = torch.zeros_like(priors[0])
        for part, prior in zip(self._variance.parts, priors, strict=False):
            rest, change = torch.zeros_like(total), torch.zeros_like(total)
            for factor in part.factors:
                t, (size, power) = (
                    Geometry(factor, boxes).radius_sq,
                    factor.profile.remainders[1],
                )
                own = (_steepness(factor.profile) * t).sqrt_()
                rest += size * t ** (power / 2) + change * own
                change += own
            total += prior * rest.square()
        fading = total.new_ones(3, len(total))
        if self._is_single:
            steepness = _steepness(factor.profile)
            value, slope = factor.profile.derivatives(t, 1)
            slope *= -2 / steepness
            fading = torch.stack([value * value, value * slope, slope * slope])
            total = total.minimum(
                priors[0] * (1 - fading[0] - fading[2] * steepness * t + gamma(64))
            )
        return total.sqrt_().mul_(ROUND_UP), fading

    def _form(self, matrix: Tensor, fading: Tensor, boxes: Boxes) -> Quadratic:
        """Return a quadratic below `κ² a + 2 κγ b·s + γ² s'Cs`, for `matrix = [a b; b C]`.

        Each factor is convex and falls from 1 to its value at the corners, so it exceeds
        that by at most its whole fall times `1 - t / radius_sq`. What it multiplies is at
        least minus its size. Only for `a >= 0` is the factor needed from below, where its
        tangent at zero will do.
        """
        a, b, c = matrix[:, 0, 0], 2 * matrix[:, 0, 1:], matrix[:, 1:, 1:]
        corner = Quadratic(
            a * fading[0],
            b * fading[1, :, None],
            torch.zeros_like(b),
            c * fading[2, :, None, None],
        )
        if not self._is_single:
            return corner.lowered(gamma(8) * corner.size())
        (factor,) = self._variance.parts[0].factors
        geometry = Geometry(factor, boxes)
        falls = 1 - fading
        dip = c.diagonal(0, 1, 2).clamp(min=0).sum(-1).sub_(c.abs().sum((1, 2)))
        gain = falls[0] * a - falls[1] * b.abs().sum(-1) + falls[2] * dip
        sag = (_steepness(factor.profile) * geometry.radius_sq - falls[0]).minimum(falls[0])
        shares = geometry.sq_half_width / geometry.radius_sq.clamp(min=1e-300)[:, None]
        size = a.abs() + b.abs().sum(-1) + c.abs().sum((1, 2))
        margin = sag * a.clamp(min=0) + gamma(b.shape[1] ** 2 + 128) * size
        inward = Quadratic(gain - margin, torch.zeros_like(shares), shares * -gain[:, None])
        return corner.plus(inward.embedded(factor.columns, b.shape[1]))


@lru_cache(64)
def _steepness(profile: Profile) -> float:
    """Return `ρ² = -2κ'(0)`, the prior variance of a derivative, in lengthscales."""
    return -2 * float(
        profile.derivatives(torch.zeros(1, dtype=torch.float64, device="cpu"), 1)[1]
    )
