"""An entry point's arguments, grouped by their readers and exactly as the user gave them.

`optimize_posterior_mean_global` explains each field.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


class DefaultLimit(float):
    """A time limit that the user did not choose, and that need not be used in full."""


MINUTE, FIVE_SECONDS = DefaultLimit(60), DefaultLimit(5)


@dataclass(frozen=True, kw_only=True)
class SpaceArguments:
    """Where to search."""

    bounds: Any
    fixed_features: Any = None
    fixed_features_list: Any = None
    discrete_dims: Any = None
    cat_dims: Any = None
    inequality_constraints: Any = None
    equality_constraints: Any = None
    cardinality_constraints: Any = None
    choices: Any = None
    X_avoid: Any = None


@dataclass(frozen=True, kw_only=True)
class ObjectiveArguments:
    """What to optimise."""

    maximize: Any = True
    posterior_transform: Any = None
    objective: Any = None
    risk_aversion: Any = None


@dataclass(frozen=True, kw_only=True)
class ConstraintArguments:
    """The constraints that become formulas."""

    outcome_constraints: Any = None
    nonlinear_inequality_constraints: Any = None
    confidence: Any = None


@dataclass(frozen=True, kw_only=True)
class SearchArguments:
    """How to search. `started` is when the call began, on `time.monotonic`'s clock."""

    atol: Any = None
    rtol: Any = None
    timeout_sec: Any = None
    max_nodes: Any = None
    method: Any = "auto"
    num_restarts: Any = None
    raw_samples: Any = None
    progress: Any = None
    callback: Any = None
    executor: Any = None
    workers: Any = None
    started: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class DropInArguments:
    """The rest of `optimize_acqf`'s arguments, and the entry point that got them."""

    entry_point: Callable[..., Any]
    q: Any
    positional: tuple[Any, ...]
    keywords: dict[str, Any]
