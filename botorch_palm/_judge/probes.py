"""Points beside an answer, placed where a translation is most likely to differ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from botorch_palm._judge.space import StatedSpace
from botorch_palm._problem.problem import Problem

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
            others = [*levels[max(0, place - 1) : place + 2], *levels[::stride], levels[-1]]
            lower, upper = space.box[:, index]
            values = [_as_read(problem, column, level) for level in others]
        else:
            continue
        moves += [(row, column, v) for v in {*values} - {own} if lower <= v <= upper]
    most = _MAX_PROBES * (1 + bool(thresholds))
    moves = [moves[n * len(moves) // most] for n in range(most)] if moves[most:] else moves
    probes = points[[row for row, _, _ in moves]]
    for probe, (_, column, value) in zip(probes, moves, strict=True):
        probe[column] = value
    return candidates.new_tensor(probes[space.has_values(probes[:, problem.columns])])


def _as_read(problem: Problem, column: int, level: float) -> float:
    """Return the decimal that a float32 level stands for, or else the level itself."""
    levels = problem.space.levels[column].numpy()
    nearest = levels[abs(levels - level).argmin()]
    return float(nearest if abs(nearest - level) <= 1e-6 * abs(levels).max() else level)
