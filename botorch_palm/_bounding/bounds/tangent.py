"""The tangent and chord bound.

For the RBF kernel it is due to Cardelli, Patanè, Blaas and their co-authors, in work on
the robustness of Gaussian processes.
"""

from functools import reduce

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.bounds.underestimator import Underestimator
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._rounding import accurate_sum, gamma

_TINY = 1e-300


class TangentChord(Underestimator):
    """A line in `d` under each term.

    As `κ` is convex, it lies above every tangent and, between the nearest and the
    farthest distance, below the chord. Positive terms take a tangent and negative terms
    the chord. Each line is linear in `δ` and `t`, so the sum is separable. The error is
    of second order in the box's width.

    A product of kernels works too, because `log κ` is convex. The product is then convex
    in its distances jointly, so above its tangent planes. And it lies below the
    exponential of the sum of the chords of `log κ`, which lies below its own chord.
    """

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        return True

    def __call__(self, boxes: Boxes) -> Polynomial:
        geometries = [Geometry(factor, boxes) for factor in self.component.factors]
        chord, chord_slopes = _chords(geometries, self.component.num_negative)
        tangent, tangent_slopes = _tangents(geometries, self.component.num_negative)
        weights = self.component.weights_of(boxes.case)
        values = torch.cat([chord, tangent], -1).mul_(weights)
        size = (1 + len(geometries)) * self.component.size
        # A line takes the profile at two places, and its value is then summed.
        constant = accurate_sum(values, size) - 3 * self.component.noise
        pieces = []
        for geometry, *slopes in zip(geometries, chord_slopes, tangent_slopes, strict=True):
            piece = _sum_of_lines(geometry, torch.cat(slopes, -1).mul_(weights))
            pieces.append(piece.embedded(geometry.factor.columns, boxes.lower.shape[1]))
        return reduce(Polynomial.plus, pieces).lowered(-constant)


def _chords(geometries: list[Geometry], count: int) -> tuple[Tensor, list[Tensor]]:
    """Return the first `count` terms' chords: values at the centre, and slopes."""
    ranges = [(g.nearest_sq_dist(count), g.farthest_sq_dist(count)) for g in geometries]
    profiles = [geometry.factor.profile for geometry in geometries]
    tops = [p(nearest) for p, (nearest, _) in zip(profiles, ranges, strict=True)]
    ends = [p(farthest) for p, (_, farthest) in zip(profiles, ranges, strict=True)]
    value = reduce(torch.mul, tops)
    drops = [reduce(torch.mul, ends) - value]
    if len(geometries) > 1:
        logs = torch.stack(tops).div_(torch.stack(ends)).log_().clamp_(min=_TINY)
        drops = list(logs / logs.sum(0) * drops[0])
    slopes = []
    for geometry, drop, (nearest, farthest) in zip(geometries, drops, ranges, strict=True):
        slopes.append(drop.div_(farthest.sub_(nearest).clamp_(min=_TINY)))
        value.addcmul_(slopes[-1], nearest.sub_(geometry.sq_dist[:, :count]), value=-1)
    return value, slopes


def _tangents(geometries: list[Geometry], start: int) -> tuple[Tensor, list[Tensor]]:
    """Return the other terms' tangents, which touch where `t` is half its largest."""
    shifts = [g.radius_sq[:, None] / 2 + _TINY for g in geometries]
    touching = [
        g.factor.profile.derivatives(g.sq_dist[:, start:] + shift, 1)
        for g, shift in zip(geometries, shifts, strict=True)
    ]
    value = reduce(torch.mul, [own for own, _ in touching])
    slopes = [slope for _, slope in touching]
    if len(geometries) > 1:
        slopes = [slope / own * value for own, slope in touching]
    for slope, shift in zip(slopes, shifts, strict=True):
        value.addcmul_(slope, shift, value=-1)
    return value, slopes


def _sum_of_lines(geometry: Geometry, slopes: Tensor) -> Polynomial:
    """Return `sum_i slopes_i (d_i - |y_i|²)`, lowered for its rounding.

    A slope also multiplies the rounding error of `|y_i|²`. A chord's slope can be mostly
    noise on a tiny box, so this is measured rather than taken from the profile.
    """
    total, first = geometry.first_moment(slopes)
    sizes = slopes.abs_()
    margin = sizes.sum(-1).mul_(geometry.span).mul_(geometry.moment_error)
    margin.add_(sizes.mul_(geometry.sq_dist).sum(-1), alpha=gamma(len(first) + 8))
    return Polynomial.separable(
        constant=margin.neg_(),
        linear=first.mul_(geometry.half_width).mul_(-2),
        diagonal=geometry.sq_half_width * total,
    )
