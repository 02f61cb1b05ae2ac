"""The ranges of the parameters that Ax derives from several others."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, milp

from botorch_palm.integration._statement import Ranges


def derived_ranges(space: Any, held: Collection[str], ranges: Ranges) -> Ranges:
    """Return each weighted sum's extremes within the ranges and the parameter constraints.

    The constraints keep the last share of a mixture from going below zero.
    """
    names = [name for name, p in space.parameters.items() if p.is_numeric]
    box = np.array([(min(ranges[name]), max(ranges[name])) for name in names], float).T
    rules = [
        LinearConstraint(
            [rule.constraint_dict.get(name, 0) for name in names],
            rule.bound if rule.is_equality else -np.inf,
            rule.bound,
        )
        for rule in space.parameter_constraints
    ]
    found: Ranges = {}
    for name, derived in space.parameters.items():
        weights = getattr(derived, "parameter_names_to_weights", {})
        if len(weights) < 2 or name in held:
            continue
        row, ends = np.array([weights.get(other, 0.0) for other in names]), []
        for cost in row, -row:
            solved = milp(cost, bounds=tuple(box), constraints=rules)
            point = solved.x if solved.success else np.where(cost > 0, *box)
            ends.append(derived.cast(row @ point + derived.intercept))
        found[name] = min(ends), max(ends)
    return found
