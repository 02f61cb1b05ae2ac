"""From an Ax client to a search, and to Ax's own view that judges its answer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from botorch_palm.integration._ax import known
from botorch_palm.integration._ax.derived import derived_ranges
from botorch_palm.integration._ax.goals import read_limits, read_objectives, with_threshold
from botorch_palm.integration._ax.model import experiment_and_strategy, fitted_spec
from botorch_palm.integration._ax.parameters import Parameters, is_category, read_held
from botorch_palm.integration._ax.predictions import Prediction, read_predictions
from botorch_palm.integration._ax.view import View
from botorch_palm.integration._statement import Limit, Statement
from botorch_palm.integration._study import Study
from botorch_palm.integration._translation import Translation

_ADVICE = (
    "Weigh them, as in '2 * a - b', or keep one and limit the others with outcome "
    "constraints."
)


def translate(client: Any, fixed_parameters: Any = None) -> Study:
    """Read the whole problem of a `Client`, an `AxClient` or an `Experiment`."""
    experiment, strategy = experiment_and_strategy(client)
    known.check_experiment(experiment)
    space, config = experiment.search_space, experiment.optimization_config
    objectives = read_objectives(config)
    spec = fitted_spec(experiment, strategy)
    adapter = spec.fitted_adapter
    known.check_adapter(adapter)
    view = View(experiment, adapter)
    limits = list(read_limits(config, view))

    problem = Translation(adapter.parameters)
    held = read_held(space, spec, fixed_parameters)
    parameters = Parameters(problem, adapter, space, held)
    metrics = {*config.objective.metric_names, *(n for x in limits for n in x.weights)}
    signatures = {name: view.signature(name) for name in sorted(metrics)}
    model, predictions = read_predictions(
        adapter, signatures, parameters.example, parameters.free
    )
    for goal in objectives:
        formula = partial(_weighted_sum, predictions, goal.value)
        problem.optimize(formula, model.num_outputs, goal.name, goal.maximize)
    for limit in limits:
        _add_limit(problem, limit, predictions, model.num_outputs)

    statement = Statement(
        parameters.decode,
        view.means,
        view.deviations,
        view.allows,
        [with_threshold(goal, config, view) for goal in objectives],
        limits,
        view.surely_allows,
        held,
        [*parameters.faces()],
        categories=[name for name, p in space.parameters.items() if is_category(p)],
        derived_ranges=partial(derived_ranges, space, held),
    )
    return Study(model, problem, statement, _ADVICE)


def _weighted_sum(
    predictions: Mapping[str, Prediction], weights: Any, Y: Tensor, X: Any = None
) -> Any:
    return sum(weight * predictions[name](Y) for name, weight in weights.items())


def _add_limit(
    problem: Translation, limit: Limit, predictions: Mapping[str, Prediction], outputs: int
) -> None:
    """State a limit linearly in the outputs if it can be, which `confidence` needs."""
    row, most = np.zeros(outputs), limit.most
    for name, weight in limit.weights.items():
        prediction = predictions[name]
        if line := prediction.line:
            row[prediction.output] = weight * line.scale
            most -= weight * line.shift
        elif len(limit.weights) == 1:
            row[prediction.output] = math.copysign(1, weight)
            most = prediction.threshold(weight, most)
            if most == -math.inf:
                raise InfeasibilityError(f"No prediction of {name!r} can meet its limit.")
            if most == math.inf:
                row[prediction.output], most = 0, 1
        else:
            problem.curved_limit(
                lambda Y: _weighted_sum(predictions, limit.weights, Y) - limit.most
            )
            return
    problem.limit(row.tolist(), most)
