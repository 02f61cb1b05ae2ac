"""The user's own functions of the means and the point, traced and kept for the judge."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from botorch_palm._arguments.traps import warn_if_pooled
from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._formula.node import Node, column
from botorch_palm._formula.trace import trace
from botorch_palm._judge.statement import Reading


@dataclass(frozen=True)
class Operand:
    """A tensor that a function takes: each entry's node, and the `n x entries` values.

    Attributes:
        copies: The same with a row for each copy of a point, for a risk measure.
    """

    nodes: Sequence[Node]
    values: Callable[[Prediction], Tensor]
    shape: tuple[int, ...] = (1, -1)
    copies: Operand | None = None


def means_of(model: ConvertedModel) -> Operand:
    rows = list(zip(*(output.copies for output in model.outputs), strict=False))
    nodes = [output.mean for row in rows for output in row]
    copies = Operand(nodes, lambda at: at.copies(), (len(rows), -1)) if rows else None
    return Operand(
        [output.mean for output in model.outputs], lambda at: at.means, copies=copies
    )


def point_of(columns: list[int], shape: tuple[int, ...] = (1, -1)) -> Operand:
    return Operand([*map(column, columns)], lambda at: at.points[:, columns], shape)


def traced(
    function: Callable[..., Tensor],
    operands: Sequence[Operand],
    model: ConvertedModel,
    name: str,
    may_pool: bool = False,
) -> Reading:
    """Trace a function. The judge calls it as BoTorch would: a point at a time.

    Unless it `may_pool`, a function that reduces over a batch's rows gets a warning.
    """
    if operands[0].copies and _is_risk_measure(function, operands, model):
        operands, may_pool = [operands[0].copies, *operands[1:]], True

    def evaluate(prediction: Prediction) -> Tensor:
        rows = _arguments(operands, prediction, model)
        return torch.stack([function(*row).flatten() for row in rows])

    examples = zip(_arguments(operands, model.at_probes, model)[0], operands, strict=True)
    nodes = trace(function, [(example, o.nodes) for example, o in examples], name)
    if not may_pool:
        means, *others = (o.values(model.at_probes).to(model.dtype) for o in operands)
        held = [table[0].repeat(len(table), 1) for table in others]
        warn_if_pooled(lambda Y: function(Y, *(X.clone() for X in held)), means, name)
    return Reading(name, nodes, evaluate, is_traced=True)


def _arguments(
    operands: Sequence[Operand], prediction: Prediction, model: ConvertedModel
) -> list[tuple[Tensor, ...]]:
    tables = [o.values(prediction).to(model.dtype, copy=True) for o in operands]
    rows = (t.reshape(len(t), *o.shape) for t, o in zip(tables, operands, strict=True))
    return list(zip(*rows, strict=True))


def _is_risk_measure(
    function: Callable[..., Tensor], operands: Sequence[Operand], model: ConvertedModel
) -> bool:
    """Say whether a function reduces a point's copies, and does not just map each one."""

    def count(means: Operand) -> int | None:
        row = _arguments([means, *operands[1:]], model.at_probes, model)[0]
        try:
            return torch.as_tensor(function(*row)).numel()
        except (RuntimeError, IndexError):  # The shapes do not suit it.
            return None

    copies = operands[0].copies
    assert copies is not None
    of_one, of_all = count(operands[0]), count(copies)
    return of_one is None or of_all not in (None, of_one * copies.shape[0])


def with_points(objective: Callable[..., Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """Return `objective(Y, X)`, which passes `X` on only to a function that takes it."""
    signed: Any = objective.forward if isinstance(objective, Module) else objective
    try:
        inspect.signature(signed).bind(None, X=None)
    except (TypeError, ValueError):  # A built-in function has no signature.
        return lambda Y, X: objective(Y)
    return lambda Y, X: objective(Y, X=X)
