"""The one search loop, and its limits."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

from botorch_palm._result import Status
from botorch_palm._search.dive import Diver
from botorch_palm._search.sharing import SharedStep
from botorch_palm._search.threads import team_if_free
from botorch_palm._search.tree import Tree

# A search that has done this much work is worth a thorough local search. With a variance it
# is several times as dear, and the boxes' own points mostly do as well.
_THOROUGH_WORK, _THOROUGH_WITH_VARIANCE = 2e7, 2e8
# How long past its deadline a search may go on improving its candidate, in seconds.
_GRACE = 0.5


@dataclass(frozen=True)
class Limits:
    """When to give up.

    Attributes:
        deadline: A time on `time.monotonic`'s clock.
        max_nodes: A number of boxes.
        is_hopeless: Says whether it is useless to wait for the deadline.
    """

    deadline: float
    max_nodes: float
    is_hopeless: Callable[[], bool]


def search(
    tree: Tree,
    starts: tuple[int, int],
    limits: Limits,
    step: SharedStep,
    should_stop: Callable[[], bool],
) -> Status:
    """Branch and bound until no box is open, or a limit is reached.

    Args:
        tree: A tree with no boxes yet.
        starts: The first local search's numbers of samples and of starts.
        limits: The limits.
        step: Grows the tree, alone or with workers.
        should_stop: Called between batches.

    Returns:
        Why the search ended. `OPTIMAL` only says that no box is left open.
    """
    explored, next_review, diver = False, 256, Diver(tree)
    thorough = _THOROUGH_WITH_VARIANCE if tree.problem.has_variance else _THOROUGH_WORK
    with team_if_free():
        tree.incumbent.explore(*starts, limits.deadline)
        tree.plant(limits.max_nodes, limits.deadline)
    while (status := _status(tree, limits, should_stop())) is None:
        with team_if_free():
            if tree.num_nodes < next_review:
                step(limits.max_nodes, limits.deadline)
                continue
            step.settle(limits.deadline)
            turn = tree.num_nodes
            if not explored and tree.num_nodes * tree.problem.work > thorough:
                explored = True
                tree.incumbent.explore(1024, 64, limits.deadline)
            tree.review(limits.deadline)
            if diver.is_hopeless(limits.max_nodes, limits.deadline):
                status = Status.PRECISION_LIMIT
                break
            next_review = turn + tree.num_nodes  # A dive's boxes do not shorten the turn.
    step.settle(time.monotonic())
    if status is not Status.OPTIMAL:
        # Without a proof, the candidate must at least be as good as multistart's.
        with team_if_free():
            tree.incumbent.explore(8192, 768, limits.deadline + _GRACE)
    return status


def _status(tree: Tree, limits: Limits, stopped: bool) -> Status | None:
    if tree.is_finished:
        return Status.OPTIMAL
    if stopped:
        return Status.STOPPED
    if tree.num_nodes >= limits.max_nodes:
        return Status.NODE_LIMIT
    if time.monotonic() >= limits.deadline or limits.is_hopeless():
        return Status.TIME_LIMIT
    return None
