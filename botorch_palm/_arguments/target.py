"""What to optimise: the first argument, and the keywords that act on outputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction, PosteriorMean
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._conversion.convert import convert, scalarize
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._numbers import as_float64
from botorch_palm._problem.mean import Mean, combine


@dataclass(frozen=True)
class Target:
    """A mean, its direction, and the means that must be at most zero."""

    mean: Mean
    maximize: bool
    constraints: tuple[Mean, ...]


def read_target(
    model: Any,
    box: Tensor,
    maximize: bool,
    posterior_transform: Any = None,
    outcome_constraints: Any = None,
) -> Target:
    """Convert a model, a `PosteriorMean` or a `KernelSum`."""
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"maximize must be True or False, not {maximize!r}.")
    negate = False
    if isinstance(model, AcquisitionFunction):
        _check_acquisition(model, maximize, posterior_transform)
        if posterior_transform is None:
            posterior_transform = model.posterior_transform
        negate, maximize, model = not model.maximize, True, model.model
    means = [model._mean] if isinstance(model, KernelSum) else convert(model, box)
    for mean in means:
        if mean.dim != box.shape[1]:
            raise ValueError(
                f"bounds has {box.shape[1]} columns, but the KernelSum takes {mean.dim}. "
                f"Give a 2 x {mean.dim} box."
            )
    mean = scalarize(means, posterior_transform)
    constraints = _read_outcome_constraints(outcome_constraints, means)
    return Target(mean.rescaled(-1) if negate else mean, bool(maximize), constraints)


def _check_acquisition(acquisition: Any, maximize: bool, posterior_transform: Any) -> None:
    if type(acquisition) is not PosteriorMean:
        raise UnsupportedError(
            f"{type(acquisition).__name__} is not supported: only the posterior mean can "
            "be bounded. Pass the model or a PosteriorMean, or use optimize_acqf."
        )
    if acquisition.maximize and not maximize:
        raise ValueError(
            "maximize=False contradicts this PosteriorMean. Pass the model itself, or "
            "PosteriorMean(model, maximize=False)."
        )
    own = acquisition.posterior_transform
    if own is not None and posterior_transform not in (None, own):
        raise ValueError("This PosteriorMean has its own posterior_transform. Keep one.")


def _read_outcome_constraints(argument: Any, means: list[Mean]) -> tuple[Mean, ...]:
    if argument is None:
        return ()
    usage = (
        "outcome_constraints must be (A, b), meaning A @ mean(x) <= b, with finite A of "
        f"shape k x {len(means)} and b of shape k x 1."
    )
    if not isinstance(argument, tuple | list) or len(argument) != 2:
        raise ValueError(usage)
    matrix, limits = (as_float64(value, "outcome_constraints") for value in argument)
    if matrix.shape != (limits.numel(), len(means)) or not (
        matrix.isfinite().all() and limits.isfinite().all()
    ):
        raise ValueError(usage)
    rows = zip(matrix.tolist(), limits.reshape(-1).tolist(), strict=True)
    return tuple(combine(means, row, -limit) for row, limit in rows)
