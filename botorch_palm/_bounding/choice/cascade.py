"""The cascade of bounds: polynomials under a whole mean, in order of rising cost."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.tail import localising_pays
from botorch_palm._bounding.bounds.analytic import Analytic
from botorch_palm._bounding.bounds.dipole import Dipole
from botorch_palm._bounding.bounds.directed_series import DirectedSeries
from botorch_palm._bounding.bounds.hermite import Hermite
from botorch_palm._bounding.bounds.mixture import Mixture
from botorch_palm._bounding.bounds.series import Series
from botorch_palm._bounding.bounds.tangent import TangentChord
from botorch_palm._bounding.bounds.taylor import Taylor
from botorch_palm._bounding.bounds.underestimator import Underestimator
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent, CompiledMean
from botorch_palm._problem.profiles import MATERN12
from botorch_palm._rounding import gamma

# Weights count as cancelling when they outgrow the mean, whose unit is 1, this much.
_CANCELLING = 1e3
# Below this squared radius, a smooth kernel's divided differences are mostly rounding.
_TINY = 1e-12
_USUAL: list[type[Underestimator]] = [
    Analytic,
    TangentChord,
    Series,
    DirectedSeries,
    Hermite,
    Mixture,
]
_FOR_CANCELLING: list[type[Underestimator]] = [Taylor, Dipole]
_MAX_STAGES = len(_USUAL + _FOR_CANCELLING)

# The first two stages suit every component. From the third on, the underestimator depends
# on the component, and one that has run out of them repeats its last.
ANALYTIC, TANGENT, FIRST_HIGH_ORDER = range(3)


def underestimators_for(component: CompiledComponent) -> list[type[Underestimator]]:
    """List the bounds worth trying on a component, in the order in which to try them."""
    cancels = component.size > _CANCELLING and not Series.suits(component)
    kinds = _USUAL + _FOR_CANCELLING if cancels else _USUAL
    kinds = [kind for kind in kinds if kind.suits(component)]
    # A second bound of high order closes too few boxes for its cost, unless the first is
    # the series with its norm taken globally.
    beaten: set[type[Underestimator]] = set()
    if DirectedSeries in kinds:
        beaten = {Series, Hermite}
    elif Mixture in kinds or (Series in kinds and localising_pays(component)):
        beaten = {Hermite}
    return [kind for kind in kinds if kind not in beaten]


class _Stages:
    """One component's underestimators, each built when it is first needed."""

    def __init__(self, component: CompiledComponent) -> None:
        self.component, self.kinds = component, underestimators_for(component)
        self._built: dict[type[Underestimator], Underestimator] = {}

    def kind(self, stage: int) -> type[Underestimator]:
        return self.kinds[min(stage, len(self.kinds) - 1)]

    def __getitem__(self, stage: int) -> Underestimator:
        kind = self.kind(stage)
        if kind not in self._built:
            self._built[kind] = kind(self.component)
        return self._built[kind]


class Cuts(NamedTuple):
    """Polynomials that are at most zero wherever `f <= cutoff`, on a batch of boxes.

    Attributes:
        polynomials: Each `q` also has `f - cutoff >= min(q, 0)`.
        only_sign_is_valid: Whether a positive `q` shows only that `f > cutoff`, as when it
            bounds a multiple of `f - cutoff`. Otherwise `f - cutoff >= q` everywhere.
        floor: A further lower bound on `f` itself.
        conditions: Further such polynomials, which say nothing of the value of `f`.
    """

    polynomials: list[Polynomial]
    only_sign_is_valid: bool
    floor: Tensor | None = None
    conditions: Sequence[Polynomial] = ()


class Cascade:
    """A mean's bounds, in stages. Stage `n` adds up each component's `n`-th underestimator.

    Args:
        mean: The mean.
        shares_boxes: Whether a stage also gets boxes that do not suit this mean.
    """

    def __init__(self, mean: CompiledMean, shares_boxes: bool = False) -> None:
        self.mean = mean
        self._components = [_Stages(component) for component in mean.components]
        self._shares_boxes = shares_boxes or len(self._components) > 1

    def __len__(self) -> int:
        return max(
            (len(component.kinds) for component in self._components),
            default=FIRST_HIGH_ORDER,
        )

    @property
    def has_kernels(self) -> bool:
        return bool(self._components)

    def worthwhile(self, boxes: Boxes, stages: int) -> Tensor:
        """Say, as `stages x B`, which boxes' sizes suit some component's bound."""
        return self._suited(self._radius_sq(boxes), stages)

    def _suited(self, radius_sq: Tensor, stages: int) -> Tensor:
        least, most = self._useful_radii[:, :stages]
        return ((radius_sq >= least) & (radius_sq <= most)).any(-1)

    def cuts(self, stage: int, boxes: Boxes, cutoff: float) -> Cuts:
        """Return a stage's cut.

        That is the tighter `Series.excess`, if a series bounds the only component that is
        rough on these boxes.
        """
        sizes = self._radius_sq(boxes).sum(0).tolist()
        rough = [
            p
            for p, size in zip(self._components, sizes, strict=True)
            if 2 * size >= max(sizes)
        ]
        series = rough[0][stage] if len(rough) == 1 else None
        if not isinstance(series, Series):
            return Cuts([self.under(stage, boxes, cutoff)], only_sign_is_valid=False)
        others = [
            component
            for component in self._components
            if component.component is not series.component
        ]
        if not others and self.mean.slope is None:
            cut = series.excess(boxes, self._offset(boxes, cutoff).neg_())
        else:
            cut = series.excess_with(boxes, self._sum(others, stage, boxes, cutoff))
        return Cuts([cut], only_sign_is_valid=True)

    def under(self, stage: int, boxes: Boxes, cutoff: float = 0.0) -> Polynomial:
        """Return a polynomial below `f - cutoff`."""
        return self._sum(self._components, stage, boxes, cutoff)

    def _sum(
        self, components: list[_Stages], stage: int, boxes: Boxes, cutoff: float
    ) -> Polynomial:
        pieces = [self._underestimate(component, stage, boxes) for component in components]
        if self.mean.slope is not None or not pieces:
            pieces.append(self._linear_part(boxes))
        total = reduce(Polynomial.plus, pieces)
        return total.lowered(self._offset(boxes, cutoff).neg_())

    def _offset(self, boxes: Boxes, cutoff: float) -> Tensor:
        offset = self.mean.offset.index_select(0, boxes.case).sub_(cutoff)
        return offset.sub_(offset.abs().mul_(gamma(2)).add_(self.mean.error))

    def _radius_sq(self, boxes: Boxes) -> Tensor:
        """`B x components`."""
        return boxes.half_width.square().clamp_(max=1e300) @ self._precisions

    def _underestimate(self, component: _Stages, stage: int, boxes: Boxes) -> Polynomial:
        polynomial = component[stage](boxes)
        if self._shares_boxes and min(stage, len(component.kinds) - 1) >= FIRST_HIGH_ORDER:
            # A box that is small for one component may be huge for another. And beside a
            # centre, the margins of high order grow without limit as the box shrinks.
            radius_sq = self._radius_sq(boxes)[:, self._components.index(component)]
            least, most = radius_sq.aminmax()
            is_suited = least >= _TINY and most <= component.kind(stage).useful_radii[1] / 4
            if not is_suited or component.component.factors[0].profile == MATERN12:
                return polynomial.tighter(component[TANGENT](boxes))
        return polynomial

    def _linear_part(self, boxes: Boxes) -> Polynomial:
        slope = self.mean.slope
        if slope is None:
            slope = boxes.lower.new_zeros(boxes.lower.shape[1])
        size = (boxes.center.abs() + boxes.half_width) @ slope.abs()
        constant = boxes.center @ slope - gamma(len(slope) + 4) * size
        return Polynomial.separable(constant, (boxes.half_width * slope).T)

    @cached_property
    def _precisions(self) -> Tensor:
        """`d x components`."""
        return self.mean.precisions.T.contiguous()

    @cached_property
    def _useful_radii(self) -> Tensor:
        """`2 x stages x 1 x components`."""
        radii = [
            [p.kind(n).useful_radii for p in self._components] for n in range(_MAX_STAGES)
        ]
        return self.mean.offset.new_tensor(radii).permute(2, 0, 1)[:, :, None]
