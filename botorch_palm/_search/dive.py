"""Following the lowest box down, to a point on a jump or to a box that cannot close."""

from __future__ import annotations

import math
import time

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._search import trials
from botorch_palm._search.tolerance import FixedCutoff
from botorch_palm._search.tree import Tree

# Each step keeps so many boxes, and bisects each so many times.
_BEAM, _SPLITS = 3, 6
# Floats are dense near zero. There, a box of this many lengthscales counts as a point.
_POINT = 1e-30
# Each step also shrinks a box at zero by this factor, since bisection would take too long.
_SHRINK = 1e-4
# The number of boxes at the first dive: with a jump or a singularity, and otherwise.
_EARLY, _LATE = 1024, 32768
# A search ends if it could not take more than this share off its gap.
_WORTHWHILE = 0.1
# With no feasible point, it ends when so many dives in a row have got stuck.
_WITHOUT_POINT = 3
# About so many open boxes give a trial point before each dive.
_PROJECTED = 128


class Diver:
    """A depth-first descent from the lowest open box, each time the tree has doubled.

    Breadth-first, the boxes along a jump or a pole multiply long before one of them is
    small. A dive gets to the resolution of float64 in a few dozen batches. Its corners
    find the points that local search cannot, such as those at which `x == 0.3`. If its last
    box is still open, then no amount of splitting will lift the bound above that box's.

    It leaves the frontier as it is, so the proof does not depend on it.
    """

    def __init__(self, tree: Tree) -> None:
        self._tree, self._times_stuck = tree, 0
        expressions = tree.problem.expressions
        self._first: float = math.inf
        # Regions end at their resolution, whatever lies in them.
        if expressions and not isinstance(tree.tolerance, FixedCutoff):
            is_rough = any(e.formula.has_conditions for e in expressions)
            self._first = _EARLY if is_rough else _LATE

    def is_hopeless(self, max_nodes: float, deadline: float) -> bool:
        """Dive, unless it is too early. Say whether the search should give up."""
        tree = self._tree
        if tree.num_nodes < self._first:
            return False
        rows = tree.frontier.bounds.argsort()
        rows = rows[:: max(1, len(rows) // _PROJECTED)]
        trials.try_projected(tree.incumbent, tree.frontier.boxes[rows], deadline)
        if tree.incumbent.is_one_point and tree.incumbent.exists:
            trials.try_towards_zero(tree.incumbent)
        lowest, stuck = tree.frontier.lowest(), self._dive(max_nodes, deadline)
        self._times_stuck = self._times_stuck + 1 if stuck < math.inf else 0
        if stuck == math.inf or not tree.incumbent.exists:
            return self._times_stuck >= _WITHOUT_POINT
        # A better point may yet prune a finite bound, so the search gets one more turn.
        return stuck == -math.inf or (
            self._times_stuck > 1
            and stuck - lowest <= _WORTHWHILE * (tree.incumbent.value - lowest)
        )

    def _dive(self, max_nodes: float, deadline: float) -> float:
        """Return the bound of a box that cannot close, or infinity if none is found."""
        tree = self._tree
        boxes, bounds = tree.frontier.boxes, tree.frontier.bounds
        last, stuck = None, math.inf
        while time.monotonic() < deadline:
            rows = bounds.argsort(stable=True)[:_BEAM]
            if len(rows):
                trials.try_corners(tree.incumbent, boxes[rows])
            rows = rows[bounds[rows] < tree.cutoff]
            if len(rows) == 0:
                break
            boxes, bounds = boxes[rows], bounds[rows]
            size = ((boxes.upper - boxes.lower) * tree.problem.resolution).amax(-1)
            is_point = tree.brancher.is_exhausted(boxes) | (size < _POINT)
            last = boxes[is_point][:1] if is_point.any() else boxes[:1]
            if is_point.any():
                stuck = float(bounds[is_point].min())
                break
            children, parents = tree.brancher.split(boxes, torch.full_like(rows, _SPLITS))
            small, rows = _at_origin(boxes)
            children, parents = Boxes.cat([small, children]), torch.cat([rows, parents])
            boxes, bounds = tree.feasible(children, bounds[parents])
            if not 0 < len(boxes) <= max_nodes - tree.num_nodes:
                break
            result = tree.method.assess(boxes, tree.cutoff, tree.incumbent, deadline)
            tree.num_nodes += len(boxes)
            bounds = bounds.fmax(result.bound)
        if last is not None:
            trials.try_projected(tree.incumbent, last, deadline)
        if last is not None and tree.incumbent.is_one_point:
            trials.try_around(tree.incumbent, last, deadline)
        return stuck if stuck < tree.cutoff else math.inf


def _at_origin(boxes: Boxes) -> tuple[Boxes, Tensor]:
    """Return a far smaller part of each box that reaches zero, and those boxes' rows."""
    lower, upper = boxes.lower, boxes.upper
    zero = torch.zeros_like(lower).clamp(lower, upper)
    rows = (
        ((zero.abs() <= _SHRINK * (upper - lower)) | (lower == upper))
        .all(-1)
        .nonzero()[:, 0]
    )
    small = Boxes(zero.lerp(lower, _SHRINK), zero.lerp(upper, _SHRINK), boxes.case)
    return small[rows], rows
