"""Splitting boxes."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.problem import Problem
from botorch_palm._rounding import round_up

# This many lengthscales from its centre, every kernel is below float64's resolution.
_HORIZON = 40.0
# An undecided column counts as this many times its length.
_URGENCY = 1e3


class Brancher:
    """Bisects each box's longest edge, after multiplying the edges by `resolution`.

    Of a box that reaches far beyond the data, the empty part is cut off first. Then
    come the columns that a cardinality constraint has yet to decide.
    """

    def __init__(self, problem: Problem, resolution: Tensor) -> None:
        self._resolution = resolution
        self._discrete = problem.domain.discrete if problem.domain.levels else None
        self._cardinalities = problem.domain.cardinalities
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
        lower, upper = boxes.lower, boxes.upper
        longest = ((upper - lower) * self._resolution).amax(-1).clamp_(max=1e300)
        return self._cuts(lower, upper)[1].amax(-1) <= 1e-3 * longest

    def split(self, boxes: Boxes, times: Tensor) -> tuple[Boxes, Tensor]:
        """Bisect each box up to so many times. Also return each child's parent."""
        lower, upper = boxes.lower, boxes.upper
        parents = torch.arange(len(boxes), device=lower.device)
        for done in range(int(times.max())):
            cuts, lengths, apart = self._cuts(lower, upper)
            longest, column = lengths.max(-1, keepdim=True)
            cut = resume = cuts.gather(1, column)
            if apart is not None:
                resume = torch.where(apart.gather(1, column), round_up(cut), cut)
            left, right = upper.scatter(1, column, cut), lower.scatter(1, column, resume)
            others, splits = parents, (longest[:, 0] > 0) & (times[parents] > done)
            if not splits.all():
                left = torch.where(splits[:, None], left, upper)
                right, upper, others = right[splits], upper[splits], parents[splits]
            lower, upper = torch.cat([lower, right]), torch.cat([left, upper])
            parents = torch.cat([parents, others])
        return Boxes(lower, upper, boxes.case[parents]), parents

    def _cuts(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return where to cut each edge, and its length: zero if it cannot be cut.

        Also say which cuts belong to the left part alone, if any do.
        """
        cuts = torch.add(lower / 2, upper, alpha=0.5)
        divisible = (lower < cuts).logical_and_(cuts < upper)
        lengths = torch.where(divisible, (upper - lower).mul_(self._resolution), 0.0)
        apart = None if self._discrete is None else self._discrete.expand_as(cuts)
        for cardinality in self._cardinalities:
            own = cardinality.cuts(lower, upper)
            undecided = ~own.isnan()
            cuts = own.where(undecided, cuts)
            lengths = torch.where(undecided, _URGENCY * (lengths + 1e-9), lengths)
            apart = undecided if apart is None else apart | undecided
        for edge in self._horizon or ():
            inside = (lower < edge) & (edge < upper)
            cuts = torch.where(inside, edge, cuts)
            lengths.masked_fill_(inside, torch.inf)
        return cuts, lengths, apart
