"""From a problem of one objective to its `Result`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import torch
from botorch.exceptions.warnings import NumericsWarning
from torch import Tensor

from botorch_palm._arguments.options import Options
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._driver.formulation import DEFAULT_TOLERANCE, Formulation
from botorch_palm._driver.monitor import Monitor, logger
from botorch_palm._driver.run import (
    final_status,
    keeping_result,
    nothing_feasible,
    run,
    warn_of_gap,
)
from botorch_palm._driver.scale import RESCALE
from botorch_palm._judge.judge import Judge
from botorch_palm._problem.problem import Problem
from botorch_palm._result import Milestone, Result, State, Status
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.incumbent import Incumbent, beside
from botorch_palm._search.method import Method
from botorch_palm._search.threads import team_if_free
from botorch_palm._search.tolerance import AIM
from botorch_palm._search.tree import Tree
from botorch_palm._search.trials import try_projected
from botorch_palm._warnings import warn

_MAX_HISTORY = 1000
# Toward an optimum at which all values vanish, the scale would shrink for ever.
_MAX_RESCALINGS = 3
# The seconds for a local search after the judge has turned down an unproved candidate.
_SECOND_LOOK = 0.5
# A model's own rounding gets a warning beyond so many default tolerances.
_NOTICED = 100


def find_optimum(problem: Problem, judge: Judge, options: Options) -> Result:
    """Prove the optimum, and warn of any gap that is left."""
    with closing(Monitor(options)) as monitor:
        optimum = Optimum(problem, judge, options, monitor)
        with keeping_result(lambda: optimum.conclude(Status.STOPPED)):
            result = optimum.prove()
    logger.info("%s: %s", result.status, result.history[-1])
    warn_of_gap(
        result.status,
        result._forecast,
        "The candidate is at least as good as multistart's, and can be used."
        if options.num_restarts
        else "The candidate is feasible, but had no local search.",
        f"with a gap of {float(result.gap):.3g}: a point may be better than the candidate "
        "by that much.",
    )
    return result


class Optimum:
    """Searches until the judge accepts the candidate, and the gap suits its scale.

    That is nearly always once. Each further search starts from the bound so far.

    Attributes:
        formulation: The problem in the search's units.
        incumbent: The best point so far.
        aim: As in `Tolerance`.
        watch: If set, sees each tree before it is searched.
    """

    def __init__(
        self, problem: Problem, judge: Judge, options: Options, monitor: Monitor
    ) -> None:
        self.judge, self.options, self.monitor = judge, options, monitor
        with torch.no_grad(), team_if_free():
            self.formulation = Formulation(problem)
        self.incumbent = Incumbent(self.formulation.compiled, options.num_restarts > 0)
        self.aim = AIM
        self.watch: Callable[[Tree], None] | None = None
        self._tree: Tree | None = None
        self._history: list[Milestone] = []
        self._times_rescaled, self._has_stepped_aside = 0, False
        # The best bound so far, in the search's units.
        self._bound = self.formulation.compiled.floor

    def prove(self) -> Result:
        return self.conclude(self._search())

    def conclude(self, status: Status) -> Result:
        """Judge the incumbent of a search that ended so, and search again if need be."""
        with torch.no_grad(), team_if_free():
            if not self.incumbent.exists:
                raise nothing_feasible(
                    self._bound >= self.formulation.compiled.ceiling, status
                )
            is_rescaled = self._rescale()
            candidate, value = self.formulation.answer(self.incumbent)
            sign = 1 if self.formulation.objective.maximize else -1
            verdict = self.judge.review(
                candidate, lambda _, values: sign * (values[:, 0] - self._users_bound) > 0
            )
            if verdict.is_accepted:
                values = self.judge.reported(
                    candidate, verdict.values, value.view(1, 1), self._allowed(value)
                )
                result = self._result(status, candidate, values[0, 0])
                is_short = result.status is Status.PRECISION_LIMIT
                if is_short and self._step_aside(result):
                    return self.conclude(status)
                if not (is_short and (is_rescaled or self._aim_lower(result))):
                    self._warn_of_rounding(float(verdict.values), float(result.value))
                    return result
            elif self.incumbent.vet or not (self._repair() or verdict.is_on_jump):
                raise self.judge.refusal(candidate[0])
            elif status is not Status.OPTIMAL:  # The point may have hidden better ones.
                self.incumbent.explore(1024, 16, time.monotonic() + _SECOND_LOOK)
        return self.conclude(self._search() if status is Status.OPTIMAL else status)

    def record(self, runtime: float) -> str:
        assert self._tree is not None
        self._bound = min(max(self._bound, self._tree.bound), self.incumbent.value)
        value = self.formulation.units.outcome(self.incumbent.value)
        bound = self._users_bound
        if len(self._history) >= _MAX_HISTORY:
            del self._history[_MAX_HISTORY // 4 :: 2]
        self._history.append(Milestone(runtime, self._num_nodes, value, bound))
        return f"value {value:.6g}, bound {bound:.6g}, gap {abs(bound - value):.2g}"

    def state(self, runtime: float) -> State:
        candidate = None
        value, bound = torch.tensor(self._history[-1][2:], dtype=torch.float64)
        if self.incumbent.exists:
            candidate, value = self.formulation.answer(self.incumbent)
            bound = self.formulation.bound_beside(value, self._users_bound)
            candidate = candidate[:, self.formulation.problem.columns]
        return State(
            candidate, value, bound, (bound - value).abs(), self._num_nodes, runtime
        )

    @property
    def _users_bound(self) -> float:
        return self.formulation.units.outcome_bound(self._bound)

    @property
    def _num_nodes(self) -> int:
        return 0 if self._tree is None else self._tree.num_nodes

    def _search(self) -> Status:
        formulation, options = self.formulation, self.options
        if self.incumbent.vet is not None:  # Workers do not have the user's functions.
            options = replace(options, executor=None)
        with self._method() as method:
            tree = Tree(
                method,
                self.incumbent,
                replace(formulation.tolerance(options), aim=self.aim),
            )
            tree.floor, tree.num_nodes = self._bound, self._num_nodes
            self._tree = tree
            self.monitor.follow(tree, self, formulation.input_names)
            if self.watch is not None:
                self.watch(tree)
            return run(tree, self.monitor, options)

    def _allowed(self, value: Tensor) -> float:
        return self.formulation.tolerance(self.options).allowed(float(value))

    def _allowed_by_default(self, value: float) -> float:
        default = replace(self.options, atol=None, rtol=None)
        return self.formulation.tolerance(default).allowed(value)

    def _warn_of_rounding(self, own: float, exact: float) -> None:
        if own != exact and abs(own - exact) > _NOTICED * self._allowed_by_default(exact):
            warn(
                f"Your model gives {own:.6g} at the candidate, and {exact:.6g} without its "
                "rounding. The proof and the value are of the second. A model in float64, "
                "or with more noise, rounds less.",
                NumericsWarning,
            )

    def _result(self, status: Status, candidate: Tensor, value: Tensor) -> Result:
        formulation = self.formulation
        bound = formulation.bound_beside(value, self._users_bound)
        gap = (bound - value).abs()
        status = final_status(status, bool(gap <= self._allowed(value)))
        runtime = time.monotonic() - self.options.started
        last = Milestone(runtime, self._num_nodes, float(value), float(bound))
        return Result(
            candidate[:, formulation.problem.columns],
            value,
            bound,
            gap,
            status,
            self._num_nodes,
            runtime,
            (*self._history[:-1], last),
            self.monitor.forecast_under(status),
            self.formulation.problem.note,
        )

    def _rescale(self) -> bool:
        """Take the scale from the values near the incumbent, if a penalty had set it.

        So too if a far poorer incumbent had, as in the tail of a desirability.
        """
        old, incumbent = self.formulation, self.incumbent
        scale = old.competing_scale(incumbent)
        allowed = self._allowed_by_default(old.units.outcome(incumbent.value))
        is_too_coarse = RESCALE * DEFAULT_TOLERANCE * scale < allowed
        is_too_coarse &= self._times_rescaled < _MAX_RESCALINGS
        is_too_fine = self._times_rescaled and RESCALE * old.scale < scale < math.inf
        if not (is_too_coarse or is_too_fine):
            return False
        self._times_rescaled += 1
        self.formulation = Formulation(old.problem, scale)
        self.incumbent = Incumbent(
            self.formulation.compiled, incumbent.polishes, incumbent.vet
        )
        ratio = old.units.unit / self.formulation.units.unit  # An exact power of two.
        self.incumbent.accept(ratio * incumbent.value, incumbent.point, incumbent.case)
        self._bound *= ratio
        return True

    def _aim_lower(self, result: Result) -> bool:
        """Leave more of the tolerance to the answer's rounding, if that needs it."""
        searched = self.formulation.units.outcome(self.incumbent.value)
        lost, allowed = abs(float(result.value) - searched), self._allowed(result.value)
        if not (1 - self.aim) * allowed < lost < AIM * allowed:
            return False
        self.aim = AIM * (1 - lost / allowed)
        return True

    def _step_aside(self, result: Result) -> bool:
        """Take a point beside the incumbent, if rounding carried that across a jump."""
        old, formulation = self.incumbent, self.formulation
        value, units = float(result.value), formulation.units
        allowed = self._allowed(result.value)
        if self._has_stepped_aside or not abs(value - units.outcome(old.value)) > allowed:
            return False
        self._has_stepped_aside = True
        points, case = beside(old.problem, old.point, old.case, reach=1e-3)
        candidates = formulation.decode(points, case)
        gains = formulation.expression(candidates.double()).to(candidates.dtype) - value
        is_better = math.copysign(1, -units.unit) * gains > allowed
        is_better &= self.judge.verdict(candidates).is_accepted
        new = Incumbent(old.problem, old.polishes, old.vet)
        if is_better.any():
            new.take(points[is_better], case[is_better])
        self.incumbent = new if new.exists else old
        return new.exists

    def _repair(self) -> bool:
        """Let the judge vet every point from now on, and look for one beside the last."""
        old, formulation = self.incumbent, self.formulation

        def vet(points: Tensor, case: Tensor) -> Tensor:
            verdict = self.judge.verdict(formulation.decode(points, case))
            return verdict.is_accepted & ~verdict.underflows

        self.incumbent = Incumbent(old.problem, old.polishes, vet)
        points, case = beside(old.problem, old.point, old.case)
        self.incumbent.take(points, case)
        if not self.incumbent.exists:
            # It may have used a tolerance that another level has.
            try_projected(self.incumbent, Boxes(points, points, case), math.inf)
        return self.incumbent.exists

    @contextmanager
    def _method(self) -> Iterator[Method]:
        formulation, palm = self.formulation, self.options.palm
        if palm is None:
            yield ClosedForm(formulation.compiled)
            return
        from botorch_palm._palm.method import Palm
        from botorch_palm._palm.miqcp import environment

        with environment(palm.env) as env:
            yield Palm(
                formulation.compiled, palm, env, formulation.scale, formulation.units
            )
