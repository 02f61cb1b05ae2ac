"""The radial bound: one component's lower bound at each distance from an anchor."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.active_set import ActiveSet
from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.norm import rkhs_norm
from botorch_palm._bounding.bounds.spheres import Frame, Spheres
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._rounding import ROUND_UP, gamma

MAX_RADIUS = 12.0
_MAX_SPHERES = 160


def sphere_cost(component: CompiledComponent, copies: int) -> float:
    """Estimate the multiplications for one sphere."""
    columns = len(component.factors[0].columns)
    features = columns if copies == 1 else columns * (columns + 1) // 2
    return (
        len(component) * (6 * features * (len(component) + features) + 32 * len(component))
        + 100 * features**3
    )


class RadialBound:
    """Bounds `component + slope·δ + δ' bend δ` on the shells around the anchor.

    `Spheres` bounds it on each sphere. Take a point on a ray, `u` and `v` from two of them,
    and expand the component's two end values about it. The slopes cancel in the line
    through the ends, so the component lies below that line by at most
    `c |f| (v u^p + u v^p) / (u + v)`, with `c` and `p <= 2` from `Profile.remainders` and
    `|f|` the RKHS norm. That is largest at `u = v`, where it is the remainder at half the
    distance.

    Under equalities the spheres lie within their plane: each centre is projected onto it,
    and keeps its distance from it as a height.

    Args:
        component: One kernel, with one row of weights.
        slope: `d`, in the search's coordinates, and zero outside the component's columns.
        bend: `d x d`, likewise.
        active_set: The anchor, and the constraints that are active there.
        copies: See `Spheres`.

    Attributes:
        reach: The largest distance in the root box, in lengthscales.
        radii: The `K + 1` spheres so far, from radius zero.
        values: Their bounds.
    """

    def __init__(
        self,
        component: CompiledComponent,
        slope: Tensor,
        bend: Tensor,
        active_set: ActiveSet,
        copies: int,
    ) -> None:
        factor, self._copies, self._component = component.factors[0], copies, component
        columns, scale, anchor = list(factor.columns), factor.lengthscale, active_set.anchor
        self._anchor = replace(factor, centers=anchor[None, columns], height=None)
        self.reach = (
            float(Geometry(self._anchor, active_set.root_box).farthest_sq_dist().sqrt())
            * 1.001
        )
        self.radii = anchor.new_zeros(1)
        self.values = component.value(anchor[None], active_set.root_box.case)
        basis, across, off_plane = active_set.plane(columns, scale, self.reach)
        normals, slack = active_set.normals_on(columns, scale)
        offsets = (factor.centers - anchor[columns]) / scale
        slope = slope[columns] * scale
        bend = bend[columns][:, columns] * scale[:, None] * scale
        self._spheres = Spheres(
            Frame(
                factor.profile,
                component.weights[0],
                offsets @ basis,
                factor.base_sq_dist(1)[0] + (offsets @ across).square().sum(-1),
                slope @ basis,
                basis.T @ bend @ basis,
                normals @ basis,
                slack + off_plane + gamma(len(scale) + 4) * self.reach * bool(len(normals)),
            )
        )
        self._chunk = max(1, int(1e9 / sphere_cost(component, copies)))
        self._most_bend = float(bend.norm()) * ROUND_UP
        self._off_plane = off_plane
        # No kernel here is steeper than 2, which limits what moving a point can do.
        steepness = (
            2 * component.size
            + float(slope.norm())
            + 2 * self._most_bend * (self.reach + off_plane)
        )
        projection = active_set.PROJECTION_ERROR * (
            float(offsets.norm(dim=-1).max()) + self.reach
        )
        self._margin = component.noise + steepness * (
            off_plane + projection * bool(across.numel())
        )

    def on(self, radii: Tensor, deadline: float) -> Tensor:
        """Bound some spheres. Those that are not reached in time get `-inf`."""
        values = torch.full_like(radii, -torch.inf)
        for start in range(0, len(radii), self._chunk):
            if time.monotonic() < deadline:
                some = slice(start, start + self._chunk)
                values[some] = self._spheres.lower_bounds(radii[some], self._copies)
        return values.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)

    def start(self, deadline: float) -> None:
        """Bound spheres up to the reach, closest near the anchor, where room is least."""
        radii = [0.004]
        while radii[-1] < min(self.reach, MAX_RADIUS):
            radii.append(radii[-1] + min(0.6 * radii[-1], 0.2 + 0.05 * radii[-1]))
        self._add(self.radii.new_tensor(radii), deadline)

    def halve(self, shells: Tensor, deadline: float) -> None:
        """Put a sphere in the middle of these shells, unless there are too many."""
        if len(self.radii) <= _MAX_SPHERES:
            self._add((self.radii[1:] + self.radii[:-1])[shells] / 2, deadline)

    def _add(self, radii: Tensor, deadline: float) -> None:
        self.radii, order = torch.cat([self.radii, radii]).sort()
        self.values = torch.cat([self.values, self.on(radii, deadline)])[order]

    @property
    def sags(self) -> Tensor:
        """How far the component can lie below the lower of each shell's two spheres."""
        size, power = self._anchor.profile.remainders[1]
        half = self.radii.diff() / 2
        return (
            self._norm * size * half**power + self._most_bend * half.square()
        ) * ROUND_UP

    @property
    def floors(self) -> Tensor:
        """The `K` shells' bounds."""
        floors = torch.minimum(self.values[1:], self.values[:-1]) - self.sags
        return floors - self._margin - gamma(4) * floors.abs()

    @cached_property
    def _norm(self) -> Tensor:
        return rkhs_norm(self._component)

    def distances(self, boxes: Boxes) -> tuple[Tensor, Tensor]:
        """Bound, as `B x 1`, how near to the anchor and how far from it the boxes reach."""
        geometry = Geometry(self._anchor, boxes)
        nearest = geometry.nearest_sq_dist().sqrt_().mul_(1 - gamma(2))
        return nearest, geometry.farthest_sq_dist().sqrt_().mul_(1 + gamma(2))

    def edges(self) -> tuple[Tensor, Tensor]:
        """Return the least and the most true distance of each shell's feasible points."""
        return self.radii[:-1] / ROUND_UP, (self.radii[1:] + self._off_plane) * ROUND_UP

    def between(self, nearest: Tensor, farthest: Tensor, floors: Tensor) -> Tensor:
        """Return the lowest floor over each range of distances, or `inf` if it is empty."""
        inner, outer = self.edges()
        index = torch.arange(len(inner), device=inner.device)
        # Entry `[i, j]` is the lowest floor of shells `i` to `j`.
        table = floors.expand(len(inner), -1).masked_fill(index < index[:, None], torch.inf)
        first = torch.searchsorted(outer, nearest.contiguous()).clamp_(max=len(inner) - 1)
        last = torch.searchsorted(inner, farthest.contiguous(), right=True) - 1
        lowest = table.cummin(1).values[first, last.clamp_(min=0)]
        lowest.masked_fill_(~(farthest * ROUND_UP <= self.radii[-1]), -torch.inf)
        return lowest.masked_fill_(nearest > farthest, torch.inf)
