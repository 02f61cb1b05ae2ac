"""The arguments that fix columns, or list the values or the points that are allowed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from operator import length_hint
from typing import Any

import numpy as np
import torch
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm._arguments.sizes import check_size
from botorch_palm._decimals import FLOAT32_EPS, as_typed, grid_as_typed
from botorch_palm._numbers import as_column, as_float64, as_number, is_float32
from botorch_palm._problem.space import nearest_level


def is_inside(values: Tensor, box: Tensor) -> Tensor:
    """A value that is outside its bounds only by float32's rounding counts as inside."""
    width = box[1] - box[0]
    slack = (FLOAT32_EPS * box.abs().amax(0)).minimum(
        (1e-4 * width).where(width > 0, math.inf)
    )
    slack = slack.nan_to_num(0.0, 0.0)
    return (values >= box[0] - slack) & (values <= box[1] + slack)


def is_same(a: Tensor, b: Tensor) -> Tensor:
    """Say which numbers are equal, but for rounding to float32."""
    return (a - b).abs() <= FLOAT32_EPS * b.abs()


def read_settings(entries: Any, box: Tensor, name: str) -> Tensor:
    """Return `n x d` values for a list of dicts, with NaN where a column is left free."""
    dim = box.shape[1]
    values = np.full((len(entries), dim), np.nan)
    narrow, columns = np.zeros(values.shape, dtype=bool), {}
    for row, entry in enumerate(entries):
        if not isinstance(entry, Mapping):
            raise TypeError(f"{name} needs a dict from columns to values, not {entry!r}.")
        found: dict[int, float] = {}
        for key, raw in entry.items():
            if key not in columns:
                columns[key] = as_column(key, dim, name)
            is_plain = isinstance(raw, float | int) and math.isfinite(raw)
            value = raw if is_plain else as_number(raw, f"{name}[{key}]")
            if found.setdefault(columns[key], value) != value:
                raise ValueError(
                    f"{name} gives column {columns[key]} two values. Keep one."
                )
            values[row, columns[key]] = value
            if not is_plain:
                narrow[row, columns[key]] = is_float32(raw)
    settings = torch.from_numpy(values)
    if narrow.any():
        settings = as_typed(settings).where(torch.from_numpy(narrow), settings)
    for row, column in (
        (~is_inside(settings, box) & ~settings.isnan()).nonzero()[:1].tolist()
    ):
        raise ValueError(
            f"{name} sets column {column} to {float(settings[row, column])}, outside its "
            f"bounds {box[:, column].tolist()}. Change the value or widen the bounds."
        )
    return settings


def read_levels(
    arguments: dict[str, Any], box: Tensor, dtype: torch.dtype
) -> dict[int, Tensor]:
    """Return each discrete column's sorted values. `dtype` is the candidate's."""
    levels = {}
    for name, argument in arguments.items():
        if argument is not None and not isinstance(argument, Mapping):
            raise TypeError(f"{name} must be a dict from columns to their allowed values.")
        for key, raw in (argument or {}).items():
            column = as_column(key, box.shape[1], name)
            check_size("levels", _count(raw), f"{name}[{key}]")
            values = as_float64(raw, f"{name}[{key}]").cpu().reshape(-1).unique()
            if column in levels:
                raise ValueError(
                    f"Column {column} is given allowed values twice. Keep one."
                )
            if len(values) == 0 or not values.isfinite().all():
                raise ValueError(f"{name}[{key}] must list at least one value, all finite.")
            if is_float32(raw) and dtype == torch.float64:
                values = grid_as_typed(values)
            # Levels that a candidate's dtype cannot tell apart are one level.
            counts = values.to(dtype).unique_consecutive(return_counts=True)[1]
            values = values[counts.cumsum(0) - counts]
            ends = box[:, column]
            levels[column] = values[is_inside(values, ends) | _is_end_level(values, ends)]
            if len(levels[column]) == 0:
                raise InfeasibilityError(
                    f"No value of {name}[{key}] lies in {ends.tolist()}, which bounds and "
                    "fixed_features allow. Change one or the other."
                )
    return levels


def _count(levels: Any) -> int:
    """A `range` may be too long even for `len`."""
    if isinstance(levels, range):
        return -((levels.start - levels.stop) // levels.step)
    return length_hint(levels)


def _is_end_level(levels: Tensor, ends: Tensor) -> Tensor:
    found, is_near = _on_levels(ends, levels)
    return torch.isin(levels, found[is_near])


def _on_levels(values: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the nearest levels, and whether only float32's rounding lies in between.

    A level of a grid was computed from its ends, so their size sets its rounding.
    """
    nearest = levels[nearest_level(levels, values)]
    step = levels.diff().min() if len(levels) > 1 else 0 * levels[0]
    slack = torch.minimum(2 * FLOAT32_EPS * levels.abs().max(), 1e-5 * step)
    return nearest, is_same(values, nearest) | ((values - nearest).abs() <= slack)


def on_levels(points: Tensor, levels: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
    """Put `n x d` points exactly on the levels; also say which were on them or NaN."""
    points, kept = points.clone(), torch.ones_like(points[:, 0], dtype=torch.bool)
    for column, values in levels.items():
        nearest, is_near = _on_levels(points[:, column], values)
        kept &= is_near | points[:, column].isnan()
        points[:, column] = nearest.where(is_near, points[:, column])
    return points, kept


def read_points(points: Any, name: str, dim: int | None) -> Tensor:
    """Read `n x d` finite points, exactly as they are."""
    values = as_float64(points, name).cpu()
    if dim is not None and values.numel() == 0:
        return values.reshape(0, dim)
    if (
        values.dim() != 2
        or values.shape[1] != (dim or values.shape[1])
        or not values.numel()
    ):
        raise ValueError(
            f"{name} must be n x {dim or 'd'}, one point a row, but has shape "
            f"{tuple(values.shape)}."
        )
    if not values.isfinite().all():
        raise ValueError(f"{name} has NaN or infinite values. Drop those rows.")
    return values


def allowed_choices(choices: Tensor, box: Tensor, settings: Tensor) -> Tensor:
    """Return the choices that lie in the box and agree with some setting."""
    kept = torch.zeros_like(choices[:, 0], dtype=torch.bool)
    for is_fixed in (~settings.isnan()).unique(dim=0):
        alike = settings[(~settings.isnan() == is_fixed).all(-1)]
        kept |= is_among(choices[:, is_fixed].float(), alike[:, is_fixed].float())
    return choices[kept & is_inside(choices, box).all(-1)]


def is_among(points: Tensor, others: Tensor) -> Tensor:
    known = set(map(tuple, others.tolist()))
    return torch.tensor(
        [tuple(p) in known for p in points.tolist()], dtype=torch.bool, device="cpu"
    )
