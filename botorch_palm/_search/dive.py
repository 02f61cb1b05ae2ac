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
# Two open boxes of the first size, the second apart, show a line with too many to close.
_TINY, _APART = 1e-12, 1e-7
# An unbounded box below this size gives no trial point, as rounding would swamp its value.
_NEAR_POLE = 1e-7
# The ranges of at most twice so many boxes are compared.
_COMPARED = 1024
# Each step also shrinks a box at zero by this factor, since bisection would take too long.
_SHRINK = 1e-4
# The number of boxes at the first dive: with a jump or a singularity, and otherwise.
_EARLY, _LATE = 1024, 32768
# A search ends if it could not take more than this share off its gap.
_WORTHWHILE = 0.1
# When so many dives in a row have got stuck, it also ends if it has no feasible point, or
# if the last doubling of the tree took less than this share off its gap.
_PATIENCE, _STALLED = 3, 0.01
# Regions with a box that cannot close give up all boxes below this share of a root's size.
_COARSE = 0.01
# About so many open boxes give a trial point before each dive.
_PROJECTED = 128


class Diver:
    """A depth-first descent from a few open boxes, each time the tree has doubled.

    Breadth-first, the boxes along a jump or a pole multiply long before one of them is
    small. A dive gets to the resolution of float64 in a few dozen batches. Its corners
    find the points that local search cannot, such as those at which `x == 0.3`. If its last
    box is still open, then no amount of splitting will lift the bound above that box's.

    It leaves the frontier as it is, so the proof does not depend on it.
    """

    def __init__(self, tree: Tree) -> None:
        self._tree, self._times_stuck, self._lowest = tree, 0, -math.inf
        expressions = tree.problem.expressions
        self._rough = [e for e in expressions if e.formula.has_conditions]
        # The judge may turn down whole boxes that the formulas allow.
        is_early = self._rough or tree.incumbent.vet is not None
        self._first = _EARLY if is_early else _LATE if expressions else math.inf
        self._generator = torch.Generator().manual_seed(0)

    def is_hopeless(self, max_nodes: float, deadline: float) -> bool:
        """Dive, unless it is too early. Say whether the search should give up."""
        tree = self._tree
        if tree.num_nodes < self._first:
            return False
        rows = tree.frontier.bounds.argsort()
        rows = rows[:: max(1, len(rows) // _PROJECTED)]
        trials.try_projected(tree.incumbent, tree.frontier.boxes[rows], deadline)
        if self._rough:
            trials.try_edges(tree.incumbent, tree.frontier.boxes[rows])
        if tree.incumbent.is_one_point and tree.incumbent.exists:
            trials.try_towards_zero(tree.incumbent)
        lowest, stuck = tree.frontier.lowest(), self._dive(max_nodes, deadline)
        rise, self._lowest = lowest - self._lowest, lowest
        self._times_stuck = self._times_stuck + 1 if stuck < math.inf else 0
        if stuck == math.inf or not tree.incumbent.exists:
            return self._times_stuck >= _PATIENCE
        if isinstance(tree.tolerance, FixedCutoff):
            if self._times_stuck > 1:  # Regions can still be made tight elsewhere.
                size = float(tree.brancher.size(tree.problem.space.roots).max())
                tree.finest, self._first = _COARSE * size, math.inf
            return False
        # A better point may yet prune a finite bound, so the search gets one more turn.
        gap = tree.incumbent.value - lowest
        return (
            stuck == -math.inf
            or (self._times_stuck > 1 and stuck - lowest <= _WORTHWHILE * gap)
            or (self._times_stuck >= _PATIENCE and rise <= _STALLED * gap)
        )

    def _dive(self, max_nodes: float, deadline: float) -> float:
        """Return the bound of a box that cannot close, or infinity if none is found."""
        tree = self._tree
        boxes, bounds = tree.frontier.boxes, tree.frontier.bounds
        last, stuck = None, math.inf
        while time.monotonic() < deadline:
            rows = self._beam(boxes, bounds)
            boxes, bounds, size = boxes[rows], bounds[rows], tree.brancher.size(boxes[rows])
            is_tried = (bounds > -math.inf) | (size > _NEAR_POLE)
            if is_tried.any():
                trials.try_corners(tree.incumbent, boxes[is_tried])
            if not (is_open := bounds < tree.cutoff).any():
                break
            boxes, bounds, size = boxes[is_open], bounds[is_open], size[is_open]
            is_point = tree.brancher.is_exhausted(boxes) | (size < _POINT)
            if _are_apart(boxes.center[size < _TINY] * tree.problem.resolution):
                stuck = float(bounds[size < _TINY].min())
            if is_tried.all():
                last = boxes[is_point][:1] if is_point.any() else boxes[:1]
            if is_point.any():
                stuck = min(stuck, float(bounds[is_point].min()))
                break
            times = torch.full_like(boxes.case, _SPLITS)
            children, parents = tree.brancher.split(boxes, times)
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
            trials.try_between(tree.incumbent, last)
            trials.try_around(tree.incumbent, last, deadline)
        return stuck if stuck < tree.cutoff else math.inf

    def _beam(self, boxes: Boxes, bounds: Tensor) -> Tensor:
        """Return the rows of the lowest boxes, then of open ones with the widest ranges.

        Beside a `0 / 0` the bounds are as low as on it, but only there do the ranges stay
        wide. Ties are broken at random, so that the boxes spread along it.
        """
        order = bounds.argsort(stable=True)
        lowest, others = order[:_BEAM], order[_BEAM:]
        others = others[bounds[others] < self._tree.cutoff]
        others = others[:: max(1, len(others) // _COMPARED)]
        if not self._rough or len(others) == 0:
            return lowest
        widths = torch.stack([e.width_in_columns(boxes[others]) for e in self._rough])
        noise = torch.rand(len(others), generator=self._generator).to(bounds)
        widths = widths.sum(0).clamp(max=1e300) * (1 + noise)
        return torch.cat([lowest, others[widths.argsort(descending=True)[:_BEAM]]])


def _are_apart(points: Tensor) -> bool:
    return len(points) > 1 and bool((points - points[0]).abs().max() > _APART)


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
