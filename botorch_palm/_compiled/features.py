"""Functions of features, in the form that the search evaluates and bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent, CompiledMean
from botorch_palm._compiled.variance import CompiledVariance, Covariances
from botorch_palm._compiled.waves import CompiledWaves
from botorch_palm._formula.rule import middle_and_radius
from botorch_palm._formula.vector import AffineEnclosure, VectorFormula
from botorch_palm._rounding import ROUND_UP, gamma

Function = CompiledMean | CompiledVariance | CompiledWaves

_BLOCK_ENTRIES = 2**19
# Features are differenced over this share of a column's span, to see how fast they move.
_STRIDE = 1 / 16
# A column that a feature reads matters at least this much, in lengthscales to its span.
_LEAST_RESOLUTION = 0.01
# A sag counts as a squared length so many times its size, unless it is mere rounding.
_SAG, _LEAST_SAG = 16.0, 1e-12


class Part(NamedTuple):
    """A function of the features in `rows`. A mean has no slope."""

    function: Function
    rows: list[int]


@dataclass(frozen=True, eq=False)
class OnFeatures:
    """`sum of parts(features(x[columns]))`: a leaf, like the mean or variance in it.

    Attributes:
        features: `φ`.
        columns: The coordinates that it reads.
        parts: Means and waves, or else one variance.
        samples: `n x d` points across the roots, at which lengthscales are measured.
    """

    features: VectorFormula
    columns: list[int]
    parts: tuple[Part, ...]
    samples: Tensor

    slope = None

    @property
    def variance(self) -> CompiledVariance | None:
        function = self.parts[0].function
        return function if isinstance(function, CompiledVariance) else None

    @property
    def is_std(self) -> bool:
        return self.variance is not None and self.variance.is_std

    @property
    def least(self) -> float:
        return -math.inf if self.variance is None else self.variance.least

    @cached_property
    def num_terms(self) -> int:
        return sum(part.function.num_terms for part in self.parts) + self.features.operands

    @cached_property
    def components(self) -> tuple[CompiledComponent | Covariances, ...]:
        """The kernels' weights and sizes. They have no factors in the search's columns."""
        found: list[CompiledComponent | Covariances] = []
        for function, _ in self.parts:
            if isinstance(function, CompiledWaves):
                found.append(Covariances((), function.amplitudes[None], function.size))
            else:
                found += [replace(own, factors=()) for own in function.components]
        return tuple(found)

    @cached_property
    def precisions(self) -> Tensor:
        return torch.cat(self.part_precisions)

    @cached_property
    def part_precisions(self) -> list[Tensor]:
        """Estimate each part's `components x d` inverse squared lengthscales.

        They are the squares of how many lengthscales the features move, on average, for a
        unit of each column. They steer the search, and no proof depends on them.
        """
        x = self.samples.T[self.columns]
        least, most = x.aminmax(dim=1, keepdim=True)
        stride = ((most - least) * _STRIDE).clamp_(min=1e-150)
        steps = torch.where(x > least / 2 + most / 2, -stride, stride)
        moved = x[:, None] + torch.eye(len(x)).to(x)[..., None] * steps
        here, there = (self._features_at(points.flatten(1)) for points in (x, moved))
        rates = (there.unflatten(1, x.shape) - here[:, None]) / stride  # k x columns x n
        rates = rates.square_().nan_to_num_(0.0, 0.0)
        floor, estimates = _LEAST_RESOLUTION * _STRIDE / stride[:, 0], []
        for function, rows in self.parts:
            own = torch.tensordot(_precisions(function), rates[rows], 1).sqrt_().mean(-1)
            estimates.append(x.new_zeros(len(own), self.samples.shape[1]))
            estimates[-1][:, self.columns] = own.maximum(floor).square_().clamp_(max=1e300)
        return estimates

    def edge_lengths(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Estimate the lengths of `B x d` boxes' edges from how the features bend on them.

        A bound loses about the square of a length in lengthscales, and about the features'
        sag itself. At a kink, or at a steep end of a warp, that is of first order, so such
        an edge has to become far shorter than the others.
        """
        middle = (lower / 2 + upper / 2).T[self.columns]
        ends = torch.stack([lower.T[self.columns], upper.T[self.columns]], 1)
        is_moved = torch.eye(len(ends), dtype=torch.bool, device=ends.device)[
            :, None, :, None
        ]
        faces = ends[:, :, None].where(is_moved, middle[:, None, None])  # in x 2 x edge x B
        values = self._features_at(torch.cat([middle, faces.flatten(1)], 1))
        sags = values[:, len(lower) :].unflatten(1, faces.shape[1:]).mean(1)
        sags -= values[:, None, : len(lower)]
        sag = (
            torch.tensordot(self._weights, sags.square_(), 1).nan_to_num_(0.0, 0.0).sqrt_()
        )
        lengths = torch.zeros_like(lower)
        lengths[:, self.columns] = hardshrink(sag, _LEAST_SAG).mul_(_SAG).sqrt_().T
        return lengths

    @cached_property
    def _weights(self) -> Tensor:
        """Each feature's inverse squared lengthscale, averaged by the components' sizes."""
        sizes = self.samples.new_tensor([component.size for component in self.components])
        precisions = [_precisions(part.function) for part in self.parts]
        shares = (sizes / sizes.sum()).split([len(own) for own in precisions])
        weights = sizes.new_zeros(len(self.features.shown))
        for (_, rows), share, own in zip(self.parts, shares, precisions, strict=True):
            weights.index_add_(0, torch.tensor(rows, device=own.device), share @ own)
        return weights

    def magnitude(self, boxes: Boxes) -> float:
        return ROUND_UP * sum(
            f.size if isinstance(f, CompiledWaves) else f.magnitude(boxes)
            for f, _ in self.parts
        )

    def floors(self, roots: Boxes) -> tuple[float, float]:
        if self.variance is not None:
            return self.variance.floors(roots)
        return -self.magnitude(roots), -self.magnitude(roots)

    def value(self, x: Tensor, case: Tensor) -> Tensor:
        step = max(2, _BLOCK_ENTRIES // self.num_terms)
        if len(x) > step:
            return torch.cat(list(map(self.value, x.split(step), case.split(step))))
        z = self._features_at(x.T[self.columns])
        return torch.stack([f.value(z[rows].T, case) for f, rows in self.parts]).sum(0)

    def value_and_gradient(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        table = self.features.values(x.T[self.columns])
        z = self.features.outputs(table)
        total, slopes = torch.zeros_like(z[0]), torch.zeros_like(z)
        for function, rows in self.parts:
            value, own = function.value_and_gradient(z[rows].T, case)
            total += value
            slopes.index_add_(0, case.new_tensor(rows), own.T)
        gradient = torch.zeros_like(x)
        gradient[:, self.columns] = self.features.pullback(table, slopes).T
        return total, gradient

    def range_at(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        """Bound the values at `n x d` points from both sides, rounding included."""
        inputs = x.T[self.columns]
        ends = self.features.outputs(self.features.enclose(inputs, inputs))
        z, doubt = middle_and_radius(ends[0], ends[1])
        ranges = torch.stack(
            [_range_near(f, z[rows].T, doubt[rows].T, case) for f, rows in self.parts]
        )
        low, high = ranges.sum(0)
        margin = gamma(len(self.parts) + 4) * ranges.abs().sum((0, 1))
        least = -torch.inf if self.variance is None else 0.0
        low = (low - margin).nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        return low.clamp_(min=least), (high + margin).nan_to_num_(torch.inf, torch.inf)

    def affine(self, boxes: Boxes) -> AffineEnclosure:
        """Enclose the features on some boxes."""
        columns, (count, dim) = self.columns, boxes.lower.shape
        forms = boxes.lower.new_zeros(len(columns), 1 + dim, count)
        forms[:, 0] = boxes.center.T[columns]
        forms[range(len(columns)), [1 + c for c in columns]] = boxes.half_width.T[columns]
        return self.features.affine(boxes.lower.T[columns], boxes.upper.T[columns], forms)

    def _features_at(self, inputs: Tensor) -> Tensor:
        return self.features.outputs(self.features.values(inputs))


def _precisions(function: Function) -> Tensor:
    """Random features of an RBF kernel have frequencies of about one over a lengthscale."""
    if isinstance(function, CompiledWaves):
        return (function.steepness / max(function.size, 1e-300)).square()[None]
    return function.precisions


def _range_near(function: Function, z: Tensor, doubt: Tensor, case: Tensor) -> Tensor:
    """Return `2 x n` bounds on a function, at points within `doubt` of `n x k` points.

    No profile changes faster than the distance in lengthscales. So over a distance `r`,
    added up over the factors, a component changes by at most `size * r`. A standard
    deviation changes by at most that of `f(z) - f(z')`, whose square is at most
    `2 Σ size * (1 - κ)` even in the prior. As `κ` is convex in `r²`, `1 - κ` is also at
    most `|κ'(0)| r²`, where that slope is 3/2 or less in all but Matérn 1/2.
    """
    if isinstance(function, CompiledWaves):
        value = function.value(z, case)
        change = (function.noise(z) + doubt @ function.steepness) * ROUND_UP
        return torch.stack([value - change, value + change])
    low, high = function.range_at(z, case)
    change = torch.zeros_like(low)
    for component in function.components:
        for factor in component.factors:
            drop = (factor.select(doubt) / factor.lengthscale).sum(-1)
            if isinstance(function, CompiledVariance) and factor.profile.remainders:
                drop = drop.minimum(1.5 * drop.square())
            change += component.size * drop
    if isinstance(function, CompiledVariance):
        change = (2 * change).sqrt_()
        if not function.is_std:
            change *= 2 * high.sqrt() + change
    return torch.stack([low - change * ROUND_UP, high + change * ROUND_UP])
