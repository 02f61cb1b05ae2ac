"""A traced function is the function, and what cannot be traced is refused by name."""

import math

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.utils.multi_objective import get_chebyshev_scalarization
from torch import special
from torch.nn import functional

from botorch_palm._formula.node import column
from botorch_palm._formula.trace import trace
from botorch_palm._problem.expression import Expression

MATRIX = torch.arange(16.0).double().view(4, 4).sin()


def in_place(x):
    out = torch.zeros(3, dtype=x.dtype)
    out[0] = x[0] * x[1]
    out[1:] += x[2:]
    x *= 2
    out[[2]] = x[3:].exp_()
    return out + x[0]


FUNCTIONS = {
    "arithmetic": lambda x: (
        (1 - x[0]) * 3 / x[1] + 2 / x[2] - torch.add(x[3], x[0], alpha=2)
    ),
    "powers": lambda x: (
        x[0] ** 3 + 2 ** x[1] + x[2].abs() ** x[3] + x.square().sum().rsqrt()
    ),
    "negative base": lambda x: x[0] ** (2.0 + (x[1] > 0).double()),
    "roots": lambda x: x.sqrt(),
    "logarithms": lambda x: torch.stack(
        [x.log(), x.log2(), x.log10(), x.log1p(), x.expm1()]
    ),
    "waves": lambda x: x.sin() * x.cos() + x.tanh() - x.sigmoid() + functional.softplus(x),
    "activations": lambda x: torch.stack(
        [
            getattr(functional, name)(3 * x - 2)
            for name in ("leaky_relu", "hardtanh", "elu", "selu", "silu", "gelu")
        ]
    ),
    "normal": lambda x: x.erf() + x.erfc() / 3 + special.ndtr(x) + special.log_ndtr(x),
    "entropies": lambda x: torch.stack(
        [special.entr(x), x.xlogy(x[0]), special.xlog1py(x[0], x), x.sinc()]
    ),
    "clamps": lambda x: x.clamp(0, 0.5) + x.clamp(min=x[0]) + x.clamp_max(0.1) + x.relu(),
    "extremes": lambda x: (
        x.max() - x.view(2, 2).min(1).values + torch.max(x[:2], x[2:]) + x.amin()
    ),
    "where": lambda x: torch.where((x > 0) & ~(x >= 0.7) | (x == 9), x.log(), -1.0),
    "kinks": lambda x: torch.where(x < 0.2, (x - 0.2) * 3, 0.2 - x) + x.where(x >= 0, 0),
    "masks": lambda x: (
        (x != 0).sum() * x.masked_fill(x < 0, 3) * (x > 0).any() + (x > -1).all()
    ),
    "reductions": lambda x: (
        x.view(2, 2).sum(0) * x.prod() + x.view(2, 2).mean(-1, keepdim=True)
    ),
    "running sum": lambda x: x.cumsum(0).diff(),
    "norms": lambda x: (
        x.norm() + x.norm(1) + torch.linalg.norm(x, math.inf) + x.dist(MATRIX[0])
    ),
    "distances": lambda x: torch.cdist(x[None], MATRIX),
    "matrices": lambda x: (
        x @ MATRIX @ x + MATRIX @ x + torch.einsum("i,ij,j", x, MATRIX, x)
    ),
    "layer": lambda x: functional.linear(x[None], MATRIX, MATRIX[0]) + x.outer(x),
    "indexing": lambda x: torch.cat(
        [x[[3, 0]], x[MATRIX[1] > 0], x.flip(0), x.roll(1)[::2]]
    ),
    "unpacking": lambda x: sum(a * b for a, b in zip(x, x.repeat(2)[1:], strict=False)),
    "factories": lambda x: torch.ones_like(x) * x.new_tensor([1, 2, 3, 4]) * x,
    "constant": lambda x: MATRIX[0],
    "in place": in_place,
    "chebyshev": lambda x: get_chebyshev_scalarization(MATRIX[1], MATRIX)(x),
}


def traced(function):
    example = torch.full((4,), 0.3, dtype=torch.float64)
    return trace(function, [(example, [column(index) for index in range(4)])], "f")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_trace_agrees_away_from_its_example(name):
    x = torch.randn(50, 4, dtype=torch.float64)
    values = [Expression(node, x.device)(x) for node in traced(FUNCTIONS[name])]
    expected = torch.stack([FUNCTIONS[name](point.clone()).flatten() for point in x])
    torch.testing.assert_close(torch.stack(values, -1), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (torch.tan, "tan"),
        (torch.round, "round"),
        (lambda x: x.sort().values, "sort"),
        (lambda x: x % 2, "remainder"),
        (lambda x: x.div(2, rounding_mode="floor"), "div"),
        (lambda x: x.long() * 1.0, "cast to torch.int64"),
        (lambda x: x[x > 0], "indices that depend"),
        (lambda x: x.max(0).indices * 1.0, "argmax"),
        (lambda x: x + torch.rand(4), "random"),
        (lambda x: x[0] if x[1] > 0 else x[2], "Python if"),
        (lambda x: x * x[0].item(), "item"),
        (lambda x: x * math.exp(x[0]), "outside torch"),
        (lambda x: x * x.tolist()[0], "tolist"),
        (lambda x: torch.from_numpy(np.sin(x.detach().numpy())), "numpy"),
        (lambda x: torch.as_tensor(np.asarray(x)), "outside torch"),
        (lambda x: torch.tensor([x[0], x[1]]), "tensor of a list"),
        (lambda x: torch.Tensor([x[0], x[1]]), "outside torch"),
        (lambda x: x.repeat(3000).sin().sum(), "10,000 operands"),
    ],
)
def test_refusals_name_the_operation(function, message):
    with pytest.raises(UnsupportedError, match=f"f uses .*{message}"):
        traced(function)
