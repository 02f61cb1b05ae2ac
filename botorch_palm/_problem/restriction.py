"""Restrict a mean to the columns that a search moves."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_palm._problem.factor import Factor
from botorch_palm._problem.function import Function, Part
from botorch_palm._problem.mean import Mean, Term, warp
from botorch_palm._problem.profiles import RBF
from botorch_palm._rounding import gamma


def restrict(mean: Mean, points: Tensor, moving: Sequence[int]) -> Function:
    """Return `mean` as a function of the `moving` columns, after their warpings.

    Args:
        mean: The mean.
        points: `cases x d`, in the user's units. They agree on the columns that do not
            move, and give each case's values for the columns that switches see.
        moving: Increasing column numbers.
    """
    position = {column: index for index, column in enumerate(moving)}
    offset = points.new_full(points.shape[:1], mean.offset)
    slope = points.new_zeros(len(moving))
    parts, error, summed = [], 0.0, abs(mean.offset)
    for ramp in mean.ramps:
        if ramp.column in position:
            slope[position[ramp.column]] += ramp.slope
        else:
            constant = ramp.slope * ramp.warping.forward(points[0, ramp.column])
            offset += constant
            summed += abs(float(constant))
    for term in mean.terms:
        factors, weights, term_error = _restrict_term(term, points, position)
        error += term_error
        if not factors:
            offset += weights.sum(-1)
            summed += weights.shape[1] * float(weights.abs().sum(-1).max())
        elif weights.any():
            parts.append(Part.build(factors, weights, mean.dim))
    error += gamma(len(mean.terms) + len(mean.ramps) + 1) * summed
    linear = slope if slope.any() else None
    return Function(len(moving), offset, linear, tuple(parts), error)


def _restrict_term(
    term: Term, points: Tensor, position: dict[int, int]
) -> tuple[tuple[Factor, ...], Tensor, float]:
    """Return the factors that still vary, their weights, and the rounding incurred.

    Fixed columns add a constant to each squared distance. That only rescales the
    weights if the kernel is an RBF or sees no moving column.
    """
    weights = term.weights_at(points)
    size = float(weights.abs().sum(-1).max())
    point = warp(points[0], term.warpings)
    factors, roundings = [], len(term.switches)
    for factor in term.factors:
        free = [i for i, column in enumerate(factor.columns) if column in position]
        height = None
        if len(free) < len(factor.columns):
            steps = (factor.select(point) - factor.centers) / factor.lengthscale
            steps[:, free] = 0
            sq_height = steps.square().sum(-1)
            if factor.profile == RBF or not free:
                weights = weights * factor.profile(sq_height)
                roundings += len(factor.columns) + 14
            else:
                height = sq_height.sqrt()
        if free:
            columns = tuple(position[factor.columns[i]] for i in free)
            centers, lengthscale = factor.centers[:, free], factor.lengthscale[free]
            factors.append(Factor(factor.profile, columns, centers, lengthscale, height))
    if factors:
        factors, weights, copies = _merge_duplicates(factors, weights)
        roundings += copies - 1
    return tuple(factors), weights, gamma(roundings) * size


def _merge_duplicates(
    factors: list[Factor], weights: Tensor
) -> tuple[list[Factor], Tensor, int]:
    """Add up the weights of equal centres; also return the most that were added.

    Repeated measurements give huge weights of opposite sign, which cancel here once
    rather than in every bound.
    """
    heights = [f.height[:, None] for f in factors if f.height is not None]
    rows = torch.cat([f.centers for f in factors] + heights, -1)
    # Comparing whole rows is slow, and one column without repeats rules it out.
    if len(rows[:, 0].unique()) == len(rows):
        return factors, weights, 1
    _, group, counts = rows.unique(dim=0, return_inverse=True, return_counts=True)
    members = group.argsort(stable=True)[counts.cumsum(0) - counts]
    merged = weights.new_zeros(len(weights), len(counts)).index_add_(1, group, weights)
    return [factor.take(members) for factor in factors], merged, int(counts.max())
