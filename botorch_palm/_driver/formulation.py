"""From means and a space to the search's problem, and from its numbers to the user's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from botorch_palm._arguments.space import Space
from botorch_palm._driver.coordinates import Coordinates
from botorch_palm._problem.function import Function
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.problem import Problem
from botorch_palm._problem.restriction import restrict
from botorch_palm._rounding import gamma
from botorch_palm._search.tolerance import Tolerance

_DEFAULT_TOLERANCE = 1e-4
# Points count as feasible within a tolerance, which blurs a constrained optimum this much.
_FEASIBILITY_NOISE = 2e-9


class Formulation:
    """The outcome is `offset + unit * objective`, where `unit` carries the direction.

    `unit` is a power of two near the outcome's scale, so that rescaling is exact.

    Args:
        mean: What to optimise.
        constraints: Means that must be at most zero.
        space: Where.
        maximize: The direction.
    """

    def __init__(
        self, mean: Mean, constraints: Sequence[Mean], space: Space, maximize: bool
    ) -> None:
        self.mean, self.offset = mean, mean.offset
        self.coordinates = Coordinates(space, [mean, *constraints])
        self.scale = mean.scale or self._guess_scale(mean)
        self.unit = _power_of_two(self.scale) * (-1 if maximize else 1)
        objective = self._restrict(replace(mean, offset=0.0), self.unit)
        limits = []
        for constraint in constraints:
            unit = _power_of_two(constraint.scale or self._guess_scale(constraint))
            relaxed = replace(constraint, offset=constraint.offset - 1e-9 * min(1, unit))
            limits.append(self._restrict(relaxed, unit))
        self.problem = Problem(objective, tuple(limits), self.coordinates.domain)
        if not self.problem.ceiling < 1e300:
            raise InputDataError(
                "The posterior mean overflows on these bounds. Narrow them, or rescale "
                "the model's outcome."
            )

    def absolute_tolerance(self, atol: float | None) -> float:
        return _DEFAULT_TOLERANCE * self.scale if atol is None else atol

    def tolerance(self, atol: float | None, rtol: float) -> Tolerance:
        """Return the tolerance in the search's units."""
        zero = -self.offset / self.unit
        noise = self.problem.objective.noise + gamma(1) * abs(zero) / 4 + gamma(8)
        if self.problem.is_constrained:
            noise += _FEASIBILITY_NOISE
        return Tolerance(self.absolute_tolerance(atol) / abs(self.unit), rtol, zero, noise)

    def outcome(self, value: float) -> float:
        return self.offset + self.unit * value

    def outcome_bound(self, bound: float) -> float:
        """Convert a lower bound, rounding away from the optimum."""
        return math.nextafter(self.outcome(bound), -self.unit * math.inf)

    def answer(
        self, point: Tensor, case: int, bound: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the candidate, the value there and the bound, as the user gets them."""
        candidate = self.coordinates.decode(point, case)[None]
        value = self.mean(candidate.double())[0].to(self.mean.dtype)
        # The value may pass the bound by its own rounding. A weaker bound is still valid.
        weaker = min if self.unit > 0 else max
        proved = weaker(self.outcome_bound(bound), float(value))
        return candidate, value, value.new_tensor(proved, dtype=torch.float64)

    def _restrict(self, mean: Mean, unit: float) -> Function:
        coordinates = self.coordinates
        return restrict(mean.rescaled(1 / unit), coordinates.corners[0], coordinates.moving)

    def _guess_scale(self, mean: Mean) -> float:
        """With no targets to go by, take the spread of each term at its own centres."""
        point = self.coordinates.corners[0, :1]
        spread = size = 0.0
        for term in mean.terms:
            if term.factors:
                summands = term.weights_at(point)
                step = -(-len(term.weights) // 256)
                for factor in term.factors:
                    summands = summands * factor.profile(
                        factor.sq_dist(factor.centers[::step])
                    )
                values = summands.sum(-1)
                spread += float(values.std(correction=int(len(values) > 1)))
                size += float(values.abs().max())
        guess = spread if spread > 1e-6 * size else size
        # What is lost in the offset's rounding cannot set the scale.
        if guess > 1e6 * torch.finfo(torch.float64).eps * abs(mean.offset):
            return guess
        return abs(mean.offset) or 1.0


def _power_of_two(scale: float) -> float:
    return math.ldexp(1.0, max(-1000, math.frexp(scale)[1] - 1))
