"""The linear constraints: their tolerances, and their form in the search's coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import torch
from torch import Tensor

from botorch_palm._compiled.linear import LinearConstraints
from botorch_palm._decimals import FLOAT32_EPS, is_doubtful
from botorch_palm._driver.vertices import vertices
from botorch_palm._problem.space import Space
from botorch_palm._rounding import gamma

# So many rows are evaluated at all vertices at a time.
_BLOCK = 64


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
    rows = LinearConstraints(matrix, low, high, tolerance + 2 * FLOAT32_EPS * doubt)

    if dtype == torch.float32:
        points = vertices(space, corners, matrix.any(0).nonzero()[:, 0].tolist() or [0])
        hull = corners[0].amin(0), corners[1].amax(0)
        for block in torch.arange(len(matrix), device=matrix.device).split(_BLOCK):
            # A sample of the vertices would miss those at which a row is most or least.
            ends = [torch.where(matrix[block] > 0, *pair) for pair in (hull, hull[::-1])]
            rows.tolerance[block] += _miss_at_ties(rows[block], torch.cat([points, *ends]))
    return rows


def _miss_at_ties(rows: LinearConstraints, points: Tensor) -> Tensor:
    """Return each row's largest miss at a point that meets it in float32.

    With float32 bounds, `x0 + x1 >= bounds[1].sum()` holds at the upper corner, though the
    sum may have been rounded up. No point nearby could be taken instead.
    """
    misses = replace(rows, tolerance=0 * rows.tolerance).violation(points)
    rounding = (points.shape[1] + 2) * FLOAT32_EPS * (points.abs() @ rows.matrix.abs().T)
    point, row = ((rows.tolerance / 2 < misses) & (misses <= rounding)).nonzero().T
    x, weights = points[point].float(), rows.matrix[row].float()
    # As a sum of rounded products, and as a product of vectors that is rounded once.
    sums = torch.stack([(x * weights).sum(-1), (x.double() * weights).sum(-1).float()])
    is_met = (rows.low[row].float() <= sums.amax(0)) & (
        sums.amin(0) <= rows.high[row].float()
    )
    return torch.zeros_like(rows.low).scatter_reduce(
        0, row, misses[point, row] * is_met, "amax"
    )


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
