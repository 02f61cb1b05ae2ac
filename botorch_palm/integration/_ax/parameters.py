"""Ax's parameters and their constraints, as the model's columns.

The columns are found by sending values through the adapter's own transforms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ax.core.observation import ObservationFeatures
from ax.core.parameter import (
    DerivedParameter,
    FixedParameter,
    ParameterType,
    RangeParameter,
)
from scipy.spatial import KDTree
from scipy.special import expit, logit

from botorch_palm.integration._allow_list import refusal
from botorch_palm.integration._fixed import Interval, read_fixed
from botorch_palm.integration._statement import Table
from botorch_palm.integration._translation import MAX_ROWS, Translation

# The scales on which Ax may hand a range to its model, each with its inverse.
_SCALES: dict[Any, Any] = {np.array: np.array, np.log10: lambda z: 10**z, logit: expit}
_MAX_LEVELS = 10 * MAX_ROWS


@dataclass(frozen=True)
class _Encoding:
    """How one parameter is held in the model's columns.

    Attributes:
        decode: From columns to its values.
        line: `(slope, start)`, if its value is `slope * column + start`.
    """

    decode: Callable[[Table], Any]
    line: tuple[float, float] | None = None


def read_held(space: Any, spec: Any, fixed_parameters: Any) -> dict[str, Any]:
    """Return the values that the call holds, and those that the generator does."""
    allowed: dict[str, list[Any]] = {}
    for name, p in space.parameters.items():
        if type(p) is RangeParameter:
            allowed[name] = [Interval(p.lower, p.upper, _digits(p))]
        elif type(p) is not DerivedParameter:
            allowed[name] = [p.value] if type(p) is FixedParameter else p.values
        elif p.parameter_type is ParameterType.FLOAT:
            allowed[name] = [Interval(-np.inf, np.inf)]
    held = dict(getattr(spec.fixed_features, "parameters", {}))
    for name in held.keys() - allowed.keys():
        raise refusal(
            f"The generator's fixed feature {name!r}",
            spec.fixed_features,
            "Only parameters of the search space can be held.",
        )
    held |= read_fixed(fixed_parameters, allowed)
    return {name: space[name].cast(value) for name, value in held.items()}


class Parameters:
    """A search space in a model's columns.

    Args:
        problem: Gets each column's values, and the parameter constraints.
        adapter: The fitted adapter.
        space: The experiment's search space.
        held: From `read_held`.

    Attributes:
        example: A value of each parameter that is not derived.
        free: The names of those that have more than one.
    """

    def __init__(
        self, problem: Translation, adapter: Any, space: Any, held: Mapping[str, Any]
    ) -> None:
        self._problem, self._adapter, self._space = problem, adapter, space
        levels = {
            name: [held[name]] if name in held else _levels(p)
            for name, p in space.parameters.items()
            if type(p) is not DerivedParameter
        }
        self.example = {
            name: space[name].cast(space[name].lower if values is None else values[0])
            for name, values in levels.items()
        }
        self.free = {n for n, values in levels.items() if values is None or len(values) > 1}
        # Ax adds columns of its own, such as the last step of a learning curve. They stay
        # where its prediction puts them, and the parameters' columns are set afterwards.
        for column, (code,) in self._encode([self.example]).items():
            if not any(self._is_column_of(name, column) for name in levels):
                problem.interval(column, code, code)
        self._encodings = {
            name: self._add_range(space[name], values)
            if type(space[name]) is RangeParameter and name in self.free
            else self._add_levels(space[name], values)
            for name, values in levels.items()
        }
        for rule in space.parameter_constraints:
            operator = "=" if rule.is_equality else "<="
            self._add_linear(str(rule), rule, rule.constraint_dict, operator, rule.bound)
        for name in held.keys() - levels.keys():
            derived, what = space[name], f"A fixed value of {name!r}"
            weights = derived.parameter_names_to_weights
            rhs = held[name] - derived.intercept
            self._add_linear(what, derived, weights, "=", rhs)

    def decode(self, columns: Table) -> dict[str, list[Any]]:
        """Return the user's parameters, in their own types, at `n` points."""
        table = {
            name: [self._space[name].cast(x) for x in encoding.decode(columns)]
            for name, encoding in self._encodings.items()
        }
        return {
            name: table[name] if name in table else [p.compute(x) for x in rows(table)]
            for name, p in self._space.parameters.items()
        }

    def faces(self) -> Iterator[dict[str, float]]:
        """Yield the columns at each free range's own ends."""
        for name in sorted(self.free):
            if type(p := self._space[name]) is RangeParameter:
                yield from rows(self._columns(name, map(p.cast, (p.lower, p.upper))))

    def _encode(self, points: list[dict[str, Any]]) -> dict[str, Any]:
        features = [ObservationFeatures(point) for point in points]
        codes = self._adapter.transform_observation_features(features).cpu().numpy()
        return dict(zip(self._adapter.parameters, codes.T, strict=True))

    def _is_column_of(self, name: str, column: str) -> bool:
        one_hot = self._adapter.transforms.get("OneHot")
        return column in getattr(one_hot, "encoded_parameters", {}).get(name, [name])

    def _columns(self, name: str, values: Any) -> dict[str, Any]:
        """Return a parameter's own columns at some of its values."""
        codes = self._encode([self.example | {name: value} for value in values])
        return {c: x for c, x in codes.items() if self._is_column_of(name, c)}

    def _add_levels(self, parameter: Any, values: Any) -> _Encoding:
        values = [parameter.cast(value) for value in values]
        codes = self._columns(parameter.name, values)
        if len(codes) == 1:
            ((column, own),) = codes.items()
            # Only a rising code lets a range of codes stand for a range of values.
            if is_category(parameter) or (np.diff(own[np.argsort(values)]) < 0).any():
                self._problem.categories(column, own)
            else:
                self._problem.levels(column, own)
        elif codes:
            self._problem.table(list(codes), np.stack(list(codes.values()), -1))
        line = None
        if parameter.is_numeric and not codes:
            line = 0.0, values[0]
        elif parameter.is_numeric and parameter.name in codes:
            line = _line(codes[parameter.name], np.array(values, dtype=float))
        return _Encoding(_nearest(values, codes), line)

    def _add_range(self, parameter: Any, values: Any) -> _Encoding:
        name, ends = parameter.name, (parameter.lower, parameter.upper)
        probes = np.array([parameter.cast(x) for x in np.linspace(*ends, 5).tolist()])
        codes = self._columns(name, probes.tolist()).get(name, probes * np.nan)
        for forward in _SCALES:
            with np.errstate(all="ignore"):
                if line := _line(codes, forward(probes)):
                    break
        else:
            raise refusal(
                f"The parameter {name!r}",
                parameter,
                "Keep it on a linear, log or logit scale.",
            )
        (slope, start), inverse = line, _SCALES[forward]
        if values is None:
            self._problem.interval(name, codes[0], codes[-1])
        else:
            self._problem.levels(name, (forward(values) - start) / slope)

        def decode(columns: Table) -> Any:
            code = np.asarray(columns[name])
            x = np.clip(inverse(slope * code + start), *ends)
            # The way back would round a face to a point just inside it.
            x = np.select([code <= codes[0], code >= codes[-1]], ends, x)
            return x if values is None else x.round(_digits(parameter))

        return _Encoding(decode, line if forward is np.array else None)

    def _add_linear(
        self, what: str, rule: Any, weights: Mapping[str, float], operator: str, rhs: float
    ) -> None:
        terms = []
        for name, weight in weights.items():
            if (line := self._encodings[name].line) is None:
                raise refusal(what, rule, f"The model does not take {name!r} linearly.")
            terms += [(name, weight * line[0])] if line[0] else []
            rhs -= weight * line[1]
        self._problem.linear(terms, operator, rhs)


def is_category(parameter: Any) -> bool:
    return not (parameter.is_numeric and getattr(parameter, "is_ordered", True))


def rows(table: Table) -> list[dict[str, Any]]:
    """Return `{name: n values}` as `n` points."""
    return [dict(zip(table, x, strict=True)) for x in zip(*table.values(), strict=True)]


def _digits(parameter: Any) -> int | None:
    return 0 if parameter.parameter_type is ParameterType.INT else parameter.digits


def _levels(parameter: Any) -> Any:
    """Return the values to search, or `None` for a whole interval."""
    if type(parameter) is FixedParameter:
        return [parameter.value]
    if parameter.is_disabled:
        return [parameter.default_value]
    if parameter.is_fidelity or getattr(parameter, "is_task", False):
        return [parameter.target_value]
    if type(parameter) is not RangeParameter:
        return parameter.values
    if (digits := _digits(parameter)) is None:
        return None
    first, last = (round(end * 10**digits) for end in (parameter.lower, parameter.upper))
    if last - first > _MAX_LEVELS:
        raise refusal(
            f"The parameter {parameter.name!r}",
            parameter,
            f"It has over {_MAX_LEVELS:,} values. Make it a float.",
        )
    return np.arange(first, last + 1) / 10**digits


def _line(codes: Any, values: Any) -> tuple[float, float] | None:
    """Return `(slope, start)` if `values = slope * codes + start`."""
    slope = (values[-1] - values[0]) / (codes[-1] - codes[0]) if len(codes) > 1 else 1.0
    start = values[0] - slope * codes[0]
    is_line = np.allclose(slope * codes + start, values, 1e-12, 1e-9 * np.ptp(values))
    return (slope, start) if is_line else None


def _nearest(values: list[Any], codes: Mapping[str, Any]) -> Callable[[Table], Any]:
    """Return a decoder that picks the value whose columns are closest."""

    def decode(columns: Table) -> Any:
        if len(values) == 1:
            return values * len(next(iter(columns.values())))
        tree = KDTree(np.stack(list(codes.values()), -1))
        _, found = tree.query(np.stack([columns[name] for name in codes], -1))
        return [values[index] for index in found]

    return decode
