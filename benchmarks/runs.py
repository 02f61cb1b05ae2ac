"""Timing one call of ours, or of multistart."""

import math
import statistics
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition import PosteriorMean
from botorch.optim import optimize_acqf

from benchmarks.instances import Instance
from botorch_palm import optimize_posterior_mean_global


@dataclass(frozen=True)
class Run:
    """One solver's outcome. `value` is the posterior mean at its best point."""

    seconds: float
    solved: bool
    value: float
    gap: float = math.nan
    nodes: int = 0


def ours(instance: Instance, **arguments: Any) -> Run:
    """Time the whole call, conversion included."""
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = optimize_posterior_mean_global(
            instance.model, instance.bounds, maximize=instance.maximize, **arguments
        )
    seconds, solved = time.perf_counter() - started, result.status == "optimal"
    return Run(seconds, solved, float(result.value), float(result.gap), result.num_nodes)


def multistart(instance: Instance, seed: int) -> Run:
    torch.manual_seed(seed)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        acquisition = PosteriorMean(instance.model, maximize=instance.maximize)
        _, value = optimize_acqf(
            acquisition, instance.bounds, q=1, num_restarts=20, raw_samples=1024
        )
    sign = 1 if instance.maximize else -1
    return Run(time.perf_counter() - started, False, sign * float(value))


def median(runs: Sequence[Run]) -> Run:
    """Return the first run, with the median of all the runs' times."""
    return replace(runs[0], seconds=statistics.median(run.seconds for run in runs))
