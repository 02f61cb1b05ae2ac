"""`workers=`, on real processes."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from botorch.exceptions import UnsupportedError

from botorch_palm._search import pool, sharing
from test.manual import ROOT
from test.problems import random_sum
from test.search.test_invariants import check_search, minimize

MADE = random_sum(7, "matern32", dim=6, style="interpolating", count=80)
# It has no guard, and says when its workers have grown some boxes.
SCRIPT = """
import torch
from botorch_palm import KernelSum, optimize_posterior_mean_global
from botorch_palm._search.sharing import SharedStep

collect = SharedStep._collect
SharedStep._collect = lambda *task: print("working", flush=True) or collect(*task)
torch.manual_seed(0)
optimize_posterior_mean_global(
    KernelSum(torch.rand(200, 30), torch.randn(200), 0.7),
    [[0] * 30, [1] * 30],
    objective=lambda Y: Y[..., 0],
    timeout_sec=None,
    workers=2,
)
"""


@pytest.fixture
def warm(monkeypatch):
    """Return the kept processes, once they are ready."""
    monkeypatch.setattr(sharing, "_START_WORK", 0)
    monkeypatch.setattr(sharing, "_TASK_WORK", 1e5)
    monkeypatch.setattr(sharing, "_PATIENCE", 600.0)
    user = pool.Pool(2, started=-1e9)
    while not user.is_ready():
        assert pool.Pool._kept is not None
        time.sleep(0.05)
    return pool.Pool._kept


def test_a_short_search_starts_no_process(monkeypatch):
    monkeypatch.setattr(pool, "_LONG_SEARCH", 600.0)
    monkeypatch.setattr(pool.Pool, "_kept", None)
    assert minimize(MADE, workers=2).num_nodes == minimize(MADE).num_nodes
    assert pool.Pool._kept is None


def test_the_processes_are_kept_and_have_one_thread(warm, caplog):
    arguments = {"objective": lambda Y, X: Y[..., 0] + (X[..., 0] / 3 > 0.1)}
    before, alone = warm.last_used, minimize(MADE, **arguments)
    shared = minimize(MADE, workers=2, **arguments)
    assert shared.status == "optimal"
    assert abs(shared.value - alone.value) <= alone.gap
    assert pool.Pool._kept is warm
    assert warm.last_used > before
    assert not caplog.records
    assert warm.submit(torch.get_num_threads).result() == 1


def test_a_killed_worker_loses_no_boxes(warm, monkeypatch, caplog):
    submit, tasks = warm.submit, []

    def third_dies(*task):
        tasks.append(task)
        return submit(os._exit, 1) if len(tasks) == 3 else submit(*task)

    monkeypatch.setattr(warm, "submit", third_dies)
    monkeypatch.setattr(pool, "_LONG_SEARCH", 600.0)
    assert check_search(MADE, workers=2, timeout_sec=None).status == "optimal"
    assert "go back to the search" in caplog.text
    assert warm.is_broken


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_unguarded_script_leaves_no_process_behind(tmp_path, ending):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as parent:
        assert parent.stdout.readline() == b"working\n"
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.send_signal(ending)
        errors = parent.communicate(timeout=120)[1]  # The children hold the pipes too.
    alive = psutil.wait_procs(children, timeout=5)[1]
    assert len(children) >= 2
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    assert (b"interrupt's .result" in errors) == (ending == signal.SIGINT)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"workers": 0}, ValueError),
        ({"workers": -2}, ValueError),
        ({"workers": 1.5}, ValueError),
        ({"workers": True}, ValueError),
        ({"workers": 2, "executor": ThreadPoolExecutor(1)}, ValueError),
        ({"workers": 2, "method": "palm"}, UnsupportedError),
    ],
)
def test_bad_workers(arguments, error):
    with pytest.raises(error, match="workers"):
        minimize(MADE, **arguments)
