"""How much an objective varies, where even samples of the space do not show it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_palm._formula.branches import Abs, Where
from botorch_palm._formula.curves import needs_sign
from botorch_palm._formula.formula import Formula
from botorch_palm._formula.node import Node, apply, rebuilt, rewrite
from botorch_palm._rounding import TINY

# A default tolerance is set anew if the values that compete vary so many times less.
RESCALE = 10
# The steps by which each input moves up and down, in its own scale.
_NEAR, _FAR, _FARTHER = 1e-3, 1.0, 3.0


def competing_scale(
    formula: Formula, inputs: Tensor, scales: Tensor, is_mean: Tensor
) -> float:
    """Return a formula's variation around a good point, leaving out its penalties.

    A formula's spread over the whole space may be a penalty's, which no good point pays.
    So move each input by itself. The gentlest response, in any input and direction, is the
    scale on which good points differ. One that stops growing is a jump or has saturated,
    and does not count.

    That response may belong to an input that hardly matters. So the scale is at least the
    means' slopes. A penalty adds nothing to those: at a good point it is at a kink or a
    minimum, where the two directions disagree.

    Args:
        formula: The objective.
        inputs: Its inputs at the point.
        scales: Their typical variations.
        is_mean: Which of them are posterior means.

    Returns:
        The scale, which is infinite if no response counts.
    """
    steps = inputs.new_tensor([[1], [-1]]) * inputs.new_tensor([_NEAR, _FAR, _FARTHER])
    moved = inputs[:, None] + (scales.diag()[..., None] * steps.flatten()).flatten(1)
    changes = formula.value(moved) - formula.value(inputs[:, None])
    near, far, farther = changes.view(-1, 2, 3).nan_to_num(0.0, 0.0, 0.0).unbind(-1)
    grows = (far != 0) & (farther.abs() >= 1.5 * far.abs())
    gentlest = (farther.abs() / _FARTHER).where(grows, math.inf).min()
    is_monotone = near.sign().prod(-1) < 0
    slopes = near.abs().amin(-1)[is_mean & is_monotone] / _NEAR
    return float(torch.maximum(gentlest, slopes.norm()))


def extended(output: Node) -> Node:
    """Return a like formula that has a value nearly everywhere, to measure its spread.

    A choice never takes a branch that is no number, and roots and logarithms read sizes.
    """

    def change(_: Node, node: Node) -> Node:
        args = [*node.args]
        if needs_sign(node.rule):
            args = [apply(Abs(), args[0]).clamp(min=TINY)]
        elif node.rule == Where():
            branches = [b for b in args[1:] if not b.is_constant or math.isfinite(b.source)]
            args[1:] = 2 * branches if len(branches) == 1 else args[1:]
        return rebuilt(node, args)

    return rewrite([output], change)[0]
