"""The arguments of a search for a Pareto front."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition.multioutput_acquisition import MultiOutputPosteriorMean
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._arguments.objective import (
    Objectives,
    deviation,
    read_caution,
    read_direction,
    read_function,
    read_sum,
)
from botorch_palm._arguments.sizes import check_size
from botorch_palm._arguments.tracing import means_of, with_points
from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._formula.node import Node, affine_forms, column
from botorch_palm._formula.trace import trace
from botorch_palm._numbers import as_decimals, as_float64
from botorch_palm._problem.problem import Objective
from botorch_palm._records import ObjectiveArguments


def read_objectives(
    arguments: ObjectiveArguments,
    acquisition: Any,
    model: ConvertedModel,
    columns: list[int],
) -> Objectives:
    """Read the objectives of `optimize_pareto_global`."""
    caution, function = read_caution(arguments), _function(arguments, acquisition)
    plain = replace(arguments, objective=function, risk_aversion=None)
    reading = read_function(plain, means_of(model), model, columns)
    if (count := len(reading.nodes)) < 2:
        raise ValueError(
            f"A front needs two or more objectives, but there is {count}. For one, use "
            "optimize_posterior_mean_global."
        )
    check_size("objectives", count)
    directions = _read_directions(arguments.maximize, count)
    if not caution:
        return tuple(map(Objective, reading.nodes, directions, reading.nodes)), reading

    sums = _as_sums(function, model, len(columns))
    objectives = tuple(
        read_sum(model, weights, offset, maximize, caution)[0][0]
        for (weights, offset), maximize in zip(sums, directions, strict=True)
    )

    def evaluate(at: Prediction) -> Tensor:
        means = reading.evaluate(at)
        deviations = torch.cat([deviation(at, weights) for weights, _ in sums], -1)
        signs = deviations.new_tensor([-1 if flag else 1 for flag in directions])
        return means + (caution * signs * deviations).to(means)

    return objectives, replace(
        reading, nodes=[o.node for o in objectives], evaluate=evaluate
    )


def _function(arguments: ObjectiveArguments, acquisition: Any) -> Any:
    """Return the function from the means to the objectives."""
    if acquisition is None:
        return (lambda Y: Y) if arguments.objective is None else arguments.objective
    if type(acquisition) is not MultiOutputPosteriorMean:
        raise UnsupportedError(
            f"{type(acquisition).__name__} is not the mean of several outputs. Pass the "
            "model or a MultiOutputPosteriorMean."
        )
    if arguments.objective is not None:
        raise ValueError(
            "With objective, a MultiOutputPosteriorMean's weights are ambiguous. Pass the "
            "model itself."
        )
    return lambda Y: Y if acquisition.weights is None else Y * acquisition.weights


def _read_directions(maximize: Any, count: int) -> list[bool]:
    flags = maximize.tolist() if isinstance(maximize, Tensor | np.ndarray) else maximize
    if not isinstance(flags, list | tuple):
        return [read_direction(flags)] * count
    if len(flags) != count:
        raise ValueError(
            f"maximize must be one flag, or one for each of the {count} objectives, but "
            f"has {len(flags)}."
        )
    return [read_direction(flag) for flag in flags]


def _as_sums(
    function: Callable[..., Tensor], model: ConvertedModel, dim: int
) -> list[tuple[list[float], float]]:
    """Return each objective's weights on the outputs and its offset, or refuse."""
    count = len(model.outputs)
    leaves: list[Node] = [column(index) for index in range(count + dim)]
    Y, X = model.at_probes.means[:1], model.at_probes.points[:1, :dim]
    examples = [(Y.to(model.dtype), leaves[:count]), (X.to(model.dtype), leaves[count:])]
    sums = []
    for node in trace(with_points(function), examples, "objective"):
        form = affine_forms(node).get(node)
        if form is None or any(form.get(leaf) for leaf in leaves[count:]):
            raise UnsupportedError(
                "risk_aversion needs each objective to be a weighted sum of the outputs. "
                "The standard deviation of any other is not known. A known cost can be an "
                "output: add a GenericDeterministicModel to a ModelList."
            )
        weights = [float(form.get(leaf, 0)) for leaf in leaves[:count]]
        sums.append((weights, float(form.get(None, 0))))
    return sums


def read_tolerances(atol: Any, count: int) -> list[float] | None:
    if atol is None:
        return None
    values = as_float64(atol, "atol").flatten()
    if len(values) not in (1, count) or not ((values > 0) & values.isfinite()).all():
        raise ValueError(
            f"atol must be one positive number, or one for each of the {count} objectives, "
            f"but is {values.tolist()}."
        )
    return values.expand(count).tolist()


def read_reference(ref_point: Any, count: int) -> list[float] | None:
    if ref_point is None:
        return None
    values = as_decimals(ref_point, "ref_point").flatten()
    if len(values) != count or values.isnan().any():
        raise ValueError(
            f"ref_point must have one number for each of the {count} objectives, but is "
            f"{values.tolist()}."
        )
    return values.tolist()
