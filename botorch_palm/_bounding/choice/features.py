"""Polynomials around a sum of functions of features."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._bounding.algebra.substitution import Substitution
from botorch_palm._bounding.bounds.waves import WaveTaylor
from botorch_palm._bounding.choice.cascade import Cascade
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.features import Function, OnFeatures
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.waves import CompiledWaves


class FeatureCascade(Cascade):
    """A cascade on the features' boxes, whose stages are chosen from the search's boxes.

    Args:
        mean: A function of features.
        precisions: Its `components x d` precisions in the search's columns.
    """

    def __init__(self, mean: CompiledMean, precisions: Tensor) -> None:
        super().__init__(mean, shares_boxes=True)
        self._outer_precisions = precisions.T

    def worthwhile(self, boxes: Boxes, stages: int) -> Tensor:
        sq_half_width = boxes.half_width.square().clamp_(max=1e300)
        return self._suited(sq_half_width @ self._outer_precisions, stages)


class Under(NamedTuple):
    """Polynomials below a function on `B` boxes, and perhaps `B` constants below it too."""

    polynomial: Polynomial
    floor: Tensor | None = None


class FeatureBounds:
    """Bounds each part on the box that its features span, and substitutes them back.

    Args:
        leaf: It holds means and waves.
        signs: 1 if polynomials below it are needed, and -1 if below its negative.

    Attributes:
        cascades: Those of all its means, for each sign.
    """

    def __init__(self, leaf: OnFeatures, signs: set[int]) -> None:
        self._leaf = leaf
        # With fewer features than columns, a whole surface may be optimal. The least value
        # on the features' box then closes far larger boxes than the polynomial does.
        self._has_ridges = len(leaf.parts) == 1 and len(leaf.parts[0].rows) < len(
            leaf.columns
        )
        pairs = list(zip(leaf.parts, leaf.part_precisions, strict=True))
        self._bounds = {
            sign: [_bound(part.function, sign, precisions) for part, precisions in pairs]
            for sign in sorted(signs)
        }
        self.cascades: list[Cascade] = [
            bound
            for own in self._bounds.values()
            for bound in own
            if isinstance(bound, Cascade)
        ]

    def under(self, stage: int, boxes: Boxes) -> dict[int, Under]:
        """Bound each signed multiple of the leaf from below."""
        features = self._leaf.affine(boxes)
        ways = [
            Substitution(features.rows(rows), boxes.case) for _, rows in self._leaf.parts
        ]

        def outer(bound: Cascade | WaveTaylor, back: Substitution) -> Polynomial:
            if isinstance(bound, Cascade):
                return quadratic_under(bound.under(stage, back.boxes))
            return bound(back.boxes)

        def under(bounds: list[Cascade | WaveTaylor]) -> Under:
            outers = list(map(outer, bounds, ways))
            total = reduce(Polynomial.plus, map(Substitution.__call__, ways, outers))
            return Under(total, ways[0].floor(outers[0]) if self._has_ridges else None)

        return {sign: under(bounds) for sign, bounds in self._bounds.items()}


def _bound(function: Function, sign: int, precisions: Tensor) -> Cascade | WaveTaylor:
    assert isinstance(function, CompiledMean | CompiledWaves)
    signed = function if sign > 0 else function.negated()
    if isinstance(signed, CompiledWaves):
        return WaveTaylor(signed)
    return FeatureCascade(signed, precisions)
