"""How much of a bound's error is rounding, which no smaller box would remove."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_palm._bounding.choice.cascade import Cuts
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.problem import CompiledProblem, Quantity

# Where a constraint is all but flat, the ratio of the slopes says nothing.
_MAX_MULTIPLIER = 1e3


def measured_noise(problem: CompiledProblem, boxes: Boxes, cuts: Sequence[Cuts]) -> Tensor:
    """Estimate what the margins take off the objective's bound on each box.

    On a single point a bound has no other error, so its margin is how far it lies below the
    value. That of a constraint whose boundary crosses the box counts times its Lagrange
    multiplier, which is about the ratio of the slopes. No proof depends on the estimate.

    Args:
        problem: The problem.
        boxes: The boxes.
        cuts: On the boxes' centres alone, and at zero: the objective's, then those of
            the first constraints.
    """
    _, slope, noise = _at_centers(problem.objectives[0], boxes, cuts[0])
    for constraint, own in zip(problem.constraints, cuts[1:], strict=False):
        value, own_slope, margin = _at_centers(constraint, boxes, own)
        multiplier = (slope / own_slope).nan_to_num_(0.0).clamp_(max=_MAX_MULTIPLIER)
        noise += torch.where(
            value.abs() <= own_slope + 2 * margin, multiplier * margin, 0.0
        )
    return noise


def _at_centers(
    quantity: Quantity, boxes: Boxes, cuts: Cuts
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the values, how far their slopes change them in the boxes, and the margins."""
    value, gradient = quantity.value_and_gradient(boxes.center, boxes.case)
    bound = cuts.polynomials[0].constant if cuts.floor is None else cuts.floor
    margin = (value - bound).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)
    return value, (gradient.abs() * boxes.half_width).sum(-1), margin
