"""Whether what was converted agrees with the user's own function, but for its rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_palm._formula.rule import ALWAYS
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.warping import Affine, Warping

# In float64 there is room to spare for a model's own solves.
_LEAST_EPS = 1e-13


@dataclass(frozen=True)
class Mismatch:
    point: list[float]
    expected: float
    converted: float

    def __str__(self) -> str:
        return (
            f"At {self.point} it gives {self.expected:.9g}, where the proof would take "
            f"{self.converted:.9g}."
        )


def mismatch(
    expression: Expression, points: Tensor, expected: Tensor, dtype: torch.dtype
) -> Mismatch | None:
    """Find a point at which rounding in `dtype` cannot explain the expected value."""
    eps = max(torch.finfo(dtype).eps, _LEAST_EPS)
    low, high = points.new_empty(2, len(expression.sources), len(points))
    for row, source in enumerate(expression.sources):
        low[row], high[row] = _leaf_range(source, points, eps)
    formula = expression.formula
    low, high, defined = formula.range(formula.enclose(low, high, 8 * eps))
    tiny = torch.finfo(dtype).tiny
    expected = expected.double()
    is_inside = (low - tiny <= expected) & (expected <= high + tiny)
    for row in (~is_inside).nonzero()[:, 0].tolist():
        converted, value = expression(points[row, None]), expected[row]
        is_undefined = defined[row] != ALWAYS or not converted.to(dtype).isfinite()
        if value.isfinite() or not is_undefined:
            return Mismatch(points[row].tolist(), float(value), float(converted))
    return None


def _leaf_range(source: Any, points: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    if isinstance(source, int):
        return points[:, source], points[:, source]
    value = source(points)
    allowed = eps * _rounding_scale(source, points) + _warping_error(
        source, points, value, eps
    )
    return value - allowed, value + allowed


def _rounding_scale(mean: Mean, points: Tensor) -> Tensor:
    """Estimate the model's own rounding error at each point, in epsilons.

    The summands' sizes bound that of their sum. A centre's coordinates, in lengthscales,
    are rounded too, and move its term by at most `κ (r + 3)` times as much. Those errors
    are independent, so they add in quadrature.
    """
    total = torch.full_like(points[:, 0], 4 * abs(mean.offset))
    for ramp in mean.ramps:
        total += (
            8 * abs(ramp.slope) * ramp.warping.forward(points[:, ramp.column]).abs().max()
        )
    for term in mean.terms:
        sizes = term.summands(points).abs()
        lever = torch.full_like(sizes, 4.0 + 8 * len(term.switches))
        for factor, sq_dist in zip(term.factors, term.sq_dists(points), strict=True):
            shift = ((factor.origin / factor.lengthscale).abs() + 2 * factor.extent).norm()
            distance = sq_dist.sqrt_().clamp_(max=100)
            lever += (distance + 3) * (distance + shift)
        total += 4 * sizes.sum(-1) + 2 * (sizes * lever).norm(dim=-1)
        total += 1e-12 * term.weights.abs().sum()
    return total


def _warping_error(mean: Mean, points: Tensor, value: Tensor, eps: float) -> Tensor | float:
    """A warp can be infinitely steep, so measure what rounding between its steps does."""
    error: Tensor | float = 0.0
    for column in {column for column, warping in mean.warpings if warping.steps}:
        for sign in (1, -1):
            nudge = Affine(0.0, 1 + 8 * sign * eps)

            def nudged(
                c: int, warping: Warping, nudge: Affine = nudge, at: int = column
            ) -> Warping:
                steps = tuple(s for step in warping.steps for s in (nudge, step))
                return Warping((*steps, nudge)) if c == at else warping

            other = replace(
                mean,
                terms=tuple(
                    replace(
                        term, warpings=tuple((c, nudged(c, w)) for c, w in term.warpings)
                    )
                    for term in mean.terms
                ),
                ramps=tuple(
                    replace(r, warping=nudged(r.column, r.warping)) for r in mean.ramps
                ),
            )
            error = error + 2 * (other(points) - value).abs_()
    return error
