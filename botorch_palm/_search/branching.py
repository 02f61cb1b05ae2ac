"""Splitting boxes."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.features import OnFeatures
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._rounding import round_up
from botorch_palm._search.incumbent import Incumbent

Array = NDArray[Any]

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


class _Children:
    """Boxes that are being divided. Dozens of tiny steps cost less in NumPy than in torch.

    Attributes:
        ends: `2 x n x d`.
        parents: The row of the first boxes that each came from.
    """

    def __init__(self, boxes: Boxes) -> None:
        self.ends = torch.stack([boxes.lower, boxes.upper]).cpu().numpy()
        self.parents, self._case = np.arange(len(boxes)), boxes.case

    def divide(self, rows: Array, columns: Array, last: Array, first: Array) -> None:
        """End each row's column at `last`, and append a box that resumes at `first`."""
        right = self.ends[:, rows]
        right[0, np.arange(len(rows)), columns] = first
        self.ends[1, rows, columns] = last
        self.ends = np.concatenate([self.ends, right], 1)
        self.parents = np.concatenate([self.parents, self.parents[rows]])

    def as_tensors(self) -> tuple[Boxes, Tensor]:
        """Return the boxes and their parents."""
        lower, upper, parents = (
            torch.from_numpy(x).to(self._case.device) for x in (*self.ends, self.parents)
        )
        return Boxes(lower, upper, self._case[parents]), parents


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
        children, counts = _Children(boxes), times.cpu().numpy()
        for done in range(counts.max()):
            self._bisect(children, np.flatnonzero(counts[children.parents] > done))
        return children.as_tensors()

    @np.errstate(all="ignore")
    def refine(self, boxes: Boxes, count: int, best: Incumbent) -> tuple[Boxes, Tensor]:
        """Bisect the boxes that are least likely to close, until there are about `count`.

        A bound errs by the cube of a box's radius, and the room for error grows with the
        square of its distance from the optimum. So the boxes get finer toward the best
        point, and one batch goes as deep there as several even ones would.
        """
        children, is_drawn = _Children(boxes), best.exists and best.is_one_point
        resolution, point, is_elsewhere = (
            x.cpu().numpy() for x in (self._resolution, best.point, boxes.case != best.case)
        )

        def squared(steps: Array) -> Array:
            steps *= resolution
            return np.minimum(np.einsum("nd,nd->n", steps, steps), 1e100)

        while (room := count - len(children.parents)) > count // 16:
            lower, upper = children.ends
            size = np.maximum(squared(upper - lower), 1e-100)
            risk = np.sqrt(size)
            if is_drawn:
                away = squared(np.minimum(np.maximum(point, lower), upper) - point)
                risk /= (away + is_elsewhere[children.parents]) / size + _NEAR
            rows = (-risk).argsort(kind="stable")[:room]
            if not self._bisect(children, rows[risk[rows] >= risk[rows[0]] / _AS_RISKY]):
                break
        return children.as_tensors()

    def _bisect(self, children: _Children, rows: Array) -> bool:
        """Split the rows where possible, and say whether any was."""
        ends = torch.from_numpy(children.ends[:, rows]).to(self._resolution.device)
        points, lengths, apart = self._split_points(ends[0], ends[1])
        resumed = points if apart is None else (round_up(points) + 0.0).where(apart, points)
        edges = lengths.cpu().numpy()
        kept = np.flatnonzero(edges.max(-1) > 0)
        columns = edges.argmax(-1)[kept]
        last, first = (x.cpu().numpy()[kept, columns] for x in (points, resumed))
        children.divide(rows[kept], columns, last, first)
        return len(kept) > 0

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
