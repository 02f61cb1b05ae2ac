"""A constraint's text, which BoFire hands to pandas, as a function of tensors."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS = ("abs", "cos", "exp", "expm1", "log", "log10", "log1p", "sin", "sqrt", "tanh")


def evaluate(text: str, x: Mapping[str, Tensor]) -> Tensor:
    """Return the expression's value, given the numerical inputs by name."""

    def refusal(part: str) -> UnsupportedError:
        return UnsupportedError(
            f"In the constraint {text!r}, {part!r} cannot be translated. Use numbers, "
            f"numerical inputs, + - * / ** and {', '.join(_FUNCTIONS)}, or give the "
            "expression as a function of torch tensors."
        )

    def value(node: Any) -> Tensor:
        match node:
            case ast.Constant(int() | float() as number):
                return torch.tensor(number, dtype=torch.float64)
            case ast.Name(name) if name in x:
                return x[name]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return getattr(torch, name)(value(argument))
        raise refusal(ast.unparse(node))

    try:
        tree = ast.parse(text.strip(), mode="eval")
    except SyntaxError:
        raise refusal(text) from None
    return value(tree.body)
