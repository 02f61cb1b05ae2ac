"""Weights under which a sum of objectives comes nearest to ruling out a target."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_palm._bounding.algebra.lagrangian import linearised, multipliers_of
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.linear import LinearConstraints


def separating_weights(
    objectives: Sequence[Polynomial],
    target: Tensor,
    cuts: Sequence[Polynomial],
    linear: LinearConstraints | None,
    boxes: Boxes,
) -> Tensor:
    """Return `B x k` weights that add up to 1. Any are valid, so they are only estimated.

    They are the multipliers of the first `k` rows in

        minimise t,    subject to q_j(s) - target_j <= t and the constraints.

    So `t` joins the box as a further column. The rows are linearised, and their average
    curvature goes to the objective.
    """
    count, dim = len(objectives), objectives[0].dim
    rows, low, high = linearised([*objectives, *cuts], linear, boxes)
    high[:, :count] += target
    # At the box's centre `t` is `middle`, and elsewhere within `reach` of that.
    middle = -high[:, :count].amin(-1, keepdim=True)
    reach = 2 * rows[:, :count].abs().sum(-1).amax(-1) + 1e-9
    high[:, :count] += middle
    rows = pad(rows, (0, 1))
    rows[:, :count, dim] = -reach[:, None]
    curvature = torch.stack([q.diagonal for q in objectives]).mean(0)
    slope = pad(reach[None], (0, 0, dim, 0))
    goal = Polynomial.separable(
        torch.zeros_like(reach), slope, pad(curvature, (0, 0, 0, 1))
    )
    weights = multipliers_of(goal, rows, low, high)[:, :count].clamp_(min=0)
    total = weights.sum(-1, keepdim=True)
    return torch.where((total > 0) & total.isfinite(), weights / total, 1 / count)
