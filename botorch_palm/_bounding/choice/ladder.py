"""Polynomials under a whole function, from cheap to dear."""

from __future__ import annotations

from functools import cached_property, reduce
from typing import NamedTuple

from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.tail import localising_pays
from botorch_palm._bounding.bounds.analytic import Analytic
from botorch_palm._bounding.bounds.dipole import Dipole
from botorch_palm._bounding.bounds.directed_series import DirectedSeries
from botorch_palm._bounding.bounds.estimator import Estimator
from botorch_palm._bounding.bounds.hermite import Hermite
from botorch_palm._bounding.bounds.mixture import Mixture
from botorch_palm._bounding.bounds.series import Series
from botorch_palm._bounding.bounds.tangent import TangentChord
from botorch_palm._bounding.bounds.taylor import Taylor
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.function import Function, Part
from botorch_palm._rounding import gamma

# Weights count as cancelling when they outgrow the function, whose unit is 1, this much.
_CANCELLING = 1e3
_USUAL: list[type[Estimator]] = [
    Analytic,
    TangentChord,
    Series,
    DirectedSeries,
    Hermite,
    Mixture,
]
_FOR_CANCELLING: list[type[Estimator]] = [Taylor, Dipole]
_MAX_RUNGS = len(_USUAL + _FOR_CANCELLING)


def estimators_for(part: Part) -> list[type[Estimator]]:
    """List the bounds worth trying on a part, in the order in which to try them."""
    cancels = part.size > _CANCELLING and not Series.suits(part)
    kinds = _USUAL + _FOR_CANCELLING if cancels else _USUAL
    kinds = [kind for kind in kinds if kind.suits(part)]
    # A second bound of high order closes too few boxes for its cost, unless the first is
    # the series with its norm taken globally.
    beaten: set[type[Estimator]] = set()
    if DirectedSeries in kinds:
        beaten = {Series, Hermite}
    elif Mixture in kinds or (Series in kinds and localising_pays(part)):
        beaten = {Hermite}
    return [kind for kind in kinds if kind not in beaten]


class _Rungs:
    """One part's estimators, each built when it is first needed."""

    def __init__(self, part: Part) -> None:
        self.part, self.kinds = part, estimators_for(part)
        self._built: dict[type[Estimator], Estimator] = {}

    def kind(self, rung: int) -> type[Estimator]:
        return self.kinds[min(rung, len(self.kinds) - 1)]

    def __getitem__(self, rung: int) -> Estimator:
        kind = self.kind(rung)
        if kind not in self._built:
            self._built[kind] = kind(self.part)
        return self._built[kind]


class Cuts(NamedTuple):
    """What one rung shows of `f - level` on a batch of boxes.

    Attributes:
        polynomials: Each `q` has `f - level >= min(q, 0)`, and `q <= 0` where `f <= level`.
        is_damped: If not, even `f - level >= q`.
        floor: A further lower bound on `f` itself.
    """

    polynomials: list[Polynomial]
    is_damped: bool
    floor: Tensor | None = None


class Ladder:
    """Rung `n` of a function's ladder adds up each part's `n`-th estimator.

    Args:
        function: The function.
        has_company: Whether other functions have a say in which boxes a rung gets.
    """

    def __init__(self, function: Function, has_company: bool = False) -> None:
        self.function = function
        self._parts = [_Rungs(part) for part in function.parts]
        self._has_company = has_company or len(self._parts) > 1

    def __len__(self) -> int:
        return max((len(part.kinds) for part in self._parts), default=2)

    @property
    def has_kernels(self) -> bool:
        return bool(self._parts)

    def worthwhile(self, boxes: Boxes, rungs: int) -> Tensor:
        """Say, as `rungs x B`, which boxes are of a size that suits some part's bound."""
        radius_sq, (least, most) = self._radius_sq(boxes), self._useful_radii[:, :rungs]
        return ((radius_sq >= least) & (radius_sq <= most)).any(-1)

    def cuts(self, rung: int, boxes: Boxes, level: float) -> Cuts:
        """Use `Series.excess` if its part is the only one that is rough on these boxes."""
        sizes = self._radius_sq(boxes).sum(0).tolist()
        rough = [
            p for p, size in zip(self._parts, sizes, strict=True) if 2 * size >= max(sizes)
        ]
        series = rough[0][rung] if len(rough) == 1 else None
        if not isinstance(series, Series):
            return Cuts([self.under(rung, boxes, level)], False)
        others = [part for part in self._parts if part.part is not series.part]
        if not others and self.function.slope is None:
            return Cuts([series.excess(boxes, self._offset(boxes, level).neg_())], True)
        return Cuts(
            [series.excess_with(boxes, self._sum(others, rung, boxes, level))], True
        )

    def under(self, rung: int, boxes: Boxes, level: float = 0.0) -> Polynomial:
        """Return a polynomial below `f - level`."""
        return self._sum(self._parts, rung, boxes, level)

    def _sum(
        self, parts: list[_Rungs], rung: int, boxes: Boxes, level: float
    ) -> Polynomial:
        pieces = [self._estimate(part, rung, boxes) for part in parts]
        if self.function.slope is not None or not pieces:
            pieces.append(self._linear_part(boxes))
        total = reduce(Polynomial.plus, pieces)
        return total.lowered(self._offset(boxes, level).neg_())

    def _offset(self, boxes: Boxes, level: float) -> Tensor:
        offset = self.function.offset.index_select(0, boxes.case).sub_(level)
        return offset.sub_(offset.abs().mul_(gamma(2)).add_(self.function.error))

    def _radius_sq(self, boxes: Boxes) -> Tensor:
        """`B x parts`."""
        return boxes.half_width.square().clamp_(max=1e300) @ self._precisions

    def _estimate(self, part: _Rungs, rung: int, boxes: Boxes) -> Polynomial:
        polynomial = part[rung](boxes)
        # A box that is small for one part may be huge for another.
        if self._has_company and part.kind(rung) not in (Analytic, TangentChord):
            radius_sq = self._radius_sq(boxes)[:, self._parts.index(part)]
            if not radius_sq.max() <= part.kind(rung).useful_radii[1] / 4:
                return polynomial.tighter(part[1](boxes))
        return polynomial

    def _linear_part(self, boxes: Boxes) -> Polynomial:
        slope = self.function.slope
        if slope is None:
            slope = boxes.lower.new_zeros(boxes.lower.shape[1])
        size = (boxes.center.abs() + boxes.half_width) @ slope.abs()
        constant = boxes.center @ slope - gamma(len(slope) + 4) * size
        return Polynomial.separable(constant, (boxes.half_width * slope).T)

    @cached_property
    def _precisions(self) -> Tensor:
        """`d x parts`."""
        return self.function.precisions.T.contiguous()

    @cached_property
    def _useful_radii(self) -> Tensor:
        """`2 x rungs x 1 x parts`."""
        radii = [[p.kind(n).useful_radii for p in self._parts] for n in range(_MAX_RUNGS)]
        return self.function.offset.new_tensor(radii).permute(2, 0, 1)[:, :, None]
