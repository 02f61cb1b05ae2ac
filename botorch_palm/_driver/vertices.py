"""The points at which each of some columns is at a level, a bound, a fixed value or zero.

The user's own rounding decides a constraint there, as no point nearby can be taken instead.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_palm._problem.space import Space

_MAX_VERTICES = 4096


def vertices(space: Space, corners: Tensor, columns: list[int]) -> Tensor:
    """Return all of them, or an even sample, given the `2 x cases x d` root boxes."""
    axes = [_special_values(space, corners, column) for column in columns]
    if math.prod(map(len, axes)) <= _MAX_VERTICES:
        values = torch.cartesian_prod(*axes).view(-1, len(axes))
    else:
        shares = SobolEngine(len(axes)).draw(_MAX_VERTICES, dtype=torch.float64)
        pairs = zip(axes, shares.T.to(corners.device), strict=True)
        values = torch.stack([axis[(len(axis) * s).long()] for axis, s in pairs], -1)
    points = corners[0, 0].repeat(len(values), 1)
    points[:, columns] = values
    return points


def _special_values(space: Space, corners: Tensor, column: int) -> Tensor:
    lower, upper = corners[..., column]
    if column in space.levels:
        return space.levels[column].to(lower)
    return torch.cat([lower, upper, (0 * lower).clamp(lower, upper)]).unique() + 0.0
