"""The linear constraints: their tolerances, and their form in the search's coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import torch
from torch import Tensor

from botorch_palm._compiled.linear import LinearConstraints
from botorch_palm._decimals import FLOAT32_EPS, is_doubtful
from botorch_palm._problem.space import Space
from botorch_palm._rounding import gamma


def with_tolerances(space: Space, corners: Tensor, dtype: torch.dtype) -> LinearConstraints:
    """Return the space's rows, each with the tolerance that docs/guarantee.md states."""
    matrix, low, high = (
        x.to(corners.device) for x in (space.matrix, space.low, space.high)
    )
    if len(matrix) == 0:
        return LinearConstraints(matrix, low, high, low)
    reach, width = corners.abs().amax((0, 1)), corners[1] - corners[0]
    width[:, list(space.levels)] = 0
    variation = (width @ matrix.abs().T).amin(0)
    size = matrix.abs() @ reach + low.abs()

    # A row with no continuous column cannot be met more exactly than its data was
    # written, so it gets BoTorch's whole tolerance, in units of its least coefficient.
    botorch = 1e-8 if dtype == torch.float64 else 1e-6
    least = matrix.abs().masked_fill(matrix == 0, torch.inf).amin(-1)
    tolerance = torch.where(
        variation > 0, (1e-10 * variation).clamp(max=1e-9), botorch * size.minimum(least)
    )
    # Bounds may be far wider than the points that matter.
    largest = matrix.abs().amax(-1)
    tolerance += gamma(space.dim + 2) * size.minimum(1e6 * (largest + low.abs()))

    rounded = (is_doubtful(corners[0]) & (width == 0)).any(0)
    for column, levels in space.levels.items():
        rounded[column] |= bool(is_doubtful(levels).any())
    is_rigid = (variation == 0)[:, None]
    doubt = (matrix.abs() * (rounded | (is_doubtful(matrix) & is_rigid))) @ reach
    doubt += low.abs() * (is_doubtful(low) & is_rigid[:, 0])
    return LinearConstraints(matrix, low, high, tolerance + 2 * FLOAT32_EPS * doubt)


def on_free_columns(
    rows: LinearConstraints, point: Tensor, free_columns: Sequence[int]
) -> LinearConstraints:
    """Move the other columns of `point` to the right-hand side.

    That is done in exact arithmetic, because large fixed values may cancel. Each row is
    then scaled to a size of about 1, by a power of two, so that its own scale cannot
    matter.
    """
    fixed = [
        (c, Fraction(x)) for c, x in enumerate(point.tolist()) if c not in free_columns
    ]
    limits = [
        float(Fraction(rhs) - sum(Fraction(row[c]) * x for c, x in fixed))
        for row, rhs in zip(rows.matrix.tolist(), rows.low.tolist(), strict=True)
    ]
    low = rows.low.new_tensor(limits)
    high = low.where(rows.high.isfinite(), rows.high)
    matrix = rows.matrix[:, list(free_columns)]
    scale = _exact_scales(matrix, low, rows.tolerance)
    return LinearConstraints(
        matrix * scale[:, None], low * scale, high * scale, rows.tolerance * scale
    )


def _exact_scales(matrix: Tensor, low: Tensor, tolerance: Tensor) -> Tensor:
    """Return a power of two for each row: 1 if scaling would overflow or underflow."""
    size = matrix.abs().sum(-1)
    scale = torch.ldexp(torch.ones_like(size), -size.frexp().exponent)[:, None]
    numbers = torch.column_stack([matrix, low, tolerance])
    is_exact = (numbers * scale / scale == numbers).all(-1)
    return scale[:, 0].where(is_exact, 1.0)
