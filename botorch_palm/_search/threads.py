"""How many threads the search's numerical libraries get."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

_LOCK = threading.RLock()
# These runtimes keep a count for each calling thread, so other threads see no change.
_OPENMP = ["libgomp", "libomp", "libiomp"]
_LEAST_PAUSE, _MOST_PAUSE = 0.1, 10.0
# Work that lasts fewer seconds than this fits into one time slice, and shows nothing.
_SHORTEST = 0.008
# A thread that runs for less than this share of the time is waiting for a core.
_CROWDED = 0.85


@cache
def _libraries() -> tuple[Any, Any]:
    loaded = ThreadpoolController()
    return loaded.select(internal_api="openblas"), loaded.select(prefix=_OPENMP)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit SciPy's OpenBLAS to one thread, and restore it.

    Once woken, even for a tiny matrix, its threads spin for long enough to halve the
    speed of the torch operations that follow. The limit is global, hence the lock.
    """
    with _LOCK, _libraries()[0].limit(limits=1):
        yield


class _Crowding(threading.local):
    """What a thread has learnt of the machine. It outlasts a call, as loops make many."""

    is_crowded, alone_until, pause = False, 0.0, _LEAST_PAUSE


_crowding = _Crowding()


@contextmanager
def team_if_free() -> Iterator[None]:
    """Let torch use its threads only while they have cores to run on.

    Each of thousands of short operations waits for the whole team, so one busy core makes
    a team several times slower than a single thread. So a thread that had to wait for a
    core works alone for a while, and twice as long if its team has to wait again.
    """
    state, started, used = _crowding, time.monotonic(), time.thread_time()
    is_alone = state.is_crowded or started < state.alone_until
    must_limit = is_alone and torch.get_num_threads() > 1
    with _libraries()[1].limit(limits=1) if must_limit else nullcontext():
        yield
    now = time.monotonic()
    if (seconds := now - started) < _SHORTEST:
        return
    state.is_crowded = time.thread_time() - used < _CROWDED * seconds
    if not is_alone and state.is_crowded:
        state.pause = min(2 * max(state.pause, 2 * seconds), _MOST_PAUSE)
        state.alone_until = now + state.pause
    elif not is_alone:
        state.pause = max(state.pause / 2, _LEAST_PAUSE)
