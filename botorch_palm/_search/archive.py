"""The incumbent of several objectives: feasible points, none of which dominates another."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from botorch_palm._compiled.front import FAR, MAX_PAIRS, CompiledFront
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._search.descent import Descent
from botorch_palm._search.incumbent import Incumbent

# A point is taken if it gains this share of the tolerance, which keeps the archive small.
_GAIN = 0.6
# Beyond so many corners no point is taken, which caps the memory.
_MAX_CORNERS = 60_000
# Caps the comparisons of some points with all corners, so that a deadline is kept.
_MAX_COMPARISONS = 2**27
# The most corners that one round of descents aims at, and the most rounds.
_MAX_TARGETS, _MAX_ROUNDS = 1024, 8
_STEPS = 8


class Archive(Incumbent):
    """Keeps a `CompiledFront`'s staircase. Its `value` is zero once it has a point.

    Attributes:
        points: `n x d`.
        cases: `n`.
        values: `n x k` objectives, in units of their tolerances.
    """

    is_one_point = False

    def __init__(self, problem: CompiledProblem, polish: bool = True) -> None:
        super().__init__(problem, polish)
        assert isinstance(problem.objective, CompiledFront)
        self._front, roots = problem.objective, problem.space.roots
        self.points, self.cases = roots.lower[:0], roots.case[:0]
        self.values, self._deadline = self._front.staircase.corners[:0], math.inf

    def offer(self, points: Tensor, case: Tensor, deadline: float) -> None:
        """Take the points that gain enough, after a descent toward their own corners."""
        self._deadline, points, case = deadline, points[: self._most], case[: self._most]
        boxes = self.problem.space.smooth(points, case)
        points = Descent(self.problem, boxes).project(
            points.clamp(boxes.lower, boxes.upper), deadline
        )
        if not self.polishes:
            self.take(points, case)
            return
        excess, corners = self._front.staircase.excess(self._front.values(points, case))
        rows = (excess < -_GAIN * self.exists).nonzero()[:, 0]
        if len(rows):
            self._descend(points[rows], case[rows], corners[rows], deadline)
            self.take(points[rows], case[rows])

    def explore(self, samples: int, starts: int, deadline: float) -> None:
        """Fill the front in: descend toward each corner, from the nearest point so far."""
        if not self.polishes:
            return
        self._deadline, (points, case) = deadline, self._samples(samples)
        points, case = points[-self._most :], case[-self._most :]
        boxes = self.problem.space.decided(points, case)
        points = Descent(self.problem, boxes).project(
            points.clamp(boxes.lower, boxes.upper), deadline
        )
        self.take(points, case)
        for turn in range(_MAX_ROUNDS if self.exists else 0):
            corners = self._front.staircase.corners
            most = min(_MAX_TARGETS, self._most, 1 + MAX_PAIRS // len(self.values))
            stride = math.ceil(len(corners) / most)
            corners = corners[turn % stride :: stride]
            excess = reduce(
                torch.maximum, map(torch.sub, self.values.T, corners.T[..., None])
            )
            # Each corner is set by `k` points. They take turns.
            excess.add_(self.values[:, turn % corners.shape[1]], alpha=1e-9)
            rows = excess.argmin(-1)
            taken = self._descend(self.points[rows], self.cases[rows], corners, deadline)
            if 4 * taken < len(corners) or time.monotonic() > deadline:
                break

    def state(self) -> Any:
        return self.points, self.cases, self.values, self._front.staircase.corners

    def restore(self, state: Any) -> None:
        self.points, self.cases, self.values, self._front.staircase.corners = state
        self.value = 0.0 if len(self.points) else math.inf

    def merge(self, state: Any) -> None:
        """A worker's bounds rest on all its points, so none is left out."""
        points, cases, values, _ = state
        self._insert(points, cases, values, 0.0, lambda _: False)

    @property
    def _most(self) -> int:
        """How many points to look at in one go."""
        return _MAX_COMPARISONS // self._front.staircase.corners.numel()

    def _is_full(self, corners: int) -> bool:
        # A search that has no time at all still gets a few points.
        return corners >= _MAX_CORNERS or (
            corners > 64 and time.monotonic() > self._deadline
        )

    def _descend(
        self, points: Tensor, case: Tensor, corners: Tensor, deadline: float
    ) -> int:
        """Minimise each point's excess over its corner, and count the points taken."""

        def excesses(x: Tensor) -> tuple[Tensor, Tensor]:
            values, gradients = self._front.values_and_gradients(x, case)
            return values - corners, gradients * (corners < FAR)[..., None]

        boxes = self.problem.space.smooth(points, case)
        points = Descent(self.problem, boxes).minimise(excesses, points, _STEPS, deadline)
        return self._take(points, case)

    def take(self, points: Tensor, case: Tensor) -> None:
        self._take(self.problem.space.snap(points, case), case)

    def _take(self, points: Tensor, case: Tensor) -> int:
        values = self._front.values(points, case)
        is_feasible = values.isfinite().all(-1) & (
            self.problem.violation(points, case) == 0
        )
        points, case, values = points[is_feasible], case[is_feasible], values[is_feasible]
        return self._insert(points, case, values, _GAIN * self.exists, self._is_full)

    def _insert(
        self,
        points: Tensor,
        case: Tensor,
        values: Tensor,
        gain: float,
        is_full: Callable[[int], bool],
    ) -> int:
        """Add the points that gain so much, and drop those that they dominate."""
        staircase = self._front.staircase
        excess = staircase.excess(values)[0]
        # In this order, no point dominates an earlier one.
        rows = (excess < -gain).nonzero()[:, 0]
        rows = rows[values[rows].sum(-1).argsort()]
        rows = rows[staircase.insert(values[rows], gain, is_full)]
        if len(rows):
            kept = ~is_dominated(self.values, values[rows])
            self.points = torch.cat([self.points[kept], points[rows]])
            self.cases = torch.cat([self.cases[kept], case[rows]])
            self.values, self.value = torch.cat([self.values[kept], values[rows]]), 0.0
        return len(rows)


def is_dominated(values: Tensor, others: Tensor) -> Tensor:
    """Say which of `n x k` vectors some other vector is nowhere above."""
    columns = others.T.contiguous()
    return torch.cat(
        [
            reduce(torch.logical_and, map(torch.ge, block.T[..., None], columns)).any(-1)
            for block in values.split(max(1, MAX_PAIRS // len(others)))
        ]
    )
