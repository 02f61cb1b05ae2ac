"""Run a search on a formulation, and word its outcome."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

import torch
from botorch.exceptions import CandidateGenerationError
from botorch.exceptions.errors import InfeasibilityError

from botorch_palm._arguments.options import Options
from botorch_palm._driver.formulation import Formulation
from botorch_palm._driver.monitor import Monitor, logger
from botorch_palm._palm.settings import PalmMean
from botorch_palm._result import ADVICE, Milestone, Result, Status
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.loop import Limits, search
from botorch_palm._search.method import Method
from botorch_palm._search.sharing import SharedStep
from botorch_palm._search.threads import team_if_free
from botorch_palm._search.tree import Tree


def solve(
    formulation: Formulation, options: Options, watch: Callable[[Tree], None] | None = None
) -> Result:
    """Search, and return the answer in the user's units. `watch` sees the tree first."""
    limits = Limits(options.started + options.timeout_sec, options.max_nodes)
    incumbent = Incumbent(formulation.problem, polish=options.num_restarts > 0)
    tolerance = formulation.tolerance(options.atol, options.rtol)
    with ExitStack() as stack:
        tree = Tree(
            stack.enter_context(_method(formulation, options.palm)), incumbent, tolerance
        )
        if watch is not None:
            watch(tree)
        step: Callable[[float, float], None] = tree.step
        if options.executor is not None:
            step = stack.enter_context(closing(SharedStep(tree, options.executor)))
        monitor = stack.enter_context(closing(Monitor(tree, formulation, options)))
        with torch.inference_mode():
            starts = options.raw_samples, options.num_restarts
            status = search(tree, starts, limits, step, monitor)
            if status in (Status.TIME_LIMIT, Status.NODE_LIMIT):
                monitor.look_ahead()
            monitor.record()
    if not incumbent.exists:
        raise _nothing_feasible(tree, status)

    subject = formulation.target.subject
    with torch.no_grad(), team_if_free():
        candidate, value, bound = formulation.answer(
            incumbent.point, incumbent.case, monitor.bound
        )
        subject.verify(candidate.double())
    gap = (bound - value).abs()
    if gap <= tolerance.allowed(float(value)):
        status = Status.OPTIMAL
    elif status is Status.OPTIMAL:
        status = Status.PRECISION_LIMIT
    runtime = time.monotonic() - options.started
    last = Milestone(runtime, tree.num_nodes, float(value), float(bound))
    logger.info("%s: %s", status, last)
    history = (*monitor.history[:-1], last)
    candidate = candidate[:, subject.columns]
    left = monitor.forecast if status in (Status.TIME_LIMIT, Status.NODE_LIMIT) else None
    return Result(
        candidate, value, bound, gap, status, tree.num_nodes, runtime, history, left
    )


@contextmanager
def _method(formulation: Formulation, palm: PalmMean | None) -> Iterator[Method]:
    if palm is None:
        yield ClosedForm(formulation.problem)
        return
    from botorch_palm._palm.method import Palm
    from botorch_palm._palm.miqcp import environment

    with environment(palm.env) as env:
        yield Palm(formulation.problem, palm, env, formulation.scale, formulation.units)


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
