"""The Hermite bound: a parabola or a cubic in `d` under each term."""

from typing import Protocol

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import MomentTable, affordable_degree
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.summation import summed
from botorch_palm._bounding.bounds.underestimator import Underestimator
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._rounding import accurate_sum

# Positive terms touch again this share of the way from `d0` to the farthest distance.
_TOUCH = 0.125


class ProfileLike(Protocol):
    """What the polynomials need of a `Profile`."""

    def derivatives(self, sq_dist: Tensor, order: int) -> list[Tensor]: ...

    def __call__(self, sq_dist: Tensor) -> Tensor: ...


class Hermite(Underestimator):
    """A polynomial in `Δ = d - d0` under each term, exact to first order at `d0`.

    Write `κ(d) = κ(d0) + κ'(d0) Δ + b(d) Δ²`. As `κ` is completely monotone, `b` is
    decreasing and convex. So it lies above a tangent, which positive terms take, and
    below its chord over the box's distances, which negative terms take. With too many
    columns for cubic moments, they take `b(farthest)` and `b(nearest)` instead.

    Weights of opposite sign cancel as `summed` adds the polynomials up. The error is of
    fourth order in the box's width, or of third with parabolas.
    """

    useful_radii = (0.0, 24.0)

    def __init__(self, component: CompiledComponent) -> None:
        super().__init__(component)
        self._table = MomentTable(self.factor, affordable_degree(self.factor))
        # A divided difference errs by the profile's noise over a power of its step, and
        # is used up to `1 / _TOUCH` steps away.
        self._noise = component.noise * (8 / _TOUCH**3 if self._table.degree == 3 else 32)

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        return len(component.factors) == 1 and affordable_degree(component.factors[0]) >= 2

    def __call__(self, boxes: Boxes) -> Polynomial:
        geometry = Geometry(self.factor, boxes)
        profile = self.factor.profile
        value, slope = profile.derivatives(geometry.midway_sq_dist, 1)
        polynomials = [value, slope, *self._bends(profile, value, slope, geometry)]
        return self._embedded(self._summed(polynomials, geometry, boxes.case), boxes)

    def _summed(
        self, polynomials: list[Tensor], geometry: Geometry, case: Tensor
    ) -> Polynomial:
        """Return a polynomial in `s` below their weighted sum. They are overwritten."""
        weights, (value, *coefficients) = self.component.weights_of(case), polynomials
        total = summed(self._table, geometry, coefficients, weights[None])
        total.constant.add_(
            accurate_sum(value.mul_(weights), self.component.size) - self._noise
        )
        return total

    def _bends(
        self, profile: ProfileLike, value: Tensor, slope: Tensor, geometry: Geometry
    ) -> list[Tensor]:
        """Return the `B x N` coefficients of `Δ²` and perhaps `Δ³`, given the first two."""
        split, d0 = self.component.num_negative, geometry.midway_sq_dist
        negative, positive = slice(split), slice(split, None)
        down, up = geometry.steps(split)

        def bend(end_value: Tensor, step: Tensor, terms: slice) -> Tensor:
            secant = end_value.sub_(value[:, terms]).div_(step)
            return secant.sub_(slope[:, terms]).div_(step)

        near = bend(profile(d0[:, negative] + down), down, negative)
        if self._table.degree == 2:
            step = up[:, positive]
            far = bend(profile(d0[:, positive] + step), step, positive)
            return [torch.cat([near, far], -1)]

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
        return [torch.cat([near, touch], -1), torch.cat([chord, tangent], -1)]
