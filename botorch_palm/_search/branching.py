"""Splitting boxes."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.problem import Problem
from botorch_palm._problem.rounding import round_up

# This many lengthscales from its centre, every kernel is below float64's resolution.
_HORIZON = 40.0


class Brancher:
    """Bisects each box's longest edge, after multiplying the edges by `resolution`.

    Of a box that reaches far beyond the data, the empty part is cut off first.
    """

    def __init__(self, problem: Problem, resolution: Tensor) -> None:
        self._resolution = resolution
        self._discrete = problem.domain.discrete if problem.domain.levels else None
        first = torch.full_like(self._resolution, torch.inf)
        last = -first
        for function in problem.functions:
            for factor in (f for part in function.parts for f in part.factors):
                columns = list(factor.columns)
                reach = (factor.extent + _HORIZON) * factor.lengthscale
                first[columns] = first[columns].minimum(factor.origin - reach)
                last[columns] = last[columns].maximum(factor.origin + reach)
        roots = problem.domain.roots
        beyond = ((roots.lower < first) | (roots.upper > last)) & (first < last)
        self._horizon = (first, last) if beyond.any() else None

    def is_exhausted(self, boxes: Boxes) -> Tensor:
        """Say which boxes float64 cannot split in any column that still matters."""
        longest = (boxes.half_width * self._resolution).amax(-1)
        return self._lengths(boxes).amax(-1) <= 1e-3 * longest.clamp_(max=1e300)

    def split(self, boxes: Boxes, times: int) -> tuple[Boxes, Tensor]:
        """Bisect up to `times` times; return the children and their parents' rows."""
        parents = torch.arange(len(boxes), device=boxes.case.device)
        for _ in range(times):
            longest, column = self._lengths(boxes).max(-1, keepdim=True)
            cut = self._cuts(boxes).gather(1, column)
            resume = cut
            if self._discrete is not None:
                resume = torch.where(self._discrete[column], round_up(cut), cut)
            lower = torch.cat([boxes.lower, boxes.lower.scatter(1, column, resume)])
            upper = torch.cat([boxes.upper.scatter(1, column, cut), boxes.upper])
            children, parents = Boxes(lower, upper, boxes.case.repeat(2)), parents.repeat(2)
            whole = longest[:, 0] == 0
            if whole.any():
                upper[: len(boxes)][whole] = boxes.upper[whole]
                keep = torch.cat([torch.ones_like(whole), ~whole])
                children, parents = children[keep], parents[keep]
            boxes = children
        return boxes, parents

    def _lengths(self, boxes: Boxes) -> Tensor:
        """Return the half edges in lengthscales, with zero for what cannot be split."""
        divisible = (boxes.lower < boxes.center) & (boxes.center < boxes.upper)
        lengths = boxes.half_width * self._resolution
        if self._horizon is not None:
            lengths = torch.where(self._cuts(boxes) == boxes.center, lengths, lengths + 1e300)
        return torch.where(divisible, lengths, 0.0)

    def _cuts(self, boxes: Boxes) -> Tensor:
        cuts = boxes.center
        for edge in self._horizon or ():
            inside = (boxes.lower < edge) & (edge < boxes.upper)
            cuts = torch.where(inside & (self._resolution > 0), edge, cuts)
        return cuts
