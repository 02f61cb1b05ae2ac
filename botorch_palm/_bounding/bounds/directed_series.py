"""The RBF series with a tail that depends on the direction."""

from __future__ import annotations

from torch import Tensor

from botorch_palm._bounding.algebra.directed_tail import DirectedTail
from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import affordable_degree
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.bounds.series import Series
from botorch_palm._compiled.mean import CompiledComponent

_THETA = 0.45
# At the minimiser, `A` is about this many times its mean over the corners.
_WORST = 3.0
# With fewer columns or more terms, the boxes that it saves do not repay its cost.
_MIN_COLUMNS, _TERMS_PER_COLUMN = 7, 20


class DirectedSeries(Series):
    """The series up to degree 2, less the bound `sqrt(A B)` of `DirectedTail`.

    For any `λ > 0` that is at most `(λ A + B / λ) / 2`: a quadratic in the point, and a
    convex function of `t`. The error is of third order in the box's width.
    """

    _degree = 2

    def __init__(self, component: CompiledComponent) -> None:
        super().__init__(component)
        self._directed = DirectedTail(component, _THETA)

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        columns = len(component.factors[0].columns)
        return (
            super().suits(component)
            and affordable_degree(component.factors[0]) >= 2
            and columns >= _MIN_COLUMNS
            and len(component) <= _TERMS_PER_COLUMN * columns
        )

    def _remainder(
        self, geometry: Geometry, case: Tensor, series: Tensor, t: Tensor
    ) -> tuple[Tensor, Polynomial]:
        form, growth = self._directed.form(geometry, case, series), self._directed.growth(t)
        typical = form.diagonal.sum(0).clamp_(min=0).mul_(_WORST).add_(form.constant)
        balance = (growth[-1] + 1e-150).div_(typical + 1e-150).sqrt_()
        return growth.div_(2 * balance), form.times(balance / -2)
