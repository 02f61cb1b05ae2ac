"""From regions in the model's columns to ranges of the user's parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_palm._regions import Region
from botorch_palm.integration._fixed import is_number
from botorch_palm.integration._statement import Statement
from botorch_palm.integration._translation import Translation

Point = dict[str, Any]


def ranges_of(
    regions: Sequence[Region],
    translation: Translation,
    statement: Statement,
    decode: Callable[[Tensor], list[Point]],
) -> list[dict[str, tuple[Any, ...]]]:
    """Vary each region's candidate in one group of columns at a time, and decode that."""
    groups = [_varied(region, translation) for region in regions]
    points = iter(decode(torch.cat([*itertools.chain(*groups)])))
    ranges = []
    for own in groups:
        (best,), *varied = ([*itertools.islice(points, len(group))] for group in own)
        ranges.append(
            {
                name: _range(name, value, [[p[name] for p in x] for x in varied], statement)
                for name, value in best.items()
            }
        )
    return ranges


def _varied(region: Region, translation: Translation) -> list[Tensor]:
    """Return the candidate, and then its copies for each group of columns."""
    groups = [region.candidate.double().cpu()]
    for columns, values in translation.extremes(region.bounds.cpu().numpy()):
        groups.append(groups[0].repeat(len(values), 1))
        groups[-1][:, columns] = torch.tensor(values)
    return groups


def _range(
    name: str, best: Any, groups: list[list[Any]], statement: Statement
) -> tuple[Any, ...]:
    if name in statement.categories or not is_number(best):
        seen = dict.fromkeys(itertools.chain([best], *groups))
        twins = (statement.twins.get((name, label), [label]) for label in seen)
        return tuple(dict.fromkeys(itertools.chain(*twins)))
    # A parameter that several groups move is derived from others, as a weighted sum.
    moving = [[best, *values] for values in groups if {*values} - {best}]
    first, *others = moving or [[best]]
    return tuple(end(first) + sum(end(x) - best for x in others) for end in (min, max))
