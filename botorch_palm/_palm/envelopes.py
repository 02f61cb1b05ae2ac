"""Sign-aware piecewise-linear envelopes of a kernel (the paper's appendix A.2)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._problem.profiles import Matern, Profile


@dataclass(frozen=True)
class Envelopes:
    """For each of `n` terms, a broken line below `weight * κ`.

    Attributes:
        knots: `n x P`, increasing. They are distances for a Matérn kernel, and squared
            distances for the RBF kernel.
        heights: `n x P`.
    """

    knots: Tensor
    heights: Tensor

    def __call__(self, at: Tensor) -> Tensor:
        """Evaluate each line at its own row of `n x m` places."""
        right = torch.searchsorted(self.knots, at.contiguous())
        right = right.clamp_(1, self.knots.shape[1] - 1)
        start, end = self.knots.gather(1, right - 1), self.knots.gather(1, right)
        share = ((at - start) / (end - start)).nan_to_num_(0).clamp_(0, 1)
        return self.heights.gather(1, right - 1).lerp(self.heights.gather(1, right), share)


def variable(profile: Profile, sq_dist: Tensor) -> Tensor:
    """Return the variable in which the profile's envelopes are linear."""
    return sq_dist.sqrt() if isinstance(profile, Matern) else sq_dist


def build_envelopes(
    profile: Profile, weights: Tensor, nearest: Tensor, farthest: Tensor, segments: int
) -> Envelopes:
    """Bound each term between its least and its greatest squared distance.

    No segment spans the inflection point, so on each `weight * κ` is convex or concave.
    If it is concave, it lies above its chord. If it is convex, it lies above its tangents
    at both ends, and so above the broken line that follows them to where they meet. Each
    segment thus has a middle knot: that meeting point, or the chord's midpoint.
    """
    inflection = profile.inflection
    start, end = variable(profile, nearest)[:, None], variable(profile, farthest)[:, None]
    breaks = _breakpoints(profile, start, end, inflection, segments)
    value, slope = (weights[:, None] * y for y in _value_and_slope(profile, breaks))

    width = breaks.diff()
    chord = value.diff() / width
    share = ((slope[:, 1:] - chord) / slope.diff()).nan_to_num_(0.5).clamp_(1e-4, 0.99)
    # Rounding or the clamp may move the knot, so take the lower tangent there.
    tangents = torch.minimum(
        value[:, :-1] + slope[:, :-1] * share * width,
        value[:, 1:] - slope[:, 1:] * (1 - share) * width,
    )
    convex = (breaks[:, :-1] + width / 2 > inflection) == (weights[:, None] > 0)
    middles = breaks[:, :-1] + width * torch.where(convex, share, 0.5)
    heights = torch.where(convex, tangents, value[:, :-1] + value.diff() / 2)
    return Envelopes(_interleave(breaks, middles), _interleave(value, heights))


def _value_and_slope(profile: Profile, at: Tensor) -> tuple[Tensor, Tensor]:
    if not isinstance(profile, Matern):
        value, slope = profile.derivatives(at, 1)
        return value, slope
    at = at.clamp(min=1e-100)
    value, slope = profile.derivatives(at.square(), 1)
    return value, 2 * at * slope


def _breakpoints(
    profile: Profile, start: Tensor, end: Tensor, inflection: float, segments: int
) -> Tensor:
    """Space breakpoints to even out the error, with one on the inflection point.

    A segment's error grows with `κ'' width²`, so they are even in `exp(-x / decay)`,
    which follows `sqrt(κ'')`.
    """
    decay = 1.5 / profile.rate + profile.rate / 2 if isinstance(profile, Matern) else 4.0
    crossing = (start < inflection) & (inflection < end)
    segments = max(segments, 2) if crossing.any() else segments
    whole, before = (-((start - x) / decay).expm1() for x in (end, inflection))
    count = (segments * before / whole).round().clamp(1, max(1, segments - 1))
    index = start.new_tensor(range(segments + 1))
    split = torch.where(
        index <= count,
        before * index / count,
        before + (whole - before) * (index - count) / (segments - count),
    )
    fraction = torch.where(crossing, split, whole * index / segments)
    breaks = (start - decay * (-fraction).log1p()).clamp(start, end)
    breaks = torch.where(crossing & (index == count), inflection, breaks)
    return torch.where(index == segments, end, breaks)


def _interleave(ends: Tensor, middles: Tensor) -> Tensor:
    pairs = torch.stack([ends[:, :-1], middles], -1).flatten(1)
    return torch.cat([pairs, ends[:, -1:]], -1)
