"""The Lagrangian relaxation: add multiples of the constraints to the objective's bound."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.linear import LinearConstraints, deepest, most_rows
from botorch_palm._rounding import gamma

_ITERATIONS = 6


def lagrangian(
    objective: Polynomial,
    cuts: Sequence[Polynomial],
    linear: LinearConstraints | None,
    boxes: Boxes,
) -> Polynomial:
    """Return a polynomial that lies below `objective` at every feasible point.

    At such a point each cut is at most zero, and each linear row lies between its two
    limits. Adding a positive multiple of anything that is at most zero can only lower
    the value there, so any multipliers are valid, and good ones make the bound tight at
    an optimum on a constraint.
    """
    rows, low, high = linearised(cuts, linear, boxes)
    multipliers = multipliers_of(objective, rows, low, high)

    for cut, multiplier in zip(cuts, multipliers.T, strict=False):
        # A cut that is not finite, as at a pole, must not spoil the objective's own bound.
        is_used = (multiplier > 0) & cut.constant.isfinite()
        if is_used.any():
            objective = objective.plus(cut.times(multiplier)).where(is_used, objective)
    if linear is None:
        return objective
    multipliers, rows, low, high = (
        x[:, len(cuts) :] for x in (multipliers, rows, low, high)
    )
    limit = torch.where(multipliers > 0, high, low)
    multipliers = torch.where(limit.isfinite(), multipliers, 0.0)
    pull = multipliers[:, :, None] * rows
    shift = multipliers * limit.nan_to_num(0.0, 0.0, 0.0)
    size = pull.abs().sum((1, 2)) + shift.abs().sum(-1)
    constant = -shift.sum(-1) - gamma(rows.shape[1] + 4) * size
    return objective.plus(Polynomial.separable(constant, pull.sum(1).T))


def linearised(
    cuts: Sequence[Polynomial], linear: LinearConstraints | None, boxes: Boxes
) -> tuple[Tensor, Tensor, Tensor]:
    """Return `low <= rows @ s <= high`: roughly for the cuts, then exactly for `linear`."""
    slopes = [cut.linear.T[:, None] for cut in cuts]
    highs = [-(cut.constant + cut.diagonal.sum(0) / 3)[:, None] for cut in cuts]
    lows = [torch.full_like(high, -torch.inf) for high in highs]
    if linear is not None:
        rows, low, high = linear.on_unit_cube(boxes, most_rows(boxes.lower.shape[1]))
        slopes, lows, highs = [*slopes, rows], [*lows, low], [*highs, high]
    return torch.cat(slopes, 1), torch.cat(lows, 1), torch.cat(highs, 1)


def multipliers_of(
    objective: Polynomial, rows: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Estimate the `B x m` multipliers of `low <= rows @ s <= high`.

    Each row gets a slack variable, which makes it an equality. The dual of the separable
    problem is then a sum of Huber functions of the reduced slopes, and iteratively
    reweighted least squares maximises it. Its cost is cubic in the number of rows, so
    of too many only the `deepest` get a multiplier.
    """
    reach = rows.abs().sum(-1).add_(1e-150)
    if rows.shape[1] > (count := most_rows(objective.dim)):
        kept = deepest(low, high, reach, count)
        boxes = torch.arange(len(kept), device=kept.device)[:, None]
        some = multipliers_of(
            objective, rows[boxes, kept], low[boxes, kept], high[boxes, kept]
        )
        return torch.zeros_like(low).scatter_(1, kept, some)
    rows = rows / reach[:, :, None]
    low, high = (low / reach).clamp_(-1, 1), (high / reach).clamp_(-1, 1)
    middle, room = (low + high) / 2, (high - low) / 2
    slope, curvature = objective.linear.T.contiguous(), objective.diagonal.T.contiguous()
    size = (slope.abs() + curvature.abs()).sum(-1, keepdim=True) + 1e-150
    slope = slope / size
    floor = (2 * curvature / size).clamp_(min=1e-3 / slope.shape[1])
    stiffness = slope.abs() + floor
    multipliers = torch.ones_like(middle)
    for _ in range(_ITERATIONS):
        weighted = rows / stiffness[:, None]
        system = weighted @ rows.mT
        system.diagonal(0, 1, 2).add_(room / (multipliers.abs() + 1e-9) + 1e-9)
        target = -middle - (weighted * slope[:, None]).sum(-1)
        multipliers = torch.linalg.solve_ex(system, target)[0]
        reduced = slope + (multipliers[:, :, None] * rows).sum(1)
        stiffness = torch.maximum(reduced.abs_(), floor)
    # A row that the whole box satisfies has the multiplier zero.
    idle = torch.where(multipliers > 0, high >= 1, low <= -1)
    return (multipliers * size / reach).masked_fill_(idle, 0).nan_to_num_(0.0, 0.0, 0.0)
