"""A strategy as BoFire sees it: its predictions, its tests, and its settings as written."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from bofire.data_models.constraints import api as constraints
from bofire.data_models.features import api as features
from bofire.data_models.objectives import api as objectives
from bofire.data_models.strategies.api import AbsoluteMovingReferenceValue
from bofire.utils.multiobjective import infer_ref_point
from linear_operator.utils.warnings import NumericalWarning

from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm.integration._bofire.constraints import arguments
from botorch_palm.integration._bofire.model import encoded, is_log_normal, models_by_output
from botorch_palm.integration._bofire.objective import (
    has_limits,
    objective_function,
    separate_goals,
)
from botorch_palm.integration._statement import (
    Array,
    Limit,
    Mask,
    Objective,
    Statement,
    Table,
)

# The tolerances of BoFire's own test of a point, and of its check of a candidate.
_TESTED, _CHECKED = 1e-6, 1e-5


def statement_of(
    strategy: Any, decode: Callable[[Table], Table], fixed: Mapping[str, Any]
) -> Statement:
    return Statement(
        decode,
        means=partial(_means, strategy),
        deviations=partial(_deviations, strategy),
        allows=partial(_allows, strategy.domain, _TESTED),
        objectives=[_goal(strategy, x) for x in separate_goals(strategy)]
        or [_combined(strategy)],
        limits=list(_limits(strategy)) if has_limits(strategy) else [],
        surely_allows=partial(_surely_allows, strategy.domain),
        fixed=fixed,
        categories=strategy.domain.inputs.get_keys(features.CategoricalInput),
        moves=[
            {feature.key: code}
            for feature in strategy.domain.inputs
            if feature.key not in fixed
            for code in _codes(feature)
        ],
    )


def _codes(feature: Any) -> Sequence[float]:
    """Return an input's categories, levels or faces, as its column has them."""
    if isinstance(feature, features.CategoricalInput):
        return range(len(feature.categories))
    return feature.values if isinstance(feature, features.DiscreteInput) else feature.bounds


@contextmanager
def _quietly() -> Iterator[None]:
    """At a probe, a steep sigmoid may overflow and a formula may be undefined."""
    with (
        using_gpytorch(),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=NumericalWarning),
    ):
        yield


def _means(strategy: Any, points: Table) -> pd.DataFrame:
    keys = strategy.domain.outputs.get_keys()
    with _quietly():
        predicted = strategy.predict(points)
    return predicted[[f"{key}_pred" for key in keys]].set_axis(keys, axis=1)


def _moments(strategy: Any, key: str, points: Table) -> tuple[Array, Array]:
    """Return an output's mean and standard deviation, without noise."""
    with _quietly():
        posterior = models_by_output(strategy)[key].posterior(encoded(strategy, points))
        moments = posterior.mean, posterior.variance.sqrt()
    # An ensemble's members lie along a leading axis.
    mean, deviation = (x.reshape(-1, len(points)).mean(0).numpy() for x in moments)
    return mean, deviation


def _deviations(strategy: Any, points: Table) -> dict[str, Array]:
    deviations = {}
    for key, model in models_by_output(strategy).items():
        mean, deviations[key] = _moments(strategy, key, points)
        if is_log_normal(model):
            # It is scaled as noise scales the predicted mean.
            deviations[key] *= _means(strategy, points)[key].to_numpy() / mean
    return deviations


def _log_normal_quantile(
    strategy: Any, key: str, sign: int, points: Table, score: float
) -> Array:
    """Return the quantile of `sign * y` that is `score` deviations from its median."""
    mean, deviation = _moments(strategy, key, points)
    log_variance = np.log1p((deviation / mean) ** 2)
    return sign * mean * np.exp(sign * score * np.sqrt(log_variance) - log_variance / 2)


def _goal(strategy: Any, output: Any) -> Objective:
    """Return an output in its own units, or its distance from a target, to the power."""
    key, reward, reference = output.key, output.objective, _reference(strategy, output.key)
    if isinstance(reward, objectives.CloseToTargetObjective):
        return Objective(key, False, lambda _, y: -reward(y[key]), threshold=reference)
    lower, upper = reward.bounds
    # BoFire compares its reference with the output as a share of the objective's bounds.
    threshold = None if reference is None else lower + reference * (upper - lower)
    return Objective(key, reward(lower) < reward(upper), {key: 1.0}, threshold=threshold)


def _reference(strategy: Any, key: str) -> float | None:
    """Return an output's reference value, unless that is the default: the worst so far."""
    point = getattr(strategy, "ref_point", None)
    default = AbsoluteMovingReferenceValue(orient_at_best=False, offset=0.0)
    if point is None or point.values[key] == default:
        return None
    outputs = strategy.domain.outputs
    valid = outputs.preprocess_experiments_all_valid_outputs(strategy.experiments)
    return float(infer_ref_point(strategy.domain, valid, reference_point=point)[key])


def _combined(strategy: Any) -> Objective:
    function = objective_function(strategy)

    def value(points: Table, means: Table) -> Array:
        Y = torch.tensor(means.to_numpy(float, copy=True))
        return function(Y, encoded(strategy, points)).numpy(force=True)

    return Objective("objective", True, value)


def _limits(strategy: Any) -> Iterator[Limit]:
    outputs = strategy.domain.outputs
    for key, model in models_by_output(strategy).items():
        valid = outputs.preprocess_experiments_one_valid_output(key, strategy.experiments)
        for sign, end in _ends(outputs.get_by_key(key).objective, valid[key]).items():
            quantile = partial(_log_normal_quantile, strategy, key, sign)
            yield Limit(
                {key: sign},
                sign * end,
                float(valid[key].std()),
                quantile if is_log_normal(model) else None,
            )


def _ends(objective: Any, measured: pd.Series) -> dict[int, float]:
    """Return a sigmoid's turning points: the least value at -1, and the most at 1."""
    match objective:
        case objectives.MinimizeSigmoidObjective():
            return {1: objective.tp}
        case objectives.MaximizeSigmoidObjective():
            return {-1: objective.tp}
        case objectives.MovingMaximizeSigmoidObjective():
            return {-1: objective.get_adjusted_tp(measured)}
        case objectives.TargetObjective():
            return {s: objective.target_value + s * objective.tolerance for s in (-1, 1)}
    return {}


def _allows(domain: Any, tolerance: float, points: Table) -> Mask:
    verdicts = [_takes(feature, points[feature.key]) for feature in domain.inputs]
    for rule in domain.constraints.get(excludes=constraints.InterpointConstraint):
        keys, rounding = list(points), 0.0
        if isinstance(rule, constraints.NonlinearConstraint):
            # BoFire would pass a function every column, even a label.
            keys = arguments(rule, domain.inputs.get_keys(features.NumericalInput))
        if isinstance(rule, constraints.LinearEqualityConstraint):
            rounding = 1e-14 * points[rule.features].abs().to_numpy().max()
        with _quietly():
            verdicts.append(rule.is_fulfilled(points[keys], tolerance + rounding))
    return np.all(verdicts, axis=0)


def _surely_allows(domain: Any, points: Table) -> Mask:
    """For NChooseK's least count, a wider tolerance is the stricter test."""
    return _allows(domain, 0.0, points) & _allows(domain, 2 * _CHECKED, points)


def _takes(feature: Any, values: pd.Series) -> pd.Series:
    """Test one input exactly. BoFire's own test leaves out its steps."""
    if isinstance(feature, features.CategoricalInput):
        return feature.is_fulfilled(values)
    if isinstance(feature, features.DiscreteInput):
        return values.isin(feature.values)
    is_on_step = feature.stepsize is None or values.isin(feature._get_allowed_steps())
    is_left_out = feature.allow_zero & (values == 0)
    return is_left_out | (is_on_step & values.between(*feature.bounds))
