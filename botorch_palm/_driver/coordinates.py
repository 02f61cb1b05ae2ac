"""The search's coordinates: the columns that can move, after their warpings."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._arguments.space import Space
from botorch_palm._driver.roots import root_boxes
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.domain import Domain, nearest_level
from botorch_palm._problem.linear import LinearConstraints
from botorch_palm._problem.mean import Mean, warp
from botorch_palm._problem.warping import Warping
from botorch_palm._rounding import gamma


class Coordinates:
    """Maps a space to a domain, and the domain's points back.

    Attributes:
        corners: `2 x cases x d` root boxes in the user's units.
        moving: The columns that differ within or between roots; at least one.
        domain: The region in the search's coordinates.
    """

    def __init__(self, space: Space, means: Sequence[Mean]) -> None:
        device, self._dtype = means[0].device, means[0].dtype
        self.corners = root_boxes(space, means).to(device)
        varies = self.corners[0].amin(0) < self.corners[1].amax(0)
        self.moving: list[int] = varies.nonzero()[:, 0].tolist() or [0]
        self._warpings = _shared_warpings(means, self.corners, self.moving, space)
        self._rows = space.matrix.to(device), space.low.to(device), space.high.to(device)

        self._ends = self.encode(self.corners)
        self._levels, levels = {}, {}
        for position, column in enumerate(self.moving):
            if column in space.levels:
                values = space.levels[column].to(device)
                levels[position], order = self._warpings[column].forward(values).sort()
                self._levels[position] = values[order]
        case = torch.arange(self.corners.shape[1], device=device)
        roots = Boxes(self._ends.amin(0), self._ends.amax(0), case)
        self.domain = Domain(roots, levels, self._linear(roots, list(levels)))

    def encode(self, x: Tensor) -> Tensor:
        """Return the search's coordinates of `... x d` points."""
        return warp(x, self._warpings.items())[..., self.moving]

    def unwarp(self, points: Tensor) -> Tensor:
        """Return `n x moving` points in the user's units, to within rounding."""
        columns = zip(self._warpings.values(), points.T, strict=True)
        return torch.stack([warping.inverse(y) for warping, y in columns], -1)

    def decode(self, point: Tensor, case: int) -> Tensor:
        """Return a point of the domain as `d` numbers in the user's units and dtype."""
        lower, upper = self.corners[:, case]
        x = lower.clone()
        x[self.moving] = self.unwarp(point[None])[0]
        for position, column in enumerate(self.moving):
            if position in self._levels:
                index = nearest_level(self.domain.levels[position], point[position, None])
                x[column] = self._levels[position][index[0]]
            elif self._warpings[column].steps:
                for side in (0, 1):
                    if point[position] == self._ends[side, case, position]:
                        x[column] = self.corners[side, case, column]
        x = x.clamp(lower, upper)
        if self._dtype == torch.float64:
            return x
        free = lower < upper
        free[[self.moving[position] for position in self._levels]] = False
        return self._narrowed(x, lower, upper, free)

    def _narrowed(self, x: Tensor, lower: Tensor, upper: Tensor, free: Tensor) -> Tensor:
        """Round to a narrow dtype, nudging free columns to stay feasible if they can."""
        matrix, low, high = self._rows

        def violation(points: Tensor) -> Tensor:
            values = points.double() @ matrix.T
            missed = torch.maximum(low - values, values - high).clamp(min=0).sum(-1)
            return missed + 1e30 * (((points < lower) | (points > upper)) & free).sum(-1)

        point = x.to(self._dtype)
        nudge = torch.diag(free)
        for _ in range(4 * len(point)):
            neighbours = [point.nextafter(point.new_tensor(s * torch.inf)) for s in (-1, 1)]
            trials = torch.cat([point[None], *(n.where(nudge, point) for n in neighbours)])
            best = int(violation(trials).argmin())
            if best == 0:
                break
            point = trials[best]
        return point

    def _linear(self, roots: Boxes, discrete: list[int]) -> LinearConstraints | None:
        """Move the fixed columns to the right-hand side, and choose the tolerances."""
        matrix, low, high = self._rows
        if len(matrix) == 0:
            return None
        fixed = self.corners[0, 0].clone()
        fixed[self.moving] = 0
        sizes = matrix.abs() * self.corners.abs().amax((0, 1))
        shift, matrix = matrix @ fixed, matrix[:, self.moving]
        width = roots.upper - roots.lower
        width[:, discrete] = 0
        play = (width @ matrix.abs().T).amin(0)
        # A row with no continuous column cannot be met more exactly than its data was
        # written, so it gets BoTorch's whole tolerance.
        botorch = 1e-8 if self._dtype == torch.float64 else 1e-6
        size = sizes.sum(-1) + low.abs()
        tolerance = torch.where(
            play > 0, (1e-10 * play).clamp(max=1e-9), botorch * size.clamp(max=1)
        )
        tolerance += gamma(len(fixed) + 2) * torch.minimum(size, 1e6 * (1 + low.abs()))
        return LinearConstraints(matrix, low - shift, high - shift, tolerance)


def _shared_warpings(
    means: Sequence[Mean], corners: Tensor, moving: list[int], space: Space
) -> dict[int, Warping]:
    """Return the one map through which everything sees each moving column."""
    found: dict[int, set[Warping]] = {column: set() for column in moving}
    for column, warping in {pair for mean in means for pair in mean.warpings}:
        if warping.steps and not warping.forward(corners[..., column]).isfinite().all():
            raise ValueError(
                f"The input transform is not finite on column {column}'s bounds. Under "
                "Log10, the lower bound must be positive."
            )
        found.get(column, set()).add(warping)
    shared = {}
    for column, warpings in found.items():
        shared[column] = next(iter(warpings), Warping())
        if len(warpings) > 1:
            raise UnsupportedError(
                f"Column {column} is warped differently by different outputs or samples, "
                "which is not supported. Give them one transform, or fix the column."
            )
        if shared[column].steps and space.matrix[:, column].any():
            raise UnsupportedError(
                f"A linear constraint on column {column} is not supported, because it is "
                "no longer linear after Log10 or Warp. Leave that column untransformed."
            )
    return shared
