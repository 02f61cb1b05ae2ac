"""Timing one call of ours, or of multistart."""

import math
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.acquisition import PosteriorMean
from botorch.exceptions import CandidateGenerationError
from botorch.optim import optimize_acqf
from botorch.utils import draw_sobol_samples
from torch import Tensor

from benchmarks.instances import Instance
from botorch_palm import Result, optimize_posterior_mean_global


@dataclass(frozen=True)
class Run:
    """One solver's outcome. `value` is the posterior mean at its best point."""

    seconds: float
    solved: bool
    value: float
    gap: float = math.nan
    nodes: int = 0


def call(instance: Instance, **arguments: Any) -> Result:
    arguments |= instance.arguments or {}
    with warnings.catch_warnings(action="ignore"):
        return optimize_posterior_mean_global(
            instance.model, instance.bounds, maximize=instance.maximize, **arguments
        )


def ours(instance: Instance, **arguments: Any) -> Run:
    return timed(call, instance, **arguments)


def timed(optimize: Callable[..., Result], *args: Any, **keywords: Any) -> Run:
    """Time a whole call, conversion included."""
    started = time.perf_counter()
    result = optimize(*args, **keywords)
    seconds, solved = time.perf_counter() - started, result.status == "optimal"
    return Run(seconds, solved, float(result.value), float(result.gap), result.num_nodes)


def multistart(instance: Instance, seed: int) -> Run:
    arguments = dict(instance.arguments or {})
    transform = arguments.pop("posterior_transform", None)
    torch.manual_seed(seed)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        if "outcome_constraints" in arguments:
            arguments = _as_nonlinear(
                instance, transform, *arguments["outcome_constraints"]
            )
        acquisition = PosteriorMean(instance.model, transform, instance.maximize)
        try:
            _, value = optimize_acqf(acquisition, instance.bounds, 1, 20, 1024, **arguments)
        except CandidateGenerationError:  # It ended at no feasible point, which is a miss.
            value = -math.inf
    sign = 1 if instance.maximize else -1
    return Run(time.perf_counter() - started, False, sign * float(value))


def _as_nonlinear(
    instance: Instance, transform: Any, row: Tensor, limit: Tensor
) -> dict[str, Any]:
    """`optimize_acqf` takes a limit on a mean as a function, with feasible starts."""

    def room(x: Tensor) -> Tensor:
        return (limit - instance.model.posterior(x[..., None, :]).mean @ row.T)[..., 0, 0]

    with torch.no_grad():
        points = draw_sobol_samples(instance.bounds, 1024, 1)
        points = points[room(points[:, 0]) > 0]
        values = PosteriorMean(instance.model, transform, instance.maximize)(points)
    return {
        "nonlinear_inequality_constraints": [(room, True)],
        "batch_initial_conditions": points[values.topk(20).indices],
    }


def median(runs: Sequence[Run]) -> Run:
    """Return the first run, with the median of all the runs' times."""
    return replace(runs[0], seconds=statistics.median(run.seconds for run in runs))
