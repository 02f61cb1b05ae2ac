"""Where a batch of boxes lies relative to a kernel's centres.

Everything is in lengthscales. A point of a box is `δ = half_width * s` away from the
box's centre, and `t = |δ|² <= radius_sq`. With `y_i` the vector from the box's centre to
centre `i`, the squared distance to that centre is

    d_i = |y_i|² - 2 y_i·δ + t,

so all terms share the one nonlinear quantity `t`.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._problem.factor import Factor, add_square
from botorch_palm._rounding import gamma


class Geometry:
    """`B` boxes, as a factor with `k` columns and `N` centres sees them."""

    def __init__(self, factor: Factor, boxes: Boxes) -> None:
        self.factor = factor
        self._boxes = boxes
        self._center = factor.select(boxes.center)
        self.half_width = self._scaled(factor.select(boxes.half_width))  # k x B
        self.sq_half_width = self.half_width.square()
        # `k` additions, and 8 operations at most in each squared step.
        self._slack = gamma(len(factor.columns) + 8)
        self.radius_sq = self.sq_half_width.sum(0) * (1 + self._slack)  # B

    def _scaled(self, lengths: Tensor) -> Tensor:
        return lengths.T.contiguous() / self.factor.lengthscale[:, None]

    @cached_property
    def center(self) -> Tensor:
        """The boxes' centres from the factor's origin, `k x B`."""
        return self._scaled(self._center - self.factor.origin)

    @cached_property
    def sq_dist(self) -> Tensor:
        """`|y_i|²`, `B x N`."""
        return self.factor.sq_dist(self._center, self._boxes.case)

    def inward(self) -> Polynomial:
        """Return `radius_sq - t`, which is zero at the corners and positive inside."""
        zero = torch.zeros_like(self.half_width)
        return Polynomial.separable(self.radius_sq, zero, -self.sq_half_width)

    @cached_property
    def lever(self) -> Tensor:
        """Bounds the two sizes whose difference is a column of `y_i`, `k x B`."""
        return self.center.abs().add_(self.factor.extent[:, None])

    @cached_property
    def reach(self) -> Tensor:
        """Bounds the sizes that are summed to get `y_i·δ` from origin-based values."""
        return (self.half_width * self.lever).sum(0)

    @cached_property
    def span(self) -> Tensor:
        """Bounds the sizes that are summed to get `t - 2 y_i·δ`."""
        return self.radius_sq.add(self.reach, alpha=2)

    @property
    def moment_error(self) -> float:
        """The rounding of a moment of degree `m`, over `sum |c_i| * reach**m`.

        It sums `N` terms and perhaps `k` columns. The other 64 operations cover a monomial
        of scaled centres (10), its shift to the box (21), its scaling to the unit cube (6),
        the coefficient (4), and the sums in which it ends up.
        """
        return gamma(sum(self.factor.centers.shape) + 64)

    def first_moment(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return `sum_i c_i` and the `k x B` `sum_i c_i y_i`, for `B x N` coefficients."""
        total = coefficients.sum(-1)
        about_origin = self.factor.scaled.T @ coefficients.T
        return total, about_origin.addcmul_(self.center, total, value=-1)

    @cached_property
    def midway_sq_dist(self) -> Tensor:
        """`d0 = |y_i|² + radius_sq / 2`, about which kernels are expanded, `B x N`."""
        return self.sq_dist + (self.radius_sq[:, None] / 2 + 1e-60)

    def steps(self, count: int | None = None) -> tuple[Tensor, Tensor]:
        """Bound `d_i - d0`: from below for the first `count` centres, and from above.

        Moving an end outward is always valid, and keeps divided differences from 0/0.
        """
        d0, terms = self.midway_sq_dist, slice(count)
        up = self.farthest_sq_dist().sub_(d0).clamp_(min=d0 * 1e-5)
        down = self.nearest_sq_dist(count).sub_(d0[:, terms]).mul_(1 + gamma(2))
        return down.clamp_(max=up[:, terms] / -2).clamp_(min=-d0[:, terms]), up

    def nearest_sq_dist(self, count: int | None = None) -> Tensor:
        """Bound `d_i` from below, for the first `count` centres or for all.

        The box's nearest point to a centre is that centre, clamped to the box.
        """
        factor, terms = self.factor, slice(count)
        total = factor.base_sq_dist(len(self._boxes), terms, self._boxes.case)
        step = torch.empty_like(total)
        lowers = factor.select(self._boxes.lower).split(1, -1)
        uppers = factor.select(self._boxes.upper).split(1, -1)
        for axis, lower, upper in zip(factor.axes, lowers, uppers, strict=True):
            centers, scale = axis[0][terms], axis[1]
            torch.maximum(centers, lower, out=step).clamp_(max=upper).sub_(centers)
            add_square(total, step, scale)
        return total.mul_(1 - self._slack)

    def farthest_sq_dist(self, count: int | None = None) -> Tensor:
        """Bound `d_i` from above, for the first `count` centres or for all.

        At the farthest corner, `d_i = |y_i|² + 2 sum_j |y_ij| half_width_j + radius_sq`.
        """
        terms = slice(count)
        total = self.sq_dist[:, terms] + self.radius_sq[:, None]
        step = torch.empty_like(total)
        middles, halves = self._center.split(1, -1), self.half_width[..., None]
        for axis, middle, half in zip(self.factor.axes, middles, halves, strict=True):
            torch.sub(middle, axis[0][terms], out=step).abs_()
            total.addcmul_(step, half, value=2 / axis[1])
        return total.mul_(1 + 2 * self._slack)
