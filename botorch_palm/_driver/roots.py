"""The boxes that a search starts from, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm._arguments.space import Space
from botorch_palm._problem.domain import nearest_level
from botorch_palm._problem.mean import Mean

# Each root holds its own weights.
_MAX_WEIGHTS = 20_000_000


def root_boxes(space: Space, means: Sequence[Mean]) -> Tensor:
    """Return `2 x cases x d`: a box for each setting, and each value that a switch sees.

    Other discrete columns are not listed here. The search branches on them.
    """
    switches = [switch for mean in means for switch in mean.switches]
    listed = sorted({c for s in switches for c in s.columns if c in space.levels})
    terms = sum(len(t.weights) for mean in means for t in mean.terms if t.switches)
    seen = {c for mean in means for c, _ in mean.warpings} | {*space.levels}
    seen |= {*space.matrix.any(0).nonzero()[:, 0].tolist()}
    seen |= {column for switch in switches for column in switch.columns}
    whole = space.box.clone()
    for column in {*range(whole.shape[1])} - seen:
        whole[:, column] = whole[0, column] / 2 + whole[1, column] / 2

    roots, total = [], 0
    for setting in space.settings:
        box = _pinned(whole, setting, space)
        if box is None:
            continue
        open_columns = [c for c in listed if box[0, c] < box[1, c]]
        count = math.prod(len(space.levels[column]) for column in open_columns)
        total += count
        if total * terms > _MAX_WEIGHTS:
            raise UnsupportedError(
                f"Columns {listed} have at least {total:,} combinations of categories, "
                "which is too many to hold. Fix some of them, or allow fewer values."
            )
        boxes = box[:, None].repeat(1, count, 1)
        if open_columns:
            grid = torch.cartesian_prod(*(space.levels[c] for c in open_columns))
            boxes[:, :, open_columns] = grid.view(count, -1)
        roots.append(boxes)
    if not roots:
        raise InfeasibilityError(
            "No entry of fixed_features_list uses the values that discrete_dims and "
            "cat_dims allow."
        )
    boxes = torch.cat(roots, 1)
    for switch in switches:
        if (boxes[0] < boxes[1])[:, list(switch.columns)].any():
            raise UnsupportedError(switch.refusal)
    return boxes


def _pinned(whole: Tensor, setting: dict[int, float], space: Space) -> Tensor | None:
    """Return the box with a setting's columns fixed, unless one is off its levels."""
    box = whole.clone()
    for column, value in setting.items():
        if column in space.levels:
            levels = space.levels[column]
            nearest = float(levels[nearest_level(levels, levels.new_tensor([value]))])
            if not math.isclose(nearest, value, rel_tol=2.0**-23):
                return None
            value = nearest
        box[:, column] = value
    return box
