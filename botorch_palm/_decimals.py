"""Float32 numbers, read as the decimals that were typed."""

from __future__ import annotations

import torch
from torch import Tensor

FLOAT32_EPS = 2.0**-23
# Float32 keeps any decimal of this many digits apart from the others.
_DIGITS = 6
# A multiple of every denominator up to 10, for a typed `1 / 3`.
_DENOMINATOR = 2520


def as_typed(values: Tensor) -> Tensor:
    """Replace each copy of a float32 by the short number that rounds to it, if any."""
    for short in _roundings(values, values.abs(), _DIGITS):
        values = torch.where(short.float() == values.float(), short, values)
    return values


def grid_as_typed(levels: Tensor) -> Tensor:
    """Do the same for sorted levels. Even steps were computed, and may be off by more."""
    size, steps = levels.abs().max(), levels.diff()
    slack = 2 * FLOAT32_EPS * size
    if len(steps) > 1 and steps.max() - steps.min() <= slack < 1e-3 * steps.min():
        for short in _roundings(levels, size, _DIGITS - 1):
            if ((short - levels).abs() <= slack).all():
                return short + 0.0
    return as_typed(levels)


def is_doubtful(values: Tensor) -> Tensor:
    """Say which numbers seem to have been rounded to float32, whatever their dtype now."""
    is_short = (values.frexp().mantissa * 2**12).frac() == 0
    for short in _roundings(values, values.abs(), _DIGITS):
        is_short |= short == values
    return (values.float() == values) & (values.frac() != 0) & values.isfinite() & ~is_short


def _roundings(values: Tensor, size: Tensor, digits: int) -> list[Tensor]:
    """Round to a simple fraction, and to `digits` digits of `size`."""
    fraction = (values * _DENOMINATOR).round() / _DENOMINATOR
    places = digits - 1 - size.log10().floor()
    # Powers of ten are exact only from 1 up.
    up, down = 10 ** places.clamp(min=0), 10 ** (-places).clamp(min=0)
    decimal = (values * up / down).round() / up * down
    return [fraction.where(size < 100, torch.nan), decimal]
