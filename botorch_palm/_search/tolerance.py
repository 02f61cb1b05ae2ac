"""How close is close enough."""

from __future__ import annotations

from dataclasses import dataclass

# The search aims a little inside the tolerance, which leaves room to round the answer.
_AIM = 0.9


@dataclass(frozen=True)
class Tolerance:
    """The gap to close, in the search's units.

    Attributes:
        absolute: `atol`.
        relative: `rtol`.
        zero: The objective's value where the user's outcome is zero.
        noise: The margin that no box is small enough to remove.
    """

    absolute: float
    relative: float
    zero: float
    noise: float

    def level(self, value: float) -> float:
        """Return what a box's bound must reach to be closed, given the best value.

        Asking for a gap that the margins leave no room for would split boxes for ever.
        """
        wanted = max(self.absolute, min(self.relative, 1) * abs(value - self.zero))
        return value - max(_AIM * wanted, 8 * self.noise)
