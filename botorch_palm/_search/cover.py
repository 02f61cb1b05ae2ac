"""The incumbent of a search for all good points: a few boxes that cover those found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._problem.warping import Warping
from botorch_palm._rounding import round_down, round_up
from botorch_palm._search.descent import Descent
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.touching import touching

# The faces are pushed out from so many new points at a time, in at most so many steps.
_MAX_SEEDS, _STEPS = 4, 30
# So many points are compared with each other at a time.
_MAX_NEW = 256
# A step is at most this share of a column's range, and so many lengthscales, so that it
# stays in its basin.
_LONGEST_SHARE, _LONGEST = 0.05, 0.3


class Hulls(NamedTuple):
    """Boxes, each with the best point that it holds and that point's value."""

    boxes: Boxes
    points: Tensor
    values: Tensor

    def joined(self, other: Hulls) -> Hulls:
        points, values = (torch.cat(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Hulls(Boxes.cat([self.boxes, other.boxes]), points, values)

    def merged(self, widened: Callable[[Boxes], Boxes], is_new: Tensor) -> Hulls:
        """Merge the boxes that touch once they are widened, until none do.

        Args:
            widened: Widens boxes.
            is_new: A mask of the boxes. The others are known not to touch each other.
        """
        wide, count, rows = widened(self.boxes), len(self.values), is_new.nonzero()[:, 0]
        first, second = touching(wide[rows], wide)
        edges = rows[first].cpu().numpy(), second.cpu().numpy()
        graph = coo_array((edges[0] >= 0, edges), shape=(count, count))
        groups, found = connected_components(graph, directed=False)
        if groups == count:
            return self
        labels, order = wide.case.new_tensor(found), self.values.argsort()
        sizes = labels.bincount()
        best = order[labels[order].argsort(stable=True)][sizes.cumsum(0) - sizes]
        boxes = self.boxes[best].holding(self.boxes, labels)
        hulls = Hulls(boxes, self.points[best], self.values[best])
        return hulls.merged(widened, sizes > 1)


@dataclass(frozen=True)
class Widening:
    """How far a region reaches beyond its good points.

    A warped column takes the shorter of a step in the user's units and one in its own, so
    that a range of small values on a logarithmic scale stays useful.

    Attributes:
        steps: `d` lengths in the user's units, which are zero for a category.
        share: Those lengths as a share of their ranges.
        warpings: Each column's map from those units.
    """

    steps: Tensor
    share: float
    warpings: tuple[Warping, ...]

    def __call__(self, boxes: Boxes, roots: Boxes) -> Boxes:
        lower, upper = boxes.lower - self.steps, boxes.upper + self.steps
        for column, (warping, step) in enumerate(
            zip(self.warpings, self.steps, strict=True)
        ):
            if warping.steps and step > 0:
                ends = torch.stack([boxes.lower[:, column], boxes.upper[:, column]])
                limits = torch.stack([roots.lower[:, column], roots.upper[:, column]])
                raw, allowed = warping.inverse(ends), warping.inverse(limits).aminmax(dim=0)
                moved = warping.forward(torch.cat([raw - step, raw + step]).clamp(*allowed))
                least, most = torch.cat([ends, moved]).aminmax(dim=0)
                own = self.share * (limits[1] - limits[0])
                lower[:, column] = least.maximum(ends[0] - own)
                upper[:, column] = most.minimum(ends[1] + own)
        return Boxes(lower.maximum(roots.lower), upper.minimum(roots.upper), boxes.case)


class Cover(Incumbent):
    """Keeps hulls around the feasible points below a fixed `value`, which are called good.

    A region is a widened hull. Regions only grow, so a box that lies in one needs no bound.

    Args:
        problem: The problem.
        value: The value below which a point is good.
        widening: How far regions reach.
        first: The incumbent of the search for the optimum, whose point is good.

    Attributes:
        hulls: Each face of each hull has a good point on it.
        given_up: The boxes that were closed without reaching the cutoff.
    """

    is_one_point = False

    def __init__(
        self, problem: CompiledProblem, value: float, widening: Widening, first: Incumbent
    ) -> None:
        super().__init__(problem, first.polishes)
        self.value, self.point, self.case = value, first.point, first.case
        self._widening, roots = widening, problem.space.roots
        point = first.point[None]
        hull = Boxes(point, point, roots.case[first.case, None])
        self.hulls = Hulls(hull, point, point.new_tensor([first.value]))
        self.given_up, self._is_explored = roots[:0], False
        self._categories = problem.space.discrete & (widening.steps == 0)
        self._longest = (_LONGEST / problem.resolution).minimum(_LONGEST_SHARE * roots.span)

    @property
    def regions(self) -> Boxes:
        """The widened hulls, whose ends in a discrete column are levels."""
        wide = self._widened(self.hulls.boxes)
        for column, levels in self.problem.space.levels.items():
            first, stop = _level_range(wide, column, levels)
            wide.lower[:, column], wide.upper[:, column] = levels[first], levels[stop - 1]
        return wide

    def explore(self, samples: int, starts: int, deadline: float) -> None:
        """Push out the first hull. The search's own boxes find the others."""
        if self.polishes and not self._is_explored:
            self._is_explored = True
            self._add(self._pushed(self.hulls, deadline))

    def offer(self, points: Tensor, case: Tensor, deadline: float) -> None:
        boxes = self.problem.space.decided(points, case)
        points = points.clamp(boxes.lower, boxes.upper)
        if self.polishes:
            points = Descent(self.problem, boxes).project(points, deadline)
        self._cover(points, case, self.polishes, deadline)

    def take(self, points: Tensor, case: Tensor) -> None:
        self._cover(self.problem.space.snap(points, case), case, False, 0.0)

    def uncovered(self, boxes: Boxes) -> tuple[Boxes, Tensor]:
        """A region that spans a box in all columns but one takes an end off it."""
        regions = self.regions
        rows, own = touching(boxes, regions)
        lower, upper, region = boxes.lower[rows], boxes.upper[rows], regions[own]
        below, above = lower < region.lower, upper > region.upper
        outside = (below.long() + above).sum(-1, keepdim=True)
        is_discrete = self.problem.space.discrete
        start = round_up(region.upper).where(is_discrete, region.upper)
        stop = round_down(region.lower).where(is_discrete, region.lower)
        places = rows[:, None].expand_as(lower)
        left = Boxes(
            boxes.lower.scatter_reduce(
                0, places, start.where(above & (outside == 1), lower), "amax"
            ),
            boxes.upper.scatter_reduce(
                0, places, stop.where(below & (outside == 1), upper), "amin"
            ),
            boxes.case,
        )
        is_left = (left.lower <= left.upper).all(-1)
        return left, is_left.index_fill_(0, rows[outside[:, 0] == 0], False)

    def give_up(self, boxes: Boxes) -> None:
        boxes = Boxes.cat([self.given_up, boxes])
        self.given_up = boxes[self.uncovered(boxes)[1]]

    def polish(self, deadline: float) -> None:
        """Improve each hull's best point, within the hull."""
        hulls, points, values = self.hulls
        boxes = self.problem.space.decided(points, hulls.case)
        boxes = Boxes(
            boxes.lower.maximum(hulls.lower), boxes.upper.minimum(hulls.upper), hulls.case
        )
        rows = self._objective_rows(hulls.case, 0.0)
        moved = Descent(self.problem, boxes).minimise(rows, points, _STEPS, deadline)
        new = self._good_values(moved, hulls.case)
        points = moved.where((new < values)[:, None], points)
        self.hulls = Hulls(hulls, points, new.minimum(values))

    def state(self) -> Any:
        return self.hulls, self.given_up

    def restore(self, state: Any) -> None:
        self.hulls, self.given_up = state[0], state[1][:0]

    def merge(self, state: Any) -> None:
        self._add(state[0])
        self.give_up(state[1])

    def _cover(self, points: Tensor, case: Tensor, may_push: bool, deadline: float) -> None:
        """Add hulls around those of the points that are good and not yet covered."""
        values, spots = self._good_values(points, case), Boxes(points, points, case)
        rows = values.argsort()[: int(values.isfinite().sum())]
        while len(rows := rows[self.uncovered(spots[rows])[1]]):
            some, rows = rows[:_MAX_NEW], rows[_MAX_NEW:]
            found = Hulls(spots[some], points[some], values[some])
            self._add(self._pushed(found, deadline) if may_push else found)
            may_push = False

    def _add(self, hulls: Hulls) -> None:
        every = self.hulls.joined(hulls)
        is_new = torch.ones_like(every.values, dtype=torch.bool)
        is_new[: len(self.hulls.values)] = False
        self.hulls = every.merged(self._neighbourhood, is_new)

    def _widened(self, boxes: Boxes) -> Boxes:
        return self._widening(boxes, self.problem.space.roots[boxes.case])

    def _neighbourhood(self, boxes: Boxes) -> Boxes:
        """Widen boxes, and number the ordered levels so that neighbours touch."""
        wide = self._widened(boxes)
        for column, levels in self.problem.space.levels.items():
            if self._widening.steps[column] > 0:
                wide.lower[:, column], wide.upper[:, column] = _level_range(
                    wide, column, levels
                )
        return wide

    def _good_values(self, points: Tensor, case: Tensor) -> Tensor:
        """Return the values, which are infinite at the points that are not good."""
        values = self.problem.objective.value(points, case)
        is_good = (values <= self.value) & (self.problem.violation(points, case) == 0)
        return values.where(is_good & values.isfinite(), torch.inf)

    def _objective_rows(
        self, case: Tensor, shift: float
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        def rows(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = self.problem.objectives[0].value_and_gradient(x, case)
            return value[:, None] - shift, gradient[:, None]

        return rows

    def _pushed(self, found: Hulls, deadline: float) -> Hulls:
        """Grow the first few hulls, by walking from their points toward each face."""
        dim, (hulls, points, values) = self.problem.dim, found
        seeds = torch.arange(min(len(points), _MAX_SEEDS), device=points.device)
        slopes = self.problem.resolution.diag()
        slopes = torch.cat([slopes, -slopes]).repeat(len(seeds), 1)
        seeds = seeds.repeat_interleave(2 * dim)
        space, starts, case = self.problem.space, points[seeds], hulls.case[seeds]
        boxes, is_ordered = space.decided(starts, case), space.discrete & ~self._categories
        if is_ordered.any():  # A second walk takes those columns as continuous.
            roots = space.roots[case]
            lower = roots.lower.where(is_ordered, boxes.lower)
            upper = roots.upper.where(is_ordered, boxes.upper)
            boxes = Boxes.cat([boxes, Boxes(lower, upper, case)])
            seeds, starts, slopes, case = (
                torch.cat([x, x]) for x in (seeds, starts, slopes, case)
            )
        limit = self._objective_rows(case, self.value)

        def heights(x: Tensor) -> tuple[Tensor, Tensor]:
            return ((x - starts) * slopes).sum(-1, keepdim=True), slopes[:, None]

        ends = Descent(self.problem, boxes, limit, self._longest).minimise(
            heights, starts, _STEPS, deadline
        )
        if is_ordered.any():
            boxes = space.decided(ends, case)
            ends = ends.clamp(boxes.lower, boxes.upper)
            ends = Descent(self.problem, boxes, limit).project(ends, deadline)
        ends = ends.where(self._good_values(ends, case).isfinite()[:, None], starts)
        return Hulls(hulls.holding(Boxes(ends, ends, case), seeds), points, values)


def _level_range(boxes: Boxes, column: int, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the index of each box's first level, and the index after its last."""
    return (
        torch.searchsorted(levels, boxes.lower[:, column].contiguous()),
        torch.searchsorted(levels, boxes.upper[:, column].contiguous(), right=True),
    )
