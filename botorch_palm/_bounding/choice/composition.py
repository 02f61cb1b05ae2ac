"""Polynomials under a formula, from those around its leaves."""

from __future__ import annotations

from collections import defaultdict

from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._bounding.algebra.square_roots import Root, less_roots, under_root
from botorch_palm._bounding.choice.ladder import Cuts
from botorch_palm._bounding.choice.leaves import Enclosure, MeanLeaf, VarianceLeaf
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.composite import Composite
from botorch_palm._problem.function import Function
from botorch_palm._problem.problem import Problem
from botorch_palm._problem.variance import Variance
from botorch_palm._rounding import gamma


class Composition:
    """Bounds all of a problem's formulas, and each leaf only once for them.

    A formula lies above a plane `c + g·x + Σ λ_j leaf_j` (see `Formula.planes`). The sign
    of `λ_j` picks the polynomial under the leaf or the one under its negative, and
    polynomials add. Their minima are the leaves' ranges, from which the plane is made.

    Attributes:
        ladders: One for each side of a kernel sum that some formula needs.
    """

    def __init__(self, problem: Problem) -> None:
        signs: dict[int, set[int]] = defaultdict(set)
        falls = defaultdict(list)
        for composite in problem.composites:
            for index, leaf in enumerate(composite.leaves, len(composite.columns)):
                signs[id(leaf)] |= composite.formula.ends[index]
                falls[id(leaf)].append(composite.formula.falls[index])
        roots, has_company = problem.domain.roots, len(problem.functions) > 1
        self._leaves: dict[int, MeanLeaf | VarianceLeaf] = {
            id(leaf): MeanLeaf(leaf, roots, signs[id(leaf)], has_company)
            if isinstance(leaf, Function)
            else VarianceLeaf(leaf, roots, signs[id(leaf)], all(falls[id(leaf)]))
            for leaf in problem.functions
            if id(leaf) in signs
        }
        means = (leaf for leaf in self._leaves.values() if isinstance(leaf, MeanLeaf))
        self.ladders = [ladder for mean in means for ladder in mean.ladders.values()]

    def enclose(self, rung: int, boxes: Boxes) -> dict[int, Enclosure]:
        """Enclose each leaf, under its identity."""
        return {key: leaf.enclose(rung, boxes) for key, leaf in self._leaves.items()}

    def cuts(
        self, composite: Composite, boxes: Boxes, level: float, known: dict[int, Enclosure]
    ) -> Cuts:
        formula, count = composite.formula, len(composite.columns)
        own = [known[id(leaf)] for leaf in composite.leaves]
        table = formula.enclose(
            composite.inputs(boxes.lower, [enclosure.low for enclosure in own]),
            composite.inputs(boxes.upper, [enclosure.high for enclosure in own]),
        )
        slopes, constant = formula.planes(table, level)  # inputs x planes x B
        total = _plane(slopes[:count], constant, level, composite.columns, boxes)
        planes, subtracted = len(constant), []
        for leaf, (low, high, unders), slope in zip(
            composite.leaves, own, slopes[count:], strict=True
        ):
            for sign, under in zip((1, -1), unders, strict=True):
                weight = (sign * slope.flatten()).clamp_(min=0)
                if not weight.any():
                    continue
                under = Polynomial.stack([under] * planes)
                if isinstance(leaf, Variance) and leaf.is_root:
                    root = Root(under, low.repeat(planes), high.repeat(planes))
                    if sign < 0:
                        subtracted.append((weight, root))
                        continue
                    under = under_root(root)
                total = total.plus(under.times(weight))
        if subtracted:
            total = less_roots(
                total if total.degree < 4 else quadratic_under(total), subtracted
            )
        return Cuts(total.split(len(boxes)), True, formula.floor(table))


def _plane(
    slopes: Tensor, constant: Tensor, level: float, columns: list[int], boxes: Boxes
) -> Polynomial:
    """Write `constant + slopes·x - level` on the unit cube, for all planes in one batch."""
    center, half_width = (x.T[columns, None] for x in (boxes.center, boxes.half_width))
    size = (slopes.abs() * (center.abs() + half_width)).sum(0) + constant.abs() + abs(level)
    constant = constant - level + (slopes * center).sum(0) - gamma(len(columns) + 6) * size
    plane = Polynomial.flat(constant.flatten(), boxes.lower.shape[1])
    plane.linear[columns] = (slopes * half_width).flatten(1)
    return plane
