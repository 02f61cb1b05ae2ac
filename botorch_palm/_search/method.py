"""What the search needs from a method."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from botorch_palm._compiled.boxes import Assessment, Boxes
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._search.incumbent import Incumbent


class Method(ABC):
    """A bound, with the branching rule and the batch sizes that suit it.

    Attributes:
        resolution: Multiplies a box's edges, of which the longest is bisected.
        depth_first: Whether the newest boxes come next, not those of least bound.
        min_batch: Boxes are refined until a batch has about this many.
        max_batch: The most boxes to assess between two looks at the limits.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self.problem = problem
        self.resolution = problem.resolution
        self.depth_first = False
        self.min_batch = self.max_batch = 2

    def first_boxes(self) -> Boxes:
        """Return boxes that cover the roots."""
        return self.problem.space.roots

    @abstractmethod
    def assess(
        self, boxes: Boxes, cutoff: float, incumbent: Incumbent, deadline: float
    ) -> Assessment:
        """Bound the boxes. One whose bound reaches `cutoff` is closed."""

    def noise(self, boxes: Boxes, deadline: float) -> Tensor | None:
        """Perhaps estimate how far rounding alone keeps each box's bound too low."""
        return None

    def review(
        self,
        boxes: Boxes,
        cutoff: float,
        incumbent: Incumbent,
        num_nodes: int,
        deadline: float,
    ) -> Tensor | None:
        """Perhaps bound all open boxes anew. Called each time the search has doubled."""
        return None
