"""The best points of a scikit-learn Gaussian process."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from botorch_palm._arguments.space import read_box
from botorch_palm.integration._allow_list import needs_extra
from botorch_palm.integration._fixed import Interval, read_fixed
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._recommendations import Recommendations
from botorch_palm.integration._statement import Array, Mask, Objective, Statement, Table
from botorch_palm.integration._study import Study
from botorch_palm.integration._translation import Translation

with needs_extra("sklearn"):
    from botorch_palm.integration._sklearn.model import convert
    from botorch_palm.integration._sklearn.pipeline import Regressor

__all__ = ["alternatives", "best_point"]


def best_point(
    estimator: Any,
    bounds: Any,
    maximize: bool = True,
    *,
    fixed_parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Recommendation:
    """Return the proved best point of a fitted regressor's prediction, which is called `y`.

    Args:
        estimator: A `GaussianProcessRegressor`, perhaps after scalers in a `Pipeline`.
        bounds: `2 x d`, or `{feature name: (lower, upper)}`. For an estimator that was
            fitted without names, the features are in the order of that dict, or else `x0`,
            `x1`...
        maximize: The direction.
        fixed_parameters: `{feature name: value}` for the features that are not to be
            chosen. A dict of bounds may leave them out, unless it gives their order.
        options: Limits, tolerances, `progress` and `risk_aversion`, as for
            `optimize_posterior_mean_global`.
    """
    return _translate(estimator, bounds, maximize, fixed_parameters).best_point(options)


def alternatives(
    estimator: Any,
    bounds: Any,
    maximize: bool = True,
    *,
    within: float,
    fixed_parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Recommendations:
    """Return ranges that are proved to hold every point at most `within` short of the best.

    The other arguments are those of `best_point`, and `resolution` as for
    `near_optimal_regions`.
    """
    study = _translate(estimator, bounds, maximize, fixed_parameters)
    return study.alternatives({**options, "within": within})


def _translate(estimator: Any, bounds: Any, maximize: bool, fixed_parameters: Any) -> Study:
    regressor = Regressor(estimator)
    ranges = _read_ranges(bounds, regressor)
    names = list(ranges)
    fixed = read_fixed(
        fixed_parameters, {n: [r or Interval(-np.inf, np.inf)] for n, r in ranges.items()}
    )
    translation = Translation(names)
    for name, interval in ranges.items():
        if name in fixed:
            translation.interval(name, fixed[name], fixed[name])
        elif interval is not None:
            translation.interval(name, interval.lower, interval.upper)
        else:
            raise _incomplete(bounds, names)
    translation.weigh([1.0], 0.0, maximize)

    def points(parameters: Table) -> Array:
        return np.column_stack([parameters[name] for name in names])

    def allows(parameters: Table) -> Mask:
        ends = [(r.lower, r.upper) if r else (-np.inf, np.inf) for r in ranges.values()]
        x, (lower, upper) = points(parameters), np.array(ends).T
        return np.all((lower <= x) & (x <= upper), axis=1)

    statement = Statement(
        dict,
        lambda parameters: {"y": regressor.means(points(parameters))},
        lambda parameters: {"y": np.sqrt(regressor.variances(points(parameters)))},
        allows,
        [Objective("y", maximize, {"y": 1.0})],
        fixed=fixed,
        moves=[
            {name: end}
            for name, interval in ranges.items()
            if interval and name not in fixed
            for end in (interval.lower, interval.upper)
        ],
    )
    # With a fixed feature, the search's box is no longer the user's array.
    is_array = not (fixed or isinstance(bounds, Mapping) or hasattr(bounds, "columns"))
    return Study(convert(regressor), translation, statement, has_bounds_array=is_array)


def _read_ranges(bounds: Any, regressor: Regressor) -> dict[str, Interval | None]:
    """Return each feature's range, in the estimator's order, if `bounds` gives one."""
    if hasattr(bounds, "columns"):
        bounds = {name: bounds[name].to_numpy() for name in bounds.columns}
    names = given = regressor.names or [f"x{index}" for index in range(regressor.dim)]
    if isinstance(bounds, Mapping):
        given = list(bounds)
        if regressor.names is None and len(given) == len(names) and {*given} != {*names}:
            names = given
        if not {*given} <= {*names} or any(np.shape(bounds[n]) != (2,) for n in given):
            raise _incomplete(bounds, names)
        if not given:
            return dict.fromkeys(names)
        bounds = np.array([bounds[name] for name in given]).T
    box = read_box(bounds)
    if box.shape[1] != len(given):
        raise ValueError(
            f"bounds has {box.shape[1]} features, but the estimator takes {regressor.dim}."
        )
    intervals = (Interval(*ends) for ends in box.T.tolist())
    return dict.fromkeys(names) | dict(zip(given, intervals, strict=True))


def _incomplete(bounds: Any, names: list[str]) -> ValueError:
    return ValueError(
        f"bounds must give (lower, upper) for each of {names}, but is {bounds}."
    )
