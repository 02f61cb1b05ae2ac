"""The first argument: a model or a `KernelSum`, perhaps inside acquisition functions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.exceptions import UnsupportedError

from botorch_palm._arguments.sizes import check_size
from botorch_palm._arguments.space import read_space
from botorch_palm._conversion.converted import (
    ConvertedExternal,
    ConvertedModel,
    ExternalModel,
)
from botorch_palm._conversion.outputs import Output
from botorch_palm._conversion.surrogate import Surrogate, precision_of
from botorch_palm._formula.node import Node
from botorch_palm._judge.statement import FrameworkModel
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._numbers import as_decimals
from botorch_palm._problem.space import Space
from botorch_palm._records import SpaceArguments


@dataclass(frozen=True)
class Unwrapped:
    """The first argument, taken apart.

    Attributes:
        model: What predicts.
        acquisition: The acquisition function around it, if any.
        wrappers: The `FixedFeatureAcquisitionFunction`s around that, outermost first.
        framework: What an adapter passed, if one made the call.
    """

    model: Any
    acquisition: Any
    wrappers: list[Any]
    framework: FrameworkModel | None


def unwrap(first: Any) -> Unwrapped:
    framework, wrappers = None, []
    if isinstance(first, FrameworkModel):
        first, framework = first.model, first
    while type(first) is FixedFeatureAcquisitionFunction:
        wrappers.append(first)
        first = first.acq_func
    if isinstance(first, AcquisitionFunction):
        return Unwrapped(getattr(first, "model", None), first, wrappers, framework)
    return Unwrapped(first, None, wrappers, framework)


def read_model_space(
    first: Unwrapped, arguments: SpaceArguments
) -> tuple[Space, list[int]]:
    """Return the space in all the model's columns, and those that the caller sees."""
    space = read_space(arguments, precision_of(first.model)[0])
    columns = list(range(space.dim))
    for wrapper in first.wrappers:
        space, free = _widened(space, wrapper)
        columns = [free[index] for index in columns]
    return space, columns


def convert(model: Any, space: Space, with_variance: bool) -> ConvertedModel:
    """Convert any kind of model. Only `with_variance` can a variance be asked for."""
    if isinstance(model, KernelSum):
        mean = model._mean
        output = Output(Node(source=mean), _no_variance)
        call = model.__call__
        model = ExternalModel(
            "KernelSum", mean.dim, output, mean.dtype, mean.device, lambda x, _: call(x)
        )
    if isinstance(model, ExternalModel):
        return ConvertedExternal(model, space)
    check_size(
        "outputs", getattr(model, "_num_outputs", 0) or len(getattr(model, "models", ()))
    )
    return Surrogate(model, space, with_variance)


def _no_variance() -> Node:
    raise UnsupportedError("A KernelSum is a mean alone, with no variance. Pass the model.")


def _widened(space: Space, wrapper: Any) -> tuple[Space, list[int]]:
    """Add a wrapper's fixed columns; also return where the space's own ones go."""
    values = as_decimals(wrapper.values, "values").cpu()
    if values.numel() != values.shape[-1]:
        raise UnsupportedError(
            "FixedFeatureAcquisitionFunction has a batch of values, each with its own "
            "optimum. Give it one value for each column."
        )
    values, selector = values.reshape(-1), wrapper._selector
    if space.dim + len(values) != wrapper.d:
        raise ValueError(
            f"bounds has {space.dim} columns, but this FixedFeatureAcquisitionFunction "
            f"leaves {wrapper.d - len(values)} free. Leave its fixed columns out of "
            "bounds."
        )
    if sorted(selector) != list(range(wrapper.d)):
        raise ValueError(
            "The columns of FixedFeatureAcquisitionFunction must be from 0 to "
            f"{wrapper.d - 1}."
        )
    free = [selector.index(index) for index in range(space.dim)]
    return space.widened(free, torch.cat([space.box[0] * 0, values])[selector]), free
