"""A formula in the user's units, before a search space is chosen."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._formula.formula import Formula
from botorch_palm._formula.limits import Either
from botorch_palm._formula.node import Node, in_order, leaves_of


class Expression:
    """Evaluates a node whose leaves are raw columns and functions such as a `Mean`."""

    def __init__(self, node: Node, device: torch.device) -> None:
        leaves = leaves_of(node)
        self.has_equal_forms = any(isinstance(n.rule, Either) for n in in_order(node))
        self.sources = [leaf.source for leaf in leaves]
        self.formula = Formula(node, leaves, device)

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate `n x d` float64 points."""
        return self.formula.value(self.inputs(x))

    def inputs(self, x: Tensor) -> Tensor:
        """Return the sources' values, as `sources x n`."""
        inputs = x.new_empty(len(self.sources), len(x))
        for row, source in zip(inputs, self.sources, strict=True):
            row.copy_(x[:, source] if isinstance(source, int) else source(x))
        return inputs
