"""What an adapter reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from botorch_palm._result import (
    Forecast,
    Rows,
    Status,
    advice_rows,
    as_html,
    as_text,
    proof_rows,
)


@dataclass(frozen=True, repr=False)
class Recommendation:
    """A best point and its proof.

    Attributes:
        parameters: The point, in the user's units, types and labels.
        predictions: Each outcome's predicted mean there, in the user's units.
        value: As in `Result`. For one plain outcome it is in that outcome's units and
            sign, and otherwise in the objective's.
        bound: No feasible point is better than this.
        gap: `abs(bound - value)`.
        status: Whether the gap is within the tolerance, and if not, why.
    """

    parameters: dict[str, Any]
    predictions: dict[str, float]
    value: float
    bound: float
    gap: float
    status: Status
    _forecast: Forecast | None = None

    def __repr__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())

    def _rows(self) -> Rows:
        return [
            ("status", str(self.status)),
            *(
                (str(n), f"{x:.6g}" if isinstance(x, float) else str(x))
                for n, x in self.parameters.items()
            ),
            *(
                (f"predicted {name}", f"{mean:.6g}")
                for name, mean in self.predictions.items()
            ),
            *proof_rows(self.value, self.bound, self.gap),
            *advice_rows(self.status, self._forecast),
        ]
