"""How to search: limits, tolerances, the method and who is watching."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from botorch.exceptions import UnsupportedError
from joblib import cpu_count

from botorch_palm._numbers import as_count, as_non_negative
from botorch_palm._palm.settings import PalmMean
from botorch_palm._records import (
    ConstraintArguments,
    DefaultLimit,
    SearchArguments,
    SpaceArguments,
)
from botorch_palm._result import State
from botorch_palm._search.pool import Pool


@dataclass(frozen=True)
class Options:
    """How to search, validated. `optimize_posterior_mean_global` explains most fields.

    Attributes:
        started: When the call began, on `time.monotonic`'s clock.
        palm: The paper's method, or `None` for the default.
        may_give_up: Whether a hopeless search may stop before its time limit.
        num_restarts: Zero turns local search off.
        executor: The user's own, or the pool behind `workers`.
    """

    started: float
    atol: float | None
    rtol: float | None
    timeout_sec: float
    may_give_up: bool
    max_nodes: float
    palm: PalmMean | None
    num_restarts: int
    raw_samples: int
    progress: bool | None
    callback: Callable[[State], Any] | None
    executor: Executor | None

    @property
    def deadline(self) -> float:
        return self.started + self.timeout_sec


def read_options(
    search: SearchArguments, where: SpaceArguments, limits: ConstraintArguments
) -> Options:
    """Read how to search. The other arguments show whether the method can be used."""

    def read(value: Any, name: str, default: Any, least: int | None = None) -> Any:
        if value is None:
            return default
        return (
            as_non_negative(value, name) if least is None else as_count(value, name, least)
        )

    callback, executor = search.callback, _read_executor(search)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, not {callback!r}.")
    return Options(
        started=search.started,
        atol=read(search.atol, "atol", None),
        rtol=read(search.rtol, "rtol", None),
        timeout_sec=read(search.timeout_sec, "timeout_sec", math.inf),
        may_give_up=isinstance(search.timeout_sec, DefaultLimit),
        max_nodes=read(search.max_nodes, "max_nodes", math.inf, least=0),
        palm=_read_method(search, where, limits),
        num_restarts=read(search.num_restarts, "num_restarts", 1, least=0),
        raw_samples=read(search.raw_samples, "raw_samples", 64, least=1),
        progress=search.progress,
        callback=callback,
        executor=executor,
    )


def _read_executor(search: SearchArguments) -> Executor | None:
    executor: Executor | None = search.executor
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}."
        )
    if search.workers is None:
        return executor
    if executor is not None:
        raise ValueError("workers and executor cannot be combined. Keep one.")
    count = search.workers
    if (
        isinstance(count, bool)
        or not isinstance(count, Integral)
        or int(count) < -1
        or not count
    ):
        raise ValueError(f"workers must be 1 or more, or -1 for one a core, not {count!r}.")
    count = cpu_count() if count == -1 else int(count)
    return Pool(count, search.started) if count > 1 else None


def _read_method(
    search: SearchArguments, where: SpaceArguments, limits: ConstraintArguments
) -> PalmMean | None:
    method = search.method
    if method == "auto":
        return None
    if method != "palm" and not isinstance(method, PalmMean):
        raise ValueError(f'method must be "auto", "palm" or a PalmMean, not {method!r}.')
    beyond_palm = {
        "fixed_features_list": where.fixed_features_list,
        "discrete_dims": where.discrete_dims,
        "cat_dims": where.cat_dims,
        "outcome_constraints": limits.outcome_constraints,
        "nonlinear_inequality_constraints": limits.nonlinear_inequality_constraints,
        "cardinality_constraints": where.cardinality_constraints,
        "choices": where.choices,
        "X_avoid": where.X_avoid,
        "executor": search.executor,
        "workers": None if search.workers == 1 else search.workers,
    }
    for name, value in beyond_palm.items():
        if value is not None and (not hasattr(value, "__len__") or len(value)):
            raise UnsupportedError(
                f'method="palm" does not take {name}. Use method="auto".'
            )
    return method if isinstance(method, PalmMean) else PalmMean()
