"""Warnings for calls that can be proved, but are unlikely to be what the user meant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from botorch.exceptions.warnings import UserInputWarning
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from botorch_palm._arguments.space import read_box
from botorch_palm._conversion.converted import ConvertedModel
from botorch_palm._formula.node import sources
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.problem import Problem
from botorch_palm._warnings import warn

Interval = tuple[float, float]

# These start at fixed values. Others, such as a task kernel's, start at random ones.
_HYPERPARAMETERS = ("raw_lengthscale", "raw_outputscale", "raw_noise", "raw_constant")


def warn_if_unfitted(model: Any) -> None:
    gps = model.modules() if isinstance(model, Module) else ()
    for gp in (gp for gp in gps if isinstance(gp, ExactGP) and _is_untouched(gp)):
        warn(
            f"This {type(gp).__name__} still has its initial hyperparameters, so it seems "
            "never to have been fitted. The answer is for the model as it is. Call "
            "fit_gpytorch_mll first.",
            UserInputWarning,
        )
        return


def _is_untouched(gp: ExactGP) -> bool:
    """Say whether a lengthscale could be fitted, and nothing has left its start."""
    has_lengthscale = False
    for name, raw, constraint in gp.named_parameters_and_constraints():
        if name.endswith(_HYPERPARAMETERS):
            initial = getattr(constraint, "initial_value", None)
            start = 0.0 if initial is None else constraint.inverse_transform(initial)
            if ((raw - start).abs() > 1e-6 * abs(start)).any():
                return False
            has_lengthscale |= name.endswith("raw_lengthscale") and raw.requires_grad
    return has_lengthscale


def warn_if_pooled(function: Callable[[Tensor], Tensor], means: Tensor, name: str) -> None:
    """Warn if, on a batch of `n x m` means, one row's value depends on the other rows."""
    if len(means) < 2:
        return
    is_even = torch.arange(len(means), device=means.device) % 2 == 0
    halves = [means.where(own[:, None], means[own][0]) for own in (is_even, ~is_even)]
    try:
        even, odd, whole = (
            function(Y).reshape(len(Y), -1) for Y in (*halves, means.clone())
        )
    except Exception:  # It need not take a batch.
        return
    size = float(whole.nan_to_num(0, 0, 0).abs().median())
    if not even.where(is_even[:, None], odd).allclose(whole, 1e-3, 1e-3 * size, True):
        warn(
            f"{name} reduces over several points, as Y[..., 0].max() does. It is read for "
            "one point at a time, where that maximum is the point's own value. Use fixed "
            "numbers, such as the range of the training data.",
            UserInputWarning,
        )


def warn_of_bounds(
    bounds: Any, problem: Problem, model: ConvertedModel, is_array: bool
) -> None:
    """Point out bounds or choices far from all the data, or bounds that look transposed."""
    ranges = _data_ranges(model)
    if not ranges or (bounds is None and not is_array):
        return
    name, box = "choices", problem.space.box[:, problem.columns]
    if bounds is not None:
        name, box = "bounds", read_box(bounds)
    data = [ranges.get(column) for column in problem.columns]
    is_square = is_array and bounds is not None and len(data) == 2
    if is_square and _fit(box.T, data) > max(0.6, 2 * _fit(box, data)):
        warn(
            f"bounds is read as 2 x d: the lower bounds {box[0].tolist()}, then the upper "
            f"bounds {box[1].tolist()}. It fits the training data better as a (lower, "
            "upper) pair for each input. If it is that, transpose it.",
            UserInputWarning,
        )
        return
    for index in _far_columns(box, data):
        warn(
            f"In column {index}, {name} {box[:, index].tolist()} lie far from all the "
            f"training data, which is within {ranges[problem.columns[index]]}. There the "
            f"model gives little more than its prior. Are the {name} in the units of the "
            "data?",
            UserInputWarning,
        )
        return


def _data_ranges(model: ConvertedModel) -> dict[int, Interval]:
    """Return the least and the greatest centre in each column, in the user's units."""
    ends: dict[int, list[float]] = {}
    for mean in sources(*(output.center for output in model.outputs)):
        for component in mean.components if isinstance(mean, Mean) else ():
            warpings = dict(component.warpings)
            for factor in component.factors if component.features is None else ():
                own = torch.stack(factor.centers.aminmax(dim=0), -1)
                for column, pair in zip(factor.columns, own, strict=True):
                    ends.setdefault(column, []).extend(
                        warpings[column].inverse(pair).tolist()
                    )
    return {
        column: (float(f"{min(values):.6g}"), float(f"{max(values):.6g}"))
        for column, values in ends.items()
    }


def _fit(box: Tensor, data: list[Interval | None]) -> float:
    """Return the overlap of a box and the data's ranges over their hull, at its least."""
    shares = []
    for (lower, upper), ends in zip(box.T.tolist(), data, strict=True):
        if ends is None:
            continue
        least, most = ends
        hull = max(upper, most) - min(lower, least)
        shares.append(max(0, min(upper, most) - max(lower, least)) / hull if hull else 0)
    return min(shares, default=0.0)


def _far_columns(box: Tensor, data: list[Interval | None]) -> Iterator[int]:
    """Yield the columns whose gap to the data is far wider than the data, or the box."""
    for index, ((lower, upper), ends) in enumerate(zip(box.T.tolist(), data, strict=True)):
        if ends and ends[0] < ends[1] and lower < upper:
            gap, span = max(lower - ends[1], ends[0] - upper), ends[1] - ends[0]
            if gap > 2 * span or gap > max(5 * (upper - lower), 0.1 * span):
                yield index
