"""From a problem of several objectives to its `Front`."""

from __future__ import annotations

import math
import time
from contextlib import closing
from statistics import median_low

import torch
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm._arguments.options import Options
from botorch_palm._compiled.front import FAR, SATURATED, Staircase
from botorch_palm._driver.compilation import Compilation
from botorch_palm._driver.monitor import Monitor, logger
from botorch_palm._driver.run import (
    final_status,
    keeping_result,
    nothing_feasible,
    run,
    warn_of_gap,
)
from botorch_palm._driver.scale import RESCALE
from botorch_palm._formula.rule import NO_VALUE
from botorch_palm._front import Front
from botorch_palm._judge.judge import Judge
from botorch_palm._problem.problem import Problem
from botorch_palm._result import State, Status, listed, some_of
from botorch_palm._rounding import ROUND_UP, gamma
from botorch_palm._search.archive import Archive, is_dominated
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.incumbent import beside
from botorch_palm._search.threads import team_if_free
from botorch_palm._search.tolerance import Tolerance, Units
from botorch_palm._search.tree import Tree
from botorch_palm._thinning import shortfall

# The default tolerance, as a share of each objective's scale: for two objectives, and more.
_FOR_TWO, _FOR_MORE = 0.01, 0.05
# At a limit, so many of the worst open boxes are bounded again, against the final front.
_REBOUND = 2048


def find_front(
    problem: Problem,
    judge: Judge,
    options: Options,
    atol: list[float] | None,
    reference: list[float] | None,
) -> Front:
    """Prove the front, and warn of any gap that is left."""
    with closing(Monitor(options)) as monitor:
        pareto = Pareto(problem, judge, options, monitor, atol, reference)
        front = pareto.prove()
        if atol is None and front.status is Status.OPTIMAL:
            front = pareto.without_penalties(front)
    logger.info("%s: %d points, gap %s", front.status, len(front.values), listed(front.gap))
    warn_of_gap(
        front.status,
        None,
        "The points are feasible, and can be used.",
        f"with a gap of {listed(front.gap, 3)}: a point may be better than the front by "
        "that much.",
    )
    return front


class Pareto:
    """One search of a `CompiledFront`, whose bound is minus the gap, in tolerances.

    Costs are the objectives in the user's units, but negated where they are maximised.
    """

    _bound: float

    def __init__(
        self,
        problem: Problem,
        judge: Judge,
        options: Options,
        monitor: Monitor,
        atol: list[float] | None,
        reference: list[float] | None,
    ) -> None:
        self._judge, self._options, self._monitor = judge, options, monitor
        self._ref_point, self._share = reference, _FOR_TWO
        if len(problem.objectives) > 2:
            self._share = _FOR_MORE
        with torch.no_grad(), team_if_free():
            self._compilation = Compilation(problem)
            self._set_up(atol, [None] * len(problem.objectives))

    def prove(self) -> Front:
        with keeping_result(lambda: self.conclude(Status.STOPPED)):
            self._monitor.follow(self._tree, self)
            status = run(self._tree, self._monitor, self._options)
            if status is not Status.OPTIMAL and self._archive.exists:
                with torch.inference_mode(), team_if_free():
                    self._bound = max(self._bound, self._rebound())
            return self.conclude(status)

    def without_penalties(self, front: Front) -> Front:
        """Search again if a default tolerance came from a penalty."""
        compilation, archive, known = self._compilation, self._archive, []
        rows, eps = some_of(len(archive.points)), torch.finfo(front.values.dtype).eps
        with torch.no_grad(), team_if_free():
            candidates = compilation.decode(archive.points[rows], archive.cases[rows])
            for objective, old, values in zip(
                compilation.problem.objectives,
                self._objectives,
                front.values.T,
                strict=True,
            ):
                scale = old.scale
                if objective.scale_reference.args:
                    scale = median_low(compilation.scales_around(objective, candidates))
                    scale += 64 * eps * float(values.abs().max()) / self._share
                known.append(scale if 0 < RESCALE * scale < old.scale else None)
            if not any(known):
                return front
            self._set_up(None, known)
            self._archive.take(archive.points, archive.cases)
            self._tree.num_nodes = front.num_nodes
        return self.prove()

    def record(self, runtime: float) -> str:
        self._bound = max(self._bound, self._tree.bound)
        return f"{len(self._archive.points):,} points, gap {listed(self._gap(), 2)}"

    def state(self, runtime: float) -> State:
        gap, candidates = self._gap(), None
        values = torch.full_like(gap, torch.inf)[None] * self._signs
        if self._archive.exists:
            candidates, values = self._decoded(self._archive.points, self._archive.cases)
            candidates = candidates[:, self._compilation.problem.columns]
        bound = values - self._signs * gap
        return State(candidates, values, bound, gap, self._tree.num_nodes, runtime)

    def conclude(self, status: Status) -> Front:
        """Judge the archive. The gap grows by what its points lose in the user's dtype."""
        archive, problem = self._archive, self._compilation.problem
        if not archive.exists:
            raise self._nothing_found(status)
        with torch.no_grad(), team_if_free():
            proved = self._offsets + archive.values * self._steps
            candidates, values = self._decoded(archive.points, archive.cases)
            verdict = self._judge.review(
                candidates, lambda _, values: self._escapes(values * self._signs, proved)
            )
            values = self._judge.reported(candidates, verdict.values, values, self._atol)
            is_kept = verdict.is_accepted.clone()
            for row in (~is_kept).nonzero()[:, 0].tolist():
                if (repaired := self._repaired(row, proved[row])) is not None:
                    candidates[row], values[row], is_kept[row] = *repaired, True
                elif not verdict.is_on_jump[row]:
                    raise self._judge.refusal(candidates[row])
            costs = values.double() * self._signs
            is_kept &= (costs < self._reference).all(-1)
            if not is_kept.any():
                raise nothing_feasible(False, status)
            rows = _undominated(costs, is_kept)
            lost = (costs - proved)[is_kept].amax(0).clamp(min=0)
            lost = lost.maximum(shortfall(proved[~is_kept], costs[rows], self._atol))
            gap = (self._gap() + lost + self._rounding(proved)) * ROUND_UP
        status = final_status(status, bool((gap <= self._atol).all()))
        return Front(
            candidates[rows][:, problem.columns],
            values[rows],
            gap,
            status,
            self._tree.num_nodes,
            time.monotonic() - self._options.started,
            tuple(objective.maximize for objective in problem.objectives),
            self._atol,
            problem.note,
        )

    def _set_up(self, atol: list[float] | None, known: list[float | None]) -> None:
        """Set up a search, with the objectives' scales where they are known."""
        compilation, reference = self._compilation, self._ref_point
        self._objectives = [*map(compilation.scaled, compilation.problem.objectives, known)]
        numbers = compilation.coordinates.corners.new_tensor
        self._atol = numbers(atol or [self._share * o.scale for o in self._objectives])
        units = numbers([o.units.unit for o in self._objectives])
        self._signs = units.sign()
        self._offsets = numbers([o.units.offset for o in self._objectives]) * self._signs
        # A tolerance that the margins leave no room for would split boxes for ever.
        noise = numbers([compilation.noise(o) for o in self._objectives])
        scales = 1 / (self._atol / units.abs()).maximum(16 * noise)
        self._steps = units.abs() / scales
        self._reference = torch.full_like(units, torch.inf)
        if reference is not None:
            self._reference = numbers(reference) * self._signs
        corner = ((self._reference - self._offsets) / self._steps).clamp(-FAR, FAR)
        self._front = compilation.front(self._objectives, scales, Staircase(corner))

        compiled = compilation.compiled_problem(self._front, floor=-math.inf, ceiling=0.0)
        self._method = ClosedForm(compiled)
        self._archive = Archive(compiled, self._options.num_restarts > 0)
        self._tree = Tree(
            self._method, self._archive, Tolerance(1.0, 0.0, Units(0.0, 1.0), 0.0)
        )
        self._bound = -math.inf

    def _gap(self) -> Tensor:
        tolerances = max(0.0, -self._bound) if self._archive.exists else math.inf
        gap = self._steps * (tolerances if tolerances < FAR**0.5 else math.inf)
        return gap.masked_fill_((self._archive.values.abs() >= SATURATED).any(0), math.inf)

    def _rounding(self, proved: Tensor) -> Tensor:
        """Bound the error of changing the points' and the reference point's units."""
        sizes = proved.abs().amax(0) + self._reference.abs().nan_to_num(posinf=0.0)
        return gamma(8) * (sizes + self._offsets.abs())

    def _rebound(self) -> float:
        """Return a bound that uses the points found since the open boxes were bounded."""
        tree = self._tree
        boxes, _, bounds = tree.frontier.pop(_REBOUND)
        if len(boxes):
            deadline = time.monotonic() + 0.5
            again = self._method.relaxation.assess(boxes, tree.cutoff, deadline).bound
            tree.frontier.push(boxes, bounds.fmax(again.clamp(max=tree.cutoff)))
        ideal = [self._compilation.floor(objective) for objective in self._objectives]
        return max(tree.bound, float(self._front.floor(bounds.new_tensor([ideal]))))

    def _decoded(self, points: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        """Return candidates in all the model's columns, and their values."""
        candidates = self._compilation.decode(points, case)
        values = [o.expression(candidates.double()) for o in self._objectives]
        return candidates, torch.stack(values, -1).to(candidates.dtype)

    def _repaired(self, row: int, cost: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the best point beside one of the archive's that the judge accepts."""
        archive = self._archive
        point, own = archive.points[row], int(archive.cases[row])
        points, case = beside(archive.problem, point, own, reach=0.1)
        candidates, values = self._decoded(points, case)
        verdict = self._judge.verdict(candidates)
        values = self._judge.reported(candidates, verdict.values, values, self._atol)
        excess = ((values * self._signs - cost) / self._atol).amax(-1)
        best = excess.where(verdict.is_accepted, torch.inf).argmin()
        return (candidates[best], values[best]) if verdict.is_accepted[best] else None

    def _escapes(self, costs: Tensor, proved: Tensor) -> Tensor:
        """Say which costs are better than the proof allows."""
        units = costs.new_tensor([abs(o.units.unit) for o in self._objectives])
        costs = costs + self._gap() + self._rounding(proved)
        is_wanted = costs < self._reference.minimum(NO_VALUE * units)
        return is_wanted.all(-1) & ~is_dominated(costs, proved)

    def _nothing_found(self, status: Status) -> Exception:
        is_proved = status is Status.OPTIMAL and self._tree.bound >= self._tree.cutoff
        if is_proved and (self._reference < torch.inf).any():
            return InfeasibilityError(
                "No feasible point beats ref_point in every objective. Relax it, or a "
                "constraint."
            )
        return nothing_feasible(is_proved, status)


def _undominated(costs: Tensor, is_kept: Tensor) -> Tensor:
    """Return the kept rows that no other one dominates, in lexicographic order.

    Rounding to the model's dtype may have made one point as good as another. In this order
    only an earlier row can be, and of equal rows the first is kept.
    """
    rows = is_kept.nonzero()[:, 0]
    for own in costs.T.flip(0):
        rows = rows[own[rows].argsort(stable=True)]
    costs, places = costs[rows], torch.arange(len(rows), device=rows.device)
    # Only these rows are above some earlier one in each objective.
    doubtful = places[1:][(costs[1:] >= costs[:-1].cummin(0).values).all(-1)]
    is_covered = torch.zeros_like(places, dtype=torch.bool)
    for block in doubtful.split(256):
        covers = block[:, None] > places
        for own in costs.T:
            covers &= own[block, None] >= own
        is_covered[block] = covers.any(-1)
    return rows[~is_covered]
