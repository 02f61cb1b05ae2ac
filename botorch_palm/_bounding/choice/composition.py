"""Quadratics under a formula, from the quadratics around its leaves."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.minimization import lowest
from botorch_palm._bounding.algebra.quadratic import Quadratic
from botorch_palm._bounding.bounds.point_kriging import PointKriging
from botorch_palm._bounding.bounds.series_kriging import SeriesKriging
from botorch_palm._bounding.bounds.termwise_kriging import TermwiseKriging
from botorch_palm._bounding.choice.ladder import Cuts, Ladder
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.composite import Composite
from botorch_palm._problem.function import Function
from botorch_palm._problem.problem import Problem
from botorch_palm._problem.variance import Variance
from botorch_palm._rounding import gamma

# A leaf's identity, and 1 for the leaf or -1 for its negative.
Side = tuple[int, int]
# A variance takes the first of these that suits it, on so many numbers at a time as fit
# the cache.
_KRIGINGS = SeriesKriging, TermwiseKriging, PointKriging
_KRIGING_ENTRIES = 2**16


class Composition:
    """Bounds all of a problem's formulas, and each leaf only once for them.

    A formula lies above a plane `c + g·x + Σ λ_j leaf_j` (see `Formula.planes`). The sign
    of `λ_j` picks the quadratic under the leaf or the one under its negative, and
    quadratics add. Their minima are the leaves' ranges, from which the plane is made.

    Attributes:
        ladders: One for each side of a kernel sum that some formula needs.
    """

    def __init__(self, problem: Problem) -> None:
        leaves = {id(f): f for c in problem.composites for f in c.leaves}
        has_company = len(problem.functions) > 1
        self.ladders = {
            (id(leaf), sign): Ladder(leaf if sign > 0 else leaf.negated(), has_company)
            for c in problem.composites
            for leaf, ends in zip(c.leaves, c.formula.ends[len(c.columns) :], strict=True)
            for sign in sorted(ends)
            if isinstance(leaf, Function)
        }
        self._krigings = {
            key: (
                next(kind for kind in _KRIGINGS if kind.suits(leaf))(leaf),
                max(64, _KRIGING_ENTRIES // (leaf.dim * leaf.flat.shape[1])),
            )
            for key, leaf in leaves.items()
            if isinstance(leaf, Variance)
        }
        self._floors = {
            (key, sign): floor
            for key, leaf in leaves.items()
            for sign, floor in zip((1, -1), leaf.floors(problem.domain.roots), strict=True)
        }

    def enclose(self, rung: int, boxes: Boxes) -> dict[Side, tuple[Quadratic, Tensor]]:
        """Return a finite quadratic under each side, and a constant."""
        under = {side: ladder.under(rung, boxes) for side, ladder in self.ladders.items()}
        for key, (kriging, step) in self._krigings.items():
            pairs = [kriging(boxes[n : n + step]) for n in range(0, len(boxes), step)]
            under[key, 1], under[key, -1] = map(Quadratic.stack, zip(*pairs, strict=True))
        if not under:
            return {}
        stacked = Quadratic.stack(list(under.values()))
        known = stacked.constant.new_tensor([self._floors[side] for side in under])
        known = known.repeat_interleave(len(boxes))
        least = lowest(stacked)
        is_useful = least.isfinite() & (
            stacked.constant + stacked.curvature().sum(-1) >= known
        )
        if not is_useful.all():
            constant = Quadratic.affine(known, torch.zeros_like(stacked.linear))
            stacked = stacked.where(is_useful, constant)
        floors = least.maximum(known).split(len(boxes))
        return dict(
            zip(under, zip(stacked.split(len(boxes)), floors, strict=True), strict=True)
        )

    def cuts(
        self,
        composite: Composite,
        boxes: Boxes,
        level: float,
        sides: dict[Side, tuple[Quadratic, Tensor]],
    ) -> Cuts:
        formula, count = composite.formula, len(composite.columns)
        keys = [(id(leaf), sign) for sign in (1, -1) for leaf in composite.leaves]
        floors = [
            sides[key][1]
            if key in sides
            else torch.full_like(boxes.lower[:, 0], self._floors[key])
            for key in keys
        ]
        half = len(composite.leaves)
        table = formula.enclose(
            composite.inputs(boxes.lower, floors[:half]),
            composite.inputs(boxes.upper, [-floor for floor in floors[half:]]),
        )
        slopes, constant = formula.planes(table, level)  # inputs x planes x B

        linear = boxes.lower.new_zeros(*constant.shape, boxes.lower.shape[1])
        linear[..., composite.columns] = slopes[:count].permute(1, 2, 0)
        size = (linear.abs() * (boxes.center.abs() + boxes.half_width)).sum(-1)
        size += constant.abs() + abs(level)
        constant = constant - level + (linear * boxes.center).sum(-1)
        constant -= gamma(count + 6) * size
        total = Quadratic.affine(
            constant.flatten(), linear.mul_(boxes.half_width).flatten(0, 1)
        )
        weights = torch.cat([slopes[count:], -slopes[count:]]).clamp_(min=0)
        for key, weight, floor in zip(keys, weights, floors, strict=True):
            if weight.any():
                flat = Quadratic.affine(floor, torch.zeros_like(boxes.lower))
                under = Quadratic.stack(
                    [sides[key][0] if key in sides else flat] * len(weight)
                )
                total = total.plus(under.times(weight.flatten()))
        return Cuts(total.split(len(boxes)), True, formula.floor(table))
