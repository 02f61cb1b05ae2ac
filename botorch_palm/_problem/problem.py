"""What to optimise, where, and under which constraints."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from botorch_palm._formula.node import Node
from botorch_palm._problem.space import Space


@dataclass(frozen=True)
class Objective:
    """A formula with a direction.

    Attributes:
        scale_reference: What gives the scale: the formula, or the mean within it.
        tolerances: The default `atol` and `rtol`, if not those that follow the scale.
        least_scale: The search's units must not be finer, or values that matter overflow.
    """

    node: Node
    maximize: bool
    scale_reference: Node
    tolerances: tuple[float, float] | None = None
    least_scale: float = 0.0


@dataclass(frozen=True)
class Problem:
    """Objectives on a space, in the user's units.

    Attributes:
        constraints: The formulas that must be at most zero.
        space: The space, in all the model's columns.
        columns: Those of them that the caller sees: all, unless a wrapper fixes some.
        dtype: The model's, in which answers are given.
        device: The model's.
        note: What stands in for a mean, if anything does.
        names: What a framework calls each of `columns`.
    """

    objectives: tuple[Objective, ...]
    constraints: tuple[Node, ...]
    space: Space
    columns: list[int]
    dtype: torch.dtype
    device: torch.device
    note: str | None = None
    names: tuple[str, ...] = ()
