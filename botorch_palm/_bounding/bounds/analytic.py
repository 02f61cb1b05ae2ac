"""The analytic bound and the β scores of the PALM-Mean paper (section 3.3)."""

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.bounds.underestimator import Underestimator
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._rounding import accurate_sum


class Analytic(Underestimator):
    """A constant: `w κ(d) >= min(w κ(nearest), w κ(farthest))` for each term.

    This holds because `κ` is positive and decreasing, so it also holds for products.
    The error is of first order in the box's width, but nothing here can overflow.
    """

    useful_radii = (1e4, torch.inf)

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        return True

    def __call__(self, boxes: Boxes) -> Polynomial:
        floors, _ = self.floors_and_scores(boxes)
        constant = accurate_sum(floors, self.component.size) - self.component.noise
        return Polynomial.of_constant(constant, boxes.lower.shape[1])

    def floors_and_scores(self, boxes: Boxes) -> tuple[Tensor, Tensor]:
        """Return each term's least value and its largest size β, both `B x N`."""
        near = far = self.component.weights_of(boxes.case)
        for factor in self.component.factors:
            geometry = Geometry(factor, boxes)
            near = near * factor.profile(geometry.nearest_sq_dist())
            far = far * factor.profile(geometry.farthest_sq_dist())
        return torch.minimum(near, far), near.abs()
