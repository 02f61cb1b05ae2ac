"""Polynomials and ranges around a formula's leaves: its means and variances."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.minimization import lowest, roughly_lowest
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.substitution import Substitution
from botorch_palm._bounding.bounds.point_kriging import PointKriging
from botorch_palm._bounding.bounds.termwise_kriging import TermwiseKriging
from botorch_palm._bounding.choice.cascade import Cascade
from botorch_palm._bounding.choice.features import FeatureBounds, Under
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.expression import Leaf, variance_in
from botorch_palm._compiled.features import OnFeatures
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._rounding import gamma

# A variance takes so many numbers at a time as fit the cache.
_KRIGING_ENTRIES = 2**19
# A variance's range is wide if its ends have less than this ratio.
_WIDE = 0.15


class Enclosure(NamedTuple):
    """Constant and polynomial bounds on a leaf, on a batch of boxes.

    Attributes:
        low: `B` constants below it; or below its overestimator, where `VarianceLeaf` lets
            that take its place.
        high: `B` constants above it.
        under: Finite polynomials below it and below its negative; or, for a standard
            deviation, below its square and the negative of that.
    """

    low: Tensor
    high: Tensor
    under: tuple[Polynomial, Polynomial]


class MeanLeaf:
    """A mean's enclosures, from a cascade for each sign that some formula needs."""

    def __init__(
        self, mean: Leaf, roots: Boxes, signs: set[int], shares_boxes: bool
    ) -> None:
        self._floors, self._signs = mean.floors(roots), sorted(signs)
        self._features = None
        if isinstance(mean, OnFeatures):
            self._features = FeatureBounds(mean, signs)
            self.cascades = self._features.cascades
        else:
            assert isinstance(mean, CompiledMean)
            signed = [mean if sign > 0 else mean.negated() for sign in self._signs]
            self.cascades = [Cascade(one, shares_boxes) for one in signed]

    def enclose(self, stage: int, boxes: Boxes) -> Enclosure:
        if self._features is None:
            pairs = zip(self._signs, self.cascades, strict=True)
            under = {sign: Under(cascade.under(stage, boxes)) for sign, cascade in pairs}
        else:
            under = self._features.under(stage, boxes)
        return _enclosure(under.get(1), under.get(-1), self._floors, boxes)


class VarianceLeaf:
    """The enclosures of a variance or of a standard deviation.

    Args:
        leaf: A variance, of the coordinates or of features.
        roots: The root boxes.
        signs: The ends of its range that some formula needs, as in `Formula.ends`.
        formulas_decrease: Whether every formula falls as the leaf rises. Its overestimator
            can then take its place, and has a narrower range than the two bounds leave
            between them.
    """

    def __init__(
        self,
        leaf: Leaf,
        roots: Boxes,
        signs: set[int],
        formulas_decrease: bool,
    ) -> None:
        variance = variance_in(leaf)
        assert variance is not None
        self._leaf, self._variance = leaf, variance
        self._uses_overestimator = 1 in signs and formulas_decrease
        self._signs = (-1, 1) if 1 in signs and not formulas_decrease else (-1,)
        self._floors = variance.least, -variance.magnitude(roots)
        kind = TermwiseKriging if TermwiseKriging.suits(variance) else PointKriging
        self._kriging = kind(variance)
        self._step = max(
            64, _KRIGING_ENTRIES // (variance.dim * variance.constant.shape[1])
        )

    def enclose(self, stage: int, boxes: Boxes) -> Enclosure:
        step = self._step
        chunks = [self._under(boxes[n : n + step]) for n in range(0, len(boxes), step)]
        above, *below = map(Polynomial.stack, zip(*chunks, strict=True))
        low, high, under = _enclosure(
            Under(below[0]) if below else None, Under(above), self._floors, boxes
        )
        if self._uses_overestimator:
            # `low` now bounds the overestimator `U >= variance`, not the variance itself.
            # That is valid since each formula `F` falls as it rises: `F(variance) >= F(U)`.
            low = _low_end(above.times(-1), high).maximum(low)
        if self._variance.is_std:
            low, high = low.sqrt() * (1 - gamma(2)), high.sqrt() * (1 + gamma(2))
        return Enclosure(low, high, under)

    def _under(self, boxes: Boxes) -> list[Polynomial]:
        if not isinstance(self._leaf, OnFeatures):
            return self._kriging(boxes, self._signs)
        ((_, rows),) = self._leaf.parts
        back = Substitution(self._leaf.affine(boxes).rows(rows), boxes.case)
        return [back(under) for under in self._kriging(back.boxes, self._signs)]


def _low_end(variance: Polynomial, high: Tensor) -> Tensor:
    """Bound a polynomial from below, more tightly where its range is wide.

    A chord of the square root loses most if it starts near zero.
    """
    low = roughly_lowest(variance)
    if len(rows := (low < _WIDE * high).nonzero()[:, 0]):
        low[rows] = lowest(
            Polynomial(variance.coefficients.index_select(1, rows), variance.dim)
        )
    return low.minimum(high)


def _enclosure(
    below: Under | None,
    above: Under | None,
    floors: tuple[float, float],
    boxes: Boxes,
) -> Enclosure:
    """Join both sides. A floor replaces a polynomial that is missing or does worse."""
    sides = []
    for under, floor in zip((below, above), floors, strict=True):
        least = torch.full_like(boxes.lower[:, 0], floor)
        best = Polynomial.of_constant(least, boxes.lower.shape[1])
        if under is not None:
            polynomial, own = under
            least = roughly_lowest(polynomial)
            is_useful = least.isfinite() & (polynomial.typical() >= floor)
            best = polynomial.where(is_useful, best)
            least = least if own is None else least.fmax(own)
        sides.append((least.clamp_(min=floor), best))
    (low, first), (high, second) = sides
    return Enclosure(low, -high, (first, second))
