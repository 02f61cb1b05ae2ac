"""The RBF series with a localised norm."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import MomentTable, affordable_degree
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.tail import Tail, exponential_tail, localising_pays
from botorch_palm._bounding.bounds.underestimator import Underestimator
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._problem.profiles import RBF
from botorch_palm._rounding import ROUND_UP, accurate_sum, gamma, round_up

_THETA = 0.6
_CELLS = 8


class Series(Underestimator):
    """A truncated power series whose tail is bounded through a norm.

    With `a_i = w_i exp(-|y_i|²/2)` and the moments `M_m = sum_i a_i y_i^m`,

        exp(t/2) f = sum_m M_m[δ^m] / m!.

    With `E_m = |M_m|² / m!` and any `θ > 0`, by Cauchy-Schwarz the degrees above `p` add
    up to at most

        sqrt(sum_{m>p} θ^m E_m) * sqrt(sum_{m>p} (t/θ)^m / m!),

    and `Tail` has the first sum in closed form. The error's order in the box's width is
    `p + 1`: four, unless there are too many columns to keep degree 3.
    """

    useful_radii = (0.0, 8.0)
    _degree = 3

    def __init__(self, component: CompiledComponent) -> None:
        super().__init__(component)
        self._table = MomentTable(
            self.factor, min(self._degree, affordable_degree(self.factor))
        )
        self._nodes = component.weights.new_tensor(range(_CELLS + 1))[:, None] / _CELLS

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        return len(component.factors) == 1 and component.factors[0].profile == RBF

    def __call__(self, boxes: Boxes) -> Polynomial:
        """Take the excess `q` over `f(center)`, and remove the factor `φ = exp(-t/2)`.

        Let `φ0` be its value at the corners. As `φ` is convex in `t`, it is
        `φ0 + γ (radius_sq - t)`, for a `γ` between its tangent's fall there and its
        chord's. With `|q| <= size`, and `ℓ` the linear part of `q`,

            γ q >= tangent (q + size) - chord size >= tangent (ℓ + max ℓ) - chord size.
        """
        geometry = Geometry(self.factor, boxes)
        excess, cutoff = self._excess(geometry, boxes.case, None)
        size, radius_sq = excess.size() * ROUND_UP, geometry.radius_sq
        corner = (radius_sq / -2).exp_()
        chord = (radius_sq / -2).expm1_().div_(-radius_sq.clamp(min=1e-300))
        slopes = excess.linear * (corner / 2)
        plane = torch.cat([(slopes.abs().sum(0) - chord * size)[None], slopes])
        total = excess.times(corner)
        total.add_product(geometry.inward(), plane)
        # No term is above `size`. The corner, the plane and `t` take `d + 32` operations.
        total.constant.add_(
            cutoff - gamma(excess.dim + 32) * size - gamma(3) * cutoff.abs()
        )
        return self._embedded(total, boxes)

    def excess(self, boxes: Boxes, cutoff: Tensor) -> Polynomial:
        """Return a polynomial below `exp(t/2) (f - cutoff)`.

        This is tighter than `__call__` for showing that `f >= cutoff`: the tail is
        largest in the corners, just where `exp(t/2)` widens the room for it.
        """
        excess, _ = self._excess(Geometry(self.factor, boxes), boxes.case, cutoff)
        return self._embedded(excess, boxes)

    def excess_with(self, boxes: Boxes, rest: Polynomial) -> Polynomial:
        """Return a polynomial below `exp(t/2) (f + rest)`.

        Take `top >= rest` into the cutoff. What is left is at most zero, so it only falls
        if `exp(t/2)` is replaced by its value at the corners.
        """
        geometry = Geometry(self.factor, boxes)
        top = round_up(rest.constant + rest.lowered(rest.constant).size() * ROUND_UP)
        corner = (geometry.radius_sq / 2).exp_().mul_(ROUND_UP)
        excess, _ = self._excess(geometry, boxes.case, -top)
        return self._embedded(excess, boxes).plus(rest.lowered(top).times(corner))

    def _excess(
        self, geometry: Geometry, case: Tensor, cutoff: Tensor | None
    ) -> tuple[Polynomial, Tensor]:
        table = self._table
        terms = RBF(geometry.sq_dist).mul_(self.component.weights_of(case))
        series = table(geometry, terms, table.degree)
        series[0] = value = accurate_sum(terms, self.component.size)
        cutoff = value if cutoff is None else cutoff
        t = self._nodes * geometry.radius_sq  # nodes x B
        tail, form = self._remainder(geometry, case, series, t)
        intercept, slope = self._radial_line(cutoff, tail.mul_(ROUND_UP), t)

        margin = (1 + geometry.reach).square_().mul_(geometry.reach)
        margin.mul_(geometry.moment_error * self.component.size).add_(self.component.noise)
        series *= table.monomials.at(geometry.half_width)
        excess = Polynomial.of(series, table.monomials.dim)
        excess.constant.add_(intercept).sub_(margin)
        excess.diagonal.addcmul_(geometry.sq_half_width, slope)
        return excess if form is None else excess.plus(form), cutoff

    def _remainder(
        self, geometry: Geometry, case: Tensor, series: Tensor, t: Tensor
    ) -> tuple[Tensor, Polynomial | None]:
        """The dropped terms lie above a polynomial, less a convex function of `t`.

        Return that function at these `t`, and the polynomial unless it is zero.
        """
        _, dropped = self._tail(geometry, case, series, self._table.degree)
        growth = exponential_tail(t / self._tail.theta, self._table.degree)
        return growth.sqrt_().mul_(dropped), None

    @cached_property
    def _tail(self) -> Tail:
        return Tail(self.component, _THETA if localising_pays(self.component) else 1.0)

    def _radial_line(
        self, cutoff: Tensor, tail: Tensor, t: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a line in `t` below `-cutoff * exp(t/2) - tail(t)` on `[0, radius_sq]`.

        The tail is convex, so on a cell of `t` it lies below its chord. The exponential
        sags below its own by at most `exp(t/2) width² / 32`. A line that is below all
        nodes by that much is therefore below whole cells.
        """
        radius_sq = t[-1]
        growth = (t / 2).exp_().mul_(cutoff)
        sag = growth.clamp(max=0).mul_(radius_sq * (radius_sq / _CELLS).div_(2).exp_())
        sag *= radius_sq / (32 * _CELLS**2)
        heights = sag.sub_(growth).sub_(tail)
        # Any slope is valid. Take the convex hull's, a little beyond the middle.
        to_end = ((heights[-1] - heights[:-1]) / (1 - self._nodes[:-1])).amax(0)
        local = (heights[_CELLS // 2 + 1] - heights[_CELLS // 2]) * _CELLS
        concave = heights[_CELLS // 2] * 2 > heights[0] + heights[-1]
        rise = torch.where(concave, to_end, torch.minimum(local, to_end))
        # 8 operations make a height, and the exponent passes on its own relative error.
        size = (growth[-1].abs() + tail[-1] + rise.abs()).mul_(8 + radius_sq)
        intercept = heights.addcmul_(self._nodes, rise, value=-1).amin(0)
        return intercept.sub_(size, alpha=gamma(1)), rise / radius_sq.clamp(min=1e-300)
