"""Points beside an answer, placed where a translation is most likely to differ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from botorch_palm._judge.space import StatedSpace
from botorch_palm._problem.problem import Problem
from botorch_palm._problem.space import Space, nearest_level

_MAX_PROBES = 24
_MAX_LEVELS = 6
# The step to a probe beside the candidate, as a share of the column's range.
STEP = 1e-3


def probes_around(
    candidates: Tensor, problem: Problem, space: StatedSpace, thresholds: Sequence[float]
) -> Tensor:
    """Return copies of some `n x d` candidates, each with one column changed.

    A discrete column moves to the next levels and to some others. A continuous one moves a
    little, to each face, and onto the `thresholds`: the constants that comparisons read.
    """
    box, points = problem.space.box.numpy(), candidates.cpu().numpy()
    moves, continuous = [], problem.space.continuous
    for index, column in enumerate(problem.columns):
        lower, upper = box[:, column]
        row = index * 7919 % len(points)  # A prime stride spreads over the candidates.
        own = points[row, column]
        if column in continuous:
            step = STEP * (upper - lower)
            values = [lower, upper, own - step, own + step, *thresholds]
        elif (levels := space.levels.get(index)) is not None:
            place = int(np.searchsorted(levels, own))
            stride = -(-len(levels) // _MAX_LEVELS)
            values = [*levels[max(0, place - 1) : place + 2], *levels[::stride], levels[-1]]
            lower, upper = -np.inf, np.inf  # `has_values` allows for their rounding.
        else:
            continue
        moves += [(row, column, v) for v in {*values} - {own} if lower <= v <= upper]
    most = _MAX_PROBES * (1 + bool(thresholds))
    moves = [moves[n * len(moves) // most] for n in range(most)] if moves[most:] else moves
    probes = points[[row for row, _, _ in moves]]
    for probe, (_, column, value) in zip(probes, moves, strict=True):
        probe[column] = value
    probes = probes[space.has_values(probes[:, problem.columns])]
    return candidates.new_tensor(probes)


def as_read(points: Tensor, space: Space) -> Tensor:
    """Put in what float32 levels and fixed values stand for: decimals, or themselves."""
    read = points.cpu().clone()
    is_fixed = space.settings.isfinite().any(0).tolist()
    for column in (c for c in range(space.dim) if is_fixed[c] or c in space.levels):
        known = space.levels.get(column, space.settings[:, column])
        known = known[known.isfinite()].unique()
        own, nearest = read[:, column], known[nearest_level(known, read[:, column])]
        # A column that only some entries fix has the tolerance of its bounds.
        sizes = space.box[:, column] if column in space.continuous else known
        own.copy_(nearest.where((nearest - own).abs() <= 1e-6 * sizes.abs().max(), own))
    return read.to(points.device)
