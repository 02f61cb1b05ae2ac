"""What a search for near-optimal regions reports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_palm._result import (
    Rows,
    Status,
    advice_rows,
    as_html,
    as_text,
    note_rows,
)

_MAX_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Region:
    """A box around some good points. Not every point in it is good.

    Attributes:
        bounds: `2 x d`, in the model's dtype.
        candidate: The best point found in it, `1 x d`.
        value: What was optimised, at that point. 0-dim.
    """

    bounds: Tensor
    candidate: Tensor
    value: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Regions(Sequence[Region]):
    """The regions, best first. Every point that is nearly optimal lies in one of them.

    Attributes:
        status: `"optimal"` adds that they are disjoint, and no wider than they need be.
        num_nodes: How many boxes were bounded.
        runtime: The whole call's seconds.
    """

    _items: tuple[Region, ...]
    status: Status
    num_nodes: int
    runtime: float
    _note: str | None = None

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __repr__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())

    def _rows(self) -> Rows:
        rows = [("status", str(self.status)), ("regions", f"{len(self):,}")]
        for index, region in enumerate(self._items[:_MAX_SHOWN]):
            ranges = map(_range, *region.bounds.tolist())
            rows.append((f"{index}", f"{float(region.value):.6g} in [{', '.join(ranges)}]"))
        effort = "effort", f"{self.num_nodes:,} boxes in {self.runtime:.3g} s"
        return [
            *rows,
            effort,
            *note_rows(self._note),
            *advice_rows(self.status, None),
        ]


def _range(lower: float, upper: float) -> str:
    """Print enough digits to show the width."""
    if lower == upper:
        return f"{lower:.6g}"
    digits = 4 + max(0, int(math.log10(max(-lower, upper) / (upper - lower))))
    return f"{lower:.{digits}g} to {upper:.{digits}g}"
