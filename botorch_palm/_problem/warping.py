"""Monotone maps of one column, as BoTorch's input transforms apply them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from botorch_palm._formula.curves import ComplementPower
from botorch_palm._formula.node import Node, apply


class Step(Protocol):
    def forward(self, x: Tensor) -> Tensor: ...

    def inverse(self, y: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Affine:
    """`(x - offset) / coefficient`."""

    offset: float = 0.0
    coefficient: float = 1.0

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.offset) / self.coefficient

    def inverse(self, y: Tensor) -> Tensor:
        return y * self.coefficient + self.offset

    def then(self, other: Affine) -> Affine:
        offset = self.offset + self.coefficient * other.offset
        return Affine(offset, self.coefficient * other.coefficient)


@dataclass(frozen=True)
class Logarithm:
    """`log10(x)`."""

    def forward(self, x: Tensor) -> Tensor:
        return x.log10()

    def inverse(self, y: Tensor) -> Tensor:
        return 10.0**y


@dataclass(frozen=True)
class Kumaraswamy:
    """`1 - (1 - u**inner)**outer`, for `x` squeezed into `u` in `[eps, 1 - eps]`."""

    inner: float
    outer: float
    eps: float

    def forward(self, x: Tensor) -> Tensor:
        u = (x * (1 - 2 * self.eps) + self.eps).clamp(self.eps, 1 - self.eps)
        # This clamp changes nothing, but shows intervals that rounding leaves a value.
        return 1 - (1 - u**self.inner).clamp(min=0) ** self.outer

    def inverse(self, y: Tensor) -> Tensor:
        u = _complement_power(y.clamp(0, 1), 1 / self.outer) ** (1 / self.inner)
        return ((u - self.eps) / (1 - 2 * self.eps)).clamp(0, 1)


def _complement_power(t: Any, exponent: float) -> Any:
    rule = ComplementPower(exponent)
    return apply(rule, t) if isinstance(t, Node) else rule.at(t)


@dataclass(frozen=True)
class Reversed:
    """A step that runs backwards."""

    step: Step

    def forward(self, x: Tensor) -> Tensor:
        return self.step.inverse(x)

    def inverse(self, y: Tensor) -> Tensor:
        return self.step.forward(y)


@dataclass(frozen=True)
class Warping:
    """A chain of steps. With none it is the identity."""

    steps: tuple[Step, ...] = ()

    def forward(self, x: Tensor) -> Tensor:
        for step in self.steps:
            x = step.forward(x)
        return x

    def of(self, node: Any) -> Node:
        """Return `forward` as a formula. A node has the operators that the steps use."""
        result: Any = self.forward(node)
        return result

    def inverse(self, y: Tensor) -> Tensor:
        for step in reversed(self.steps):
            y = step.inverse(y)
        return y

    @property
    def is_reversed(self) -> bool:
        return any(isinstance(step, Reversed) for step in self.steps)

    def before_warp(self) -> Warping:
        """Return it whole if it has no `Warp`, or else up to a logarithm before that."""
        count = 0
        for index, step in enumerate(self.steps):
            own = step.step if isinstance(step, Reversed) else step
            if isinstance(own, Kumaraswamy):
                return Warping(self.steps[:count])
            count = index + 1 if isinstance(own, Logarithm) else count
        return self
