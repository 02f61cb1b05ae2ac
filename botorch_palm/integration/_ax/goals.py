"""The objectives and the limits of an optimization config, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

from ax.adapter.transforms.add_execution_viability import EXECUTION_VIABLE_METRIC_NAME
from ax.adapter.transforms.derelativize import derelativize_bound
from ax.adapter.transforms.ivw import ivw_metric_merge
from ax.core.objective import _build_objective_expression
from ax.core.types import ComparisonOp
from ax.utils.common.sympy import parse_objective_expression

from botorch_palm.integration._allow_list import refusal
from botorch_palm.integration._ax.view import View
from botorch_palm.integration._statement import Limit, Objective


def read_objectives(config: Any) -> list[Objective]:
    """Return each objective. A lone metric keeps its sign, and a sum is maximised."""
    _check_linear(config.objective)
    objectives, sums = [], config.objective._parsed[1]
    texts = config.objective.expression.split(",")
    if len(texts) != len(sums):  # A metric's name has a comma.
        texts = map(_build_objective_expression, sums)
    for text, terms in zip(texts, sums, strict=True):
        (name, weight), *others = terms
        if abs(weight) == 1 and not others:
            objectives.append(Objective(name, weight > 0, {name: 1.0}))
        else:
            objectives.append(Objective(text.strip(), True, dict(terms)))
    if len(objectives) == 1:
        for threshold in getattr(config, "_objective_thresholds", ()):
            raise refusal(
                f"The threshold {threshold.expression!r} of a single objective",
                threshold,
                "Leave it out.",
            )
    return objectives


def with_threshold(objective: Objective, config: Any, view: View) -> Objective:
    """Give an objective the threshold on its metric, in the objective's units."""
    weights = cast("dict[str, float]", objective.value)
    for threshold in getattr(config, "objective_thresholds", ()):
        limit = _limit(threshold, view)
        if limit.weights.keys().isdisjoint(weights):
            continue
        name = next(iter(weights))
        ratio = weights[name] / limit.weights.get(name, math.nan)
        if len({*weights, *limit.weights}) > 1 or (ratio < 0) != objective.maximize:
            raise refusal(
                f"The threshold {threshold.expression!r} of {objective.name!r}",
                threshold,
                "It must give the worst acceptable value of an objective of one metric.",
            )
        return replace(objective, threshold=ratio * limit.most)
    return objective


def read_limits(config: Any, view: View) -> Iterator[Limit]:
    """Yield each outcome constraint, and the one that Ax adds against abandoned trials."""
    for constraint in config.outcome_constraints:
        yield _limit(constraint, view)
    viability = view.adapter.transforms.get("AddExecutionViability")
    if viability is not None and viability._should_activate(view.adapter)[0]:
        least = viability.config.get("feasibility_threshold", 0.8)
        yield view.limit({EXECUTION_VIABLE_METRIC_NAME: -1.0}, -least)


def _limit(constraint: Any, view: View) -> Limit:
    pairs = zip(constraint.metric_names, constraint.metric_weights, strict=True)
    weights = {name: weight for name, (_, weight) in pairs}
    bound = constraint.bound
    if constraint.relative:
        bound = derelativize_bound(bound, _baseline(constraint, view.adapter))
    sign = 1 if constraint.op is ComparisonOp.LEQ else -1
    return view.limit({name: sign * w for name, w in weights.items()}, sign * bound)


def _check_linear(objective: Any) -> None:
    """Refuse a term such as `a**2`, which Ax silently reads as `a`."""
    # An objective that was made from `Metric`s has this form, and need not be parsable.
    made = ", ".join(map(_build_objective_expression, objective._parsed[1]))
    if objective.expression == made:
        return
    parsed = parse_objective_expression(objective.expression)
    for part in parsed if isinstance(parsed, tuple) else [parsed]:
        if not all(term.is_Atom for term in part.as_coefficients_dict()):
            raise refusal(
                f"The objective {objective.expression!r}",
                objective,
                "Ax reads only weighted sums. Report the formula as a metric of its own.",
            )


def _baseline(constraint: Any, adapter: Any) -> float:
    """Return a constraint's sum at the status quo: measured or predicted, as Ax has it."""
    what, status_quo = f"The constraint {constraint.expression!r}", adapter.status_quo
    if any(weight < 0 for _, weight in constraint.metric_weights):
        # Ax's parser may have negated the sum, and then holds no percentage of it.
        raise refusal(what, constraint, "Give a difference of metrics an absolute bound.")
    if status_quo is None:
        raise ValueError(f"{what} is relative, but the baseline has no data.")
    derelativize = adapter.transforms.get("Derelativize")
    if (
        derelativize is None
        or derelativize.config.get("use_raw_status_quo", False)
        or not adapter.model_space.check_membership(status_quo.features.parameters)
    ):
        means = ivw_metric_merge(status_quo.data, "raise").means_dict
    else:
        predicted, _ = adapter.predict([status_quo.features], use_posterior_predictive=True)
        means = {metric: mean for metric, (mean,) in predicted.items()}
    for metric in {*constraint.metric_signatures} - means.keys():
        raise ValueError(f"{what} is relative, but the baseline has no {metric!r}.")
    return float(sum(w * means[metric] for metric, w in constraint.metric_weights))
