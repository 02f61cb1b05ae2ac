"""The best feasible point so far, and the ways to look for a better one."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.expression import CompiledExpression
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._search.local import LocalProblem, descend

# Caps the operations of one pass over sample points, so that a deadline is kept.
_MAX_WORK = 2e8
# A formula with jumps is evaluated by intervals, at about so many operations a slot.
_AT_JUMPS = 200
_PENALTY = 10.0
_BEST_CENTERS = 7
_BESIDE = 64
# More noise than this at the best point may come from a jump, a pole or a warp's steep end,
# which other points do not share.
SHARED_NOISE = 1e-6

Vet = Callable[[Tensor, Tensor], Tensor]


class Incumbent:
    """Holds the best point, whose value is infinite until a feasible one is found.

    Args:
        problem: The problem.
        polish: Whether to use local search. A proof does not depend on it.
        vet: If given, says which of some `n x d` points, in their cases, may be taken.

    Attributes:
        is_one_point: Not so in the subclasses that hold a front, or regions. A search is
            then not drawn toward `point`, and every open box offers a point.
    """

    is_one_point = True

    def __init__(
        self, problem: CompiledProblem, polish: bool = True, vet: Vet | None = None
    ) -> None:
        self.problem, self.vet = problem, vet
        self.value = math.inf
        self.point = problem.space.roots.center[0]
        self.case = 0
        self._noise: float | None = None
        self.polishes = polish
        self._wait, self._pause = 0, 1

    @property
    def exists(self) -> bool:
        return self.value < math.inf

    @property
    def noise(self) -> float:
        """How far a bound on the best point alone stays below its value, in a formula."""
        if self._noise is None:
            self._noise, objective = 0.0, self.problem.objective
            if isinstance(objective, CompiledExpression):
                case = self.problem.space.roots.case[self.case, None]
                gap = self.value - float(objective.floor_at(self.point[None], case))
                most = SHARED_NOISE if objective.formula.has_jumps else 1.0
                self._noise = min(gap, most) if gap > 0 else 0.0
        return self._noise

    def accept(self, value: float, point: Tensor, case: int) -> None:
        """Take a feasible point, if it is better."""
        if value < self.value:
            self.value, self.point, self.case = value, point.clone(), case
            self._noise = None

    def offer(self, points: Tensor, case: Tensor, deadline: float) -> None:
        """Try the points that a batch of boxes suggests, the most promising first."""
        before = self.value
        self.take(points, case)
        if self.value < before - 1e-7:
            self._polish(self.point, self.case, deadline)
        elif self.problem.is_constrained:
            # A box's point hardly ever meets an equality, so repair one now and then.
            self._wait -= 1
            if self._wait < 0:
                self._polish(points[0], int(case[0]), deadline)
                self._pause = 1 if self.value < before - 1e-7 else min(2 * self._pause, 8)
                self._wait = self._pause if self.exists else 0

    def uncovered(self, boxes: Boxes) -> tuple[Boxes, Tensor | None]:
        """Trim off what needs no bound; also say which boxes are left, unless all are."""
        return boxes, None

    def give_up(self, boxes: Boxes) -> None:
        """Take note of boxes that were closed without reaching the cutoff."""

    def state(self) -> Any:
        """Return what has been found, for a worker or from one."""
        return self.value, self.point, self.case

    def restore(self, state: Any) -> None:
        """Take over a state, in a worker."""
        (self.value, self.point, self.case), self._noise = state, None

    def merge(self, state: Any) -> None:
        """Add what a worker has found."""
        self.accept(*state)

    def explore(self, samples: int, starts: int, deadline: float) -> None:
        """Run a multistart search from the best of the centres and some Sobol points."""
        if not self.polishes:
            return
        problem, most = self.problem, self._most_points
        if problem.has_variance and starts > 1 and len((centers := self._centers(most))[0]):
            near = self._around(*centers, min(most, 256))
            self._descend_from(*near, min(starts, 32), deadline)
        points, case = self._samples(samples)
        if not problem.is_constrained:
            starts = min(starts, max(2, most // 8))
        self._descend_from(points, case, starts, deadline)

    def _descend_from(
        self, points: Tensor, case: Tensor, starts: int, deadline: float
    ) -> None:
        problem = self.problem
        order = self.merit(points, case).argsort()
        if starts > 1 and not problem.is_constrained:
            # Good values crowd into few basins, so a third of the starts ignore them.
            spread = torch.arange(len(points), device=order.device).flip(0)
            rows = torch.cat([order[: starts - starts // 3], spread[: starts // 3]])
            case = case[rows]
            points = descend(problem, problem.space.roots[case], points[rows], deadline)
            order = self.merit(points, case).argsort()
            starts = 2
        self.take(points[order[:64]], case[order[:64]])
        for row in order[: min(starts, 8)].tolist():
            self._polish(points[row], int(case[row]), deadline)

    def merit(self, points: Tensor, case: Tensor) -> Tensor:
        """Return the values, with a penalty on violations. They rank starting points."""
        values = self.problem.objective.value(points, case)
        if self.problem.is_constrained:
            values += _PENALTY * self.problem.violation(points, case)
        return values.nan_to_num_(math.inf, math.inf, math.inf)

    def take(self, points: Tensor, case: Tensor) -> None:
        """Take the best of some points that is feasible, with no local search."""
        points = self.problem.space.snap(points, case)
        values = self.problem.objective.value(points, case)
        if self.problem.is_constrained:
            values.masked_fill_(self.problem.violation(points, case) != 0, math.inf)
        is_better = values.nan_to_num_(math.inf, math.inf, math.inf) < self.value
        if self.vet is not None and len(rows := is_better.nonzero()[:, 0]):
            values[rows[~self.vet(points[rows], case[rows])]] = math.inf
        row = int(values.argmin())
        self.accept(float(values[row]), points[row], int(case[row]))

    def _polish(self, point: Tensor, case: int, deadline: float) -> None:
        """Descend with the discrete choices relaxed, then again with them made."""
        if not self.polishes or time.monotonic() > deadline:
            return
        space = self.problem.space
        box = space.roots[case : case + 1]
        points = LocalProblem(self.problem, box, point).solve(deadline)[None]
        if space.levels or space.cardinalities or space.jumps:
            starts = torch.cat([points, point[None]])
            boxes = space.smooth(starts, box.case.expand(2))
            starts = starts.clamp(boxes.lower, boxes.upper)
            differ = not (torch.equal(*boxes.lower) and torch.equal(*boxes.upper))
            local = [
                LocalProblem(self.problem, boxes[n : n + 1], starts[n])
                for n in range(1 + differ)
            ]
            points = torch.stack([problem.solve(deadline) for problem in local])
        self.take(points, box.case.expand(len(points)))

    @property
    def _most_points(self) -> int:
        slots = sum(len(e.formula) for e in self.problem.expressions if e.formula.has_jumps)
        return max(8, int(_MAX_WORK / (self.problem.work + _AT_JUMPS * slots)))

    def _samples(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the centres and so many Sobol points, or as many as there is time for."""
        centers = self._centers(self._most_points)
        even = self._sobol(min(count, self._most_points))
        return torch.cat([centers[0], even[0]]), torch.cat([centers[1], even[1]])

    def _sobol(self, count: int) -> tuple[Tensor, Tensor]:
        cube = SobolEngine(self.problem.dim).draw(count, dtype=torch.float64)
        roots = self._roots(count)
        return roots.point(2 * cube.to(roots.lower) - 1), roots.case

    def _centers(self, most: int) -> tuple[Tensor, Tensor]:
        """Return the first function's centres, moved into the roots."""
        components = self.problem.leaves[0].components if self.problem.leaves else ()
        count = len(components[0]) if components else 0
        stride = max(1, -(-count // most))
        roots = self._roots(len(range(0, count, stride)))
        points = roots.center.clone()
        for component in components:
            for factor in component.factors if len(component) == count else ():
                points[:, list(factor.columns)] = factor.centers[::stride]
        return points.clamp_(roots.lower, roots.upper), roots.case

    def _around(self, centers: Tensor, case: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Scatter points about the best centres, up to a tenth of a lengthscale away.

        A variance dips at each centre, so an acquisition function peaks beside the best
        ones, in a region that is too small for even samples to find.
        """
        best = self.merit(centers, case).argsort()[:_BEST_CENTERS]
        rows = best[torch.arange(count, device=best.device) % len(best)]
        engine = SobolEngine(self.problem.dim + 1, scramble=True, seed=0)
        cube = engine.draw(count, dtype=torch.float64).to(centers)
        steps = torch.nn.functional.normalize(cube[:, 1:] - 0.5) * 0.01 ** cube[:, :1] / 10
        points = centers[rows] + (steps / self.problem.resolution).nan_to_num_(
            0.0, 0.0, 0.0
        )
        roots = self.problem.space.roots[case[rows]]
        return points.clamp_(roots.lower, roots.upper), roots.case

    def _roots(self, count: int) -> Boxes:
        roots = self.problem.space.roots
        # A large odd stride keeps the cases from following the Sobol points' pattern.
        steps = torch.arange(count, device=roots.case.device) * 2654435761 >> 8
        return roots[steps % len(roots)]


def beside(
    problem: CompiledProblem, point: Tensor, case: int, reach: float = 1e-5
) -> tuple[Tensor, Tensor]:
    """Return points around one, from a few roundings to `reach` of the box away.

    They keep its discrete choices and the linear equalities.
    """
    space, root = problem.space, problem.space.roots[case : case + 1]
    box = space.decided(point[None], root.case)
    cube = SobolEngine(problem.dim, scramble=True, seed=0).draw(_BESIDE, dtype=point.dtype)
    steps = (2 * cube.to(point) - 1) * box.half_width
    if space.linear is not None:
        normals = space.linear.matrix[space.linear.low == space.linear.high] * (
            box.half_width > 0
        )
        steps -= steps @ torch.linalg.pinv(normals) @ normals
    lengths = torch.logspace(-15, math.log10(reach), _BESIDE, dtype=point.dtype).to(point)
    points = (point + steps * lengths[:, None]).clamp(box.lower, box.upper)
    return points, root.case.expand(_BESIDE)
