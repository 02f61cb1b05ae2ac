"""A campaign as its framework sees it, which judges the answer to its translation.

Everything here comes from the framework's public prediction and from the configuration as
the user wrote it. Nothing comes from the translation, so a misreading cannot pass.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from botorch_palm.integration._fixed import is_number

T = TypeVar("T")
# `{name: n values}`, or a pandas table.
Table = Any
Ranges = dict[str, tuple[Any, ...]]
Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# The share of an outcome's scale, and of its size, by which its prediction may be rounded.
_OF_SCALE, _OF_SIZE = 1e-4, 1e-6


@dataclass(frozen=True)
class Objective:
    """What the user optimises.

    Attributes:
        name: The user's name for it.
        maximize: The direction.
        value: `{outcome: weight}` for a weighted sum of means, to which `offset` is added.
            Or `value(parameters, means)`, which gives `n` numbers.
        threshold: One of several objectives may have a value that a point must beat.
    """

    name: str
    maximize: bool
    value: Mapping[str, float] | Callable[[Table, Table], ArrayLike]
    offset: float = 0.0
    threshold: float | None = None

    def at(self, parameters: Table, means: Table) -> Array:
        if callable(self.value):
            return np.array(self.value(parameters, means), dtype=float)
        return _terms(self.value, means).sum(0) + self.offset

    def deviation(self, parameters: Table, means: Table, deviations: Table) -> Array:
        """The search takes caution only on a weighted sum of independent outcomes."""
        if not callable(self.value):
            return _deviation(self.value, deviations)
        steps = []
        for name, mean in means.items():
            moved = means.copy()
            moved[name] = np.add(mean, deviations[name])
            steps.append(self.at(parameters, moved) - self.at(parameters, means))
        return np.linalg.norm(steps, axis=0)


@dataclass(frozen=True)
class Limit:
    """`sum(weight * mean) <= most`, in the user's units.

    Attributes:
        weights: `{outcome: weight}`.
        most: The limit.
        scale: The sum's typical variation, such as its measurements' standard deviation.
        quantile: Unless the sum is Gaussian, `quantile(parameters, score)` gives its values
            `score` standard deviations up in the Gaussian that it is a function of.
    """

    weights: Mapping[str, float]
    most: float
    scale: float
    quantile: Callable[[Table, float], ArrayLike] | None = None


@dataclass(frozen=True)
class Statement:
    """The framework's own functions of `n` points.

    Attributes:
        decode: From the model's columns, by name, to the user's parameters.
        means: From parameters to each outcome's predicted mean.
        deviations: From parameters to each outcome's standard deviation, without noise.
            It is called only under `risk_aversion` or `confidence`.
        allows: From parameters to whether the space and the constraints on inputs allow
            each point, within the framework's tolerance.
        objectives: One for each objective of the translation, in the same order.
        limits: The limits on outcomes.
        surely_allows: As `allows`, but with no tolerance. It may be left out if there is
            none. The bound must cover these points.
        fixed: From `read_fixed`.
        moves: Each is `{column: value}` for a face or a level of the user's space. The
            bound is tested on the candidate with those columns changed.
        categories: The parameters whose values are labels, even if they are numbers.
        twins: For a `(parameter, label)`, all the labels that have the same columns.
        derived_ranges: From the other parameters' ranges to those of the derived ones.
    """

    decode: Callable[[Table], Table]
    means: Callable[[Table], Table]
    deviations: Callable[[Table], Table]
    allows: Callable[[Table], ArrayLike]
    objectives: Sequence[Objective]
    limits: Sequence[Limit] = ()
    surely_allows: Callable[[Table], ArrayLike] | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    moves: Sequence[Mapping[str, float]] = ()
    categories: Collection[str] = ()
    twins: Mapping[tuple[str, Any], Sequence[Any]] = field(default_factory=dict)
    derived_ranges: Callable[[Ranges], Ranges] = lambda _: {}

    def verdict(
        self, columns: Table, risk_aversion: float | None, confidence: float | None
    ) -> tuple[Array, Mask, Mask]:
        """Return `n x k` objectives, and which points are feasible, and which surely so."""
        parameters = self.decode(columns)
        means = self.means(parameters)
        is_cautious = risk_aversion or confidence is not None
        deviations = self.deviations(parameters) if is_cautious else None

        values = [objective.at(parameters, means) for objective in self.objectives]
        if risk_aversion:
            for value, objective in zip(values, self.objectives, strict=True):
                deviation = objective.deviation(parameters, means, deviations)
                value += (
                    float(risk_aversion) * deviation * (-1 if objective.maximize else 1)
                )

        is_feasible = np.array(self.allows(parameters), dtype=bool)
        for name, held in self.fixed.items():
            is_feasible &= [_is_same(value, held) for value in parameters[name]]
        is_sure = is_feasible.copy()
        if self.surely_allows is not None:
            is_sure &= np.asarray(self.surely_allows(parameters), dtype=bool)
        for limit in self.limits:
            terms = _terms(limit.weights, means)
            level = terms.sum(0)
            if confidence is not None:
                score = NormalDist().inv_cdf(float(confidence))
                level = (
                    level + score * _deviation(limit.weights, deviations)
                    if limit.quantile is None
                    else np.asarray(limit.quantile(parameters, score), dtype=float)
                )
            rounding = _OF_SCALE * limit.scale + _OF_SIZE * abs(terms).sum(0)
            is_feasible &= level <= limit.most + rounding
            is_sure &= level <= limit.most - rounding
        return np.stack(values, -1), is_feasible, is_sure


def spaced(items: Sequence[T], most: int) -> list[T]:
    """Return at most so many items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places]


def _terms(weights: Mapping[str, float], table: Table) -> Array:
    return np.stack([w * np.asarray(table[n], dtype=float) for n, w in weights.items()])


def _deviation(weights: Mapping[str, float], deviations: Table) -> Array:
    return np.linalg.norm(_terms(weights, deviations), axis=0)


def _is_same(value: Any, held: Any) -> bool:
    """A number is rounded on its way to the model's scale and back."""
    if is_number(value) and is_number(held):
        return bool(np.isclose(value, held, rtol=1e-6, atol=1e-9))
    return bool(value == held)
