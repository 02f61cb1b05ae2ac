"""Every conversion ends by comparing itself with the model's own posterior."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import Tensor

from botorch_palm._conversion.features import Monotone
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.view import View
from botorch_palm._problem.mean import Mean

_PROBES = 8


def probe_points(
    view: View, mean: Mean, inputs: Tensor | None, box: Tensor | None
) -> Tensor:
    """Return some points near the centres, and some across the box.

    Args:
        view: The model's view of the columns.
        mean: Its mean, of which only the structure is used.
        inputs: `N x d` training inputs, which supply valid tasks and categories.
        box: The user's `2 x d` bounds, if known.
    """
    centers = view.own_centers
    index = torch.arange(2 * _PROBES, device=centers.device)
    rows = (index % _PROBES) * (len(centers) - 1) // (_PROBES - 1)
    if inputs is not None and view.tasks is not None and view.tasks.implied is not None:
        inputs = inputs[..., [c for c in range(view.dim + 1) if c != view.tasks.column]]
    if inputs is not None and inputs.shape[-1] == view.dim:
        points = pick(inputs, 0, 2)[rows % inputs.shape[-2]]
    else:
        corner = centers.new_zeros(view.dim) if box is None else box[0].to(centers)
        points = corner.nan_to_num(0, 0, 0).repeat(len(rows), 1)

    held = {column for switch in mean.switches for column in switch.columns}
    steps = torch.arange(1, centers.shape[1] + 1, device=centers.device).to(centers)
    share = ((index[:, None] + 1) * (steps * 2.3 + 1).sqrt()).frac()
    least, most = centers.aminmax(dim=0)
    span = torch.where(most > least, most - least, 1.0)
    near = torch.lerp(centers[rows], least + share * span, 0.02)
    wide = least + (3 * share - 1) * span
    inside = torch.cat([near[:_PROBES], wide[_PROBES:]])
    for position, feature in enumerate(view.features):
        if isinstance(feature, Monotone) and feature.column not in held:
            unscaled = feature.affine.inverse(inside[:, position])
            points[:, feature.column] = feature.warping.inverse(unscaled)
    if box is not None:
        # GPyTorch centres its distances on the queries, so remote ones spoil the rest.
        lower, upper = box.to(points)
        free = [column for column in range(view.dim) if column not in held]
        least, most = points.aminmax(dim=0)
        across = torch.lerp(
            lower.clamp(2 * least - most, 2 * most - least),
            upper.clamp(2 * least - most, 2 * most - least),
            share[-_PROBES // 2 :, [c % share.shape[1] for c in range(view.dim)]],
        )
        points[-_PROBES // 2 :, free] = across[:, free]
    points = points.to(mean.dtype).double()
    for column, warping in mean.warpings:
        if warping.steps:
            points = points[warping.forward(points[:, column]).isfinite()]
    return points


def check(means: Sequence[Mean], points: Tensor, predicted: Tensor, name: str) -> None:
    """Raise unless the means give the `n x outputs` values that the model predicted."""
    if not predicted.isfinite().all():
        raise InputDataError(
            "The model's posterior mean is NaN or infinite. Check its training data and "
            "transforms, and fit it again."
        )
    for mean, expected in zip(means, predicted.double().T, strict=True):
        error = float((mean(points) - expected).abs().max())
        allowed = 16 * torch.finfo(mean.dtype).eps * _rounding_scale(mean, points)
        if not error <= allowed:
            raise UnsupportedError(
                f"This {name} is not supported: its posterior mean differs by {error:.3g} "
                "from the sum of its kernel and prior mean. Does it override forward() or "
                "posterior()? If so, pass a KernelSum instead."
            )


def _rounding_scale(mean: Mean, points: Tensor) -> float:
    """Return the size of what GPyTorch sums, whose distances are `|a|² + |b|² - 2ab`."""
    total = abs(mean.offset)
    for ramp in mean.ramps:
        total += abs(ramp.slope) * float(
            ramp.warping.forward(points[:, ramp.column]).abs().max()
        )
    for term in mean.terms:
        size = float(term.weights_at(points).abs().sum(-1).max())
        for factor in term.factors:
            shift = (factor.origin / factor.lengthscale).abs()
            total += size * float((factor.extent.square() + shift).sum())
        total += 4 * size
    return total
