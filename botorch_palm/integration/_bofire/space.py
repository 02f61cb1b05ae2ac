"""A domain's inputs and exclusions, as the model's columns: one for each input."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from bofire.data_models.constraints.api import CategoricalExcludeConstraint
from bofire.data_models.features import api as features
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm.integration._allow_list import refusal
from botorch_palm.integration._fixed import Interval, read_fixed
from botorch_palm.integration._statement import Array, Table
from botorch_palm.integration._translation import MAX_ROWS, Translation

# The values that a continuous input may take: a union of closed intervals.
Pieces = list[Interval]

_LOGIC = {"AND": operator.and_, "OR": operator.or_, "XOR": operator.xor}
# The search may pass the end of a piece by less than this share of the input's range.
_OVERSHOOT = 1e-7


class Space:
    """The values that each input may take.

    Attributes:
        fixed: The user's fixed parameters, as BoFire holds them.
    """

    def __init__(self, domain: Any, fixed_parameters: Any) -> None:
        self._inputs = {feature.key: feature for feature in domain.inputs.get()}
        allowed = {key: _allowed(feature) for key, feature in self._inputs.items()}
        self.fixed = read_fixed(fixed_parameters, allowed)
        allowed |= {key: [value] for key, value in self.fixed.items()}
        self._pieces: dict[str, Pieces] = {
            key: values
            for key, values in allowed.items()
            if isinstance(values[0], Interval)
        }
        self._levels = {key: x for key, x in allowed.items() if key not in self._pieces}
        for key in self._pieces:
            if isinstance(self._inputs[key], features.ContinuousTaskInput):
                advice = "Hold it at its target with fixed_parameters."
                raise refusal(f"The input {key!r}", self._inputs[key], advice)

        # For a categorical and a continuous input, what each label leaves of the latter.
        self._pieces_by_label: dict[tuple[str, str], dict[str, Pieces]] = {}
        self._rules_on_levels = []
        for rule in domain.constraints.get(CategoricalExcludeConstraint):
            if self._pieces.keys().isdisjoint(rule.features[:2]):
                self._rules_on_levels.append(rule)
            else:
                self._exclude_beyond_threshold(rule)

    def add_to(self, translation: Translation) -> None:
        for key, values in self._levels.items():
            if not values:
                raise InfeasibilityError(f"The exclusions leave no category of {key!r}.")
            is_category = isinstance(self._inputs[key], features.CategoricalInput)
            add = translation.categories if is_category else translation.levels
            add(key, self._codes(key, values))
        for key, pieces in self._pieces.items():
            translation.interval(key, *_hull(pieces))
            if len(pieces) > 1:
                translation.at_least_zero(partial(_depth, key, pieces))
        for (category, key), pieces_of in self._pieces_by_label.items():
            labels = self._levels[category]
            codes = self._codes(category, labels)
            lower, upper = _hull(self._pieces[key])
            lowers, uppers = zip(*(_hull(pieces_of[x]) for x in labels), strict=True)
            for ends, width in (lowers, upper - lower), (uppers, lower - upper):
                end_of = partial(look_up, codes, ends)
                translation.at_least_zero(partial(_margin, key, category, end_of, width))
        if self._rules_on_levels:
            table = self._combinations()
            codes_of = [self._codes(key, values) for key, values in table.items()]
            translation.table(list(table), np.transpose(codes_of))

    def decode(self, columns: Table) -> pd.DataFrame:
        """Return the user's parameters at `n` values of each column."""
        points = pd.DataFrame({key: columns[key] for key in self._inputs})
        for key, feature in self._inputs.items():
            if isinstance(feature, features.CategoricalInput):
                codes = points[key].round().clip(0, len(feature.categories) - 1)
                points[key] = feature.from_ordinal_encoding(codes.astype(int))
        for key, pieces in self._pieces.items():
            points[key] = self._moved_onto(pieces, points[key])
        for (category, key), pieces_of in self._pieces_by_label.items():
            for label in self._levels[category]:
                rows = points[category] == label
                points.loc[rows, key] = self._moved_onto(
                    pieces_of[label], points[key][rows]
                )
        return points

    def _moved_onto(self, pieces: Pieces, values: pd.Series) -> Array:
        """Undo the search's tolerance, since BoFire compares with a threshold exactly."""
        x, (lower, upper) = values.to_numpy(), _hull(self._pieces[values.name])
        inside = np.stack([x.clip(piece.lower, piece.upper) for piece in pieces])
        nearest = abs(inside - x).argmin(0).choose(inside)
        return np.where(abs(nearest - x) <= _OVERSHOOT * (upper - lower), nearest, x)

    def _codes(self, key: str, values: Sequence[Any]) -> list[float]:
        feature = self._inputs[key]
        if isinstance(feature, features.CategoricalInput):
            return feature.to_ordinal_encoding(pd.Series(values)).tolist()
        return list(values)

    def _exclude_beyond_threshold(self, rule: Any) -> None:
        """Leave each label both sides of a rule's threshold, one or none."""
        pairs = list(zip(rule.features, rule.conditions, strict=False))
        (category, selection), (key, threshold) = sorted(
            pairs, key=lambda pair: pair[0] in self._pieces
        )
        pieces_of = self._pieces_by_label.setdefault(
            (category, key), dict.fromkeys(self._levels[category], self._pieces[key])
        )
        for label in self._levels[category]:
            sides = [
                side
                for is_met, side in _sides(threshold).items()
                if not _LOGIC[rule.logical_op](label in selection.selection, is_met)
            ]
            pieces_of[label] = _within(pieces_of[label], *_hull(sides)) if sides else []
        self._levels[category] = [x for x in self._levels[category] if pieces_of[x]]

    def _combinations(self) -> pd.DataFrame:
        """List the combinations of levels that BoFire's own test allows."""
        rules = self._rules_on_levels
        keys = sorted({key for rule in rules for key in rule.features[:2]})
        axes = [self._levels[key] for key in keys]
        if math.prod(map(len, axes)) > MAX_ROWS:
            advice = f"Its inputs must have at most {MAX_ROWS:,} combinations."
            raise refusal(f"The constraint on {keys}", rules[0], advice)
        table = pd.DataFrame(itertools.product(*axes), columns=keys)
        return table[np.all([rule.is_fulfilled(table) for rule in rules], axis=0)]


def look_up(codes: Sequence[float], values: Sequence[float], code: Tensor) -> Tensor:
    """Return the value of a code, in a form that can be traced."""
    return (code.new_tensor(values) * (code[..., None] == code.new_tensor(codes))).sum(-1)


def _allowed(feature: Any) -> list[Any]:
    """Return an input's labels, its numbers, or its pieces."""
    if isinstance(feature, features.CategoricalInput):
        return feature.get_allowed_categories()
    if isinstance(feature, features.DiscreteInput):
        return feature.values
    lower, upper = feature.bounds
    if lower == upper:
        return [lower]
    if feature.stepsize is None:
        return [Interval(lower, upper), *[Interval(0.0, 0.0)] * feature.allow_zero]
    if (upper - lower) / feature.stepsize > MAX_ROWS:
        advice = f"It may have at most {MAX_ROWS:,} steps."
        raise refusal(f"The input {feature.key!r}", feature, advice)
    # Rounding can put the last step but one beyond the upper bound, which is the last.
    steps = [float(step) for step in feature._get_allowed_steps() if step <= upper]
    return sorted({*steps, *[0.0] * feature.allow_zero})


def _sides(condition: Any) -> dict[bool, Interval]:
    """Return the floats that meet a threshold condition, and those that do not."""
    cut = condition.threshold
    if condition.operator in ("<", ">="):
        cut = math.nextafter(cut, -math.inf)
    is_met_below = condition.operator in ("<", "<=")
    return {
        is_met_below: Interval(-math.inf, cut),
        not is_met_below: Interval(math.nextafter(cut, math.inf), math.inf),
    }


def _hull(pieces: Pieces) -> tuple[float, float]:
    return min(piece.lower for piece in pieces), max(piece.upper for piece in pieces)


def _within(pieces: Pieces, lower: float, upper: float) -> Pieces:
    cut = [Interval(max(piece.lower, lower), min(piece.upper, upper)) for piece in pieces]
    return [piece for piece in cut if piece.lower <= piece.upper]


def _depth(key: str, pieces: Pieces, x: Mapping[str, Tensor]) -> Tensor:
    """How far inside a piece an input is, as a share of its range."""
    lower, upper = _hull(pieces)
    depths = [(x[key] - piece.lower).minimum(piece.upper - x[key]) for piece in pieces]
    return torch.stack(depths).amax(0) / (upper - lower)


def _margin(
    key: str,
    category: str,
    end_of: Callable[[Tensor], Tensor],
    width: float,
    x: Mapping[str, Tensor],
) -> Tensor:
    """How far an input is above its label's end, in widths, which may be negative."""
    return (x[key] - end_of(x[category])) / width
