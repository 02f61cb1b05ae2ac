"""The region that a search covers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.cardinality import CompiledCardinality
from botorch_palm._compiled.jumps import Jumps
from botorch_palm._compiled.linear import LinearConstraints
from botorch_palm._problem.space import nearest_level
from botorch_palm._problem.warping import Warping


@dataclass(frozen=True)
class CompiledSpace:
    """The points of any root box that are on the levels and obey the constraints.

    Attributes:
        roots: One box for each case, in the order of the cases.
        levels: The sorted allowed values of each discrete column.
        linear: The linear constraints, if there are any.
        cardinalities: The limits on how many columns are in use.
        avoided: Points that are left out, of a space that has only finitely many.
        jumps: Where formulas jump, if that is known of any continuous column.
        warpings: The warped columns that formulas read, each with its warping.
    """

    roots: Boxes
    levels: dict[int, Tensor]
    linear: LinearConstraints | None
    cardinalities: tuple[CompiledCardinality, ...] = ()
    avoided: frozenset[tuple[float, ...]] = frozenset()
    jumps: Jumps | None = None
    warpings: tuple[tuple[int, Warping], ...] = ()

    @property
    def is_constrained(self) -> bool:
        return self.linear is not None or bool(self.cardinalities or self.avoided)

    @cached_property
    def discrete(self) -> Tensor:
        """A mask over the columns."""
        mask = torch.zeros_like(self.roots.lower[0], dtype=torch.bool)
        mask[list(self.levels)] = True
        return mask

    def tighten(self, boxes: Boxes) -> tuple[Boxes, Tensor]:
        """Trim boxes to the constraints and levels; also say which are not empty."""
        alive = (boxes.lower <= boxes.upper).all(-1)
        for cardinality in self.cardinalities:
            boxes, possible = cardinality.tighten(boxes)
            alive &= possible
        if self.linear is not None:
            boxes = self.linear.tighten(boxes)
        if self.levels:
            lower, upper = boxes.lower.clone(), boxes.upper.clone()
            for column, levels in self.levels.items():
                first = torch.searchsorted(levels, lower[:, column].contiguous())
                stop = torch.searchsorted(levels, upper[:, column].contiguous(), right=True)
                alive &= first < stop
                lower[:, column] = levels[first.clamp_(max=len(levels) - 1)]
                upper[:, column] = levels[stop - 1]
            boxes = Boxes(lower, upper, boxes.case)
        if self.avoided:
            is_point = (boxes.lower == boxes.upper).all(-1)
            alive[is_point] &= ~self._is_avoided(boxes.lower[is_point])
        return boxes, alive & (boxes.lower <= boxes.upper).all(-1)

    def violation(self, x: Tensor) -> Tensor:
        """Count what `n x d` points break, the linear constraints aside."""
        total = torch.zeros_like(x[:, 0])
        for cardinality in self.cardinalities:
            total += cardinality.violation(x)
        return total + self._is_avoided(x) if self.avoided else total

    def decided(self, x: Tensor, case: Tensor) -> Boxes:
        """Return the root boxes of `n x d` points, with discrete choices made near them."""
        boxes = self.roots[case]
        for cardinality in self.cardinalities:
            boxes = cardinality.decided(boxes, x)
        x = x.clamp(boxes.lower, boxes.upper)
        lower, upper = boxes.lower.clone(), boxes.upper.clone()
        for column, levels in self.levels.items():
            lower[:, column] = upper[:, column] = levels[
                nearest_level(levels, x[:, column])
            ]
        return Boxes(lower, upper, case)

    def smooth(self, x: Tensor, case: Tensor) -> Boxes:
        """Return the `decided` boxes, with the points' sides of all jumps chosen too."""
        boxes = self.decided(x, case)
        return boxes if self.jumps is None else self.jumps.around(boxes, x)

    def snap(self, x: Tensor, case: Tensor) -> Tensor:
        """Move `n x d` points to their nearest levels, and drop the columns too many."""
        if not self.levels and not self.cardinalities:
            return x
        boxes = self.decided(x, case)
        return x.clamp(boxes.lower, boxes.upper)

    def _is_avoided(self, x: Tensor) -> Tensor:
        found = [tuple(point) in self.avoided for point in x.tolist()]
        return torch.tensor(found, dtype=torch.bool, device=x.device)
