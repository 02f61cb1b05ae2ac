"""From a problem of one objective to its near-optimal `Regions`."""

from __future__ import annotations

import math
import time
from contextlib import closing
from dataclasses import replace

import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_palm._arguments.options import Options
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.front import MAX_PAIRS
from botorch_palm._driver.monitor import Monitor, logger
from botorch_palm._driver.optimum import Optimum
from botorch_palm._driver.run import keeping_result, run, warn_of_gap
from botorch_palm._judge.judge import Judge, Verdict
from botorch_palm._problem.problem import Problem
from botorch_palm._regions import Region, Regions
from botorch_palm._result import Result, State, Status
from botorch_palm._rounding import gamma
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.cover import Cover, Hulls, Widening
from botorch_palm._search.incumbent import beside
from botorch_palm._search.threads import team_if_free
from botorch_palm._search.tolerance import FixedCutoff
from botorch_palm._search.tree import Tree

# Regions reach this share of the resolution beyond their good points, which leaves room to
# round their ends outward.
_AIM = 0.99
# The optimum takes this share of the tolerance, and leaves the rest to the faces.
_OF_TOLERANCE = 0.5
# The default tolerance is at least this share of `within`.
_OF_WITHIN = 1e-9
# An objective's scale shrinks in a tail toward zero. So that `within` cannot overflow in
# its units, it stays above this share of `within`, or above a size that is harmless.
_LEAST_SHARE, _SAFE_SCALE = 1e-200, 1e-100
# A column that the objective hardly reads must still be split: so many times to its range.
_LEAST_RESOLUTION = 0.01
# A box that is left at a limit joins one of so many regions, whose centres are nearest.
_NEAREST = 16


def find_regions(
    problem: Problem, judge: Judge, options: Options, within: float, resolution: float
) -> Regions:
    """Prove the optimum, then cover all that is nearly as good."""
    space = problem.space
    is_mixed = len(space.settings.isnan().unique(dim=0)) > 1
    settings = (
        space.settings.nan_to_num(torch.inf).unique(dim=0).nan_to_num(posinf=torch.nan)
    )
    least_scale = min(_LEAST_SHARE * within, _SAFE_SCALE)
    objective = replace(problem.objectives[0], least_scale=least_scale)
    problem = replace(
        problem, objectives=(objective,), space=replace(space, settings=settings)
    )
    with closing(Monitor(options)) as monitor:
        optimum = Optimum(problem, judge, options, monitor)
        optimum.aim = _OF_TOLERANCE

        def search_after(result: Result) -> NearOptimal:
            with torch.no_grad():
                return NearOptimal(optimum, result, within, resolution, is_mixed)

        stopped = Status.STOPPED
        with keeping_result(
            lambda: search_after(optimum.conclude(stopped)).conclude(stopped)
        ):
            search = search_after(optimum.prove())
        with keeping_result(lambda: search.conclude(stopped)):
            regions = search.prove()
    logger.info("%s: %d regions", regions.status, len(regions))
    warn_of_gap(
        regions.status,
        None,
        "The regions hold every good point, and can be used.",
        "before they were proved tight: they may be too wide, and may overlap.",
    )
    return regions


class NearOptimal:
    """A second search, whose cutoff is `within` short of the best value.

    The optimum is at least as good as that value, so no closed box holds a point within
    `within` of it. And it is no better than the bound, so a point within `within + atol` of
    the bound may set a region's face.

    Args:
        optimum: The first search.
        result: Its result.
        within: In the user's units.
        resolution: As a share of each column's range.
        can_overlap: Whether the root boxes of different cases may share points.
    """

    def __init__(
        self,
        optimum: Optimum,
        result: Result,
        within: float,
        resolution: float,
        can_overlap: bool,
    ) -> None:
        self._optimum, self._result, self._can_overlap = optimum, result, can_overlap
        self._formulation = formulation = optimum.formulation
        tolerance, units = formulation.tolerance(optimum.options), formulation.units
        first, away = optimum.incumbent, math.copysign(1, units.unit)
        noise = 8 * tolerance.noise + 4 * first.noise
        self._worst = units.outcome(first.value + noise) + away * within
        cutoff = units.value(self._worst)
        cutoff += noise + gamma(8) * abs(cutoff)
        allowed = tolerance.allowed(float(result.value))
        # A default must not be lost in rounding, so it grows to cover the margins.
        if is_default := optimum.options.atol is None:
            allowed = max(allowed, _OF_WITHIN * within)
        good = units.value(float(result.bound) + away * (within + allowed))
        self._is_tight = result.status is Status.OPTIMAL and (
            is_default or good > cutoff or good == math.inf
        )

        compiled = replace(formulation.compiled, least_resolution=_LEAST_RESOLUTION)
        cutoff = min(cutoff, compiled.ceiling)
        good = min(max(good, cutoff + noise), 2 * compiled.ceiling)
        space, free = formulation.problem.space, formulation.coordinates.free_columns
        steps = _AIM * resolution * (space.box[1] - space.box[0])
        steps[list(space.categories)] = 0
        warpings = tuple(formulation.coordinates.warpings[column] for column in free)
        widening = Widening(steps[free].to(first.point), _AIM * resolution, warpings)
        self._cover = Cover(compiled, good, widening, first)
        self._tree = Tree(ClosedForm(compiled), self._cover, FixedCutoff(cutoff))
        self._tree.num_nodes = result.num_nodes
        # Open boxes as they were between two batches, for an interrupt may come in one.
        self._open, self._next_copy = compiled.space.roots, 0.0

    def prove(self) -> Regions:
        status, options = self._result.status, self._optimum.options
        if status in (Status.OPTIMAL, Status.PRECISION_LIMIT):
            self._optimum.monitor.follow(self._tree, self)
            status = run(self._tree, self._optimum.monitor, options)
            self._open = self._tree.open_boxes
        if self._cover.polishes:
            with torch.no_grad(), team_if_free():
                self._cover.polish(max(options.deadline, time.monotonic()) + 0.2)
        return self.conclude(status)

    def record(self, runtime: float) -> str:
        if self._tree.num_nodes >= self._next_copy:
            self._open, self._next_copy = self._tree.open_boxes, 1.3 * self._tree.num_nodes
        count = len(self._cover.hulls.values)
        return f"value {float(self._result.value):.6g}, {count:,} region{'s' * (count > 1)}"

    def state(self, runtime: float) -> State:
        best = self._result
        return State(
            best.candidate, best.value, best.bound, best.gap, self._tree.num_nodes, runtime
        )

    def conclude(self, status: Status) -> Regions:
        """Return the regions in the user's units. Any boxes that are left join them."""
        cover, formulation = self._cover, self._formulation
        with torch.no_grad(), team_if_free():
            left, is_left = cover.uncovered(Boxes.cat([self._open, cover.given_up]))
            candidates = formulation.decode(cover.hulls.points, cover.hulls.boxes.case)
            rows = torch.arange(len(candidates), device=candidates.device)
            hulls = Hulls(self._in_users_units(cover.regions), rows, cover.hulls.values)
            if self._can_overlap:
                hulls = hulls.merged(lambda b: replace(b, case=0 * b.case), rows >= 0)
            boxes = _joined(hulls.boxes, self._in_users_units(left[is_left]))
            bounds = torch.stack([boxes.lower, boxes.upper], 1).to(candidates.dtype)
            candidates, verdict = self._judged(
                candidates[hulls.points], hulls.points, bounds
            )
            values = verdict.values[:, 0].to(candidates.dtype)
        if status is Status.OPTIMAL and (is_left.any() or not self._is_tight):
            status = Status.PRECISION_LIMIT
        columns = formulation.problem.columns
        order = values.argsort(descending=formulation.objective.maximize, stable=True)
        return Regions(
            tuple(
                Region(
                    bounds[row][:, columns],
                    candidates[row, columns][None],
                    values[row].clone(),
                )
                for row in order.tolist()
            ),
            status,
            self._tree.num_nodes,
            time.monotonic() - self._optimum.options.started,
            self._result._note,
        )

    def _in_users_units(self, boxes: Boxes) -> Boxes:
        """Return boxes in all the model's columns. One that nothing reads is whole."""
        coordinates, space = self._formulation.coordinates, self._formulation.problem.space
        box, (least, most) = space.box.to(boxes.lower), coordinates.corners[:, boxes.case]
        ends = torch.stack([least, most])
        unwarped = torch.stack(
            [coordinates.unwarp(boxes.lower), coordinates.unwarp(boxes.upper)]
        )
        ends[..., coordinates.free_columns] = unwarped.sort(0).values
        for column in space.continuous:
            if (
                coordinates.corners[0, :, column] == coordinates.corners[1, :, column]
            ).all():
                is_unread = least[:, column] == box[0, column] / 2 + box[1, column] / 2
                least[is_unread, column], most[is_unread, column] = box[:, column]
                ends[:, is_unread, column] = box[:, column, None]
            elif coordinates.warpings[column].steps:  # Its inverse was rounded.
                ends[..., column] += (
                    1e-9 * box[:, column].diff() * box.new_tensor([[-1], [1]])
                )
        lower, upper = ends.clamp(least, most)
        return Boxes(lower, upper, boxes.case)

    def _judged(
        self, candidates: Tensor, rows: Tensor, bounds: Tensor
    ) -> tuple[Tensor, Verdict]:
        """Replace each candidate that the judge does not accept by one beside it."""
        judge = self._optimum.judge
        formulation = self._formulation
        hulls = self._cover.hulls
        away = math.copysign(1, formulation.units.unit)

        def escapes(points: Tensor, values: Tensor) -> Tensor:
            is_escaped = away * (values[:, 0] - self._worst) < 0
            is_escaped[: len(candidates)] = False
            for row in is_escaped.nonzero()[:, 0].tolist():
                is_inside = (bounds[:, 0] <= points[row]) & (points[row] <= bounds[:, 1])
                is_escaped[row] = not is_inside.all(-1).any()
            return is_escaped

        verdict = judge.review(candidates, escapes)
        for place in (~verdict.is_accepted).nonzero()[:, 0].tolist():
            row = rows[place]
            near = beside(
                self._cover.problem, hulls.points[row], int(hulls.boxes.case[row]), 0.1
            )
            others = formulation.decode(*near).clamp(*bounds[place])
            own = judge.verdict(others)
            if not own.is_accepted.any():
                raise judge.refusal(candidates[place])
            candidates[place] = others[
                (away * own.values[:, 0]).where(own.is_accepted, torch.inf).argmin()
            ]
        if not verdict.is_accepted.all():
            verdict = judge.verdict(candidates)
        return candidates, verdict


def _joined(regions: Boxes, boxes: Boxes) -> Boxes:
    """Grow the regions until they hold the boxes, each in the near one that grows least."""
    span = Boxes.cat([regions, boxes]).span.clamp(min=1e-300)
    origin, count = regions.center[0], min(len(regions), _NEAREST)
    tree = KDTree(((regions.center - origin) / span).cpu())
    step, grown = max(1, MAX_PAIRS // (count * len(span))), regions
    for start in range(0, len(boxes), step):
        some = boxes[start : start + step]
        found = tree.query(((some.center - origin) / span).cpu(), range(1, count + 1))[1]
        near = some.case.new_tensor(found)
        below = regions.lower[near] - some.lower[:, None]
        above = some.upper[:, None] - regions.upper[near]
        growth = ((below.clamp_(min=0) + above.clamp_(min=0)) / span).sum(-1)
        grown = grown.holding(some, near.gather(1, growth.argmin(-1, True))[:, 0])
    return grown
