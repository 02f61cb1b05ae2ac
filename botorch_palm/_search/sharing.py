"""Sharing subtrees out to an executor."""

from __future__ import annotations

import logging
import math
import os
import pickle
import threading
import time
import uuid
from concurrent.futures import Executor, Future, wait
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_palm._bounding.choice.relaxation import Schedule
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.pool import Pool
from botorch_palm._search.tree import Tree

logger = logging.getLogger("botorch_palm")

# Work is counted as boxes times `CompiledProblem.work`. A task lasts a fraction of a
# second.
_START_WORK = 4e6
_TASK_WORK = 3e7
_MIN_SHARE = 32
# How long past the deadline to wait for workers, which watch it themselves.
_OVERRUN = 0.3
# How long to wait for a round at first, and how often to look for cancelled tasks.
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
    closed_bound: float = math.inf
    num_nodes: int = 0


class SharedStep:
    """A step of the search in which each worker grows a share of the open boxes.

    Boxes are dealt out afresh for every round, which balances the load, and with them
    goes the best point that anyone has found. Results are merged in a fixed order, so the
    answer does not depend on which worker was quickest.

    An executor does not tell whether a task will ever start. So the search takes back the
    boxes of one that is late, and goes on alone until that task has ended.
    """

    def __init__(self, tree: Tree, executor: Executor) -> None:
        assert isinstance(tree.method, ClosedForm)
        self._tree, self._executor = tree, executor
        self._relaxation = tree.method.relaxation
        self._workers = _count_workers(executor)
        self._failures, self._patience = 0, _PATIENCE
        self._tasks: list[Future[bytes]] = []

    @cached_property
    def _setup(self) -> tuple[str, bytes]:
        """A key, and the problem that a worker keeps under it."""
        return uuid.uuid4().hex, pickle.dumps((self._tree.incumbent, self._tree.tolerance))

    def close(self) -> None:
        for future in self._tasks:
            future.cancel()

    def __call__(self, max_nodes: float, deadline: float) -> None:
        tree, work = self._tree, self._tree.problem.work
        limit = (max_nodes - tree.num_nodes) / self._workers
        # Rounds grow with the search, so that a short one does not wait on long tasks.
        budget = int(min(_TASK_WORK / work, 2 * tree.num_nodes, limit))
        if (
            self._failures >= 2
            or not all(future.done() for future in self._tasks)
            or tree.num_nodes * work < _START_WORK
            or min(budget, len(tree.frontier) // self._workers) < _MIN_SHARE
            or (isinstance(self._executor, Pool) and not self._executor.is_ready())
        ):
            tree.step(max_nodes, deadline)
            return
        boxes, splits, bounds = tree.frontier.pop(self._workers * budget)
        order, best = bounds.argsort(), tree.incumbent.state()
        schedules = self._relaxation.schedules
        hands = [order[n :: self._workers] for n in range(self._workers)]
        shares = [
            _Share(boxes[hand], splits[hand], bounds[hand], best, schedules)
            for hand in hands
        ]
        self._tasks = [self._submit(share, budget, limit, deadline) for share in shares]
        started = time.monotonic()
        self._wait(min(deadline + _OVERRUN, started + self._patience))
        is_late = not all(future.done() for future in self._tasks)
        results = list(map(self._collect, self._tasks, shares))
        lost = any(result is share for result, share in zip(results, shares, strict=True))
        # Rounds triple at first, and one that is taken back wastes all its work.
        self._patience = max(self._patience, 4 * (time.monotonic() - started))
        if not is_late:
            self._failures = self._failures + 1 if lost else 0
        self._relaxation.schedules = results[0].schedules
        for result in results:
            tree.frontier.push(result.boxes, result.bounds, result.splits)
            tree.incumbent.merge(result.best)
            tree.closed_bound = min(tree.closed_bound, result.closed_bound)
            tree.num_nodes += result.num_nodes

    def _wait(self, until: float) -> None:
        """`wait` never counts a task that was cancelled in its queue as done."""
        while pending := [future for future in self._tasks if not future.done()]:
            if (left := until - time.monotonic()) <= 0:
                break
            wait(pending, min(left, _POLL))

    def _submit(
        self, share: _Share, budget: int, limit: float, deadline: float
    ) -> Future[bytes]:
        # Bytes, because torch would send tensors to a process through shared files.
        task = pickle.dumps((share, budget, limit, deadline - time.monotonic()))
        try:
            return self._executor.submit(_grow, *self._setup, task, os.getpid())
        except Exception as error:
            failed: Future[bytes] = Future()
            failed.set_exception(error)
            return failed

    def _collect(self, future: Future[bytes], share: _Share) -> _Share:
        """Return the worker's result, or the share as it was if the worker is lost."""
        try:
            result: _Share = pickle.loads(future.result(timeout=0))
        except Exception as error:
            level = logging.WARNING if future.done() else logging.INFO
            logger.log(level, "A worker's boxes go back to the search: %r", error)
            return share
        return result


def _grow(key: str, setup: bytes, task: bytes, parent: int) -> bytes:
    """Run in a worker: search a share until its budget or its time is spent.

    Only `limit`, the task's part of `max_nodes`, may cut a batch short. Children that are
    left unassessed would be split again in the next round, and multiply without end.
    """
    threads, elsewhere = torch.get_num_threads(), os.getpid() != parent
    if elsewhere:  # Workers would crowd each other, and OpenMP hangs after a fork.
        torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            share, budget, limit, seconds = pickle.loads(task)
            deadline = time.monotonic() + seconds
            if getattr(_worker, "key", None) != key:
                _worker.key, _worker.setup = key, pickle.loads(setup)
                _worker.method = ClosedForm(_worker.setup[0].problem)
            incumbent, tolerance = _worker.setup
            _worker.method.relaxation.schedules = share.schedules
            tree = Tree(_worker.method, copy(incumbent), tolerance)
            tree.incumbent.restore(share.best)
            tree.frontier.push(share.boxes, share.bounds, share.splits)
            while tree.num_nodes < budget and not tree.is_finished:
                if time.monotonic() > deadline:
                    break
                tree.step(limit, deadline, budget - tree.num_nodes)
            boxes, bounds = tree.frontier.boxes, tree.frontier.bounds.clone()
            boxes = Boxes(boxes.lower.clone(), boxes.upper.clone(), boxes.case)
            best, schedules = tree.incumbent.state(), _worker.method.relaxation.schedules
            return pickle.dumps(
                _Share(
                    boxes,
                    tree.frontier.splits,
                    bounds,
                    best,
                    schedules,
                    tree.closed_bound,
                    tree.num_nodes,
                )
            )
    finally:
        if elsewhere:
            torch.set_num_threads(threads)


def _count_workers(executor: Executor) -> int:
    """Ask the standard pools or Dask for their size; `Executor` itself does not tell."""
    if client := getattr(executor, "_client", None):
        return max(1, sum(client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
