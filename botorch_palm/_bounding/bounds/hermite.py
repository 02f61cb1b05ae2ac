"""The Hermite bound: a parabola or a cubic in `d` under each term."""

from typing import Protocol

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import Moments, MomentTable, affordable_degree
from botorch_palm._bounding.algebra.quadratic import Quadratic
from botorch_palm._bounding.bounds.estimator import Estimator
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.function import Part
from botorch_palm._rounding import accurate_sum, gamma

# Positive terms touch again this share of the way from `d0` to the farthest distance.
_TOUCH = 0.125


class Curve(Protocol):
    """What the polynomials need of a `Profile`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]: ...

    def __call__(self, sq_dist: Tensor) -> Tensor: ...


class Hermite(Estimator):
    """A polynomial in `Δ = d - d0` under each term, exact to first order at `d0`.

    Write `κ(d) = κ(d0) + κ'(d0) Δ + b(d) Δ²`. As `κ` is completely monotone, `b` is
    decreasing and convex. So it lies above a tangent, which positive terms take, and
    below its chord over the box's distances, which negative terms take. With too many
    columns for cubic moments, they take `b(farthest)` and `b(nearest)` instead.

    Take `d0 = |y|² + t0` with `t0 = radius_sq / 2`, so `Δ = τ - 2 y·δ` with
    `τ = t - t0`. Summed over terms, the polynomials' parts without `τ` are moments, in
    which weights of opposite sign cancel. The error is of third order in the box's width.
    """

    useful_radii = (0.0, 24.0)

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self._table = MomentTable(self.factor, affordable_degree(self.factor))
        # A divided difference errs by the profile's noise over a power of its step, and
        # is used up to `1 / _TOUCH` steps away.
        self._noise = part.noise * (8 / _TOUCH**3 if self._table.degree == 3 else 32)

    @classmethod
    def suits(cls, part: Part) -> bool:
        return len(part.factors) == 1 and affordable_degree(part.factors[0]) >= 2

    def __call__(self, boxes: Boxes) -> Quadratic:
        geometry = Geometry(self.factor, boxes)
        polynomials = self._polynomials(self.factor.profile, geometry)
        return self._embedded(self._summed(polynomials, geometry, boxes.case), boxes)

    def _summed(
        self, polynomials: list[Tensor], geometry: Geometry, case: Tensor
    ) -> Quadratic:
        """Return a quadratic below the polynomials' weighted sum. They are overwritten."""
        weights = self.part.weights_of(case)
        value, *coefficients = (c.mul_(weights) for c in polynomials)
        moments = [
            self._table(geometry, c, degree) for degree, c in enumerate(coefficients, 1)
        ]
        margin = self._margin(geometry, coefficients)
        return _collect(geometry, accurate_sum(value, self.part.size) - margin, *moments)

    def _polynomials(self, profile: Curve, geometry: Geometry) -> list[Tensor]:
        """Return the `B x N` coefficients of `Δ⁰`, `Δ¹`, `Δ²` and perhaps `Δ³`."""
        split, d0 = self.part.num_negative, geometry.midway_sq_dist
        negative, positive = slice(split), slice(split, None)
        value, slope = profile.derivatives(d0, 1)
        down, up = geometry.steps(split)

        def bend(end_value: Tensor, step: Tensor, terms: slice) -> Tensor:
            secant = end_value.sub_(value[:, terms]).div_(step)
            return secant.sub_(slope[:, terms]).div_(step)

        near = bend(profile(d0[:, negative] + down), down, negative)
        if self._table.degree == 2:
            step = up[:, positive]
            far = bend(profile(d0[:, positive] + step), step, positive)
            return [value, slope, torch.cat([near, far], -1)]

        step = up[:, negative]
        far = bend(profile(d0[:, negative] + step), step, negative)
        chord = far.sub_(near).div_(step - down)
        near.addcmul_(chord, down, value=-1)

        step = up[:, positive] * _TOUCH
        end_value, end_slope = profile.derivatives(d0[:, positive] + step, 1)
        touch = bend(end_value, step, positive)
        tangent = end_slope.sub_(slope[:, positive]).div_(step)
        tangent.sub_(touch, alpha=2).div_(step)
        touch.addcmul_(tangent, step, value=-1)
        square, cube = torch.cat([near, touch], -1), torch.cat([chord, tangent], -1)
        return [value, slope, square, cube]

    def _margin(self, geometry: Geometry, coefficients: list[Tensor]) -> Tensor:
        """Bound the rounding of the moments, and of the polynomials themselves.

        `_collect` sums `k²` entries, and uses each moment at most 4 times.
        """
        sizes = torch.zeros_like(geometry.span)
        for coefficient in reversed(coefficients):
            sizes = sizes.add_(coefficient.abs_().sum(-1)).mul_(geometry.span)
        error = geometry.moment_error + gamma(len(self.factor.columns) ** 2)
        return sizes.mul_(4 * error).add_(self._noise)


def _collect(
    geometry: Geometry,
    constant: Tensor,
    slope: Moments,
    square: Moments,
    cube: Moments | None = None,
) -> Quadratic:
    """Sum the polynomials, and get rid of `τ` in a way that is exact at the corners.

    Let `c1`, `c2` and `c3` be each term's weighted coefficients of `Δ = τ - 2 y·δ` and its
    powers. Expanding them, the part with `τ` is

        R(τ) = τ (a + τ b + τ² c + (u + τ v)·s + s'Ws),

    where `a`, `b` and `c` are the sums of `c1`, `c2` and `c3`, `u·s = -4 Σ c2 y·δ`,
    `v·s = -6 Σ c3 y·δ` and `s'Ws = 12 Σ c3 (y·δ)²`. The code's `c` and `v` include their
    powers of `t0`. On the box `|τ| <= t0`, so `R(τ) >= R(t0) - (t0 - τ) U` for any `U`,
    called `steepest`, above the divided difference

        a + (t0 + τ) (b + v·s) + u·s + (t0² + t0 τ + τ²) c + s'Ws.

    Its second term is linear in `τ`, and so largest at an end. The factor of `c` lies
    between `3/4` and `3` times `t0²`. And `t0 - τ = radius_sq - t` is a quadratic in `s`.
    """
    assert square.second is not None
    half_width, outer = geometry.half_width, geometry.outer_half_width
    t0 = geometry.radius_sq / 2
    a, b, u = slope.zeroth, square.zeroth, (square.first * half_width).mul_(-4)
    linear = (slope.first * half_width).mul_(-2).addcmul_(u, t0[:, None])
    matrix = (square.second * outer).mul_(4)
    constant = constant + t0 * (a + t0 * b)
    # The divided difference, but for its terms in `c` and `W`, at τ = -t0 and τ = t0.
    at_center, at_corner, rest = u, u, torch.zeros_like(t0)
    if cube is not None:
        assert cube.second is not None
        assert cube.third is not None
        c = cube.zeroth * t0.square()
        v = (cube.first * half_width).mul_(-6 * t0[:, None])
        w = (cube.second * outer).mul_(12)
        constant.addcmul_(c, t0)
        linear.addcmul_(v, t0[:, None])
        matrix.addcmul_(w, t0[:, None, None])
        matrix.sub_(cube.third.majorant(geometry), alpha=8)
        at_corner = u.add(v, alpha=2)
        rest = torch.maximum(3 * c, 0.75 * c) + w.diagonal(0, 1, 2).clamp(max=0).sum(-1)
        rest += w.abs_().sum((1, 2))
    steepest = torch.maximum(
        at_center.abs().sum(-1), at_corner.abs().sum(-1).addcmul_(b, t0, value=2)
    )
    steepest += a + rest
    return Quadratic(
        constant=constant.addcmul_(steepest, geometry.radius_sq, value=-1),
        linear=linear,
        diagonal=geometry.sq_half_width * steepest[:, None],
        matrix=matrix,
    )
