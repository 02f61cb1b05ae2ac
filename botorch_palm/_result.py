"""What a search reports."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor

# The names and texts of a printed table.
Rows = list[tuple[str, str]]


class Status(StrEnum):
    """Why a search ended. The bound is valid under every status."""

    OPTIMAL = "optimal"
    TIME_LIMIT = "time_limit"
    NODE_LIMIT = "node_limit"
    PRECISION_LIMIT = "precision_limit"
    STOPPED = "stopped"
    THINNED = "thinned"


_UNITS = {"year": 31_557_600, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_LOOSER = "accept a larger atol, or narrow the bounds."
_GAVE_UP = (
    "The search stopped early, since its default time limit is far too short. Narrow the "
    "bounds, or pass timeout_sec to search on for a smaller gap."
)
ADVICE = {
    Status.TIME_LIMIT: f"Raise timeout_sec, {_LOOSER}",
    Status.NODE_LIMIT: f"Raise max_nodes, {_LOOSER}",
    Status.PRECISION_LIMIT: (
        "Rounding allows no smaller gap, or a formula has a pole, a 0 / 0 or a tie that "
        "competes. Accept a larger atol, fit the model in float64 and with more noise, or "
        "move the bounds off that point."
    ),
    Status.STOPPED: "The search was stopped. Let it run on to close the gap.",
    Status.THINNED: "The whole front was proved. Keep more points for a smaller gap.",
}


class Milestone(NamedTuple):
    """One entry of `Result.history`. Before any feasible point, `value` is infinite."""

    runtime: float
    num_nodes: int
    value: float
    bound: float


class Forecast(NamedTuple):
    """An estimate of what a proof still needs. Unless it is whole, it needs more.

    `inputs` names those along which the open boxes multiply the most. If it is hopeless,
    the search has stopped because of it.
    """

    boxes: float
    seconds: float
    is_whole: bool
    inputs: tuple[str, ...] = ()
    is_hopeless: bool = False

    def after(self, boxes: int) -> Forecast:
        left = self.boxes - boxes
        return Forecast(left, self.seconds * left / self.boxes, self.is_whole)

    @property
    def duration(self) -> str:
        """Such as `about 20 minutes`, to the one digit that the estimate deserves."""
        if self.seconds > 1000 * _UNITS["year"]:
            return "over 1,000 years"
        unit = next((u for u, size in _UNITS.items() if self.seconds >= 2 * size), "second")
        count = max(1, round(float(f"{self.seconds / _UNITS[unit]:.1g}")))
        return f"{'about' if self.is_whole else 'over'} {count:,} {unit}{'s' * (count > 1)}"

    def __str__(self) -> str:
        boxes = (
            f"{float(f'{self.boxes:.1g}'):,.0f}"
            if self.boxes < 1e12
            else f"{self.boxes:.0e}"
        )
        return f"A proof needs {self.duration} more ({boxes} boxes)."


@dataclass(frozen=True, eq=False)
class State:
    """A search in progress, as a callback sees it. See `Result` for the fields.

    Before any feasible point is found, `candidate` is `None` and `value` is infinite.
    """

    candidate: Tensor | None
    value: Tensor
    bound: Tensor
    gap: Tensor
    num_nodes: int
    runtime: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An optimum and its proof. It unpacks as `(candidate, value)`.

    Attributes:
        candidate: The best feasible point found, `1 x d`, in the model's dtype.
        value: What was optimised, at that point. 0-dim, in the model's dtype.
        bound: No feasible point is better than this. 0-dim, in float64.
        gap: `abs(bound - value)`.
        status: Whether the gap is within the tolerance, and if not, why.
        num_nodes: How many boxes were bounded.
        runtime: The whole call's seconds.
        history: Value and bound over time, thinned out on long runs.
    """

    candidate: Tensor
    value: Tensor
    bound: Tensor
    gap: Tensor
    status: Status
    num_nodes: int
    runtime: float
    history: tuple[Milestone, ...]
    _forecast: Forecast | None = None
    _note: str | None = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.candidate, self.value))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Tensor:
        return (self.candidate, self.value)[index]

    def __repr__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())

    def _rows(self) -> Rows:
        return [
            ("status", str(self.status)),
            ("candidate", listed(self.candidate[0])),
            *proof_rows(float(self.value), float(self.bound), float(self.gap)),
            ("effort", f"{self.num_nodes:,} boxes in {self.runtime:.3g} s"),
            *note_rows(self._note),
            *advice_rows(self.status, self._forecast),
        ]


def listed(numbers: Tensor, digits: int = 6) -> str:
    return f"[{', '.join(f'{x:.{digits}g}' for x in numbers.tolist())}]"


def some_of(count: int, most: int = 6) -> list[int]:
    """Return evenly spaced positions, with the first and the last, for a short table."""
    return sorted({n * (count - 1) // (most - 1) for n in range(most)})


def proof_rows(value: float, bound: float, gap: float) -> Rows:
    # Enough digits to tell the value from the bound.
    ratio = abs(value) / gap if 0 < gap < math.inf else 1.0
    digits = min(17, max(6, 2 + int(math.log10(min(max(ratio, 1.0), 1e17)))))
    return [
        ("value", f"{value:.{digits}g}"),
        ("bound", f"{bound:.{digits}g} (no feasible point is better)"),
        ("gap", f"{gap:.2g}"),
    ]


def note_rows(note: str | None) -> Rows:
    return [] if note is None else [("note", note)]


def advice_rows(status: Status, forecast: Forecast | None) -> Rows:
    rows = [] if forecast is None else [("forecast", str(forecast))]
    if forecast is not None and forecast.inputs:
        names = ", ".join(forecast.inputs)
        rows.append(("inputs", f"It helps most to narrow or fix these inputs: {names}."))
    if forecast is not None and forecast.is_hopeless:
        return [*rows, ("advice", _GAVE_UP)]
    return [*rows, ("advice", ADVICE[status])] if status in ADVICE else []


def as_text(rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:>{width}}: {text}" for name, text in rows)


def as_html(rows: Rows) -> str:
    """Escape every name, and keep MathJax from reading dollar signs as formulas."""
    cell = '<td style="text-align: left">'
    lines = (
        f"<tr><th>{html.escape(n)}</th>{cell}{html.escape(t)}</td></tr>" for n, t in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
