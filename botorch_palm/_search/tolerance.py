"""How close is close enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

# The search aims a little inside the tolerance, which leaves room to round the answer.
AIM = 0.9


@dataclass(frozen=True)
class Units:
    """The user's outcome is `offset + unit * objective`, or the exponential of that.

    `unit` carries the direction. It is a power of two, so that rescaling is exact.
    """

    offset: float
    unit: float
    is_logarithm: bool = False

    def outcome(self, value: float) -> float:
        linear = self.offset + self.unit * value
        if self.is_logarithm and value < math.inf:
            return math.exp(linear) if linear < 709 else math.inf
        return linear

    def value(self, outcome: float) -> float:
        """Invert `outcome`, with a few roundings."""
        if self.is_logarithm:
            outcome = math.log(outcome) if outcome > 0 else -math.inf
        return (outcome - self.offset) / self.unit

    def outcome_bound(self, bound: float) -> float:
        """Convert a lower bound, rounding away from the optimum."""
        outcome, away = self.outcome(bound), -math.copysign(1, self.unit)
        if self.is_logarithm:
            outcome *= 1 + away * 1e-12
        return math.nextafter(outcome, away * math.inf)

    def step(self, value: float, gain: float) -> float:
        """Return how far the objective must fall for the outcome to gain so much."""
        if not self.is_logarithm:
            return gain / abs(self.unit)
        share = min(gain / max(self.outcome(value), 1e-300), 1e300)
        change = math.log1p(share) if self.unit < 0 else -math.log1p(-min(share, 1 - 1e-9))
        return change / abs(self.unit)


@dataclass(frozen=True)
class Tolerance:
    """The gap to close.

    Attributes:
        absolute: `atol`, in the user's units.
        relative: `rtol`.
        units: The search's units.
        noise: The margin that no box is small enough to remove, in the search's units.
        origin: The outcome from which `relative` is measured.
        aim: The share of the gap that the search closes it to.
    """

    absolute: float
    relative: float
    units: Units
    noise: float
    origin: float = 0.0
    aim: float = AIM

    def allowed(self, outcome: float) -> float:
        return max(self.absolute, self.relative * abs(outcome - self.origin))

    def cutoff(self, value: float, noise: float) -> float:
        """Return what a box's bound must reach to be closed, given the best value.

        Asking for a gap that the margins leave no room for would split boxes for ever.
        `noise` is what the value itself adds to them.
        """
        size = min(abs(self.units.outcome(value) - self.origin), 1e308)
        wanted = max(self.absolute, min(self.relative, 1) * size)
        return value - max(
            self.units.step(value, self.aim * wanted), 8 * (self.noise + noise)
        )


@dataclass(frozen=True)
class FixedCutoff:
    """Takes the place of a tolerance where the cutoff does not follow the incumbent."""

    at: float

    def cutoff(self, value: float, noise: float) -> float:
        return self.at
