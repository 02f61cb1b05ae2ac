"""The search space as the user gave it, validated once."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from scipy.optimize import linprog
from torch import Tensor

from botorch_palm._numbers import as_column, as_float64, as_number

Constraint = tuple[Tensor, Tensor, float]

# A value that is outside its bounds by no more than float32's rounding counts as inside.
_ROUNDING = 2.0**-23


@dataclass(frozen=True)
class Space:
    """A box with fixed and discrete columns, and `low <= matrix @ x <= high`.

    Attributes:
        box: `2 x d` and finite, with no width in the columns of `fixed_features`.
        settings: The entries of `fixed_features_list`, or one empty entry.
        levels: Each discrete column's sorted values in the box.
        matrix: `m x d`.
        low: `m`.
        high: `m`.
    """

    box: Tensor
    settings: tuple[dict[int, float], ...]
    levels: dict[int, Tensor]
    matrix: Tensor
    low: Tensor
    high: Tensor


def read_space(
    bounds: Any,
    fixed_features: Mapping[int, Any] | None = None,
    fixed_features_list: Sequence[Mapping[int, Any]] | None = None,
    discrete_dims: Mapping[int, Iterable[float]] | None = None,
    cat_dims: Mapping[int, Iterable[float]] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
) -> Space:
    """Check the arguments that describe the region, and put them in one form."""
    box = _read_box(bounds)
    dim = box.shape[1]
    fixed = _read_setting(fixed_features or {}, box, "fixed_features")
    if fixed_features_list is not None and (
        isinstance(fixed_features_list, Mapping) or len(fixed_features_list) == 0
    ):
        raise ValueError("fixed_features_list must be a list of at least one dict.")
    settings = [
        _read_setting(s, box, "fixed_features_list") for s in fixed_features_list or [{}]
    ]
    for column, value in fixed.items():
        if any(setting.get(column, value) != value for setting in settings):
            raise ValueError(
                f"fixed_features and fixed_features_list disagree on column {column}. "
                "Keep it in one of them."
            )
        box[:, column] = value
    levels = _read_levels({"discrete_dims": discrete_dims, "cat_dims": cat_dims}, box)
    for column, values in levels.items():
        box[:, column] = values[[0, -1]]

    inequalities = _read_rows(inequality_constraints, dim, "inequality_constraints")
    rows = torch.cat(
        [inequalities, _read_rows(equality_constraints, dim, "equality_constraints")]
    )
    low, high = rows[:, -1], rows[:, -1].clone()
    high[: len(inequalities)] = math.inf
    return _closed(Space(box, tuple(settings), levels, rows[:, :-1], low, high))


def _read_box(bounds: Any) -> Tensor:
    if bounds is None:
        raise TypeError("bounds is missing. Give a 2 x d box: lower, then upper bounds.")
    box = as_float64(bounds, "bounds").cpu()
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
        )
    return box


def _is_inside(values: Any, lower: float, upper: float) -> Any:
    slack = min(_ROUNDING * max(abs(lower), abs(upper)), 1e-4 * (upper - lower) or math.inf)
    slack = slack if math.isfinite(slack) else 0.0
    return (values >= lower - slack) & (values <= upper + slack)


def _read_setting(setting: Any, box: Tensor, name: str) -> dict[int, float]:
    if not isinstance(setting, Mapping):
        raise TypeError(f"{name} needs a dict from columns to values, not {setting!r}.")
    values: dict[int, float] = {}
    ends = box.T.tolist() if setting else []
    for key, raw in setting.items():
        column, value = as_column(key, len(ends), name), as_number(raw, f"{name}[{key}]")
        if not _is_inside(value, *ends[column]):
            raise ValueError(
                f"{name} sets column {column} to {value}, outside its bounds "
                f"{ends[column]}. Change the value or widen the bounds."
            )
        if values.setdefault(column, value) != value:
            raise ValueError(f"{name} gives column {column} two values. Keep one.")
    return values


def _read_levels(arguments: dict[str, Any], box: Tensor) -> dict[int, Tensor]:
    levels = {}
    for name, argument in arguments.items():
        if argument is not None and not isinstance(argument, Mapping):
            raise TypeError(f"{name} must be a dict from columns to their allowed values.")
        for key, raw in (argument or {}).items():
            column = as_column(key, box.shape[1], name)
            listed = list(raw) if isinstance(raw, set | frozenset) else raw
            values = as_float64(listed, f"{name}[{key}]").cpu().reshape(-1).unique()
            if column in levels:
                raise ValueError(
                    f"Column {column} is given allowed values twice. Keep one."
                )
            if len(values) == 0 or not values.isfinite().all():
                raise ValueError(f"{name}[{key}] must list at least one value, all finite.")
            levels[column] = values[_is_inside(values, *box[:, column].tolist())]
            if len(levels[column]) == 0:
                raise InfeasibilityError(
                    f"No value of {name}[{key}] lies in {box[:, column].tolist()}, which "
                    "bounds and fixed_features allow. Change one or the other."
                )
    return levels


def _read_rows(constraints: Any, dim: int, name: str) -> Tensor:
    """Return `m x (d + 1)`: the coefficients, then the right-hand side."""
    rows = torch.zeros(len(constraints or ()), dim + 1, dtype=torch.float64, device="cpu")
    for row, constraint in zip(rows, constraints or (), strict=True):
        if not isinstance(constraint, Sequence) or len(constraint) != 3:
            raise ValueError(f"{name} must be a list of (indices, coefficients, rhs).")
        indices = torch.as_tensor(constraint[0], device="cpu")
        if indices.dim() > 1:
            raise UnsupportedError(
                f"{name} has 2-D indices, which tie several points together. Only one "
                "point is optimised, so use 1-D indices."
            )
        coefficients = as_float64(constraint[1], name).cpu()
        if coefficients.shape != indices.shape or not coefficients.isfinite().all():
            raise ValueError(f"{name} needs one finite coefficient for each index.")
        for index, value in zip(
            indices.reshape(-1).tolist(), coefficients.reshape(-1), strict=True
        ):
            row[as_column(index, dim, name)] += value
        row[-1] = as_number(constraint[2], f"The right-hand side in {name}")
    return rows


def _closed(space: Space) -> Space:
    """Replace infinite bounds by ones that the constraints imply."""
    if space.box.isfinite().all():
        return space
    box, equal = space.box.clone(), space.high.isfinite()
    for side, column in (~box.isfinite()).nonzero().tolist():
        sign, ends = 1 - 2 * side, []
        for setting in space.settings:
            limits = space.box.T.numpy().copy()
            limits[list(setting)] = np.array(list(setting.values()))[:, None]
            solution = linprog(
                sign * np.eye(len(limits))[column],
                A_ub=-space.matrix[~equal].numpy(),
                b_ub=-space.low[~equal].numpy(),
                A_eq=space.matrix[equal].numpy(),
                b_eq=space.low[equal].numpy(),
                bounds=limits,
                options={"presolve": False},
            )
            if solution.status == 0:
                ends.append(solution.fun)
            elif solution.status != 2 or len(space.low) == 0:
                raise ValueError(
                    f"Column {column} of bounds is infinite, and no constraint closes it. "
                    "Give it finite bounds."
                )
        if not ends:
            raise InfeasibilityError("No point satisfies the linear constraints.")
        box[side, column] = sign * min(ends)
    # Leave room for the linear solver's tolerance. The constraints trim it off again.
    room = 0.01 * (box[1] - box[0]).abs() + 1e-5 * (1 + box.abs().amax(0))
    widened = box + torch.stack([-room, room])
    return replace(space, box=torch.where(space.box.isfinite(), space.box, widened))
