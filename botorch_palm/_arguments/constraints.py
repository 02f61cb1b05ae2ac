"""The outcome and nonlinear constraints, as formulas that must be at most zero."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from statistics import NormalDist
from typing import Any

from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._arguments.objective import deviation, weighted
from botorch_palm._arguments.sizes import check_size
from botorch_palm._arguments.tracing import means_of, point_of, traced
from botorch_palm._conversion.converted import ConvertedModel, Prediction
from botorch_palm._conversion.outputs import Output, combined
from botorch_palm._formula.node import Node, in_order
from botorch_palm._judge.statement import Reading
from botorch_palm._numbers import as_decimals, as_number
from botorch_palm._records import ConstraintArguments


def read_constraints(
    arguments: ConstraintArguments, model: ConvertedModel, columns: list[int]
) -> list[Reading]:
    """Read them one by one, so that too many are refused before they take much time."""
    readings, count, operands = [], 0, dict[Node, int]()
    for reading in chain(
        _read_on_outcomes(arguments.outcome_constraints, _read_score(arguments), model),
        _read_nonlinear(arguments.nonlinear_inequality_constraints, model, columns),
    ):
        readings.append(reading)
        count += len(reading.nodes)
        check_size("other constraints", count)
        operands |= {n: len(n.args) for n in in_order(*reading.nodes, known=operands)}
        check_size("operands in its constraints", sum(operands.values()))
    return readings


def _read_score(arguments: ConstraintArguments) -> float | None:
    """Return `confidence` as a number of standard deviations."""
    if arguments.confidence is None:
        return None
    chance = as_number(arguments.confidence, "confidence")
    if not 0.5 <= chance < 1:
        raise ValueError(
            "confidence must be from 0.5 up to, but not, 1, and is "
            f"{arguments.confidence!r}."
        )
    if arguments.outcome_constraints is None:
        raise ValueError("confidence applies to outcome_constraints, and there are none.")
    return NormalDist().inv_cdf(chance)


def _read_on_outcomes(
    given: Any, score: float | None, model: ConvertedModel
) -> Iterable[Reading]:
    name = "outcome_constraints"
    if given is None:
        return []
    if isinstance(given, tuple | list) and given and all(map(callable, given)):
        if score is not None:
            raise UnsupportedError(
                f"confidence needs {name} as (A, b), since a function's quantiles are not "
                "known."
            )
        check_size("other constraints", len(given))
        means = [means_of(model)]
        return (traced(f, means, model, f"{name}[{n}]") for n, f in enumerate(given))
    count = len(model.outputs)
    usage = (
        f"{name} must be (A, b), meaning A @ mean(x) <= b, with finite A of shape "
        f"k x {count} and b of shape k x 1. Or give a list of functions c(Y) <= 0."
    )
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(usage)
    matrix, limits = (as_decimals(value, name) for value in given)
    if matrix.shape != (limits.numel(), count) or not (
        matrix.isfinite().all() and limits.isfinite().all()
    ):
        raise ValueError(usage)
    check_size("other constraints", len(matrix))
    rows = zip(matrix.tolist(), limits.reshape(-1).tolist(), strict=True)
    return (_read_row(weights, limit, score, model) for weights, limit in rows)


def _read_row(
    weights: list[float], limit: float, score: float | None, model: ConvertedModel
) -> Reading:
    output, used = combined(model.outputs, weights, -limit), [w for w in weights if w]

    def evaluate(at: Prediction) -> Tensor:
        if score is None:
            return weighted(at.means, weights) - limit
        if len(used) == 1:  # This output need not be Gaussian.
            return weighted(at.quantiles(score if used[0] > 0 else -score), weights) - limit
        return weighted(at.means, weights) + score * deviation(at, weights) - limit

    node = output.mean if score is None else _quantile(output, score)
    return Reading("A row of outcome_constraints", [node], evaluate)


def _quantile(output: Output, score: float) -> Node:
    is_falling = output.exponential is not None and output.exponential[0] < 0
    return output.quantile(-score if is_falling else score)


def _read_nonlinear(
    given: Any, model: ConvertedModel, columns: list[int]
) -> Iterator[Reading]:
    name = "nonlinear_inequality_constraints"
    usage = f"{name} must be a list of (function, True), feasible where function(x) >= 0."
    if not isinstance(given, Sequence | None):
        raise TypeError(usage)
    check_size("other constraints", len(given or ()))
    for index, entry in enumerate(given or ()):
        if not isinstance(entry, Sequence) or len(entry) != 2 or not callable(entry[0]):
            raise TypeError(usage)
        # With `False`, BoTorch passes all `q` points at once.
        point = point_of(columns, (-1,) if entry[1] else (1, -1))
        yield _negated(traced(entry[0], [point], model, f"{name}[{index}]", may_pool=True))


def _negated(reading: Reading) -> Reading:
    nodes = [-node for node in reading.nodes]
    return replace(reading, nodes=nodes, evaluate=lambda at: -reading.evaluate(at))
