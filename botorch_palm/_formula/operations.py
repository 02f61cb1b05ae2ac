"""What torch's operations do to arrays of nodes, by their names in ATen."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs
from botorch_palm._formula.curves import Erf, ErfTail, Sigmoid, Tanh, Wave
from botorch_palm._formula.gaussian import LogCdf
from botorch_palm._formula.node import (
    Node,
    Operand,
    apply,
    as_node,
    equal,
    greater,
    identity,
    maximum,
    may_lack_value,
    minimum,
    total,
    weighted_sum,
    where,
)

Nodes = NDArray[Any]
Dims = int | Sequence[int] | None


def _abs(x: Node) -> Node:
    return apply(Abs(), x)


def _truth(x: Node) -> Node:
    return 1 - equal(x, 0)


def _softplus(x: Node, beta: Operand = 1.0, threshold: Operand = 20.0) -> Node:
    return where(greater(beta * x, threshold), x, (1 + (beta * x).exp()).log() / beta)


def _leaky_relu(x: Node, slope: Operand = 0.01) -> Node:
    return maximum([x, 0]) + slope * minimum([x, 0])


def _elu(x: Node, alpha: Operand = 1.0, scale: Operand = 1.0, rate: Operand = 1.0) -> Node:
    return scale * (maximum([x, 0]) + alpha * ((rate * minimum([x, 0])).exp() - 1))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate != "none":
        raise NotImplementedError
    return x * apply(ErfTail(), x * 0.5**0.5) / 2


def _xlogy(x: Node, y: Node) -> Node:
    """Stating the domain of `x log x` outside the choice lets it narrow the ranges."""
    if x is y:
        size = x.clamp(min=0)
        return where(greater(x, 0, True), _product_with_log(size, size), math.nan)
    return _product_with_log(x, y)


def _product_with_log(x: Node, y: Node) -> Node:
    return where(equal(x, 0), 0, x * y.log())


def _sinc(x: Node) -> Node:
    angle = math.pi * x
    return where(equal(x, 0), 1, apply(Wave(is_cosine=False), angle) / angle)


def _multiply(x: Node, y: Node) -> Node:
    return Node((x, y), Product()) if _is_doubtful_zero(x, y) else x * y


def _is_doubtful_zero(x: Node, y: Node) -> bool:
    """Zero times what has no value has none either, so that factor cannot be dropped."""
    return any(
        identity(a) == 0 and b.args and may_lack_value(b) for a, b in ((x, y), (y, x))
    )


def _divide(x: Node, y: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is not None:
        raise NotImplementedError
    return x / y


# Each takes one node from each tensor or number, and the keywords as they are.
ELEMENTWISE: dict[str, Callable[..., Node]] = {
    "add": lambda x, y, alpha=1: weighted_sum([x, y], [1, alpha]),
    "sub": lambda x, y, alpha=1: weighted_sum([x, y], [1, -alpha]),
    "rsub": lambda x, y, alpha=1: y - alpha * x,
    "neg": operator.neg,
    "mul": _multiply,
    "div": _divide,
    "reciprocal": lambda x: x**-1,
    "addcmul": lambda x, a, b, value=1: x + value * (a * b),
    "addcdiv": lambda x, a, b, value=1: x + value * (a / b),
    "lerp": lambda x, y, weight: x + weight * (y - x),
    "pow": operator.pow,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "hypot": lambda x, y: (x**2 + y**2) ** 0.5,
    "exp": Node.exp,
    "exp2": lambda x: 2.0**x,
    "expm1": lambda x: x.exp() - 1,
    "log": Node.log,
    "log2": lambda x: x.log() / math.log(2),
    "log10": Node.log10,
    "log1p": lambda x: (1 + x).log(),
    "xlogy": _xlogy,
    "special_xlog1py": lambda x, y: _xlogy(x, 1 + y),
    "softplus": _softplus,
    "sin": partial(apply, Wave(is_cosine=False)),
    "cos": partial(apply, Wave(is_cosine=True)),
    "sinc": _sinc,
    "erf": partial(apply, Erf()),
    "erfc": lambda x: apply(ErfTail(), -x),
    "special_ndtr": lambda x: apply(ErfTail(), x * 0.5**0.5) / 2,
    "special_log_ndtr": partial(apply, LogCdf()),
    "tanh": partial(apply, Tanh()),
    "sigmoid": partial(apply, Sigmoid()),
    "abs": _abs,
    "clamp": Node.clamp,
    "clamp_min": lambda x, y: maximum([x, y]),
    "clamp_max": lambda x, y: minimum([x, y]),
    "relu": lambda x: maximum([x, 0]),
    "leaky_relu": _leaky_relu,
    "hardtanh": lambda x, low=-1.0, high=1.0: x.clamp(low, high),
    "elu": _elu,
    "silu": lambda x: x * apply(Sigmoid(), x),
    "gelu": _gelu,
    "maximum": lambda x, y: maximum([x, y]),
    "minimum": lambda x, y: minimum([x, y]),
    "gt": greater,
    "ge": lambda x, y: greater(x, y, True),
    "lt": lambda x, y: greater(y, x),
    "le": lambda x, y: greater(y, x, True),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "copy": lambda x, source, *_, **__: source,
    "fill": lambda x, value: value,
    "zero": lambda x: as_node(0),
    "_to_copy": lambda x, **_: x,
}
# Which operand of these may have to be at least zero.
SIGNED = dict.fromkeys(("pow", "sqrt", "rsqrt", "log", "log2", "log10"), 0) | {"xlogy": 1}
# These are made of `ge` and `le`.
EQUALITIES: dict[str, Callable[..., Node]] = {
    "eq": lambda at_least, at_most: where(at_least, at_most, 0),
    "ne": lambda at_least, at_most: where(where(at_least, at_most, 0), 0, 1),
}
# On booleans, which are the nodes 0 and 1.
LOGICAL: dict[str, Callable[..., Node]] = {
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: where(x, y, 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda x, y: where(x, 1, y)),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: where(x, 0, 1)),
}


def _reduce(
    function: Callable[[list[Node]], Node], x: Nodes, dim: Dims = None, *_: Any, **__: Any
) -> Nodes:
    """Reduce some axes. The caller gives the result its shape."""
    dims = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    moved = np.moveaxis(x, dims, range(-len(dims), 0)) if x.ndim else x
    count = math.prod(x.shape[axis] for axis in dims) if x.ndim else 1
    if count == 0:
        raise NotImplementedError
    return np.array([function(list(row)) for row in moved.reshape(-1, count)])


def _product(nodes: list[Node]) -> Node:
    """Multiply in pairs, which keeps the formula shallow."""
    half = len(nodes) // 2
    return nodes[0] if half == 0 else _product(nodes[:half]) * _product(nodes[half:])


def _mean(nodes: list[Node]) -> Node:
    return total(nodes) / len(nodes)


def _norm(order: float, nodes: list[Node]) -> Node:
    if order == 0:
        return total([_truth(node) for node in nodes])
    sizes = nodes if order % 2 == 0 else [_abs(node) for node in nodes]
    if math.isinf(order):
        return maximum(sizes) if order > 0 else minimum(sizes)
    return total([size**order for size in sizes]) ** (1 / order)


def _vector_norm(x: Nodes, order: float | None = 2, *args: Any, **keywords: Any) -> Nodes:
    return _reduce(partial(_norm, 2 if order is None else order), x, *args, **keywords)


def _dot(left: Sequence[Node], right: Sequence[Node]) -> Node:
    terms = [*map(_term, left, right)]
    return weighted_sum([node for node, _ in terms], [weight for _, weight in terms])


def _term(a: Node, b: Node) -> tuple[Node, float]:
    if (a.is_constant or b.is_constant) and not _is_doubtful_zero(a, b):
        return (b, a.source) if a.is_constant else (a, b.source)
    return _multiply(a, b), 1


def _matmul(a: Nodes, b: Nodes) -> Nodes:
    if a.ndim == 3:
        return np.array([_matmul(*pair) for pair in zip(a, b, strict=True)])
    columns = b.T if b.ndim == 2 else b[None]
    products = np.array([[_dot(row, c) for c in columns] for row in np.atleast_2d(a)])
    return products if b.ndim == 2 else products[:, 0]


def _add_product(x: Nodes, a: Nodes, b: Nodes, beta: float = 1, alpha: float = 1) -> Nodes:
    return x * beta + _matmul(a, b) * alpha


def _distances(a: Nodes, b: Nodes, order: float = 2, *_: Any) -> Nodes:
    return _vector_norm(a[..., :, None, :] - b[..., None, :, :], order, -1)


def _running_sum(x: Nodes, dim: int, **_: Any) -> Nodes:
    return np.cumsum(x, dim) if x.ndim else x


# Each takes arrays of nodes in place of tensors, and the rest as they are.
WHOLE: dict[str, Callable[..., Nodes]] = {
    "sum": partial(_reduce, total),
    "mean": partial(_reduce, _mean),
    "prod": partial(_reduce, _product),
    "cumsum": _running_sum,
    **dict.fromkeys(("max", "amax"), partial(_reduce, maximum)),
    **dict.fromkeys(("min", "amin"), partial(_reduce, minimum)),
    "any": partial(_reduce, lambda nodes: maximum(list(map(_truth, nodes)))),
    "all": partial(_reduce, lambda nodes: minimum(list(map(_truth, nodes)))),
    **dict.fromkeys(("norm", "linalg_vector_norm"), _vector_norm),
    "dist": lambda a, b, order=2: _vector_norm(np.asarray(a - b), order),
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances),
    **dict.fromkeys(("dot", "mv", "mm", "bmm"), _matmul),
    **dict.fromkeys(("addmv", "addmm"), _add_product),
}

# These only move numbers about: the positions of the arguments that they move.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("cat", "stack", "clone", "repeat", "flip", "roll"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take"), (0,)),
    "index_put": (0, 2),
}

# These use nothing of a tensor but its shape.
FACTORIES = {
    *(f"{fill}_like" for fill in ("zeros", "ones", "full", "empty")),
    *(f"new_{fill}" for fill in ("zeros", "ones", "full", "empty")),
}
