"""The time limit on tracing and compiling, during which there is no answer to return yet.

A small problem is always prepared in full, so that even `timeout_sec=0` gives a point and
a bound. Large formulas could take many times the limit, and are given up soon after it.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from botorch.exceptions import CandidateGenerationError

# Formulas of more traced operations than this get so many seconds past the deadline.
_FEW_OPERATIONS, _GRACE = 2000, 3.0


@dataclass
class _Preparation:
    deadline: float
    operations: int = 0


_current: ContextVar[_Preparation] = ContextVar("preparation")


@contextmanager
def preparing_until(deadline: float) -> Iterator[None]:
    """Set the limit, on `time.monotonic`'s clock. It holds until `end_preparation`."""
    token = _current.set(_Preparation(deadline))
    try:
        yield
    finally:
        _current.reset(token)


def end_preparation() -> None:
    """Lift the limit, since a search keeps its own, and has an answer to return."""
    _current.get(_Preparation(math.inf)).deadline = math.inf


def is_late() -> bool:
    """Say whether the limit has passed, so that optional work should end."""
    return time.monotonic() > _current.get(_Preparation(math.inf)).deadline + _GRACE


def check_time(traced: int = 0) -> None:
    """Count so many more traced operations, and raise if the call is large and late."""
    own = _current.get(_Preparation(math.inf))
    own.operations += traced
    if own.operations > _FEW_OPERATIONS and is_late():
        raise CandidateGenerationError(
            f"The time limit came before the search began, after {own.operations:,} "
            "operations of your functions had been traced. Raise timeout_sec, or simplify "
            "them."
        )
