"""Outputs that do not come from a BoTorch model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._conversion.outputs import Output


@dataclass(frozen=True)
class Converted:
    """One output, of `dim` columns.

    Attributes:
        name: What to call its source in an error message.
        predict: If its source can, gives the `n x 1` means or variances at `n x d` points.
    """

    name: str
    dim: int
    output: Output
    dtype: torch.dtype
    device: torch.device
    predict: Callable[[Tensor, bool], Tensor] | None = None
