"""The default method's bound: climb the ladder with the boxes that survive."""

from __future__ import annotations

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.lagrangian import lagrangian
from botorch_palm._bounding.algebra.minimization import negative_range, separate
from botorch_palm._bounding.choice.ladder import Ladder
from botorch_palm._problem.boxes import Assessment, Boxes
from botorch_palm._problem.problem import Problem
from botorch_palm._rounding import round_down, round_up

# A chunk of boxes should fit the cache: its tables have a row of terms for each box, and
# its cubic moments about d³/2 numbers.
_MAX_CHUNK = 1280
_TERM_ENTRIES = 2**18
_MOMENT_ENTRIES = 2**20
# Closing a box earns a rung one credit, and giving an open box its best bound earns less.
_BEST_CREDIT = 0.25
_MIN_CREDIT = 0.1
_MAX_PAUSE = 8


@dataclass
class Schedule:
    """Rests a rung that does not pay, for longer each time.

    It counts boxes and never reads a clock, so a search can be repeated exactly.
    """

    wait: int = 0
    pause: int = 1

    def record(self, credit: float) -> None:
        if credit >= _MIN_CREDIT:
            self.pause = 1
        else:
            self.wait, self.pause = self.pause, min(2 * self.pause, _MAX_PAUSE)


class Relaxation:
    """Bounds a problem on batches of boxes, and trims what cannot beat a level.

    Attributes:
        schedules: For each rung, what has been learnt about whether it pays.
    """

    def __init__(self, problem: Problem) -> None:
        self._linear, self._ceiling = problem.domain.linear, problem.ceiling
        self._objective = Ladder(problem.objective)
        self._constraints = [Ladder(function) for function in problem.constraints]
        rungs = max(map(len, [self._objective, *self._constraints]))
        self.schedules = [Schedule() for _ in range(rungs)]
        longest = max((len(p) for f in problem.functions for p in f.parts), default=1)
        by_moments = max(256, 2 * _MOMENT_ENTRIES // problem.dim**3)
        self._chunk = max(16, min(_MAX_CHUNK, _TERM_ENTRIES // longest, by_moments))

    def assess(self, boxes: Boxes, level: float, deadline: float) -> Assessment:
        """Bound the boxes. Those that are not reached by the deadline get `-inf`."""
        lower, upper = boxes.lower.clone(), boxes.upper.clone()
        points = boxes.center.clone()
        bound = torch.full_like(lower[:, 0], -torch.inf)
        winner = torch.full_like(boxes.case, -1)
        tried = {}
        for rung, rows in self._plan(boxes):
            rows = (rows & (bound < level)).nonzero()[:, 0]
            if len(rows) == 0:
                continue
            tried[rung] = len(rows)
            for chunk in rows.tensor_split(-(-len(rows) // self._chunk)):
                if len(boxes) > 1 and time.monotonic() > deadline:
                    break
                some = Boxes(lower[chunk], upper[chunk], boxes.case[chunk])
                result = self._climb(rung, some, level)
                lower[chunk], upper[chunk] = result.boxes.lower, result.boxes.upper
                better = result.bound > bound[chunk]
                chunk = chunk[better]
                bound[chunk], points[chunk] = result.bound[better], result.points[better]
                winner[chunk] = rung
        worth = (bound >= level).double().clamp_(min=_BEST_CREDIT)
        credits = (winner + 1).bincount(worth, len(self.schedules) + 1)[1:].tolist()
        for rung, count in tried.items():
            self.schedules[rung].record(credits[rung] / count)
        return Assessment(
            Boxes(lower, upper, boxes.case), bound, points.clamp_(lower, upper)
        )

    def _plan(self, boxes: Boxes) -> list[tuple[int, Tensor]]:
        """Choose the rungs to use now, each with the boxes that suit it."""
        suited = self._objective.worthwhile(boxes, len(self.schedules))
        for ladder in self._constraints:
            suited = suited | ladder.worthwhile(boxes, len(self.schedules))
        plan, covered = [], torch.zeros_like(boxes.case, dtype=torch.bool)
        for rung, schedule in reversed(list(enumerate(self.schedules))):
            if schedule.wait:
                schedule.wait -= 1
                if rung == 1:  # The tangent bound takes what no other rung will see.
                    plan.append((rung, ~covered))
                continue
            covered |= suited[rung]
            plan.append((rung, suited[rung]))
        return plan[::-1]

    def _climb(self, rung: int, boxes: Boxes, level: float) -> Assessment:
        """Bound the boxes with one rung. Whatever is not finite proves nothing."""
        quadratic = self._objective.cut(rung, boxes, level)
        cuts = [ladder.cut(rung, boxes, 0.0) for ladder in self._constraints]
        if cuts or self._linear is not None:
            quadratic = lagrangian(quadratic, cuts, self._linear, boxes)
        separable, point = separate(quadratic)
        lowest, limits = negative_range(separable)
        if self._objective.is_damped(rung):
            lowest.clamp_(max=0)
        bound = round_down(lowest + level)
        bound = torch.where(lowest >= 0, bound.clamp(min=level), bound)
        for cut in cuts:
            violation, cut_limits = negative_range(separate(cut)[0])
            bound.masked_fill_(violation > 0, self._ceiling)
            limits = torch.minimum(limits, cut_limits)
        reach = limits * boxes.half_width
        trimmed = Boxes(
            torch.maximum(boxes.lower, round_down(boxes.center - reach[0])),
            torch.minimum(boxes.upper, round_up(boxes.center + reach[1])),
            boxes.case,
        )
        empty = (trimmed.lower > trimmed.upper).any(-1)
        bound = torch.where(empty, bound.clamp(min=level), bound)
        return Assessment(trimmed, bound, boxes.point(point.nan_to_num_(0.0)))
