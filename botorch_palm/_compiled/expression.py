"""A formula of the point and of some functions, as the search evaluates it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.features import OnFeatures
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._formula.formula import Formula

Leaf = CompiledMean | CompiledVariance | OnFeatures


def variance_in(leaf: Leaf) -> CompiledVariance | None:
    """Return the variance that a leaf is, of the coordinates or of features."""
    if isinstance(leaf, OnFeatures):
        return leaf.variance
    return leaf if isinstance(leaf, CompiledVariance) else None


@dataclass(frozen=True, eq=False)
class CompiledExpression:
    """`formula(x[columns], leaves(x))`. It is NaN where the formula is not defined."""

    formula: Formula
    columns: list[int]
    leaves: tuple[Leaf, ...]

    def value(self, x: Tensor, case: Tensor) -> Tensor:
        return self.formula.value(self.inputs(x, [f.value(x, case) for f in self.leaves]))

    def value_and_gradient(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [leaf.value_and_gradient(x, case) for leaf in self.leaves]
        inputs = self.inputs(x, [value for value, _ in pairs])
        value, slopes = self.formula.value_and_gradient(inputs)
        gradient = torch.zeros_like(x)
        gradient[:, self.columns] = slopes[: len(self.columns)].T
        for (_, own), slope in zip(pairs, slopes[len(self.columns) :], strict=True):
            gradient.addcmul_(own, slope[:, None])
        return value, gradient

    def floor_at(self, x: Tensor, case: Tensor) -> Tensor:
        """Bound the values at `n x d` points from below, rounding included."""
        ranges = [leaf.range_at(x, case) for leaf in self.leaves]
        low, high = (self.inputs(x, [pair[end] for pair in ranges]) for end in (0, 1))
        return self.formula.floor(self.formula.enclose(low, high))

    def width_in_columns(self, boxes: Boxes) -> Tensor:
        """Return the width of the range on each box, with the leaves held at its centre."""
        leaves = [leaf.value(boxes.center, boxes.case) for leaf in self.leaves]
        first, last = (self.inputs(end, leaves) for end in (boxes.lower, boxes.upper))
        low, high, _ = self.formula.range(self.formula.enclose(first, last))
        return high - low

    def inputs(self, x: Tensor, leaves: list[Tensor]) -> Tensor:
        """Stack `n x d` points and each leaf's `n` numbers as the formula takes them."""
        return torch.cat([x.T[self.columns], *(values[None] for values in leaves)])
