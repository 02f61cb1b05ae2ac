"""Linear constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._rounding import gamma, round_down, round_up

# The linear programs of `rules_out`: how many, and how many coefficients they have in all.
_MAX_PROGRAMS, _PROGRAM_ENTRIES = 64, 2**16
_BLOCK_ENTRIES = 2**20


def most_rows(dim: int) -> int:
    """Return how many constraints are worth using on one box.

    No more than `dim` are active at a vertex. The others allow for a poor choice.
    """
    return dim + 16


def deepest(low: Tensor, high: Tensor, reach: Tensor, count: int) -> Tensor:
    """Choose, for each box, the `count` rows that cut off the largest share of their range.

    Row `i` asks for `low_i <= y_i <= high_i`, where the box has `|y_i| <= reach_i`. All
    three are `B x m`. A row that the whole box misses comes before any that it meets.
    """
    depth = (torch.maximum(low, -high) / reach).nan_to_num_(-torch.inf)
    return depth.topk(count, sorted=False).indices


@dataclass(frozen=True)
class LinearConstraints:
    """`low <= matrix @ x <= high`, to within `tolerance`.

    A proof covers every point within the tolerance, so that rounding cannot empty a
    region such as `0.1 + 0.2 == 0.3`.

    Attributes:
        matrix: `m x d`.
        low: `m`.
        high: `m`: equal to `low` in an equality, and infinite otherwise.
        tolerance: `m`.
    """

    matrix: Tensor
    low: Tensor
    high: Tensor
    tolerance: Tensor

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: Tensor) -> LinearConstraints:
        return LinearConstraints(
            self.matrix[rows], self.low[rows], self.high[rows], self.tolerance[rows]
        )

    def violation(self, x: Tensor) -> Tensor:
        """Return the `n x m` amounts by which points miss a row beyond its tolerance."""
        values = x @ self.matrix.T
        missed = values.clamp(self.low, self.high).sub_(values).abs_()
        return missed.sub_(self.tolerance).clamp_(min=0)

    def on_unit_cube(
        self, boxes: Boxes, count: int | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return `B x m x d` rows and `B x m` limits that every feasible `s` obeys.

        Given a `count`, each box gets no more rows than that: its `deepest`.
        """
        matrix, low, high = self._about_centers(boxes, count or len(self))
        return matrix * boxes.half_width[:, None], low, high

    def _about_centers(self, boxes: Boxes, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return up to `count` rows for each box, and limits on them at `x - center`."""
        step = max(1, _BLOCK_ENTRIES // len(self))
        if len(boxes) > step:
            blocks = (boxes[n : n + step] for n in range(0, len(boxes), step))
            matrices, lows, highs = zip(
                *(self._about_centers(block, count) for block in blocks), strict=True
            )
            return torch.cat(matrices), torch.cat(lows), torch.cat(highs)
        values, sizes = boxes.center @ self.matrix.T, self.matrix.abs().T
        size = (boxes.center.abs() + boxes.half_width) @ sizes
        margin = gamma(self.matrix.shape[1] + 8) * (size + self.low.abs())
        margin += self.tolerance
        low, high = self.low - values - margin, self.high - values + margin
        if len(self) <= count:
            return self.matrix.expand(len(boxes), -1, -1), low, high
        rows = deepest(low, high, boxes.half_width @ sizes, count)
        return self.matrix[rows], low.gather(1, rows), high.gather(1, rows)

    def rules_out(self, boxes: Boxes) -> Tensor:
        """Say which of the first few boxes the rows together prove to be empty.

        Branching cannot show that two rows miss each other narrowly along a whole face.
        A linear program suggests a positive combination of the rows (Farkas's lemma),
        and whether the box really misses that is checked here, with a margin.
        """
        empty = torch.zeros_like(boxes.case, dtype=torch.bool)
        if len(self.matrix) < 2:
            return empty
        count = min(len(self), _PROGRAM_ENTRIES // self.matrix.shape[1])
        programs = min(_MAX_PROGRAMS, _PROGRAM_ENTRIES // self.matrix[:count].numel())
        cubes = zip(*self.on_unit_cube(boxes[:programs], count), strict=True)
        for index, (rows, low, high) in enumerate(cubes):
            # Every row as `a @ s <= b`, in units of its own reach.
            sides, limits = torch.cat([-rows, rows]), torch.cat([-low, high])
            a, b = (x[limits.isfinite()].cpu().numpy() for x in (sides, limits))
            reach = abs(a).sum(-1) + abs(b) + 1e-300
            if (b >= 0).all() or not np.isfinite(reach).all():
                continue
            solution = linprog(
                np.eye(a.shape[1] + 1)[-1],
                A_ub=np.column_stack([a / reach[:, None], -np.ones_like(b)]),
                b_ub=b / reach,
                bounds=[(-1, 1)] * a.shape[1] + [(-1, None)],
            )
            if solution.status == 0:
                weights = abs(solution.ineqlin.marginals) / reach
                margin = gamma(sum(a.shape) + 4) * (weights @ reach)
                empty[index] = bool(-abs(weights @ a).sum() - margin > weights @ b)
        return empty

    def tighten(self, boxes: Boxes) -> Boxes:
        """Trim each column to what a row allows with all other columns at their best.

        A box that misses a row altogether comes back with `lower > upper`.
        """
        matrix, low, high = self._about_centers(boxes, most_rows(self.matrix.shape[1]))
        sizes = (matrix * boxes.half_width[:, None]).abs_()
        others = sizes.sum(-1, keepdim=True) - sizes
        least, most = low[:, :, None] - others, high[:, :, None] + others
        rising = matrix > 0
        from_center = [
            (torch.where(rising, first, second) / matrix).masked_fill_(matrix == 0, idle)
            for first, second, idle in (
                (least, most, -torch.inf),
                (most, least, torch.inf),
            )
        ]
        lower = round_down(boxes.center + from_center[0].amax(1))
        upper = round_up(boxes.center + from_center[1].amin(1))
        # A row whose columns are all fixed has no column to show that it is missed.
        is_missed = ((low > 0) | (high < 0)) & ~matrix.any(-1)
        lower.masked_fill_(is_missed.any(-1, keepdim=True), torch.inf)
        return Boxes(boxes.lower.fmax(lower), boxes.upper.fmin(upper), boxes.case)
