"""From regions in the model's columns to ranges of the user's parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_palm._regions import Region
from botorch_palm.integration._fixed import is_number
from botorch_palm.integration._statement import Ranges, Statement
from botorch_palm.integration._translation import Translation

Point = dict[str, Any]


def ranges_of(
    regions: Sequence[Region],
    translation: Translation,
    statement: Statement,
    decode: Callable[[Tensor], list[Point]],
) -> list[Ranges]:
    """Vary each region's candidate in one group of columns at a time, and decode that."""
    groups = [_varied(region, translation) for region in regions]
    points, found = iter(decode(torch.cat(groups))), []
    for group in groups:
        own = list(itertools.islice(points, len(group)))
        ranges = {name: _range(name, [p[name] for p in own], statement) for name in own[0]}
        found.append(ranges | statement.derived_ranges(ranges))
    return found


def _varied(region: Region, translation: Translation) -> Tensor:
    """Return the candidate, and then its copies for each group of columns."""
    groups = [region.candidate.double().cpu()]
    for columns, values in translation.extremes(region.bounds.cpu().numpy()):
        groups.append(groups[0].repeat(len(values), 1))
        groups[-1][:, columns] = torch.tensor(values)
    return torch.cat(groups)


def _range(name: str, values: list[Any], statement: Statement) -> tuple[Any, ...]:
    if name not in statement.categories and all(map(is_number, values)):
        return min(values), max(values)
    twins = (statement.twins.get((name, label), [label]) for label in values)
    return tuple(dict.fromkeys(itertools.chain(*twins)))
