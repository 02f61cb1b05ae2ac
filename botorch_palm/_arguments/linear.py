"""Linear constraints, and the finite bounds that they imply."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from numpy.typing import NDArray
from scipy.optimize import linprog
from torch import Tensor

from botorch_palm._numbers import as_column, as_decimals, as_number
from botorch_palm._problem.space import Space
from botorch_palm._rounding import gamma

Constraint = tuple[Tensor, Tensor, float]
Array = NDArray[np.float64]


def read_rows(constraints: Any, dim: int, name: str) -> Tensor:
    """Return `m x (d + 1)`: the coefficients, then the right-hand side."""
    rows = torch.zeros(len(constraints or ()), dim + 1, dtype=torch.float64, device="cpu")
    for row, constraint in zip(rows, constraints or (), strict=True):
        if not isinstance(constraint, Sequence) or len(constraint) != 3:
            raise ValueError(f"{name} must be a list of (indices, coefficients, rhs).")
        indices = torch.as_tensor(constraint[0], device="cpu")
        if indices.dim() > 1:
            if (
                indices.dim() > 2
                or indices.shape[1] != 2
                or not {*indices[:, 0].tolist()} <= {0, -1}
            ):
                raise UnsupportedError(
                    f"{name} has 2-D indices that tie several points together. Only one "
                    "point is optimised, so use 1-D indices, or pairs (0, column)."
                )
            indices = indices[:, 1]
        coefficients = as_decimals(constraint[1], name).cpu()
        if coefficients.shape != indices.shape or not coefficients.isfinite().all():
            raise ValueError(f"{name} needs one finite coefficient for each index.")
        for index, value in zip(
            indices.reshape(-1).tolist(), coefficients.reshape(-1), strict=True
        ):
            row[as_column(index, dim, name)] += value
        label = f"The right-hand side in {name}"
        row[-1] = as_number(as_decimals(constraint[2], label), label)
    return rows


def closed(space: Space) -> Space:
    """Replace infinite bounds by finite ones that every feasible point obeys."""
    if space.box.isfinite().all():
        return space
    is_equal = space.high.isfinite()
    matrix = torch.cat([space.matrix, -space.matrix[is_equal]]).numpy()
    rhs = torch.cat([space.low, -space.low[is_equal]]).numpy()
    # Far more than the tolerance within which a row counts as met.
    rhs = rhs - 1e-5 * abs(rhs) - 1e-5 * abs(matrix).max(-1, initial=0).clip(max=1)
    settings, boxes = space.settings.numpy(), []
    for is_free in np.unique(np.isnan(settings), axis=0):
        alike = settings[(np.isnan(settings) == is_free).all(-1)]
        hull = np.where(is_free, space.box.numpy(), [alike.min(0), alike.max(0)])
        boxes.append(_enclosing(hull, matrix, rhs))
    whole = torch.from_numpy(np.stack([np.min(boxes, (0, 1)), np.max(boxes, (0, 1))]))
    return replace(space, box=space.box.where(space.box.isfinite(), whole))


def _enclosing(box: Array, matrix: Array, rhs: Array) -> Array:
    """Return a finite box around `matrix @ x >= rhs`.

    A linear program only suggests each side, with multipliers `y >= 0`. They show that

        ±x_j >= y·rhs + residual·x,    where residual = ±e_j - y @ matrix.

    Suppose that a feasible point lay outside the widened box. Scaled toward a point that
    is inside it and meets the relaxed rows, it would reach a new side while still meeting
    them. That cannot be, if every inequality keeps `x_j` strictly off its new side.
    """
    sides = [(int(side), int(column)) for side, column in np.argwhere(np.isinf(box))]
    rows, columns = _equilibrate(matrix, rhs)
    scaled = matrix * rows[:, None] * columns

    def solve(cost: Array, rhs: Array) -> Any:
        limits = (box / columns).T
        return linprog(
            cost, -scaled, -rhs * rows, bounds=limits, options={"presolve": False}
        )

    # Relax the rows until some point meets them. The search finds out if none did.
    start = solve(np.zeros(len(columns)), rhs) if len(rhs) else None
    inside = np.clip(0 if start is None or start.x is None else start.x * columns, *box)
    rhs = np.minimum(
        rhs, matrix @ inside - gamma(len(inside) + 2) * abs(matrix) @ abs(inside)
    )

    found, multipliers = box.copy(), []
    for side, column in sides:
        cost = (1 - 2 * side) * np.eye(len(columns))[column]
        solution = solve(cost, rhs) if len(rhs) else None
        if solution is None or solution.status != 0:
            raise _still_open(column)
        found[side, column] = solution.x[column] * columns[column]
        multipliers.append(abs(solution.ineqlin.marginals) * rows * columns[column])
    found = np.stack([np.minimum(found[0], inside), np.maximum(found[1], inside)])
    room = 0.01 * (found[1] - found[0]) + 1e-5 * (columns + abs(found).max(0))
    found = np.where(np.isinf(box), found + np.stack([-room, room]), box)

    for (side, column), y in zip(sides, multipliers, strict=True):
        sign = 1 - 2 * side
        residual = sign * np.eye(len(columns))[column] - y @ matrix
        size = y @ abs(rhs) + (y @ abs(matrix) + abs(residual)) @ abs(found).max(0)
        least = (
            y @ rhs + (residual * found).min(0).sum() - gamma(sum(matrix.shape) + 4) * size
        )
        if not least > sign * found[side, column]:
            raise _still_open(column)
    return found


def _equilibrate(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Return scales for the rows and columns, since the solver drops small entries."""
    used = matrix != 0
    logs = np.log2(abs(matrix), where=used, out=np.zeros_like(matrix))
    rows, columns = np.zeros(len(matrix)), np.zeros(matrix.shape[1])
    for _ in range(20):
        rows = -((logs + columns) * used).sum(1) / used.sum(1).clip(min=1)
        columns = -((logs + rows[:, None]) * used).sum(0) / used.sum(0).clip(min=1)
    largest = math.log2(abs(rhs * 2**rows).max(initial=0) or 1)
    return 2 ** np.round(rows - largest), 2 ** np.round(columns + largest)


def _still_open(column: int) -> ValueError:
    return ValueError(
        f"Column {column} of bounds is infinite, and no constraint is proved to close it. "
        "Give it finite bounds."
    )
