"""Restrict a mean to the free columns of a search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_palm._compiled.mean import CompiledComponent, CompiledMean
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Component, Mean, Switch
from botorch_palm._problem.profiles import RBF
from botorch_palm._rounding import gamma


@dataclass(frozen=True)
class Cases:
    """The cases of a search, gathered by their values in the columns that are fixed.

    Attributes:
        points: `rows x d`, in the user's units: one case for each set of such values.
        rows: For each case, its row.
    """

    points: Tensor
    rows: Tensor

    @classmethod
    def of(
        cls,
        points: Tensor,
        switches: Sequence[Switch],
        free_columns: Sequence[int] | None = None,
    ) -> Cases:
        """Gather by the columns that a switch sees, or that differ but are not free."""
        fixed = sorted({column for switch in switches for column in switch.columns})
        if free_columns is not None and len(points) > 1:
            differing = (points != points[0]).any(0).nonzero()[:, 0].tolist()
            fixed = sorted({*fixed} | ({*differing} - {*free_columns}))
        if not fixed or len(points) == 1:
            return cls(points[:1], torch.zeros_like(points[:, 0], dtype=torch.long))
        seen = points[:, fixed].cpu().numpy()
        _, first, rows = np.unique(seen, return_index=True, return_inverse=True, axis=0)
        return cls(points[first], torch.as_tensor(rows.reshape(-1), device=points.device))


class Placement(NamedTuple):
    """Where the inputs of some components lie among the `dim` of a compiled function.

    Attributes:
        positions: For each component, the position of each input that varies.
    """

    dim: int
    positions: Sequence[dict[int, int]]

    @classmethod
    def on_columns(
        cls, components: Sequence[Component], free_columns: Sequence[int]
    ) -> Placement:
        """Any features must read only fixed columns."""
        position = {column: index for index, column in enumerate(free_columns)}
        return cls(len(position), [{} if own.features else position for own in components])


def restrict(
    mean: Mean,
    points: Tensor,
    free_columns: Sequence[int],
    reach: Tensor | None = None,
    placement: Placement | None = None,
) -> CompiledMean:
    """Return `mean` as a function of the `free_columns`, after their warpings.

    Args:
        mean: The mean.
        points: `cases x d`, in the user's units. They give each case's values for the
            fixed columns, and for those that switches see.
        free_columns: Increasing column numbers.
        reach: The largest size of each free coordinate. Only ramps need it.
        placement: If given, the result is a function of these inputs instead.
    """
    cases = Cases.of(points, mean.switches, free_columns)
    position = {column: index for index, column in enumerate(free_columns)}
    offset = points.new_full(cases.points.shape[:1], mean.offset)
    slope = points.new_zeros(len(free_columns))
    components, error, summed = [], 0.0, abs(mean.offset)
    for ramp in mean.ramps:
        if ramp.column in position:
            assert reach is not None
            slope[position[ramp.column]] += ramp.slope
            summed += 2 * abs(ramp.slope) * float(reach[position[ramp.column]])
        else:
            constant = ramp.slope * ramp.warping.forward(cases.points[:, ramp.column])
            offset += constant
            summed += float(constant.abs().max())
    dim, positions = placement or Placement.on_columns(mean.components, free_columns)
    for component, own in zip(mean.components, positions, strict=True):
        factors, weights, roundings = restrict_component(component, cases, own)
        size = float(component.weights_at(cases.points).abs().sum(-1).max())
        if not factors:
            offset += weights.sum(-1)
            summed += weights.shape[1] * float(weights.abs().sum(-1).max())
        else:
            factors, weights, copies = _merge_duplicates(factors, weights)
            roundings += copies - 1
            if weights.any():
                width = max(mean.dim, *(len(f.columns) for f in component.factors))
                components.append(
                    CompiledComponent.build(factors, weights, width, cases.rows)
                )
        error += gamma(roundings) * size
    error += gamma(len(mean.components) + len(mean.ramps) + 1) * summed
    linear = slope if slope.any() else None
    return CompiledMean(dim, offset[cases.rows], linear, tuple(components), error)


def restrict_component(
    component: Component, cases: Cases, position: dict[int, int]
) -> tuple[tuple[Factor, ...], Tensor, int]:
    """Return the factors that still vary, their weights, and the roundings in those.

    Fixed columns and lifts add a constant to each squared distance. That only rescales
    the weights if the kernel is an RBF or sees no free column.
    """
    weights = component.weights_at(cases.points)
    points, lifts = component.inputs(cases.points), dict(component.lifts)
    factors, roundings = [], len(component.switches)
    for index, factor in enumerate(component.factors):
        free = [i for i, column in enumerate(factor.columns) if column in position]
        height = None
        if len(free) < len(factor.columns) or index in lifts or factor.height is not None:
            sq_height = _sq_height(factor, points, free)
            if index in lifts:
                sq_height = sq_height + lifts[index].multiplier(cases.points)
            if factor.profile == RBF or not free:
                weights = weights * factor.profile(sq_height)
                roundings += len(factor.columns) + 14
            else:
                height = sq_height.sqrt().squeeze(0)
        if free:
            columns = tuple(position[factor.columns[i]] for i in free)
            centers, lengthscale = factor.centers[:, free], factor.lengthscale[free]
            rows = cases.rows if height is not None and height.dim() == 2 else None
            factors.append(
                Factor(factor.profile, columns, centers, lengthscale, height, rows)
            )
    return tuple(factors), weights, roundings


def _sq_height(factor: Factor, points: Tensor, free: list[int]) -> Tensor:
    """Return the squared distances in the other columns: one row, if they all agree."""
    fixed = [i for i in range(len(factor.columns)) if i not in free]
    x = factor.select(points)[:, fixed]
    centers, lengthscale = factor.centers[:, fixed], factor.lengthscale[fixed]
    own = Factor(factor.profile, (), centers, lengthscale, factor.height)
    return own.sq_dist(x[:1] if (x == x[0]).all() else x)


def _merge_duplicates(
    factors: tuple[Factor, ...], weights: Tensor
) -> tuple[tuple[Factor, ...], Tensor, int]:
    """Add up the weights of equal centres; also return the most that were added.

    Repeated measurements give huge weights of opposite sign, which cancel here once
    rather than in every bound.
    """
    heights = [torch.atleast_2d(f.height).T for f in factors if f.height is not None]
    rows = torch.cat([f.centers for f in factors] + heights, -1)
    # Comparing whole rows is slow, and one column without repeats rules it out.
    if len(rows[:, 0].unique()) == len(rows):
        return factors, weights, 1
    _, group, counts = rows.unique(dim=0, return_inverse=True, return_counts=True)
    members = group.argsort(stable=True)[counts.cumsum(0) - counts]
    merged = weights.new_zeros(len(weights), len(counts)).index_add_(1, group, weights)
    return tuple(factor.take(members) for factor in factors), merged, int(counts.max())
