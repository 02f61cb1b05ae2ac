"""A problem of one objective as the search sees it, with its tolerance and its answer."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_palm._arguments.options import Options
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._driver.compilation import Compilation
from botorch_palm._problem.problem import Problem
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.tolerance import Tolerance

DEFAULT_TOLERANCE = 1e-4
# A formula may be almost constant at all the points that set its scale. So the default
# tolerance is at least this share of the best value's lead over a typical one.
_OF_LEAD = 1e-6


class Formulation(Compilation):
    """A minimisation in units of about the objective's scale.

    Args:
        problem: It has one objective.
        scale: The objective's typical variation, if it is known.

    Attributes:
        scale: That variation, in the user's units.
        units: From the search's units to the user's.
        expression: The objective, in the user's units.
        compiled: The problem in the search's units.
    """

    def __init__(self, problem: Problem, scale: float | None = None) -> None:
        super().__init__(problem)
        (self.objective,) = self.problem.objectives
        self._scaled = own = self.scaled(self.objective, scale, is_alone=True)
        self.scale, self.units, self.expression = own.scale, own.units, own.expression
        self.compiled = self.compiled_problem(
            own.quantity, self.floor(own), self.ceiling(own)
        )
        self._typical, roots = None, self.compiled.space.roots
        is_formula = self.objective.node.args and not isinstance(own.quantity, CompiledMean)
        if (
            scale is None
            and is_formula
            and self.objective.scale_reference is self.objective.node
        ):
            typical = float(own.quantity.value(roots.center, roots.case).nanmedian())
            self._typical = self.units.outcome(typical) if math.isfinite(typical) else None

    def tolerance(self, options: Options) -> Tolerance:
        atol, rtol, noise = options.atol, options.rtol, self.noise(self._scaled)
        absolute, relative = self.objective.tolerances or (
            DEFAULT_TOLERANCE * self.scale,
            0.0,
        )
        if atol is not None:
            absolute, relative = atol, 0.0
        elif not rtol and self._typical is not None:
            return Tolerance(absolute, _OF_LEAD, self.units, noise, self._typical)
        return Tolerance(absolute, relative if rtol is None else rtol, self.units, noise)

    def competing_scale(self, incumbent: Incumbent) -> float:
        """Return the objective's variation among points like the incumbent.

        It is never so small that rounding would put the default tolerance out of reach.
        """
        if not self.objective.scale_reference.args:
            return math.inf
        (scale,) = self.scales_around(self.objective, self._candidate(incumbent))
        value, quantity = self.units.outcome(incumbent.value), self._scaled.quantity
        noise = quantity.noise if isinstance(quantity, CompiledMean) else incumbent.noise
        rounding = abs(self.units.outcome(incumbent.value + 16 * noise) - value)
        rounding += 8 * torch.finfo(self.problem.dtype).eps * abs(value)
        return max(scale, rounding / DEFAULT_TOLERANCE, self.objective.least_scale)

    def answer(self, incumbent: Incumbent) -> tuple[Tensor, Tensor]:
        """Return the candidate and its value."""
        candidate = self._candidate(incumbent)
        return candidate, self.expression(candidate.double())[0].to(candidate.dtype)

    def bound_beside(self, value: Tensor, bound: float) -> Tensor:
        """Weaken a bound that the value passes by its own rounding. That keeps it valid."""
        weaker = min if self.units.unit > 0 else max
        return value.new_tensor(weaker(bound, float(value)), dtype=torch.float64)

    def _candidate(self, incumbent: Incumbent) -> Tensor:
        case = self.compiled.space.roots.case[incumbent.case, None]
        return self.decode(incumbent.point[None], case)
