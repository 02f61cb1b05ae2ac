"""The default method."""

from __future__ import annotations

from torch import Tensor

from botorch_palm._bounding.choice.front import FrontRelaxation
from botorch_palm._bounding.choice.relaxation import Relaxation
from botorch_palm._compiled.boxes import Assessment, Boxes
from botorch_palm._compiled.front import CompiledFront
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._search.heap import prime_heap
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.method import Method
from botorch_palm._search.shell_schedule import ShellSchedule


class ClosedForm(Method):
    """`method="auto"`: batched closed-form bounds."""

    MAX_BATCH = 4096

    def __init__(self, problem: CompiledProblem) -> None:
        super().__init__(problem)
        prime_heap()
        self._is_front = is_front = isinstance(problem.objective, CompiledFront)
        self.relaxation = (FrontRelaxation if is_front else Relaxation)(problem)
        # A batch should outweigh the fixed cost of its tensor operations, and be done
        # in a small part of a second.
        components = max(1, sum(len(leaf.components) for leaf in problem.leaves))
        most = min(self.MAX_BATCH, 2**16 // problem.dim, 30_000_000 // problem.work)
        self.max_batch = max(4, most)
        least = min(192, 400_000 * components // problem.work)
        if problem.has_variance:
            least = least * min(problem.dim, 8) // 2
        self.min_batch = min(max(16, least), self.max_batch)
        self._shells = ShellSchedule(problem)

    def assess(
        self, boxes: Boxes, cutoff: float, incumbent: Incumbent, deadline: float
    ) -> Assessment:
        return self.relaxation.assess(boxes, cutoff, deadline)

    def noise(self, boxes: Boxes, deadline: float) -> Tensor | None:
        # A mean's margins are the same everywhere, so the cutoff allows for them already.
        # So does a front's, whose tolerance is far above them.
        if self._is_front or not (self.problem.expressions or self.problem.constraints):
            return None
        return self.relaxation.noise(boxes, deadline)

    def review(
        self,
        boxes: Boxes,
        cutoff: float,
        incumbent: Incumbent,
        num_nodes: int,
        deadline: float,
    ) -> Tensor | None:
        return self._shells.review(boxes, cutoff, incumbent, num_nodes, deadline)
