"""Vertices at which rounding decides whether a root or a logarithm has a value.

In float32 `sqrt(0.3 - x)` is zero at the level 0.3, though in exact arithmetic it has no
value there. No point nearby can be taken instead, so the user's own sign counts.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from botorch_palm._driver.coordinates import Coordinates
from botorch_palm._driver.vertices import vertices
from botorch_palm._formula.branches import Abs, Parity
from botorch_palm._formula.curves import needs_sign
from botorch_palm._formula.formula import range_on
from botorch_palm._formula.node import Node, Signs, columns_read, in_order, rewrite, where
from botorch_palm._formula.replay import outcome_of
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.problem import Problem

# Each step of the user's arithmetic may err by so many epsilons.
_ROUNDINGS = 8
# A domain grows by so many times the largest miss, as the vertices may be a sample.
_ROOM = 4
# Far below any rounding, and far above what intervals add for underflow.
_NEGATIVE = 1e-100


def with_own_domains(problem: Problem, coordinates: Coordinates) -> Problem:
    """Return the problem, with its domains' edges where the user's rounding has them."""
    stated = [n for o in problem.objectives for n in (o.node, o.scale_reference)]
    outputs = [*stated, *problem.constraints]
    slack = _ROUNDINGS * torch.finfo(problem.dtype).eps
    arguments = _arguments(in_order(*outputs))
    arguments = {n for n in arguments if not range_on(n, coordinates.hull, slack).low >= 0}
    if not arguments:
        return problem

    def change(node: Node, own: Node) -> Node:
        if node in arguments:
            own = _with_own_sign(own, node.signs, problem, coordinates)
        return own if own is node else replace(own, signs=node.signs)

    new = dict(zip(outputs, rewrite(outputs, change), strict=True))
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


def _with_own_sign(
    argument: Node, signs: Signs | None, problem: Problem, coordinates: Coordinates
) -> Node:
    """Move an argument by its rounding, if the user's sign differs at some vertex.

    On levels alone it takes that sign. Otherwise the domain grows to hold the vertices that
    the user's function accepts, or all that it might if its operations are not known.
    """
    expression, corners = Expression(argument, problem.device), coordinates.corners
    points = torch.cat([vertices(problem.space, corners, expression.sources), corners[0]])
    points = torch.cat([points, points.to(problem.dtype).double()])
    formula, x = expression.formula, expression.inputs(points)
    slack = _ROUNDINGS * torch.finfo(problem.dtype).eps
    low, high, _ = formula.range(formula.enclose(x, x, slack))
    exact = formula.value(x)
    is_tie = (low <= 0) & (high >= 0) & (high - exact).isfinite()
    if not is_tie.any():
        return argument
    points, exact = points[is_tie], exact[is_tie]
    at_least, at_most = map(outcome_of, signs) if signs else (None, None)
    if at_least and at_most:
        own = Expression(at_least - at_most, problem.device)(points)
        # Intervals cannot rule out a vertex that is so barely outside.
        is_unclear = (own < 0) | (own != exact.sign())
        if coordinates.is_on_levels(argument) and is_unclear.any():
            signed = where(at_most, 0, argument.clamp(min=0))
            return where(at_least, signed, argument.clamp(max=-_NEGATIVE))
        exact = exact.where(own >= 0, 0.0)
    if not (miss := float(-exact.min())) > 0:
        return argument
    # Zero up to that far below zero, and itself again from twice as far.
    return argument.clamp(min=(2 * (argument + _ROOM * miss)).clamp(max=0))
