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
_SOLO_SECONDS = 0.1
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


class Team:
    """Lets torch use its threads only while they have cores to run on.

    Each of thousands of short operations waits for the whole team, so one busy core makes
    a team several times slower than a single thread. So a search that finds the
    machine crowded works alone for a while, and twice as long if it still is.
    """

    def __init__(self) -> None:
        self._size, self._pause = torch.get_num_threads(), _SOLO_SECONDS
        self._alone_until = 0.0

    @contextmanager
    def turn(self) -> Iterator[None]:
        started, used = time.monotonic(), time.thread_time()
        is_alone = started < self._alone_until
        with (
            _libraries()[1].limit(limits=1)
            if is_alone and self._size > 1
            else nullcontext()
        ):
            yield
        now = time.monotonic()
        if time.thread_time() - used >= _CROWDED * (now - started):
            if not is_alone:
                self._pause = _SOLO_SECONDS
        elif is_alone:
            self._alone_until = max(self._alone_until, now + _SOLO_SECONDS)
        else:
            self._pause = 2 * max(self._pause, 2 * (now - started))
            self._alone_until = now + self._pause
