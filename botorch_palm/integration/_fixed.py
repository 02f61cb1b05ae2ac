"""`fixed_parameters`: the values at which the user holds some parameters."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from botorch_palm._decimals import FLOAT32_EPS, is_doubtful
from botorch_palm._numbers import as_float64, is_float32

# A level that was computed, such as `0.1 * 3`, is still the one that the user typed.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Interval:
    """All numbers between two ends, or those with so many decimal digits."""

    lower: float
    upper: float
    digits: int | None = None

    def __repr__(self) -> str:
        step = "" if self.digits is None else f" in steps of {10.0**-self.digits:g}"
        return f"from {self.lower} to {self.upper}{step}"

    def nearest(self, value: float) -> float:
        rounded = value if self.digits is None else round(value, self.digits)
        return float(min(max(rounded, self.lower), self.upper))


def read_fixed(fixed: Any, allowed: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """Return each fixed value as the framework holds it.

    Args:
        fixed: What the user passed: `{name: value}`, a pandas row, or `None`.
        allowed: For each parameter that can be fixed, its labels, numbers and `Interval`s.
    """
    if fixed is None:
        return {}
    if not hasattr(fixed, "items"):
        raise TypeError(f"fixed_parameters must be {{name: value}}, not {fixed!r}.")
    found = {}
    for name, value in fixed.items():
        if name not in allowed:
            raise ValueError(
                f"fixed_parameters names {name!r}, which is not a parameter that can be "
                f"set. {suggestion(name, allowed)}"
            )
        found[name] = _match(name, value, allowed[name])
    return found


def suggestion(wrong: Any, names: Iterable[Any]) -> str:
    """Point to the closest name, or else to all."""
    known = [str(name) for name in names]
    close = difflib.get_close_matches(str(wrong), known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"It takes {_listed(known)}."


def plain(value: Any) -> Any:
    """Return a NumPy or torch scalar as Python's, and a float32 as it was typed."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if not isinstance(value, np.generic | np.ndarray) or value.size != 1:
        return value
    return float(str(value.flat[0])) if value.dtype == np.float32 else value.item()


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_same(level: float, value: float, given: Any) -> bool:
    """Allow for the rounding of a computed level, or of either number to float32."""
    is_narrow = is_float32(given) or is_doubtful(as_float64(level, "")).item()
    return math.isclose(level, value, rel_tol=FLOAT32_EPS if is_narrow else _ROUNDING)


def _match(name: str, given: Any, entries: Sequence[Any]) -> Any:
    value = plain(given)
    if is_number(value) and math.isfinite(value):
        levels = [
            e.nearest(value) if isinstance(e, Interval) else plain(e) for e in entries
        ]
        level = min(filter(is_number, levels), key=lambda x: abs(x - value), default=None)
        if level is not None and _is_same(level, value, given):
            return level
    elif np.ndim(value) == 0:
        for label in map(plain, entries):
            if type(label) is type(value) and label == value:
                return label
    raise ValueError(
        f"fixed_parameters sets {name!r} to {value!r}, but it can only be "
        f"{_listed([repr(plain(entry)) for entry in entries[:13]])}."
    )


def _listed(texts: Sequence[str]) -> str:
    return ", ".join(texts[:12]) + (", ..." if len(texts) > 12 else "")
