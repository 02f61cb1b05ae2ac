"""The default method's relaxation: each stage bounds the boxes that are still open."""

from __future__ import annotations

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import takewhile

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.lagrangian import lagrangian
from botorch_palm._bounding.algebra.minimization import negative_range, separate
from botorch_palm._bounding.algebra.monomials import count as count_monomials
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.choice.cascade import FIRST_HIGH_ORDER, TANGENT, Cascade, Cuts
from botorch_palm._bounding.choice.composition import Composition
from botorch_palm._bounding.choice.leaves import Enclosure
from botorch_palm._bounding.choice.noise import measured_noise
from botorch_palm._compiled.boxes import Assessment, Boxes
from botorch_palm._compiled.expression import CompiledExpression
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.problem import CompiledProblem, Quantity
from botorch_palm._rounding import round_down, round_up

# A chunk of boxes should fit the cache: its tables have a row of terms for each box, and
# its cubic moments about d³/2 numbers. And it should fit the memory, with all its cuts.
_MAX_CHUNK = 1280
_TERM_ENTRIES = 2**18
_MOMENT_ENTRIES = 2**20
_CUT_ENTRIES = 2**23
# Closing a box earns a stage one credit, and giving an open box its best bound earns less.
_BEST_CREDIT = 0.25
_MIN_CREDIT = 0.1
_MAX_PAUSE = 8
# A box that trimming shrank by so many bisections' worth is assessed again as it is. One
# that it hardly shrank has halves that would not close either, and is bisected twice.
_AMPLE_GAIN, _NO_GAIN = 0.75, 0.05
# So many constraints are also bounded subject to the others.
_COMBINED = 4


@dataclass
class Schedule:
    """Exponential back-off for one stage.

    A stage that closes or tightens too few boxes is skipped for 1, 2, 4, then 8 batches.
    It counts boxes and never reads a clock, so a search can be repeated exactly.

    Attributes:
        wait: How many more batches to skip.
        pause: How many to skip after the next batch with too little credit.
    """

    wait: int = 0
    pause: int = 1

    def record(self, credit: float) -> None:
        if credit >= _MIN_CREDIT:
            self.pause = 1
        else:
            self.wait, self.pause = self.pause, min(2 * self.pause, _MAX_PAUSE)


class Relaxation:
    """Bounds a problem on batches of boxes, and trims what cannot beat a cutoff.

    `_plan` chooses the stages for a batch. `_apply` applies one to the boxes that are still
    open: it takes each quantity's `_cuts`, and minimises them. A box that is a single point
    is just evaluated.

    Attributes:
        schedules: For each stage, its back-off.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._composition = problem, Composition(problem)
        quantities = *problem.objectives, *problem.constraints
        own = (q for q in quantities if isinstance(q, CompiledMean))
        self._own = {id(mean): Cascade(mean, problem.has_variance) for mean in own}
        self._cascades = [*self._own.values(), *self._composition.cascades]
        stages = max(map(len, self._cascades), default=FIRST_HIGH_ORDER)
        self.schedules = [Schedule() for _ in range(stages)]
        # With a variance only one stage is used, since each would bound it, at great cost.
        self._variance_stage = min(FIRST_HIGH_ORDER, stages - 1)
        longest = max((len(p) for f in problem.leaves for p in f.components), default=1)
        by_moments = max(256, 2 * _MOMENT_ENTRIES // problem.dim**3)
        by_cache = max(16, min(_MAX_CHUNK, _TERM_ENTRIES // longest, by_moments))
        per_cut = count_monomials(problem.dim, 3 if problem.dim <= 20 else 2)
        self._chunk = min(by_cache, 1 + _CUT_ENTRIES // (per_cut * len(quantities)))

    def fork(self) -> Relaxation:
        """Return the same bounds, with schedules of their own."""
        other = copy.copy(self)
        other.schedules = copy.deepcopy(self.schedules)
        return other

    def assess(self, boxes: Boxes, cutoff: float, deadline: float) -> Assessment:
        """Bound the boxes. Those that are not reached by the deadline get `-inf`."""
        lower, upper = boxes.lower.clone(), boxes.upper.clone()
        points = boxes.center.clone()
        bound = torch.full_like(lower[:, 0], -torch.inf)
        best_stage = torch.full_like(boxes.case, -1)
        has_width = (lower != upper).any(-1)
        if not has_width.all():
            bound[~has_width] = self._at_points(boxes[~has_width])
        num_tried = {}
        for stage, is_suited in self._plan(boxes):
            rows = (is_suited & has_width & (bound < cutoff)).nonzero()[:, 0]
            if len(rows) == 0:
                continue
            num_tried[stage] = len(rows)
            for chunk in self._chunks(rows):
                if len(boxes) > 1 and time.monotonic() > deadline:
                    break
                some = Boxes(lower[chunk], upper[chunk], boxes.case[chunk])
                result = self._apply(stage, some, cutoff, deadline)
                lower[chunk], upper[chunk] = result.boxes.lower, result.boxes.upper
                better = result.bound > bound[chunk]
                chunk = chunk[better]
                bound[chunk], points[chunk] = result.bound[better], result.points[better]
                best_stage[chunk] = stage
        self._credit(num_tried, best_stage, bound >= cutoff)
        trimmed = Boxes(lower, upper, boxes.case)
        return Assessment(
            trimmed, bound, points.clamp_(lower, upper), self._splits(boxes, trimmed)
        )

    def noise(self, boxes: Boxes, deadline: float) -> Tensor:
        """Estimate how far rounding alone keeps each box's bound below the truth."""
        stage = self._variance_stage if self._problem.has_variance else TANGENT
        noise = torch.zeros_like(boxes.lower[:, 0])
        for chunk in self._chunks(torch.arange(len(boxes), device=noise.device)):
            if time.monotonic() > deadline:
                break
            some = boxes[chunk]
            centers = Boxes(some.center, some.center, some.case)
            cuts = self._cuts(stage, centers, 0.0, deadline)
            noise[chunk] = measured_noise(self._problem, some, cuts)
        return noise

    def _plan(self, boxes: Boxes) -> list[tuple[int, Tensor]]:
        """Choose the stages to use now, each with a mask of the boxes that suit it."""
        num_stages = len(self.schedules)
        every = torch.ones_like(boxes.case, dtype=torch.bool)
        if self._problem.has_variance:
            return [(self._variance_stage, every)]
        masks = [
            cascade.worthwhile(boxes, num_stages)
            for cascade in self._cascades
            if cascade.has_kernels
        ]
        if not masks:  # With no kernel at all, every stage would give the same.
            masks = [torch.stack([every & (n == TANGENT) for n in range(num_stages)])]
        suited, plan, uncovered = reduce(torch.logical_or, masks), [], every
        for stage, schedule in reversed(list(enumerate(self.schedules))):
            if not schedule.wait:
                plan.append((stage, suited[stage]))
                uncovered = uncovered & ~suited[stage]
                continue
            schedule.wait -= 1
            if stage == TANGENT:  # Even while it waits, it takes what no later stage sees.
                plan.append((stage, uncovered))
        return plan[::-1]

    def _chunks(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Divide rows evenly into chunks that fit the cache."""
        count = -(-len(rows) // self._chunk)
        # An odd size keeps the rows of a table from competing for the same cache lines.
        return tuple(rows.split(-(-len(rows) // count) | 1))

    def _credit(
        self, num_tried: dict[int, int], best_stage: Tensor, closed: Tensor
    ) -> None:
        """Tell each stage's schedule what it earned, for each box that it was tried on."""
        worth = closed.double().clamp_(min=_BEST_CREDIT)
        credits = (best_stage + 1).bincount(worth, len(self.schedules) + 1)[1:].tolist()
        for stage, count in num_tried.items():
            self.schedules[stage].record(credits[stage] / count)

    def _splits(self, boxes: Boxes, trimmed: Boxes) -> Tensor:
        """Return how often to bisect each box: 0, 1 or 2 times.

        Trimming shows how near a bound came, and may do a bisection's work itself. The unit
        of its gain is what bisecting the longest edge takes off the squared radius.
        """
        before, after = (
            ((some.upper - some.lower) * self._problem.resolution).square_()
            for some in (boxes, trimmed)
        )
        gain = (before - after).sum(-1) / (0.75 * after.amax(-1))
        return 1 - (gain > _AMPLE_GAIN).long() + (gain < _NO_GAIN).long()

    def _at_points(self, boxes: Boxes) -> Tensor:
        """Bound boxes that are single points. An infeasible one gets the ceiling."""
        problem, x, case = self._problem, boxes.lower, boxes.case
        bound = problem.objective.floor_at(x, case).clamp_(max=problem.ceiling)
        if problem.space.is_constrained:
            # Moving a box's ends to the levels may have made it a point that misses a row.
            bound.masked_fill_(~problem.space.tighten(boxes)[1], problem.ceiling)
        for constraint in problem.constraints:
            bound.masked_fill_(constraint.floor_at(x, case) > 0, problem.ceiling)
        return bound

    def _cuts(self, stage: int, boxes: Boxes, cutoff: float, deadline: float) -> list[Cuts]:
        """Return the objective's cuts at the cutoff, then each constraint's at zero."""
        known = self._composition.enclose(stage, boxes)
        (objective,) = self._problem.objectives
        own = self._cuts_of(objective, cutoff, stage, boxes, known)
        return [own, *self._constraint_cuts(stage, boxes, known, deadline)]

    def _constraint_cuts(
        self, stage: int, boxes: Boxes, known: dict[int, Enclosure], deadline: float
    ) -> list[Cuts]:
        """Constraints that are not reached by the deadline are left out, which is valid."""
        in_time = takewhile(
            lambda _: time.monotonic() <= deadline, self._problem.constraints
        )
        every = (self._cuts_of(c, 0.0, stage, boxes, known) for c in in_time)
        return [c._replace(polynomials=[*c.polynomials, *c.conditions]) for c in every]

    def _combined(
        self, groups: list[Sequence[Polynomial]], boxes: Boxes, cutoff: float
    ) -> list[Polynomial]:
        """Return further cuts: the Lagrangians of the first cuts of some groups.

        No box lies within a linear equality, so a constraint may fail only along it. Any
        constraints may fail only together, and while no point is known, the objective's
        Lagrangian has no cutoff that it could reach.
        """
        linear, is_alone = self._problem.space.linear, cutoff < self._problem.ceiling
        if is_alone and not (linear is not None and (linear.low == linear.high).any()):
            return []
        every = [] if is_alone else [q for group in groups for q in group]
        if linear is None and len(every) < 2:
            return []
        return [
            lagrangian(first, [q for q in every if q is not first], linear, boxes)
            for first, *_ in [*filter(None, groups)][:_COMBINED]
        ]

    def _cuts_of(
        self,
        quantity: Quantity,
        cutoff: float,
        stage: int,
        boxes: Boxes,
        known: dict[int, Enclosure],
    ) -> Cuts:
        if isinstance(quantity, CompiledExpression):
            return self._composition.cuts(quantity, boxes, cutoff, known)
        return self._own[id(quantity)].cuts(stage, boxes, cutoff)

    def _apply(
        self, stage: int, boxes: Boxes, cutoff: float, deadline: float
    ) -> Assessment:
        """Bound the boxes with one stage. Whatever is not finite proves nothing.

        A feasible point below the cutoff has every polynomial at most zero, so any of them
        can close or trim a box, and so can any positive combination.
        """
        linear, ceiling = self._problem.space.linear, self._problem.ceiling
        objective, *constraints = self._cuts(stage, boxes, cutoff, deadline)
        limits = [q for cuts in constraints for q in cuts.polynomials]
        groups = [objective.conditions, *(cuts.polynomials for cuts in constraints)]
        conditions = [*objective.conditions, *self._combined(groups, boxes, cutoff)]
        first, *others = *objective.polynomials, *conditions, *limits
        if others or linear is not None:
            first = lagrangian(first, others, linear, boxes)
        lowest, trimmed, points = minimised([first, *others], boxes)

        own = len(lowest) - len(limits)
        bound = objective_bound(objective, lowest[:own], cutoff, ceiling)
        if constraints:
            bound.masked_fill_(is_infeasible(constraints, lowest[own:]), ceiling)
        is_empty = (trimmed.lower > trimmed.upper).any(-1)
        return Assessment(trimmed, bound.clamp(min=cutoff).where(is_empty, bound), points)


def minimised(cuts: list[Polynomial], boxes: Boxes) -> tuple[Tensor, Boxes, Tensor]:
    """Minimise each cut on each box.

    Returns:
        `cuts x B` lower bounds; the boxes, trimmed to where all cuts can be at most zero;
        and `B x d` points at which the first cut is low.
    """
    separable, s = separate(Polynomial.stack(cuts))
    lowest, limits = negative_range(separable)
    limits = limits.view(2, separable.dim, len(cuts), len(boxes)).amin(2).mT
    down, up = boxes.half_width * limits
    trimmed = Boxes(
        torch.maximum(boxes.lower, round_down(boxes.center - down)),
        torch.minimum(boxes.upper, round_up(boxes.center + up)),
        boxes.case,
    )
    points = boxes.point(s[:, : len(boxes)].T.nan_to_num_(0.0))
    return lowest.view(len(cuts), len(boxes)), trimmed, points


def is_infeasible(constraints: list[Cuts], lowest: Tensor) -> Tensor:
    """Say on which boxes some constraint is positive, given the minima of their cuts."""
    floors = [cuts.floor[None] for cuts in constraints if cuts.floor is not None]
    return (torch.cat([lowest, *floors]) > 0).any(0)


def objective_bound(cuts: Cuts, lowest: Tensor, cutoff: float, ceiling: float) -> Tensor:
    """Bound an objective on each box, given the minima of its cuts and conditions."""
    excess = lowest[: len(cuts.polynomials)].amax(0)
    if cuts.only_sign_is_valid:
        excess.clamp_(max=0)
    bound = round_down(excess + cutoff)
    is_closed = (excess >= 0) | (lowest > 0).any(0)
    bound = torch.where(is_closed, bound.clamp(min=cutoff), bound)
    return bound if cuts.floor is None else bound.maximum(cuts.floor.clamp(max=ceiling))
