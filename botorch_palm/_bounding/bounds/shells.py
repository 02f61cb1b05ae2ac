"""The shell bound: one radial profile around the best point, for all boxes at once."""

from __future__ import annotations

import time
from dataclasses import replace

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.norm import rkhs_norm
from botorch_palm._bounding.bounds.spheres import Spheres
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.function import Function
from botorch_palm._rounding import ROUND_UP, gamma

_MAX_RADIUS = 8.0
_MAX_TERMS = 1024
_MAX_COLUMNS = {1: 128, 2: 20}
_REFINEMENTS = 6
_MAX_SPHERES = 160


def shell_cost(function: Function, copies: int) -> float:
    """Estimate the multiplications that `Shells` needs; infinite if it does not apply."""
    if len(function.parts) != 1 or function.slope is not None:
        return torch.inf
    part = function.parts[0]
    columns = len(part.factors[0].columns)
    if (
        not part.is_one_kernel
        or 1 not in part.factors[0].profile.remainders
        or len(part) > _MAX_TERMS
        or columns > _MAX_COLUMNS[copies]
    ):
        return torch.inf
    features = columns if copies == 1 else columns * (columns + 1) // 2
    per_sphere = len(part) * (6 * features * (len(part) + features) + 32 * len(part))
    return 40 * (per_sphere + 100 * features**3) + 2e8


class Shells:
    """Lower bounds on the shells between spheres around an anchor.

    `Spheres` bounds `f` on each sphere. Take a point on a ray, `u` and `v` from two of
    them, and expand both end values about it. The slopes cancel in the line through the
    ends, so `f` lies below that line by at most `c |f| (v u^p + u v^p) / (u + v)`, with `c`
    and `p <= 2` from `Profile.remainders` and `|f|` the RKHS norm. That is largest at
    `u = v`, where it is the remainder at half the distance. Shells are made thinner where
    only this keeps them under the level to be proved.

    The profile often clears that level everywhere when one basin dominates the mean, as it
    does after a Bayesian optimisation loop. That ends the search however many columns
    there are.

    Args:
        function: Something for which `shell_cost` is finite.
        root: The root box of one case. Boxes of other cases get no bound.
        anchor: `d` coordinates in it.
        copies: See `Spheres`.
    """

    def __init__(
        self, function: Function, root: Boxes, anchor: Tensor, copies: int
    ) -> None:
        part = function.parts[0]
        factor, weights = part.factors[0], part.weights_of(root.case)
        self._case, self._copies = root.case, copies
        self._part = replace(part, weights=weights)
        self._anchor = replace(factor, centers=factor.select(anchor)[None], height=None)
        self._at_anchor = part.value(anchor[None], root.case)
        inward = (anchor == root.lower[0]).double() - (anchor == root.upper[0]).double()
        self._spheres = Spheres(
            factor, weights[0], factor.select(anchor), factor.select(inward)
        )
        self._chunk = max(1, int(4e10 / shell_cost(function, copies)))
        offset = function.offset[root.case]
        self._offset = offset - function.noise - gamma(4) * (offset.abs() + part.size)
        self._reach = float(Geometry(self._anchor, root).farthest_sq_dist().sqrt()) * 1.001
        self._profile: tuple[Tensor, Tensor] | None = None

    @property
    def is_traced(self) -> bool:
        return self._profile is not None

    def might_clear(self, level: float, deadline: float) -> bool:
        """Try a few spheres, to see whether the whole profile could end the search."""
        if self._reach > _MAX_RADIUS:
            return False
        radii = self._offset.new_tensor([0.3, 1.2, 2.5]).clamp(max=self._reach)
        return bool(self._on(radii, deadline).min() + self._offset >= level)

    def trace(self, level: float, deadline: float) -> None:
        """Compute the profile. Spheres that are not reached in time bound nothing."""
        radii = self._offset.new_tensor(_first_radii(min(self._reach, _MAX_RADIUS)))
        values = torch.cat([self._at_anchor, self._on(radii[1:], deadline)])
        size, power = self._anchor.profile.remainders[1]
        steepness, wanted = rkhs_norm(self._part) * size * ROUND_UP, level - self._offset
        for remaining in range(_REFINEMENTS, -1, -1):
            sag = steepness * (radii.diff() / 2) ** power
            floors = torch.minimum(values[1:], values[:-1]) - sag
            # Once a sphere fails, the profile can only tighten the reported bound.
            lowest = values.min()
            coarse = floors < torch.minimum(wanted, lowest - 0.1 * (wanted - lowest))
            if not remaining or not coarse.any() or len(radii) > _MAX_SPHERES:
                break
            middles = (radii[1:] + radii[:-1])[coarse] / 2
            radii, order = torch.cat([radii, middles]).sort()
            values = torch.cat([values, self._on(middles, deadline)])[order]
        self._profile = radii, floors + self._offset

    def __call__(self, boxes: Boxes) -> Tensor:
        """Return the lowest bound of the traced shells that each box meets."""
        assert self._profile is not None
        radii, floors = self._profile
        geometry = Geometry(self._anchor, boxes)
        nearest = geometry.nearest_sq_dist().sqrt_().mul_(1 - gamma(2))
        farthest = geometry.farthest_sq_dist().sqrt_().mul_(1 + gamma(2))
        apart = (radii[1:] < nearest) | (radii[:-1] > farthest)
        covered = (farthest[:, 0] <= radii[-1]) & (boxes.case == self._case)
        bound = torch.where(apart, torch.inf, floors).amin(-1)
        return torch.where(covered, bound, -torch.inf)

    def _on(self, radii: Tensor, deadline: float) -> Tensor:
        values = torch.full_like(radii, -torch.inf)
        for start in range(0, len(radii), self._chunk):
            if time.monotonic() < deadline:
                some = slice(start, start + self._chunk)
                values[some] = self._spheres.lower_bounds(radii[some], self._copies)
        return values.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)


def _first_radii(reach: float) -> list[float]:
    """Return radii from 0 to `reach`, closest near the anchor, where room is least."""
    radii = [0.0, 0.004]
    while radii[-1] < reach:
        radii.append(radii[-1] + min(0.6 * radii[-1], 0.2 + 0.05 * radii[-1]))
    return radii
