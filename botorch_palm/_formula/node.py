"""Scalar expressions, written with Python's operators."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from typing import Any

import torch

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.branches import Abs, Greater, Maximum, Parity, Where
from botorch_palm._formula.curves import Exp, Log, Power
from botorch_palm._formula.rule import Rule
from botorch_palm._formula.tape import Tape

# Exact coefficients grow with a formula's depth. Past so many bits, they are given up.
_MAX_BITS = 4096


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Node:
    """A rule applied to arguments, a weighted sum of them, or a leaf that has none.

    Attributes:
        source: What a leaf stands for: a float for a constant, an int for a column, or
            else a function of the point, such as a posterior mean.
        origin: For a traced comparison, the tape and the number of its value there.
        signs: The traced comparisons `>= 0` and `<= 0`, for a function's output, or for
            the argument of a root or a logarithm.
    """

    args: tuple[Node, ...] = ()
    rule: Rule | None = None
    weights: tuple[float, ...] = ()
    source: Any = None
    origin: tuple[Tape, int] | None = None
    signs: Signs | None = None

    @property
    def is_constant(self) -> bool:
        return isinstance(self.source, float)

    def direction(self, position: int) -> int:
        """Return 1 or -1 if it only rises or falls with an argument, or else 0."""
        if self.rule is None:
            return 1 if self.weights[position] > 0 else -1
        return self.rule.direction(position)

    def __add__(self, other: Operand) -> Node:
        return weighted_sum([self, other], [1, 1])

    __radd__ = __add__

    def __sub__(self, other: Operand) -> Node:
        return weighted_sum([self, other], [1, -1])

    def __rsub__(self, other: Operand) -> Node:
        return weighted_sum([other, self], [1, -1])

    def __neg__(self) -> Node:
        negative = weighted_sum([self], [-1])
        if self.signs is None or not negative.args:
            return negative
        return replace(negative, signs=self.signs[::-1])

    def __mul__(self, other: Operand) -> Node:
        other = as_node(other)
        for factor, rest in ((other, self), (self, other)):
            if factor.is_constant and math.isfinite(factor.source):
                return weighted_sum([rest], [factor.source])
        return self**2 if other is self else apply(Product(), self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> Node:
        return self * as_node(other) ** -1

    def __rtruediv__(self, other: Operand) -> Node:
        return other * self**-1

    def __pow__(self, exponent: Operand) -> Node:
        exponent = as_node(exponent)
        if exponent.is_constant:
            simple = {0.0: as_node(1), 1.0: self}
            return simple.get(exponent.source) or apply(Power(exponent.source), self)
        size = (exponent * apply(Abs(), self).log()).exp()
        sign = where(greater(0, self), apply(Parity(), exponent), 1)
        power = where(equal(self, 0) * equal(exponent, 0), 1, size * sign)
        # In torch one to any power is one, as in `(1 + x)^(1 / x)` at zero.
        return where(equal(self, 1), 1, power) if divides_by_columns(exponent) else power

    def __rpow__(self, base: Operand) -> Node:
        return as_node(base) ** self

    def exp(self) -> Node:
        return apply(Exp(), self)

    def log(self) -> Node:
        return apply(Log(), self)

    def log10(self) -> Node:
        return self.log() / math.log(10)

    def clamp(self, min: Operand | None = None, max: Operand | None = None) -> Node:
        raised = self if min is None else maximum([self, min])
        return raised if max is None else minimum([raised, max])


Operand = Node | float
Signs = tuple[Node, Node]
# The coefficient of each leaf, with the constant under `None`.
AffineForm = dict[Node | None, Fraction]


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else Node(source=float(value))


@cache
def column(index: int) -> Node:
    return Node(source=index)


def apply(rule: Rule, *operands: Operand) -> Node:
    """Apply a rule. If all the operands are constants, so is the result."""
    args = tuple(map(as_node, operands))
    if all(arg.is_constant for arg in args):
        values = [[[arg.source]] for arg in args]
        constants = torch.tensor(values, dtype=torch.float64, device="cpu")
        return as_node(float(rule.value(constants)))
    return Node(args, rule)


def weighted_sum(operands: Iterable[Operand], weights: Iterable[float]) -> Node:
    pairs = [(as_node(x), float(w)) for x, w in zip(operands, weights, strict=True) if w]
    pairs = [(node, w) for node, w in pairs if not (node.is_constant and node.source == 0)]
    if all(node.is_constant for node, _ in pairs):
        return as_node(sum(node.source * w for node, w in pairs))
    # Scaling by a power of two is exact, so it can join the sum before or after it.
    if len(pairs) == 1 and pairs[0][0].weights and _is_exact(pairs[0][1]):
        ((inner, scale),) = pairs
        pairs = [(arg, scale * w) for arg, w in zip(inner.args, inner.weights, strict=True)]
    for index, (node, w) in enumerate(pairs):
        if len(node.weights) == 1 and (_is_exact(w) or _is_exact(node.weights[0])):
            pairs[index] = node.args[0], w * node.weights[0]
    if len(pairs) == 1 and pairs[0][1] == 1:
        return pairs[0][0]
    args, coefficients = zip(*pairs, strict=True)
    return Node(args, weights=coefficients)


def _is_exact(weight: float) -> bool:
    mantissa, exponent = math.frexp(weight)
    return abs(mantissa) == 0.5 and abs(exponent) < 100


def total(operands: Sequence[Operand]) -> Node:
    return weighted_sum(operands, [1] * len(operands))


def maximum(operands: Sequence[Operand]) -> Node:
    return as_node(operands[0]) if len(operands) == 1 else apply(Maximum(), *operands)


def minimum(operands: Sequence[Operand]) -> Node:
    return -maximum([-operand for operand in operands])


def greater(a: Operand, b: Operand, or_equal: bool = False) -> Node:
    return apply(Greater(or_equal), a, b)


def equal(a: Operand, b: Operand) -> Node:
    return greater(a, b, True) * greater(b, a, True)


def where(condition: Operand, if_true: Operand, if_false: Operand) -> Node:
    condition = as_node(condition)
    if condition.is_constant:
        return as_node(if_true if condition.source else if_false)
    return apply(Where(), condition, if_true, if_false)


def identity(node: Node) -> Hashable:
    """Return what is equal for two nodes only if they are the same node or number."""
    return node.source if node.is_constant else node


def in_order(*outputs: Node, known: Container[Node] = ()) -> list[Node]:
    """List all that the outputs depend on, each after its arguments, down to `known`."""
    done: dict[Node, None] = {}
    stack = [node for node in reversed(outputs) if node not in known]
    while stack:
        missing = [arg for arg in stack[-1].args if arg not in done and arg not in known]
        if missing:
            stack += reversed(missing)
        else:
            done[stack.pop()] = None
    return list(done)


def readers(output: Node, parts: Iterable[Node]) -> list[Node]:
    """List the nodes that depend on any of some parts, each after its arguments."""
    found, given = dict[Node, None](), set(parts)
    for node in in_order(output):
        if any(arg in given or arg in found for arg in node.args):
            found[node] = None
    return list(found)


def leaves_of(*outputs: Node) -> list[Node]:
    """List the leaves that the outputs depend on, but for the constants."""
    return [node for node in in_order(*outputs) if not node.args and not node.is_constant]


def sources(*outputs: Node) -> list[Any]:
    """List the columns and the functions that the outputs depend on."""
    return [leaf.source for leaf in leaves_of(*outputs)]


def thresholds(*outputs: Node) -> list[float]:
    """List the constants that comparisons read, at which the outputs may jump."""
    comparisons = [node for node in in_order(*outputs) if isinstance(node.rule, Greater)]
    constants = {node.source for node in in_order(*comparisons) if node.is_constant}
    return sorted(filter(math.isfinite, constants))


def columns_read(nodes: list[Node]) -> dict[Node, set[int]]:
    """Return the columns of those nodes, listed `in_order`, that read nothing else."""
    read: dict[Node, set[int]] = {}
    for node in nodes:
        if isinstance(node.source, int):
            read[node] = {node.source}
        elif node.is_constant or (node.args and all(arg in read for arg in node.args)):
            read[node] = set().union(*(read[arg] for arg in node.args))
    return read


def divides_by_columns(output: Node) -> bool:
    """Say whether some divisor reads nothing but columns."""
    plain = columns_read(in_order(output))
    return any(isinstance(n.rule, Power) and not n.rule.is_rising for n in plain)


def may_lack_value(output: Node) -> bool:
    """Say whether it holds an operation with a domain, or a constant that is not finite."""
    nodes = in_order(output)
    return any(node.rule.is_partial for node in nodes if node.rule) or not all(
        math.isfinite(node.source) for node in nodes if node.is_constant
    )


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """Return the same operation on other arguments."""
    if tuple(args) == node.args:
        return node
    if node.rule is None:
        return weighted_sum(args, node.weights)
    new = where(*args) if node.rule == Where() else apply(node.rule, *args)
    return replace(new, origin=node.origin) if node.origin and new.args else new


def substitute(output: Node, replacement: Callable[[Node], Node | None]) -> Node:
    """Rebuild an expression, with each node replaced if `replacement` gives one for it."""
    return substitute_all([output], replacement)[0]


def substitute_all(
    outputs: Sequence[Node], replacement: Callable[[Node], Node | None]
) -> list[Node]:
    """Do the same for several expressions, which go on sharing their nodes."""
    new: dict[Node, Node] = {}
    for node in in_order(*outputs):
        new[node] = replacement(node) or rebuilt(node, [new[arg] for arg in node.args])
    return [new[output] for output in outputs]


def rewrite(outputs: Sequence[Node], change: Callable[[Node, Node], Node]) -> list[Node]:
    """Rebuild expressions. `change` gets each node, and the same on its new arguments."""
    new: dict[Node, Node] = {}
    for node in in_order(*outputs):
        new[node] = change(node, rebuilt(node, [new[arg] for arg in node.args]))
    return [new[output] for output in outputs]


def affine_forms(output: Node) -> dict[Node, AffineForm]:
    """Return, in exact arithmetic, the form of each node that is affine in the leaves.

    Those at the end of a very long chain of products are left out, as if they were not.
    """
    forms: dict[Node, AffineForm] = {}
    for node in in_order(output):
        if node.is_constant:
            if math.isfinite(node.source):
                forms[node] = {None: Fraction(node.source)}
        elif not node.args:
            forms[node] = {node: Fraction(1)}
        elif node.rule is None and all(arg in forms for arg in node.args):
            form: AffineForm = {}
            for arg, weight in zip(node.args, map(Fraction, node.weights), strict=True):
                for leaf, coefficient in forms[arg].items():
                    form[leaf] = form.get(leaf, 0) + weight * coefficient
            if all(c.denominator.bit_length() <= _MAX_BITS for c in form.values()):
                forms[node] = form
    return forms
