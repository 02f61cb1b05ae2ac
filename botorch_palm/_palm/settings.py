"""The settings of the paper's method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from botorch_palm._numbers import as_count, as_non_negative

if TYPE_CHECKING:
    import gurobipy

_MAX_ROOT_BOXES = 500
_CHOICES = {
    "selection": ("best_bound", "depth_first"),
    "branching": ("longest_edge", "longest_relative_edge"),
}


@dataclass(frozen=True, kw_only=True)
class PalmMean:
    """PALM-Mean (Tang, Kudva, Tsay and Paulson, 2026), to pass as `method`.

    `rho` and the node gaps are fractions of the outcome's scale.

    Attributes:
        rho: A term is important on a box, and gets a piecewise-linear envelope, if its
            size β there is at least this. 0 makes every term important.
        segments: The pieces of an envelope. One across an inflection point has at least 2.
        selection: Which box is next: `"best_bound"` or `"depth_first"`.
        branching: Which edge is bisected: the `"longest_edge"` in lengthscales, or the
            `"longest_relative_edge"` as a share of the bounds.
        local_search: Whether L-BFGS-B runs on every box for its upper bound. Otherwise
            the centre gives it.
        root_boxes: Pre-partition the bounds into a grid of at most this many boxes, up
            to 500.
        min_node_gap: A box's MIQCP is solved to an absolute gap of how far its upper
            bound lies above the incumbent, but at least this...
        max_node_gap: ...and at most this.
        early_stop: Spend only a short solve on whether a box closes, and split it if not.
            `False` solves each MIQCP to its gap, as the paper does.
        node_timeout_sec: A limit on one MIQCP, whose bound so far is then used.
        threads: Gurobi's threads. 0 lets it choose.
        env: Your own `gurobipy.Env`, which is left open. By default each call starts a
            quiet one and releases it.
    """

    rho: float = 0.01
    segments: int = 6
    selection: Literal["best_bound", "depth_first"] = "best_bound"
    branching: Literal["longest_edge", "longest_relative_edge"] = "longest_edge"
    local_search: bool = True
    root_boxes: int = 1
    min_node_gap: float = 1e-5
    max_node_gap: float = 0.1
    early_stop: bool = True
    node_timeout_sec: float = 10.0
    threads: int = 1
    env: gurobipy.Env | None = None

    def __post_init__(self) -> None:
        for name in ("rho", "min_node_gap", "max_node_gap", "node_timeout_sec"):
            object.__setattr__(self, name, as_non_negative(getattr(self, name), name))
        for name, least in (("segments", 1), ("root_boxes", 1), ("threads", 0)):
            object.__setattr__(self, name, as_count(getattr(self, name), name, least))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}.")
        if self.root_boxes > _MAX_ROOT_BOXES:
            raise ValueError(f"root_boxes must be at most {_MAX_ROOT_BOXES}.")
        if self.min_node_gap > self.max_node_gap:
            raise ValueError("min_node_gap must be at most max_node_gap.")
