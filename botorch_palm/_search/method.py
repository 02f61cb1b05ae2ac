"""What the search needs from a method, and the default one."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from botorch_palm._bounding.relaxation import Relaxation
from botorch_palm._bounding.shells import Shells, shell_cost
from botorch_palm._problem.boxes import Assessment, Boxes
from botorch_palm._problem.problem import Problem
from botorch_palm._search.heap import prime_heap
from botorch_palm._search.incumbent import Incumbent

# A box costs about this many multiplications for each unit of `Problem.work`.
_OPERATIONS = 100
# The shell bound is tried, and later traced regardless, once the search has cost these
# multiples of it.
_TRY_SHELLS, _TRACE_SHELLS = 0.25, 8


class Method(ABC):
    """A bound, with the branching rule and the batch sizes that suit it.

    Attributes:
        resolution: Multiplies a box's edges, of which the longest is bisected.
        depth_first: Whether the newest boxes come next, not those of least bound.
        min_batch: Boxes are split several times over to reach this many.
        max_batch: The most boxes to assess between two looks at the limits.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.resolution = problem.resolution
        self.depth_first = False
        self.min_batch = self.max_batch = 2

    def first_boxes(self) -> Boxes:
        """Return boxes that cover the roots."""
        return self.problem.domain.roots

    @abstractmethod
    def assess(
        self, boxes: Boxes, level: float, incumbent: Incumbent, deadline: float
    ) -> Assessment:
        """Bound the boxes. One whose bound reaches `level` is closed."""

    def review(
        self,
        boxes: Boxes,
        level: float,
        incumbent: Incumbent,
        num_nodes: int,
        deadline: float,
    ) -> Tensor | None:
        """Perhaps bound all open boxes anew. Called each time the search has doubled."""
        return None


class ClosedForm(Method):
    """`method="auto"`: batched closed-form bounds."""

    MAX_BATCH = 4096

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        prime_heap()
        self.relaxation = Relaxation(problem)
        # A batch should outweigh the fixed cost of its tensor operations, and be done
        # in a small part of a second.
        parts = max(1, sum(len(function.parts) for function in problem.functions))
        most = min(self.MAX_BATCH, 2**16 // problem.dim, 30_000_000 // problem.work)
        self.max_batch = max(4, most)
        least = min(192, 400_000 * parts // problem.work)
        self.min_batch = min(max(16, least), self.max_batch)
        self._shells: dict[int, Shells] = {}
        self._anchor_value = torch.inf

    def assess(
        self, boxes: Boxes, level: float, incumbent: Incumbent, deadline: float
    ) -> Assessment:
        return self.relaxation.assess(boxes, level, deadline)

    def review(
        self,
        boxes: Boxes,
        level: float,
        incumbent: Incumbent,
        num_nodes: int,
        deadline: float,
    ) -> Tensor | None:
        """Use the shell bound, whose cost is kept in proportion to the search's.

        It is tried on a few spheres early. If they fail, it can still narrow the gap of a
        search that will not finish, so it is traced much later if the tree still grows.
        """
        if not incumbent.exists:
            return None
        if incumbent.value < self._anchor_value - 1e-6:
            self._shells, self._anchor_value = {}, incumbent.value
        function, case = self.problem.objective, incumbent.case
        for copies in (1, 2):
            spent = (
                num_nodes * self.problem.work * _OPERATIONS / shell_cost(function, copies)
            )
            if spent < _TRY_SHELLS:
                break
            if is_new := copies not in self._shells:
                root = self.problem.domain.roots[case : case + 1]
                self._shells[copies] = Shells(function, root, incumbent.point, copies)
            shells = self._shells[copies]
            is_growing = spent > _TRACE_SHELLS and 8 * len(boxes) > num_nodes
            if not shells.is_traced and (
                is_growing or (is_new and shells.might_clear(level, deadline))
            ):
                shells.trace(level, deadline)
                break
        traced = [
            self._shells[n]
            for n in (2, 1)
            if n in self._shells and self._shells[n].is_traced
        ]
        if not traced:
            return None
        chunks = [boxes[start : start + 8192] for start in range(0, len(boxes), 8192)]
        return torch.cat([traced[0](chunk) for chunk in chunks])
