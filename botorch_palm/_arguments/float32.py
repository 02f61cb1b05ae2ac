"""Float32 values of the space that the user's own formulas or thresholds hold too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_palm._decimals import FLOAT32_EPS, is_doubtful
from botorch_palm._formula.node import Node, in_order
from botorch_palm._numbers import as_float64, is_float32
from botorch_palm._problem.space import Space
from botorch_palm._records import SpaceArguments


def with_formulas_constants(
    space: Space,
    arguments: SpaceArguments,
    columns: list[int],
    formulas: Sequence[Node],
    dtype: torch.dtype,
) -> Space:
    """Keep a float32 value as it is, not as its decimal, if a formula holds it too.

    With float32 `levels`, the user's `x >= levels[1]` is true at that level. It would be
    false at the decimal that the level otherwise stands for. With a float32 model, the same
    goes for all values, since the user's functions get them in that dtype.
    """
    nodes = in_order(*formulas)
    read = {node.source for node in nodes if isinstance(node.source, int)}
    if not read:
        return space
    # A negated constant or a reciprocal is what a subtraction or a division leaves.
    numbers = [node.source for node in nodes if node.is_constant]
    numbers += [x for node in nodes for w in node.weights for x in (w, 1 / w)]
    constants = torch.tensor(numbers, dtype=torch.float64, device="cpu").abs()
    box, settings, levels = space.box.clone(), space.settings.clone(), dict(space.levels)
    avoided = space.avoided.clone()
    for index, column in enumerate(columns):
        if column not in read:
            continue
        given = _given_in_float32(arguments, index, len(columns))
        if dtype == torch.float32:
            given += _held_in_float32(space, column, constants)
        for value in given if len(constants) else ():
            if ((constants - abs(value)).abs() <= 1e-15 * abs(value)).any():
                for points in (box, settings, avoided):
                    points[:, column] = _restored(points[:, column], value)
                if column in levels:
                    levels[column] = _restored(levels[column], value)
    if dtype == torch.float32:  # Both are then the same face, and a row may need either.
        box = torch.stack([box[0].minimum(space.box[0]), box[1].maximum(space.box[1])])
    return replace(space, box=box, settings=settings, levels=levels, avoided=avoided)


def with_thresholds_reached(space: Space, dtype: torch.dtype) -> Space:
    """Lower a cardinality threshold to a value of its column that equals it in float32.

    A float32 level of 0.7 is a little below 0.7, but `x >= 0.7` holds there. With a float64
    model, one of the two numbers must seem to have been rounded to float32.
    """

    def reached(column: int, threshold: float) -> float:
        limit = space.box.new_tensor(threshold)
        sizes = _own_values(space, column).abs()
        is_tie = sizes.float() == limit.float()
        if dtype == torch.float64:
            is_tie &= is_doubtful(sizes) | is_doubtful(limit)
        return min([threshold, *sizes[is_tie & (sizes > 0)].tolist()])

    cardinalities = (
        own._replace(thresholds=tuple(map(reached, own.columns, own.thresholds)))
        for own in space.cardinalities
    )
    return replace(space, cardinalities=tuple(cardinalities))


def _own_values(space: Space, column: int) -> Tensor:
    own = space.box[:, column], space.settings[:, column], space.levels.get(column)
    return torch.cat([x.cpu() for x in own if x is not None])


def _given_in_float32(arguments: SpaceArguments, index: int, dim: int) -> list[float]:
    """List a column's bounds, levels and fixed values that may have become decimals."""
    given: list[Any] = []
    for values in (arguments.discrete_dims, arguments.cat_dims, arguments.fixed_features):
        given += [x for key, x in (values or {}).items() if int(key) % dim == index]
    for entry in arguments.fixed_features_list or ():
        given += [x for key, x in entry.items() if int(key) % dim == index]
    found = [as_float64(x, "").cpu().flatten() for x in given if is_float32(x)]
    if is_float32(arguments.bounds):
        found.append(as_float64(arguments.bounds, "").cpu()[:, index])
    numbers = torch.cat(found).unique() if found else torch.zeros(0, device="cpu")
    return numbers[is_doubtful(numbers)].tolist()


def _held_in_float32(space: Space, column: int, constants: Tensor) -> list[float]:
    """List a column's values, rounded to float32, whose sizes are among the constants."""
    values = _own_values(space, column).float().double()
    is_held = is_doubtful(values) & torch.isin(values.abs(), constants)
    return values[is_held].unique().tolist()


def _restored(values: Tensor, value: float) -> Tensor:
    return values.masked_fill((values - value).abs() <= 4 * FLOAT32_EPS * abs(value), value)
