"""What a search for a Pareto front reports."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from botorch_palm._numbers import as_count
from botorch_palm._result import (
    Rows,
    Status,
    advice_rows,
    as_html,
    as_text,
    listed,
    note_rows,
    some_of,
)
from botorch_palm._rounding import ROUND_UP
from botorch_palm._thinning import covering_subset, shortfall


@dataclass(frozen=True, eq=False, repr=False)
class Front:
    """A Pareto front and its proof. It unpacks as `(candidates, values)`.

    Attributes:
        candidates: `n x d` feasible points, in the model's dtype, from the best in the
            first objective to the worst.
        values: Their `n x k` objectives. None dominates another.
        gap: `k`, in float64. For every feasible point, one row of `values` is no worse by
            more than this, in all objectives at once. With a `ref_point`, that holds for
            the points that beat it by more than `gap`.
        status: Whether the gap is within the tolerance, and if not, why.
        num_nodes: How many boxes were bounded.
        runtime: The whole call's seconds.
    """

    candidates: Tensor
    values: Tensor
    gap: Tensor
    status: Status
    num_nodes: int
    runtime: float
    _maximize: tuple[bool, ...]
    _atol: Tensor
    _note: str | None = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.candidates, self.values))

    def thinned(self, q: int) -> Front:
        """Return at most `q` of the points, chosen to keep the gap small.

        The gap is wider, and still valid. If it is beyond the tolerance, the status
        `"optimal"` becomes `"thinned"`.
        """
        if (count := as_count(q, "q", 1)) >= len(self.values):
            return self
        signs = self.gap.new_tensor([-1 if flag else 1 for flag in self._maximize])
        costs = self.values.double() * signs
        rows = covering_subset(costs / self._atol, count)
        gap = (self.gap + shortfall(costs, costs[rows], self._atol)) * ROUND_UP
        is_wider = self.status is Status.OPTIMAL and bool((gap > self._atol).any())
        status = Status.THINNED if is_wider else self.status
        candidates, values = self.candidates[rows], self.values[rows]
        return replace(self, candidates=candidates, values=values, gap=gap, status=status)

    def __repr__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._rows())

    def _rows(self) -> Rows:
        points = [
            (f"{row}", f"{listed(self.values[row])} at {listed(self.candidates[row])}")
            for row in some_of(len(self.values))
        ]
        return [
            ("status", str(self.status)),
            ("points", f"{len(self.values):,}"),
            *points,
            ("gap", f"{listed(self.gap, 2)} (no feasible point is better by more)"),
            ("effort", f"{self.num_nodes:,} boxes in {self.runtime:.3g} s"),
            *note_rows(self._note),
            *advice_rows(self.status, None),
        ]
