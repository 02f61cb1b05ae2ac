"""What to optimise: the arguments that become the objective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction, PosteriorMean
from botorch.acquisition.objective import ExpectationPosteriorTransform
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._arguments.tracing import Operand, means_of, point_of, traced, with_points
from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._conversion.outputs import combined, refuse_variance
from botorch_palm._conversion.scalarisation import expectations, read_weights
from botorch_palm._judge.statement import Reading
from botorch_palm._numbers import as_number
from botorch_palm._problem.problem import Objective
from botorch_palm._records import ObjectiveArguments

# The objectives, and the same as the user's own objects evaluate them.
Objectives = tuple[tuple[Objective, ...], Reading]


def read_objective(
    arguments: ObjectiveArguments,
    acquisition: Any,
    model: ConvertedModel,
    columns: list[int],
) -> Objectives:
    """Read the one objective of `optimize_posterior_mean_global`."""
    maximize, transform = read_direction(arguments.maximize), arguments.posterior_transform
    function, sign = arguments.objective, 1
    if acquisition is not None:
        _check_posterior_mean(acquisition, arguments)
        transform = acquisition.posterior_transform or transform
        sign, maximize = 1 if acquisition.maximize else -1, True
    if type(transform) is ExpectationPosteriorTransform:
        reading = _read_expectation(arguments, transform, sign, model, columns)
    elif function is not None and transform is None:
        reading = read_function(arguments, means_of(model), model, columns)
    else:
        weights, offset = read_weights(transform, len(model.outputs))
        weights, offset = [sign * w for w in weights], sign * offset
        if function is None:
            return read_sum(model, weights, offset, maximize, read_caution(arguments))
        _, total = read_sum(model, weights, offset, maximize, 0.0)
        reading = read_function(
            arguments, Operand(total.nodes, total.evaluate), model, columns
        )
    if len(reading.nodes) != 1:
        raise UnsupportedError(
            f"objective gives {len(reading.nodes)} values for one point, so there is no "
            "single best point. Combine them into one, or move all but one into "
            "outcome_constraints."
        )
    return (Objective(reading.nodes[0], maximize, reading.nodes[0]),), reading


def _read_expectation(
    arguments: ObjectiveArguments,
    transform: Any,
    sign: int,
    model: ConvertedModel,
    columns: list[int],
) -> Reading:
    """Read the weighted average of a point's copies, or an objective of that."""
    nodes = [sign * output.mean for output in expectations(transform, model.outputs)]
    if read_caution(arguments):
        refuse_variance("an average over the copies of a point")
    means = Operand(nodes, lambda at: sign * transform.evaluate(at.copies())[:, 0])
    if arguments.objective is None:
        return Reading("The objective", nodes, means.values)
    return read_function(arguments, means, model, columns)


def read_direction(maximize: Any) -> bool:
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"maximize must be True or False, not {maximize!r}.")
    return bool(maximize)


def read_caution(arguments: ObjectiveArguments) -> float:
    given = arguments.risk_aversion
    caution = 0.0 if given is None else as_number(given, "risk_aversion")
    if caution < 0:
        raise ValueError(f"risk_aversion must be zero or more, not {given!r}.")
    return caution


def read_sum(
    model: ConvertedModel,
    weights: Sequence[float],
    offset: float,
    maximize: bool,
    caution: float,
) -> Objectives:
    """Return a weighted sum of the means, made worse by so many standard deviations."""
    output = combined(model.outputs, weights, offset)
    score = -caution if maximize else caution
    node = output.mean + score * output.variance**0.5 if score else output.mean

    def evaluate(at: Prediction) -> Tensor:
        mean = weighted(at.means, weights) + offset
        return mean + score * deviation(at, weights) if score else mean

    return (Objective(node, maximize, output.mean),), Reading(
        "The objective", [node], evaluate
    )


def read_function(
    arguments: ObjectiveArguments, means: Operand, model: ConvertedModel, columns: list[int]
) -> Reading:
    """Trace the user's `objective`."""
    if read_caution(arguments):
        raise UnsupportedError(
            "risk_aversion cannot be combined with objective, whose standard deviation is "
            "not known. Use a posterior_transform for a weighted sum."
        )
    if not callable(function := arguments.objective):
        raise TypeError(
            f"objective must be a function objective(Y, X=X), not {function!r}."
        )
    count = len(model.outputs[0].copies) or 1
    if isinstance(function, RiskMeasureMCObjective) and function.n_w != count:
        raise ValueError(
            f"This {type(function).__name__} has n_w={function.n_w}, but the model "
            f"predicts at {count} copies of a point."
        )
    return traced(with_points(function), [means, point_of(columns)], model, "objective")


def weighted(values: Tensor, weights: Sequence[float]) -> Tensor:
    """Return `n x 1` weighted sums. A value of weight zero need not be a number."""
    row = values.new_tensor(weights)
    return values[:, row != 0] @ row[row != 0, None]


def deviation(at: Prediction, weights: Sequence[float]) -> Tensor:
    """Return the standard deviation of a weighted sum of independent outputs."""
    return weighted(at.variances, [w * w for w in weights]).sqrt()


def _check_posterior_mean(
    acquisition: AcquisitionFunction, arguments: ObjectiveArguments
) -> None:
    if type(acquisition) is not PosteriorMean:
        raise UnsupportedError(
            f"{type(acquisition).__name__} is not a posterior mean. Pass the model or a "
            "PosteriorMean, or use optimize_acqf_global."
        )
    if acquisition.maximize and not arguments.maximize:
        raise ValueError(
            "maximize=False contradicts this PosteriorMean. Pass the model itself, or "
            "PosteriorMean(model, maximize=False)."
        )
    own = acquisition.posterior_transform
    if own is not None and arguments.posterior_transform not in (None, own):
        raise ValueError("This PosteriorMean has its own posterior_transform. Keep one.")
    if arguments.objective is not None and not acquisition.maximize:
        raise ValueError(
            "With objective, the sign of PosteriorMean(maximize=False) is ambiguous. Pass "
            "the model itself, and maximize=False."
        )
