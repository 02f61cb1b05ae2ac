"""Shells beyond a plain model, the forecast, and threads on a crowded machine."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from botorch.exceptions import OptimizationWarning

from benchmarks.variations import of_data
from botorch_palm import KernelSum
from botorch_palm import optimize_posterior_mean_global as optimize
from botorch_palm._driver import early_stop, monitor
from botorch_palm._result import Forecast
from botorch_palm._search import shell_schedule, threads
from test.models import sample, unit_box
from test.problems import random_sum


@pytest.mark.usefixtures("limits_expected")
def test_shells_prove_the_variations_of_one_basin(monkeypatch):
    box = unit_box(10)
    x = torch.cat([sample(box, 30), 0.3 + 0.2 * sample(box, 40, seed=1)])
    gain = (-6 * (x - 0.4).square().sum(-1)).exp()
    for instance in of_data("", x, gain, box):
        call = partial(
            optimize, instance.model, box, timeout_sec=None, **instance.arguments
        )
        with_shells = call(max_nodes=20_000)
        with monkeypatch.context() as patch:
            patch.setattr(shell_schedule, "_TRY_SHELLS", torch.inf)
            without = call(max_nodes=2 * with_shells.num_nodes)
        assert (with_shells.status, without.status) == ("optimal", "node_limit"), (
            instance.family
        )
        assert without.value <= with_shells.bound


@pytest.fixture
def long_search(monkeypatch):
    monkeypatch.setattr(monitor, "_FORECAST_SECONDS", 600)
    made = random_sum(0, "matern52", dim=7, count=200, style="interpolating")
    return partial(optimize, made.public(), made.bounds, timeout_sec=None)


def test_the_forecast_after_a_tenth_of_the_boxes(long_search):
    whole = long_search()
    assert whole.num_nodes > 3000
    with pytest.warns(OptimizationWarning, match="A proof needs about"):
        early = long_search(max_nodes=whole.num_nodes // 10)
    assert 1 / 3 < early._forecast.boxes / (whole.num_nodes - early.num_nodes) < 3
    assert "forecast: A proof needs about" in repr(pickle.loads(pickle.dumps(early)))
    assert "forecast" not in repr(whole)


def test_the_progress_line_forecasts_without_changing_the_search(
    long_search, monkeypatch, capsys
):
    silent = long_search()
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", 0)
    watched = long_search(progress=True, callback=lambda _: time.sleep(0.11))
    assert " left" in capsys.readouterr().err
    assert (watched.num_nodes, watched.bound) == (silent.num_nodes, silent.bound)


@pytest.mark.parametrize(
    ("seconds", "is_whole", "text"),
    [
        (0.01, True, "about 1 second"),
        (1300, True, "about 20 minutes"),
        (3e5, False, "over 3 days"),
        (1e40, True, "over 1,000 years"),
    ],
)
def test_durations(seconds, is_whole, text):
    assert Forecast(1e6, seconds, is_whole).duration == text


@pytest.mark.skipif("OpenMP" not in torch.__config__.parallel_info(), reason="no OpenMP")
def test_a_thread_that_waits_for_a_core_goes_on_alone(monkeypatch):
    monkeypatch.setattr(threads, "_crowding", threads._Crowding())
    before, seen = torch.get_num_threads(), []
    torch.set_num_threads(2)
    try:
        with threads.team_if_free():
            seen.append(torch.get_num_threads())
            time.sleep(0.5)  # To the clock, this is a thread without a core.
        with threads.team_if_free():
            seen.append(torch.get_num_threads())
            other = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
            other.start()
            other.join()
        assert [*seen, torch.get_num_threads()] == [2, 1, 2, 2]
    finally:
        torch.set_num_threads(before)


@pytest.fixture
def hopeless(monkeypatch):
    """Three inputs have the shortest lengthscales."""
    monkeypatch.setattr(early_stop, "_PATIENCE", 0.2)
    monkeypatch.setattr(monitor, "_FORECAST_SECONDS", 3)
    lengthscale = torch.full((30,), 1.2).index_fill(0, torch.tensor([4, 11, 17]), 0.4)
    mean = KernelSum(torch.rand(200, 30), torch.randn(200), lengthscale)
    return partial(optimize, mean, unit_box(30))


def test_a_hopeless_search_stops_early_and_says_what_to_do(hopeless):
    words = (
        "^The candidate is at least as good.*time_limit.*gap.*these inputs.*stopped early"
    )
    with pytest.warns(OptimizationWarning, match=words):
        result = hopeless()
    assert result._forecast.seconds > 200 * 60
    assert result.history[-2].runtime < 60
    assert {*result._forecast.inputs} == {"4", "11", "17"}


def test_a_shared_search_stops_early_too(hopeless):
    with (
        ThreadPoolExecutor(2) as pool,
        pytest.warns(OptimizationWarning, match="stopped early"),
    ):
        assert hopeless(executor=pool).status == "time_limit"


def test_a_limit_that_the_user_gave_is_not_cut_short(hopeless, monkeypatch):
    monkeypatch.setattr(early_stop, "_PATIENCE", 0)
    monkeypatch.setattr(monitor, "forecast", lambda *_: Forecast(1e30, 1e30, True))
    with pytest.warns(OptimizationWarning):
        default, given = (
            hopeless(max_nodes=3000),
            hopeless(max_nodes=3000, timeout_sec=60.0),
        )
    assert (default.status, given.status) == ("time_limit", "node_limit")
