"""The problem as the user's own objects evaluate it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._formula.node import Node
from botorch_palm._records import SpaceArguments

# From `n x d` points in the model's columns to `n x k` objectives, whether each point is
# feasible within the framework's tolerances, and whether it is feasible without them.
FrameworkVerdict = Callable[[Tensor], tuple[Any, Any, Any]]


@dataclass(frozen=True)
class Reading:
    """One of the user's functions, beside the nodes that were read from it.

    Attributes:
        name: What to call it in an error message.
        nodes: One for each of its values.
        evaluate: Gives the `n x nodes` values from the user's objects alone. Their dtype
            says how coarsely they were rounded.
        is_traced: Whether it was traced, and not known in advance. It is then checked
            before the search too, so that a refusal comes at once.
    """

    name: str
    nodes: Sequence[Node]
    evaluate: Callable[[Prediction], Tensor]
    is_traced: bool = False


@dataclass(frozen=True)
class Statement:
    """All that the judge goes by.

    Attributes:
        model: Gives the user's own predictions.
        space: The arguments that describe the space, as they were given.
        objectives: The objectives, in the user's units and signs.
        constraints: What must be at most zero.
        framework: In an adapter, the framework's own view of the same problem.
    """

    model: ConvertedModel
    space: SpaceArguments
    objectives: Reading
    constraints: Sequence[Reading]
    framework: FrameworkModel | None = None


@dataclass(frozen=True)
class FrameworkModel:
    """What an adapter passes in place of a model, so that the framework judges too.

    Attributes:
        probes: From `n x d` candidates to points on the faces and levels of the space as
            the user stated it, which the translation may have left out.
        names: What the framework calls each column.
        has_bounds_array: Whether the user wrote `bounds` as an array, which they may have
            transposed.
    """

    model: Any
    verdict: FrameworkVerdict
    probes: Callable[[Tensor], Tensor]
    names: tuple[str, ...]
    has_bounds_array: bool = False
