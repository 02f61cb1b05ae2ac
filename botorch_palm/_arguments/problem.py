"""What to optimise, and under which constraints: the arguments that become formulas."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction, PosteriorMean
from botorch.exceptions import UnsupportedError

from botorch_palm._arguments.subject import Subject
from botorch_palm._conversion.outputs import Output, combined
from botorch_palm._conversion.surrogate import read_weights
from botorch_palm._formula.node import Node, column
from botorch_palm._numbers import as_decimals, as_number


@dataclass(frozen=True)
class Problem:
    """An objective with its direction, and what must be at most zero.

    Attributes:
        scale_reference: What gives the scale: the objective, or the mean within it.
        tolerances: The default `atol` and `rtol`, if not those that follow the scale.
    """

    subject: Subject
    objective: Node
    maximize: bool
    constraints: tuple[Node, ...]
    scale_reference: Node
    tolerances: tuple[float, float] | None = None


def read_problem(
    subject: Subject,
    maximize: bool = True,
    *,
    posterior_transform: Any = None,
    objective: Any = None,
    outcome_constraints: Any = None,
    nonlinear_inequality_constraints: Any = None,
    risk_aversion: Any = None,
    confidence: Any = None,
) -> Problem:
    """Read the arguments of `optimize_posterior_mean_global` that say what is wanted."""
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"maximize must be True or False, not {maximize!r}.")
    sign, acquisition = 1, subject.acquisition
    if acquisition is not None:
        _check_acquisition(acquisition, maximize, posterior_transform, objective)
        posterior_transform = acquisition.posterior_transform or posterior_transform
        sign, maximize = 1 if acquisition.maximize else -1, True
    outputs = subject.outputs
    if objective is None or posterior_transform is not None:
        weights, offset = read_weights(posterior_transform, len(outputs))
        outputs = [combined(outputs, [sign * w for w in weights], sign * offset)]
    caution = 0.0 if risk_aversion is None else as_number(risk_aversion, "risk_aversion")
    if caution < 0:
        raise ValueError(f"risk_aversion must be zero or more, not {risk_aversion!r}.")
    if objective is None:
        node = scale_reference = outputs[0].mean
        if caution:
            node += (-caution if maximize else caution) * outputs[0].variance ** 0.5
    elif caution:
        raise UnsupportedError(
            "risk_aversion cannot be combined with objective, whose standard deviation is "
            "not known. Use a posterior_transform for a weighted sum."
        )
    else:
        node = scale_reference = _read_objective(
            objective, [o.mean for o in outputs], subject
        )
    constraints = read_constraints(
        subject, outcome_constraints, nonlinear_inequality_constraints, confidence
    )
    return Problem(subject, node, bool(maximize), constraints, scale_reference)


def read_constraints(
    subject: Subject, on_outcomes: Any, nonlinear: Any, confidence: Any
) -> tuple[Node, ...]:
    """Return what must be at most zero. Being last, this also checks the variances."""
    chance = 0.5 if confidence is None else as_number(confidence, "confidence")
    if not 0.5 <= chance < 1:
        raise ValueError(
            f"confidence must be from 0.5 up to, but not, 1, and is {confidence!r}."
        )
    if confidence is not None and on_outcomes is None:
        raise ValueError("confidence applies to outcome_constraints, and there are none.")
    rows = _read_outcome_constraints(on_outcomes, subject)
    nodes = [row.mean if confidence is None else _quantile(row, chance) for row in rows]
    subject.check_variances()
    return *nodes, *_read_nonlinear(nonlinear, subject)


def _quantile(output: Output, chance: float) -> Node:
    is_falling = output.exponential is not None and output.exponential[0] < 0
    return output.quantile(NormalDist().inv_cdf(chance) * (-1 if is_falling else 1))


def _check_acquisition(
    acquisition: AcquisitionFunction,
    maximize: bool,
    posterior_transform: Any,
    objective: Any,
) -> None:
    if type(acquisition) is not PosteriorMean:
        raise UnsupportedError(
            f"{type(acquisition).__name__} is not a posterior mean. Pass the model or a "
            "PosteriorMean, or use optimize_acqf_global."
        )
    if acquisition.maximize and not maximize:
        raise ValueError(
            "maximize=False contradicts this PosteriorMean. Pass the model itself, or "
            "PosteriorMean(model, maximize=False)."
        )
    own = acquisition.posterior_transform
    if own is not None and posterior_transform not in (None, own):
        raise ValueError("This PosteriorMean has its own posterior_transform. Keep one.")
    if objective is not None and not acquisition.maximize:
        raise ValueError(
            "With objective, the sign of PosteriorMean(maximize=False) is ambiguous. Pass "
            "the model itself, and maximize=False."
        )


def _read_objective(objective: Any, outputs: list[Node], subject: Subject) -> Node:
    if not callable(objective):
        raise TypeError(
            f"objective must be a function objective(Y, X=X), not {objective!r}."
        )
    takes_points = _takes_keyword(objective, "X")
    nodes = subject.traced(
        lambda Y, X: objective(Y, X=X) if takes_points else objective(Y),
        [(outputs, (1, -1)), (_columns(subject), (1, -1))],
        "objective",
    )
    if len(nodes) != 1:
        raise UnsupportedError(
            f"objective gives {len(nodes)} values for one point, so there is no single "
            "best point. Combine them into one, or move all but one into "
            "outcome_constraints."
        )
    return nodes[0]


def _takes_keyword(function: Callable[..., Any], name: str) -> bool:
    try:
        inspect.signature(function).bind(None, **{name: None})
    except (TypeError, ValueError):  # A built-in function has no signature.
        return False
    return True


def _columns(subject: Subject) -> list[Node]:
    return [column(index) for index in subject.columns]


def _read_nonlinear(argument: Any, subject: Subject) -> list[Node]:
    name, nodes = "nonlinear_inequality_constraints", []
    usage = f"{name} must be a list of (function, True), feasible where function(x) >= 0."
    if not isinstance(argument, Sequence | None):
        raise TypeError(usage)
    for index, entry in enumerate(argument or ()):
        if not isinstance(entry, Sequence) or len(entry) != 2 or not callable(entry[0]):
            raise TypeError(usage)
        # With `False`, BoTorch passes all `q` points at once.
        shape = (-1,) if entry[1] else (1, -1)
        nodes += subject.traced(entry[0], [(_columns(subject), shape)], f"{name}[{index}]")
    return [-node for node in nodes]


def _read_outcome_constraints(argument: Any, subject: Subject) -> list[Output]:
    if argument is None:
        return []
    means = subject.outputs
    usage = (
        "outcome_constraints must be (A, b), meaning A @ mean(x) <= b, with finite A of "
        f"shape k x {len(means)} and b of shape k x 1."
    )
    if not isinstance(argument, tuple | list) or len(argument) != 2:
        raise ValueError(usage)
    matrix, limits = (as_decimals(value, "outcome_constraints") for value in argument)
    if matrix.shape != (limits.numel(), len(means)) or not (
        matrix.isfinite().all() and limits.isfinite().all()
    ):
        raise ValueError(usage)
    rows = zip(matrix.tolist(), limits.reshape(-1).tolist(), strict=True)
    return [combined(means, row, -limit) for row, limit in rows]
