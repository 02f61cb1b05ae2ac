"""How to search: limits, tolerances, the method and who is watching."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from botorch.exceptions import UnsupportedError

from botorch_palm._numbers import as_count, as_non_negative
from botorch_palm._palm.settings import PalmMean
from botorch_palm._result import State

_BEYOND_PALM = (
    "fixed_features_list",
    "discrete_dims",
    "cat_dims",
    "outcome_constraints",
    "nonlinear_inequality_constraints",
    "cardinality_constraints",
    "choices",
    "X_avoid",
    "executor",
)


@dataclass(frozen=True)
class Options:
    """`optimize_posterior_mean_global` explains most fields.

    Attributes:
        started: When the call began, on `time.monotonic`'s clock.
        palm: The paper's method, or `None` for the default.
        num_restarts: Zero turns local search off.
    """

    started: float
    atol: float | None
    rtol: float | None
    timeout_sec: float
    max_nodes: float
    palm: PalmMean | None
    num_restarts: int
    raw_samples: int
    progress: bool | None
    callback: Callable[[State], Any] | None
    executor: Executor | None


def read_options(started: float, given: Mapping[str, Any]) -> Options:
    """Read an entry point's arguments, by name. One that is missing counts as `None`."""

    def read(name: str, default: Any, reader: Callable[..., Any], *least: int) -> Any:
        return default if given.get(name) is None else reader(given[name], name, *least)

    callback, executor = given.get("callback"), given.get("executor")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, not {callback!r}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}."
        )
    return Options(
        started=started,
        atol=read("atol", None, as_non_negative),
        rtol=read("rtol", None, as_non_negative),
        timeout_sec=read("timeout_sec", math.inf, as_non_negative),
        max_nodes=read("max_nodes", math.inf, as_count, 0),
        palm=_read_method(given),
        num_restarts=read("num_restarts", 1, as_count, 0),
        raw_samples=read("raw_samples", 64, as_count, 1),
        progress=given.get("progress"),
        callback=callback,
        executor=executor,
    )


def _read_method(given: Mapping[str, Any]) -> PalmMean | None:
    method = given.get("method", "auto")
    if method == "auto":
        return None
    if method != "palm" and not isinstance(method, PalmMean):
        raise ValueError(f'method must be "auto", "palm" or a PalmMean, not {method!r}.')
    for name in _BEYOND_PALM:
        value = given.get(name)
        if value is not None and (not hasattr(value, "__len__") or len(value)):
            raise UnsupportedError(
                f'method="palm" does not take {name}. Use method="auto".'
            )
    return method if isinstance(method, PalmMean) else PalmMean()
