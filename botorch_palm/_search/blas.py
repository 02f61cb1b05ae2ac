"""Keeps SciPy's BLAS threads asleep during a local search."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LOCK = threading.RLock()


@cache
def _openblas() -> Any:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit OpenBLAS to one thread, and restore it.

    Once woken, even for a tiny matrix, its threads spin for long enough to halve the
    speed of the torch operations that follow. The limit is global, hence the lock.
    """
    with _LOCK, _openblas().limit(limits=1):
        yield
