"""How far the user's own arithmetic may be from a translation, by rounding alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

from botorch_palm._formula.rule import ALWAYS, NEVER, Range
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Component, Mean
from botorch_palm._problem.profiles import RationalQuadratic
from botorch_palm._problem.variance import Variance
from botorch_palm._problem.warping import Affine, Kumaraswamy, Reversed, Step, Warping

# In float64 there is room to spare for a model's own solves.
_LEAST_EPS = 1e-13
# So the rounding that is allowed for is about so many times the actual one.
_PESSIMISM = 4000
# Between batches, a prediction differs by less than this share of `_rounding_scale`.
_BETWEEN_BATCHES = 1 / 8
# Where intervals give no limit to rounding, two values may differ by this share.
_CLOSE = 1e-3


@dataclass(frozen=True)
class Comparison:
    """The user's `n` values of a function, beside the translation's.

    Attributes:
        expected: The user's values.
        translated: The translation's.
        rounding: How far apart they may be, on the same side of every jump.
        own_error: An estimate of the translation's own rounding.
        agrees: Whether they are no further apart than that.
        mismatch: Describes a point at which no side of any jump explains the difference.
    """

    expected: Tensor
    translated: Tensor
    rounding: Tensor
    own_error: Tensor
    agrees: Tensor
    mismatch: str | None

    @property
    def error(self) -> Tensor:
        """Estimate the user's actual error. In float64 the translation may share it."""
        return (self.expected - self.translated).abs() + self.own_error


class Comparer:
    """Compares functions at some `n x d` points, evaluating each mean and variance once."""

    def __init__(self, points: Tensor, dtype: torch.dtype) -> None:
        self._points, self._dtype = points, dtype
        self._leaves: dict[tuple[int, float], Tensor] = {}
        self._last: tuple[Expression, torch.dtype, Comparison] | None = None

    def compare(self, expression: Expression, expected: Tensor) -> Comparison:
        """Allow for rounding in the model's dtype, or in that of `expected` if coarser."""
        dtype = min(self._dtype, expected.dtype, key=lambda dtype: dtype.itemsize)
        # An objective is often just the mean, which has been compared already.
        last = self._last
        if not (
            last
            and last[:2] == (expression, dtype)
            and last[2].expected.equal(expected.double())
        ):
            comparison = self._compared(expression, expected, dtype)
            last = self._last = expression, dtype, comparison
        return last[2]

    def may_flip(self, expression: Expression, comparison: Comparison) -> Tensor:
        """Say where the model's rounding decides a jump, or whether there is a value.

        A kernel sum rounds otherwise in another batch, so such a value may not recur.
        """
        formula, flips = expression.formula, torch.zeros_like(comparison.agrees)
        if not formula.has_conditions:
            return flips
        eps, allowed = torch.finfo(self._dtype).eps, _epsilon(self._dtype)
        ranges = [self._range(source, allowed) for source in expression.sources]
        _, at, highest = _stacked(ranges, self._points)
        steps = (highest - at) * (_BETWEEN_BATCHES * eps / allowed)
        value = formula.value(at)
        room = comparison.rounding + eps**0.5 * value.abs()
        rows = [row for row, own in enumerate(expression.sources) if _has_kernels(own)]
        for row, sign in product(rows, (-1, 1)):
            moved = at.clone()
            moved[row] += sign * steps[row]
            flips |= ~((formula.value(moved) - value).abs() <= room)
        return flips & value.isfinite()

    def _range(self, source: Any, eps: float) -> Tensor:
        if (id(source), eps) not in self._leaves:
            self._leaves[id(source), eps] = _leaf_range(source, self._points, eps)
        return self._leaves[id(source), eps]

    def _compared(
        self, expression: Expression, expected: Tensor, dtype: torch.dtype
    ) -> Comparison:
        eps, tiny = _epsilon(dtype), torch.finfo(dtype).tiny
        formula, expected = expression.formula, expected.double()
        ranges = [self._range(source, eps) for source in expression.sources]
        lowest, at, highest = _stacked(ranges, self._points)
        translated = formula.value(at)

        def within(sides: Tensor | None) -> tuple[Tensor, Range]:
            ends = formula.range(formula.enclose(lowest, highest, 8 * eps, sides))
            return (ends.low - tiny <= expected) & (expected <= ends.high + tiny), ends

        is_inside, ends = within(at)
        rounding = torch.maximum(ends.high - translated, translated - ends.low) + tiny
        # Beside a pole, rounding explains any difference, so the two must also be close.
        is_inside &= rounding.isfinite() | translated.isclose(expected, rtol=_CLOSE)
        is_undefined = ~expected.isfinite() & ~translated.to(dtype).isfinite()
        agrees = is_explained = is_inside | is_undefined
        if not agrees.all():
            is_inside, ends = within(None)
            # Rounding may put the user's arithmetic alone within the domain of a root.
            width = ends.high - ends.low
            is_on_edge = translated.isnan() & is_inside & width.isfinite()
            is_on_edge &= ends.defined != NEVER
            # Intervals are infinite at the edge of `x log x`.
            if (is_open := ~(is_on_edge | is_undefined | translated.isfinite())).any():
                is_open &= _is_close_beside(expression, at, expected, 8 * eps)
                width = width.where(~is_open, _CLOSE * expected.abs())
                is_on_edge |= is_open
            translated = expected.where(is_on_edge, translated)
            rounding, agrees = width.where(is_on_edge, rounding), agrees | is_on_edge
            sizes = self._points.abs()
            # A product of three columns may underflow, in the user's dtype alone.
            is_tiny = ((sizes > 0) & (sizes < tiny ** (1 / 3))).any(-1)
            is_doubtful = (ends.defined != ALWAYS) | formula.meets_infinity(at)
            is_outside_domain = ~expected.isfinite() & is_doubtful
            is_explained = agrees | is_inside | is_outside_domain | is_tiny
        mismatch = None
        for row in (~is_explained).nonzero()[:1, 0].tolist():
            mismatch = (
                f"At {self._points[row].tolist()} it gives {float(expected[row]):.9g}, "
                f"where the proof would take {float(translated[row]):.9g}."
            ) + _beyond_range(formula.values(at[:, row, None]), dtype)
        own_error = rounding / _PESSIMISM
        if expression.has_equal_forms:  # These keep the digits that the user's form loses.
            low, high, _ = formula.range(formula.enclose(at, at))
            own_error = own_error.fmin(high - low)
        return Comparison(expected, translated, rounding, own_error, agrees, mismatch)


def beyond_model(
    expression: Expression, points: Tensor, expected: Tensor, dtype: torch.dtype
) -> Tensor:
    """Return how far values lie beyond all that the kernels' rounding alone explains."""
    formula, eps = expression.formula, _epsilon(dtype)
    ranges = [
        _leaf_range(s, points, eps, with_transforms=False) for s in expression.sources
    ]
    lowest, at, highest = _stacked(ranges, points)
    low, high, _ = formula.range(formula.enclose(lowest, highest, at=at))
    return torch.maximum(low - expected, expected - high).clamp_(min=0)


def _is_close_beside(
    expression: Expression, at: Tensor, expected: Tensor, share: float
) -> Tensor:
    """Say where a formula has about these values, once a column moves by such a share."""
    is_close = torch.zeros_like(expected, dtype=torch.bool)
    rows = [row for row, own in enumerate(expression.sources) if isinstance(own, int)]
    for row, sign in product(rows, (-1, 1)):
        moved = at.clone()
        moved[row] *= 1 + sign * share
        is_close |= expression.formula.value(moved).isclose(expected, rtol=_CLOSE)
    return is_close


def _stacked(ranges: list[Tensor], points: Tensor) -> Tensor:
    """Return `3 x sources x n`, also if there is no source."""
    return torch.stack(ranges, 1) if ranges else points.new_empty(3, 0, len(points))


def _has_kernels(source: Any) -> bool:
    return not isinstance(source, int) and any(own.factors for own in source.components)


def _epsilon(dtype: torch.dtype) -> float:
    return max(torch.finfo(dtype).eps, _LEAST_EPS)


def _beyond_range(steps: Tensor, dtype: torch.dtype) -> str:
    """Name an overflow or an underflow among a formula's steps, if there is one."""
    sizes, limits = steps[steps.isfinite() & (steps != 0)].abs(), torch.finfo(dtype)
    for size in sizes[(sizes < limits.tiny) | (sizes > limits.max)][:1].tolist():
        fault = "overflows" if size > 1 else "underflows"
        return f" One of its steps is {size:.2g} there, which {fault} in {dtype}."
    return ""


def _leaf_range(
    source: Any, points: Tensor, eps: float, with_transforms: bool = True
) -> Tensor:
    """Return `3 x n`: the least that the model may give, the exact value, and the most."""
    if isinstance(source, int):
        return points[:, source].expand(3, -1)
    value = source(points)
    scale: Any = _rounding_scale if isinstance(source, Mean) else _variance_scale
    allowed = eps * scale(source, points, eps, with_transforms)
    if with_transforms:
        allowed += _warping_error(source, points, value, eps)
    return torch.stack([value - allowed, value, value + allowed])


def _shift(factor: Factor) -> Tensor:
    """Estimate how far from zero, in lengthscales, the model holds its centres."""
    return ((factor.origin / factor.lengthscale).abs() + 2 * factor.extent).norm()


def _feature_shift(component: Component, points: Tensor, eps: float) -> Tensor | float:
    """Estimate how far rounding moves the features, in lengthscales and in epsilons."""
    if component.features is None:
        return 0.0
    doubt = component.features.doubt(points, 2 * eps) / eps
    return sum((f.select(doubt) / f.lengthscale).norm(dim=-1) for f in component.factors)


def _exponent(factor: Factor) -> float:
    """Libraries raise a rounded number to the rational quadratic kernel's power."""
    return factor.profile.alpha if isinstance(factor.profile, RationalQuadratic) else 0.0


def _variance_scale(
    variance: Variance, points: Tensor, eps: float, with_features: bool
) -> Tensor:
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
    components = variance.components if with_features else ()
    moved = sum(4 * _feature_shift(own, points, eps) for own in components)
    return size * ((lever + moved) * (1 + weights.square().sum(-1)) + inverse)


def _rounding_scale(mean: Mean, points: Tensor, eps: float, with_features: bool) -> Tensor:
    """Estimate the model's own rounding error at each point, in epsilons.

    The summands' sizes bound that of their sum. A centre's coordinates, in lengthscales,
    are rounded too, and move its term by at most `κ (r + 3)` times as much. Those errors
    are independent, so they add in quadrature. Far from the data, the prior's constant and
    an outcome transform's may cancel in the offset, so a mean weight stands for them.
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
        total += 2 * component.weights.abs().mean().nan_to_num()
        if with_features and component.features is not None:
            total += 4 * sizes.sum(-1) * _feature_shift(component, points, eps)
    for waves in mean.waves:
        reach = waves.features(points).abs() + waves.features.doubt(points, 2 * eps) / eps
        total += 4 * (4 + reach @ waves.frequencies.abs().T) @ waves.amplitudes.abs()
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
    def before(step: Step | None) -> Affine:
        """A reversed `Warp` starts from `1 - x`, so its error is absolute near zero."""
        own = step.step if isinstance(step, Reversed) else None
        return Affine((divisor - 1) * isinstance(own, Kumaraswamy), divisor)

    def clamped(step: Step) -> Step:
        """Beyond a `Warp`'s bounds, only the rounding of its clamp moves the result."""
        if not isinstance(step, Kumaraswamy):
            return step
        return replace(step, eps=max(0.0, step.eps + (divisor - 1) / 4))

    def nudged(index: int, warping: Warping) -> Warping:
        steps = [s for step in warping.steps for s in (before(step), clamped(step))]
        return Warping((*steps, before(None))) if index == column else warping

    components = tuple(
        replace(component, warpings=tuple((c, nudged(c, w)) for c, w in component.warpings))
        for component in source.components
    )
    if isinstance(source, Variance):
        return replace(source, components=components)
    ramps = tuple(replace(r, warping=nudged(r.column, r.warping)) for r in source.ramps)
    return replace(source, components=components, ramps=ramps)
