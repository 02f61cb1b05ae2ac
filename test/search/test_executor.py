"""Sharing a search out to real pools."""

import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from distributed import Client, LocalCluster

from botorch_palm._search import sharing
from botorch_palm._search.local import LocalProblem
from test.problems import random_sum
from test.search.test_invariants import check_search, minimize

MADE = random_sum(7, "matern32", dim=6, style="interpolating", count=80)


class Counting:
    """Passes tasks on, and replaces some of them."""

    def __init__(self, executor, sabotage=None):
        self.executor, self.sabotage, self.futures = executor, sabotage or {}, []

    def __getattr__(self, name):
        return getattr(self.executor, name)

    def submit(self, *task):
        self.futures.append(
            self.executor.submit(*self.sabotage.get(len(self.futures), task))
        )
        return self.futures[-1]


@pytest.fixture(autouse=True)
def _small_tasks(monkeypatch):
    monkeypatch.setattr(sharing, "_START_WORK", 0)
    monkeypatch.setattr(sharing, "_TASK_WORK", 1e5)
    monkeypatch.setattr(sharing, "_PATIENCE", 600.0)


@pytest.fixture(scope="module")
def alone():
    return minimize(MADE)


def assert_shared(executor, alone, sabotage=None):
    counting = Counting(executor, sabotage)
    result = check_search(MADE, executor=counting, timeout_sec=None)
    assert result.status == "optimal"
    assert abs(result.value - alone.value) <= alone.gap
    assert result.num_nodes < 1.5 * alone.num_nodes
    finished = [future.exception() is None for future in counting.futures]
    assert len(finished) >= 2
    assert all(finished) == (sabotage is None)
    return result


def test_threads_give_the_same_answer_twice(alone):
    with ThreadPoolExecutor(2) as pool:
        first, second = assert_shared(pool, alone), assert_shared(pool, alone)
    assert torch.equal(first.candidate, second.candidate)
    assert (first.bound, first.num_nodes) == (second.bound, second.num_nodes)


def test_processes_and_the_death_of_one(alone, caplog):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_shared(pool, alone)
        assert not caplog.records
        assert_shared(pool, alone, sabotage={2: (os._exit, 1)})
    assert "go back to the search" in caplog.text


def test_dask(alone):
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        assert_shared(client.get_executor(), alone)


@pytest.mark.usefixtures("limits_expected")
def test_lost_boxes_stay_in_the_bound_at_a_limit():
    with ThreadPoolExecutor(2) as pool:
        counting = Counting(pool, dict.fromkeys(range(0, 99, 2), (divmod, 1, 0)))
        result = check_search(MADE, executor=counting, max_nodes=1000, num_restarts=0)
    assert counting.futures
    assert (result.status, result.num_nodes) == ("node_limit", 1000)


def test_tasks_that_are_cancelled_in_the_queue_are_not_waited_for(alone):
    class Cancelling:
        def submit(self, *task):
            future = Future()
            future.cancel()
            return future

    assert check_search(MADE, executor=Cancelling(), timeout_sec=None).status == "optimal"


def test_a_search_inside_its_own_only_worker_goes_on_alone(monkeypatch):
    monkeypatch.setattr(sharing, "_PATIENCE", 0.01)
    with ThreadPoolExecutor(1) as pool:
        counting = Counting(pool)
        result = pool.submit(
            check_search, MADE, executor=counting, timeout_sec=None
        ).result()
    assert result.status == "optimal"
    assert [future.cancelled() for future in counting.futures] == [True]


def test_workers_respect_no_local_search(monkeypatch):
    monkeypatch.setattr(LocalProblem, "solve", None)
    with ThreadPoolExecutor(2) as pool:
        counting = Counting(pool)
        assert check_search(MADE, executor=counting, num_restarts=0).status == "optimal"
    assert {future.exception() for future in counting.futures} == {None}


def test_a_formula_travels_to_the_workers():
    arguments = {
        "objective": lambda Y, X: Y[..., 0] + X.norm(dim=-1),
        "nonlinear_inequality_constraints": [(lambda x: 1 - x.prod(), True)],
    }
    with ThreadPoolExecutor(2) as pool:
        counting = Counting(pool)
        shared = minimize(MADE, executor=counting, **arguments)
    assert {future.exception() for future in counting.futures} == {None}
    assert shared.status == "optimal"
    assert abs(shared.value - minimize(MADE, **arguments).value) <= shared.gap
