"""Vertices that only rounding puts outside the domain of a root or a logarithm.

In float32 `sqrt(0.3 - x)` is zero at the level 0.3, though in exact arithmetic it has no
value there. No point nearby can be taken instead, so the domain grows to hold such a
vertex. The bound then covers it, and the judge says whether it has a value.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from botorch_palm._driver.vertices import vertices
from botorch_palm._formula.branches import Abs, Parity
from botorch_palm._formula.curves import needs_sign
from botorch_palm._formula.formula import range_on
from botorch_palm._formula.node import Node, columns_read, in_order, rewrite
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.problem import Problem

# Each step of the user's arithmetic may err by so many epsilons.
_ROUNDINGS = 8
# A domain grows by so many times the largest miss, as the vertices may be a sample.
_ROOM = 4


def with_wider_domains(problem: Problem, corners: Tensor) -> Problem:
    """Read an argument that is barely negative as zero, given the `2 x cases x d` roots."""
    stated = [n for o in problem.objectives for n in (o.node, o.scale_reference)]
    outputs = [*stated, *problem.constraints]
    hull = torch.stack(corners.flatten(0, 1).aminmax(dim=0))
    arguments = _arguments(in_order(*outputs))
    arguments = {node for node in arguments if not range_on(node, hull).low >= 0}
    if not arguments:
        return problem

    def widened(node: Node, own: Node) -> Node:
        if node in arguments and (miss := _largest_miss(own, problem, corners)):
            # Zero up to that far below zero, and itself again from twice as far.
            own = own.clamp(min=(2 * (own + _ROOM * miss)).clamp(max=0))
        return own if own is node else replace(own, signs=node.signs)

    new = dict(zip(outputs, rewrite(outputs, widened), strict=True))
    return replace(
        problem,
        objectives=tuple(
            replace(o, node=new[o.node], scale_reference=new[o.scale_reference])
            for o in problem.objectives
        ),
        constraints=tuple(new[constraint] for constraint in problem.constraints),
    )


def _arguments(nodes: list[Node]) -> set[Node]:
    """Return the formulas of columns that must not be negative.

    A power whose exponent varies has a `Parity`, and takes the logarithm of a size.
    """
    found = {node.args[0] for node in nodes if needs_sign(node.rule)}
    if any(node.rule == Parity() for node in nodes):
        found |= {node.args[0] for node in found if node.rule == Abs()}
    read = columns_read(nodes) if found else {}
    return {node for node in found if node.args and read.get(node)}


def _largest_miss(argument: Node, problem: Problem, corners: Tensor) -> float:
    """Return how far it is below zero at a vertex where rounding may decide its sign."""
    expression = Expression(argument, corners.device)
    formula = expression.formula
    points = torch.cat([vertices(problem.space, corners, expression.sources), corners[0]])
    x, slack = expression.inputs(points), _ROUNDINGS * torch.finfo(problem.dtype).eps
    high, misses = formula.range(formula.enclose(x, x, slack)).high, -formula.value(x)
    is_tie = (misses > 0) & (high >= 0) & (high + misses).isfinite()
    return float(misses.where(is_tie, 0.0).max())
