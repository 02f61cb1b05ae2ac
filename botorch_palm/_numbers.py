"""Reading the numbers that users pass."""

from __future__ import annotations

import math
import operator
from collections.abc import Set, ValuesView
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_palm._decimals import as_typed


def as_float64(values: Any, name: str) -> Tensor:
    """Copy a tensor, an array, a number, a set or nested lists of them."""
    if isinstance(values, Tensor):
        return values.detach().to(torch.float64, copy=True)
    if isinstance(values, Set | ValuesView):
        values = list(values)
    try:
        if isinstance(values, range):
            values = np.arange(values.start, values.stop, values.step)
        if isinstance(values, list | tuple) and any(isinstance(v, Tensor) for v in values):
            return torch.stack([as_float64(value, name) for value in values])
        if values is None or isinstance(values, str):
            raise TypeError(f"got {values!r}")
        return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be numbers in a regular shape: {error}") from None


def is_float32(values: Any) -> bool:
    """Say whether a tensor, an array, or all the entries of nested lists are in float32."""
    if isinstance(values, list | tuple | Set | ValuesView):
        return bool(values) and all(map(is_float32, values))
    dtype = getattr(values, "dtype", None)
    return dtype is torch.float32 or (isinstance(dtype, np.dtype) and dtype == np.float32)


def as_decimals(values: Any, name: str) -> Tensor:
    """Copy like `as_float64`, but read a float32 as the decimal that was typed."""
    copy = as_float64(values, name)
    return as_typed(copy) if is_float32(values) else copy


def as_number(value: Any, name: str) -> float:
    """Read one finite number."""
    number = as_float64(value, name)
    if number.numel() != 1 or not math.isfinite(number):
        raise ValueError(f"{name} must be one finite number, but is {value!r}.")
    return float(number)


def as_non_negative(value: Any, name: str) -> float:
    """Read one number that is at least zero, and may be infinite."""
    number = as_float64(value, name)
    if number.numel() != 1 or not number >= 0:
        raise ValueError(f"{name} must be a number that is zero or more, not {value!r}.")
    return float(number)


def as_count(value: Any, name: str, least: int) -> int:
    """Read a whole number, which may be written like `1e6`."""
    number = as_number(value, name)
    if number < least or not number.is_integer():
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(number)


def as_column(index: Any, dim: int, name: str) -> int:
    """Read a column number, which counts from the end if it is negative."""
    try:
        column: int = operator.index(index)
    except TypeError:
        raise TypeError(f"{name} needs column numbers, but has {index!r}.") from None
    if not -dim <= column < dim:
        raise ValueError(
            f"{name} names column {column}, but bounds has columns 0 to {dim - 1}."
        )
    return column % dim
