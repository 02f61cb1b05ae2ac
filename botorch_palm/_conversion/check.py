"""Whether what was converted agrees with the user's own function, but for its rounding."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_palm._formula.rule import ALWAYS
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.profiles import RationalQuadratic
from botorch_palm._problem.variance import Variance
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
    scale = (
        _rounding_scale if isinstance(source, Mean) else partial(_variance_scale, eps=eps)
    )
    allowed = eps * scale(source, points) + _warping_error(source, points, value, eps)
    return value - allowed, value + allowed


def _shift(factor: Factor) -> Tensor:
    """Estimate how far from zero, in lengthscales, the model holds its centres."""
    return ((factor.origin / factor.lengthscale).abs() + 2 * factor.extent).norm()


def _exponent(factor: Factor) -> float:
    """Libraries raise a rounded number to the rational quadratic kernel's power."""
    return factor.profile.alpha if isinstance(factor.profile, RationalQuadratic) else 0.0


def _variance_scale(variance: Variance, points: Tensor, eps: float) -> Tensor:
    """The same for a variance, in which each error of `K̃` counts times two weights.

    GPyTorch's distances between centres are `|a|² + |b|² - 2ab`, whose error Matérn 1/2
    takes the root of. It then multiplies by an inverse factor, of size one over the noise.
    """
    observations, lever = variance.observations, 16.0
    for factor in (
        factor for component in variance.components for factor in component.factors
    ):
        sq_extent = float(factor.extent.square().sum())
        lever += 4 * (sq_extent + float(_shift(factor)) + _exponent(factor))
        lever += 0 if factor.profile.remainders else 4 * (sq_extent / eps) ** 0.5
    size = observations.gram.diagonal().max()
    weights = observations.solve(variance.covariances(points))
    inverse = 4 * (size / observations.least).sum().sqrt()
    return size * (lever * (1 + weights.square().sum(-1)) + inverse)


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
    for component in mean.components:
        sizes = component.summands(points).abs()
        lever = torch.full_like(sizes, 4.0 + 8 * len(component.switches))
        for factor, sq_dist in zip(
            component.factors, component.sq_dists(points), strict=True
        ):
            distance = sq_dist.sqrt_().clamp_(max=100)
            lever += (distance + 3) * (distance + _shift(factor)) + _exponent(factor)
        total += 4 * sizes.sum(-1) + 2 * (sizes * lever).norm(dim=-1)
        total += 1e-12 * component.weights.abs().sum()
    return total


def _warping_error(
    source: Mean | Variance, points: Tensor, value: Tensor, eps: float
) -> Tensor:
    """A warp can be infinitely steep, so measure what rounding between its steps does."""
    error = torch.zeros_like(value)
    for column in {column for column, warping in source.warpings if warping.steps}:
        for sign in (1, -1):
            error += (
                2 * (_nudged(source, column, 1 + 8 * sign * eps)(points) - value).abs_()
            )
    return error


def _nudged(source: Mean | Variance, column: int, divisor: float) -> Mean | Variance:
    def nudged(index: int, warping: Warping) -> Warping:
        nudge = Affine(0.0, divisor)
        steps = [s for step in warping.steps for s in (nudge, step)]
        return Warping((*steps, nudge)) if index == column else warping

    components = tuple(
        replace(component, warpings=tuple((c, nudged(c, w)) for c, w in component.warpings))
        for component in source.components
    )
    if isinstance(source, Variance):
        return replace(source, components=components)
    ramps = tuple(replace(r, warping=nudged(r.column, r.warping)) for r in source.ramps)
    return replace(source, components=components, ramps=ramps)
