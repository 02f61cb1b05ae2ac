"""A test of whether a node is identically 0 or 1, by its value modulo a large prime.

Each leaf gets a random residue, and so does each function for each value of its arguments.
A rational function of these that is not identically zero is then zero with a chance of at
most its degree over the prime, by the lemma of Schwartz and Zippel.
"""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Hashable
from fractions import Fraction
from functools import cache

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Where
from botorch_palm._formula.curves import Power
from botorch_palm._formula.limits import IfDefined
from botorch_palm._formula.node import Node, apply, in_order

_PRIME = 147_808_829_414_345_923_316_083_210_206_383_297_621
# A fraction is simple if its numerator times its denominator is below this.
_SIMPLE = 10**11
_UNDERFLOW = 1e-290


class Residues:
    """Gives nodes their residues. One that divides by zero or is not finite has none."""

    def __init__(self) -> None:
        draw = random.Random(0).randrange
        self._drawn: dict[Hashable, int] = defaultdict(lambda: draw(_PRIME))
        self._known: dict[Node, int | None] = {}
        self._numbers: dict[int | None, float] = {0: 0.0, 1: 1.0}

    def __len__(self) -> int:
        """Count the nodes that it has seen, which measures the work so far."""
        return len(self._known)

    def __call__(self, output: Node) -> int | None:
        for node in in_order(output, known=self._known):
            residue = self._of(node, [self._known[arg] for arg in node.args])
            self._known[node] = None if residue is None else residue % _PRIME
        return self._known[output]

    def _of(self, node: Node, args: list[int | None]) -> int | None:
        rule, weights = node.rule, [*map(_of_number, node.weights)]
        if node.is_constant:
            self._numbers.setdefault(residue := _of_number(node.source), node.source)
            return residue
        if not args:
            return self._drawn[node]
        if rule == Where() and args[0] in (0, 1):
            return args[1] if args[0] else args[2]
        x, w = ([n for n in numbers if n is not None] for numbers in (args, weights))
        if len(x + w) < len(args + weights) or rule == IfDefined():
            return None
        if rule is None:
            return sum(map(math.prod, zip(x, w, strict=True)))
        if rule == Product():
            return x[0] * x[1]
        if rule == Where():
            return x[2] + x[0] * (x[1] - x[2])
        if isinstance(rule, Power) and not rule.is_fractional:
            return pow(x[0], int(rule.exponent), _PRIME) if x[0] or rule.is_rising else None
        if {*x} <= self._numbers.keys() and not node.origin:  # As in exp(0) and log(30).
            value = apply(rule, *(self._numbers[n] for n in x)).source
            if not abs(value) < _UNDERFLOW or {*x} <= {0, 1} or rule.has_jumps:
                return _of_number(value)
        # The user's rounding may tell comparisons of equal values apart.
        return self._drawn[rule, node.origin and node.origin[1], *x]


@cache
def _of_number(number: float) -> int | None:
    """Read a simple fraction's rounding as that fraction: `x / 30` has a rounded weight."""
    if not math.isfinite(number):
        return None
    value = Fraction(number)
    short = value.limit_denominator(math.isqrt(_SIMPLE // (abs(value) or Fraction(1))) + 1)
    # A number that a float can hold needs no rounding, so `1 + eps` is not one.
    if short != float(short) and abs(short - value) <= math.ulp(number):
        value = short
    return value.numerator * pow(value.denominator, -1, _PRIME) % _PRIME
