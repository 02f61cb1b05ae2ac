"""Linear constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._rounding import gamma, round_down, round_up

_MAX_PROGRAMS = 64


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
        missed = torch.maximum(self.low - values, values - self.high)
        return missed.sub_(self.tolerance).clamp_(min=0)

    def on_unit_cube(self, boxes: Boxes) -> tuple[Tensor, Tensor, Tensor]:
        """Return `B x m x d` rows and `B x m` limits that every feasible `s` obeys."""
        values = boxes.center @ self.matrix.T
        size = (boxes.center.abs() + boxes.half_width) @ self.matrix.abs().T
        margin = gamma(self.matrix.shape[1] + 8) * (size + self.low.abs())
        margin += self.tolerance
        rows = self.matrix * boxes.half_width[:, None]
        return rows, self.low - values - margin, self.high - values + margin

    def rules_out(self, boxes: Boxes) -> Tensor:
        """Say which of the first few boxes the rows together prove to be empty.

        Branching cannot show that two rows miss each other narrowly along a whole face.
        A linear program suggests a positive combination of the rows (Farkas's lemma),
        and whether the box really misses that is checked here, with a margin.
        """
        empty = torch.zeros_like(boxes.case, dtype=torch.bool)
        if len(self.matrix) < 2:
            return empty
        cubes = zip(*self.on_unit_cube(boxes[:_MAX_PROGRAMS]), strict=True)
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
        rows, low, high = self.on_unit_cube(boxes)
        sizes = rows.abs()
        others = sizes.sum(-1, keepdim=True) - sizes
        least, most = low[:, :, None] - others, high[:, :, None] + others
        rising = self.matrix > 0
        from_center = [
            (torch.where(rising, first, second) / self.matrix).masked_fill_(
                self.matrix == 0, idle
            )
            for first, second, idle in (
                (least, most, -torch.inf),
                (most, least, torch.inf),
            )
        ]
        lower = round_down(boxes.center + from_center[0].amax(1))
        upper = round_up(boxes.center + from_center[1].amin(1))
        return Boxes(boxes.lower.fmax(lower), boxes.upper.fmin(upper), boxes.case)
