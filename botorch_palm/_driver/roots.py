"""The boxes that a search starts from, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._compiled.restriction import Cases
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.space import Space
from botorch_palm._problem.variance import Variance

# Each combination of categories holds its own weights.
MAX_WEIGHTS = 20_000_000


def root_boxes(
    space: Space, means: Sequence[Mean | Variance], in_formulas: set[int]
) -> Tensor:
    """Return `2 x cases x d`: a box for each setting, and each value that a switch sees.

    Other discrete columns are not listed here. The search branches on them. A column that
    nothing sees is fixed at its middle.
    """
    switches = [switch for mean in means for switch in mean.switches]
    held = sorted({column for switch in switches for column in switch.columns})
    listed = [column for column in held if column in space.levels]
    components = sum(t.count for mean in means for t in mean.components if t.all_switches)
    seen = {c for mean in means for c, _ in mean.warpings} | {*space.levels, *held}
    seen |= {*space.matrix.any(0).nonzero()[:, 0].tolist(), *in_formulas}
    whole = space.box.clone()
    for column in {*range(space.dim)} - seen:
        whole[:, column] = whole[0, column] / 2 + whole[1, column] / 2
    boxes = whole[:, None].where(space.settings.isnan(), space.settings)

    for switch in switches:
        if space.continuous & {*switch.columns}:
            raise UnsupportedError(switch.refusal)
    for column in listed:
        levels, is_open = space.levels[column], boxes[0, :, column] < boxes[1, :, column]
        counts = torch.where(is_open, len(levels), 1)
        if int(counts.sum()) * space.dim > MAX_WEIGHTS:
            raise _too_many(listed, int(counts.sum()))
        boxes = boxes.repeat_interleave(counts, 1)
        is_open = is_open.repeat_interleave(counts)
        boxes[:, is_open, column] = levels.repeat(int(is_open.sum()) // len(levels))
    if boxes.shape[1] * components > MAX_WEIGHTS:
        count = len(Cases.of(boxes[0], switches).points)
        if count * components > MAX_WEIGHTS:
            raise _too_many(held, count)
    return boxes


def _too_many(columns: list[int], count: int) -> UnsupportedError:
    return UnsupportedError(
        f"Columns {columns} have at least {count:,} combinations of categories, which is "
        "too many to hold. Fix some of them, or allow fewer values."
    )
