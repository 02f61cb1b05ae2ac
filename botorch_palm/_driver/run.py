"""One run of the search loop, and what every call does with its outcome."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from botorch.exceptions import BotorchError, CandidateGenerationError, OptimizationWarning
from botorch.exceptions.errors import InfeasibilityError

from botorch_palm._arguments.options import Options
from botorch_palm._driver.early_stop import EarlyStop
from botorch_palm._driver.monitor import Monitor
from botorch_palm._preparation import end_preparation
from botorch_palm._result import ADVICE, Forecast, Status, advice_rows
from botorch_palm._search.loop import Limits, search
from botorch_palm._search.sharing import SharedStep
from botorch_palm._search.tree import Tree
from botorch_palm._warnings import warn


def run(tree: Tree, monitor: Monitor, options: Options) -> Status:
    """Search a new tree within the call's limits, which count the earlier trees too."""
    end_preparation()
    starts = options.raw_samples, options.num_restarts
    with SharedStep(tree, options.executor) as step, torch.inference_mode():
        early_stop = EarlyStop(tree, step, monitor, options)
        limits = Limits(options.deadline, options.max_nodes, early_stop)
        status = search(tree, starts, limits, step, monitor)
        if status in (Status.TIME_LIMIT, Status.NODE_LIMIT):
            monitor.look_ahead()
        monitor.record()
    return status


@contextmanager
def keeping_result(result_so_far: Callable[[], Any]) -> Iterator[None]:
    """Let Ctrl-C through, so that it stops the user's loop, with the result attached."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        result = None
        with suppress(BotorchError, InfeasibilityError):
            result = result_so_far()
        vars(interrupt)["result"] = result
        if result is not None:
            interrupt.add_note(
                "The result so far is this interrupt's .result. At a prompt or in a "
                "notebook, that is sys.last_value.result."
            )
        raise


def final_status(status: Status, is_closed: bool) -> Status:
    """A search with no box left is optimal only if rounding left its gap small enough."""
    if is_closed:
        return Status.OPTIMAL
    return Status.PRECISION_LIMIT if status is Status.OPTIMAL else status


def warn_of_gap(
    status: Status, forecast: Forecast | None, use: str, consequence: str
) -> None:
    """Say what the answer is good for, then what was not proved, then what would help."""
    if status not in (Status.OPTIMAL, Status.STOPPED):
        advice = " ".join(text for _, text in advice_rows(status, forecast))
        warn(
            f"{use} The search ended ({status}) {consequence} {advice}", OptimizationWarning
        )


def nothing_feasible(is_proved: bool, status: Status) -> Exception:
    if is_proved:
        return InfeasibilityError(
            "No point within the bounds satisfies all the constraints. Relax one of them. "
            "A point at which one of your functions is NaN is not feasible."
        )
    status = final_status(status, False)
    advice = ADVICE[status].split(",")[0].rstrip(".") + ", or relax a constraint."
    if status is Status.PRECISION_LIMIT:
        advice = (
            "Some constraint is met or missed by no more than rounding, rounding swamps "
            "a quotient, or the objective overflows. Relax the constraint, keep the "
            "divisor further from zero, or rescale the objective."
        )
    return CandidateGenerationError(
        f"The search ended ({status}) before it found a feasible point or proved that "
        f"there is none. {advice}"
    )
