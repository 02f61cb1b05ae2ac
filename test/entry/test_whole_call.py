"""The whole call, on random models and spaces. The soak runs many more."""

import math

import pytest
import torch

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._search import shell_schedule
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.shell_schedule import ShellSchedule
from test import whole_call


@pytest.mark.parametrize("seed", range(80))
def test_posterior_mean(seed):
    assert whole_call.check_mean(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", range(30))
def test_with_the_variance(seed):
    assert whole_call.check_variance(seed) in ("optimal", "infeasible")


def check_shells_of(seed, monkeypatch):
    """Trace shells around a call's best point, and count the points that they bound."""
    incumbents = []

    def explore(self, *arguments, real=Incumbent.explore):
        incumbents.append(self)
        real(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Incumbent, "explore", explore)
        whole_call.check_mean(seed)
    if not incumbents or not incumbents[0].exists:
        return 0
    best, problem = incumbents[0], incumbents[0].problem
    root, linear = problem.space.roots[best.case : best.case + 1], problem.space.linear
    steps = torch.randn(3000, problem.dim).double() * 10 ** (-3 * torch.rand(3000, 1))
    steps *= root.half_width
    if linear is not None:
        flats = linear.matrix[linear.low == linear.high]
        steps -= steps @ torch.linalg.pinv(flats) @ flats
    x, case = (best.point + steps).clamp(root.lower, root.upper), root.case.expand(3000)
    feasible = problem.violation(x, case) == 0
    x, case = x[feasible], case[feasible]
    with torch.inference_mode(), monkeypatch.context() as patch:
        patch.setattr(shell_schedule, "_OPERATIONS", 1e12)
        schedule, cutoff = ShellSchedule(problem), best.value - 1e-4
        bounds = schedule.review(Boxes(x, x, case), cutoff, best, 1, math.inf)
        if bounds is None:
            return 0
        assert not (bounds > problem.objective.value(x, case)).any(), seed
    return int(bounds.isfinite().sum())


def test_shells_hold_on_the_problems_of_whole_calls(monkeypatch):
    assert sum(check_shells_of(seed, monkeypatch) > 0 for seed in range(100, 140)) > 5
