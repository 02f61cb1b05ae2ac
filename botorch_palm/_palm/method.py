"""The paper's Algorithm 1, as a method for the common search loop."""

from __future__ import annotations

import math
import time

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_palm._compiled.boxes import Assessment, Boxes
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._palm.miqcp import Env, NodeBuilder
from botorch_palm._palm.node import PiecewiseRelaxation
from botorch_palm._palm.settings import PalmMean
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.local import LocalProblem
from botorch_palm._search.method import Method
from botorch_palm._search.tolerance import Units


class Palm(Method):
    """For each box, a local search for an upper bound and an MIQCP for a lower one."""

    def __init__(
        self,
        problem: CompiledProblem,
        settings: PalmMean,
        env: Env,
        scale: float,
        units: Units,
    ) -> None:
        super().__init__(problem)
        self._builder = NodeBuilder(problem, settings, env, scale, units)
        self._settings, self._scale = settings, self._builder.scale
        cube = SobolEngine(problem.dim).draw(128, dtype=torch.float64)
        self._pattern = 2 * cube.to(self.resolution) - 1
        self.depth_first = settings.selection == "depth_first"
        if settings.branching == "longest_relative_edge":
            half_width = problem.space.roots.half_width[0]
            self.resolution = (1 / half_width).nan_to_num(posinf=0.0)

    def first_boxes(self) -> Boxes:
        """Divide the root box into a grid whose cells' edges are as alike as possible."""
        root = self.problem.space.roots
        lengths = (root.half_width[0] * self.resolution).tolist()
        counts = [1] * self.problem.dim
        while True:
            column = max(range(len(counts)), key=lambda j: lengths[j] / counts[j])
            total = math.prod(counts) // counts[column] * (counts[column] + 1)
            if total > self._settings.root_boxes or lengths[column] == 0:
                break
            counts[column] += 1
        ranges = [torch.arange(count, device=root.case.device) for count in counts]
        cells = torch.cartesian_prod(*ranges).view(-1, len(counts))
        divisions = root.lower.new_tensor(counts)
        lower, upper = (
            root.lower.lerp(root.upper, c / divisions) for c in (cells, cells + 1)
        )
        return Boxes(lower, upper, root.case.repeat(len(cells)))

    def assess(
        self, boxes: Boxes, cutoff: float, incumbent: Incumbent, deadline: float
    ) -> Assessment:
        results = [
            self._assess_one(boxes[row : row + 1], cutoff, incumbent, deadline)
            for row in range(len(boxes))
        ]
        bounds = boxes.lower.new_tensor([bound for bound, _ in results])
        return Assessment(boxes, bounds, torch.cat([point for _, point in results]))

    def _assess_one(
        self, box: Boxes, cutoff: float, incumbent: Incumbent, deadline: float
    ) -> tuple[float, Tensor]:
        settings, problem = self._settings, self.problem
        node, point = self._builder.relax(box), box.center
        if node.analytic_bound >= cutoff:
            return node.analytic_bound, point
        if settings.local_search:
            point = LocalProblem(problem, box, point[0]).solve(deadline)[None]
        upper_bound = math.inf
        if problem.violation(point, box.case) == 0:
            upper_bound = float(problem.objective.value(point, box.case))
            incumbent.accept(upper_bound, point[0], int(box.case))
        if settings.early_stop and self._dips_below(node, point, cutoff):
            return node.analytic_bound, point

        excess = (upper_bound - incumbent.value) / self._scale if incumbent.exists else 0
        gap = self._scale * max(settings.min_node_gap, min(settings.max_node_gap, excess))
        seconds = min(settings.node_timeout_sec, deadline - time.monotonic())
        bound = self._builder.lower_bound(node, cutoff, gap, seconds)
        # A bound above a feasible value can only come from numerical trouble.
        if bound > upper_bound + 1e-6:
            bound = -math.inf
        return max(bound, node.analytic_bound), point

    def _dips_below(self, node: PiecewiseRelaxation, start: Tensor, cutoff: float) -> bool:
        """Look for a feasible point that shows that the MIQCP cannot close the box."""
        box = node.box
        for radius in (2.0, 0.6, 0.2):
            steps = self._pattern * (radius * box.half_width)
            points = (start + steps).clamp_(box.lower, box.upper)
            feasible = self.problem.violation(points, box.case) == 0
            lowest, row = torch.where(feasible, node(points), torch.inf).min(0)
            if lowest < cutoff:
                return True
            start = points[row]
        return False
