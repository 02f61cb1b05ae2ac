"""What an adapter reports of a Pareto front, or of the near-optimal regions."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from botorch_palm._front import Front
from botorch_palm._result import (
    Rows,
    Status,
    advice_rows,
    as_html,
    as_text,
    some_of,
)
from botorch_palm.integration._fixed import is_number

_MAX_SHOWN = 8


@dataclass(frozen=True, repr=False)
class Recommendations:
    """Several points and their proof. Each list has one entry for each point.

    Attributes:
        parameters: The points, in the user's units, types and labels.
        predictions: Each outcome's predicted mean.
        values: Each objective's value, as in `Recommendation.value`.
        status: Whether the proof is complete, and if not, why.
        ranges: From `alternatives`: `{name: (lowest, highest)}`, or a tuple of labels for
            a category. Every point that is nearly optimal is within one entry's ranges.
        gap: From `pareto_front`: for every feasible point, one entry of `values` is no
            worse by more than this, in all objectives at once.
    """

    parameters: list[dict[str, Any]]
    predictions: list[dict[str, float]]
    values: list[dict[str, float]]
    status: Status
    ranges: list[dict[str, tuple[Any, ...]]] | None = None
    gap: dict[str, float] | None = None
    _front: Front | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self.parameters)

    def thinned(self, q: int) -> Recommendations:
        """Return at most `q` of a front's points, as `Front.thinned` does."""
        if self._front is None or self.gap is None:
            raise ValueError(
                "Only a Pareto front can be thinned. Alternatives come best first."
            )
        few = replace(self._front, candidates=torch.arange(len(self))).thinned(q)
        rows = few.candidates.tolist()
        return replace(
            self,
            parameters=[self.parameters[row] for row in rows],
            predictions=[self.predictions[row] for row in rows],
            values=[self.values[row] for row in rows],
            status=few.status,
            gap=dict(zip(self.gap, few.gap.tolist(), strict=True)),
            _front=few,
        )

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each point.

        Its columns are the parameters, the predictions, `NAME value` for each objective
        that is not simply a prediction, and `NAME range` for each parameter's range.
        """
        import pandas as pd

        ranges = {f"{name} range": x for name, x in _columns(self.ranges or []).items()}
        return pd.DataFrame(_joined(_columns(self.parameters), self._outcomes(), ranges))

    def __repr__(self) -> str:
        table = self._cells()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in table)
        return "\n".join([*lines, as_text(self._summary())])

    def _repr_html_(self) -> str:
        head, *body = ([html.escape(cell) for cell in row] for row in self._cells())
        lines = [f"<tr><th>{'</th><th>'.join(head)}</th></tr>"]
        lines += (f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body)
        table = f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
        return table + as_html(self._summary())

    def _outcomes(self) -> dict[str, list[Any]]:
        columns = _columns(self.predictions)
        for name, values in _columns(self.values).items():
            means = columns.get(name)
            if means is None or not np.allclose(values, means, 1e-6, 1e-6 * np.ptp(means)):
                columns[f"{name} value"] = values
        return columns

    def _cells(self) -> list[list[str]]:
        """Return a heading, and the best regions or points from all along the front."""
        rows = list(range(len(self))[:_MAX_SHOWN])
        if self.ranges is None:
            rows = some_of(len(self), _MAX_SHOWN)
        columns = _joined(_columns(self.parameters), self._outcomes())
        cells = [["", *map(str, columns)]]
        for row in rows:
            ranges = self.ranges[row] if self.ranges else {}
            texts = (_text(x[row], ranges.get(name, ())) for name, x in columns.items())
            cells.append([str(row), *texts])
        return cells

    def _summary(self) -> Rows:
        count = "points" if self.ranges is None else "regions", f"{len(self):,}"
        rows = [("status", str(self.status)), count]
        if self.gap is not None:
            gaps = ", ".join(f"{gap:.2g} in {name}" for name, gap in self.gap.items())
            rows.append(("gap", f"{gaps} (no feasible point is better by more)"))
        return [*rows, *advice_rows(self.status, None)]


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}


def _joined(*tables: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Put tables side by side. A name that is taken gets an underscore."""
    joined: dict[str, list[Any]] = {}
    for table in tables:
        for name, column in table.items():
            while name in joined:
                name = f"{name}_"
            joined[name] = column
    return joined


def _text(value: Any, span: tuple[Any, ...]) -> str:
    """Show a value, and its range if that holds others."""
    digits = 5
    if len(span) == 2 and all(map(is_number, span)) and span[0] < span[1]:
        # Enough digits to tell the ends apart.
        digits = max(digits, 2 + int(math.log10(max(map(abs, span)) / (span[1] - span[0]))))
    shown, *ends = (
        f"{x:.{digits}g}" if isinstance(x, float) else str(x) for x in (value, *span)
    )
    return f"{shown} [{', '.join(ends)}]" if len({*span}) > 1 else shown
