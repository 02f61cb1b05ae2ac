"""The tree of boxes: one step pops some, splits them and assesses the children."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._search.branching import Brancher
from botorch_palm._search.frontier import Frontier
from botorch_palm._search.incumbent import SHARED_NOISE, Incumbent
from botorch_palm._search.method import Method
from botorch_palm._search.tolerance import FixedCutoff, Tolerance
from botorch_palm._search.trials import try_corners

_MAX_OFFERS = 32
# The method's noise is first measured once so many boxes have stayed open.
_FIRST_MEASUREMENT = 512


class Tree:
    """The branch-and-bound tree: the open boxes, and the least bound of the closed ones.

    Invariant: every feasible point is in an open box, or is no better than `closed_bound`.

    Attributes:
        frontier: The open boxes, but for those that are lent.
        lent: The open boxes that workers have, and their bounds.
        floor: A bound that is known in advance.
        closed_bound: The least bound of all that was closed or trimmed away.
        num_nodes: How many boxes have been assessed.
        finest: A box below this size is closed, whatever its bound.
        on_close: If set, is shown each batch of closed boxes.
    """

    def __init__(
        self, method: Method, incumbent: Incumbent, tolerance: Tolerance | FixedCutoff
    ) -> None:
        self.problem = incumbent.problem
        self.method, self.incumbent, self.tolerance = method, incumbent, tolerance
        self.frontier = Frontier(self.problem.space.roots)
        self.lent: deque[tuple[Boxes, Tensor]] = deque()
        self.floor, self.closed_bound = self.problem.floor, math.inf
        self.num_nodes, self.finest = 0, 0.0
        self.on_close: Callable[[Boxes], None] | None = None
        self.brancher = Brancher(self.problem, method.resolution)
        self._num_kept, self._next_measurement = 0, _FIRST_MEASUREMENT

    @property
    def cutoff(self) -> float:
        """The bound that closes a box. With no incumbent, only an empty box gets there."""
        if not self.incumbent.exists:
            return self.problem.ceiling
        noise = min(self.incumbent.noise, SHARED_NOISE)
        return self.tolerance.cutoff(self.incumbent.value, noise)

    @property
    def bound(self) -> float:
        return min(self.closed_bound, self._lowest, self.incumbent.value)

    @property
    def is_finished(self) -> bool:
        return self._lowest >= self.cutoff

    @property
    def open_boxes(self) -> Boxes:
        """A copy of all the boxes that are below the cutoff."""
        every = (self.frontier.boxes, self.frontier.bounds), *self.lent
        return Boxes.cat([boxes[bounds < self.cutoff] for boxes, bounds in every])

    @property
    def _lowest(self) -> float:
        return min([self.frontier.lowest(), *(float(own.min()) for _, own in self.lent)])

    def plant(self, max_nodes: float, deadline: float) -> None:
        """Assess the first boxes."""
        boxes, linear = self.method.first_boxes(), self.problem.space.linear
        if linear is not None:
            boxes = boxes[~linear.rules_out(boxes)]
        floor = torch.full_like(boxes.lower[:, 0], self.floor)
        if 0 < 2 * len(boxes) < self.method.min_batch <= max_nodes:
            # So few would cost a whole batch's fixed time, and hardly ever close.
            self.frontier.push(*self.feasible(boxes, floor))
            self.step(max_nodes, deadline)
        else:
            self._assess(boxes, floor, max_nodes, deadline)

    def step(self, max_nodes: float, deadline: float, wanted: float = math.inf) -> None:
        """Branch on a batch of open boxes, and assess the children: about `wanted`."""
        count = int(min(self.method.max_batch, max(self.method.min_batch, wanted))) // 2
        boxes, splits, bounds = self.frontier.pop(count, self.method.depth_first)
        done = bounds >= self.cutoff
        if done.any():
            self._close(boxes, bounds, done)
            boxes, splits, bounds = boxes[~done], splits[~done], bounds[~done]
        if len(boxes):
            children, parents = self.brancher.split(boxes, splits)
            least, most = self.method.min_batch, self.method.max_batch
            count = min(max(least, len(children) + least // 4), most)
            children, rows = self.brancher.refine(children, count, self.incumbent)
            self._assess(children, bounds[parents[rows]], max_nodes, deadline)

    def review(self, deadline: float, growth: float = 1.0) -> None:
        """Let the method raise all open boxes' bounds, as after so many times the work."""
        boxes, num_nodes = self.frontier.boxes, int(growth * self.num_nodes)
        bounds = self.method.review(boxes, self.cutoff, self.incumbent, num_nodes, deadline)
        if bounds is not None:
            self.frontier.bounds.clamp_(min=_finite_or_nothing(bounds))

    def _assess(
        self, boxes: Boxes, bounds: Tensor, max_nodes: float, deadline: float
    ) -> None:
        """Assess as many boxes as the limits allow; the rest keep their `bounds`."""
        boxes, bounds = self.feasible(boxes, bounds)
        while len(boxes):
            # Even batches, since a small remainder would cost a whole batch's fixed time.
            even = math.ceil(len(boxes) / math.ceil(len(boxes) / self.method.max_batch))
            count = int(min(even, max_nodes - self.num_nodes))
            if count <= 0 or (self.num_nodes and time.monotonic() > deadline):
                self.frontier.push(boxes, bounds)
                return
            self._assess_batch(boxes[:count], bounds[:count], deadline)
            boxes, bounds = boxes[count:], bounds[count:]

    def _assess_batch(self, boxes: Boxes, inherited: Tensor, deadline: float) -> None:
        cutoff = self.cutoff
        result = self.method.assess(boxes, cutoff, self.incumbent, deadline)
        self.num_nodes += len(boxes)
        bounds = _finite_or_nothing(result.bound).maximum(inherited)
        trimmed = (result.boxes.lower > boxes.lower) | (result.boxes.upper < boxes.upper)
        if trimmed.any():
            self.closed_bound = min(self.closed_bound, cutoff)
        done = bounds >= cutoff
        if count := int((~done).sum()):
            most = max(_MAX_OFFERS, count // 16) if self.incumbent.is_one_point else count
            best = bounds.argsort()[: min(count, most)]
            # A box that is closed below the cutoff has no later chance to offer its point.
            is_last = ~done & self._is_exhausted(boxes, bounds, deadline)
            best = torch.cat([best, is_last.nonzero()[:, 0]])
            self.incumbent.offer(result.points[best], boxes.case[best], deadline)
            if self.incumbent.is_one_point and is_last.any():
                try_corners(self.incumbent, boxes[is_last][:_MAX_OFFERS])
            elif is_last.any():
                # A front's bounds rise with each point that is added, these boxes' too.
                again = self.method.assess(boxes[is_last], cutoff, self.incumbent, deadline)
                bounds[is_last] = bounds[is_last].maximum(_finite_or_nothing(again.bound))
                self.incumbent.give_up(boxes[is_last])
            done |= is_last
            left, rows = self.feasible(result.boxes[~done], (~done).nonzero()[:, 0])
            splits = 1 if result.splits is None else result.splits[rows]
            self.frontier.push(left, bounds[rows], splits)
        self._close(boxes, bounds, done)

    def _is_exhausted(self, boxes: Boxes, bounds: Tensor, deadline: float) -> Tensor:
        """Say which boxes cannot be split, or are kept open by rounding alone.

        Where the noise leaves no room within the tolerance, splitting would go on for ever.
        Measuring it costs as much as a bound, so that backs off while it is small.
        """
        exhausted, cutoff = self.brancher.is_exhausted(boxes), self.cutoff
        if self.finest:
            exhausted |= self.brancher.size(boxes) < self.finest
        rows = (bounds < cutoff).nonzero()[:, 0]
        self._num_kept += len(rows)
        if self._num_kept < self._next_measurement or not self.incumbent.exists:
            return exhausted
        if (noise := self.method.noise(boxes[rows], deadline)) is not None:
            is_noisy = 2 * noise > self.incumbent.value - cutoff
            exhausted[rows] |= is_noisy & (bounds[rows] + 2 * noise >= cutoff)
            if is_noisy.any():
                return exhausted
        self._next_measurement = 4 * self._num_kept
        return exhausted

    def feasible(self, boxes: Boxes, numbers: Tensor) -> tuple[Boxes, Tensor]:
        """Tighten the boxes, and drop the empty ones along with their `numbers`."""
        space = self.problem.space
        boxes, is_left = self.incumbent.uncovered(boxes)
        if is_left is not None:
            boxes, numbers = boxes[is_left], numbers[is_left]
        if not space.is_constrained and not space.levels:
            return boxes, numbers
        boxes, alive = space.tighten(boxes)
        return boxes[alive], numbers[alive]

    def _close(self, boxes: Boxes, bounds: Tensor, done: Tensor) -> None:
        lowest = float(torch.where(done, bounds, math.inf).min())
        self.closed_bound = min(self.closed_bound, lowest)
        if self.on_close is not None:
            self.on_close(boxes[done])


def _finite_or_nothing(bounds: Tensor) -> Tensor:
    return bounds.nan_to_num(-math.inf, -math.inf, -math.inf)
