"""A record of the operations that a traced function ran, which can be run again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

# From some columns and their `n x columns` values to a function's `n x inputs`.
Run = Callable[[list[int], Tensor], Tensor]


class Operand(NamedTuple):
    """A tensor as an operation saw it. Its strides are kept, since they order a sum.

    Attributes:
        memory: The stretch of storage that it spans.
        places: Those places in it that depend on the point.
        numbers: The number of the value in each of them.
    """

    memory: Tensor
    places: Tensor
    numbers: Tensor
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Tensor, shadow: Tensor | None) -> Operand:
        """`shadow` has the same strides, and holds numbers, or -1 for constants."""
        if shadow is None:
            tensor = tensor.clone()
        layout = tuple(tensor.shape), tensor.stride()
        last = sum((size - 1) * stride for size, stride in zip(*layout, strict=True))
        span = (last + 1 if tensor.numel() else 0,), (1,)
        numbers = torch.full((0,), -1, device="cpu")
        if shadow is not None:
            numbers = torch.full(span[0], -1, device="cpu")
            own = torch.arange(len(numbers), device="cpu").as_strided(*layout)
            numbers[own] = shadow
        places = (numbers >= 0).nonzero()[:, 0]
        return cls(tensor.as_strided(*span).clone(), places, numbers[places], *layout)

    def filled(self, values: Tensor) -> Tensor:
        memory = self.memory.clone()
        memory[self.places] = values[self.numbers].to(memory)
        return memory.as_strided(self.shape, self.strides)


class Entry(NamedTuple):
    """One ATen operation, by name so that it can be pickled, and its results' numbers."""

    name: str
    overload: str
    args: list[Any]
    keywords: dict[str, Any]
    results: slice


class Upstream(NamedTuple):
    """How a function's inputs come from the columns, if they were transformed before.

    Attributes:
        nodes: For each input, its formula of the columns, if it has one.
        run: The model's own transforms.
    """

    nodes: Sequence[Any]
    run: Run


@dataclass(eq=False)
class Tape:
    """Operations on numbered values, in the order in which they ran.

    Attributes:
        inputs: The node that each of the first numbers stands for.
        examples: Their values when the function was traced.
        dtype: The dtype of the function's arguments.
        upstream: Gives the inputs' values, if it is known.
    """

    inputs: list[Any] = field(default_factory=list)
    examples: list[float] = field(default_factory=list)
    dtype: torch.dtype = torch.float64
    entries: list[Entry] = field(default_factory=list)
    upstream: Upstream | None = None

    def leading_to(self, numbers: Sequence[int]) -> list[Entry]:
        """Return the entries on which these values depend."""
        needed, kept = set(numbers), []
        for entry in reversed(self.entries):
            if not needed.isdisjoint(range(entry.results.start, entry.results.stop)):
                kept.append(entry)
                needed.update(n for x in operands(entry) for n in x.numbers.tolist())
        return kept[::-1]


def operands(entry: Entry) -> list[Operand]:
    found: list[Operand] = []
    mapped([*entry.args, *entry.keywords.values()], Operand, found.append)
    return found


def mapped(value: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    """Apply a function to each thing of one kind in nested lists."""
    if isinstance(value, kind):
        return function(value)
    if isinstance(value, list | tuple):
        return [mapped(item, kind, function) for item in value]
    return value


def run(entries: Sequence[Entry], inputs: Tensor) -> Tensor:
    """Return the values by their numbers, in float64, which holds all narrower ones."""
    values = inputs.new_zeros(entries[-1].results.stop)
    values[: len(inputs)] = inputs

    def filled(value: Any) -> Any:
        return mapped(value, Operand, lambda operand: operand.filled(values))

    for name, overload, args, keywords, results in entries:
        function = getattr(torch.ops.aten, name)
        function = getattr(function, overload) if overload else function
        result = function(*filled(args), **{k: filled(v) for k, v in keywords.items()})
        values[results] = (result if isinstance(result, Tensor) else result[0]).flatten()
    return values
