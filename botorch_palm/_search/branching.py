"""Splitting boxes."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.features import OnFeatures
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._rounding import round_up
from botorch_palm._search.incumbent import Incumbent

# This many lengthscales from its centre, every kernel is below float64's resolution.
_HORIZON = 40.0
# An undecided column counts as this many times its length.
_URGENCY = 1e3
# An edge with a jump counts as at least so many lengthscales long.
_WITH_JUMP = 0.1
# A box that holds the best point counts as this far from it, in squared diagonals.
_NEAR = 0.005
# Boxes whose risk is within this factor of the highest are bisected in the same pass.
_AS_RISKY = 4.0


class Brancher:
    """Bisects each box's longest edge, after multiplying the edges by `resolution`.

    An edge with a jump is split there, between two floats, which decides a comparison.
    It counts as longer. So does one on which features have a kink or a steep end, or one
    that a warping has shortened, if formulas read it.
    Of a box that reaches far beyond the data, the empty end is split off first. Then
    come the columns that a cardinality constraint has yet to decide.
    """

    def __init__(self, problem: CompiledProblem, resolution: Tensor) -> None:
        self._resolution = resolution
        self._discrete = problem.space.discrete if problem.space.levels else None
        self._cardinalities = problem.space.cardinalities
        self._jumps = problem.space.jumps
        self._rough = [
            f
            for f in problem.leaves
            if isinstance(f, OnFeatures) and not f.features.is_smooth
        ]
        first = torch.full_like(self._resolution, torch.inf)
        last = -first
        for leaf in problem.leaves:
            for factor in (f for component in leaf.components for f in component.factors):
                columns = list(factor.columns)
                reach = (factor.extent + _HORIZON) * factor.lengthscale
                first[columns] = first[columns].minimum(factor.origin - reach)
                last[columns] = last[columns].maximum(factor.origin + reach)
        roots = problem.space.roots
        self._warped = [
            (column, warping, warping.inverse(roots.hull[:, column]).diff().abs())
            for column, warping in problem.space.warpings
        ]
        beyond = ((roots.lower < first) | (roots.upper > last)) & (first < last)
        self._horizon = (first, last) if beyond.any() else None

    def size(self, boxes: Boxes) -> Tensor:
        """Return each box's longest edge, times the resolution."""
        return ((boxes.upper - boxes.lower) * self._resolution).amax(-1)

    def is_exhausted(self, boxes: Boxes) -> Tensor:
        """Say which boxes float64 cannot split in any column that still matters."""
        lengths = self._split_points(boxes.lower, boxes.upper)[1]
        return lengths.amax(-1) <= 1e-3 * self.size(boxes).clamp_(max=1e300)

    def split(self, boxes: Boxes, times: Tensor) -> tuple[Boxes, Tensor]:
        """Bisect each box up to so many times. Also return each child's parent."""
        parents = torch.arange(len(boxes), device=boxes.case.device)
        for done in range(int(times.max())):
            boxes, rows = self._bisect(boxes, (times[parents] > done).nonzero()[:, 0])
            parents = torch.cat([parents, parents[rows]])
        return boxes, parents

    def refine(
        self, boxes: Boxes, parents: Tensor, count: int, best: Incumbent
    ) -> tuple[Boxes, Tensor]:
        """Bisect the boxes that are least likely to close, until there are about `count`.

        A bound errs by the cube of a box's radius, and the room for error grows with the
        square of its distance from the optimum. So the boxes get finer toward the best
        point, and one batch goes as deep there as several even ones would.
        """
        while (room := count - len(boxes)) > count // 16:
            size = ((boxes.upper - boxes.lower) * self._resolution).square_().sum(-1)
            risk = size.clamp_(1e-100, 1e100).sqrt()
            if best.exists and best.is_one_point:
                away = best.point.clamp(boxes.lower, boxes.upper).sub_(best.point)
                away = away.mul_(self._resolution).square_().sum(-1).clamp_(max=1e100)
                risk /= away.add_(boxes.case != best.case).div_(size).add_(_NEAR)
            risk, rows = risk.topk(min(room, len(boxes)))
            boxes, rows = self._bisect(boxes, rows[risk >= risk[0] / _AS_RISKY])
            if len(rows) == 0:
                break
            parents = torch.cat([parents, parents[rows]])
        return boxes, parents

    def _bisect(self, boxes: Boxes, rows: Tensor) -> tuple[Boxes, Tensor]:
        """Split the rows where possible, append the right children, and return the rows."""
        lower, upper = boxes.lower.index_select(0, rows), boxes.upper.index_select(0, rows)
        points, lengths, apart = self._split_points(lower, upper)
        longest, column = lengths.max(-1, keepdim=True)
        if not longest.all():
            return self._bisect(boxes, rows[longest[:, 0] > 0])
        point = resume = points.gather(1, column)
        if apart is not None:
            resume = torch.where(apart.gather(1, column), round_up(point) + 0.0, point)
        halves = Boxes(
            torch.cat([boxes.lower, lower.scatter_(1, column, resume)]),
            torch.cat([boxes.upper, upper]),
            torch.cat([boxes.case, boxes.case[rows]]),
        )
        halves.upper[rows, column[:, 0]] = point[:, 0]
        return halves, rows

    def _split_points(
        self, lower: Tensor, upper: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return each edge's split point, and its length: zero if it cannot be split.

        Also say which split points belong to the left child alone, if any do.
        """
        points = torch.add(lower / 2, upper, alpha=0.5)
        divisible = (lower < points).logical_and_(points < upper)
        lengths = (upper - lower).mul_(self._resolution)
        for leaf in self._rough:
            lengths = lengths.maximum(leaf.edge_lengths(lower, upper))
        for column, warping, span in self._warped:
            ends = warping.inverse(torch.stack([lower[:, column], upper[:, column]]))
            lengths[:, column] = lengths[:, column].fmax((ends[1] - ends[0]).abs() / span)
        lengths = torch.where(divisible, lengths, 0.0)
        apart = None if self._discrete is None else self._discrete.expand_as(points)
        if self._jumps is not None:
            own = self._jumps.split_points(lower, upper, points)
            has_jump = own < torch.inf
            points = own.where(has_jump, points)
            lengths = lengths.clamp(min=_WITH_JUMP).where(has_jump, lengths)
            apart = has_jump if apart is None else apart | has_jump
        for cardinality in self._cardinalities:
            own = cardinality.split_points(lower, upper)
            undecided = ~own.isnan()
            points = own.where(undecided, points)
            lengths = torch.where(undecided, _URGENCY * (lengths + 1e-9), lengths)
            apart = undecided if apart is None else apart | undecided
        for edge in self._horizon or ():
            inside = (lower < edge) & (edge < upper)
            points = torch.where(inside, edge, points)
            lengths.masked_fill_(inside, torch.inf)
        return points, lengths, apart
