"""The arguments that describe the space, validated once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import length_hint
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm._arguments.linear import closed, read_rows
from botorch_palm._arguments.settings import (
    allowed_choices,
    is_among,
    is_same,
    on_levels,
    read_levels,
    read_points,
    read_settings,
)
from botorch_palm._arguments.sizes import check_size
from botorch_palm._numbers import as_column, as_count, as_decimals, is_float32
from botorch_palm._problem.space import Cardinality, Space
from botorch_palm._records import SpaceArguments


def read_space(arguments: SpaceArguments, dtype: torch.dtype = torch.float64) -> Space:
    """Put the arguments in one form. `dtype` is the model's."""
    _check_sizes(arguments)
    bounds, choices, X_avoid = arguments.bounds, arguments.choices, arguments.X_avoid
    is_narrow = is_float32(choices) or is_float32(X_avoid)
    box = None if bounds is None and choices is not None else read_box(bounds)
    if choices is not None:
        choices = read_points(choices, "choices", None if box is None else box.shape[1])
    if box is None:
        box = torch.stack(choices.aminmax(dim=0))
    dim = box.shape[1]
    check_size("columns", dim)
    settings = _read_fixed(arguments.fixed_features, arguments.fixed_features_list, box)
    levels = read_levels(
        {"discrete_dims": arguments.discrete_dims, "cat_dims": arguments.cat_dims},
        box,
        dtype,
    )
    for column, values in levels.items():
        box[:, column] = values[[0, -1]]
    settings, kept = on_levels(settings, levels)
    if not kept.any():
        raise InfeasibilityError(
            "No entry of fixed_features_list uses the values that discrete_dims and "
            "cat_dims allow."
        )
    settings = settings[kept]
    avoided = read_points([] if X_avoid is None else X_avoid, "X_avoid", dim)
    if choices is not None:
        on_grid, kept = on_levels(choices, levels)
        if len(avoided):
            compared = torch.float32 if is_narrow else torch.float64
            kept &= ~is_among(choices.to(compared), avoided.to(compared))
        settings, avoided = allowed_choices(on_grid[kept], box, settings), avoided[:0]
        if len(settings) == 0:
            raise InfeasibilityError(
                "No row of choices is left by X_avoid, bounds and the fixed or allowed "
                "values."
            )
        box = torch.stack(settings.aminmax(dim=0))

    inequalities = read_rows(
        arguments.inequality_constraints, dim, "inequality_constraints"
    )
    rows = torch.cat(
        [
            inequalities,
            read_rows(arguments.equality_constraints, dim, "equality_constraints"),
        ]
    )
    low, high = rows[:, -1], rows[:, -1].clone()
    high[: len(inequalities)] = math.inf
    cardinalities = tuple(
        _read_cardinality(entry, dim) for entry in arguments.cardinality_constraints or ()
    )
    categories = frozenset(as_column(c, dim, "cat_dims") for c in arguments.cat_dims or ())
    space = Space(
        box, settings, levels, rows[:, :-1], low, high, cardinalities, avoided, categories
    )
    return _with_avoided(closed(space))


def _check_sizes(arguments: SpaceArguments) -> None:
    def count(*lists: Any) -> int:
        return sum(length_hint(one) for one in lists)

    rows = count(arguments.inequality_constraints, arguments.equality_constraints)
    check_size("linear constraints", rows)
    check_size("other constraints", count(arguments.cardinality_constraints))
    for listed in (arguments.choices, arguments.X_avoid, arguments.fixed_features_list):
        check_size("listed points", count(listed))


def read_box(bounds: Any) -> Tensor:
    if bounds is None:
        raise TypeError("bounds is missing. Give a 2 x d box: lower, then upper bounds.")
    box = as_decimals(bounds, "bounds").cpu()
    if box.dim() != 2 or box.shape[0] != 2 or box.shape[1] == 0:
        raise ValueError(
            f"bounds must be 2 x d, lower bounds then upper bounds, but has shape "
            f"{tuple(box.shape)}. If it is d x 2, transpose it."
        )
    if box.isnan().any():
        columns = box.isnan().any(0).nonzero()[:, 0].tolist()
        raise ValueError(f"bounds is NaN in columns {columns}. Give numbers there.")
    if (box[0] > box[1]).any():
        columns = (box[0] > box[1]).nonzero()[:, 0].tolist()
        raise ValueError(
            f"In columns {columns} of bounds, the lower bound is above the upper bound. "
            "Swap them: the first row holds the lower bounds."
            + " For (lower, upper) pairs, transpose it."
            * (box.shape[1] == 2)
        )
    return box


def _read_fixed(fixed_features: Any, alternatives: Any, box: Tensor) -> Tensor:
    """Narrow the box to `fixed_features`, and return the settings of the alternatives."""
    if fixed_features is None and alternatives is None:
        return torch.full_like(box[:1], math.nan)
    if alternatives is not None and (
        isinstance(alternatives, Mapping) or len(alternatives) == 0
    ):
        raise ValueError("fixed_features_list must be a list of at least one dict.")
    fixed = read_settings([fixed_features or {}], box, "fixed_features")[0]
    settings = read_settings(alternatives or [{}], box, "fixed_features_list")
    clashes = ~(is_same(settings, fixed) | (settings + fixed).isnan())
    if clashes.any():
        raise ValueError(
            "fixed_features and fixed_features_list disagree on column "
            f"{int(clashes.nonzero()[0, 1])}. Keep it in one of them."
        )
    box.copy_(box.where(fixed.isnan(), fixed))
    return settings.where(fixed.isnan(), math.nan)


def _read_cardinality(entry: Any, dim: int) -> Cardinality:
    name = "cardinality_constraints"
    if (
        not isinstance(entry, Sequence)
        or len(entry) not in (2, 4)
        or not hasattr(entry[0], "__len__")
    ):
        raise ValueError(
            f"{name} must be a list of (indices, at_most) or of (indices, at_most, "
            "at_least, threshold)."
        )
    indices, at_most = entry[:2]
    at_least, threshold = entry[2:] or (0, 1.0)
    columns = tuple(as_column(index, dim, name) for index in indices)
    if not columns or len({*columns}) < len(columns):
        raise ValueError(f"{name} needs at least one column, and each only once.")
    at_most = as_count(at_most, f"at_most in {name}", 0)
    at_least = as_count(at_least, f"at_least in {name}", 0)
    if at_least > min(at_most, len(columns)):
        raise ValueError(f"at_least in {name} is more than at_most, or than the columns.")
    sizes = as_decimals(threshold, f"threshold in {name}").cpu().reshape(-1)
    if len(sizes) not in (1, len(columns)) or (
        at_least and not (0 < sizes.min() <= sizes.max() < math.inf)
    ):
        raise ValueError(f"threshold in {name} must be a positive number, or one a column.")
    return Cardinality(
        columns, at_most, at_least, tuple(sizes.expand(len(columns)).tolist())
    )


def _with_avoided(space: Space) -> Space:
    """Keep the avoided points that the space holds, with its own exact values."""
    if len(space.avoided) == 0:
        return space
    if space.continuous:
        raise UnsupportedError(
            f"X_avoid needs choices, or every column fixed or discrete, but columns "
            f"{sorted(space.continuous)} are continuous. To keep a distance from a point, "
            "pass a nonlinear inequality constraint on the norm."
        )
    values = {}
    for column, (ends, fixed) in enumerate(zip(space.box.T, space.settings.T, strict=True)):
        own = fixed.where(~fixed.isnan(), ends[0]).unique()
        values[column] = space.levels.get(column, own)
    avoided, kept = on_levels(space.avoided, values)
    return replace(space, avoided=avoided[kept])
