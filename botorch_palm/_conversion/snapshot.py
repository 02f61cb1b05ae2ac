"""A private copy of a model, to predict with."""

from __future__ import annotations

from typing import Any, TypeVar

from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from torch import Tensor
from torch.nn import Module, Parameter

T = TypeVar("T")
_COPIED = (Module, DefaultPredictionStrategy)


def snapshot(model: T, known: dict[int, Any] | None = None) -> T:
    """Copy the modules and their parameters, but share data and cached solves.

    Predicting changes a model's mode and caches, so it is done on a copy. `deepcopy`
    would not do: it drops the cached weights, and solving for them afresh can give
    another function, as jitter is recorded nowhere else. `known` has the copies that
    exist already, by their originals' `id`.
    """
    copy: T = _copy(model, known or {})
    return copy


def _copy(value: Any, memo: dict[int, Any]) -> Any:
    if not isinstance(value, _COPIED):
        return value
    if id(value) not in memo:
        clone = memo[id(value)] = object.__new__(type(value))
        state = vars(clone)
        for name, item in vars(value).items():
            state[name] = item.copy() if isinstance(item, dict) else _copy(item, memo)
        for group in ("_modules", "_parameters", "_buffers"):
            members = state.get(group, {})
            for name, item in members.items():
                is_tensor = isinstance(item, Tensor)
                members[name] = _clone(item) if is_tensor else _copy(item, memo)
    return memo[id(value)]


def _clone(tensor: Tensor) -> Tensor:
    clone = tensor.detach().clone()
    return Parameter(clone) if isinstance(tensor, Parameter) else clone
