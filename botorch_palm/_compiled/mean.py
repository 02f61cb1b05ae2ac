"""A mean, in the form that the search evaluates and bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._problem.factor import Factor
from botorch_palm._rounding import accurate_sum, gamma, round_down, round_up

_BLOCK_ENTRIES = 2**17


@dataclass(frozen=True)
class Terms:
    """The `N` terms `weights[case, i] * product_f factor_f(x)_i` of one additive kernel.

    Attributes:
        factors: Usually one; several for a product that is not itself one kernel.
        weights: `rows x N`.
        rows: Each case's row of weights, if that is not the case's own number.
    """

    factors: tuple[Factor, ...]
    weights: Tensor
    rows: Tensor | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return self.weights.shape[1]

    def per_box(self, per_row: Tensor, case: Tensor) -> Tensor:
        """Return each box's row, or the one row that all cases share."""
        if per_row.shape[0] == 1:
            return per_row
        return per_row[case if self.rows is None else self.rows[case]]

    def weights_of(self, case: Tensor) -> Tensor:
        """Return weights that broadcast to `B x N`."""
        return self.per_box(self.weights, case)


@dataclass(frozen=True)
class CompiledComponent(Terms):
    """The sum of some terms, which are ordered by the signs of their weights.

    Attributes:
        num_negative: No weight before this is positive, and no later one is negative.
        size: The largest sum of absolute weights of a case.
        noise: Bounds the rounding error of the component's value, when it is computed from
            `Factor.sq_dist` and `accurate_sum`.
    """

    num_negative: int
    size: float
    noise: float

    @classmethod
    def build(
        cls,
        factors: tuple[Factor, ...],
        weights: Tensor,
        width: int,
        rows: Tensor | None = None,
    ) -> CompiledComponent:
        """Order the terms by sign. One whose sign depends on the case appears twice.

        Args:
            factors: The kernels.
            weights: `rows x N`, not all zero.
            width: The most columns that a factor had before any were fixed.
            rows: Each case's row, if that is not the case's own number.
        """
        negative = (weights < 0).any(0).nonzero()[:, 0]
        positive = (weights > 0).any(0).nonzero()[:, 0]
        order = torch.cat([negative, positive])
        signed = [weights[:, negative].clamp(max=0), weights[:, positive].clamp(min=0)]
        size = float(weights.abs().sum(-1).max()) * (1 + gamma(len(order)))
        return cls(
            factors=tuple(factor.take(order) for factor in factors),
            weights=torch.cat(signed, -1),
            num_negative=len(negative),
            size=size,
            # Per factor: `width + 4` roundings in the distance, 8 in the profile, and
            # a share of those in the weight and the sum.
            noise=gamma(len(factors) * (width + 14)) * size,
            rows=rows,
        )

    @property
    def is_one_kernel(self) -> bool:
        """Say whether the terms are one kernel's, about centres that all cases share."""
        return len(self.factors) == 1 and self.factors[0].rows is None

    def value(self, x: Tensor, case: Tensor) -> Tensor:
        kernels = (f.profile(f.sq_dist(f.select(x), case)) for f in self.factors)
        terms = reduce(torch.mul, kernels).mul_(self.weights_of(case))
        return accurate_sum(terms, self.size)

    def value_and_gradient(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        """Return `n` values and `n x d` gradients. A cusp's gradient counts as zero."""
        terms, rates = self.weights_of(case), []
        for factor in self.factors:
            sq_dist = factor.sq_dist(factor.select(x), case)
            value, slope = factor.profile.derivatives(sq_dist, 1)
            terms = terms * value
            rates.append(slope.div_(value).nan_to_num_(neginf=0.0))
        gradient = torch.zeros_like(x)
        for factor, rate in zip(self.factors, rates, strict=True):
            pull = rate.mul_(terms)
            scaled = (factor.select(x) - factor.origin) / factor.lengthscale
            moment = scaled.mul_(pull.sum(-1, keepdim=True)) - pull @ factor.scaled
            moment = moment.div_(factor.lengthscale).mul_(2)
            if len(factor.columns) == x.shape[-1]:
                gradient += moment
            else:
                gradient[:, list(factor.columns)] += moment
        return terms.sum(-1), gradient


def precisions_of(components: Sequence[Terms], dim: int, like: Tensor) -> Tensor:
    """Return `components x d` inverse squared lengthscales; zero for an ignored column."""
    precisions = like.new_zeros(len(components), dim)
    for row, component in zip(precisions, components, strict=True):
        for factor in component.factors:
            row[list(factor.columns)] += (factor.lengthscale**-2).clamp(1e-300, 1e300)
    return precisions


@dataclass(frozen=True)
class CompiledMean:
    """`offset[case] + slope · x + sum of components`.

    A case is one of the boxes that a search starts from. Each has its own setting of
    the columns that only rescale weights, such as a task or a category.

    Attributes:
        dim: `d`.
        offset: `cases`.
        slope: `d`, or `None` for zero.
        components: The kernel sums.
        error: Bounds how far the rounding in compiling has moved it from the stated mean.
    """

    dim: int
    offset: Tensor
    slope: Tensor | None
    components: tuple[CompiledComponent, ...]
    error: float

    @cached_property
    def num_terms(self) -> int:
        return sum(len(component) * len(component.factors) for component in self.components)

    @cached_property
    def noise(self) -> float:
        """The margin that no box is small enough to remove."""
        return self.error + sum(component.noise for component in self.components)

    @cached_property
    def precisions(self) -> Tensor:
        return precisions_of(self.components, self.dim, self.offset)

    def magnitude(self, boxes: Boxes) -> float:
        """Bound the mean's absolute value on the boxes, as `0 <= κ <= 1`."""
        total = float(self.offset.abs().max()) + sum(p.size for p in self.components)
        if self.slope is not None:
            reach = torch.maximum(boxes.lower.abs(), boxes.upper.abs())
            total += float((reach @ self.slope.abs()).max())
        count = len(self.components) + boxes.lower.shape[1] + 2
        return math.nextafter((total + self.noise) * (1 + gamma(count)), math.inf)

    def floors(self, roots: Boxes) -> tuple[float, float]:
        """Bound the mean and its negative from below, on all the root boxes."""
        least, most = map(float, self.offset.aminmax())
        reach = self.magnitude(roots) * (1 + gamma(4)) - max(-least, most)
        return least - reach, -most - reach

    def value(self, x: Tensor, case: Tensor) -> Tensor:
        """Evaluate `n x d` points, each in its own case."""
        step = max(2, _BLOCK_ENTRIES // max(1, self.num_terms))
        if x.shape[0] > step:
            return torch.cat(list(map(self.value, x.split(step), case.split(step))))
        total = self._affine(x, case)
        for component in self.components:
            total += component.value(x, case)
        return total

    def range_at(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        """Bound the values at `n x d` points from both sides, rounding included."""
        value = self.value(x, case)
        sizes = float(self.offset.abs().max()) + sum(
            component.size for component in self.components
        )
        margin = self.noise + gamma(len(self.components) + 1) * sizes
        return round_down(value - margin), round_up(value + margin)

    def floor_at(self, x: Tensor, case: Tensor) -> Tensor:
        return self.range_at(x, case)[0]

    def negated(self) -> CompiledMean:
        components = []
        for component in self.components:
            order = torch.arange(len(component), device=self.offset.device).flip(0)
            components.append(
                replace(
                    component,
                    factors=tuple(factor.take(order) for factor in component.factors),
                    weights=-component.weights[:, order],
                    num_negative=len(component) - component.num_negative,
                )
            )
        slope = None if self.slope is None else -self.slope
        return CompiledMean(self.dim, -self.offset, slope, tuple(components), self.error)

    def value_and_gradient(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        total = self._affine(x, case)
        gradient = torch.zeros_like(x)
        if self.slope is not None:
            gradient += self.slope
        for component in self.components:
            own_value, own_gradient = component.value_and_gradient(x, case)
            total += own_value
            gradient += own_gradient
        return total, gradient

    def _affine(self, x: Tensor, case: Tensor) -> Tensor:
        offset = self.offset.index_select(0, case)
        return offset if self.slope is None else offset.addmv_(x, self.slope)
