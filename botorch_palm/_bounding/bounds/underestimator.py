"""What every bound provides."""

import math
from abc import ABC, abstractmethod

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent


class Underestimator(ABC):
    """Puts a polynomial under one component on each box of a batch.

    The polynomial holds for the component's stored numbers in exact arithmetic: margins for
    rounding are already subtracted. Where a bound overflows it may hold NaN or infinity,
    which callers discard.

    Attributes:
        useful_radii: The squared radii, in lengthscales, of boxes worth giving to it.
    """

    useful_radii = (0.0, math.inf)

    def __init__(self, component: CompiledComponent) -> None:
        self.component = component
        self.factor = component.factors[0]

    @classmethod
    def suits(cls, component: CompiledComponent) -> bool:
        """Say whether the bound holds for this component and is worth its cost."""
        return len(component.factors) == 1

    @abstractmethod
    def __call__(self, boxes: Boxes) -> Polynomial:
        """Return the polynomials, on all the boxes' columns."""

    def _embedded(self, polynomial: Polynomial, boxes: Boxes) -> Polynomial:
        """Cubic terms on some columns are cheaper to bound before they join the rest."""
        columns, dim = self.factor.columns, boxes.lower.shape[1]
        if len(columns) < dim:
            polynomial = quadratic_under(polynomial)
        return polynomial.embedded(columns, dim)
