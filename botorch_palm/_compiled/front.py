"""Several objectives as one quantity: how far a point is from escaping a set of points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_palm._compiled.expression import CompiledExpression
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._formula.branches import Jump
from botorch_palm._formula.rule import NO_VALUE, Range
from botorch_palm._rounding import gamma

# Stands for infinity in a corner, and can still be multiplied by zero.
FAR = 1e150
# A front tells values apart up to so many tolerances, which keeps them below any corner.
SATURATED = FAR / 8
# Points and corners are compared in blocks of so many pairs, which caps the memory.
MAX_PAIRS = 2**21


def in_tolerances(values: Tensor, scales: Tensor) -> Tensor:
    """Scale `... x k` values, or lower bounds on them. It keeps their order."""
    scaled = (values * scales).clamp_(-SATURATED, SATURATED)
    return scaled.where(values.abs() < NO_VALUE, values * torch.inf)


class Staircase:
    """The local upper bounds of some points, all of whose objectives are minimised.

    A vector is weakly dominated by none of the points exactly if it lies strictly below one
    of these corners (Klamroth, Lacour and Vanderpooten, 2015).

    Attributes:
        corners: `U x k`. With no points, the one corner is the reference point.
    """

    def __init__(self, reference: Tensor) -> None:
        self.corners = reference[None]

    def excess(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `min_u max_j (y_j - u_j)` for `n x k` vectors, and the `u` that gives it.

        It is at least `-ε` exactly if one of the points is no worse than `y + ε`, or
        `y + ε` does not beat the reference point.
        """
        found = []
        for block in values.split(max(1, MAX_PAIRS // len(self.corners))):
            excess = block[:, :1] - self.corners[:, 0]
            for own, corners in zip(block.T[1:], self.corners.T[1:], strict=True):
                torch.maximum(excess, own[:, None] - corners, out=excess)
            found.append(excess.min(-1))
        excess, rows = map(torch.cat, zip(*found, strict=True))
        return excess, self.corners[rows]

    def floor(self, ideal: Tensor) -> Tensor:
        """Bound the excess from below, given `n x k` lower bounds, rounded once."""
        ideal = ideal.nan_to_num(-FAR).clamp(-FAR, 2 * FAR)
        excess = self.excess(ideal - gamma(2) * ideal.abs())[0]
        return excess - gamma(2) * excess.abs()

    def insert(
        self, values: Tensor, gain: float, is_full: Callable[[int], bool] = lambda _: False
    ) -> list[int]:
        """Add in turn the `n x k` vectors of excess below `-gain`, and list them.

        A vector `y` replaces each corner `u` above it by the `k` corners that take one
        coordinate from `y`. Those that lie below another corner are left out. No more
        vectors are added once `is_full` says so of the number of corners that there might
        be.
        """
        corners, taken = self.corners.cpu().numpy().T.copy(), []
        is_own, count = np.eye(len(corners), dtype=bool)[:, :, None], len(self.corners)
        for row, y in enumerate(values.cpu().numpy()[:, :, None]):
            near = np.flatnonzero(reduce(np.logical_and, corners[:, :count] >= y))
            room = (corners[:, near] - y).min(0)
            if not (room > gain).any():
                continue
            if is_full(count + len(near) * len(y)):
                break
            taken.append(row)
            new = np.concatenate(np.where(is_own, y, corners[:, near[room > 0]]), 1)
            if new.shape[1] * (new.shape[1] + len(near)) <= 8 * MAX_PAIRS:
                new = _highest(new, corners[:, near[room == 0]])
            # Corners are blanked and appended, since a copy of all would cost the most.
            corners[:, near[room > 0]], end = np.nan, count + new.shape[1]
            if end > corners.shape[1]:
                corners = np.pad(corners, [(0, 0), (0, end)], constant_values=np.nan)
            corners[:, count:end], count = new, end
        self.corners = self.corners.new_tensor(corners.T[~np.isnan(corners[0])])
        return taken


def _highest(new: NDArray[np.float64], others: NDArray[np.float64]) -> NDArray[np.float64]:
    """Drop the `k x n` new corners that lie below another. Keeping them only costs time."""
    rivals = np.concatenate([new, others], 1)
    is_below = reduce(np.logical_and, map(np.less_equal.outer, new, rivals))
    # Of equal corners, only the last is kept.
    is_below[:, : new.shape[1]] &= ~np.tril(is_below[:, : new.shape[1]].T)
    return new[:, ~is_below.any(1)]


@dataclass(frozen=True, eq=False)
class Excess(Jump):
    """`Staircase.excess` of the arguments times `scales`, which rises with each of them.

    Only its range is used, so it has a jump's flat line.
    """

    staircase: Staircase
    scales: Tensor
    has_jumps = False

    def value(self, x: Tensor) -> Tensor:
        values = in_tolerances(x.flatten(1).T, self.scales)
        return self.staircase.excess(values)[0].view_as(x[0])

    def range(self, x: Range) -> tuple[Tensor, Tensor]:
        ideal = in_tolerances(x.low.flatten(1).T, self.scales)
        low = self.staircase.floor(ideal).view_as(x.low[0])
        return low, torch.full_like(low, torch.inf)

    def shows_kinks(self, position: int) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class CompiledFront:
    """`Staircase.excess` of several objectives, each in units of its tolerance.

    Proving a front is minimising this. It is zero at the points that have been found, and
    only rises as more are added, so a bound on it stays valid. With one objective it would
    be the value less the incumbent's.

    Attributes:
        objectives: The `k` quantities to minimise.
        scales: `k` positive factors, which turn them into units of their tolerances.
        staircase: It changes as points are found.
        joint: The excess as one formula, if it has ratios. Each of them takes all its
            values in a box at the origin, but not independently of the others.
    """

    objectives: tuple[CompiledMean | CompiledExpression, ...]
    scales: Tensor
    staircase: Staircase
    joint: CompiledExpression | None = None

    def values(self, x: Tensor, case: Tensor) -> Tensor:
        """Return the `n x k` objectives."""
        values = torch.stack([f.value(x, case) for f in self.objectives], -1)
        return in_tolerances(values, self.scales)

    def values_and_gradients(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        """Return `n x k` values and `n x k x d` gradients."""
        pairs = [f.value_and_gradient(x, case) for f in self.objectives]
        values, gradients = (torch.stack(own, 1) for own in zip(*pairs, strict=True))
        return in_tolerances(values, self.scales), gradients * self.scales[:, None]

    def value(self, x: Tensor, case: Tensor) -> Tensor:
        return self.staircase.excess(self.values(x, case))[0]

    def floor_at(self, x: Tensor, case: Tensor) -> Tensor:
        return self.floor(torch.stack([f.floor_at(x, case) for f in self.objectives], -1))

    def floor(self, ideal: Tensor) -> Tensor:
        """Bound the excess from below, given `n x k` lower bounds on the objectives."""
        return self.staircase.floor(in_tolerances(ideal, self.scales))
