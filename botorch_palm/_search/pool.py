"""The processes behind `workers=`, which are kept from one call to the next."""

from __future__ import annotations

import gc
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import cache
from typing import Any, ClassVar

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

# Starting the processes takes seconds, so a search must first last this long alone.
_LONG_SEARCH = 1.0
# A process that has been idle for so many seconds exits, which frees its memory.
_IDLE = 300.0
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}


class _Processes:
    """One of loky's pools. Its processes do not import the user's main module."""

    def __init__(self, count: int) -> None:
        self.count, self.owner, self.last_used = count, os.getpid(), time.monotonic()
        self.is_broken = False
        # Ctrl-C reaches every process of a terminal, but only the caller should react.
        self.executor = ProcessPoolExecutor(
            count,
            timeout=_IDLE,
            initializer=signal.signal,
            initargs=(signal.SIGINT, signal.SIG_IGN),
            env=_ONE_THREAD,
        )
        # Tasks that do nothing, and so end as soon as their workers are ready.
        self.starts = [self.submit(int) for _ in range(count)]

    def submit(self, *task: Any) -> Future[Any]:
        self.last_used = time.monotonic()
        try:
            future: Future[Any] = self.executor.submit(_run, self.owner, *task)
        except RuntimeError:
            self.is_broken = True
            raise
        future.add_done_callback(self._check)
        return future

    def suits(self, count: int) -> bool:
        is_warm = time.monotonic() - self.last_used < 0.9 * _IDLE
        return (count, os.getpid()) == (self.count, self.owner) and is_warm

    def stop(self) -> None:
        self.is_broken = True
        if self.owner == os.getpid():
            self.executor.shutdown(kill_workers=True)

    def _check(self, future: Future[Any]) -> None:
        if not future.cancelled() and isinstance(future.exception(), BrokenProcessPool):
            self.is_broken = True


class Pool(Executor):
    """One call's use of the kept processes. They start only if the search proves long.

    Args:
        count: The number of processes.
        started: When the call began, on `time.monotonic`'s clock.
    """

    _kept: ClassVar[_Processes | None] = None
    _lock = threading.Lock()

    def __init__(self, count: int, started: float) -> None:
        self._max_workers, self._started = count, started
        self._own: _Processes | None = None
        self._starts_left = 2

    def is_ready(self) -> bool:
        """Say whether tasks would start at once. If not, perhaps start the processes."""
        if self._own is None or self._own.is_broken:
            with self._lock:
                self._own = self._processes()
        own = self._own
        return own is not None and all(s.done() for s in own.starts) and not own.is_broken

    def submit(self, function: Callable[..., Any], /, *args: Any, **_: Any) -> Future[Any]:
        assert self._own is not None
        return self._own.submit(function, *args)

    def stop(self) -> None:
        """End the processes that this call has used."""
        if self._own is not None:
            self._own.stop()

    def _processes(self) -> _Processes | None:
        kept = Pool._kept
        if kept is not None and kept.suits(self._max_workers) and not kept.is_broken:
            return kept
        if not self._starts_left or time.monotonic() < self._started + _LONG_SEARCH:
            return None
        self._starts_left -= 1
        if kept is not None:
            kept.stop()
        try:
            Pool._kept = _Processes(self._max_workers)
        except (AssertionError, OSError, RuntimeError):  # A daemon may have no children.
            Pool._kept = None
        return Pool._kept


def _run(parent: int, function: Callable[..., Any], *args: Any) -> Any:
    """Run a task in a worker. A new one imports the package for it."""
    _follow(parent)
    return function(*args)


@cache
def _follow(parent: int) -> None:
    """Exit when the parent does. Any task may be a worker's first, as loky replaces them.

    A parent that is killed, as a notebook's kernel is, cannot stop its workers.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    gc.freeze()  # Without psutil, loky collects garbage every second, through all of torch.
    threading.Thread(target=watch, daemon=True).start()
