"""The user's own functions of the means and the point, traced and kept for the judge."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._formula.node import Node, column
from botorch_palm._formula.trace import trace
from botorch_palm._judge.statement import Reading


@dataclass(frozen=True)
class Operand:
    """A tensor that a function takes: each entry's node, and the `n x entries` values."""

    nodes: Sequence[Node]
    values: Callable[[Prediction], Tensor]
    shape: tuple[int, ...] = (1, -1)


def means_of(model: ConvertedModel) -> Operand:
    return Operand([output.mean for output in model.outputs], lambda at: at.means)


def point_of(columns: list[int], shape: tuple[int, ...] = (1, -1)) -> Operand:
    return Operand([*map(column, columns)], lambda at: at.points[:, columns], shape)


def traced(
    function: Callable[..., Tensor],
    operands: Sequence[Operand],
    model: ConvertedModel,
    name: str,
) -> Reading:
    """Trace a function. The judge calls it as BoTorch would: a point at a time."""

    def arguments(prediction: Prediction) -> list[tuple[Tensor, ...]]:
        tables = [o.values(prediction).to(model.dtype, copy=True) for o in operands]
        rows = (t.reshape(len(t), *o.shape) for t, o in zip(tables, operands, strict=True))
        return list(zip(*rows, strict=True))

    def evaluate(prediction: Prediction) -> Tensor:
        return torch.stack([function(*row).flatten() for row in arguments(prediction)])

    examples = zip(arguments(model.at_probes)[0], operands, strict=True)
    nodes = trace(function, [(example, o.nodes) for example, o in examples], name)
    return Reading(name, nodes, evaluate, is_traced=True)


def with_points(objective: Callable[..., Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """Return `objective(Y, X)`, which passes `X` on only to a function that takes it."""
    signed: Any = objective.forward if isinstance(objective, Module) else objective
    try:
        inspect.signature(signed).bind(None, X=None)
    except (TypeError, ValueError):  # A built-in function has no signature.
        return lambda Y, X: objective(Y)
    return lambda Y, X: objective(Y, X=X)
