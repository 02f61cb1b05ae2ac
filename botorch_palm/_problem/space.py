"""The search space in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor


class Cardinality(NamedTuple):
    """Of `columns`, `at_most` are not zero, and `at_least` reach their thresholds."""

    columns: tuple[int, ...]
    at_most: int
    at_least: int
    thresholds: tuple[float, ...]


@dataclass(frozen=True)
class Space:
    """A box with fixed and discrete columns, and `low <= matrix @ x <= high`.

    Attributes:
        box: `2 x d` and finite, with no width in the columns of `fixed_features`.
        settings: `n x d` alternatives, each of which fixes the columns that are not NaN.
        levels: Each discrete column's sorted values in the box.
        matrix: `m x d`.
        low: `m`.
        high: `m`.
        cardinalities: The cardinality constraints.
        avoided: `k x d` points that are left out.
        categories: The discrete columns whose levels have no order.
    """

    box: Tensor
    settings: Tensor
    levels: dict[int, Tensor]
    matrix: Tensor
    low: Tensor
    high: Tensor
    cardinalities: tuple[Cardinality, ...]
    avoided: Tensor
    categories: frozenset[int] = frozenset()

    @property
    def dim(self) -> int:
        return self.box.shape[1]

    @cached_property
    def continuous(self) -> frozenset[int]:
        """The columns that can take any value of an interval."""
        free = self.settings.isnan().any(0) & (self.box[0] < self.box[1])
        return frozenset(free.nonzero()[:, 0].tolist()).difference(self.levels)

    def confine(self, x: Tensor, cycle: bool) -> Tensor:
        """Move `n x d` points into the box and onto the levels, and give each a setting.

        With `cycle`, a column with few levels takes them all in turn, not the nearest.
        """
        x, turn = x.cpu().clamp(*self.box), torch.arange(len(x), device="cpu")
        for column, levels in self.levels.items():
            is_cycled = cycle and len(levels) <= len(x)
            nearest = nearest_level(levels, x[:, column])
            x[:, column] = levels[(turn + column) % len(levels) if is_cycled else nearest]
        stride = max(1, len(self.settings) // len(x))
        settings = self.settings[turn * stride % len(self.settings)]
        return x.where(settings.isnan(), settings)

    def widened(self, columns: Sequence[int], point: Tensor) -> Space:
        """Place this space's columns among those of `point`, which fixes the others."""

        def placed(values: Tensor, others: Tensor | float) -> Tensor:
            whole = torch.zeros_like(point).add_(others).repeat(len(values), 1)
            whole[:, list(columns)] = values
            return whole

        return Space(
            box=placed(self.box, point),
            settings=placed(self.settings, torch.nan),
            levels={columns[c]: levels for c, levels in self.levels.items()},
            matrix=placed(self.matrix, 0.0),
            low=self.low,
            high=self.high,
            cardinalities=tuple(
                s._replace(columns=tuple(columns[c] for c in s.columns))
                for s in self.cardinalities
            ),
            avoided=placed(self.avoided, point),
            categories=frozenset(columns[c] for c in self.categories),
        )


def nearest_level(levels: Tensor, values: Tensor) -> Tensor:
    """Return the index of the sorted level that is nearest to each value."""
    above = torch.searchsorted(levels, values.contiguous()).clamp_(max=len(levels) - 1)
    below = (above - 1).clamp_(min=0)
    return torch.where(values - levels[below] < levels[above] - values, below, above)
