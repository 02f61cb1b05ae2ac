"""The points at which a conversion is compared with the model."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._conversion.features import Monotone
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.process import Process
from botorch_palm._problem.space import Space

# So many lie near the data. As many lie across the space, or one for each of its levels.
_FEW, _MANY = 8, 32


def probe_points(processes: Sequence[Process], space: Space | None) -> Tensor:
    """Return `n x d` points of the space, with its fixed values and on its levels."""
    if processes:
        dim = max(process.view.dim for process in processes)
        pools = [_near_data(p, dim).cpu() for p in processes]
        stride = len(pools) + 1 - len(pools) % 2
        near = torch.stack(pools, 1).flatten(0, 1)[::stride][:_FEW]
    elif space is None:
        raise UnsupportedError("A model that holds no GP is not a sum of kernels.")
    else:
        near = space.box[0].lerp(space.box[1], _shares(_FEW, space.dim))
    least, most = near.aminmax(dim=0)
    span = torch.where(most > least, most - least, 1.0)
    # Far beyond the data there is nothing to compare, and GPyTorch overflows.
    ends, count = torch.stack([least - span, most + span]), _FEW
    if space is not None:
        ends = ends.clamp(*space.box)
        count = min(_MANY, max(_FEW, len(space.settings), *map(len, space.levels.values())))
    across = ends[0].lerp(ends[1], _shares(count, len(span)))
    points = torch.cat([near, across])
    if space is not None:
        points = torch.cat([space.confine(near, False), space.confine(across, True)])
    # A task or a category that the space leaves open takes values that the model knows.
    held = {c for p in processes for switch in p.outline.switches for c in switch.columns}
    unknown = sorted(held if space is None else held & space.continuous)
    points[:, unknown] = near.repeat(len(points), 1)[: len(points), unknown]
    for column, warping in {pair for p in processes for pair in p.outline.warpings}:
        if warping.steps:
            points = points[warping.forward(points[:, column]).isfinite()]
    return points


def _shares(count: int, dim: int) -> Tensor:
    """Return points of the unit cube that follow no grid, and need no random state."""
    rows, columns = (torch.arange(1, n + 1, device="cpu").double() for n in (count, dim))
    return (rows[:, None] * (columns * 2.3 + 1).sqrt()).frac()


def _near_data(process: Process, dim: int) -> Tensor:
    """Return points beside some of the centres, in the user's units."""
    view, inputs, centers = process.view, process.latent.inputs, process.view.own_centers
    rows = torch.arange(_FEW, device=centers.device) * (len(centers) - 1) // (_FEW - 1)
    points = centers.new_zeros(_FEW, dim)
    if inputs is not None and view.tasks is not None and view.tasks.implied is not None:
        inputs = inputs[..., [c for c in range(view.dim + 1) if c != view.tasks.column]]
    if inputs is not None and inputs.shape[-1] == view.dim:
        points[:, : view.dim] = pick(inputs, 0, 2)[rows % inputs.shape[-2]]
    least, most = centers.aminmax(dim=0)
    span = torch.where(most > least, most - least, 1.0)
    beside = centers[rows].lerp(least + _shares(_FEW, len(span)).to(span) * span, 0.02)
    held = {column for switch in process.outline.switches for column in switch.columns}
    for position, feature in enumerate(view.features):
        if isinstance(feature, Monotone) and feature.column not in held:
            unscaled = feature.affine.inverse(beside[:, position])
            points[:, feature.column] = feature.warping.inverse(unscaled)
    return points
