"""Sharing subtrees out to an executor."""

from __future__ import annotations

import logging
import math
import os
import pickle
import threading
import time
import uuid
from collections import deque
from concurrent.futures import Executor, Future, wait
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from traceback import format_exception_only
from typing import Any

import torch
from torch import Tensor

from botorch_palm._bounding.choice.relaxation import Relaxation, Schedule
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.pool import Pool
from botorch_palm._search.tree import Tree

logger = logging.getLogger("botorch_palm")

# Work is counted as boxes times `CompiledProblem.work`. A task lasts a fraction of a
# second.
_START_WORK = 4e6
_TASK_WORK = 1e7
# How long past the deadline to wait for workers, which watch it themselves.
_OVERRUN = 0.3
# How long to wait for a task at first, and how often to look for cancelled tasks.
_PATIENCE, _POLL = 2.0, 0.02

_worker = threading.local()


@dataclass(frozen=True)
class _Share:
    """Some open boxes and what the search knows, on their way to a worker or back."""

    boxes: Boxes
    splits: Tensor
    bounds: Tensor
    best: Any
    schedules: list[Schedule]
    finest: float
    closed_bound: float = math.inf
    num_nodes: int = 0


@dataclass(frozen=True)
class _Task:
    """A share, and how far to grow it.

    Attributes:
        budget: About how many boxes to assess.
        limit: The task's part of `max_nodes`.
        seconds: What was left of the time limit.
        sent: When that was, on `time.time`'s clock, which machines roughly share.
    """

    share: _Share
    budget: int
    limit: float
    seconds: float
    sent: float


class SharedStep:
    """The steps of a search, in which an executor's workers grow shares of the open boxes.

    Each worker has a task to run and one in the queue, so none waits for another. With a
    share goes the best point that anyone has found. Results are merged in the order of
    their tasks, so the answer does not depend on which worker was quickest.

    An executor does not tell whether a task will ever start. So the search takes back all
    shares if one is late, and goes on alone until their tasks have ended.
    """

    def __init__(self, tree: Tree, executor: Executor | None) -> None:
        self._tree, self._executor = tree, executor
        self._pool = executor if isinstance(executor, Pool) else None
        self._places = 0 if executor is None else 2 * _count_workers(executor)
        self._tasks: deque[tuple[_Task, Future[bytes]]] = deque()
        self._late: list[Future[bytes]] = []
        self._failures, self._patience = 0, _PATIENCE

    def __enter__(self) -> SharedStep:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        for future in (*self._late, *(future for _, future in self._tasks)):
            future.cancel()
        if kind is KeyboardInterrupt and self._pool is not None:
            self._pool.stop()

    def __call__(self, max_nodes: float, deadline: float) -> None:
        """Fill the queue and merge one result, or else take a step alone."""
        self._lend(max_nodes, deadline)
        if self._tasks:
            self._merge_first(deadline)
        else:
            self._tree.step(max_nodes, deadline)

    def settle(self, deadline: float) -> None:
        """Bring all open boxes back into the frontier."""
        while self._tasks:
            self._merge_first(deadline)

    @cached_property
    def _setup(self) -> tuple[str, bytes]:
        """A key, and the problem that a worker keeps under it."""
        return uuid.uuid4().hex, pickle.dumps((self._tree.incumbent, self._tree.tolerance))

    @cached_property
    def _relaxation(self) -> Relaxation:
        assert isinstance(self._tree.method, ClosedForm)
        return self._tree.method.relaxation

    def _lend(self, max_nodes: float, deadline: float) -> None:
        """Deal the lowest boxes out evenly, to as many free places as they can fill."""
        tree, work = self._tree, self._tree.problem.work
        least = tree.method.min_batch  # A smaller batch is filled up with finer boxes.
        count = min(self._places - len(self._tasks), 2 * len(tree.frontier) // least)
        if (
            count == 0
            or self._failures >= 2 * self._places
            or not all(future.done() for future in self._late)
            or tree.num_nodes * work < _START_WORK
        ):
            return
        promised = sum(task.limit for task, _ in self._tasks) if max_nodes < math.inf else 0
        limit = (max_nodes - tree.num_nodes - promised) / count
        # Tasks grow with the search, so that a short one does not wait on long tasks.
        budget = int(min(max(_TASK_WORK / work, least), tree.num_nodes, limit))
        if budget < least or (self._pool is not None and not self._pool.is_ready()):
            return
        boxes, splits, bounds = tree.frontier.pop(count * budget // 2)
        order, best = bounds.argsort(), tree.incumbent.state()
        for hand in (order[n::count] for n in range(count)):
            own = boxes[hand], splits[hand], bounds[hand]
            share = _Share(*own, best, self._relaxation.schedules, tree.finest)
            task = _Task(share, budget, limit, deadline - time.monotonic(), time.time())
            tree.lent.append((share.boxes, share.bounds))
            self._tasks.append((task, self._submit(task)))

    def _merge_first(self, deadline: float) -> None:
        started, future = time.monotonic(), self._tasks[0][1]
        self._wait(future, min(deadline + _OVERRUN, started + self._patience))
        # Tasks grow at first, and those that are taken back waste all their work.
        self._patience = max(self._patience, 4 * (time.monotonic() - started))
        is_late, tree = not future.done(), self._tree
        if is_late:
            self._late = [future for _, future in self._tasks]
        for _ in range(len(self._tasks) if is_late else 1):
            result = self._collect(*self._tasks.popleft())
            self._relaxation.schedules = result.schedules
            tree.frontier.push(result.boxes, result.bounds, result.splits)
            tree.lent.popleft()
            tree.incumbent.merge(result.best)
            tree.closed_bound = min(tree.closed_bound, result.closed_bound)
            tree.num_nodes += result.num_nodes

    def _wait(self, future: Future[bytes], until: float) -> None:
        """`wait` never counts a task that was cancelled in its queue as done."""
        while not future.done() and (left := until - time.monotonic()) > 0:
            wait([future], min(left, _POLL))

    def _submit(self, task: _Task) -> Future[bytes]:
        assert self._executor is not None
        # Bytes, because torch would send tensors to a process through shared files.
        arguments = *self._setup, pickle.dumps(task), os.getpid()
        try:
            return self._executor.submit(_grow, *arguments)
        except Exception as error:
            failed: Future[bytes] = Future()
            failed.set_exception(error)
            return failed

    def _collect(self, task: _Task, future: Future[bytes]) -> _Share:
        """Return the worker's result, or the share as it was if that is late or lost."""
        if not future.done():
            return task.share
        try:
            result: _Share = pickle.loads(future.result())
        except Exception as error:
            logger.log(
                logging.DEBUG if self._failures else logging.WARNING,
                "A worker was lost (%s). Its boxes go back to the search, which goes on.",
                "".join(format_exception_only(error)).splitlines()[0],
            )
            self._failures += 1
            return task.share
        self._failures = 0
        return result


def _grow(key: str, setup: bytes, task: bytes, parent: int) -> bytes:
    """Run in a worker: search a share of the problem that `setup` holds."""
    threads, elsewhere = torch.get_num_threads(), os.getpid() != parent
    if elsewhere:  # Workers would crowd each other, and OpenMP hangs after a fork.
        torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            if getattr(_worker, "key", None) != key:
                _worker.key, _worker.setup = key, pickle.loads(setup)
                _worker.method = ClosedForm(_worker.setup[0].problem)
            incumbent, tolerance = _worker.setup
            tree = Tree(_worker.method, copy(incumbent), tolerance)
            return pickle.dumps(_grown(tree, _worker.method.relaxation, pickle.loads(task)))
    finally:
        if elsewhere:
            torch.set_num_threads(threads)


def _grown(tree: Tree, relaxation: Relaxation, task: _Task) -> _Share:
    """Search a share until the task's budget or its time is spent.

    Only its limit may cut a batch short. Children that are left unassessed would be split
    again by the next task, and multiply without end.
    """
    share, frontier = task.share, tree.frontier
    deadline = time.monotonic() + task.seconds
    # The wait in the queue may be a clock's error, so it never prevents the first step.
    waited = max(0.0, time.time() - task.sent)
    relaxation.schedules, tree.finest = share.schedules, share.finest
    tree.incumbent.restore(share.best)
    frontier.push(share.boxes, share.bounds, share.splits)
    while tree.num_nodes < task.budget and not tree.is_finished:
        tree.step(task.limit, deadline, task.budget - tree.num_nodes)
        if time.monotonic() + waited > deadline:
            break
    # Copies, because a view is pickled with all that it is a view of.
    boxes, splits, bounds = frontier.boxes, frontier.splits, frontier.bounds.clone()
    boxes = Boxes(boxes.lower.clone(), boxes.upper.clone(), boxes.case)
    known = tree.incumbent.state(), relaxation.schedules, tree.finest
    return _Share(boxes, splits, bounds, *known, tree.closed_bound, tree.num_nodes)


def _count_workers(executor: Executor) -> int:
    """Ask the standard pools or Dask for their size; `Executor` itself does not tell."""
    if client := getattr(executor, "_client", None):
        return max(1, sum(client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
