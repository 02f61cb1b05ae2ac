"""The Taylor bound, whose remainder ignores the size of the weights."""

from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import MomentTable, affordable_degree
from botorch_palm._bounding.algebra.norm import rkhs_norm
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.bounds.underestimator import Underestimator
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._rounding import ROUND_UP, accurate_sum, gamma


class Taylor(Underestimator):
    """The Taylor polynomial at the box's centre, less a multiple of the RKHS norm.

    The remainder is a linear functional of `f`, so it is at most `sqrt(w'Kw)` times that
    functional's norm, which `Profile.remainders` bounds by `c * radius**p`. The error is
    of order `p`: 3 for RBF, 2.5 for Matérn 5/2 and 1.5 for Matérn 3/2.
    """

    useful_radii = (0.0, 1.0)

    def __init__(self, component: CompiledComponent) -> None:
        super().__init__(component)
        degree = min(max(self.factor.profile.remainders), affordable_degree(self.factor))
        self._table = MomentTable(self.factor, degree)

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        return component.is_one_kernel and bool(component.factors[0].profile.remainders)

    def __call__(self, boxes: Boxes) -> Polynomial:
        geometry = Geometry(self.factor, boxes)
        size, power = self.factor.profile.remainders[self._table.degree]
        norm = self.component.per_box(self._norm, boxes.case)
        remainder = norm * geometry.radius_sq ** (power / 2) * (size * ROUND_UP)
        polynomial = taylor_polynomial(self.component, self._table, geometry, boxes.case)
        return self._embedded(polynomial.lowered(remainder), boxes)

    @cached_property
    def _norm(self) -> Tensor:
        return rkhs_norm(self.component)


def taylor_polynomial(
    component: CompiledComponent, table: MomentTable, geometry: Geometry, case: Tensor
) -> Polynomial:
    """Return the component's Taylor polynomial of the table's degree, lowered for rounding.

    A term's is `κ - 2 κ' y·δ` at degree 1, and degree 2 adds `κ' t + 2 κ'' (y·δ)²`.
    """
    weights = component.weights_of(case)
    derivatives = geometry.factor.profile.derivatives(geometry.sq_dist, table.degree)
    value, slope, *curvature = (derivative.mul_(weights) for derivative in derivatives)
    total, first = geometry.first_moment(slope)
    span = geometry.span
    # `component.size` stands for the terms whose exponents were cut off.
    sizes = slope.abs().sum(-1) + 1e-60 * component.size
    polynomial = Polynomial.separable(
        accurate_sum(value, component.size), first.mul_(geometry.half_width).mul_(-2)
    )
    if curvature:
        scales = table.monomials.at(2 * geometry.half_width)
        second = table(geometry, curvature[0], 2).mul_(scales)[table.monomials.blocks[2]]
        second[: polynomial.dim].addcmul_(geometry.sq_half_width, total)
        lower = polynomial.coefficients[: 1 + polynomial.dim]
        polynomial = Polynomial(torch.cat([lower, second]), polynomial.dim)
        sizes.addcmul_(curvature[0].abs_().sum(-1) + 1e-60 * component.size, span)
    # A derivative's relative error is its distance's times at most the exponent.
    error = geometry.moment_error + gamma(100 * (len(geometry.factor.columns) + 6))
    return polynomial.lowered(component.noise + error * sizes * span)
