"""Polynomials under a formula, from those around its leaves."""

from __future__ import annotations

import math
from collections import defaultdict

from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.square_roots import (
    SquareRoot,
    under_minus_sqrt,
    under_sqrt,
)
from botorch_palm._bounding.choice.cascade import Cuts
from botorch_palm._bounding.choice.leaves import Enclosure, MeanLeaf, VarianceLeaf
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.expression import CompiledExpression, variance_in
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._formula.rule import Line
from botorch_palm._rounding import gamma


class Composition:
    """The bounds of a problem's formulas, which share one enclosure of each leaf.

    A formula lies above a plane `c + g·x + Σ λ_j leaf_j` (see `Formula.planes`). The sign
    of `λ_j` picks the polynomial under the leaf or the one under its negative, and
    polynomials add. Their minima are the leaves' ranges, from which the plane is made.

    Attributes:
        cascades: One for each side of a mean that some formula needs.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        signs: dict[int, set[int]] = defaultdict(set)
        falls = defaultdict(list)
        for expression in problem.expressions:
            for index, leaf in enumerate(expression.leaves, len(expression.columns)):
                signs[id(leaf)] |= expression.formula.ends[index]
                falls[id(leaf)].append(expression.formula.falls[index])
        roots, shares_boxes = problem.space.roots, len(problem.leaves) > 1
        self._leaves: dict[int, MeanLeaf | VarianceLeaf] = {
            id(leaf): MeanLeaf(leaf, roots, signs[id(leaf)], shares_boxes)
            if variance_in(leaf) is None
            else VarianceLeaf(leaf, roots, signs[id(leaf)], all(falls[id(leaf)]))
            for leaf in problem.leaves
            if id(leaf) in signs
        }
        means = (leaf for leaf in self._leaves.values() if isinstance(leaf, MeanLeaf))
        self.cascades = [cascade for mean in means for cascade in mean.cascades]

    def enclose(self, stage: int, boxes: Boxes) -> dict[int, Enclosure]:
        """Enclose each leaf, under its identity."""
        return {key: leaf.enclose(stage, boxes) for key, leaf in self._leaves.items()}

    def cuts(
        self,
        expression: CompiledExpression,
        boxes: Boxes,
        cutoff: float,
        known: dict[int, Enclosure],
    ) -> Cuts:
        """Return a cut for each of the formula's planes, from what `enclose` gave.

        With an infinite cutoff, they lie below the formula itself.
        """
        formula = expression.formula
        own = [known[id(leaf)] for leaf in expression.leaves]
        table = formula.enclose(
            expression.inputs(boxes.lower, [enclosure.low for enclosure in own]),
            expression.inputs(boxes.upper, [enclosure.high for enclosure in own]),
        )
        planes, conditions = formula.planes(table, cutoff)
        shift = cutoff if cutoff < math.inf else 0.0
        return Cuts(
            _polynomials(planes, shift, expression, boxes, own),
            only_sign_is_valid=True,
            floor=formula.floor(table),
            conditions=_polynomials(conditions, 0.0, expression, boxes, own),
        )


def _polynomials(
    planes: Line,
    shift: float,
    expression: CompiledExpression,
    boxes: Boxes,
    enclosures: list[Enclosure],
) -> list[Polynomial]:
    """Put the leaves' polynomials into each plane, less `shift`."""
    (slopes, constant), count = planes, len(expression.columns)
    if not len(constant):
        return []
    total = _plane(slopes[:count], constant, shift, expression.columns, boxes)
    for leaf, (low, high, unders), slope in zip(
        expression.leaves, enclosures, slopes[count:], strict=True
    ):
        for sign, under in zip((1, -1), unders, strict=True):
            weight = (sign * slope.flatten()).clamp_(min=0)
            if not weight.any():
                continue
            if (variance := variance_in(leaf)) is not None and variance.is_std:
                sqrt = SquareRoot(under, low, high)
                under = under_sqrt(sqrt) if sign > 0 else under_minus_sqrt(sqrt)
            under = Polynomial.stack([under] * len(constant))
            total = total.plus(under.times(weight))
    return total.split(len(boxes))


def _plane(
    slopes: Tensor, constant: Tensor, cutoff: float, columns: list[int], boxes: Boxes
) -> Polynomial:
    """Write `constant + slopes·x - cutoff` on the unit cube, for all planes at once."""
    center, half_width = (x.T[columns, None] for x in (boxes.center, boxes.half_width))
    size = (
        (slopes.abs() * (center.abs() + half_width)).sum(0) + constant.abs() + abs(cutoff)
    )
    constant = constant - cutoff + (slopes * center).sum(0) - gamma(len(columns) + 6) * size
    plane = Polynomial.of_constant(constant.flatten(), boxes.lower.shape[1])
    plane.linear[columns] = (slopes * half_width).flatten(1)
    return plane
