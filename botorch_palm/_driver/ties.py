"""Constraints on the inputs that the user's own rounding decides."""

from __future__ import annotations

import math

from botorch_palm._driver.coordinates import Coordinates
from botorch_palm._driver.vertices import vertices
from botorch_palm._formula.node import Node, as_node
from botorch_palm._formula.replay import Replay, outcome_of
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.space import Space

# A constraint on levels is moved by so many times its rounding error.
_ERROR_ROOM = 8


def shift_at_ties(
    constraint: Node, space: Space, coordinates: Coordinates, tolerance: float
) -> Node:
    """Return what to add to a node that must be at most zero, for its own sign to count.

    The user's function can be zero in its dtype, and miss by more than `tolerance` in exact
    arithmetic. That matters where no point nearby can be taken instead: at a vertex.

    On levels alone every point is one, so the function's own sign moves it to the right
    side, by many times its largest rounding error. With a continuous column, such a jump
    would run along the whole boundary. There it moves by a constant instead: the largest
    miss at a vertex that the function accepts. That is mostly none.
    """
    holds = constraint.signs and outcome_of(constraint.signs[1])
    if not (holds and isinstance(holds.rule, Replay)):
        return as_node(0)
    points = vertices(space, coordinates.corners, holds.rule.columns)
    expression = Expression(constraint, points.device)
    formula, x = expression.formula, expression.inputs(points)
    low, high, _ = formula.range(formula.enclose(x, x, holds.rule.slack))
    if coordinates.is_on_levels(constraint):
        error = float((high - low).nan_to_num(0.0, 0.0).max())
        return as_node(0) if error < tolerance else _ERROR_ROOM * error * (1 - 2 * holds)
    misses = formula.range(formula.enclose(x, x))[1]
    is_tie = (low <= 0) & (tolerance / 2 < misses) & (high < math.inf)
    if not is_tie.any():
        return as_node(0)
    is_accepted = Expression(holds, points.device)(points[is_tie])
    return as_node(-float((misses[is_tie] * is_accepted).max()))
