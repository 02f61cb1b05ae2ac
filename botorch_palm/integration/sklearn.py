"""The best point of a scikit-learn Gaussian process."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from botorch_palm._arguments.space import read_space
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._translation import Translation, needs_extra

with needs_extra("sklearn"):
    from botorch_palm.integration._sklearn_model import convert

__all__ = ["best_point"]


def best_point(
    estimator: Any, bounds: Any, maximize: bool = True, **options: Any
) -> Recommendation:
    """Return the proved best point of a fitted regressor's prediction, which is called `y`.

    Args:
        estimator: A `GaussianProcessRegressor`, perhaps after scalers in a `Pipeline`.
        bounds: `2 x d`, or `{feature name: (lower, upper)}`. For an estimator that was
            fitted without names, the features are in the order of that dict, or else `x0`,
            `x1`...
        maximize: The direction.
        options: Limits, tolerances, `progress` and `risk_aversion`, as for
            `optimize_posterior_mean_global`.
    """
    fitted_names = _feature_names(estimator)

    def frame(x: Any) -> Any:
        if fitted_names is None:
            return x
        import pandas as pd

        return pd.DataFrame(x, columns=fitted_names)

    model = convert(estimator, frame)
    if hasattr(bounds, "columns"):
        bounds = {name: bounds[name].to_numpy() for name in bounds.columns}
    names = fitted_names or [f"x{index}" for index in range(model.dim)]
    if isinstance(bounds, Mapping):
        if fitted_names is None and {*bounds} != {*names}:
            names = list(bounds)
        if {*bounds} != {*names} or any(np.shape(ends) != (2,) for ends in bounds.values()):
            raise ValueError(
                f"bounds must give (lower, upper) for each of {names}, but is "
                f"{dict(bounds)}."
            )
        bounds = np.array([bounds[name] for name in names]).T
    box = read_space(bounds).box
    if box.shape[1] != model.dim:
        raise ValueError(
            f"bounds has {box.shape[1]} features, but the estimator takes {model.dim}."
        )

    problem = Translation(names, options)
    for name, ends in zip(names, box.T.tolist(), strict=True):
        problem.interval(name, *ends)
    problem.weigh([1.0], 0.0, maximize)
    point, result = problem.solve(model)
    prediction = np.ravel(estimator.predict(frame(result.candidate.numpy())))[0]
    is_inside = ((box[0] <= result.candidate) & (result.candidate <= box[1])).all()
    return problem.recommendation(result, point, {"y": prediction}, is_inside)


def _feature_names(estimator: Any) -> list[str] | None:
    steps = [step for _, step in getattr(estimator, "steps", [(None, estimator)])]
    first = next((step for step in steps if step not in (None, "passthrough")), None)
    names = getattr(first, "feature_names_in_", None)
    return None if names is None else list(names)
