"""Run a search on a formulation, and word its outcome."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from botorch.exceptions import CandidateGenerationError
from botorch.exceptions.errors import InfeasibilityError

from botorch_palm._driver.formulation import Formulation
from botorch_palm._driver.monitor import Monitor, logger
from botorch_palm._palm.settings import PalmMean
from botorch_palm._result import ADVICE, Milestone, Result, State, Status
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.loop import Limits, search
from botorch_palm._search.method import Method
from botorch_palm._search.sharing import SharedStep
from botorch_palm._search.tree import Tree


@dataclass(frozen=True)
class Options:
    """How to search. `optimize_posterior_mean_global` explains most fields.

    Attributes:
        started: When the call began, on `time.monotonic`'s clock.
        palm: The paper's method, or `None` for the default.
        num_restarts: Zero turns local search off.
        watch: Is shown the tree before it grows.
    """

    started: float
    atol: float | None = None
    rtol: float = 0.0
    timeout_sec: float = math.inf
    max_nodes: float = math.inf
    palm: PalmMean | None = None
    num_restarts: int = 1
    raw_samples: int = 64
    progress: bool | None = False
    callback: Callable[[State], Any] | None = None
    executor: Executor | None = None
    watch: Callable[[Tree], None] | None = None


def solve(formulation: Formulation, options: Options) -> Result:
    """Search, and return the answer in the user's units."""
    limits = Limits(options.started + options.timeout_sec, options.max_nodes)
    incumbent = Incumbent(formulation.problem, polish=options.num_restarts > 0)
    with _method(formulation, options.palm) as method:
        tree = Tree(method, incumbent, formulation.tolerance(options.atol, options.rtol))
        if options.watch is not None:
            options.watch(tree)
        step = tree.step if options.executor is None else SharedStep(tree, options.executor)
        monitor = Monitor(
            tree, formulation, options.started, options.callback, options.progress
        )
        with closing(monitor), torch.inference_mode():
            incumbent.explore(options.raw_samples, options.num_restarts, limits.deadline)
            status = search(tree, limits, step, monitor)
            monitor.record()
    if not incumbent.exists:
        raise _nothing_feasible(tree, status)

    with torch.no_grad():
        candidate, value, bound = formulation.answer(
            incumbent.point, incumbent.case, monitor.bound
        )
    gap = (bound - value).abs()
    absolute = formulation.absolute_tolerance(options.atol)
    if gap <= max(absolute, options.rtol * abs(float(value))):
        status = Status.OPTIMAL
    elif status is Status.OPTIMAL:
        status = Status.PRECISION_LIMIT
    runtime = time.monotonic() - options.started
    last = Milestone(runtime, tree.num_nodes, float(value), float(bound))
    logger.info("%s: %s", status, last)
    history = (*monitor.history[:-1], last)
    return Result(candidate, value, bound, gap, status, tree.num_nodes, runtime, history)


@contextmanager
def _method(formulation: Formulation, palm: PalmMean | None) -> Iterator[Method]:
    if palm is None:
        yield ClosedForm(formulation.problem)
        return
    from botorch_palm._palm.method import Palm
    from botorch_palm._palm.miqcp import environment

    with environment(palm.env) as env:
        yield Palm(
            formulation.problem, palm, env, formulation.scale / abs(formulation.unit)
        )


def _nothing_feasible(tree: Tree, status: Status) -> Exception:
    if tree.bound >= tree.problem.ceiling:
        return InfeasibilityError(
            "No point within the bounds satisfies all the constraints. Relax one of them."
        )
    status = Status.PRECISION_LIMIT if status is Status.OPTIMAL else status
    return CandidateGenerationError(
        f"The search ended ({status}) before it found a feasible point or proved that "
        f"there is none. {ADVICE[status].split(',')[0].rstrip('.')}, or relax a constraint."
    )
