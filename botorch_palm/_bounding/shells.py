"""The shell bound: one radial profile around the best point, for all boxes at once."""

from __future__ import annotations

import time
from dataclasses import replace

import torch
from torch import Tensor

from botorch_palm._bounding.geometry import Geometry
from botorch_palm._bounding.norm import rkhs_norm
from botorch_palm._bounding.spheres import Spheres
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.function import Function
from botorch_palm._problem.rounding import gamma

_MAX_RADIUS = 8.0
_MAX_TERMS = 1024
_MAX_COLUMNS = {1: 128, 2: 20}
_REFINEMENTS = 6


def shell_cost(function: Function, copies: int) -> float:
    """Estimate the multiplications that `Shells` needs; infinite if it does not apply."""
    if len(function.parts) != 1 or function.slope is not None:
        return torch.inf
    part = function.parts[0]
    columns = len(part.factors[0].columns)
    if (
        len(part.factors) > 1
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

    `Spheres` bounds `f` on each sphere. Along a ray between two of them, `f` lies below
    the line through its end values by at most its Taylor remainder of degree 1 at half
    the distance, which `Profile.remainders` bounds through the RKHS norm. Shells are
    made thinner where only that keeps them under `level`.

    The profile often clears `level` everywhere when one basin dominates the mean, as it
    does after a Bayesian optimisation loop. That ends the search however many columns
    there are.

    Args:
        function: Something for which `shell_cost` is finite.
        root: The root box of one case. Boxes of other cases get no bound.
        anchor: `d` coordinates in it.
        level: The value that the search is trying to prove.
        copies: See `Spheres`.
        deadline: On `time.monotonic`'s clock. Spheres not reached by then bound nothing.
    """

    def __init__(
        self,
        function: Function,
        root: Boxes,
        anchor: Tensor,
        level: float,
        copies: int,
        deadline: float,
    ) -> None:
        part = function.parts[0]
        factor, weights = part.factors[0], part.weights_of(root.case)
        self._case = root.case
        self._anchor = replace(factor, centers=factor.select(anchor)[None], height=None)
        inward = (anchor == root.lower[0]).double() - (anchor == root.upper[0]).double()
        self._spheres = Spheres(
            factor, weights[0], factor.select(anchor), factor.select(inward)
        )
        self._copies, self._deadline = copies, deadline
        self._chunk = max(1, int(8e10 / shell_cost(function, copies)))
        self._norm = rkhs_norm(replace(part, weights=weights))
        offset = function.offset[root.case]
        self._offset = offset - function.noise - gamma(4) * (offset.abs() + part.size)
        self._level = level - self._offset

        reach = float(Geometry(self._anchor, root).farthest_sq_dist().sqrt()) * 1.001
        radii = _first_radii(min(reach, _MAX_RADIUS)).to(anchor)
        values = torch.cat([part.value(anchor[None], root.case), self._on(radii[1:])])
        self._radii, self._floors = self._refine(radii, values)

    def __call__(self, boxes: Boxes) -> Tensor:
        """Return the lowest bound of the shells that each box meets."""
        geometry = Geometry(self._anchor, boxes)
        nearest = geometry.nearest_sq_dist().sqrt_().mul_(1 - gamma(2))
        farthest = geometry.farthest_sq_dist().sqrt_().mul_(1 + gamma(2))
        apart = (self._radii[1:] < nearest) | (self._radii[:-1] > farthest)
        bound = torch.where(apart, torch.inf, self._floors).amin(-1) + self._offset
        covered = (farthest[:, 0] <= self._radii[-1]) & (boxes.case == self._case)
        return torch.where(covered, bound, -torch.inf)

    def _on(self, radii: Tensor) -> Tensor:
        values = torch.full_like(radii, -torch.inf)
        for some, out in zip(
            radii.split(self._chunk), values.split(self._chunk), strict=True
        ):
            if time.monotonic() < self._deadline:
                out.copy_(self._spheres.lower_bounds(some, self._copies))
        return values.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)

    def _refine(self, radii: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the final radii, and a bound on each shell between two of them."""
        size, power = self._anchor.profile.remainders[1]
        for remaining in range(_REFINEMENTS, -1, -1):
            ends = torch.minimum(values[1:], values[:-1])
            sag = self._norm * size * (1 + 1e-9) * (radii.diff() / 2) ** power
            # Once a sphere fails, the profile can only tighten the reported bound.
            lowest = values.min()
            target = torch.minimum(self._level, lowest - 0.1 * (self._level - lowest))
            coarse = ends - sag < target
            if not remaining or not coarse.any() or len(radii) > 160:
                break
            middles = (radii[1:] + radii[:-1])[coarse] / 2
            radii, order = torch.cat([radii, middles]).sort()
            values = torch.cat([values, self._on(middles)])[order]
        return radii, ends - sag


def _first_radii(reach: float) -> Tensor:
    """Return radii from 0 to `reach`, closest near the anchor, where room is least."""
    radii = [0.0, 0.004]
    while radii[-1] < reach:
        radii.append(radii[-1] + min(0.6 * radii[-1], 0.2 + 0.05 * radii[-1]))
    return torch.tensor(radii, dtype=torch.float64)
